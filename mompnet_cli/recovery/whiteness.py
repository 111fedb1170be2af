"""Whether the noise is white, as every estimator here assumes.

A receiver that interpolates or smooths its channel estimates filters their noise along with them.
What it keeps lies on both sides of the strongest path and of zero delay, and other delays have next
to none. A channel's own power comes late, so with white noise one of those sides is as quiet as
any delay.
"""

from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.system import System

# Chosen: it takes the first to tell delays apart, and the second keeps the test quick.
_FEWEST_SUBCARRIERS, _MOST_SUBCARRIERS = 24, 256
_FEWEST_PROFILES = 32  # Tuned: with fewer, the quietest delay is far below the others by chance.
_UNEVEN = 4  # Tuned: noise is not white if it is so many times as strong as at the quietest delays.
# Standard: the four terms of the Blackman-Harris window.
_BLACKMAN_HARRIS = (0.35875, -0.48829, 0.14128, -0.01168)
# Derived: the taps to each side in Blackman-Harris's main lobe, and the level of its sidelobes.
_MAIN_LOBE, _SIDELOBES = 5, 1e-7
# Tuned: the largest step, and the fall of the singular values that shows it.
_WIDEST_COMB, _CLIFF = 16, 30
_COPY = 1e-9  # Rounding: what single precision leaves of an antenna that is a multiple of another.


class Colour(NamedTuple):
    contrast_db: float  # between the delays around the paths and the quietest
    pilots: slice | None  # the subcarriers that the others were filled in from, if any
    variances: np.ndarray  # of each observation's noise, on average over the delays


def colour_of_noise(observations: np.ndarray, system: System) -> Colour | None:
    """From some `observations` (n, bs, ms, subcarrier). None if it is white, or cannot be told."""
    run, ends = _evenly_spaced_run(system), (each.observed for each in system.axes[:2])
    y = observations[np.ix_(np.arange(len(observations)), *ends, run)].astype(complex)
    y = y.reshape(len(y), -1, len(run))
    count = min(y.shape[1], np.clip(len(run) // 8, 4, 16))
    if len(run) < _FEWEST_SUBCARRIERS or len(y) * max(count // 2, 1) < _FEWEST_PROFILES:
        return None
    norms = np.maximum(np.linalg.norm(y, axis=(1, 2)), 1e-100)
    y /= norms[:, None, None]
    few = y[:, np.linspace(0, y.shape[1] - 1, count).astype(int)]
    # The weakest combinations of antennas hold the least of the paths.
    powers, bases = np.linalg.eigh(few @ few.conj().mT / len(run))
    weak = bases[..., : max(count // 2, 1)].conj().mT @ few

    turns = 2 * np.pi * (np.arange(len(run)) + 0.5) / len(run)
    window = np.cos(np.outer(turns, range(4))) @ _BLACKMAN_HARRIS
    whole, profiles = (np.mean(np.abs(np.fft.ifft(x * window)) ** 2, axis=1) for x in (few, weak))
    usual = np.median(profiles, axis=0)
    quiet = profiles[:, np.argsort(usual)[: max(len(run) // 16, 2)]].mean(axis=1)
    lags = max(len(run) // 16, _MAIN_LOBE) + np.arange(max(len(run) // 8, 4))
    peaks = whole.argmax(axis=1)[:, None]
    sides = [
        np.take_along_axis(profiles, at % len(run), 1).mean(axis=1)
        for at in (peaks - lags, 0 * peaks - lags, peaks + lags, 0 * peaks + lags)
    ]
    levels = np.min([*sides[:2], np.maximum(*sides[2:])], axis=0)
    contrasts = levels / (quiet + _SIDELOBES * whole.max(axis=1) + 1e-100)
    if np.quantile(contrasts, 0.25) < _UNEVEN:
        return None
    # A rich channel fills even the weak combinations, but at few delays. Noise fills many.
    widely = np.quantile(profiles, 0.75, axis=1) * len(run) / np.mean(window**2)
    variances = np.minimum(powers[:, (count - 1) // 2], widely) * norms**2
    return Colour(10 * np.log10(np.median(contrasts)), _comb(y, weak, run), variances)


def _evenly_spaced_run(system: System) -> np.ndarray:
    """The longest run of observed subcarriers with no gap, which would leak into every delay."""
    ascending = system.observed[np.argsort(system.offsets_hz[system.observed])]
    steps = np.diff(system.offsets_hz[ascending]) / system.pilot_spacing_hz
    runs = np.split(ascending, np.flatnonzero(np.abs(steps - 1) > 1e-3) + 1)
    return max(runs, key=len)[:_MOST_SUBCARRIERS]


def _comb(y: np.ndarray, weak: np.ndarray, run: np.ndarray) -> slice | None:
    """Values filled in from every k-th subcarrier span only one k-th of the dimensions."""
    rows = y.reshape(-1, len(run))[: 8 * len(run)]
    noise = np.median(np.mean(np.abs(weak) ** 2, axis=1), axis=0)
    powers = np.linalg.svd(rows, compute_uv=False) ** 2 / len(rows)
    powers = np.maximum(powers, _SIDELOBES**2 * powers[0])
    ranks = {k: -(-len(run) // k) for k in range(2, min(_WIDEST_COMB, len(run) // 4) + 1)}
    # The paths' own dimensions end in a cliff too, but that one ends at the noise.
    cliffs = {
        k: powers[r - 2] / powers[r + 1]
        for k, r in ranks.items()
        if r + 1 < len(powers) and powers[r + 1] < noise.mean() / _UNEVEN
    }
    if max(cliffs.values(), default=0) < _CLIFF:
        return None
    # Between the pilots, noise is an average of theirs, and so is weaker.
    steps = [k for k, cliff in cliffs.items() if cliff > max(cliffs.values()) / _CLIFF]
    counts = {k: np.maximum(np.bincount(run % k, None, k), 1) for k in steps}
    levels = {k: np.bincount(run % k, noise, k) / counts[k] for k in steps}
    step = max(steps, key=lambda k: np.ptp(levels[k]))
    is_even = levels[step].max() < 1.1 * levels[step].min()
    return slice(0 if is_even else int(levels[step].argmax()), None, step)


def copies(observations: np.ndarray, system: System, axis: int) -> dict[int, int]:
    """The antennas at one end that are multiples of an earlier one, each with that one."""
    live = system.live[axis]
    if system.axes[axis].beams is not None:  # A codebook may well repeat a beam.
        return {}
    signals = np.moveaxis(system.observe(observations).values, axis + 1, 0).reshape(len(live), -1)
    signals = signals[:, :: signals.shape[1] // 4096 + 1].astype(complex)
    signals /= np.maximum(np.linalg.norm(signals, axis=1, keepdims=True), 1e-100)
    originals = np.argmax(np.abs(signals.conj() @ signals.T) ** 2 > 1 - _COPY, axis=0)
    copied = np.flatnonzero((originals < np.arange(len(live))) & signals.any(axis=1))
    # All antennas of an array agree on one wave without noise.
    if signals.shape[1] < _FEWEST_SUBCARRIERS or len(copied) == len(live) - 1 > 1:
        return {}
    return dict(zip(live[copied].tolist(), live[originals[copied]].tolist(), strict=True))
