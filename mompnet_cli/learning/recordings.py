"""Find the phases and delays of the BS's chains in each recording.

The observations show them but for a linear phase across the array, which is a shift of all
directions, and a delay that all chains share, which is a shift of all ranges. An anchor in the
recording shows those two.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mompnet_cli.calibration.fitting import estimator_for
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.calibration.recordings import Recordings, labels_of
from mompnet_cli.checks.sample import evenly_spaced
from mompnet_cli.common import console
from mompnet_cli.common.errors import require
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.wording import some
from mompnet_cli.learning.initialization.array_fit import ArrayModel
from mompnet_cli.learning.initialization.chains import chain_gains
from mompnet_cli.learning.initialization.start import Start
from mompnet_cli.localization.direct import find_direct_paths
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.observations import Anchors, Observations
from mompnet_cli.physics.outputs import zero_filled
from mompnet_cli.physics.system import SPEED_OF_LIGHT
from mompnet_cli.physics.vectors import ROUNDING
from mompnet_cli.recovery.estimator import PathEstimator

_ROWS = 64  # Budget: the observations of each recording that are used.
# Tuned: the paths that are fitted in each round. Spare ones would hide what is left to be found.
_PATHS = (1, 2, 3, 5, 8)


def with_new_recordings(
    model: Calibration, data: Observations, is_final: bool = True
) -> Calibration:
    """With a state for each recording of `data` that the `model` does not know, against its array.

    Unless it `is_final`, only the delays are found, which needs no array.
    """
    system, labels = data.system, np.unique(labels_of(data)).tolist()
    require(
        system.combiners is None and not system.is_polarized,
        "recording needs each antenna's own chain, and one polarization. Leave it out, and import "
        "and train on each recording separately.",
    )
    nothing = np.zeros((0, system.bs_antennas))
    none = Recordings([], nothing, nothing, np.zeros(0, bool), float(system.frequencies_hz.mean()))
    known = model.recordings or none
    states = known.including(labels)
    new = np.arange(len(known.labels), len(states.labels))
    hardware = system.including(model.for_users(data.labels).hardware, ["bs_delays"])
    for index, rows in _samples(data, states, new).items() if len(system.observed) > 1 else ():
        found = Start.of_the_bs(data, rows).with_delays(hardware)
        states.delays_ns[index] = (found.bs.more["delays"] - hardware.bs.more["delays"])[0]
    model = replace(model, recordings=states)
    return refined(with_phases(model, data, new), data, new) if is_final and len(new) else model


def _samples(data: Observations, states: Recordings, indices: np.ndarray) -> dict[int, np.ndarray]:
    """The rows that stand for each of these recordings."""
    owners = states.of_rows(data)
    return {
        index: evenly_spaced(np.flatnonzero(owners == index), data, _ROWS)
        for index in indices.tolist()
    }


def with_phases(model: Calibration, data: Observations, indices: np.ndarray) -> Calibration:
    """With a first guess at the phases of some recordings, from their strongest paths."""
    assert model.recordings is not None
    states, live = model.recordings, data.system.live[BS]
    hardware, phases = model.for_users(data.labels).hardware, states.phases_rad.copy()
    manifold = hardware.bs.manifold()
    array = ArrayModel(manifold.matrix[0][np.ix_(live, live)], manifold.positions[0, live])
    aligned, samples = states.aligned(data), _samples(data, states, indices)
    for index, rows in console.track("Aligning recordings", samples.items(), len(samples)):
        vectors, impurities, _ = Start.of_the_bs(aligned, rows).arrivals(hardware)[BS]
        if (is_path := np.isfinite(impurities[:, 0])).any():
            strongest = vectors[is_path, 0].astype(complex)
            gains, _ = chain_gains(array, strongest, impurities[is_path, 0])
            phases[index, live] += np.angle(gains)
    return replace(model, recordings=replace(states, phases_rad=phases))


def refined(model: Calibration, data: Observations, indices: np.ndarray) -> Calibration:
    """With the states of some recordings moved, round by round, to fit the paths that they show."""
    assert model.recordings is not None
    states = model.recordings
    offsets_ghz = 1e-9 * (data.system.frequencies_hz - states.reference_hz)
    samples = _samples(data, states, indices)
    for most in _PATHS:
        products = partial(_products, estimator_for(model.prober(most), data))
        aligned = states.aligned(data)
        phases, delays = states.phases_rad.copy(), states.delays_ns.copy()
        for index, rows in samples.items():
            totals = aligned.collect(products, rows, "Aligning recordings").sum(axis=0)
            turns, lags = _phases_and_delays(totals, offsets_ghz)
            phases[index] += turns
            delays[index] += lags
        states = replace(states, phases_rad=phases, delays_ns=delays)
    return replace(model, recordings=states)


def _products(
    estimator: PathEstimator, y: np.ndarray, variances: np.ndarray, users: np.ndarray
) -> np.ndarray:
    """Of a batch with the conjugate of its fit, over what that leaves, as (1, bs, subcarrier)."""
    fit = estimator.fit(y, variances, users)
    levels = np.maximum(fit.residual_energies, ROUNDING * fit.norms**2)
    fitted = estimator.channels(fit, users) / levels[:, None, None, None]
    return np.sum(zero_filled(y) * fitted.conj(), axis=(0, 2))[None]


def _phases_and_delays(products: np.ndarray, offsets_ghz: np.ndarray) -> tuple[np.ndarray, ...]:
    """Those by which each chain's `products` (bs, subcarrier) are turned, if they are small."""
    sizes = np.abs(products) + 1e-300
    middles = sizes @ offsets_ghz / sizes.sum(axis=1)
    apart, phases = offsets_ghz - middles[:, None], np.angle(products.sum(axis=1))
    turned = (products * np.exp(-1j * phases[:, None])).imag
    spreads = np.vecdot(sizes, apart**2) * (np.ptp(offsets_ghz) > 0)
    slopes = np.divide(np.vecdot(turned, apart), spreads, out=0 * phases, where=spreads > 0)
    return phases - slopes * middles, -slopes / (2 * np.pi)


