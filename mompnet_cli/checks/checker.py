"""All checks of a model on one data set: those of each observation, and those of `table.py`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.checks import table
from mompnet_cli.checks.misfits import Misfits, measure
from mompnet_cli.checks.observations import GoodnessOfFit, Judgement, judge, judge_quickly
from mompnet_cli.checks.sample import Sample
from mompnet_cli.common.notices import Notice, Trait, of_channels, traits
from mompnet_cli.localization.positions import Prior
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.observations import Observations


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

    def check(self, rows: np.ndarray, misfits: Misfits | None = None) -> Checked:
        """Each of `rows`, and the whole data set. Their `misfits` are measured unless given."""
        misfits = misfits or measure(self.model, self.data, rows)
        judgement = judge(misfits, self.model, self.data, rows)
        return Checked(judgement.goodness, self.notices(judgement))

    def check_channels(self) -> Checked:
        """The same of every row, for someone who wants no positions."""
        judgement = judge_quickly(self.model, self.data, np.arange(len(self.data)))
        return Checked(judgement.goodness, of_channels(self.notices(judgement)))

    def notices(self, judgement: Judgement, just_trained: bool = False) -> list[Notice]:
        """The observations that were singled out have no say on the data set as a whole."""
        model, data = self.model, self.data
        earlier = [n for n in model.doubts if Trait.OF_THE_MODEL in traits(n) and n.effect]
        earlier += [n for n in self.data_notices if Trait.OF_THE_DATA in traits(n)]
        if model.anchoring:
            earlier = [n for n in earlier if Trait.SETTLED_BY_ANCHORS not in traits(n)]
        among = np.setdiff1d(np.arange(len(data)), judgement.set_aside)
        among = among if len(among) else np.arange(len(data))
        sample = Sample(
            model=model.for_data(data),
            data=data,
            site=self.site,
            prior=self.prior,
            candidates=among,
            unseen_rows=self.unseen_rows,
            judgement=judgement,
        )
        of_table = table.notices(sample, self.data_notices, just_trained)
        return [*dict.fromkeys(earlier), *judgement.notices, *of_table]
