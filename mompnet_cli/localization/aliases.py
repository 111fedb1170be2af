"""The other directions and ranges that would give the same observation."""

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common.rows import alike, concatenate
from mompnet_cli.localization.direct import DirectPaths
from mompnet_cli.physics import layouts
from mompnet_cli.physics.hardware import BS, DELAY
from mompnet_cli.physics.rivals import Rivals, rivals_of

# Budget: with more rivals than this, no sector is narrow enough to hold only one.
_MOST_RIVALS = 200
_UNLIKELY = 0.01  # Chosen: the odds under which a rival is passed over.


def lobe_shifts(model: Calibration) -> np.ndarray:
    """From the BS's cosines to those of each grating lobe of the whole array, (L, C), with no
    shift first."""
    axis = model.system.measurement.whole.axes[BS]
    rivals = rivals_of(axis, np.zeros((1, len(axis.coordinates))))
    shifts = rivals.shifts[rivals.odds(np.array([np.inf])) > _UNLIKELY]
    return np.vstack([np.zeros(shifts.shape[1]), shifts @ _inverse_scale(model)])


def rival_shifts(model: Calibration, direct: DirectPaths) -> np.ndarray:
    """From the BS cosines and the range of each of n paths to those of every rival that may be the
    true one, (n, L, C + 1). The first is no shift, and NaN fills the places that are not needed.

    A path with too many rivals to list has a second shift that is infinite.
    """
    count, periods = len(direct.found), np.broadcast_to(direct.periods, direct.found.shape)
    cosines, found = direct.cosines.reshape(count, -1), []
    width = cosines.shape[1]
    units = np.eye(width + 1) * model.system.max_range_m
    units[:width, :width] = _inverse_scale(model)
    for rows in alike([np.array([*map(id, direct.measurements)]), periods]):
        own = direct.measurements[rows[0]]
        for rivals, unit in [
            (rivals_of(own.axes[BS], cosines[rows]), units[:width]),
            (rivals_of(own.axes[DELAY], np.zeros((len(rows), 1)), periods[rows[0]]), units[width:]),
        ]:
            is_likely = rivals.odds(direct.snrs[rows]) > _UNLIKELY
            found.append((rows[rivals.owners[is_likely]], rivals.shifts[is_likely] @ unit))
    owners, shifts = concatenate([*found, _across_the_ends(model, cosines, direct.snrs)])
    order, counts = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=count)
    is_listed = counts <= _MOST_RIVALS
    sizes = np.where(is_listed, counts, 1)
    padded = np.full((count, 1 + sizes.max(), width + 1), np.nan)
    padded[:, 0], padded[~is_listed, 1:2] = 0, np.inf
    is_used = (np.arange(sizes.max()) < sizes[:, None]) & is_listed[:, None]
    padded[:, 1:][is_used] = shifts[order[is_listed[owners[order]]]]
    return padded


def _across_the_ends(
    model: Calibration, cosines: np.ndarray, snrs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the shifts of paths near an array's axis that may come from its other end. The
    design has no such grating lobe, but an array that has turned out longer does."""
    periods, nearest = model.system.periods[BS], np.abs(cosines).argmax(axis=1)
    jumps = -np.sign(cosines) * np.diag(periods * (periods > 2 - 1e-6))[nearest]
    shifts = jumps @ _inverse_scale(model)
    waves = np.exp(2j * np.pi * shifts @ model.hardware.bs.points[0, model.system.live[BS]].T)
    likeness = np.abs(waves.mean(axis=1)) ** 2
    odds = Rivals(np.arange(len(shifts)), shifts, likeness, likeness).odds(snrs)
    is_real = (np.linalg.norm(cosines + shifts, axis=1) < 1) & shifts.any(axis=1)
    rows = np.flatnonzero(is_real & (odds > _UNLIKELY))
    return rows, np.pad(shifts[rows], [(0, 0), (0, 1)])


def _inverse_scale(model: Calibration) -> np.ndarray:
    """From a shift of the cosines of the array as designed, to that of the one that was learned."""
    return np.linalg.pinv(layouts.slopes(model.system.designs[BS], model.hardware.bs.points[0])).T
