"""Choices that no observation makes: of a scale, a linear phase and a distortion of directions.

They are (A1) to (A3) in equations.md.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mompnet_cli.calibration.hardware_models import WIDEST_REACH
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.learning.initialization.array_fit import ArrayFit, ArrayModel, Match
from mompnet_cli.learning.parameters import coupled_width
from mompnet_cli.physics.blocks import BLOCKS, split_mixing
from mompnet_cli.physics.hardware import BS, MS, Aperture, Hardware
from mompnet_cli.physics.layouts import copies, held_near, phase_slopes, slopes
from mompnet_cli.physics.vectors import ROUNDING
from mompnet_cli.recovery.fit import Fit

_CLEAR = 100  # Chosen: the SNR from which a path has a say in how far the search reaches.
_DAMPINGS = np.geomspace(1e-4, 1e-7, 8)  # Tuned: of each step toward Toeplitz coupling.
_SLIGHT = 0.01  # Tuned: crosstalk below this distorts nothing.
_MOST_DIRECTIONS = 300  # Budget: the paths whose responses the Toeplitz constraint preserves.


def without_drift(model: Calibration, learned: Collection[str]) -> Calibration:
    """Without the scale and the linear phase by which the BS has drifted in training.

    On the grid they do matter: they decide where the atoms fall.
    """
    live = model.system.measurement.parts[0].axes[BS].live
    bs, before = model.hardware.bs, model.snapshots[0].bs
    ours, theirs = bs.points[0, live], before.points[0, live]
    if np.linalg.matrix_rank(ours - ours.mean(axis=0)) < ours.shape[1]:
        return model
    turns = bs.gains[0, live] * before.gains[0, live].conj()
    slope = phase_slopes(ours, turns)
    scale = slopes(theirs, ours) if "bs_positions" in learned else np.eye(len(slope))
    bs = model.redirected_bs(np.linalg.inv(scale), -slope * ("bs_gains" in learned))
    return replace(model, hardware=replace(model.hardware, bs=bs))


def held_near_design(model: Calibration) -> Calibration:
    """With no antenna beyond the reach of `layouts.held_near`."""
    arrays = zip((model.hardware.bs, model.hardware.ms), model.system.designs, strict=False)
    bs, ms = (
        replace(array, positions=held_near(array.points, design).reshape(array.positions.shape))
        for array, design in arrays
    )
    return replace(model, hardware=replace(model.hardware, bs=bs, ms=ms))


def settled(
    model: Calibration, fit: Fit, users: np.ndarray, every: int, fresh: dict[int, np.ndarray]
) -> Calibration:
    """With the `fresh` devices' coupling made regular, and a search that reaches all of the paths.

    `fit` holds the paths of `every`-th training observation.
    """
    system, values, reach = model.system, model.hardware.blocks, model.recovery.reach
    floors = np.maximum(fit.disturbances, ROUNDING * fit.norms**2 / system.observed_size)
    snrs = fit.energies / floors[:, None]
    for axis, array in [(BS, model.hardware.bs), (MS, model.hardware.ms)]:
        values[axis] = {name: value.copy() for name, value in values[axis].items()}
        cosines = fit.coordinates[..., system.columns[axis]]
        for device in fresh[axis]:
            own = fit.present & ((users == device) | (axis == BS))[:, None]
            one = replace(array.take(np.array([device])), design=system.designs[axis])
            regular = with_toeplitz_coupling(one, cosines[own], every * snrs[own])
            for name, value in regular.blocks.items():
                values[axis][name][device] = value[0]
        if (snrs > _CLEAR).any():
            farthest = np.quantile(np.linalg.norm(cosines[snrs > _CLEAR], axis=1), 0.99)
            reach = max(reach, min(round(float(farthest) + 0.05, 2), WIDEST_REACH))
    recovery = replace(model.recovery, reach=reach)
    return replace(model, hardware=Hardware.of(values), recovery=recovery)


def with_toeplitz_coupling(aperture: Aperture, cosines: np.ndarray, snrs: np.ndarray) -> Aperture:
    """One device, which was learned from paths at `cosines` (n, C) with these `snrs`.

    Distorting every cosine a little changes M by couplings that grow along the array, and
    changes the responses hardly at all. Real coupling depends on how far apart two
    antennas are, and not on where the pair stands. Of all arrays whose responses the data cannot
    tell from the learned ones, this picks the one that is most so.
    """
    slight = np.abs(aperture.more.get("crosstalk", 0)).max() < _SLIGHT
    # The distortion falls with the size of an array, and the cost of this grows with it.
    if aperture.design is not None and copies(aperture.design).any():
        return aperture  # Its steps fit one gain to a path, and two polarizations have two.
    if any(BLOCKS[name].plugin for name in aperture.more):
        return aperture  # The new M would hold what a user's block does, and that would act again.
    if slight or not len(snrs) or coupled_width(aperture.elements) < aperture.elements:
        return aperture
    every, manifold = -(-len(snrs) // _MOST_DIRECTIONS), aperture.manifold()
    cosines, weights = cosines[::every], 2 * every * snrs[::every]
    array = ArrayModel(manifold.matrix[0], manifold.positions[0])
    vectors = array.waves(cosines) @ array.mixing.T
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    array_fit = ArrayFit.of(manifold.design, aperture.elements)
    match = Match.near(array, vectors, cosines)
    for damping in _DAMPINGS:
        array = array_fit.step(array, match, weights, damping, *array_fit.toeplitz_prior(array))
        match = Match.near(array, vectors, match.cosines)
    # It may differ from the learned array as much as noise made that differ from the true one.
    if not weights @ match.misfits < 2 * len(array_fit.loose):
        return aperture
    changes = split_mixing(array.mixing[None]) | {
        "positions": array.points.reshape(aperture.positions.shape),
        "coupling": 0 * aperture.coupling,
    }
    return Aperture.of(aperture.blocks | changes)
