"""Which observations do not fit the model, and so get no position."""

from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.checks.misfits import Misfits, measure, quick
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.wording import some
from mompnet_cli.localization.positions import Locations, Status
from mompnet_cli.physics.observations import Observations
from mompnet_cli.recovery.settings import Recovery

# Tuned: shares of the main path's power. With the true hardware, on separate traces of three
# scenes, at most 2.5% of the observations passed the first and 0.5% the second.
MISFIT, _PHASE_MISFIT = 0.05, 0.01
_UNEXPLAINED = 0.3  # Tuned: the share of its signal that a sound observation's paths may leave.
_UNUSUAL = 3  # Tuned: a misfit is unusual from so many times the median misfit.
MANY = 0.05  # Chosen: twice the share of sound observations that misfit.
_SHORTEST_RUN = 6  # Derived: observations in a row; at 2.5% each, chance makes none.
# Chosen: observations to judge a user by, and users to judge.
_FEWEST_OF_A_USER, _MOST_USERS = 8, 200
_LOSSES = {
    Status.TOO_STRONG: (
        "power",
        "Their path is too strong for its range. If another transmitter interferes, their channels "
        "hold its paths too. If some devices are louder, give each its own label in `user`; if "
        "there is a gain control, set localization.use_power=false.",
    ),
    Status.ALIASED: (
        "grating_lobes",
        "Their antennas, beams or pilots have grating lobes, so another direction or range fits as "
        "well. localization.sector_deg can tell directions apart.",
    ),
}


class GoodnessOfFit(NamedTuple):
    """How well each of n observations fits the calibration. All arrays are (n,)."""

    residual: np.ndarray  #: What the paths leave, over the noise, so 1 for a perfect fit.
    bs_misfit: np.ndarray  #: The share of the strongest path that is no plane wave at the BS.
    ms_misfit: np.ndarray  #: The same at the MS.
    is_sound: np.ndarray  #: False where the observation does not fit, and so has no position.

    def __repr__(self) -> str:
        return f"GoodnessOfFit({self.is_sound.sum()} of {len(self.is_sound)} observations fit)"


class Judgement(NamedTuple):
    """Of some rows of a data set, in ascending order."""

    rows: np.ndarray
    goodness: GoodnessOfFit
    unexplained: np.ndarray  # as in `Misfits`
    odd_share: float  # of those that are clear enough to tell, the share that does not fit
    has_runs: bool  # whether those come one after another
    notices: list[Notice]  # if a minority or a run of them does not

    @property
    def sound_rows(self) -> np.ndarray:
        return self.rows[self.goodness.is_sound]

    @property
    def singles_out(self) -> bool:
        """Whether some observations differ from others that fit."""
        return any(notice.check == "observations" for notice in self.notices)

    @property
    def set_aside(self) -> np.ndarray:
        """The rows that were singled out."""
        return self.rows[~self.goodness.is_sound & self.singles_out]


def judge(misfits: Misfits, model: Calibration, data: Observations, rows: np.ndarray) -> Judgement:
    """Each of `rows` by its own `misfits`, and by those of the rows around it."""
    whole, phases, resolutions = (values[:, 0] for values in misfits[:3])
    clear = resolutions < MISFIT / 2

    def unusual(values: np.ndarray, least: float, fewest: int = _FEWEST_OF_A_USER) -> np.ndarray:
        usual = np.median(values[clear]) if clear.sum() >= fewest else 0
        return values > max(least, _UNUSUAL * usual)

    if model.is_rough:  # Nothing need fit a design, and the check of the array says so.
        odd = unusual(whole, MISFIT, 1) | unusual(phases, _PHASE_MISFIT, 1)
        # Errors of an uncalibrated array grow toward its ends, so they single out no observation.
        if clear.any() and np.median(whole[clear]) > _PHASE_MISFIT and np.median(phases[clear]):
            odd[:] = False
    else:
        odd = (whole > MISFIT) | unusual(phases, _PHASE_MISFIT)
    odd |= unusual(misfits.unexplained, _UNEXPLAINED)

    # An observation vouches for the hardware only if it would have shown what the odd ones show.
    shown = np.median(np.maximum(whole, misfits.unexplained)[odd]) if odd.any() else MISFIT
    telling = odd | (resolutions < shown / 2)
    share, runs = odd.sum() / max(telling.sum(), 1), _runs(odd, telling)
    unsound, notices = odd | misfits.is_empty, []
    for start, stop in runs:
        unsound[start:stop] = True
    if runs:
        notices.append(_changed(rows, runs, odd))
    elif share > MANY and odd.sum() > 2:
        unsound |= ~telling & (share > 2 * MANY)
        notices += [_scattered(rows[odd], share)] if share < 0.5 else []
    if not model.is_rough and share < 0.5 and len(rows) >= _SHORTEST_RUN:
        notices += _user_notices(misfits, model, data, rows, ~unsound)
    goodness = GoodnessOfFit(misfits.residual, whole, misfits.whole[:, 1], ~unsound)
    return Judgement(
        rows=rows,
        goodness=goodness,
        unexplained=misfits.unexplained,
        odd_share=float(share),
        has_runs=bool(runs),
        notices=notices,
    )


