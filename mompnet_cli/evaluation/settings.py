"""What `evaluate` scores."""

from dataclasses import dataclass
from typing import Any

from mompnet_cli.common.keys import key


@dataclass
class Evaluation:
    compare: list[str] = key(
        ["nominal", "ideal", "bounds", "lmmse"],
        "What to score beside the model. Others are `false_alarm`, `somp` for simultaneous OMP, "
        "`genie_lmmse`, `directions` for the AoAs of users at known positions, and `wiener`, which "
        "a diffuse part adds to the default.",
    )
    curve_points: int = key(0, "Measure the test NMSE at so many points along training.", (0, 21))
    withheld_share: float = key(
        0.25, "The share of the subcarriers to predict, if there are no true channels.", (0.01, 0.9)
    )
    figures: bool = key(True, "Draw the figures.")
    details: bool = key(False, "Print every table. metrics.json holds them all in any case.")
    baselines: dict[str, Any] = key(
        {},
        "Your own estimators, each as `NAME._target_=module.Method` with its arguments beside it.",
    )
