"""Small operations on complex64 vectors, as loops that compile quickly and vectorize.

The compiler vectorizes loops over real numbers only, so these run over the vectors' parts.
"""

import numpy as np

from mompnet_cli.recovery.kernels.compiled import compiled


@compiled
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@compiled
def conjugate(vector: np.ndarray) -> np.ndarray:
    result = np.empty_like(vector)
    a, b = vector.view(np.float32), result.view(np.float32)
    for i in range(len(vector)):
        b[2 * i], b[2 * i + 1] = a[2 * i], -a[2 * i + 1]
    return result


@compiled
def adjoint(matrix: np.ndarray) -> np.ndarray:
    return conjugate(matrix.reshape(-1)).reshape(matrix.shape).T


@compiled
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Between vectors of one type."""
    a, b = source.view(np.int64), target.view(np.int64)
    for i in range(len(a)):
        b[i] = a[i]


@compiled
def subtract_in_place(vector: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Returns `vector`, from which `other` has been subtracted."""
    a, b = vector.view(np.float32), other.view(np.float32)
    for i in range(len(a)):
        a[i] -= b[i]
    return vector


@compiled
def multiply_in_place(vector: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Returns `vector`, whose entries have been multiplied by those of `other`."""
    a, b = vector.view(np.float32), other.view(np.float32)
    for i in range(len(vector)):
        product = complex(a[2 * i], a[2 * i + 1]) * complex(b[2 * i], b[2 * i + 1])
        a[2 * i], a[2 * i + 1] = product.real, product.imag
    return vector


@compiled
def outer_rows(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The Kronecker product of each row of `left` with that of `right`."""
    result = np.empty((len(left), left.shape[1], right.shape[1]), np.complex64)
    a, b = right.view(np.float32), result.view(np.float32)
    for k in range(len(left)):
        for i in range(left.shape[1]):
            factor = left[k, i]
            for j in range(right.shape[1]):
                product = factor * complex(a[k, 2 * j], a[k, 2 * j + 1])
                b[k, i, 2 * j], b[k, i, 2 * j + 1] = product.real, product.imag
    return result.reshape(len(left), left.shape[1] * right.shape[1])


@compiled
def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left` @ `right` row by row, for matrices so small that BLAS would mostly copy them."""
    result = np.empty((len(left), right.shape[1]), np.complex64)
    for i in range(len(left)):
        np.dot(left[i], right, result[i])
    return result


@compiled
def correlations(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """⟨vector, row⟩ for each row of `matrix`. Two rows at a time share their loads."""
    rows, result = matrix.view(np.float32), np.empty(len(matrix), np.complex64)
    a, b = vector.view(np.float32), np.empty(2 * len(vector), np.float32)
    for i in range(len(vector)):
        b[2 * i], b[2 * i + 1] = -a[2 * i + 1], a[2 * i]
    for upper in range(0, len(rows), 2):
        lower = min(upper + 1, len(rows) - 1)
        x = y = u = v = np.float32(0)
        for i in range(len(a)):
            x, y = x + rows[upper, i] * a[i], y + rows[upper, i] * b[i]
            u, v = u + rows[lower, i] * a[i], v + rows[lower, i] * b[i]
        result[upper], result[lower] = complex(x, y), complex(u, v)
    return result


@compiled
def powers(vector: np.ndarray) -> np.ndarray:
    parts, result = vector.view(np.float32), np.empty(len(vector), np.float32)
    for i in range(len(vector)):
        result[i] = parts[2 * i] * parts[2 * i] + parts[2 * i + 1] * parts[2 * i + 1]
    return result


@compiled
def argmax(scores: np.ndarray) -> int:
    """The first of the highest. Positive floats order as their bits do, and those vectorize."""
    bits, highest = scores.view(np.int32), np.int32(0)
    for i in range(len(bits)):
        highest = max(highest, bits[i])
    for i in range(len(bits)):
        if bits[i] == highest:
            return i
    return 0


@compiled
def highest(scores: np.ndarray, count: int) -> np.ndarray:
    """The indices of the `count` highest scores, found by bisecting for their threshold."""
    best = argmax(scores)
    if count == 1:
        return np.full(1, best)
    low, high = np.float32(0), scores[best]
    for _ in range(24 if count < len(scores) else 0):
        middle, above = np.float32(0.5) * (low + high), 0
        for i in range(len(scores)):
            above += scores[i] >= middle
        low, high = (middle, high) if above >= count else (low, middle)
        if above == count:
            break
    indices, found = np.empty(len(scores), np.int64), 0
    for i in range(len(scores)):
        indices[found] = i
        found += not scores[i] < low
    return indices[:found]


@compiled
def squared_norm(matrix: np.ndarray) -> float:
    """In double precision, whatever its scale."""
    parts, energy = matrix.reshape(-1).view(np.float32), 0.0
    for i in range(len(parts)):
        energy += np.float64(parts[i]) ** 2
    return energy


@compiled
def divide(matrix: np.ndarray, divisor: float, result: np.ndarray) -> np.ndarray:
    """Returns `result`, which has been filled with the quotient."""
    factor = np.float32(1 / max(divisor, 1e-38))
    parts, scaled = matrix.reshape(-1).view(np.float32), result.reshape(-1).view(np.float32)
    for i in range(len(parts)):
        scaled[i] = parts[i] * factor
    return result
