"""Turn back an MS whose position errors were learned with the wrong sign.

To an even array, a path along its axis looks like one from the opposite end. An array with the
opposite position errors fits such paths through that alias, and training cannot leave it again.
"""

from dataclasses import replace

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.physics import layouts
from mompnet_cli.physics.hardware import MS, Hardware
from mompnet_cli.physics.observations import Observations, shuffled_ranks
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.settings import Recovery

_ROWS_EACH = 16  # Budget: the observations of each user that are compared.
# Tuned: of the energy. A wrong sign costs ten times that, and the grid moves it by less.
_GAIN = 0.01


def unmirrored(model: Calibration, data: Observations, rows: np.ndarray) -> Calibration:
    """With the opposite errors for each MS whose strongest paths fit those better."""
    ms, design = model.hardware.ms, data.system.designs[MS]
    rows = rows[shuffled_ranks(data.users[rows]) < _ROWS_EACH]
    # A shift and a scaling of the whole array are no errors, so they stay as they are.
    even = ms.points.mean(axis=1, keepdims=True) + design @ layouts.slopes(design, ms.points)
    opposite = replace(ms, positions=(2 * even - ms.points).reshape(ms.positions.shape))

    def explained(hardware: Hardware) -> np.ndarray:
        """For each user, the sum over its observations of the share that one path explains."""
        fit = data.collect(PathEstimator(data.system, hardware, Recovery(max_atoms=1)).fit, rows)
        return np.bincount(data.users[rows], fit.energies[:, 0] / fit.norms**2, ms.devices)

    theirs, ours = explained(replace(model.hardware, ms=opposite)), explained(model.hardware)
    counts = np.bincount(data.users[rows], minlength=ms.devices)
    turned = (theirs > (1 + _GAIN) * ours) & (counts >= _ROWS_EACH // 2)
    positions = ms.positions.copy()
    positions[turned] = opposite.positions[turned]
    for name in {"mean", "information"} & set(model.optimizer[MS]):
        model.optimizer[MS][name][turned] = 0  # It was gathered on the wrong side.
    return replace(model, hardware=replace(model.hardware, ms=replace(ms, positions=positions)))
