"""Fix the BS's direction cosines, and any common delay, with users at known positions.

Anchors are also evidence. If they disagree with the data, something that was stated is wrong, and
every position that rests on the same statements is in doubt.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.model import Anchoring, Calibration
from mompnet_cli.common.notices import Effect, Notice
from mompnet_cli.common.rows import alike, take
from mompnet_cli.localization.anchor_fit import LEVER_M, AnchorFit, fit_anchors, sightlines
from mompnet_cli.localization.biases import cosine_terms, range_stds_m
from mompnet_cli.localization.conventions import Convention, of_anchors
from mompnet_cli.localization.direct import DirectPaths, find_direct_paths
from mompnet_cli.localization.timing import FARTHEST_M
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.observations import Anchors, KnownDirections, Observations

_CLEARLY = 9  # Chosen: a misfit is clearly larger than another if it is so many times as large.
_SURVEY_M = 0.3  # Tuned: anchors that agree this well across their line of sight draw no notice.
_CHECK = "Check their positions, bs_position, bs_yaw_deg, bs_downtilt_deg and the antennas' layout."


def apply_anchors(
    model: Calibration, data: Observations, anchors: Anchors, site: Site, synchronized: bool = True
) -> tuple[Calibration, list[Notice]]:
    """The model with true direction cosines, and a notice for each anchor that was of no use.

    Putting the fit's scale into the positions, its offset into the gains' phases and the common
    delay into the chains leaves every channel estimate as it was.
    """
    kind, every = model.hardware_model, anchors
    anchors, paths, fitted, _ = _sightings(model, data, every, site, synchronized)
    fit, direct = fitted(Convention()), paths(0)
    is_timed = synchronized and bool((direct.found & anchors.is_ranged).any())
    is_adrift = is_timed and not fit.timing.is_steady
    is_suspect = fit.misfit > _CLEARLY or not fit.usable.all() or is_adrift
    if is_suspect and (mistake := _mistake(fitted, direct, anchors, site, model)):
        message = f"Anchors not applied: they fit the data far better if {mistake.finding}."
        return model, [Notice("anchors", message, mistake.effect)]
    notices = [Notice("anchors", message) for message in _left_out(fit, direct, anchors.rows)]
    if refusal := _refusal(fit, int(direct.is_seen.sum())):
        return model, [*notices, refusal]

    assert fit.terms is not None
    if fit.misfit > _CLEARLY and fit.scatter_m > _SURVEY_M:
        angle = f"{np.degrees(fit.scatter_m / LEVER_M):.1f}°"
        by = f"{fit.scatter_m:.1f} m" if anchors.is_ranged.any() else angle
        message = f"The anchors disagree with each other by {by}. {_CHECK}"
        notices.append(Notice("anchors", message, Effect.WEAKENS))
    elif kind.any_phases and is_timed and (fit.on_time & ~fit.usable).any():
        message = (
            "An anchor has the right range and the wrong direction. Either its position is wrong, "
            "or the radio restarted and the calibration has taken in both of its states."
        )
        notices.append(Notice("anchors", message, Effect.WEAKENS))
    scale, offset, bend = np.hsplit(fit.terms, [len(fit.terms), len(fit.terms) + 1])
    hardware = replace(model.hardware, bs=model.redirected_bs(scale, offset[:, 0]))
    covariance = fit.covariance if len(fit.covariance) > 1 else fit.covariance[0]
    anchoring = Anchoring(
        count=int(fit.usable.sum()),
        covariance=covariance,
        rows=every.rows,
        range_std_m=float(range_stds_m(model).min()),
        bend=bend,
        positions_m=every.positions_m,
        directions=every.directions,
    )
    timed = fit.usable & anchors.is_ranged & is_timed
    if is_adrift:
        message = (
            "The anchors' directions agree and their delays do not. Check their positions. If each "
            "observation has a timing offset of its own, set localization.synchronized=false."
        )
        notices.append(Notice("anchor_delays", message, Effect.WITHHOLDS))
    elif timed.any() and (kind.any_delays or not fit.timing.is_prompt(timed)):
        hardware, usual_m, own_m = fit.timing.applied(replace(model, hardware=hardware), timed)
        anchoring = replace(anchoring, range_std_m=usual_m, user_range_stds_m=own_m)
    return replace(model, hardware=hardware, anchoring=anchoring), notices


class _Sightings(NamedTuple):
    anchors: Anchors  # one for each place and user
    paths: Callable[[int], DirectPaths]  # theirs, if all rows are shifted by so many
    fitted: Callable[[Convention], AnchorFit]
    members: list[np.ndarray]  # which of all the anchors each stands for


def _sightings(
    model: Calibration, data: Observations, every: Anchors, site: Site, synchronized: bool
) -> _Sightings:
    """Repeated observations of one place share its errors, so they count once, by their median."""
    members, periods = alike([every.places, data.users[every.rows]]), model.system.periods[BS]
    anchors = take(every, np.array([own[0] for own in members]))

    @cache
    def paths(row_shift: int) -> DirectPaths:
        timed = synchronized and not model.hardware_model.any_delays
        # Off the grid whatever the model's estimator, since a grid step would hide a wrong survey.
        rows = np.maximum(every.rows + row_shift, 0)
        direct = find_direct_paths(model.off_grid(), data, rows, timed)[1]
        cosines, picks, means = direct.cosines.reshape(len(rows), -1), [], []
        for own in members:
            own = own[direct.is_seen[own]] if direct.is_seen[own].any() else own
            gaps = wrapped(cosines[own, None] - cosines[own], periods)
            middle = np.abs(gaps).sum(axis=(0, 2)).argmin()
            picks.append(own[middle])
            means.append(cosines[own[middle]] + np.median(gaps[:, middle], axis=0))
        direct = take(direct, np.array(picks))
        return replace(direct, cosines=np.reshape(means, direct.cosines.shape))

    def fitted(convention: Convention) -> AnchorFit:
        direct = paths(convention.row_shift)
        return fit_anchors(direct, anchors, site, model, convention, synchronized)

    return _Sightings(anchors, paths, fitted, members)


@dataclass(frozen=True)
class TrainingAnchors:
    """What anchors tell training."""

    anchors: Anchors
    site: Site
    synchronized: bool

    def as_stated(self, data: Observations) -> KnownDirections:
        """Unchecked, and all with one weight."""
        axes, rows = data.system.array_axes[BS], self.anchors.rows
        known = KnownDirections(*np.zeros((2, len(data), len(axes))))
        known.cosines[rows], known.precisions[rows] = self.anchors.view(self.site)[1] @ axes.T, 1
        return known

    def seen_by(self, model: Calibration, data: Observations) -> KnownDirections | None:
        """Those that agree with each other, within their uncertainty. Their cosines are given the
        scale and the shift that this `model` has, which `apply_anchors` removes after training."""
        seen = _sightings(model, data, self.anchors, self.site, self.synchronized)
        fit = seen.fitted(Convention())
        if fit.terms is None or _refusal(fit, int(seen.paths(0).is_seen.sum())):
            return None
        width = fit.cosines.shape[1]
        known = KnownDirections(*np.zeros((2, len(data), width)))
        expected = cosine_terms(fit.cosines, width + 1) @ fit.terms[:, : width + 1].T
        variances = fit.stds**2 + fit.survey_stds[:, None] ** 2
        for place in np.flatnonzero(fit.usable):
            rows = self.anchors.rows[seen.members[place]]
            known.cosines[rows] = expected[place]
            known.precisions[rows] = 1 / (len(rows) * variances[place])
        return known


def _mistake(
    fitted: Callable[[Convention], AnchorFit],
    direct: DirectPaths,
    anchors: Anchors,
    site: Site,
    model: Calibration,
) -> Convention | None:
    """The likeliest convention under which the anchors agree far better than as stated."""
    stated = fitted(Convention())

    def scatter(convention: Convention) -> float:
        """Of the estimated cosines about the true ones, but for an offset that all share."""
        lines = sightlines(direct, anchors, site, model.system, convention)
        _, true, seen = (each[stated.on_time] for each in lines)
        return float(np.var(seen - true, axis=0).sum()) if len(true) else 0.0

    kinds = groupby(of_anchors(model.system, site), lambda each: each.fitted or each.finding)
    better = []
    for convention in (min(kind, key=scatter) for _, kind in kinds):
        if anchors.rows.min() + convention.row_shift < 0:
            continue
        fit = fitted(convention)
        if _is_better(fit, stated, is_fitted=bool(convention.fitted)):
            better.append((fit.usable.sum(), max(fit.misfit, 1), convention))
    most = [each for each in better if each[0] == max(count for count, _, _ in better)]
    least = min((misfit for _, misfit, _ in most), default=0)
    return next((convention for _, misfit, convention in most if misfit < _CLEARLY * least), None)


def _is_better(fit: AnchorFit, stated: AnchorFit, is_fitted: bool) -> bool:
    """Among so many conventions, three anchors of five would agree with one by chance. A number
    that is fitted uses up one more."""
    count, is_steady = fit.usable.sum(), fit.timing.is_steady
    fewest = max(fit.fewest + 1 + is_fitted, 0.8 * fit.on_time.sum(), (len(fit.usable) + 1) / 2)
    if fit.terms is None or count < fewest or fit.scatter_m > _SURVEY_M:
        return False
    if is_steady != stated.timing.is_steady:
        return is_steady
    is_closer = _CLEARLY ** (1 + is_fitted) * max(fit.misfit, 1) < stated.misfit
    more = count - stated.usable.sum()
    return bool(more > is_fitted or (more >= 0 and is_closer))


def _left_out(fit: AnchorFit, direct: DirectPaths, rows: np.ndarray) -> list[str]:
    def reason(index: int) -> str:
        away = f"It is {fit.ranges_m[index]:,.1f} m from the BS"
        if fit.ranges_m[index] > FARTHEST_M:
            away = f"It is {fit.ranges_m[index] / 1e3:,.0f} km from the BS"
            return f"a wrong position. {away}. Give bs_position in the same coordinates."
        if fit.on_time[index]:
            if np.isnan(fit.ranges_m[index]):
                return "its direction disagrees with the other anchors'."
            hint = "" if fit.timing.is_steady else ", so it may have no line of sight"
            return f"its direction disagrees with its position{hint}."
        if np.isnan(fit.ranges_m[index]):
            return "no path was found."
        length = f"its path is {direct.ranges_m[index]:.1f} m long"
        path = length if direct.found[index] else "no path was found"
        return f"no line of sight, or a wrong position. {away}, and {path}."

    return [f"Anchor {rows[i]} left out: {reason(i)}" for i in np.flatnonzero(~fit.usable).tolist()]


def _refusal(fit: AnchorFit, found: int) -> Notice | None:
    """Why the anchors cannot be applied, of which so many were `found` to have a path."""
    agreeing, askew = fit.usable.sum(), np.sum(fit.on_time & ~fit.usable)
    # A line fits any two, so only the others speak for it.
    if found and (2 * agreeing <= found or askew > max(agreeing - 2, 0)):
        message = (
            f"Anchors not applied: only {agreeing} of {found} agree with the data, and none of the "
            f"usual mistakes of convention explains that. {_CHECK}"
        )
        if not fit.on_time.any():
            message += " Without a common clock, set localization.synchronized=false."
        return Notice("anchors", message, Effect.WEAKENS)
    if fit.terms is None:
        return Notice("anchors", f"Anchors not applied: it takes {fit.fewest} with line of sight.")
    return None
