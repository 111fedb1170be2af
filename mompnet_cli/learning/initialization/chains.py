"""The gain of each chain of an array that is otherwise known, from paths in any directions."""

import numpy as np

from mompnet_cli.learning.initialization.array_fit import ArrayModel, Match
from mompnet_cli.learning.initialization.directions import LEAST_MISFIT
from mompnet_cli.physics import layouts

_ROUNDS = 5  # Budget: of finding the directions, and then the gains.


def chain_gains(
    array: ArrayModel, vectors: np.ndarray, impurities: np.ndarray
) -> tuple[np.ndarray, Match]:
    """The gains (N,) behind which `array` best fits `vectors` (n, N), and that fit.

    They are sought from unit gains, and from the purest vector as if it came from broadside. So the
    cosines may all be shifted, and are searched twice as far as real ones reach.
    """
    grid, results = layouts.direction_grid(array.points, 3, reach=2), []
    purest = vectors[impurities.argmin()] * array.mixing.sum(axis=1).conj()
    for gains in (np.ones(len(purest), complex), np.exp(1j * np.angle(purest))):
        for _ in range(_ROUNDS):
            match = Match.best(array._replace(mixing=gains[:, None] * array.mixing), vectors, grid)
            expected = match.misfits + np.median(match.misfits) + impurities + LEAST_MISFIT
            fitted = match.signals @ array.mixing.T
            gains = 1 / expected @ (vectors * fitted.conj()) / (1 / expected @ np.abs(fitted) ** 2)
            gains /= np.sqrt(np.mean(np.abs(gains) ** 2))
        results.append((np.mean(np.log(match.misfits + impurities + LEAST_MISFIT)), gains, match))
    return min(results, key=lambda result: result[0])[1:]
