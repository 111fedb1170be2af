"""Train again if the first result was spoiled by some observations, or is stuck.

Sound data takes one attempt, and a look at a sample of its observations.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mompnet_cli.calibration.fitting import fit_rows
from mompnet_cli.calibration.hardware_models import REACH, WIDEST_REACH
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.checks.misfits import quick, wavefronts_at_bs
from mompnet_cli.checks.observations import MANY, MISFIT, Judgement, judge_quickly
from mompnet_cli.checks.overfitting import Score, score
from mompnet_cli.checks.sample import FEWEST_SUBCARRIERS, evenly_spaced
from mompnet_cli.common import console
from mompnet_cli.common.rows import take
from mompnet_cli.physics.hardware import BS

if TYPE_CHECKING:
    from mompnet_cli.learning.trainer import Trainer

_MOST_ATTEMPTS = 4  # Budget: how often training may start anew.
FEWEST_TO_TRAIN = 8  # Chosen: the observations of another attempt.


class Attempt(NamedTuple):
    trainer: "Trainer"
    model: Calibration
    judgement: Judgement  # of a sample of the training observations


def train_until_sound(first: "Trainer", train: Callable[["Trainer", int], Calibration]) -> Attempt:
    """The last attempt that most observations fit or, if there is none, the one that comes nearest.

    `train` is given each attempt with its number.
    """
    numbers, sample = count(1), evenly_spaced(first.rows, first.data)

    def attempt(trainer: "Trainer") -> Attempt:
        model = train(trainer, next(numbers))
        return Attempt(trainer, model, judge_quickly(model, first.data, sample))

    is_narrow = len(first.data.system.observed) < FEWEST_SUBCARRIERS
    if first.schedule.is_cut_short or is_narrow or first.origin.misfit is not None:
        return attempt(first)
    attempts = [_with_or_without_crosstalk(first, attempt)]
    first = attempts[0].trainer
    for half in np.array_split(first.rows, 2) if _may_hold_two_states(attempts[0]) else ():
        console.say(
            f"The radio may have restarted. Trying observations {half[0]} to {half[-1]} alone."
        )
        if (probe := attempt(replace(first, rows=half))).judgement.has_runs:
            attempts = [probe]
        if probe.judgement.has_runs or not _may_hold_two_states(probe):
            break
    while len(attempts) < _MOST_ATTEMPTS and (trainer := _next(first, *attempts[-1])):
        console.say(
            f"{attempts[-1].judgement.odd_share:.0%} of the observations do not fit the result. "
            f"Training again on {len(trainer.rows)} of {len(first.rows)}"
            + (", with another initialization." if trainer.forces_initialization else ".")
        )
        attempts.append(attempt(trainer))
    return min(reversed(attempts), key=lambda each: max(each.judgement.odd_share, 0.5))


def _with_or_without_crosstalk(free: "Trainer", attempt: Callable[["Trainer"], Attempt]) -> Attempt:
    """Where a free coupling matrix may be misled, it has to be clearly better than none: both after
    the first few steps, which real crosstalk needs no more than, and in the end."""

    def scored(model: Calibration) -> Score:
        return score(model, free.data, free.rows)

    if not (_may_overfit(free) and (early := scored(free.opening)).invites_overfitting):
        return attempt(free)
    plain = replace(free, held=("bs_crosstalk", "ms_crosstalk"))
    if not early.is_clearly_below(scored(plain.opening)):
        console.say("These channels can mislead a free coupling matrix, so none is learned.")
        return attempt(plain)
    console.say("These channels can mislead a free coupling matrix. Training with and without one.")
    without, with_one = attempt(plain), attempt(free)
    is_needed = scored(with_one.model).is_clearly_below(scored(without.model))
    console.say(f"Keeping the result {'with' if is_needed else 'without'} it.")
    return with_one if is_needed else without


def _may_overfit(trainer: "Trainer") -> bool:
    """Whether it learns a new coupling matrix, and was not asked to by name."""
    is_free = "bs_crosstalk" in set(trainer.learned) - set(trainer.training.learn)
    is_new = "crosstalk" not in trainer.origin.hardware.bs.more
    return is_free and is_new and not trainer.data.system.has_beams


def _may_hold_two_states(attempt: Attempt) -> bool:
    """Where users fill only a sector, `hardware=full` can fit a second state of the radio in the
    directions that are left. Its paths then spread beyond all real directions."""
    trainer, model, judgement = attempt
    has_spread = model.recovery.reach >= WIDEST_REACH > trainer.origin.recovery.reach
    is_enough = len(trainer.rows) >= 4 * FEWEST_TO_TRAIN
    if not (has_spread and is_enough and trainer.can_initialize) or judgement.has_runs:
        return False
    # So do the weak paths of a dense cluster, but not the strongest.
    strongest = fit_rows(quick(model), trainer.data, judgement.rows).strongest
    cosines = np.linalg.norm(model.system.cosines(strongest, BS), axis=1)
    return bool(np.mean(cosines > REACH) > MANY)


def _next(
    first: "Trainer", last: "Trainer", model: Calibration, judgement: Judgement
) -> "Trainer | None":
    """The attempt to make after `last`, if any is worth making."""
    is_first = len(last.rows) == len(first.rows)
    if judgement.odd_share < 0.5 and not judgement.singles_out and is_first:
        return None
    seen = wavefronts_at_bs(model, first.data, judgement.rows)
    odd = np.flatnonzero(seen.misfits > MISFIT)
    if len(odd) > MANY * len(judgement.rows) and not take(seen, odd).blames_hardware():
        return None  # The channel is rich, and those observations are as good as any.

    if judgement.odd_share < 0.5:
        if len(judgement.rows) < len(first.rows):
            judgement = judge_quickly(model, first.data, first.rows)
        rows = judgement.sound_rows
        spoiling, unused = np.setdiff1d(last.rows, rows), np.setdiff1d(rows, last.rows)
        is_settled = len(spoiling) <= 0.03 * len(rows) and len(unused) <= 0.25 * len(rows)
        return None if is_settled or len(rows) < FEWEST_TO_TRAIN else replace(last, rows=rows)

    # Most do not fit. Follow the largest group that shows one state of the hardware.
    if len(odd) < FEWEST_TO_TRAIN:
        return None
    group = judgement.rows[odd[take(seen, odd).largest_alike()]]
    others = np.sum(seen.resolutions < MISFIT / 2) - len(group)
    is_one_of_several = max(others / 3, FEWEST_TO_TRAIN) <= len(group) <= 4 * others
    can_restart = last.can_initialize and not last.initializes
    if is_one_of_several and len(np.setxor1d(group, last.rows)) > 0.25 * len(group):
        restarts = last.forces_initialization or can_restart
        return replace(last, rows=group, forces_initialization=restarts)
    return replace(last, forces_initialization=True) if can_restart else None
