"""Localization error on the map, and its distribution."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mompnet_cli.evaluation import estimators
from mompnet_cli.physics.links import Place
from mompnet_cli.plots.style import WIDTH, absent, plain_log, series, shared_legend
from mompnet_cli.storage.results import Results

_LIMITS_M, _COLOURS = (0.001, 400), "viridis_r"  # Chosen: the range of the errors that are drawn.
_BIAS_REMAINS = (
    "Calibration alone cannot remove the bias of the angles: a phase slope or a stretch of the "
    "array gives the same pilots as users in other directions. Anchors (train anchors=simulated) "
    "or a map (train anchors=map) remove it. Users without line of sight decide the mean error, "
    "and only a map locates them (localization.map=true)."
)
_NO_POSITIONS = "These paths come without user positions."


class _Series(NamedTuple):
    results: Results
    name: str  # of the estimator
    title: str
    variant: int = 0  # of its look

    @property
    def look(self) -> dict[str, Any]:
        own = estimators.identity(self.name, self.results.metrics)
        return series(own, dense=True, variant=self.variant)

    def errors(self, fixes_only: bool) -> np.ndarray:
        errors, fixed = (self.results[f"localization/{self.name}/{k}"] for k in ("error", "fix"))
        return np.where(fixed | (not fixes_only), errors, np.inf)


def before_and_after(results: Results) -> Figure:
    """As in the paper, a direct path's range gives a position even where there is no fix."""
    scored = results.metrics.get("localization", {})
    is_unclocked = not results.metrics.get("synchronized", True)
    anchors = f", {results.metrics['anchors']} anchors" if results.metrics["anchors"] else ""
    titles = {"nominal": "Before training", "learned": f"After training{anchors}"}
    if not results.metrics.get("trained", True):
        titles = {"learned": "Without training"}
    panels = [_Series(results, name, title) for name, title in titles.items() if name in scored]
    shown = "nominal", "learned", "ideal", *results.metrics.get("baselines", ())
    names = [name for name in shown if name in scored]
    curves = [
        _Series(results, name, estimators.label(own))
        for name, own in estimators.identities(results.metrics, names).items()
    ]
    figure = _on_the_scene(panels, curves, "map" in results.metrics or is_unclocked)
    if len(panels) > 1 and not anchors and "map" not in results.metrics:
        figure.set_figheight(figure.get_figheight() + 0.5)
        figure.supxlabel(textwrap.fill(_BIAS_REMAINS, 130), fontsize="small")
    return figure


def with_the_map(direct: Results, mapped: Results | None) -> Figure:
    """One run, located both ways."""
    if mapped is None:
        return absent("The map needs the paths' scene, and the ray tracer.")
    both = [
        _Series(direct, "learned", "Direct path, nearer mirror image"),
        _Series(mapped, "learned", "With the map", variant=1),
    ]
    figure = _on_the_scene(both if "localization" in mapped.metrics else [], both, True)
    figure.suptitle("Beyond the paper: off-grid MOMPnet, with the exact map")
    return figure


def _on_the_scene(panels: list[_Series], curves: list[_Series], fixes_only: bool) -> Figure:
    if not panels:
        return absent(_NO_POSITIONS)
    figure = Figure(figsize=(WIDTH, 6.7))
    grid = figure.add_gridspec(2, height_ratios=(4.3, 2.4))
    upper, lower = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    row = upper.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    errors = np.concatenate([panel.errors(fixes_only) for panel in panels])
    errors = errors[np.isfinite(errors)] if np.isfinite(errors).any() else np.ones(1)
    low, high = np.clip(np.percentile(errors, [2, 98]), *_LIMITS_M)
    norm = LogNorm(10 ** np.floor(np.log10(low)), max(high, 10 * low), clip=True)
    for axes, panel in zip(row, panels, strict=True):
        _draw_map(axes, panel, norm, fixes_only)
    row[0].set_ylabel("y (m)")
    bar = upper.colorbar(
        ScalarMappable(norm, _COLOURS), ax=row, label="Error (m)", shrink=0.8, pad=0.02
    )
    plain_log(bar.ax.yaxis)
    upper.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)

    groups = _groups(panels[0].results)
    row = lower.subplots(1, len(groups), sharey=True, squeeze=False)[0]
    for axes, (title, rows) in zip(row, groups.items(), strict=True):
        for curve in curves:
            _draw_distribution(axes, curve.errors(fixes_only)[rows], curve)
        axes.set_title(f"{title} ({rows.sum()} links)")
        if fixes_only:
            axes.set_xlabel("Error (m); infinite for a user without a position")
    row[0].set_ylabel("Share of links")
    lower.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def beyond_the_paper(paper: Sequence[Results], offgrid: Sequence[Results]) -> Figure:
    """Links with line of sight, over all impairment draws. A link with no fix is never reached."""
    if "localization" not in paper[0].metrics:
        return absent(_NO_POSITIONS)
    figure = Figure(figsize=(WIDTH, 3.3))
    axes = figure.subplots()
    anchors = max(results.metrics["anchors"] for results in offgrid)
    for runs, name, label in [
        *((paper, name, estimators.label(name)) for name in ("nominal", "learned", "ideal")),
        (offgrid, "learned", f"{estimators.label('offgrid')}, {anchors} anchors"),
    ]:
        draws = [_Series(results, name, label) for results in runs]
        errors = [each.errors(True)[each.results["localization/line_of_sight"]] for each in draws]
        _draw_distribution(axes, np.concatenate(errors), draws[0])
    axes.set(
        title=f"Beyond the paper: links with line of sight, {len(paper)} impairment draws",
        ylabel="Share of links",
    )
    shared_legend(figure, axes, columns=2)
    return figure


