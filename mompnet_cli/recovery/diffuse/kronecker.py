"""One matrix along each axis of a tensor (MS, BS, delay), in compiled code.

Complex matrices are written as real ones of twice the size, since BLAS multiplies small real
matrices up to four times faster. A complex signal is then (ms, bs, 2 N), as NumPy stores it. Its
cells are (2 G_ms, G_bs, G), with all real parts before all imaginary parts.
"""

from typing import NamedTuple

import numpy as np

from mompnet_cli.recovery.kernels.compiled import compiled


class Product(NamedTuple):
    """The Kronecker product of three matrices, each with one row for a cell."""

    ms: np.ndarray
    bs: np.ndarray
    delays: np.ndarray
    delays_transposed: np.ndarray  # BLAS is slow if it has to transpose its second factor.


def as_real(rows: np.ndarray) -> np.ndarray:
    """Rows that give the real parts of the correlations with `rows`, then the imaginary ones."""
    pairs = np.empty((2, *rows.shape), np.complex64)
    pairs[0] = rows
    np.multiply(rows, 1j, out=pairs[1])
    return pairs.view(np.float32).reshape(2 * len(rows), -1)


@compiled
def analyse(product: Product, signal: np.ndarray) -> np.ndarray:
    """The correlation of `signal` with every cell."""
    ms, bs = product.ms, product.bs
    rows = np.dot(signal.reshape((-1, signal.shape[2])), product.delays_transposed)
    parts = rows.reshape((len(signal), bs.shape[1], -1))
    cells = np.empty((len(signal), len(bs), parts.shape[2]), np.float32)
    for i in range(len(signal)):
        np.dot(bs, parts[i], cells[i])
    return np.dot(ms, cells.reshape((ms.shape[1], -1))).reshape((len(ms), -1, parts.shape[2]))


@compiled
def combine(product: Product, weights: np.ndarray) -> np.ndarray:
    """The adjoint of that: the sum of all cells' responses, with these `weights`."""
    ms, bs, delays = product.ms, product.bs, product.delays
    rows = np.dot(ms.T, weights.reshape((len(ms), -1)))
    cells = rows.reshape((-1, len(bs), weights.shape[2]))
    parts = np.empty((len(cells), bs.shape[1], weights.shape[2]), np.float32)
    for i in range(len(cells)):
        np.dot(bs.T, cells[i], parts[i])
    signal = np.dot(parts.reshape((-1, len(delays))), delays)
    return signal.reshape((len(cells), -1, delays.shape[1]))
