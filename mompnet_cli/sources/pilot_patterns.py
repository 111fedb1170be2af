"""What imported observations show of their pilots: each one's comb, and where the delays begin."""

from dataclasses import replace

import numpy as np

from mompnet_cli.common import console
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.rows import concatenate
from mompnet_cli.common.wording import some
from mompnet_cli.physics.combs import usual_step, usual_steps
from mompnet_cli.physics.hardware import DELAY
from mompnet_cli.physics.system import System
from mompnet_cli.recovery.coverage import delay_periods
from mompnet_cli.sources.screening import Screened

_EARLY = 1 / 8  # Chosen: of the delays' period; a path this far before zero counts as early.
_FEWEST_ROWS = 16  # Chosen: with fewer, paths at the far end are as likely to be far users.
_ALIKE = 10  # Chosen: the most that fading changes the mean power of a group of pilots.
_SIGMAS = 3  # Chosen: standard deviations, by which noise may change such a mean.
_MOST_PAIRS = 16  # Budget: of antennas, for the power-delay profile.
# Chosen: early paths must hold this share of the power, on top of so many times what the later
# delays would lead one to expect. The window then leaves out this share of theirs.
_NOTICEABLE, _CONTRAST, _LEFT_OUT = 0.1, 4, 0.01


def with_combs(
    system: System, values: Screened, batches: list[np.ndarray]
) -> tuple[System, list[Notice]]:
    """With the step that all observations' pilots have in common."""
    if not values.has_gaps.any():
        if system.slots is None or not len(system.missing):
            return system, []
        return replace(system, comb=max(usual_step(system.slots), 1)), []
    offsets = system.offsets_hz[system.observed]

    def measure(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """Whether each observation has gaps, whether it lacks most of the band or of an array,
        and the step that all their pilots have in common."""
        observed = system.observe(values[rows])
        masks = observed.gaps[DELAY]
        heard = np.ones((len(rows), len(offsets)), bool) if masks is None else masks > 0
        highest, lowest = (np.where(heard, s * offsets, -np.inf).max(axis=1) for s in (1, -1))
        has_gaps = observed.counts.prod(axis=1) < system.observed_size
        is_narrow = (2 * observed.counts <= observed.values.shape[1:])[:, :DELAY].any(axis=1)
        is_narrow |= highest + lowest < np.ptp(offsets) / 2
        return has_gaps, is_narrow, np.array([comb_of(system, heard[values.powers[rows] > 0])])

    has_gaps, is_narrow, steps = concatenate(map(measure, batches))
    comb = max(int(np.gcd.reduce(steps)), 1)
    if has_gaps.any():
        console.say(
            f"Gaps: {has_gaps.sum()} observations lack some antennas, beams or subcarriers"
            + f", and their pilots lie on combs of step {comb}" * (comb > 1)
        )
    message = (
        f"{is_narrow.sum()} observations lack half of the band, or of the antennas at one end, or "
        f"more: {some(np.flatnonzero(is_narrow))} (from 0). What they lack is extrapolated from "
        "their paths, and can be far less accurate than the rest."
    )
    return replace(system, comb=comb), [Notice("gaps", message)] * bool(is_narrow.any())


def with_window(system: System, sample: np.ndarray, known_s: float | None) -> System:
    """With a window of delays that begins before zero, if the `sample`'s paths do.

    A small sample shows little, so it takes any start that is `known_s` from a calibration.
    """
    if len(sample) < _FEWEST_ROWS and (known_s or sample.any(axis=(1, 2)).all()):
        return replace(system, first_delay_s=known_s or 0.0)
    values, gaps = system.observe(sample)
    # Delays count in periods of the widest comb that is at all common.
    period = min(np.quantile(delay_periods(system, gaps[DELAY]), 0.1, method="lower"), 1)
    if (cell := system.delay_cell / period) > 1.2 * _EARLY:
        return system
    delays, powers = _profile(system, values, period)
    early, far = (delays > -_EARLY - cell) & (delays < cell), delays < -0.25
    excess = early * (powers - powers[far].mean())
    if (
        powers[early].sum()
        <= _CONTRAST * powers[far].mean() * early.sum() + _NOTICEABLE * powers.sum()
    ):
        return system
    first = delays[np.argmax(np.cumsum(excess) > _LEFT_OUT * excess.sum())] - cell
    return replace(
        system, first_delay_s=float(min(first, -cell) * period / system.pilot_spacing_hz)
    )


def _profile(system: System, values: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Delays from -1/2 to 1/2 of their period, and the power above the noise at each. Every
    observation counts the same."""
    offsets, fineness = (
        system.offsets_hz[system.observed],
        4 if system.slots is None else system.comb,
    )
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


def comb_of(system: System, heard: np.ndarray) -> int:
    """The step that the pilots in every row of `heard` (n, observed subcarrier) have in common.
    It is 0 if no row has two pilots."""
    if system.slots is None:
        return 1
    return int(np.gcd.reduce(usual_steps(system.slots, heard))) if len(heard) else 0


def still_lacking(known: System, y: np.ndarray, variance: float) -> list[np.ndarray]:
    """The BS antennas, MS antennas and subcarriers that `known` lacks, and `y` too.

    `y` counts as lacking them if they are clearly far weaker or stronger than the rest, as guard
    subcarriers and a receiver's DC are.
    """
    is_heard = y != 0
    excess = np.abs(y).astype(float) ** 2 - variance * is_heard

    def power(part: tuple) -> np.ndarray:
        """The least and the most signal that a value in that `part` of `y` may hold on average."""
        count = is_heard[part].sum()
        margin = _SIGMAS * variance * np.sqrt(count) * np.array([-1, 1])
        return (excess[part].sum() + margin) / count if count else np.array([0, np.inf])

    bs, ms, subcarriers = np.ix_(*known.live)
    least, most = power(np.s_[:, bs, ms, subcarriers])
    lacking = []
    for lost, part in [
        (known.dead_bs, np.s_[:, known.dead_bs]),
        (known.dead_ms, np.s_[:, :, known.dead_ms]),
        (known.missing, np.s_[..., known.missing]),
    ]:
        low, high = power(part)
        lacking.append(lost[:0] if low <= _ALIKE * most and least <= _ALIKE * high else lost)
    return lacking
