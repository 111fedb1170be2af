"""The rounds of taps.py on evenly spaced pilots, whose covariance is a Toeplitz matrix."""

import numpy as np

from mompnet_cli.recovery.kernels.compiled import compiled, kernel
from mompnet_cli.recovery.kernels.vectors import power


@kernel
def learn_evenly(
    lags: np.ndarray, rows: np.ndarray, powers: np.ndarray, rounds: int, idle: float
) -> tuple[np.ndarray, np.ndarray]:
    """As `Taps._learn`. `lags` (G, 2 N) holds the first column of each tap's covariance, as pairs
    of real numbers."""
    turn = 0
    while True:
        for g in range(len(powers)):
            powers[g] *= powers[g] > idle
        column = np.dot(powers, lags).view(np.complex128)
        column[0] += 1
        inverse = _transposed_inverse(column)
        solutions, expected = np.dot(rows, inverse), _at_taps(lags, inverse)
        turn += 1
        if turn == rounds:
            return solutions, expected
        conjugates = np.empty_like(solutions)
        for m in range(len(rows)):
            for n in range(len(column)):
                conjugates[m, n] = solutions[m, n].conjugate()
        found = _at_taps(lags, np.dot(conjugates.T, solutions))
        for g in range(len(powers)):
            powers[g] *= found[g] / (len(rows) * expected[g])


@compiled
def _at_taps(lags: np.ndarray, transposed: np.ndarray) -> np.ndarray:
    """tᴴ A t for every tap t, from the sums along the diagonals of the Hermitian Aᵀ."""
    size = len(transposed)
    sums = np.zeros(2 * size)
    for n in range(size):
        row = transposed[n, n:].view(np.float64)
        for k in range(len(row)):
            sums[k] += 2 * row[k]
    sums[0] /= 2
    return np.dot(lags, sums)


@compiled
def _transposed_inverse(column: np.ndarray) -> np.ndarray:
    """Levinson's recursion gives the inverse's first column, and Trench's gives the others."""
    size, error = len(column), column[0].real
    first = np.zeros(size, np.complex128)
    first[0] = 1
    for k in range(1, size):
        miss = 0j
        for j in range(k):
            miss += first[j] * column[k - j]
        reflection = miss * (-1 / error)
        for j in range(k // 2 + 1):
            low, high = first[j], first[k - j]
            first[j] = low + reflection * high.conjugate()
            first[k - j] = high + reflection * low.conjugate()
        error *= 1 - power(reflection)
    inverse = np.empty((size, size), np.complex128)
    for i in range(size):
        inverse[0, i] = first[i] * (1 / error)
        inverse[i, 0] = inverse[0, i].conjugate()
    for j in range(1, size):
        forward, backward = first[j].conjugate() * (1 / error), first[size - j] * (1 / error)
        for i in range(j, size):
            change = first[i] * forward - first[size - i].conjugate() * backward
            inverse[j, i] = inverse[j - 1, i - 1] + change
            inverse[i, j] = inverse[j, i].conjugate()
    return inverse
