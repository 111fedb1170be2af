"""The noise variance of observations, with no calibration and no knowledge of the paths.

Each of two fits takes the signal out of an antennas × subcarriers matrix and divides what is
left by its degrees of freedom. One uses few delays and finds the weakest paths; the other uses
low rank and holds when paths fill the delay range. Either errs only upwards.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from mompnet_cli.common.parallel import split_rows
from mompnet_cli.common.rows import alike
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.hardware import DELAY
from mompnet_cli.physics.manifold import DOUBLE
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.outputs import Outputs
from mompnet_cli.physics.vectors import power, unit
from mompnet_cli.recovery.diffuse.bands import bands

_OVERSAMPLING = 4  # Chosen: delays for each delay cell.
_FEWEST_DELAYS = 12  # Tuned: subcarriers, to tell delays apart with.
_FALSE_ALARM_RATE = 0.01  # Chosen: how often noise may pass for a delay that holds a path.
_MOST_DELAYS = 0.85  # Tuned: of the subcarriers; the rest are left to measure the noise on.
_MOST_VALUES = 2**17  # Budget: more antennas would cost time and add no useful precision.
_AT_ONCE = 2**16  # Budget: the values of small observations that are worked on together.
_MOST_RECTANGLES = 16  # Budget: the pieces that are measured of an observation with holes.
_FLOOR = 1e-13  # Rounding: of the mean power: the rounding of single-precision data.


@dataclass(frozen=True)
class NoiseMeter:
    measurement: Measurement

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
        found = np.zeros((len(outputs.values), 2))
        for alike_rows, own in outputs.groups():
            for rows in split_rows(alike_rows, _AT_ONCE // math.prod(own.shape) + 1):
                pieces = self._pieces(own, own.narrow(outputs.values[rows]))
                variances, freedom = np.transpose([_measure(*each) for each in pieces], (2, 0, 1))
                found[rows, 0] = np.average(variances, axis=0, weights=freedom)
                found[rows, 1] = freedom.sum(axis=0)
        return found

    def _pieces(self, own: Measurement, values: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Parts of the `values` that have no holes and are not too wide, each with the conjugated
        delay responses (S, A) of its pilots."""
        axis, matrices = own.axes[DELAY], values.reshape(len(values), -1, 1, own.shape[DELAY])
        for rows, columns in own.rectangles[:_MOST_RECTANGLES]:
            part = values if own.holes is None else matrices[:, rows][..., columns]
            found = list(bands(axis, axis.observed[columns], len(columns)))
            for band in [each for each in found if len(each.outputs) >= _FEWEST_DELAYS] or found:
                positions = axis.design[band.pilots, 0] - axis.design[band.pilots[0], 0]
                delays = band._replace(columns=band.pilots).delays(axis, 1, _OVERSAMPLING)
                atoms = _conjugated_atoms(positions.round(9).tobytes(), delays.tobytes())
                yield part[..., band.outputs], atoms


@lru_cache(2)  # Most bands are alike.
def _conjugated_atoms(positions: bytes, delays: bytes) -> np.ndarray:
    cycles = np.outer(np.frombuffer(positions), np.frombuffer(delays))
    return DOUBLE.wave(-cycles) / np.sqrt(len(cycles))


