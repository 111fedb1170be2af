"""Whether delays can be ranges."""

import numpy as np

from mompnet_cli.checks.sample import Sample
from mompnet_cli.common.notices import Effect, Notice
from mompnet_cli.localization.locator import DirectLocator
from mompnet_cli.localization.positions import Status
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.hardware import DELAY
from mompnet_cli.recovery.coverage import late_shares

_CLEAR = 50  # Chosen: the energy of a path that the checks rely on, in noise variances.
_ENOUGH = 16  # Chosen: observations, to speak of a trend.
_LATE = 0.08  # Chosen: a third of what evenly spread delays put in the last quarter of a window.
_FEWEST_OF_A_USER = 5  # Chosen: observations, to judge a user's own power.


def _main_paths(sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The clear observations, as places in the sample, and their main path's delay and level."""
    fit, variances = sample.strongest_paths[0], sample.floored.noise_variances[sample.rows]
    clear = np.flatnonzero(fit.energies.max(axis=1) > _CLEAR * variances)
    levels_db = 20 * np.log10(fit.amplitudes[clear, fit.energies[clear].argmax(axis=1)])
    return clear, sample.data.system.delays(fit.strongest[clear]) % 1, levels_db


def _spread(values: np.ndarray) -> float:
    """A standard deviation that a minority of outliers does not move."""
    return float(1.48 * np.median(np.abs(values - np.median(values))))


def _range_spread_db(delays: np.ndarray, levels_db: np.ndarray, share: float = 0.5) -> float:
    """Of amplitude times range among the strongest, which free space would make constant."""
    strong = levels_db >= np.quantile(levels_db, 1 - share)
    return _spread(levels_db[strong] + 20 * np.log10(np.maximum(delays[strong], 1e-9)))


def _unrelated(delays: np.ndarray, levels_db: np.ndarray) -> bool:
    """Whether the main paths' power fails to fall with their delay."""
    strong = levels_db >= np.median(levels_db)
    early, weak = (
        np.argsort(np.argsort(v[strong])) - (strong.sum() - 1) / 2 for v in (delays, levels_db)
    )
    # The strongest quarter are the nearest, whose delays have not wrapped.
    scattered = min(_range_spread_db(delays, levels_db, share) for share in (0.5, 0.25)) > 2.5
    # A receiver that locks on to the main path puts it at one delay, however strong it is.
    locked = np.mean(np.abs(delays / np.median(delays) - 1) < 0.1) > 0.5 and _spread(levels_db) > 2
    return bool(locked or (scattered and early @ weak > -0.4 * early @ early))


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
    strong = levels >= np.median(levels)
    locator = DirectLocator(sample.model, sample.site, sample.prior)
    status = locator.locate(direct).status[clear[strong]]
    if strong.sum() >= 4 and np.mean(status == Status.IMPOSSIBLE) > 0.6:
        message = (
            "Most of the strongest paths are too short to reach a user at the stated height. Check "
            "bs_position and user_height_m. If delays are not absolute, set "
            "localization.synchronized=false."
        )
        return Notice("timing", message, Effect.WITHHOLDS)
    if len(clear) < _ENOUGH or not sample.prior.use_power:
        return None
    # Users may transmit with different powers, so each is also taken on its own.
    users, relative = direct.users[clear], levels.copy()
    for user in np.flatnonzero(np.bincount(users) >= _FEWEST_OF_A_USER):
        own = users == user
        relative[own] += np.percentile(levels, 75) - np.percentile(levels[own], 75)
    is_unrelated = _unrelated(delays, levels) and _unrelated(delays, relative)
    if is_unrelated or np.mean(status == Status.WRAPPED) > 0.7:
        message = (
            "Power does not fall with delay, so delays do not seem to be ranges. If each "
            "observation has its own timing offset, set localization.synchronized=false. If a gain "
            "control is the cause, set localization.use_power=false. Users may also lie past the "
            "pilots' range."
        )
        effect = Effect.WITHHOLDS if sample.model.hardware_model.any_delays else Effect.WEAKENS
        return Notice("timing", message, effect)
    return None
