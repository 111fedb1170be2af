"""Pilots on a lattice, whose delays repeat with a period.

Pilots on every k-th point of a lattice cannot tell a delay from one that is 1/k of its range later.
Both fit equally, but they fill in the other subcarriers differently.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mompnet_cli.common.rows import alike

_REGULAR = 0.8  # Chosen: the share of the gaps between pilots that must keep to a comb.


def lattice(offsets_hz: np.ndarray) -> tuple[float, np.ndarray | None]:
    """Its step, and each pilot's place on it; or else the mean spacing, and None."""
    ordered = np.sort(offsets_hz)
    if len(ordered) < 2:
        return 1.0, None
    span = ordered[-1] - ordered[0]
    for divisor in (1, 2, 3, 4):
        steps = round(span * divisor / np.diff(ordered).min())
        slots = (offsets_hz - ordered[0]) * steps / span
        # A lattice that is nearly empty would only multiply the delays to search.
        if steps < 16 * len(ordered) and np.abs(slots - np.rint(slots)).max() < 1e-3:
            return float(span / steps), np.rint(slots).astype(int)
    return float(span / (len(ordered) - 1)), None


class Lattice(NamedTuple):
    """Of some elements along an axis, such as the pilots."""

    slots: np.ndarray  # each one's place on it
    repeat: float  # the period of the coordinate, for elements in every place

    def period(self, lines: np.ndarray) -> float:
        """The shortest period that each of `lines` (n, elements), a choice of elements, has."""
        steps = np.where(lines, self.slots - self.slots[lines.argmax(axis=1), None], 0)
        return self.repeat / max(int(np.gcd.reduce(steps, axis=None)), 1)

    def comb(self, lines: np.ndarray) -> int:
        """The `usual_step` that all of those share, or 0 if none has two elements."""
        return math.gcd(*(usual_step(self.slots[lines[rows[0]]]) for rows in alike([lines])))


def usual_step(slots: np.ndarray) -> int:
    """The k of one comb that may slip here and there, as at a nulled DC subcarrier.

    Its aliases are not exact, but so nearly that a search among all delays often picks them.
    """
    gaps = np.diff(np.sort(slots))
    usual = np.bincount(gaps, minlength=1).argmax()
    return int(usual if usual and np.mean(gaps % usual == 0) >= _REGULAR else np.gcd.reduce(gaps))


def wrapped(values: Any, period: Any = 1) -> Any:
    """Within half a period of zero."""
    return values - period * np.rint(values / period)
