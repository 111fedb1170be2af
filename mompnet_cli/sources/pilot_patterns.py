"""What imported observations show of their pilots: each one's comb, and where the delays begin."""

import math
from dataclasses import replace

import numpy as np

from mompnet_cli.common import console
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.wording import some
from mompnet_cli.physics.hardware import DELAY
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.outputs import is_observed, zero_filled
from mompnet_cli.physics.system import System
from mompnet_cli.recovery.threshold import SIGMAS
from mompnet_cli.sources.screening import Screened

_EARLY = 1 / 8  # Chosen: of the delays' period; a path this far before zero counts as early.
_FEWEST_ROWS = 16  # Chosen: with fewer, paths at the far end are as likely to be far users.
_ALIKE = 10  # Chosen: the most that fading changes the mean power of a group of pilots.
_MOST_PAIRS = 16  # Budget: of antennas, for the power-delay profile.
# Chosen: early paths must hold this share of the power, on top of so many times what the later
# delays would lead one to expect. The window then leaves out this share of theirs.
_NOTICEABLE, _CONTRAST, _LEFT_OUT = 0.1, 4, 0.01


def with_combs(
    system: System, values: Screened, batches: list[np.ndarray]
) -> tuple[System, list[Notice]]:
    """With the step that all observations' pilots have in common."""
    if not values.has_gaps.any():
        return replace(system, comb=max(comb_of(system.measurement), 1)), []
    offsets = system.offsets_hz

    def is_narrow(own: Measurement) -> bool:
        """Whether it lacks most of the band, or of an array."""
        ends = zip(own.shape[:DELAY], system.measurement.shape, strict=False)
        is_short = np.ptp(offsets[own.axes[DELAY].observed]) < np.ptp(offsets[system.observed]) / 2
        return is_short or any(2 * count <= whole for count, whole in ends)

    (has_gaps, lacks_much), comb = np.zeros((2, len(values.powers)), bool), 0
    for batch in batches:
        outputs = system.observe(values[batch])
        for places, own in outputs.groups(np.flatnonzero(values.powers[batch])):
            has_gaps[batch[places]] = own is not system.measurement
            lacks_much[batch[places]], comb = is_narrow(own), math.gcd(comb, comb_of(own))
    comb = max(comb, 1)
    if has_gaps.any():
        console.say(
            f"Gaps: {has_gaps.sum()} observations lack some of their values"
            + (f", and their pilots lie on combs of step {comb}" if comb > 1 else "")
        )
    message = (
        f"{lacks_much.sum()} observations lack half of the band, or of the antennas at one end, or "
        f"more: {some(np.flatnonzero(lacks_much))} (from 0). What they lack is extrapolated from "
        "their paths, and can be far less accurate than the rest."
    )
    return replace(system, comb=comb), [Notice("gaps", message)] if lacks_much.any() else []


def with_window(system: System, sample: np.ndarray, known_s: float | None) -> System:
    """With a window of delays that begins before zero, if the `sample`'s paths do.

    A small sample shows little, so it takes any start that is `known_s` from a calibration.
    """
    if len(sample) < _FEWEST_ROWS and (known_s or sample.any(axis=(1, 2)).all()):
        return replace(system, first_delay_s=known_s or 0.0)
    outputs = system.observe(sample)
    # Delays count in periods of the widest comb that is at all common.
    period = min(np.quantile([own.period(DELAY) for own in outputs.own], 0.1, method="lower"), 1)
    if (cell := system.delay_cell / period) > 1.2 * _EARLY:
        return system
    delays, powers = _profile(system, outputs.values, period)
    early, far = (delays > -_EARLY - cell) & (delays < cell), delays < -0.25
    excess = early * (powers - powers[far].mean())
    expected = _CONTRAST * powers[far].mean() * early.sum()
    if powers[early].sum() <= expected + _NOTICEABLE * powers.sum():
        return system
    first = delays[np.argmax(np.cumsum(excess) > _LEFT_OUT * excess.sum())] - cell
    first_delay_s = min(first, -cell) * period / system.pilot_spacing_hz
    return replace(system, first_delay_s=float(first_delay_s))


def _profile(system: System, values: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Delays from -1/2 to 1/2 of their period, and the power above the noise at each. Every
    observation counts the same."""
    offsets = system.offsets_hz[system.observed]
    fineness = 4 if system.axes[DELAY].lattice is None else system.comb
    slots = np.rint((offsets - offsets.min()) * fineness / system.pilot_spacing_hz).astype(int)
    pairs = values.reshape(len(values), -1, len(slots))
    pairs = pairs[:, :: -(-pairs.shape[1] // _MOST_PAIRS)]
    pairs = pairs / (np.abs(pairs).max(axis=(1, 2), keepdims=True) + np.float32(1e-37))
    spread = np.zeros((*pairs.shape[:2], 2 * slots.max() + 2), np.complex64)
    spread[..., slots] = pairs * np.sin(np.pi * (slots + 0.5) / (slots.max() + 1)) ** 2
    profiles = np.sum(np.abs(np.fft.ifft(spread)) ** 2, axis=1)
    delays = fineness / period * np.fft.fftshift(np.fft.fftfreq(profiles.shape[1]))
    powers = np.fft.fftshift(np.sum(profiles.T / (profiles.sum(axis=1) + 1e-30), axis=1))
    inside = np.abs(delays) <= 0.5
    return delays[inside], np.maximum(powers[inside] - np.quantile(powers[inside], 0.1), 0)


def comb_of(measurement: Measurement) -> int:
    """The step that the pilots of all its ports have in common, or 0 if none has two."""
    lattice = measurement.axes[DELAY].lattice
    return 1 if lattice is None else lattice.comb(measurement.lines(DELAY))


def still_lacking(known: System, y: np.ndarray, variance: float) -> list[np.ndarray]:
    """The BS antennas, MS antennas and subcarriers that `known` lacks, and `y` too.

    `y` counts as lacking them if they are clearly far weaker or stronger than the rest, as guard
    subcarriers and a receiver's DC are.
    """
    is_known, y = is_observed(y), zero_filled(y)
    excess = np.abs(y).astype(float) ** 2 - variance * is_known

    def power(part: tuple) -> np.ndarray:
        """The least and the most signal that a value in that `part` of `y` may hold on average."""
        count = is_known[part].sum()
        margin = SIGMAS * variance * np.sqrt(count) * np.array([-1, 1])
        return (excess[part].sum() + margin) / count if count else np.array([0, np.inf])

    bs, ms, subcarriers = np.ix_(*known.live)
    least, most = power(np.s_[:, bs, ms, subcarriers])
    lacking = []
    for dim, lost in enumerate((axis.lost for axis in known.axes), start=1):
        low, high = power((*[slice(None)] * dim, lost))
        lacking.append(lost[:0] if low <= _ALIKE * most and least <= _ALIKE * high else lost)
    return lacking
