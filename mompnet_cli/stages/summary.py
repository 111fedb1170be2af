"""metrics.json as tables in the terminal."""

from typing import Any

import numpy as np

from mompnet_cli.common import console
from mompnet_cli.evaluation.estimators import identities, identity, label
from mompnet_cli.stages.common import print_reasons, print_stand_ins

_FAR_APART_DB = 3  # Chosen: a mean that is this far above the pooled error wants explaining.
_PARAMETERS = {
    "gain_mae_unit_norm": "gain",
    "gain_mae": "co-phased",
    "gain_mae_aligned": "aligned",
    "position_mae_m": "position (m)",
    "position_mae_aligned_m": "aligned (m)",
    "coupling_error": "coupling",
    "delay_mae_aligned_ns": "delay (ns)",
}


def _figure(value: float | None, spec: str, absent: str = "-") -> str:
    return absent if value is None else format(value, spec)


def print_metrics(metrics: dict[str, Any], in_detail: bool) -> None:
    """The paper's comparison first. Unless `in_detail`, the rest takes a few lines."""
    if "atoms" in metrics:
        _print_errors(metrics)
    if in_detail or "nmse_db" not in metrics:  # Without true channels, these are the evidence.
        _print_withheld_antennas(metrics)
    _print_parameters(metrics, in_detail)
    if "localization" in metrics:
        _print_localization(metrics, in_detail)
    if "directions" in metrics:
        _print_directions(metrics)
    if (found := metrics.get("map")) and found["explained"] is not None:
        console.say(
            f"The map of {found['scene']} locates {found['fix_rate']:.0%} of the observations, and "
            f"explains {found['explained']:.0%} of those with several strong paths. Its walls "
            f"fit to {found['wall_error_m']:.2g} m."
        )
    if in_detail:
        print_reasons(metrics.get("no_fix", {}))
    else:
        console.say("\nAdd evaluate.details=true for all tables.")


def _rows(metrics: dict[str, Any], key: str) -> dict[str, list[str]]:
    return {
        name: [label(own), *(_figure(value, ".2f") for value in metrics[key][name].values())]
        for name, own in identities(metrics, metrics[key]).items()
    }


def _print_errors(metrics: dict[str, Any]) -> None:
    which = "test" if metrics["held_out"] else "training"
    scope = f"{metrics['observations']} {which} observations, estimator={metrics['estimator']}"
    scope += f", {metrics['anchors']} anchors" if metrics["anchors"] else ""
    key = "nmse_db" if "nmse_db" in metrics else "withheld_db"
    title = "NMSE" if key == "nmse_db" else "Error on withheld subcarriers"
    rows, atoms = _rows(metrics, key), metrics["atoms"]
    rows = {name: [*row, _figure(atoms.get(name), ".1f", "")] for name, row in rows.items()}
    of_paper = [rows.pop(name) for name in ("nominal", "learned", "ideal") if name in rows]
    header = ["", "mean", "median", "pooled", "atoms"]
    console.table(
        f"{title} in dB ({scope})", header, [*of_paper, *([[]] if rows else []), *rows.values()]
    )
    ours = label(identity("learned", metrics))
    console.highlight(
        f"{ours}: pooled {title} of {_figure(metrics[key]['learned']['pooled'], '.2f')} dB.",
        only_in_brief=True,
    )
    if (plain := metrics[key].get("ls")) and plain["mean"] > plain["pooled"] + _FAR_APART_DB:
        console.say(
            f"\nLeast squares has a mean of {plain['mean']:+.0f} dB because the SNR is that of all "
            "links together. Weak links get as much noise as strong ones, and they decide the mean "
            "of the links' own NMSE, which is the paper's measure. The pooled NMSE is the total "
            "error over the total energy."
        )
    if stated := metrics.get("stated_nmse_db"):
        mean, pooled = (_figure(stated[kind], ".1f") for kind in ("mean", "pooled"))
        console.say(f"The estimator itself expects a mean of {mean} dB, and {pooled} dB pooled.")
    if "diffuse_share" in metrics:
        console.say(f"The diffuse part holds {metrics['diffuse_share']:.1%} of the energy.")
        print_stand_ins(metrics.get("wiener_filtered", 0))