def _measure(observations: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """The variance and its degrees of freedom, (n, 2)."""
    count, *shape = observations.shape
    is_narrow, is_rough = shape[2] < _FEWEST_DELAYS, _is_rough(shape)
    unfolded = observations.reshape(
        count, _squarest(shape) if is_narrow else shape[0] * shape[1], -1
    )
    found = np.tile([0.0, 1.0], (count, 1))
    has_noise = np.asarray(unfolded.any(axis=2))  # A pair that is zero holds none.
    for rows in (rows for rows in alike([has_noise]) if has_noise[rows[0]].any()):
        matrices = unfolded[rows][:, has_noise[rows[0]]]
        matrices = matrices[:, :: max(matrices[0].size // _MOST_VALUES, 1)].astype(complex)
        powers = energy(matrices) / matrices[0].size
        matrices /= np.sqrt(powers)[:, None, None]
        own = _least_dimension(matrices) if is_rough else _without_rank(matrices)
        if not is_narrow:
            sparse = _without_delays(matrices, atoms)
            own = np.where(own[0] >= sparse[0] * (1 - 2 / np.sqrt(own[1])), sparse, own)
        found[rows, 0], found[rows, 1] = np.maximum(own[0], _FLOOR) * powers, own[1]
    return found


def _without_delays(matrices: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """Choose delays on half the antennas, measure on the other half, and swap.

    Delays chosen on other antennas cannot fit this noise, so there is no harm in taking more
    than are clearly there, which catches faint paths and what strong ones leak.
    """
    halves = [matrices[:, 0::2], matrices[:, 1::2]] if matrices.shape[1] > 1 else [matrices]
    left, freedom = np.zeros((2, len(matrices)))
    for chooser, measured in zip(halves, reversed(halves), strict=True):
        bases = _delay_bases(chooser, atoms, generous=len(halves) > 1)
        left += energy(measured - measured @ bases.mT @ bases.conj())
        freedom += measured.shape[1] * (len(atoms) - bases.any(axis=2).sum(axis=1))
    return np.array([left / freedom, freedom])


def _delay_bases(matrices: np.ndarray, atoms: np.ndarray, generous: bool) -> np.ndarray:
    """Orthonormal rows (n, K, S), added one by one for the delay that explains most of a matrix.
    Those that a matrix does not need are zero."""
    from scipy.special import gammainccinv

    count, rows, length = matrices.shape
    residuals, most = matrices.copy(), int(_MOST_DELAYS * length)
    bases = np.zeros((count, most, length), complex)
    outside = np.ones((count, atoms.shape[1]))  # each atom's energy outside the basis
    threshold = gammainccinv(rows, _FALSE_ALARM_RATE / atoms.shape[1])
    left, scores, scored_at = energy(matrices), np.zeros_like(outside), np.full(count, np.inf)
    (taken, clear), goes_on = np.zeros((2, count), int), np.ones(count, bool)
    for k in range(most):
        # In rich multipath no one delay stands out at first, so a few misses do not end it.
        goes_on &= (k < 1.5 * clear + 2 + 32 // rows) & (left > _FLOOR * rows * length)
        if not goes_on.any():
            break
        if (stale := left < 1e-6 * scored_at).any():  # The running scores have lost their digits.
            scores[stale] = np.sum(np.abs(residuals[stale] @ atoms) ** 2, axis=1)
            scored_at[stale] = left[stale]
        direction = atoms.T[np.argmax(scores * (outside > 1e-6) / np.maximum(outside, 1e-6), 1)]
        for _ in range(2):
            direction -= np.matvec(bases[:, :k].mT, np.vecdot(bases[:, :k], direction[:, None]))
        bases[:, k] = direction = unit(direction) * goes_on[:, None]
        column = np.matvec(residuals, direction)
        gained, both = power(column), np.array([direction.conj(), np.vecmat(column, residuals)])
        overlaps, cross = (both.reshape(-1, length) @ atoms).reshape(2, count, -1)
        shares = overlaps.real**2 + overlaps.imag**2
        scores += gained[:, None] * shares - 2 * (overlaps.conj() * cross).real
        outside -= shares
        residuals -= column[..., None] * direction.conj()[:, None]
        left, taken = energy(residuals), taken + goes_on
        clear[gained > threshold * left / (rows * (length - k - 1))] = k + 1
    kept = taken if generous else clear
    return bases[:, : kept.max()] * (np.arange(kept.max()) < kept[:, None])[..., None]


def _squarest(shape: Sequence[int]) -> int:
    """The rows of the most nearly square matrix that an observation unfolds into."""
    bs, ms, subcarriers = shape
    return max(bs, bs * ms, key=lambda rows: min(rows, bs * ms * subcarriers // rows))


def _is_rough(shape: Sequence[int]) -> bool:
    rows = _squarest(shape)
    return shape[2] < _FEWEST_DELAYS and min(rows, math.prod(shape) // rows) < 8


def _without_rank(matrices: np.ndarray) -> np.ndarray:
    """Drop the singular values above the Marchenko-Pastur edge of those below them."""
    short, long = sorted(matrices.shape[1:])
    wide = matrices if matrices.shape[1] == short else matrices.mT
    values = np.maximum(np.linalg.eigvalsh(wide @ wide.conj().mT), 0)
    freedom = (short - np.arange(short)) * (long - np.arange(short))
    variances = np.cumsum(values, axis=1)[:, ::-1] / freedom
    a, b = np.sqrt(short - np.arange(short)), np.sqrt(long - np.arange(short))
    edges = (a + b) ** 2 + (a + b) * (1 / a + 1 / b) ** (1 / 3)  # one Tracy-Widom unit above
    ranks = np.argmax(values[:, ::-1] <= edges * variances, axis=1)
    return np.array([variances[np.arange(len(ranks)), ranks], freedom[ranks]])


def _least_dimension(matrices: np.ndarray) -> np.ndarray:
    """The weakest singular value. A lone vector is first stacked on its own shifts."""
    if min(matrices.shape[1:]) == 1:
        vectors = matrices.reshape(len(matrices), -1)
        matrices = np.lib.stride_tricks.sliding_window_view(vectors, vectors.shape[1] // 2 + 1, 1)
    freedom = np.full(len(matrices), np.ptp(matrices.shape[1:]) + 1)
    return np.array([np.linalg.svd(matrices, compute_uv=False)[:, -1] ** 2 / freedom, freedom])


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
