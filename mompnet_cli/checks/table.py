"""The checks of a data set as a whole, and which of them give way to others."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mompnet_cli.checks import array, delays, residual
from mompnet_cli.checks.heights import wrong_layout
from mompnet_cli.checks.sample import Sample
from mompnet_cli.checks.units import implausible_units
from mompnet_cli.common.notices import NOT_WHITE, Notice


class Row(NamedTuple):
    find: Callable[[Sample], list[Notice] | Notice | None]
    gives_way_to: Sequence[str] = ()  # It is not run if one of these earlier rows has a notice.


_OF_HARDWARE = ("plane_waves", "credibility", "unreal_directions")
_SPOILED = "spoiled"  # Those rows' notices that affect positions. They would spoil the heights too.
# Subcarriers in the wrong order would trip most other checks. If the noise is not white, the advice
# of those that look at the residual would fit that noise, and do harm.
_ROWS = {
    "units": Row(lambda sample: implausible_units(sample.data.system)),
    "codebook": Row(array.deaf_beams),
    "order": Row(residual.subcarrier_order),
    "noise": Row(residual.stated_noise, ["order", NOT_WHITE]),
    "far_field": Row(array.exact_waves, ["order", NOT_WHITE, "noise"]),
    "unexplained": Row(residual.unexplained_signal, ["order", NOT_WHITE, "noise", "far_field"]),
    "comb": Row(delays.aliased, ["order"]),
    "plane_waves": Row(array.plane_waves, ["order"]),
    "credibility": Row(lambda sample: array.credibility(sample.model), ["order", "plane_waves"]),
    "unreal_directions": Row(array.unreal_directions, ["order", "plane_waves", "credibility"]),
    "conjugate": Row(delays.conjugated, ["order"]),
    "layout": Row(wrong_layout, ["order", "conjugate", _SPOILED]),
    "timing": Row(delays.timing, ["order", "conjugate", "layout"]),
    "precursors": Row(delays.precursors, ["order", "conjugate", NOT_WHITE]),
}
_AFTER_TRAINING = {"directions": Row(array.directions, ["order"])}


def notices(sample: Sample, of_data: Sequence[Notice], just_trained: bool) -> list[Notice]:
    rows = _ROWS | _AFTER_TRAINING if just_trained else _ROWS
    found = {NOT_WHITE: [notice for notice in of_data if notice.check == NOT_WHITE], _SPOILED: []}
    for name, (find, gives_way_to) in rows.items():
        result = None if any(found[other] for other in gives_way_to) else find(sample)
        found[name] = [result] if isinstance(result, Notice) else result or []
        found[_SPOILED] += [each for each in found[name] if each.effect and name in _OF_HARDWARE]
    return [notice for name in rows for notice in found[name]]
