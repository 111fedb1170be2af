"""The checks of a data set as a whole, and which of them give way to others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mompnet_cli.checks import array, delays, far_field, residual
from mompnet_cli.checks.codebooks import codebook_notices
from mompnet_cli.checks.heights import wrong_layout, wrong_side
from mompnet_cli.checks.sample import Sample
from mompnet_cli.checks.units import implausible_units
from mompnet_cli.common.notices import NOT_WHITE, Notice
from mompnet_cli.localization.positions import Prior
from mompnet_cli.physics.links import Site


@dataclass(frozen=True)
class Case:
    """What the checks look at."""

    sample: Sample
    site: Site
    prior: Prior
    unseen_rows: np.ndarray  # by training
    just_trained: bool
    found: dict[str, list[Notice]]  # so far, by the name of their row

    @cached_property
    def too_large(self) -> Notice | None:
        return far_field.large_array(self.sample)

    @property
    def misfits(self) -> list[str]:
        """The row that has found the hardware not to fit, if one has."""
        return [name for name in _OF_HARDWARE if self.found.get(name)]


class Row(NamedTuple):
    find: Callable[[Case], list[Notice] | Notice | None]
    gives_way_to: Sequence[str] = ()  # It is not run if one of these earlier rows has a notice.


def _layout(case: Case) -> Notice | None:
    """Hardware that spoils the positions would spoil the heights that this goes by."""
    if any(case.found[name][0].effect for name in case.misfits):
        return None
    check = wrong_layout if case.prior.synchronized else wrong_side
    return check(case.sample, case.site, case.prior)


def _timing(case: Case) -> Notice | None:
    return delays.timing(case.sample, case.site, case.prior) if case.prior.synchronized else None


_OF_HARDWARE = ("plane_waves", "credibility", "unreal_directions")
# Subcarriers in the wrong order would trip most other checks. If the noise is not white, the advice
# of those that look at the residual would fit that noise, and do harm.
_ROWS = {
    "units": Row(lambda c: implausible_units(c.sample.data.system)),
    "grating_lobes": Row(lambda c: array.grating_lobes(c.sample.data.system, c.prior)),
    "codebook": Row(lambda c: codebook_notices(c.sample.data.system, c.prior)),
    "order": Row(lambda c: residual.subcarrier_order(c.sample)),
    "noise": Row(lambda c: residual.stated_noise(c.sample), ["order", NOT_WHITE]),
    "far_field": Row(lambda c: c.too_large, ["order", NOT_WHITE, "noise"]),
    "unexplained": Row(
        lambda c: residual.unexplained_signal(c.sample), ["order", NOT_WHITE, "noise", "far_field"]
    ),
    "comb": Row(lambda c: delays.aliased(c.sample), ["order"]),
    "plane_waves": Row(lambda c: array.plane_waves(c.sample, c.unseen_rows), ["order"]),
    "credibility": Row(lambda c: array.credibility(c.sample.model), ["order", "plane_waves"]),
    "unreal_directions": Row(
        lambda c: array.unreal_directions(c.sample), ["order", "plane_waves", "credibility"]
    ),
    "conjugate": Row(lambda c: delays.conjugated(c.sample), ["order"]),
    "layout": Row(_layout, ["order", "conjugate"]),
    "timing": Row(_timing, ["order", "conjugate", "layout"]),
    "directions": Row(lambda c: array.directions(c.sample) if c.just_trained else None, ["order"]),
}


def notices(case: Case) -> list[Notice]:
    found = case.found
    for name, (find, gives_way_to) in _ROWS.items():
        result = None if any(found[other] for other in gives_way_to) else find(case)
        found[name] = [result] if isinstance(result, Notice) else result or []
    for name in case.misfits:
        if case.too_large and not case.sample.model.is_nominal:  # That is the misfit's cause.
            found["far_field"] = []
            found[name] = [case.too_large._replace(effect=found[name][0].effect)]
    return [notice for name in _ROWS for notice in found[name]]
