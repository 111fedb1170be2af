"""The noise variance of observations, with no calibration and no knowledge of the paths.

Each of two fits takes the signal out of an antennas × subcarriers matrix and divides what is
left by its degrees of freedom. One uses few delays and finds the weakest paths; the other uses
low rank and holds when paths fill the delay range. Either errs only upwards.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mompnet_cli.common import limits
from mompnet_cli.physics.hardware import DELAY
from mompnet_cli.physics.manifold import DOUBLE
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.outputs import Outputs

_OVERSAMPLING = 4  # Chosen: delays for each delay cell.
_FEWEST_DELAYS = 12  # Tuned: subcarriers, to tell delays apart with.
_FALSE_ALARM_RATE = 0.01  # Chosen: how often noise may pass for a delay that holds a path.
_MOST_DELAYS = 0.85  # Tuned: of the subcarriers; the rest are left to measure the noise on.
_MOST_VALUES = 2**17  # Budget: more antennas would cost time and add no useful precision.
_MOST_RECTANGLES = 16  # Budget: the pieces that are measured of an observation with holes.
_FLOOR = 1e-13  # Rounding: of the mean power: the rounding of single-precision data.


@dataclass(frozen=True)
class NoiseMeter:
    measurement: Measurement

    @cached_property
    def _atoms(self) -> np.ndarray:
        """Conjugated unit-norm delay responses, (S, A)."""
        pilots = self.measurement.axes[DELAY]
        grid = pilots.grid(_OVERSAMPLING)
        needed = 64 * len(grid) * len(pilots)
        limits.check_memory(needed, "Estimating the noise", "Give noise_variance.")
        return DOUBLE.wave(-pilots.design[pilots.observed] @ grid.T) / np.sqrt(len(pilots))

    @cached_property
    def is_rough(self) -> bool:
        """Whether a few paths could fill every dimension of an observation."""
        bs, ms, subcarriers = self.measurement.shape
        lattice = self.measurement.axes[DELAY].lattice
        return _is_rough((bs, ms, subcarriers // round(lattice.repeat if lattice else 1) or 1))

    def measure(self, observations: np.ndarray) -> np.ndarray:
        """The variance and its degrees of freedom for each observation, (n, 2)."""
        return self.of_outputs(Outputs.of(self.measurement, observations))

    def of_outputs(self, outputs: Outputs) -> np.ndarray:
        return np.array([*map(self._of_observation, outputs.own, outputs.values)])

    def _of_observation(self, own: Measurement, outputs: np.ndarray) -> tuple[float, float]:
        values = own.narrow(outputs)
        pilots = own.axes[DELAY].narrow(np.arange(outputs.shape[DELAY]), 0)
        if own.holes is None:
            return self._measure(values, pilots)
        matrix = values.reshape(-1, 1, len(pilots))
        pieces = own.rectangles[:_MOST_RECTANGLES]
        found = [self._measure(matrix[rows][..., own], pilots[own]) for rows, own in pieces]
        variances, freedom = np.transpose(found)
        return np.average(variances, weights=freedom), freedom.sum()

    def _measure(self, observation: np.ndarray, pilots: np.ndarray) -> tuple[float, float]:
        """`pilots` are the observation's among those of the data set."""
        is_narrow, is_rough = observation.shape[2] < _FEWEST_DELAYS, _is_rough(observation.shape)
        rows = _squarest(observation.shape) if is_narrow else observation[..., 0].size
        matrix = observation.reshape(rows, -1)
        matrix = matrix[np.abs(matrix).max(axis=1) > 0]  # A pair that is zero holds no noise.
        matrix = matrix[:: max(matrix.size // _MOST_VALUES, 1)].astype(complex)
        if not matrix.size:
            return 0.0, 1.0
        power = np.vdot(matrix, matrix).real / matrix.size
        matrix /= np.sqrt(power)
        variance, freedom = _least_dimension(matrix) if is_rough else _without_rank(matrix)
        if not is_narrow:
            atoms = self._atoms
            if len(pilots) < len(atoms):
                atoms = atoms[pilots] * np.sqrt(len(atoms) / len(pilots))
            sparse = self._without_delays(matrix, atoms)
            if variance >= sparse[0] * (1 - 2 / np.sqrt(freedom)):
                variance, freedom = sparse
        return max(variance, _FLOOR) * power, freedom

    def _without_delays(self, matrix: np.ndarray, atoms: np.ndarray) -> tuple[float, float]:
        """Choose delays on half the antennas, measure on the other half, and swap.

        Delays chosen on other antennas cannot fit this noise, so there is no harm in taking more
        than are clearly there, which catches faint paths and what strong ones leak.
        """
        halves = [matrix[0::2], matrix[1::2]] if len(matrix) > 1 else [matrix]
        left, freedom = 0.0, 0
        for chooser, measured in zip(halves, reversed(halves), strict=True):
            basis = self._delay_basis(chooser, atoms, generous=len(halves) > 1)
            left += float(np.linalg.norm(measured - measured @ basis @ basis.conj().T)) ** 2
            freedom += len(measured) * (basis.shape[0] - basis.shape[1])
        return left / freedom, freedom

    def _delay_basis(self, matrix: np.ndarray, atoms: np.ndarray, generous: bool) -> np.ndarray:
        """Orthonormal columns, added one by one for the delay that explains most of all rows."""
        from scipy.special import gammainccinv

        rows, length = matrix.shape
        residual = matrix.copy()
        basis = np.zeros((length, int(_MOST_DELAYS * length)), complex)
        outside = np.ones(atoms.shape[1])  # each atom's energy outside the basis
        threshold = gammainccinv(rows, _FALSE_ALARM_RATE / atoms.shape[1])
        left, scored_at, count, clear = np.vdot(matrix, matrix).real, np.inf, 0, 0
        # In rich multipath no one delay stands out at first, so a few misses do not end it.
        floor, most = _FLOOR * matrix.size, basis.shape[1]
        while count < min(1.5 * clear + 2 + 32 // rows, most) and left > floor:
            if left < 1e-6 * scored_at:  # The running scores have lost too many digits.
                scores, scored_at = np.sum(np.abs(residual @ atoms) ** 2, axis=0), left
            direction = atoms[:, np.argmax(scores * (outside > 1e-6) / np.maximum(outside, 1e-6))]
            for _ in range(2):
                within = np.vecmat(direction, basis[:, :count]).conj()
                direction = direction - basis[:, :count] @ within
            basis[:, count] = direction = direction / np.linalg.norm(direction)
            count += 1
            column = residual @ direction
            gained = np.vdot(column, column).real
            overlaps, cross = np.conj([direction, residual.conj().T @ column]) @ atoms
            scores += gained * np.abs(overlaps) ** 2 - 2 * (overlaps.conj() * cross).real
            outside -= np.abs(overlaps) ** 2
            residual -= np.outer(column, direction.conj())
            left = np.vdot(residual, residual).real
            if gained > threshold * left / (rows * (length - count)):
                clear = count
        return basis[:, : count if generous else clear]


def _squarest(shape: tuple[int, ...]) -> int:
    """The rows of the most nearly square matrix that an observation unfolds into."""
    bs, ms, subcarriers = shape
    return max(bs, bs * ms, key=lambda rows: min(rows, bs * ms * subcarriers // rows))


def _is_rough(shape: tuple[int, ...]) -> bool:
    rows = _squarest(shape)
    return shape[2] < _FEWEST_DELAYS and min(rows, math.prod(shape) // rows) < 8


def _without_rank(matrix: np.ndarray) -> tuple[float, float]:
    """Drop the singular values above the Marchenko-Pastur edge of those below them."""
    short, long = sorted(matrix.shape)
    wide = matrix if matrix.shape[0] == short else matrix.T
    values = np.maximum(np.linalg.eigvalsh(wide @ wide.conj().T)[::-1], 0)
    ranks = np.arange(short)
    freedom = (short - ranks) * (long - ranks)
    variances = np.cumsum(values[::-1])[::-1] / freedom
    a, b = np.sqrt(short - ranks), np.sqrt(long - ranks)
    edges = (a + b) ** 2 + (a + b) * (1 / a + 1 / b) ** (1 / 3)  # one Tracy-Widom unit above
    rank = np.argmax(values <= edges * variances)
    return variances[rank], freedom[rank]


def _least_dimension(matrix: np.ndarray) -> tuple[float, float]:
    """The weakest singular value. A lone vector is first stacked on its own shifts."""
    if min(matrix.shape) == 1:
        matrix = np.lib.stride_tricks.sliding_window_view(matrix.ravel(), matrix.size // 2 + 1)
    freedom = np.ptp(matrix.shape) + 1
    return np.linalg.svd(matrix, compute_uv=False)[-1] ** 2 / freedom, freedom


def pool(measurements: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each observation's variance, and whether they agreed so well that one value serves all."""
    variances, freedom = measurements.T
    nonzero = variances > 0
    if not nonzero.any():
        return variances, True
    centre = np.median(variances[nonzero])
    deviations = np.abs(variances[nonzero] / centre - 1) * np.sqrt(freedom[nonzero])
    # For a shared variance the deviations are |N(0, 1)|, whose 90th percentile is 1.64.
    if np.quantile(deviations, 0.9) > 3:
        return variances, False
    typical = deviations < 4
    shared = np.average(variances[nonzero][typical], weights=freedom[nonzero][typical])
    outlying = np.zeros_like(nonzero)
    outlying[nonzero] = deviations > 6
    return np.where(outlying, variances, shared), True
