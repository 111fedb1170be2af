"""Observations that share one timing offset. Those with a position tell the others what it is."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mompnet_cli.common.notices import Notice
from mompnet_cli.common.rows import take
from mompnet_cli.localization.positions import CLOSE_M, Locations, Offsets
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.system import SPEED_OF_LIGHT
from mompnet_cli.recovery.threshold import SIGMAS

_MOST_TRIED = 32  # Budget: of a burst's offsets, as the one that the others should agree with.
_STRAYS = 0.1  # Chosen: of the offsets that may disagree with their burst's, as wrong fixes do.


def with_bursts(
    found: Locations,
    bursts: np.ndarray,
    wrap_m: float,
    locate: Callable[[np.ndarray, Offsets], Locations],
) -> tuple[Locations, list[Notice]]:
    """Let `locate` try again on those rows whose offsets are known from others in their bursts."""
    assert found.timing_offsets_s is not None and found.timing_uncertainty_s is not None
    own = Offsets(*SPEED_OF_LIGHT * np.array([found.timing_offsets_s, found.timing_uncertainty_s]))
    shared, agreeing = Offsets(*np.full((2, len(bursts)), np.nan)), np.full(len(bursts), np.nan)
    order = np.lexsort((own.stds_m, bursts))  # The most precise of each burst comes first.
    for rows in np.split(order, np.flatnonzero(np.diff(bursts[order])) + 1):
        sure = rows[np.isfinite(own.stds_m[rows])]
        if len(rows) == 1 or not len(sure):
            continue
        (lengths_m, stds_m), tried = take(own, sure), np.s_[:_MOST_TRIED, None]
        gaps = wrapped(lengths_m - lengths_m[tried], wrap_m)
        agree = np.abs(gaps) < CLOSE_M + SIGMAS * np.hypot(stds_m, stds_m[tried])
        best = agree.sum(axis=1).argmax()
        agreeing[sure], agreeing[sure[best]] = agree[best], np.nan
        if agree[best].mean() > 1 / 2:
            others, weights = rows[rows != sure[best]], agree[best] / stds_m**2
            shared.lengths_m[others] = lengths_m[best] + np.average(gaps[best], weights=weights)
            shared.stds_m[others] = stds_m[best]  # Errors are alike, so they do not average out.
    confidence = found.confidence if found.map_confidence is None else found.map_confidence
    verdicts = agreeing[np.isfinite(agreeing) & (confidence > 1 / 2)]
    if np.sum(verdicts == 0) > max(_STRAYS * len(verdicts), 1):
        message = (
            f"{1 - verdicts.mean():.0%} of the observations have another timing offset than their "
            "burst, so each was located on its own. Check `burst`, or leave it out."
        )
        return found, [Notice("bursts", message)]
    if len(helped := np.flatnonzero(np.isfinite(shared.stds_m))):
        again = vars(locate(helped, take(shared, helped)))
        fields = {name: values.copy() for name, values in vars(found).items() if values is not None}
        for name, values in fields.items():
            values[helped] = again[name]
        found = replace(found, **fields)
    return found, []
