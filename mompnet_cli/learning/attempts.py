"""Train again if the first result was spoiled by some observations, or is stuck.

Sound data takes one attempt, and a look at a sample of its observations.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mompnet_cli.calibration.hardware_models import WIDEST_REACH
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.checks.misfits import wavefronts_at_bs
from mompnet_cli.checks.observations import MANY, MISFIT, Judgement, judge_quickly
from mompnet_cli.checks.overfitting import score
from mompnet_cli.checks.sample import FEWEST_SUBCARRIERS, evenly_spaced
from mompnet_cli.common import console
from mompnet_cli.common.rows import take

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

    attempts = [attempt(first)]
    if first.schedule.is_cut_short or len(first.data.system.observed) < FEWEST_SUBCARRIERS:
        return attempts[0]
    if (
        _may_overfit(first)
        and (own := score(attempts[0].model, first.data, first.rows)).invites_overfitting
    ):
        console.say(
            "These channels can mislead a free coupling matrix. Training again without one."
        )
        plain = attempt(replace(first, frees_crosstalk=False))
        if not own.is_clearly_below(score(plain.model, first.data, first.rows)):
            first, attempts = plain.trainer, [plain]
        console.say(f"Keeping the {'first' if first.frees_crosstalk else 'second'} result.")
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
    return has_spread and is_enough and trainer.can_initialize and not judgement.has_runs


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
