"""The chance that the map has nothing to say of an observation.

A lone path off a building that the map lacks may well fit some other place. But its neighbours'
paths look like it and fit none, so how common such observations are is judged among look-alikes.
"""

import numpy as np
from scipy.special import expit

from mompnet_cli.maps.gates import LEVEL_SPAN_DB
from mompnet_cli.maps.observed import LENGTH, ObservedPaths
from mompnet_cli.maps.trust import Trust

_ALIKE_COSINE, _ALIKE_RANGE, _ALIKE_DB = 0.06, 0.1, 4.0  # Tuned: the range as a share of the wrap.
_CROWDING = 3  # Tuned: lone paths are weak, and so fill about a third of the span of levels.
_ROUNDS = 12  # Chosen: the rounds of expectation-maximization.


def unmapped_chances(
    observed: ObservedPaths, evidence: np.ndarray, periods: np.ndarray, trust: Trust
) -> np.ndarray:
    """By expectation-maximization, over a kernel density of the unmapped strongest paths."""
    count, cosines = len(evidence), len(periods) - 1
    points = np.column_stack([observed.coordinates[:, 0], observed.levels_db[:, 0]])
    widths = np.array([*[_ALIKE_COSINE] * cosines, _ALIKE_RANGE * periods[LENGTH], _ALIKE_DB])
    spans = np.array([*np.minimum(periods[:LENGTH], 2), periods[LENGTH], LEVEL_SPAN_DB])
    if not trust.is_timed:  # Lengths then say nothing of the place.
        points, widths, spans = (np.delete(each, -2, axis=-1) for each in (points, widths, spans))
    squares = sum((x[:, None] - x) ** 2 for x in (points / widths).astype(np.float32).T)
    alike = np.exp(-squares / 2) * np.prod(spans / (np.sqrt(2 * np.pi) * widths))
    alike = (alike + 1) / 2 * ~np.eye(count, dtype=bool) * (observed.counts > 0)
    chances = expit(-evidence)
    for _ in range(_ROUNDS):
        odds = _CROWDING * trust.unknown_paths + alike @ chances / (count - chances.sum() + 10)
        chances = expit(np.log(odds) - evidence)
    return chances
