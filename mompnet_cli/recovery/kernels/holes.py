"""Single values that an observation lacks. The inner products of atoms then lose some terms."""

from typing import NamedTuple

import numpy as np

from mompnet_cli.common.rows import alike
from mompnet_cli.recovery.kernels.compiled import compiled
from mompnet_cli.recovery.kernels.residual import Residual
from mompnet_cli.recovery.kernels.vectors import (
    adjoint,
    multiply_in_place,
    outer_rows,
    subtract_in_place,
)


class Holes(NamedTuple):
    """P rectangles in an observation that is unfolded into a matrix (L, N_D). It is zero there."""

    rows: np.ndarray  # bool (P, L)
    columns: np.ndarray  # bool (P, N_D)
    density: float  # the share of the matrix that is observed

    @classmethod
    def of(cls, missing: np.ndarray | None) -> "Holes":
        if missing is None:
            return cls(np.zeros((0, 0), bool), np.zeros((0, 0), bool), 1.0)
        matrix = missing.reshape(-1, missing.shape[-1])
        groups = [rows for rows in alike([matrix]) if matrix[rows[0]].any()]
        rows = np.array([np.bincount(own, minlength=len(matrix)) > 0 for own in groups])
        return cls(rows, matrix[[own[0] for own in groups]], 1 - float(matrix.mean()))


@compiled
def outside(holes: Holes, residual: Residual) -> Residual:
    """The residual with nothing in the holes. If there are any, its terms have to be summed."""
    if holes.density == 1:
        return residual
    matrix, gains, leading, last = residual
    left, fitted = matrix.copy(), leading.T @ outer_rows(gains.reshape(-1, 1), last)
    subtract_in_place(left.reshape(-1), fitted.reshape(-1))
    for p in range(len(holes.rows)):
        for row in range(len(left)):
            for column in range(left.shape[1] * holes.rows[p, row]):
                left[row, column] *= not holes.columns[p, column]
    return Residual(left, gains[:0], leading[:0], last[:0])


@compiled
def subtract_holes(gram: np.ndarray, holes: Holes, leading: np.ndarray, last: np.ndarray) -> None:
    """Take the terms in the holes out of the `gram` of the atoms `leading` ⊗ `last`."""
    for p in range(len(holes.rows)):
        term = multiply_in_place(_gram(leading, holes.rows[p]), _gram(last, holes.columns[p]))
        subtract_in_place(gram.reshape(-1), term)


@compiled
def _gram(factors: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Over the entries `among`, flattened."""
    picked, count = np.empty((len(among), len(factors)), np.complex64), 0
    for n in range(len(among)):
        for k in range(len(factors) * among[n]):
            picked[count, k] = factors[k, n]
        count += among[n]
    return (adjoint(picked[:count]) @ picked[:count]).reshape(-1)
