"""Which of two calibrations gives the better channels, without knowing the true ones.

If all links have the same few directions, as in a CDL model, a free coupling matrix learns those.
It bends the steering vectors until few paths describe a wide cluster. The training loss falls, but
the gains and the channels get worse.
"""

from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.fitting import estimator_for
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common.rows import thinned
from mompnet_cli.physics.channels import energy, white_noise
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.outputs import is_observed, zero_filled

_ROWS, _VALUES = 48, 2**20  # Budget: the most observations that are compared, and values in them.
_OFTEN = 0.2  # Tuned: of the observations. On traced cities, under 0.1 have a diffuse part.
_ONE_DIRECTION = 0.02  # Chosen: in direction cosines, about a degree.
_CLEARLY = 0.08  # Chosen: of the error. More parameters gain about 3% on their training data.
_SPLIT = 0.7  # Chosen: more would lower the SNR further, and less make the score noisier.


class Score(NamedTuple):
    errors: np.ndarray  # of each observation's channel, plus a term that no calibration changes
    expected: np.ndarray  # the same error as the estimator states it
    is_diffuse: np.ndarray
    cosines: np.ndarray  # (n, C) of the strongest path at the BS

    @property
    def invites_overfitting(self) -> bool:
        """Whether scattering is common, or most observations come from one direction."""
        return bool(self.is_diffuse.mean() > _OFTEN) or is_one_direction(self.cosines)

    def is_clearly_below(self, other: "Score") -> bool:
        return bool(np.median((other.errors - self.errors) / other.expected) > _CLEARLY)


def is_one_direction(cosines: np.ndarray) -> bool:
    """Whether most of these (n, C) are the same."""
    gaps = np.linalg.norm(cosines - np.median(cosines, axis=0), axis=1)
    return bool(np.median(gaps) < _ONE_DIRECTION)


def score(model: Calibration, data: Observations, rows: np.ndarray) -> Score:
    """With fresh noise n like its own, y + αn and y - n/α have independent noise. So the distance
    from the estimate on the first to the second measures that estimate's error."""
    estimator = estimator_for(model, data)

    def measure(y: np.ndarray, variances: np.ndarray, users: np.ndarray) -> Score:
        sizes = np.sqrt(variances).astype(np.float32)[:, None, None, None] * is_observed(y)
        noise = sizes * white_noise(y.shape, 1, np.random.default_rng(0))
        channels, fit = estimator.estimate(y + _SPLIT * noise, (1 + _SPLIT**2) * variances, users)
        errors = energy(is_observed(y) * channels - (zero_filled(y) - noise / _SPLIT))
        unit = np.maximum(variances, 1e-7 * fit.norms**2 / fit.sizes)
        return Score(
            errors=errors / unit,
            expected=np.maximum(np.nan_to_num(fit.errors, posinf=0) / unit, 1),
            is_diffuse=fit.diffuse_shares > 0,
            cosines=data.system.cosines(fit.strongest, BS),
        )

    count = np.clip(_VALUES // data.system.observed_size, 4, _ROWS)
    return data.collect(measure, thinned(rows, count))