def tied_to_anchors(
    model: Calibration, data: Observations, anchors: Anchors | None, site: Site, keeps_mean: bool
) -> Calibration:
    """With each recording's directions and ranges shifted to those of its anchors.

    An anchor has errors of its own, as from a reflection. So only those count that most
    recordings share, as they do a reference emitter. If it `keeps_mean`, the recordings only move
    against each other.
    """
    if anchors is None or model.recordings is None:
        return model
    system, states = data.system, model.recordings
    direct = find_direct_paths(model.off_grid(), states.aligned(data), anchors.rows, False)[1]
    (ranges_m, directions), owners = anchors.view(site), states.of_rows(data)[anchors.rows]
    true = np.column_stack([directions @ system.array_axes[BS].T, ranges_m])
    gaps = np.column_stack([direct.cosines, direct.ranges_m]) - true
    periods = np.append(system.periods[BS], system.max_range_m)
    pairs = np.unique([anchors.places, owners], axis=1)
    sharing = np.bincount(pairs[0])[anchors.places] * direct.is_seen
    anchored = np.unique(owners[direct.is_seen])
    shifts = np.zeros((len(states.labels), len(periods)))
    for index in anchored:
        own = gaps[(owners == index) & (sharing == sharing[owners == index].max())]
        turns = np.nansum(np.exp(2j * np.pi * own / periods), axis=0)
        shifts[index] = periods * np.angle(turns) / (2 * np.pi)
    if keeps_mean and len(anchored):
        shifts[anchored] = wrapped(shifts[anchored] - shifts[anchored[0]], periods)
        shifts[anchored] -= shifts[anchored].mean(axis=0)
    shifts[:, -1] *= len(system.observed) > 1
    states = replace(
        states,
        phases_rad=states.phases_rad + 2 * np.pi * shifts[:, :-1] @ model.hardware.bs.points[0].T,
        delays_ns=states.delays_ns + 1e9 * shifts[:, -1:] / SPEED_OF_LIGHT,
        is_anchored=states.is_anchored | np.isin(range(len(states.labels)), anchored),
    )
    return replace(model, recordings=states)


def adrift(states: Recordings | None, data: Observations) -> tuple[np.ndarray, list[Notice]]:
    """Which observations are of a recording without an anchor, and a notice if any are."""
    if states is None:
        return np.zeros(len(data), bool), []
    rows = ~states.is_anchored[states.of_rows(data)]
    which = f"Recording {some(np.unique(labels_of(data)[rows]))} has no anchor"
    message = (
        f"{which if data.recordings is not None else 'The data names no recording'}, so its "
        "chains' phases cannot be told from a direction, nor their delays from a range. Its "
        "channels hold, but it gets no positions, and its directions may all be shifted. Train "
        "with an anchor in each recording, such as a fixed reference emitter."
    )
    return rows, [Notice("recordings", message)] if rows.any() else []
