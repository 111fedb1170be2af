"""Fix the BS's direction cosines, and any common delay, with users at known positions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mompnet_cli.doubts import Doubt, Effect
from mompnet_cli.learning.model import Anchoring, Model
from mompnet_cli.localization.direct import DirectPaths
from mompnet_cli.localization.inference import Inference, survey
from mompnet_cli.localization.timing import Timing
from mompnet_cli.localization.unknowns import bending_stds, bending_terms
from mompnet_cli.physics import layouts
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.observations import Anchors, Observations
from mompnet_cli.physics.system import BS, System

MIN_SPREAD = 0.2  # of the anchors' direction cosines
_CLEARLY = 9  # times the expected misfit, or that of another reading of the rows
_SURVEY_M = 0.3  # Anchors that agree this well across their line of sight draw no notice.
_STRETCH_SPREAD = 0.1  # expected. It holds what anchors at like elevations leave of a plane's.


class _Line(NamedTuple):
    """Estimated cosines as a linear function of the true ones, û = S u + o, but for a bend."""

    usable: np.ndarray  # which anchors it rests on
    messages: list[str]  # about the others
    timing: Timing
    terms: np.ndarray | None = None  # (C, C + 1 + bending terms): S, o and any bend
    covariance: np.ndarray = np.zeros((1, 2, 2))
    misfit: float = np.inf  # χ² for each degree of freedom
    scatter_m: float = 0.0


def apply_anchors(
    model: Model, data: Observations, anchors: Anchors, site: Site, memory_mb: int
) -> tuple[Model, list[Doubt]]:
    """The model with true direction cosines, and a doubt for each anchor that was of no use.

    Putting the line's stretch into the positions, its offset into the gains' phases and the common
    delay into the chains leaves every channel estimate as it was.
    """
    # Off the grid whatever the model's estimator, since a grid step would hide a wrong survey.
    sharp = model.off_grid()

    def line_through(rows: np.ndarray) -> _Line:
        fit, direct = survey(sharp, data, rows, memory_mb)
        if model.is_whole:
            direct = Inference.of(sharp, data).direct(fit, timed=False)
        return _fit(direct, replace(anchors, rows=rows), site, model)

    line = line_through(anchors.rows)
    if anchors.rows.min() > 0 and (line.misfit > _CLEARLY or not line.usable.all()):
        shifted = line_through(anchors.rows - 1)
        more = shifted.usable.sum() - line.usable.sum()
        if shifted.usable.sum() > 2 and (
            more > 1 or (more >= 0 and _CLEARLY * shifted.misfit < line.misfit)
        ):
            message = (
                "Anchors not applied: each fits the observation before its own far better, so "
                "their rows seem to count from 1. Count them from 0."
            )
            return model, [Doubt("anchors", message)]
    doubts = [Doubt("anchors", message) for message in line.messages]
    if line.terms is None:
        return model, doubts
    if line.misfit > _CLEARLY and line.scatter_m > _SURVEY_M:
        message = (
            f"The anchors disagree with each other by {line.scatter_m:.1f} m. Check their "
            "positions, bs_position, bs_yaw_deg and bs_downtilt_deg."
        )
        doubts.append(Doubt("anchors", message, Effect.WEAKENS))
    stretch, offset, bend = np.hsplit(line.terms, [len(line.terms), len(line.terms) + 1])
    bs = model.hardware.bs.redirected(stretch, offset[:, 0])
    hardware, range_std_m = replace(model.hardware, bs=bs), 0.0
    if not line.timing.is_steady:
        message = (
            "The anchors' directions agree and their delays do not, so each observation seems to "
            "have a timing offset of its own. Channels and directions hold all the same."
        )
        doubts.append(Doubt("anchors", message, Effect.WITHHOLDS))
    elif model.is_whole:
        hardware, range_std_m = line.timing.applied(hardware, line.usable, data.users[anchors.rows])
    covariance = line.covariance if len(line.covariance) > 1 else line.covariance[0]
    anchoring = Anchoring(int(line.usable.sum()), covariance, anchors.rows, range_std_m, bend)
    return replace(model, hardware=hardware, anchoring=anchoring), doubts


def _fit(direct: DirectPaths, anchors: Anchors, site: Site, model: Model) -> _Line:
    system, (ranges, directions) = model.system, site.view(anchors.positions_m)
    cosines = directions @ system.array_axes[BS].T
    seen, stds = (each.reshape(cosines.shape) for each in (direct.cosines, direct.cosine_stds))
    # An even array responds alike to cosines 1 / spacing apart, and a large ramp takes some across.
    periods, gaps = np.minimum(layouts.periods(system.designs[BS]), 100), seen - cosines
    common = periods * np.angle(direct.found @ np.exp(2j * np.pi * gaps / periods)) / (2 * np.pi)
    seen = seen - periods * np.rint((gaps - common) / periods)

    timing = Timing.of(direct, ranges, model)
    on_time = timing.agreeing if timing.is_steady else direct.found
    usable = _aligned(seen, cosines, on_time, system)
    messages = [
        f"Anchor {anchors.rows[i]} left out: no line of sight, or a wrong position. It is "
        f"{ranges[i]:.1f} m away, and "
        + (
            f"its path is {timing.misses_m[i]:+.1f} m off."
            if direct.found[i]
            else "no path was found."
        )
        for i in np.flatnonzero(~on_time)
    ] + [
        f"Anchor {anchors.rows[i]} left out: its direction disagrees with its position. Check it, "
        "bs_yaw_deg and the order of the antennas."
        for i in np.flatnonzero(on_time & ~usable)
    ]
    # Without ranges to vouch for them, any two anchors would agree.
    fewest = 2 if timing.is_steady else 3
    if usable.sum() < fewest:
        few = (
            f"Anchors not applied: it takes {'two' if fewest == 2 else 'three'} with line of sight."
        )
        return _Line(usable, [*messages, few], timing)
    if (spread := np.ptp(cosines[usable], axis=0).max()) < MIN_SPREAD:
        narrow = (
            "Anchors not applied: they are too close in angle. Their direction cosines span "
            f"{spread:.3f}, and a stretch needs {MIN_SPREAD}."
        )
        return _Line(usable, [*messages, narrow], timing)
    known = seen[usable], stds[usable], cosines[usable], ranges[usable]
    return _Line(usable, messages, timing, *_regress(*known, bends=bending_stds(model)))


def _regress(
    seen: np.ndarray, stds: np.ndarray, cosines: np.ndarray, ranges_m: np.ndarray, bends: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """An error of the survey turns a near anchor more than a far one. The least one that explains
    the misfit sets the weights."""
    count, width = cosines.shape
    design = np.column_stack([cosines, np.ones(count), bending_terms(cosines)[:, : bends.shape[1]]])
    affine = np.tile([(width > 1) / _STRETCH_SPREAD**2] * width + [0], (width, 1))
    precisions, gaps, misfits = np.hstack([affine, 1 / bends**2]), (seen - cosines).T, []
    prior = precisions[..., None] * np.eye(design.shape[1])
    for survey_m in (0, *np.geomspace(1e-3, 100, 100)):
        weights = 1 / (stds.T**2 + (survey_m / np.maximum(ranges_m, 1e-3)) ** 2)
        weighted = design.T * weights[:, None]
        covariance = np.linalg.inv(weighted @ design + prior)
        fitted = np.matvec(covariance @ weighted, gaps)
        left = np.sum(weights * (gaps - fitted @ design.T) ** 2) + np.sum(precisions * fitted**2)
        misfits.append(float(left / (width * max(count - width - 1, 1))))
        if misfits[-1] <= 1:
            break
    return fitted + np.eye(width, design.shape[1]), covariance, misfits[0], survey_m


def _aligned(
    seen: np.ndarray, cosines: np.ndarray, among: np.ndarray, system: System
) -> np.ndarray:
    """Along each axis, those within a quarter of a beam of the line that most others lie on."""
    apertures = np.ptp(system.designs[BS], axis=0) + system.bs_spacing
    for ours, true, aperture in zip(seen.T, cosines.T, apertures, strict=True):
        candidates, best = np.flatnonzero(among)[:50], np.zeros_like(among)
        if not len(candidates) or np.ptp(true[candidates]) < MIN_SPREAD:
            continue
        for i in candidates:
            for j in candidates[true[candidates] >= true[i] + MIN_SPREAD]:
                slope = (ours[j] - ours[i]) / (true[j] - true[i])
                off = ours - ours[i] - slope * (true - true[i])
                agreeing = among & (np.abs(off) < 0.25 / aperture) & (0.5 < slope < 2)
                best = max(best, agreeing, key=np.count_nonzero)
        among = best
    return among
