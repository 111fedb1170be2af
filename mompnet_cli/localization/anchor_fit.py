"""How well anchors agree: the estimated direction cosines as a linear function of the true ones."""

from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.localization.biases import affine_variances, cosine_terms, distortion_stds
from mompnet_cli.localization.conventions import Convention
from mompnet_cli.localization.direct import DirectPaths
from mompnet_cli.localization.geometry import PLAUSIBLE
from mompnet_cli.localization.timing import ERRORS_M, FARTHEST_M, Timing
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.observations import Anchors
from mompnet_cli.physics.system import System
from mompnet_cli.physics.vectors import ROUNDING
from mompnet_cli.recovery.threshold import SIGMAS

_APART = 0.2  # Chosen: the direction cosines of two anchors through which a line is tried.
_SCALE_SPREAD = 0.1  # Chosen: how far the scale of an array's cosines is expected to be off.
LEVER_M = 10  # Chosen: an anchor with no range is taken to be as well surveyed as one this far off.


class AnchorFit(NamedTuple):
    """û = S u + o, but for a distortion, from m anchors."""

    ranges_m: np.ndarray  # (m,) as surveyed, or NaN
    cosines: np.ndarray  # (m, C) as surveyed
    stds: np.ndarray  # (m, C) of the estimated ones
    timing: Timing
    on_time: np.ndarray  # (m,) whose path has the right length, as far as that can be told
    usable: np.ndarray  # (m,) whose direction agrees too
    terms: np.ndarray | None = None  # (C, C + 1 + more terms): S, o and any distortion
    covariance: np.ndarray = np.zeros((1, 2, 2))
    misfit: float = np.inf  # χ² for each degree of freedom
    scatter_m: float = 0.0  # the least error of the survey that explains it

    @property
    def fewest(self) -> int:
        """Without ranges to vouch for them, any two anchors would agree."""
        return 2 if self.timing.is_steady else 3

    @property
    def survey_stds(self) -> np.ndarray:
        """How far each one's true cosines may be off, (m,)."""
        return self.scatter_m / _levers_m(self.ranges_m)


def _levers_m(ranges_m: np.ndarray) -> np.ndarray:
    return np.maximum(np.nan_to_num(ranges_m, nan=LEVER_M), 1e-3)


def sightlines(
    direct: DirectPaths, anchors: Anchors, site: Site, system: System, convention: Convention
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The anchors' ranges (m,), their true cosines (m, C), and the estimated ones."""
    origins = anchors.is_ranged[:, None] * (site.position_m - convention.survey_origin_m)
    offsets = anchors.vectors @ convention.survey - origins
    ranges = np.linalg.norm(offsets, axis=1)
    cosines = offsets @ convention.axes(system, site).T / np.maximum(ranges, 1e-12)[:, None]
    seen = (direct.ms_cosines if convention.ends_swapped else direct.cosines).reshape(cosines.shape)
    # An even array responds alike to cosines 1 / spacing apart, and a linear phase may wrap some.
    periods, gaps = system.periods[BS], seen - cosines
    common = periods * np.angle(direct.is_seen @ np.exp(2j * np.pi * gaps / periods)) / (2 * np.pi)
    ranges = np.where(anchors.is_ranged, ranges, np.nan)
    return ranges, cosines, cosines + common + wrapped(gaps - common, periods)


def fit_anchors(
    direct: DirectPaths,
    anchors: Anchors,
    site: Site,
    model: Calibration,
    convention: Convention,
    synchronized: bool,
) -> AnchorFit:
    ranges, cosines, seen = sightlines(direct, anchors, site, model.system, convention)
    timing = Timing.of(direct, ranges, model, synchronized)
    on_time = direct.is_seen & ~(ranges > FARTHEST_M)
    on_time = np.where(anchors.is_ranged & timing.is_steady, timing.agreeing, on_time)
    stds = direct.cosine_stds.reshape(cosines.shape)
    usable = _aligned(seen, stds, cosines, on_time, model.system)
    fit = AnchorFit(ranges, cosines, stds, timing, on_time, usable)
    # A known direction is taken on trust, as from a chamber. A user may have no line of sight.
    if usable.sum() < (fit.fewest if anchors.is_ranged.any() else 1):
        return fit
    return _regressed(fit, seen - cosines, model)


def _regressed(fit: AnchorFit, gaps: np.ndarray, model: Calibration) -> AnchorFit:
    """An error of the survey turns a near anchor more than a far one. The least one that explains
    the misfit sets the weights."""
    gaps, stds, distortions = gaps[fit.usable].T, fit.stds[fit.usable].T, distortion_stds(model)
    (width, count), levers_m = gaps.shape, _levers_m(fit.ranges_m[fit.usable])
    design = cosine_terms(fit.cosines[fit.usable], width + 1 + distortions.shape[1])

    def solved(survey_m: float, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The terms, their covariance and χ², if the `affine` ones have these prior variances."""
        precisions = 1 / np.hstack([affine, distortions**2])
        weights = 1 / (stds**2 + (survey_m / levers_m) ** 2)
        weighted = design.T * weights[:, None]
        prior = precisions[..., None] * np.eye(design.shape[1])
        covariance = np.linalg.inv(weighted @ design + prior)
        fitted = np.matvec(covariance @ weighted, gaps)
        left = np.sum(weights * (gaps - fitted @ design.T) ** 2) + np.sum(precisions * fitted**2)
        return fitted, covariance, float(left)

    loose = np.tile([_SCALE_SPREAD**2] * width + [np.inf], (width, 1))
    freedom = width * max(count - width - 1, 1)

    survey_m = next((m for m in ERRORS_M if solved(m, loose)[2] <= freedom), ERRORS_M[-1])
    fitted, covariance, left = solved(survey_m, loose)
    # An array may know its directions better than a few anchors do, if its beam squint shows them
    # or training has found it close to its design. That is kept, unless the anchors contradict it.
    own = affine_variances(model)
    has_squint = model.recovery.modelled.squint and not model.hardware_model.any_delays
    if has_squint or (model.is_self_calibrated and own.all()):
        own_fitted, own_covariance, own_left = solved(survey_m, own + ROUNDING**2)
        if own_left < left + PLAUSIBLE:
            fitted, covariance = own_fitted, own_covariance
    return fit._replace(
        terms=fitted + np.eye(width, design.shape[1]),
        covariance=covariance,
        misfit=solved(0, loose)[2] / freedom,
        scatter_m=survey_m,
    )


def _aligned(
    seen: np.ndarray, stds: np.ndarray, cosines: np.ndarray, among: np.ndarray, system: System
) -> np.ndarray:
    """Along each axis, those on the line that most others lie on, to within a quarter of a beam or
    their own uncertainty."""
    apertures = np.ptp(system.designs[BS], axis=0) + system.bs_spacing
    tolerances = np.maximum(0.25 / apertures, SIGMAS * stds)
    for ours, true, tolerance in zip(seen.T, cosines.T, tolerances.T, strict=True):
        candidates, best = np.flatnonzero(among)[:50], np.zeros_like(among)
        if not len(candidates) or np.ptp(true[candidates]) < _APART:
            continue
        for i in candidates:
            for j in candidates[true[candidates] >= true[i] + _APART]:
                slope = (ours[j] - ours[i]) / (true[j] - true[i])
                off = ours - ours[i] - slope * (true - true[i])
                agreeing = among & (np.abs(off) < tolerance) & (0.5 < slope < 2)
                best = max(best, agreeing, key=np.count_nonzero)
        among = best
    return among