def judge_quickly(model: Calibration, data: Observations, rows: np.ndarray) -> Judgement:
    """The same for rows that need no estimate."""
    # The paper's estimator is faster still.
    is_quick = model.recovery == Recovery(withhold=model.recovery.withhold)
    return judge(measure(model if is_quick else quick(model), data, rows), model, data, rows)


def _runs(odd: np.ndarray, telling: np.ndarray) -> list[tuple[int, int]]:
    """The start and the stop of each run of odd rows, if nearly all of them come in runs.

    A run reaches over the rows that tell nothing, up to the nearest that fits.
    """
    places = np.flatnonzero(telling)
    if not _SHORTEST_RUN <= odd.sum() <= len(places) - _SHORTEST_RUN:
        return []
    flags = odd[places]
    votes = np.convolve(np.pad(flags, 2, "edge"), np.ones(5), "valid")
    edges = np.flatnonzero(np.diff(votes > 2, prepend=False, append=False)).reshape(-1, 2)
    # A few observations that fit by chance do not end a run.
    short_gaps = 2 * np.flatnonzero(edges[1:, 0] - edges[:-1, 1] < _SHORTEST_RUN)
    edges = np.delete(edges, [*(short_gaps + 1), *(short_gaps + 2)]).reshape(-1, 2)
    edges = edges[np.diff(edges)[:, 0] >= _SHORTEST_RUN]
    inside = np.zeros(len(places), bool)
    for start, stop in edges:
        inside[start:stop] = True
    if not len(edges) or (~inside).sum() < _SHORTEST_RUN:
        return []
    if flags[inside].mean() < 0.7 or flags[~inside].mean() > 0.1:
        return []
    fitting = np.concatenate([[-1], places, [len(odd)]])
    return [(fitting[start] + 1, fitting[stop + 1]) for start, stop in edges]


def _changed(rows: np.ndarray, runs: list[tuple[int, int]], odd: np.ndarray) -> Notice:
    spans = some(f"{rows[start]} to {rows[stop - 1]}" for start, stop in runs)
    start, stop = runs[0]
    first = rows[start + odd[start:].argmax()] if start else rows[stop]
    message = (
        f"Something changes at observation {first} (from 0), as when a radio restarts: "
        f"observations {spans} do not fit the calibration, and the others do. They get no "
        "position, and their channels are less accurate. Give them `recording` labels."
    )
    return Notice("observations", message)


def _scattered(odd_rows: np.ndarray, share: float) -> Notice:
    message = (
        f"{share:.0%} of the high-SNR observations do not fit the model as the others do, and get "
        f"no position: {some(odd_rows)} (from 0)."
    )
    return Notice("observations", message)


def _user_notices(
    misfits: Misfits, model: Calibration, data: Observations, rows: np.ndarray, sound: np.ndarray
) -> list[Notice]:
    """Scattering around a user is common, so only the phases count against an MS."""
    odd, users = misfits.phases[:, 1] > _PHASE_MISFIT, data.users[rows]
    telling = sound & (odd | (misfits.resolutions[:, 1] < MISFIT / 2))
    counts, known, found = np.bincount(users, odd & sound), set(model.labels), []
    for user in np.flatnonzero(counts >= _SHORTEST_RUN)[:_MOST_USERS]:
        own, label = np.flatnonzero(telling & (users == user)), data.labels[user]
        if label in known and (runs := _runs(odd[own], telling[own])):
            found.append(
                f"{label} in observations {rows[own[runs[0][0]]]} to {rows[own[runs[0][1] - 1]]}"
            )
        elif label in known and len(own) >= _FEWEST_OF_A_USER and odd[own].mean() > 0.6:
            found.append(label)
    advice = " If it has gain errors or coupling, train with hardware=full."
    message = (
        f"The MS does not fit its calibration for user {some(found)}, so those channels are less "
        f"accurate. If that radio has restarted, give its later observations a new label."
    )
    message += "" if model.is_whole else advice
    return [Notice("ms", message)] if found else []


def lost_positions(locations: Locations, rows: np.ndarray) -> list[Notice]:
    """For each reason that the user can mend, if many of the `rows` have no position for it."""
    notices, fixes = [], np.sum(locations.status == Status.FIX)
    for status, (check, explanation) in _LOSSES.items():
        if len(lost := rows[locations.status == status]) > max(MANY * fixes, 2):
            message = f"{len(lost)} observations get no position: {some(lost)} (from 0)."
            notices.append(Notice(check, f"{message} {explanation}"))
    return notices
