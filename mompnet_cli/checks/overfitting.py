"""Which of two calibrations gives the better channels, without knowing the true ones.

If links have dense clusters in the same few directions, as in a CDL model, a free coupling matrix
learns those. It bends the steering vectors until few paths describe a wide cluster. The training
loss falls, but the gains and the channels get worse.
"""

from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.fitting import estimator_for
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common.rows import concatenate
from mompnet_cli.physics.channels import energy, white_noise
from mompnet_cli.physics.observations import Observations

_ROWS, _VALUES = 48, 2**20  # Budget: the most observations that are compared, and values in them.
_SPLIT = 0.7  # Chosen: more would lower the SNR further, and less make the score noisier.


class Score(NamedTuple):
    errors: np.ndarray  # of each observation's channel, plus a term that no calibration changes
    is_diffuse: np.ndarray


def score(model: Calibration, data: Observations, rows: np.ndarray, memory_mb: int) -> Score:
    """With fresh noise n like its own, y + αn and y - n/α have independent noise. So the distance
    from the estimate on the first to the second measures that estimate's error."""
    estimator = estimator_for(model, data)

    def measure(y: np.ndarray, variances: np.ndarray, users: np.ndarray) -> Score:
        sizes = np.sqrt(variances).astype(np.float32)[:, None, None, None] * (y != 0)
        noise = sizes * white_noise(y.shape, 1, np.random.default_rng(0))
        channels, fit = estimator(y + _SPLIT * noise, (1 + _SPLIT**2) * variances, users)
        errors = energy((y != 0) * channels - (y - noise / _SPLIT))
        return Score(
            errors / np.maximum(variances, 1e-7 * fit.norms**2 / fit.sizes), fit.diffuse_shares > 0
        )

    count = np.clip(_VALUES // data.system.observed_size, 4, _ROWS)
    return concatenate(data.map(measure, rows[:: -(-len(rows) // count)], memory_mb))
