"""An array's gains and positions from its measured steering vectors, in unknown directions.

Any one vector gives the gains, if its direction is known. No data shows that direction but for one
thing: all others must then be real directions too, and position errors tell an end of that range
from its alias at the other end. So each guess is tried: (I2) to (I4) in equations.md.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.hardware_models import REACH
from mompnet_cli.learning.initialization.array_fit import ArrayFit, ArrayModel, Match
from mompnet_cli.physics import layouts
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.manifold import SINGLE

_GUESS_STEP = 0.2  # Tuned: between the direction cosines that are tried.
# Tuned: every guess is fitted without coupling, and the best then with it. These are each round's
# damping.
_QUICK, _THOROUGH = np.geomspace(0.1, 0.01, 4), np.geomspace(0.05, 3e-4, 10)
# Tuned: each round's damping, when the coupling is fitted under the Toeplitz prior.
_POLISH = np.geomspace(3e-3, 3e-5, 8)
_UNSETTLED = 1e-3  # Tuned: above this damping, only real directions are matched.
_FINALISTS = 10  # Tuned: the guesses that are fitted with coupling.
_WHOLE_SPAN = 1.8  # Tuned: cosines that span this much cover all directions.
MOST_ENTRIES = 160  # Budget: the entries of the mixing matrix M that are fitted.
LEAST_MISFIT = 3e-4  # Tuned: no vector is trusted beyond this share of its power.
POSITION_SPREAD = 0.15  # Derived: in wavelengths, about the RMS of the paper's errors.
_CLOSE_COST = np.log(2)  # Chosen: a start from anchors is kept unless it leaves twice the misfit.
_ALIGNED = 0.75  # Tuned: the coherence of gains that were meant to be in phase.


class _Fit(NamedTuple):
    array: ArrayModel
    cost: float
    cosines: np.ndarray  # (n, C) of the vectors that fit well

    @property
    def spans(self) -> np.ndarray:
        return np.ptp(self.cosines, axis=0)


@dataclass(frozen=True)
class SteeringVectors:
    """The purest comes first."""

    vectors: np.ndarray  # (n, N) of unit norm
    impurities: np.ndarray  # (n,) the share of the next strongest component
    design: np.ndarray  # (N, C)
    anchored: np.ndarray | None = None  # (N,) the gains' phases as anchors show them

    def fit(self) -> ArrayModel:
        """With the gains at unit power."""
        design, weights = self.design, 1 / (self.impurities + 10 * LEAST_MISFIT)
        bare, coupled = (ArrayFit.of(design, n) for n in (1, max(MOST_ENTRIES // len(design), 1)))

        # (I2): gains from the purest vector, for each guess at its direction; and gains in phase.
        sizes = np.sqrt(len(design) * weights @ np.abs(self.vectors) ** 2 / weights.sum() + 1e-12)
        guesses = layouts.direction_grid(0 * design, 2 / _GUESS_STEP if design.shape[1] < 3 else 4)
        phases = [0 * sizes, *(np.angle(self.vectors[0]) - 2 * np.pi * guesses @ design.T)]
        starts = (ArrayModel(np.diag(sizes * np.exp(1j * each)), design) for each in phases)

        # (I3): improve each without coupling, and then the best few with it.
        plain, *fits = (self._improved(start, bare, _QUICK) for start in starts)
        count = _FINALISTS if len(design) < MOST_ENTRIES / 2 else 2
        finalists = plain, *sorted(fits, key=lambda fit: fit.cost)[:count]
        plain, *fits = (self._improved(fit.array, coupled, _THOROUGH) for fit in finalists)

        # (I4): where aliases fit alike, the ends of the range belong in the widest gap. But gains
        # that are nearly in phase are likelier still.
        best = min(fits, key=lambda fit: fit.cost + np.log(fit.spans + 0.1).sum() / 2)
        is_close = plain.cost < best.cost + 0.3 / np.sqrt(len(weights))
        if is_close and _in_phase(plain.array, plain.cosines, design) is not None:
            best = plain
        # Few antennas fit nearly as well if the directions wrap round from one end to the other.
        is_anchored = False
        if self.anchored is not None:
            start = ArrayModel(np.diag(sizes * np.exp(1j * self.anchored)), design)
            own = self._improved(self._improved(start, bare, _QUICK).array, coupled, _THOROUGH)
            is_anchored = own.cost < best.cost + _CLOSE_COST
            best = own if is_anchored else best
        if best.spans.min() < _WHOLE_SPAN:  # Only a regular array responds sensibly elsewhere.
            best = self._improved(best.array, coupled, _POLISH, regular=True)
        shift = _in_phase(best.array, best.cosines, design)
        if is_anchored and (shift is None or np.abs(shift).max() > _GUESS_STEP):
            return best.array
        return centred(best.array, best.cosines, design)

    @cached_property
    def _grid(self) -> np.ndarray:
        return layouts.direction_grid(self.design, 5 if self.design.shape[1] == 1 else 2.5, REACH)

    def _match(self, array: ArrayModel, reach: float = REACH) -> tuple[Match, np.ndarray]:
        """Vectors that fit badly weigh little, so the fit grows outward from those that are
        near the first, whose phases the unknown positions have not yet scrambled."""
        grid = self._grid[np.abs(self._grid).max(axis=1) <= reach + 1e-9]
        match = Match.best(array, self.vectors, grid)
        expected = match.misfits + np.median(match.misfits) / 2 + self.impurities + LEAST_MISFIT
        trust = np.minimum(np.median(expected) / expected, 1)
        return match, len(self.design) * ((1 - match.misfits) ** 2 / expected * trust)

    def _improved(
        self, array: ArrayModel, array_fit: ArrayFit, dampings: np.ndarray, regular: bool = False
    ) -> _Fit:
        for damping in dampings:
            loose = array_fit.loose, POSITION_SPREAD
            prior = array_fit.toeplitz_prior(array) if regular else loose
            # A vector that may choose its alias too soon keeps the array an even one.
            reach = 1 if damping > _UNSETTLED else REACH
            array = array_fit.step(array, *self._match(array, reach), damping, *prior)
        match, weights = self._match(array)
        trust = 1 / (self.impurities + 30 * LEAST_MISFIT)
        cost = trust @ np.log(match.misfits + self.impurities + LEAST_MISFIT) / trust.sum()
        sure = match.cosines[weights >= min(np.quantile(weights, 0.3), weights.max() / 30)]
        return _Fit(array, float(cost), sure)


def centred(array: ArrayModel, cosines: np.ndarray, design: np.ndarray) -> ArrayModel:
    """With all `cosines` (n, C) shifted so that the gains are in phase, or else to broadside."""
    if (centre := _in_phase(array, cosines, design)) is None:
        centre = cosines.min(axis=0) + np.ptp(cosines, axis=0) / 2
    mixing = array.mixing * array.waves(centre)
    return array._replace(mixing=mixing * np.exp(-1j * np.angle(np.trace(mixing))))


def _in_phase(array: ArrayModel, cosines: np.ndarray, design: np.ndarray) -> np.ndarray | None:
    """The shift of all cosines that brings the gains into phase, if one does and leaves them
    real."""
    gains, points = array.mixing.diagonal(), array.points
    shifts = layouts.direction_grid(design, 3, REACH)
    shift = shifts[np.abs(SINGLE.wave(shifts @ points.T) @ gains).argmax()]
    turned = gains * array.waves(shift)
    shift = shift - layouts.phase_slopes(points, turned)
    # Of a direction's grating lobes, any one may be the real one.
    periods = layouts.periods(design)
    nearest = wrapped(cosines - shift, np.where(periods < 2 - 1e-6, periods, 100))
    are_real = np.quantile(np.linalg.norm(nearest, axis=1), 0.95) < REACH
    return shift if are_real and abs(turned.sum()) > _ALIGNED * np.abs(gains).sum() else None
