"""Whether delays can be ranges."""

import numpy as np

from mompnet_cli.checks.observations import MANY
from mompnet_cli.checks.sample import Sample
from mompnet_cli.common.notices import Effect, Notice
from mompnet_cli.common.rows import take
from mompnet_cli.localization.positions import Status
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.hardware import DELAY
from mompnet_cli.recovery.coverage import late_shares

_CLEAR = 50  # Chosen: the energy of a path that the checks rely on, in noise variances.
_ENOUGH = 16  # Chosen: observations, to speak of a trend.
_LATE = 0.08  # Chosen: a third of what evenly spread delays put in the last quarter of a window.
# Tuned: how far the nearest quarter's power may scatter about that of free space. On sound data it
# is up to 1.4 dB. Twice as much is allowed after anchors, which have checked the timing.
_FADING_DB = 1.6
_FEWEST_OF_A_USER = 5  # Chosen: observations, to judge a user's own power.


def _main_paths(sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The clear observations, as places in the sample, and their main path's delay and level."""
    fit, variances = sample.strongest_paths[0], sample.floored.noise_variances[sample.rows]
    clear = np.flatnonzero(fit.energies.max(axis=1) > _CLEAR * variances)
    levels_db = 20 * np.log10(fit.amplitudes[clear, fit.energies[clear].argmax(axis=1)])
    return clear, sample.data.system.delays(fit.strongest[clear]) % 1, levels_db


def _spread(values: np.ndarray) -> float:
    """A standard deviation that a minority of outliers does not move, from the gaps of pairs."""
    return float(1.05 * np.median(np.abs(values - values[:, None])))


def _range_spread_db(delays: np.ndarray, levels_db: np.ndarray, share: float = 0.5) -> float:
    """Of amplitude times range among the strongest, which free space would make constant."""
    strong = levels_db >= np.quantile(levels_db, 1 - share)
    return _spread(levels_db[strong] + 20 * np.log10(np.maximum(delays[strong], 1e-9)))


def _nearest_spread_db(delays: np.ndarray, levels_db: np.ndarray) -> float:
    """The nearest users fade least, and a timing offset changes their range most."""
    fewer = np.clip(_ENOUGH / 2 / len(delays), 1 / 8, 1 / 4)
    return max(_range_spread_db(delays, levels_db, share) for share in (fewer, 1 / 4))


def aliased(sample: Sample) -> Notice | None:
    """On a comb, a path beyond the window fits as well as its alias inside, but does not give the
    subcarriers in between. If paths reach the end of the window, others lie beyond it."""
    system, fit = sample.data.system, sample.strongest_paths[0]
    steps = np.diff(np.sort(system.offsets_hz)) / system.pilot_spacing_hz
    is_filled = steps.min(initial=1) * fit.periods < 0.75
    if system.axes[DELAY].lattice is None or is_filled.sum() < _ENOUGH // 2:
        return None
    if late_shares(system, fit)[is_filled].mean() < _LATE:
        return None
    range_ns = 1e9 * np.median(fit.periods[is_filled]) / system.pilot_spacing_hz
    message = (
        f"The comb of pilots tells delays apart only within {range_ns:.0f} ns, and the paths fill "
        "that whole window. Later ones are mistaken for earlier ones, so the subcarriers between "
        "the pilots may be filled in wrongly. Remove each user's timing advance first, or use "
        "denser pilots."
    )
    return Notice("comb", message)


def conjugated(sample: Sample) -> Notice | None:
    """Conjugation reverses time: echoes come first, and far users are strong."""
    fit, (clear, delays, levels) = sample.strongest_paths[0], _main_paths(sample)
    if len(clear) < _ENOUGH // 2 or sample.data.system.delay_cell > 1 / 8:
        return None
    lags = wrapped(sample.data.system.delays(fit.coordinates[clear]) - delays[:, None])
    energies, variances = fit.energies[clear], sample.floored.noise_variances[sample.rows[clear]]
    echoes = energies > np.maximum(0.003 * energies.max(axis=1), _CLEAR * variances)[:, None]
    echoes &= (np.abs(lags) > sample.data.system.delay_cell) & (np.abs(lags) < 1 / 3)
    votes = np.sign(np.sum(np.sign(lags) * echoes, axis=1))
    early, late = np.sum(votes < 0), np.sum(votes > 0)
    reversed_echoes = early > 4 * late and early - late > 2.8 * np.sqrt(early + late)
    as_is, mirrored = (_range_spread_db(each, levels) for each in (delays, 1 - delays))
    # Channels that were all scaled to one power would fit any equal delays.
    unranged = _range_spread_db(np.ones(len(clear)), levels)
    reversed_power = (
        sample.prior.synchronized
        and len(clear) >= _ENOUGH
        and early >= late
        and as_is > max(1, 4 * mirrored)
        and unranged > 2 * mirrored
    )
    if not (reversed_echoes or reversed_power):
        return None
    of_echoes, of_power = "Echoes arrive before the strongest path", "Far users are the strongest"
    seen = of_echoes if reversed_echoes else of_power
    message = (
        f"{seen}, so the data seems to be conjugated, or to hold Q before I. Import with "
        "conjugate=true, or without it if it was set."
    )
    return Notice("conjugate", message, Effect.WITHHOLDS)


def timing(sample: Sample) -> Notice | None:
    (clear, delays, levels), direct = _main_paths(sample), sample.strongest_paths[1]
    if not (sample.prior.synchronized and len(clear) and direct.found.any()):
        return None
    # A delay just below zero shows as one at the far end of the range.
    cell = sample.data.system.delay_cell
    if np.mean((delays < 0.1 * cell) | (delays > 1 - min(4 * cell, 0.05))) > 0.4:
        message = (
            "Main paths lie at zero delay or before it, so delays seem to count from the first "
            "path or from a receiver's own timing. Give absolute delays (in Sionna, "
            "normalize_delays=False), or set localization.synchronized=false."
        )
        return Notice("timing", message, Effect.WITHHOLDS)
    status = sample.statuses[clear[levels >= np.median(levels)]]
    if len(status) >= 4 and np.mean(status == Status.IMPOSSIBLE) > 0.6:
        message = (
            "Most of the strongest paths are too short to reach a user at the stated height. Check "
            "bs_position and user_height_m. If delays are not absolute, set "
            "localization.synchronized=false."
        )
        return Notice("timing", message, Effect.WITHHOLDS)
    clear = clear[direct.found[clear] & ~direct.is_preceded[clear]]
    own = take(sample.locator.bare(direct), clear)
    if len(own.users) < _ENOUGH or not sample.prior.use_power:
        return None
    delays, levels = own.ranges_m / sample.data.system.max_range_m, 20 * np.log10(own.amplitudes)
    # Users may transmit with different powers, so each is also taken on its own.
    relative = levels.copy()
    for user in np.flatnonzero(np.bincount(own.users) >= _FEWEST_OF_A_USER):
        rows = own.users == user
        relative[rows] += np.percentile(levels, 75) - np.percentile(levels[rows], 75)
    # Interferers scatter too, but only above a sharp cluster.
    rest = sample.statuses[clear] != Status.TOO_STRONG
    spreads_db = [_nearest_spread_db(delays, each) for each in (levels, relative)]
    spread_db = min(*spreads_db, 2 * _nearest_spread_db(delays[rest], relative[rest]))
    # A receiver that locks on to the main path puts it at one delay, however strong it is.
    is_locked = (
        np.mean(np.abs(delays / np.median(delays).clip(1e-9) - 1) < 0.1) > 0.5
        and _spread(levels) > 2
    )
    # What the calibration misses of a wavefront changes its amplitude too.
    misfit_db = 20 * np.log10(1 + np.median(sample.judgement.goodness.bs_misfit) ** 0.5)
    bearable_db = np.hypot(_FADING_DB * (2 if sample.model.anchoring else 1), misfit_db)
    if is_locked or spread_db > bearable_db or np.mean(status == Status.WRAPPED) > 0.7:
        message = (
            "The strongest paths' power does not fall with their delay as in free space. If each "
            "observation has its own timing offset, set localization.synchronized=false. If gains "
            "or transmit powers vary, set localization.use_power=false. Users may also lie past "
            "the pilots' range."
        )
        effect = Effect.WITHHOLDS if sample.model.hardware_model.any_delays else Effect.WEAKENS
        return Notice("timing", message, effect)
    return None


def precursors(sample: Sample) -> Notice | None:
    """If many paths that pass for direct ones are disproved, others are false without a proof.

    That is unless their power shows another transmitter's paths too, and so tells the two apart.
    """
    if not sample.prior.synchronized:
        return None
    preceded, fixes = (np.sum(sample.statuses == each) for each in (Status.PRECEDED, Status.FIX))
    if (share := preceded / max(preceded + fixes, 1)) < 3 * MANY or preceded < _ENOUGH / 2:
        return None
    message = (
        f"Something arrives before {share:.0%} of the paths that seem direct. That can be a second "
        "transmitter, a step of phase within the band, or subcarriers that are not where "
        "frequencies_hz has them. The stated errors take it for a part of the channel."
    )
    is_vouched = np.sum(sample.statuses == Status.TOO_STRONG) >= preceded
    return Notice("precursors", message, Effect.NONE if is_vouched else Effect.WEAKENS)
