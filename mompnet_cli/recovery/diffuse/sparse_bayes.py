"""The compiled core of the diffuse part: learn the cells' powers, and solve for their gains.

The labels D1 to D3 refer to equations.md, and kronecker.py describes the arrays.
"""

from typing import NamedTuple

import numpy as np

from mompnet_cli.recovery.diffuse.kronecker import Product, analyse, combine
from mompnet_cli.recovery.kernels.compiled import compiled, kernel


class Grid(NamedTuple):
    """The matrices of three `Frame`s, under the same names."""

    whole: Product
    observed: Product
    pooling: Product
    crowding: Product
    tight: Product
    energies: np.ndarray  # (G_ms, G_bs, G) of each cell's response, as it is seen


@kernel
def excess(grid: Grid, signal: np.ndarray) -> np.ndarray:
    """The periodogram of `signal` above the noise, as a mean over each cell's neighbours."""
    periodogram = _powers(analyse(grid.observed, signal))
    return analyse(grid.pooling, _add(1.0, periodogram, -1.0, grid.energies))


@kernel
def learn(
    grid: Grid,
    shares: np.ndarray,
    signal: np.ndarray,
    parts: tuple,
    penalties: np.ndarray,
    tolerances: np.ndarray,
    most_steps: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, bool]:
    """Improve the three `parts` of the powers in place, with `penalties` (3, G).

    Each cell's power is their sum times its entry in `shares`. There is one solve for each of
    `tolerances`. Returns the channel, what is unsolved of the signal, each cell's power and
    the noise's share in it, and whether every solve reached its tolerance.
    """
    solution = _zeros(signal)
    correlations, weights = analyse(grid.observed, solution), _times(shares, grid.energies)
    turn = 0
    while True:
        powers = _times(shares, _total(parts))  # (D1)
        noise_shares = _noise_shares(analyse(grid.crowding, powers))
        known = grid, signal, powers, noise_shares, solution, correlations
        unsolved, is_solved = _solve(known, tolerances[turn], most_steps)
        turn += 1
        if turn == len(tolerances) or not is_solved:
            channel = combine(grid.whole, _times(powers, correlations))
            return channel, unsolved, powers, noise_shares, is_solved
        found = analyse(grid.pooling, _times(shares, _powers(correlations)))
        expected = analyse(grid.pooling, _times(weights, noise_shares))
        for level in range(len(parts)):  # (D3)
            found, expected = _summed(found, parts[level]), _summed(expected, parts[level])
            _update(parts[level], found, expected, penalties[level])


@compiled
def _solve(known: tuple, tolerance: float, most_steps: int) -> tuple[np.ndarray, bool]:
    """Improve the solution of (D2), and its correlations with the cells, in place by conjugate
    gradients. Returns what it still leaves of the signal, and whether that is little enough."""
    grid, signal, powers, noise_shares, solution, correlations = known
    signal_shares = _signal_shares(noise_shares, len(grid.tight.delays) // 2)
    # The powers have changed, and the last solution unscaled can be far worse than none.
    image = _add(1.0, combine(grid.observed, _times(powers, correlations)), 1.0, solution)
    length = _inner(solution, signal) / (_inner(solution, image) + 1e-30)
    _add(length, solution, 0.0, solution)
    _add(length, correlations, 0.0, correlations)
    unsolved, direction, before = _add(-length, image, 1.0, signal), _zeros(signal), np.inf
    for _ in range(most_steps):
        held = combine(grid.tight, _times(signal_shares, analyse(grid.tight, unsolved)))
        scaled = _add(-1.0, held, 1.0, unsolved)
        size = _inner(unsolved, scaled)
        if not size > tolerance * signal.size / 2:
            return unsolved, True
        along = analyse(grid.observed, _add(size / before, direction, 1.0, scaled))
        image = _add(1.0, combine(grid.observed, _times(powers, along)), 1.0, direction)
        length, before = size / _inner(direction, image), size
        _add(1.0, solution, length, direction)
        _add(1.0, correlations, length, along)
        _add(1.0, unsolved, -length, image)
    return unsolved, False


@compiled
def _update(part: np.ndarray, found: np.ndarray, expected: np.ndarray, penalty: np.ndarray) -> None:
    """With the ratio to the power of 5/4, three rounds do what takes four of MacKay's own."""
    for i in range(part.shape[0]):
        for j in range(part.shape[1]):
            for k in range(part.shape[2]):
                ratio = found[i, j, k] / (penalty[k] * expected[i, j, k] + np.float32(1e-30))
                power = part[i, j, k] * ratio * np.sqrt(np.sqrt(ratio))
                part[i, j, k] = min(max(power, np.float32(1e-9)), np.float32(1e9))


@compiled
def _total(parts: tuple) -> np.ndarray:
    """Of a cell's own power, the one that all AoDs share, and the one that all directions share."""
    own, across, everywhere = parts
    total = _zeros(own)
    for i in range(own.shape[0]):
        for j in range(own.shape[1]):
            for k in range(own.shape[2]):
                total[i, j, k] = own[i, j, k] + across[0, j, k] + everywhere[0, 0, k]
    return total


@compiled
def _summed(values: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Over the leading axes along which `part` has one entry."""
    if values.size == part.size:
        return values
    sums = _zeros(part)
    rows, flat = values.reshape((-1, sums.size)), sums.reshape(-1)
    for i in range(len(rows)):
        for k in range(len(flat)):
            flat[k] += rows[i, k]
    return sums


@compiled
def _noise_shares(levels: np.ndarray) -> np.ndarray:
    flat = levels.reshape(-1)
    for k in range(len(flat)):
        flat[k] = np.float32(1) / (flat[k] + np.float32(1))
    return levels


@compiled
def _signal_shares(noise_shares: np.ndarray, delays: int) -> np.ndarray:
    """Of the first `delays`, which are those of the regular grid."""
    shares = np.empty((noise_shares.shape[0], noise_shares.shape[1], delays), np.float32)
    for i in range(shares.shape[0]):
        for j in range(shares.shape[1]):
            for k in range(delays):
                shares[i, j, k] = np.float32(1) - noise_shares[i, j, k]
    return shares


@compiled
def _powers(cells: np.ndarray) -> np.ndarray:
    powers = np.empty((len(cells) // 2, cells.shape[1], cells.shape[2]), np.float32)
    parts, flat = cells.reshape((2, -1)), powers.reshape(-1)
    for k in range(len(flat)):
        flat[k] = parts[0, k] * parts[0, k] + parts[1, k] * parts[1, k]
    return powers


@compiled
def _times(factors: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A real factor for each of the real or complex `cells`."""
    result, own = np.empty(cells.shape, np.float32), factors.reshape(-1)
    parts, flat = cells.reshape((-1, len(own))), result.reshape((-1, len(own)))
    for i in range(len(flat)):
        for k in range(len(own)):
            flat[i, k] = own[k] * parts[i, k]
    return result


@compiled
def _add(a: float, x: np.ndarray, b: float, y: np.ndarray) -> np.ndarray:
    """Returns `x`, which has become a x + b y."""
    ours, theirs = x.reshape(-1), y.reshape(-1)
    for k in range(len(ours)):
        ours[k] = np.float32(a) * ours[k] + np.float32(b) * theirs[k]
    return x


@compiled
def _inner(x: np.ndarray, y: np.ndarray) -> float:
    ours, theirs, total = x.reshape(-1), y.reshape(-1), np.float32(0)
    for k in range(len(ours)):
        total += ours[k] * theirs[k]
    return np.float64(total)


@compiled
def _zeros(like: np.ndarray) -> np.ndarray:
    return np.zeros(like.shape, np.float32)
