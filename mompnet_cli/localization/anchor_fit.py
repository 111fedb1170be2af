"""How well anchors agree: the estimated direction cosines as a linear function of the true ones."""

from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.localization.biases import cosine_terms, distortion_stds
from mompnet_cli.localization.conventions import Convention
from mompnet_cli.localization.direct import DirectPaths
from mompnet_cli.localization.timing import ERRORS_M, FARTHEST_M, Timing
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.system import System

MIN_SPREAD = 0.2  # Chosen: the least span of the anchors' direction cosines.
_SCALE_SPREAD = 0.1  # Chosen: how far the scale of a planar array's cosines is expected to be off.


class AnchorFit(NamedTuple):
    """û = S u + o, but for a distortion, from m anchors."""

    ranges_m: np.ndarray  # (m,) as surveyed
    timing: Timing
    on_time: np.ndarray  # (m,) whose path has the right length, as far as that can be told
    usable: np.ndarray  # (m,) whose direction agrees too
    spread: float = 0.0  # of their cosines
    terms: np.ndarray | None = None  # (C, C + 1 + more terms): S, o and any distortion
    covariance: np.ndarray = np.zeros((1, 2, 2))
    misfit: float = np.inf  # χ² for each degree of freedom
    scatter_m: float = 0.0  # the least error of the survey that explains it

    @property
    def fewest(self) -> int:
        """Without ranges to vouch for them, any two anchors would agree."""
        return 2 if self.timing.is_steady else 3


def sightlines(
    direct: DirectPaths, positions_m: np.ndarray, site: Site, system: System, convention: Convention
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The anchors' ranges (m,), their true cosines (m, C), and the estimated ones."""
    offsets = positions_m @ convention.survey + convention.survey_origin_m - site.position_m
    ranges = np.linalg.norm(offsets, axis=1)
    cosines = offsets @ convention.axes(system, site).T / np.maximum(ranges, 1e-12)[:, None]
    seen = (direct.ms_cosines if convention.ends_swapped else direct.cosines).reshape(cosines.shape)
    # An even array responds alike to cosines 1 / spacing apart, and a linear phase may wrap some.
    periods, gaps = system.periods[BS], seen - cosines
    common = periods * np.angle(direct.found @ np.exp(2j * np.pi * gaps / periods)) / (2 * np.pi)
    return ranges, cosines, cosines + common + wrapped(gaps - common, periods)


def fit_anchors(
    direct: DirectPaths,
    positions_m: np.ndarray,
    site: Site,
    model: Calibration,
    convention: Convention,
    synchronized: bool,
) -> AnchorFit:
    ranges, cosines, seen = sightlines(direct, positions_m, site, model.system, convention)
    timing = Timing.of(direct, ranges, model, synchronized)
    on_time = timing.agreeing if timing.is_steady else direct.found & (ranges < FARTHEST_M)
    usable = _aligned(seen, cosines, on_time, model.system)
    spread = float(np.ptp(cosines[usable], axis=0).max()) if usable.any() else 0.0
    fit = AnchorFit(ranges, timing, on_time, usable, spread)
    if usable.sum() < fit.fewest or spread < MIN_SPREAD:
        return fit
    stds = direct.cosine_stds.reshape(cosines.shape)[usable]
    return _regressed(fit, (seen - cosines)[usable], stds, cosines[usable], distortion_stds(model))


def _regressed(
    fit: AnchorFit, gaps: np.ndarray, stds: np.ndarray, cosines: np.ndarray, distortions: np.ndarray
) -> AnchorFit:
    """An error of the survey turns a near anchor more than a far one. The least one that explains
    the misfit sets the weights."""
    (count, width), ranges_m = cosines.shape, fit.ranges_m[fit.usable]
    design = cosine_terms(cosines, width + 1 + distortions.shape[1])
    affine = np.tile([(width > 1) / _SCALE_SPREAD**2] * width + [0], (width, 1))
    precisions, gaps, misfits = np.hstack([affine, 1 / distortions**2]), gaps.T, []
    prior = precisions[..., None] * np.eye(design.shape[1])
    for survey_m in ERRORS_M:
        weights = 1 / (stds.T**2 + (survey_m / np.maximum(ranges_m, 1e-3)) ** 2)
        weighted = design.T * weights[:, None]
        covariance = np.linalg.inv(weighted @ design + prior)
        fitted = np.matvec(covariance @ weighted, gaps)
        left = np.sum(weights * (gaps - fitted @ design.T) ** 2) + np.sum(precisions * fitted**2)
        misfits.append(float(left / (width * max(count - width - 1, 1))))
        if misfits[-1] <= 1:
            break
    terms = fitted + np.eye(width, design.shape[1])
    return fit._replace(terms=terms, covariance=covariance, misfit=misfits[0], scatter_m=survey_m)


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
