"""metrics.json as tables in the terminal."""

from typing import Any

import numpy as np

from mompnet_cli.common import console
from mompnet_cli.evaluation.estimators import labels
from mompnet_cli.stages.common import print_reasons, print_stand_ins


def _figure(value: float | None, spec: str, absent: str = "-") -> str:
    return absent if value is None else format(value, spec)


def print_metrics(metrics: dict[str, Any]) -> None:
    which = "test" if metrics["held_out"] else "training"
    scope = f"{metrics['observations']} {which} observations, estimator={metrics['estimator']}"
    scope += f", {metrics['anchors']} anchors" if metrics["anchors"] else ""
    for key, title in [("nmse_db", "NMSE"), ("withheld_db", "Error on withheld subcarriers")]:
        if key in metrics:
            rows = [
                [
                    label,
                    *(_figure(value, ".2f") for value in metrics[key][name].values()),
                    _figure(metrics["atoms"].get(name), ".1f", ""),
                ]
                for name, label in labels(metrics, metrics[key]).items()
            ]
            console.table(
                f"{title} in dB ({scope})", ["", "mean", "median", "pooled", "atoms"], rows
            )

    if stated := metrics.get("stated_nmse_db"):
        mean, pooled = (_figure(stated[kind], ".1f") for kind in ("mean", "pooled"))
        console.say(f"The estimator itself expects a mean of {mean} dB, and {pooled} dB pooled.")
    if "diffuse_share" in metrics:
        console.say(f"The diffuse part holds {metrics['diffuse_share']:.1%} of the energy.")
        print_stand_ins(metrics.get("wiener_filtered", 0))
    if scores := metrics.get("withheld_antennas_db"):
        which = "unseen" if metrics["withheld_antennas"]["unseen"] else "training"
        console.table(
            f"Error on withheld BS antennas in dB ({metrics['withheld_antennas']['observations']} "
            f"{which} observations)",
            ["", "mean", "median", "pooled"],
            [
                [label, *(_figure(v, ".2f") for v in scores[name].values())]
                for name, label in labels(metrics, scores).items()
            ],
        )

    header = ["", "gain", "co-phased", "aligned", "position (m)", "aligned (m)", "coupling"]
    errors = [
        [f"{end}, {state}", *(_figure(v and round(v, 12), ".1e") for v in figures.values())]
        for end, key in [("BS", "parameters"), ("MS", "ms_parameters")]
        for state, figures in _by_hardware(metrics, key).items()
    ]
    if errors:
        header += ["delay (ns)"] * (max(map(len, errors)) > len(header))
        console.table("Mean absolute error of the parameters", header, errors)
        console.say(
            "Co-phased errors leave out a phase common to all gains. Aligned errors leave out all "
            "that no observation reveals."
        )
    elif metrics.get("trained", True):
        _print_learned(metrics["learned_bs"])
    if "localization" in metrics:
        _print_localization(
            _by_hardware(metrics, "localization"), metrics["localization"]["learned"]
        )
    if (found := metrics.get("map")) and found["explained"] is not None:
        console.say(
            f"The map of {found['scene']} locates {found['fix_rate']:.0%} of the observations, and "
            f"explains {found['explained']:.0%} of those with several strong paths. Its walls "
            f"fit to {found['wall_error_m']:.2g} m."
        )
    print_reasons(metrics.get("no_fix", {}))


def _by_hardware(metrics: dict[str, Any], key: str) -> dict[str, Any]:
    """The entries under `key`, by the word for their hardware."""
    words = {"ideal": "true", "learned": "learned" if metrics.get("trained", True) else "nominal"}
    return {words.get(name, name): figures for name, figures in metrics.get(key, {}).items()}


def _print_learned(bs: dict[str, Any]) -> None:
    columns = zip(bs["gain_magnitude"], bs["gain_phase_deg"], bs["position_m"], strict=True)
    console.table(
        f"Learned BS (coupling {bs['coupling_magnitude']:.3f} at {bs['coupling_phase_deg']:.0f}°)",
        ["antenna", "gain", "phase (°)", "position (mm)"],
        [
            [i, f"{g:.3f}", f"{phase:.1f}", ", ".join(f"{1e3 * x:.2f}" for x in np.ravel(p))]
            for i, (g, phase, p) in enumerate(columns)
        ],
    )


def _print_localization(scores: dict[str, Any], learned: dict[str, Any]) -> None:
    groups = {"los": "line of sight", "nlos": "no line of sight", "all": "all links"}
    rows = [
        [
            f"{name} hardware, {groups[group]}",
            f"{figures['fix_rate']:.0%}",
            *(
                _figure(figures[key], ".2f", "no fix")
                for key in ("median_m", "p90_m", "forced_mean_m")
            ),
        ]
        for group in groups
        for name, by_group in scores.items()
        if (figures := by_group.get(group))
    ]
    header = ["", "located", "median", "90%", "forced mean"]
    how = "with the map" if "map" in learned else "to the nearer of two mirror positions"
    console.table(f"Localization error in m, {how}", header, rows)
    console.say(
        'A user without a position ("no fix") counts as an infinite error. The forced mean gives '
        "every user a position, as the paper does."
    )
    if (mapped := learned.get("map")) and mapped["wrong_fixes"] is not None:
        console.say(
            f"{mapped['wrong_fixes']:.1%} of the positions are over 5 m off. The mean "
            f"confidence is {mapped['confidence']:.0%}, and {mapped['close']:.0%} of the best "
            "guesses are within 1 m."
        )
    if "uncertainty" in learned:
        within = learned["uncertainty"]
        console.say(
            f"{within['within_1']:.0%} of the errors are within the stated uncertainty, and "
            f"{within['within_2']:.0%} within twice that."
        )
    if "timing_error_s" in learned:
        console.say(
            f"Timing offsets are off by a median of {1e9 * learned['timing_error_s']:.2g} ns."
        )
    if "direction_error" in learned:
        console.say(f"Direction cosines are off by a median of {learned['direction_error']:.2g}.")
    if "confidence" in learned:
        console.say(
            f"Line of sight is judged right on {learned['confidence']['accuracy']:.0%} of links."
        )
