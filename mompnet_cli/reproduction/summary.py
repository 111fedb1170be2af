"""What a reproduction found, in a few lines; and the figures that go past the paper."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mompnet_cli.reproduction.claims import NINE_METRES, STRENGTHS, Findings, localization_gains
from mompnet_cli.reproduction.numbers import MAIN_SNR_DB, Metrics, lead, pick, spread

SURVEY_ERROR_M = 0.1  # Chosen: what a careful survey achieves.
_KINDS = ("mean", "pooled")


def headlines(found: Findings) -> list[str]:
    claims, paper, offgrid = found.claims(), found.paper[MAIN_SNR_DB], found.offgrid[MAIN_SNR_DB]
    mean, pooled = (np.median(lead(paper, "learned", "nominal", kind)) for kind in _KINDS)
    equal = np.median(lead(found.equal_snr[MAIN_SNR_DB], "learned", "nominal", "mean"))
    lines = [
        f"{sum(claim.is_reproduced for claim in claims)} of the {len(claims)} checks of the "
        "paper's claims come out as it says.",
        f"At 5 dB, calibration lowers the paper's metric, the mean NMSE over links, by {mean:.1f} "
        f"dB, and the pooled NMSE by {pooled:.1f} dB. With every link at the same SNR it lowers "
        f"the mean by {equal:.1f} dB.",
    ]
    if found.draws:
        gains = {
            name: localization_gains(found.draws, key, "authors") for key, name in STRENGTHS.items()
        }
        lines.append(
            "In the paper, training lowers the mean localization error by 9 m. Scored as in the "
            "authors' code, the median gain is "
            + ", and ".join(
                f"{np.median(gain):.1f} m with {name} (9 m in {np.sum(gain >= NINE_METRES)} of "
                f"{len(gain)} draws)"
                for name, gain in gains.items()
            )
            + "."
        )
    mean, pooled = (
        np.median(pick(paper, f"nmse_db.learned.{kind}") - pick(offgrid, f"nmse_db.learned.{kind}"))
        for kind in _KINDS
    )
    stop = np.median(lead(paper, "false_alarm", "learned", "mean"))
    return [
        *lines,
        f"Beyond the paper, the off-grid estimator gains another {mean:.1f} dB in the mean and "
        f"{pooled:.1f} dB pooled. Its stopping rule alone, on the grid, gains {stop:.1f} dB in the "
        "mean.",
    ]


def steps(found: Findings) -> list[tuple[str, ...]]:
    """At 5 dB, each estimator's mean and pooled NMSE and its median line-of-sight error."""
    paper, offgrid = found.paper[MAIN_SNR_DB], found.offgrid[MAIN_SNR_DB]

    def row(
        title: str, runs: Sequence[Metrics], name: str, located: Sequence[Metrics], how: str = ""
    ) -> tuple[str, ...]:
        errors = pick(located, f"localization.{how or name}.los.median_m") if located else [np.inf]
        place = f"{spread(errors, '.3f' if np.median(errors) < 0.3 else '.2f')} m"
        nmse = (f"{spread(pick(runs, f'nmse_db.{name}.{kind}'), '.1f')} dB" for kind in _KINDS)
        return title, *nmse, place if np.isfinite(errors).any() else "none"

    anchors, surveyed = spread(pick(offgrid, "anchors"), ".0f"), found.surveyed
    return [
        row("Wiener filter along frequency", paper, "wiener", []),
        row("MOMP, nominal hardware", paper, "nominal", paper),
        row("MOMPnet, as in the paper", paper, "learned", paper),
        row("MOMPnet with the false-alarm stop", paper, "false_alarm", paper),
        row("Off-grid MOMPnet, no anchors", offgrid, "learned", surveyed, "unanchored"),
        row(f"The same with {anchors} exact anchors", offgrid, "learned", offgrid),
        row(f"The same with anchors surveyed to {SURVEY_ERROR_M} m", offgrid, "learned", surveyed),
        row("Cramér-Rao bound (CRB)", paper, "crb", []),
    ]


def beyond_the_paper(found: Findings) -> list[tuple[str, str]]:
    """More of the off-grid estimator's figures, each with a description."""

    def both(runs: Sequence[Metrics], name: str) -> str:
        mean, pooled = (np.median(pick(runs, f"nmse_db.{name}.{kind}")) for kind in _KINDS)
        return f"{mean:.1f} / {pooled:.1f} dB"

    located = partial(_located, found.offgrid[MAIN_SNR_DB])

    rows = [
        (
            f"Mean / pooled NMSE at {snr:g} dB",
            f"{both(runs, 'learned')}; the paper's estimator {both(found.paper[snr], 'learned')}, "
            f"the Cramér-Rao bound {both(found.paper[snr], 'crb')}",
        )
        for snr, runs in found.offgrid.items()
        if snr != MAIN_SNR_DB
    ]
    if "localization" not in found.offgrid[MAIN_SNR_DB][0]:
        return rows
    rough = _located(found.surveyed, "los.p90_m", ".2f") if found.surveyed else "no"
    exact, brier = located("los.p90_m", ".2f"), located("confidence.brier", ".3f")
    los, nlos = (located(f"{group}.fix_rate", ".1%") for group in ("los", "nlos"))
    one, two = (located(f"uncertainty.within_{count}", ".0%") for count in (1, 2))
    of_positions = {
        "Line-of-sight error, 90th percentile": (
            f"{exact} m with exact anchors, {rough} m with surveyed ones"
        ),
        "Users who get a position": f"{los} with line of sight, {nlos} without",
        "Errors within one and two stated uncertainties": f"{one} and {two}",
        "Line of sight classified correctly": (
            f"{located('confidence.accuracy', '.1%')}, Brier score {brier}"
        ),
    }
    return [*rows, *of_positions.items(), *_on_the_map(found.mapped)]


def _located(runs: Sequence[Metrics], key: str, spec: str) -> str:
    return spread(pick(runs, f"localization.learned.{key}"), spec)


def _on_the_map(runs: Sequence[Metrics]) -> list[tuple[str, str]]:
    if not runs:
        return []
    located = partial(_located, runs)
    groups = {"los": "with line of sight", "nlos": "without"}
    rows = [
        (
            f"With the exact map, {title}",
            f"median error {located(f'{group}.median_m', '.3f')} m, and "
            f"{located(f'{group}.within_5_m', '.0%')} within 5 m",
        )
        for group, title in groups.items()
        if group in runs[0]["localization"]["learned"]
    ]
    return [
        *rows,
        ("Positions from the map that are over 5 m off", located("map.wrong_fixes", ".1%")),
    ]
