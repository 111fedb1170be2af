"""Scores that need no truth: predict subcarriers or BS antennas that the fit has not seen.

Withheld subcarriers barely depend on the antennas, since extra paths make up for wrong gains.
No number of paths can make up for the gain of an antenna that they never saw. Behind analog
beams, it is beams that are withheld.
"""

from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.fitting import estimator_for
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common.errors import require
from mompnet_cli.common.parallel import parallel_map
from mompnet_cli.common.rows import concatenate
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.outputs import is_observed
from mompnet_cli.physics.system import System

_FOLDS = 4  # Chosen: each observation withholds every fourth antenna, and they take turns.


class Withheld(NamedTuple):
    """Sums over the withheld values of each observation."""

    errors: np.ndarray
    energies: np.ndarray
    values: np.ndarray  # how many there are
    counts: np.ndarray  # of the paths that were fitted


def can_withhold_subcarriers(system: System) -> bool:
    return len(system.observed) >= 4


def choose_withheld(system: System, share: float, seed: int) -> np.ndarray:
    """A share of the observed subcarriers.

    They are drawn at random, since a regular comb would alias the delays, and never from the two
    edges, so that the delay grid stays the same.
    """
    inner = system.observed[np.argsort(system.offsets_hz[system.observed])][1:-1]
    require(
        can_withhold_subcarriers(system),
        "Without true channels, evaluate needs at least 4 subcarriers to withhold some from. "
        "Use `mompnet estimate`, or import `channels` or `azimuth_deg` too.",
    )
    count = np.clip(round(share * len(system.observed)), 1, len(inner) - 1)
    return np.sort(np.random.default_rng(seed).choice(inner, count, replace=False))


def can_withhold(data: Observations) -> bool:
    return len(data.system.axes[BS].observed) >= _FOLDS


def withheld_antennas(model: Calibration, data: Observations, rows: np.ndarray) -> Withheld:
    system, estimator = data.system, estimator_for(model, data)
    kept = system.axes[BS].observed
    if system.sees_elevation:  # Every fourth of a planar array's could be a whole row.
        kept = np.random.default_rng(0).permutation(kept)
    folds = np.full(system.observed_shape[BS], -1)
    folds[kept] = np.arange(len(kept)) % _FOLDS

    def score(places: np.ndarray) -> Withheld:
        y, variances, users = data.read(rows[places])
        turns = places[:, None, None, None] % _FOLDS
        is_withheld = (folds[:, None, None] == turns) & is_observed(y)
        fit = estimator.fit(np.where(folds[:, None, None] == turns, 0, y), variances, users)
        target = np.where(is_withheld, y, 0)
        predicted = is_withheld * system.measurement.beamformed(estimator.channels(fit, users))
        sizes = is_withheld.sum(axis=(1, 2, 3))
        return Withheld(energy(predicted - target), energy(target), sizes, fit.counts)

    return concatenate(parallel_map(score, data.batches(np.arange(len(rows)))))
