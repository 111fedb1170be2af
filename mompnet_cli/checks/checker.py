"""All checks of a model on one data set, and which of them give way to others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.checks import array, delays, far_field, residual
from mompnet_cli.checks.codebooks import codebook_notices
from mompnet_cli.checks.heights import wrong_layout, wrong_side
from mompnet_cli.checks.misfits import Misfits, measure
from mompnet_cli.checks.observations import GoodnessOfFit, Judgement, judge, judge_quickly
from mompnet_cli.checks.sample import Sample
from mompnet_cli.checks.units import implausible_units
from mompnet_cli.common.notices import NOT_WHITE, Notice, of_channels
from mompnet_cli.localization.positions import Prior
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.observations import Observations

# Checks whose notices end if the observations bear a map out, or if anchors agree with them.
SETTLED_BY_A_MAP = ("timing", "conjugate", "grating_lobes", "layout", "ends")
_SETTLED_BY_ANCHORS = ("ends",)
# Checks whose notices hold wherever the model, or the data set, is used.
_OF_A_MODEL, _OF_A_DATA_SET = ("directions", "anchors", "ends"), (NOT_WHITE, "gaps", "ends")


class Checked(NamedTuple):
    """What the checks make of some rows of a data set."""

    goodness: GoodnessOfFit
    notices: list[Notice]


@dataclass(frozen=True)
class Checker:
    model: Calibration
    data: Observations
    data_notices: Sequence[Notice]  # from when the data was read
    unseen_rows: np.ndarray  # by training
    site: Site
    prior: Prior
    memory_mb: int

    def check(self, rows: np.ndarray, misfits: Misfits | None = None) -> Checked:
        """Each of `rows`, and the whole data set. Their `misfits` are measured unless given."""
        misfits = misfits or measure(self.model, self.data, rows, self.memory_mb)
        judgement = judge(misfits, self.model, self.data, rows)
        return Checked(judgement.goodness, self.notices(judgement))

    def check_channels(self) -> Checked:
        """The same of every row, for someone who wants no positions."""
        judgement = judge_quickly(self.model, self.data, np.arange(len(self.data)), self.memory_mb)
        return Checked(judgement.goodness, of_channels(self.notices(judgement)))

    def notices(self, judgement: Judgement, just_trained: bool = False) -> list[Notice]:
        """The observations that were singled out have no say on the data set as a whole."""
        model, data = self.model, self.data
        earlier = [
            notice for notice in model.doubts if notice.check in _OF_A_MODEL and notice.effect
        ]
        earlier += [notice for notice in self.data_notices if notice.check in _OF_A_DATA_SET]
        settled = _SETTLED_BY_ANCHORS if model.anchoring else ()
        lasting = [notice for notice in dict.fromkeys(earlier) if notice.check not in settled]

        among = np.setdiff1d(np.arange(len(data)), judgement.set_aside)
        known = self.memory_mb, among if len(among) else None, self.prior.synchronized
        sample = Sample(model.for_data(data), data, *known)
        return (
            lasting + judgement.notices + list(filter(None, self._of_sample(sample, just_trained)))
        )

    def _of_sample(self, sample: Sample, just_trained: bool) -> list[Notice | None]:
        system, site, prior = self.data.system, self.site, self.prior
        notices = [*implausible_units(system), array.grating_lobes(system, prior)]
        notices += codebook_notices(system, prior)
        if order := residual.subcarrier_order(sample):  # It would trip most other checks.
            return [*notices, order]
        too_large = far_field.large_array(sample)
        # If the noise is not white, the advice of these two would fit it and do harm.
        if all(notice.check != NOT_WHITE for notice in self.data_notices):
            unexplained = too_large or residual.unexplained_signal(sample)
            notices.append(residual.stated_noise(sample) or unexplained)
        hardware = (
            array.plane_waves(sample, self.unseen_rows)
            or array.credibility(sample.model)
            or array.unreal_directions(sample)
        )
        if too_large and hardware and not sample.model.is_nominal:  # It is the misfit's cause.
            hardware = too_large._replace(effect=hardware.effect)
            notices = [notice for notice in notices if notice != too_large]
        layout = wrong_layout if prior.synchronized else wrong_side
        geometry = (
            delays.conjugated(sample)
            or (None if hardware and hardware.effect else layout(sample, site, prior))
            or (delays.timing(sample, site, prior) if prior.synchronized else None)
        )
        notices.append(delays.aliased(sample))
        return [*notices, hardware, geometry, array.directions(sample) if just_trained else None]
