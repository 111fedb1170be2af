"""Pilots on a lattice, whose delays repeat with a period.

Pilots on every k-th point of a lattice cannot tell a delay from one that is 1/k of its range later.
Both fit equally, but they fill in the other subcarriers differently.
"""

import numpy as np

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


def comb_steps(slots: np.ndarray, heard: np.ndarray) -> np.ndarray:
    """The k of each observation, from the pilots that are `heard` (n, S); 0 for a lone pilot."""
    return np.gcd.reduce(np.where(heard, slots - slots[heard.argmax(axis=1), None], 0), axis=1)


def usual_step(slots: np.ndarray) -> int:
    """The k of one comb that may slip here and there, as at a nulled DC subcarrier.

    Its aliases are not exact, but so nearly that a search among all delays often picks them.
    """
    gaps = np.diff(np.sort(slots))
    usual = np.bincount(gaps, minlength=1).argmax()
    return int(usual if usual and np.mean(gaps % usual == 0) >= _REGULAR else np.gcd.reduce(gaps))


def usual_steps(slots: np.ndarray, heard: np.ndarray) -> np.ndarray:
    """That of each observation, from the pilots that are `heard` (n, S); 0 for a lone pilot."""
    masks, kinds = np.unique(heard, axis=0, return_inverse=True)
    return np.array([usual_step(slots[mask]) for mask in masks])[kinds.ravel()]
