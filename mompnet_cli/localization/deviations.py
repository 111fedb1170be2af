"""How well the coordinates of one path in each observation are known."""

from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.hardware import BS, DELAY
from mompnet_cli.physics.paths import overlap
from mompnet_cli.physics.system import System
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.recovery.threshold import SIGMAS

# Tuned: an echo too close to resolve still pulls the path aside. The pull goes as SNR^(-1/4), the
# separation at which the echo would be detected, in units of the inverse bandwidth.
_ECHO_PULL = {BS: 0.03, DELAY: 0.15}


def deviations(
    estimator: PathEstimator, fit: Fit, slots: np.ndarray, snrs: np.ndarray
) -> dict[int, np.ndarray]:
    """Of the BS cosines and of the delay, (n, C) for each, of the paths in these `slots`."""
    system, on_grid = estimator.system, estimator.recovery.method.on_grid
    stds, widths = {}, [each[0] for each in estimator.bandwidths]
    for axis in _ECHO_PULL:
        own = widths[axis] / fit.blurs[:, 0, system.columns[axis]]
        variance = _phase_variances(snrs, axis)[:, None] / np.maximum(own, 1e-9) ** 2
        stds[axis] = np.sqrt(variance + (_steps(estimator, axis) ** 2 / 12 if on_grid else 0))
    if not on_grid:
        stds[BS] = np.hypot(stds[BS], _twin_pull(fit, slots, system, np.concatenate(widths)))
    return stds


class Radii(NamedTuple):
    """The ranges that the curvatures of n spherical waves give."""

    lengths_m: np.ndarray
    stds_m: np.ndarray  # infinite for a wave that may be plane

    @classmethod
    def of(cls, system: System, coordinates: np.ndarray, snrs: np.ndarray) -> "Radii":
        axis, curvatures = system.axes[BS], system.curvatures(coordinates)
        points = axis.design[axis.live]
        across = np.sum(points**2, axis=1) - (system.cosines(coordinates, BS) @ points.T) ** 2
        common = system.waves.curvature_error * axis.curvature_bandwidth
        widths = np.maximum(np.pi * across.std(axis=1), 1e-9)
        stds = np.sqrt(_phase_variances(snrs, BS) + common**2) / widths
        is_curved = curvatures > SIGMAS * stds
        radii = system.wavelength_m / np.where(is_curved, curvatures, 1)
        stds_m = np.where(is_curved, radii**2 * stds / system.wavelength_m, np.inf)
        return cls(radii, stds_m)


def _phase_variances(snrs: np.ndarray, axis: int) -> np.ndarray:
    return 1 / (2 * snrs) + _ECHO_PULL[axis] ** 2 / np.sqrt(snrs)


def _twin_pull(fit: Fit, slots: np.ndarray, system: System, bandwidths: np.ndarray) -> np.ndarray:
    """How far off the BS cosines may be, (n, C), if the path has been split from one that is nearly
    the same, as beside a wall. The two are then uncertain by about their distance."""
    own = np.arange(len(slots)), slots
    gaps = fit.coordinates - fit.coordinates[own][:, None]
    overlaps = overlap(gaps, bandwidths)
    ratios = np.minimum(fit.amplitudes / np.maximum(fit.amplitudes[own], 1e-100)[:, None], 1)
    pulls = (ratios * overlaps**2)[..., None] * system.cosines(gaps, BS)
    return np.linalg.norm(pulls, axis=1)


def _steps(estimator: PathEstimator, axis: int) -> np.ndarray:
    """Of a dictionary's grid, along each coordinate."""
    grid, design = estimator.pursuit.grids[axis], estimator.system.designs[axis]
    if grid.shape[1] == 1:
        return np.diff(grid[:2, 0]).sum()
    return 4 / (estimator.recovery.oversampling * (2 * np.ptp(design, axis=0) + 1))