def _print_withheld_antennas(metrics: dict[str, Any]) -> None:
    if metrics.get("withheld_antennas_db"):
        which = "unseen" if metrics["withheld_antennas"]["unseen"] else "training"
        console.table(
            f"Error on withheld BS antennas in dB ({metrics['withheld_antennas']['observations']} "
            f"{which} observations)",
            ["", "mean", "median", "pooled"],
            _rows(metrics, "withheld_antennas_db").values(),
        )


def _print_parameters(metrics: dict[str, Any], in_detail: bool) -> None:
    errors = {
        f"{end}, {state}": figures
        for end, key in [("BS", "parameters"), ("MS", "ms_parameters")]
        for state, figures in _by_hardware(metrics, key).items()
    }
    if errors and not in_detail:
        if "BS, learned" in errors:
            before, after = errors["BS, nominal"], errors["BS, learned"]
            console.say(
                f"\nTraining took the BS's gain error from {before['gain_mae_aligned']:.2g} to "
                f"{after['gain_mae_aligned']:.2g}, and its antennas' position error from "
                f"{1e3 * before['position_mae_aligned_m']:.2g} to "
                f"{1e3 * after['position_mae_aligned_m']:.2g} mm, apart from what no observation "
                "reveals."
            )
    elif errors:
        keys = list(dict.fromkeys(key for figures in errors.values() for key in figures))
        header = ["", *(_PARAMETERS.get(key, key.removesuffix("_mae")) for key in keys)]
        rows = [
            [name, *(_figure(v and round(v, 12), ".1e") for v in map(figures.get, keys))]
            for name, figures in errors.items()
        ]
        console.table("Mean absolute error of the parameters", header, rows)
        console.say(
            "Co-phased errors leave out a phase common to all gains. Aligned errors leave out all "
            "that no observation reveals."
        )
    elif metrics.get("trained", True):
        _print_learned(metrics["learned_bs"])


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


def _print_localization(metrics: dict[str, Any], in_detail: bool) -> None:
    scores, learned = _by_hardware(metrics, "localization"), metrics["localization"]["learned"]
    groups = {"los": "line of sight", "nlos": "no line of sight", "all": "all links"}
    if not in_detail and "los" in learned:  # Only a map locates users who are out of sight.
        groups = {name: groups[name] for name in (["los", "nlos"] if "map" in learned else ["los"])}
    errors = "median_m", "p90_m", "forced_mean_m"
    rows = [
        [
            f"{name} hardware, {groups[group]}",
            f"{figures['fix_rate']:.0%}",
            *(_figure(figures[key], ".2f", "no fix") for key in errors),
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
    if metrics.get("trained", True) and not metrics["anchors"] and "map" not in learned:
        console.say("Calibration alone leaves a bias in the angles, which anchors or a map remove.")
    if "timing_error_s" in learned:
        console.say(
            f"Timing offsets are off by a median of {1e9 * learned['timing_error_s']:.2g} ns."
        )
    if "direction_error" in learned:
        console.say(f"Direction cosines are off by a median of {learned['direction_error']:.2g}.")
    if in_detail and "uncertainty" in learned:
        within = learned["uncertainty"]
        console.say(
            f"{within['within_1']:.0%} of the errors are within the stated uncertainty, and "
            f"{within['within_2']:.0%} within twice that."
        )
    if in_detail and "confidence" in learned:
        console.say(
            f"Line of sight is judged right on {learned['confidence']['accuracy']:.0%} of links."
        )


def _print_directions(metrics: dict[str, Any]) -> None:
    rows = [row[:4] for row in _rows(metrics, "directions").values()]
    title = "AoA error in degrees, to the nearest grating lobe"
    console.table(title, ["", "mean", "median", "90%"], rows)
    learned = metrics["directions"]["learned"]
    console.say(
        f"{learned['within_1']:.0%} of our errors are within the stated uncertainty, and "
        f"{learned['within_2']:.0%} within twice that."
    )
