"""Directions to which an even array responds alike."""

import itertools

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.physics import layouts
from mompnet_cli.physics.hardware import BS
from mompnet_cli.recovery.estimator import PathEstimator

# Budget: with more grating lobes than this, no sector is narrow enough to hold only one.
_MOST_LOBES = 500


def real_cosines(
    model: Calibration | PathEstimator, cosines: np.ndarray, end: int = BS
) -> np.ndarray:
    """A search that reaches past the real directions may find a path's alias there.

    How far away that lies follows from the scale of the array as it was learned.
    """
    design, periods = model.system.designs[end], model.system.periods[end]
    if model.recovery.reach == 1 or periods.min() < 2 - 1e-6 or len(design) == 1:
        return cosines
    points = (model.hardware.bs, model.hardware.ms)[end].points[0]
    scales = np.clip(layouts.slopes(design, points).diagonal(), 0.5, 2)
    aliases = cosines - np.sign(cosines) * np.minimum(periods, 9) / scales
    return np.where(np.abs(aliases) < np.abs(cosines), aliases, cosines)


def lobe_shifts(model: Calibration) -> np.ndarray | None:
    """From the BS's cosines to those of each grating lobe, (L, C), with no shift first.

    Antennas over half a wavelength apart respond alike to cosines 1 / spacing apart. None stands
    for too many lobes to list.
    """
    periods = np.minimum(model.system.periods[BS], 2)
    most = (2 / periods * (periods < 2 - 1e-6)).astype(int)
    if np.prod(2 * most + 1) > _MOST_LOBES:
        return None
    turns = sorted(itertools.product(*(range(-n, n + 1) for n in most)), key=np.linalg.norm)
    scale = layouts.slopes(model.system.designs[BS], model.hardware.bs.points[0])
    return turns * periods @ np.linalg.pinv(scale).T