def _groups(results: Results) -> dict[str, np.ndarray]:
    if "localization/line_of_sight" not in results:
        return {"Users": np.ones(len(results["localization/rows"]), bool)}
    sight = results["localization/line_of_sight"]
    groups = {"Line of sight": sight, "No line of sight": ~sight}
    return {title: rows for title, rows in groups.items() if rows.any()}


def _draw_map(axes: Axes, shown: _Series, norm: LogNorm, fixes_only: bool) -> None:
    place, positions = shown.results.place, shown.results["localization/positions"]
    assert place is not None
    errors = shown.errors(fixes_only)
    for (title, rows), marker in zip(_groups(shown.results).items(), "o^", strict=False):
        rows = rows & np.isfinite(errors)
        axes.scatter(
            positions[rows, 0],
            positions[rows, 1],
            c=errors[rows],
            norm=norm,
            cmap=_COLOURS,
            s=13,
            marker=marker,
            edgecolors="black",
            linewidths=0.2,
            label=title,
            zorder=3,
        )
    if fixes_only:
        x, y, _ = positions[np.isinf(errors)].T
        axes.plot(x, y, "x", color="#c00000", ms=3, mew=0.7, label="No position")
    draw_place(axes, place)
    title, scores = f"{shown.title}: ", shown.results.metrics["localization"][shown.name]
    title += (
        f"{np.isfinite(errors).mean():.0%} located" if fixes_only else f"mean {errors.mean():.1f} m"
    )
    if not fixes_only and (median := scores.get("los", {}).get("median_m")) is not None:
        title += f",\nmedian {median:.2f} m with line of sight"
    axes.set_title(title)


def draw_place(axes: Axes, place: Place) -> None:
    """The BS, the walls and the users' disc, from above."""
    x, y, _ = place.site.position_m
    if place.outlines_m is not None:  # One line with gaps draws far faster than thousands.
        walls = np.pad(place.outlines_m, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
        axes.add_artist(Line2D(*walls.reshape(-1, 2).T, color="#a0a0a0", lw=0.4, zorder=1))
    axes.plot(x, y, "*", color="#d55e00", mec="black", mew=0.5, ms=12, label="BS", zorder=4)
    if np.isfinite(place.radius_m):
        circle = x + 1j * y + place.radius_m * np.exp(2j * np.pi * np.linspace(0, 1, 200))
        axes.plot(circle.real, circle.imag, "k:", lw=1, label=f"{place.radius_m:g} m")
        reach = 1.08 * place.radius_m
        axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach))
    axes.set(xlabel="x (m)", aspect="equal")
    axes.grid(False)


def _draw_distribution(axes: Axes, errors: np.ndarray, curve: _Series) -> None:
    ordered = np.maximum(np.sort(errors[np.isfinite(errors)]), _LIMITS_M[0])
    steps = np.append(ordered[:1] if len(ordered) else _LIMITS_M[0], ordered)
    shares = np.arange(len(steps)) / max(len(errors), 1)
    axes.step(steps, shares, where="post", label=curve.title, **curve.look)
    axes.set(xscale="log", xlabel="Error to the nearer mirror candidate (m)", ylim=(0, 1.01))
    plain_log(axes.xaxis)
