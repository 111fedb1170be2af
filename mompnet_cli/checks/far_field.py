"""Whether the BS's array is too large for the model's plane, narrowband waves.

Across a large array a path's delay differs from antenna to antenna (beam squint), and its
wavefront is curved (the near field). The geometry says how much of either to expect. A narrowband
simulator makes neither, so the notice also needs the observations to show one of them.
"""

from itertools import compress

import numpy as np

from mompnet_cli.calibration.fitting import estimator_for, fit_rows
from mompnet_cli.checks.sample import Sample
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.rows import concatenate
from mompnet_cli.physics.hardware import BS, DELAY, MS

# Chosen: the share of a path's power, -30 dB, that its plane wave may miss without a notice.
_NOTICEABLE = 1e-3
_FEWEST = 4  # Chosen: observations, and antennas, to judge by.


def large_array(sample: Sample) -> Notice | None:
    system = sample.data.system
    if min(len(sample.clearest), len(system.live[BS])) < _FEWEST or BS in system.hidden_ends:
        return None
    fit = fit_rows(sample.prober(1), sample.floored, sample.clearest)
    rows, paths = sample.clearest[fit.counts > 0], fit.coordinates[fit.counts > 0, 0]
    if len(rows) < _FEWEST:
        return None
    points = _centred(system.designs[BS][system.live[BS]], axis=0)
    offsets = _centred(system.offsets_hz[system.observed]) / system.carrier_hz
    # In radians: each antenna's lead on the array's middle, and what a spherical wave takes off.
    leads = 2 * np.pi * system.cosines(paths, BS) @ points.T
    length_m = np.linalg.norm(np.ptp(points, axis=0)) * system.wavelength_m
    ranges_m = np.maximum(system.delays(paths)[:, None] * system.max_range_m, length_m)
    squares = np.sum(points**2, axis=1)
    lags = np.pi * (squares - (leads / (2 * np.pi)) ** 2) * system.wavelength_m / ranges_m
    squint, curvature = leads.var(axis=1) * offsets.var(), lags.var(axis=1)
    if np.median(squint) + np.median(curvature) < _NOTICEABLE:
        return None

    phases, slopes, powers = _at_each_antenna(sample, rows, paths, offsets)
    shown = np.vecdot(leads, slopes), np.vecdot(leads**2, powers) * offsets.var()
    is_squinted = np.median(np.divide(*shown, out=0 * squint, where=shown[1] > 0)) > 0.5
    # Training takes the mean curvature for the antennas' gains, so only its changes count.
    is_curved = _follows(phases @ _centred(squares), -lags @ _centred(squares))
    share = np.median(squint) * is_squinted + np.median(curvature) * is_curved
    if share < _NOTICEABLE:
        return None
    causes = compress(["beam squint", "curved wavefronts"], [is_squinted, is_curved])
    message = (
        f"The BS's array is {length_m:.2f} m across, and the observations show "
        f"{' and '.join(causes)}. The model assumes plane, narrowband waves, which miss about "
        f"{-np.expm1(-share):.1%} of a typical path here. Extra paths make up for some of that, so "
        "the channels are less accurate and the paths are too many. Import a part of the array, "
        "or of the band, at a time."
    )
    return Notice("far_field", message)


def _at_each_antenna(
    sample: Sample, rows: np.ndarray, paths: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A path's phase beyond its plane wave, that phase's covariance with the frequency `offsets`
    times the power, and the power. Each is (n, antennas)."""
    system, estimator = sample.data.system, estimator_for(sample.model, sample.data)

    def correlations(place: int) -> np.ndarray:
        y, _, users = sample.data.read(rows[[place]])
        factors = system.measurement.responses(estimator.manifolds(users), paths[None, [place]])
        probes = [each[0, 0].conj() for each in factors]
        at_bs = probes[MS] @ estimator.aligned(y, users).values[0] * probes[DELAY]
        return np.array([[at_bs.mean(axis=1), (at_bs * offsets).mean(axis=1)]]) * probes[BS]

    means, moments = concatenate(map(correlations, range(len(rows)))).swapaxes(0, 1)
    phases = np.angle(means * means.sum(axis=1, keepdims=True).conj())
    return phases, (moments * means.conj()).imag, np.abs(means) ** 2


def _follows(seen: np.ndarray, expected: np.ndarray) -> bool:
    """Whether most pairs of observations differ by about as much as they are expected to."""
    changes, wanted = (np.subtract.outer(values, values) for values in (seen, expected))
    is_telling = wanted > np.median(np.abs(wanted))
    ratios = changes[is_telling] / wanted[is_telling]
    return bool(len(ratios) and np.mean((ratios > 0.4) & (ratios < 1.6)) > 0.6)


def _centred(values: np.ndarray, axis: int = -1) -> np.ndarray:
    return values - values.mean(axis=axis, keepdims=True)
