"""A sweep's means as curves against one key, with a panel for each quantity."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mompnet_cli.evaluation import estimators
from mompnet_cli.evaluation.sweeps import SeedMean
from mompnet_cli.plots.wording import quantity_label, setting_label

# The entries of metrics.json whose next level names an estimator.
_BY_ESTIMATOR = (
    *("nmse_db", "withheld_db", "withheld_antennas_db", "atoms"),
    *("localization", "directions", "parameters", "ms_parameters"),
)


class Curve(NamedTuple):
    estimator: str  # as `estimators.identity` has it
    setting: tuple[str, ...]  # the keys and values that tell it from the estimator's other curves
    label: str
    means: np.ndarray  # at each x; NaN where there is none
    margins: np.ndarray


class Panel(NamedTuple):
    quantity: str  # a metric's name without its estimator
    label: str
    curves: list[Curve]


class Chart(NamedTuple):
    x_label: str
    xs: list[str]
    panels: list[Panel]


def panels_of(
    means: Sequence[SeedMean],
    keys: Sequence[str],
    x_key: str | None,
    xs: list[str],
    metrics: Mapping[tuple[str, ...], Mapping[str, Any]],
    names: Mapping[str, str],
) -> list[Panel]:
    """`metrics` holds those of one job of each setting, and `names` are the user's own labels."""
    points: dict[str, dict[tuple, np.ndarray]] = defaultdict(dict)
    for each in means:
        group, _, rest = each.metric.partition(".")
        name, _, rest = rest.partition(".") if group in _BY_ESTIMATOR else ("learned", "", rest)
        setting = dict(zip(keys, each.setting, strict=True))
        x = setting.pop(x_key) if x_key else ""
        if name in estimators.OFF_GRID:  # Its name says how it finds its paths.
            setting.pop("finder._target_" if "finder._target_" in setting else "estimator", None)
        line = estimators.identity(name, metrics[each.setting]), *setting.items()
        lines = points[f"{group}.{rest}".rstrip(".")]
        curve = lines.setdefault(line, np.full((2, len(xs)), np.nan))
        curve[:, xs.index(x)] = (each.mean, each.margin) if each.is_whole else np.nan
    panels = (Panel(name, quantity_label(name), _curves(points[name], names)) for name in points)
    return [panel for panel in panels if panel.curves]


def _curves(lines: Mapping[tuple, np.ndarray], names: Mapping[str, str]) -> list[Curve]:
    """Curves that coincide are drawn once, as that of least squares does for every training."""
    alike, curves = defaultdict(list), []
    for line, (means, _) in lines.items():
        alike[line[0], *(f"{mean:.6g}" for mean in means)].append(line)
    every = _values(lines)
    for (estimator, *_), group in alike.items():
        own = {key: values for key, values in _values(group).items() if {*values} != {*every[key]}}
        name, mark, _ = estimator.partition(estimators.SUPERVISED)
        words = [(names.get(name) or estimators.label(name)) + mark]
        for key, values in own.items():
            listed = " or ".join(values)
            words.append(names.get(listed) or setting_label(key, listed))
        setting = tuple(word for key in own for word in (key, *own[key]))
        curves.append(Curve(estimator, setting, ", ".join(words), *lines[group[0]]))
    order = [curve.estimator for curve in curves]
    drawn = (curve for curve in curves if np.isfinite(curve.means).any())
    return sorted(drawn, key=lambda curve: order.index(curve.estimator))


def _values(lines: Iterable[tuple]) -> dict[str, list[str]]:
    """Those that each key takes among the `lines`."""
    values = defaultdict(list)
    for key, value in dict.fromkeys(pair for _, *pairs in lines for pair in pairs):
        values[key].append(value)
    return values
