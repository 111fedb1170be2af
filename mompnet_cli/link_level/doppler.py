"""From a stream's channels at its pilot symbols to those at all symbols of the slot."""

import numpy as np

from mompnet_cli.physics.vectors import ROUNDING


def interpolation(
    channels: np.ndarray, errors: np.ndarray, symbols: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Wiener's interpolation for a Gaussian Doppler spectrum, whose centre and width are fitted.

    It takes `channels` (n, P, values) at the ascending `symbols` (P,), and the variances (n, P) of
    their errors. It returns the weights (n, count, P) that give the channels at all `count`
    symbols, and the variances (n, count) there.
    """
    if len(symbols) == 1:
        return np.ones((len(channels), count, 1), channels.dtype), np.repeat(errors, count, axis=1)
    steps, exact = np.diff(symbols), channels.astype(complex)
    powers = np.vecdot(exact, exact).real / exact.shape[2] + 1e-300
    products = np.vecdot(exact[:, :-1], exact[:, 1:]) / exact.shape[2]
    coherence = np.abs(products) / np.sqrt(powers[:, :-1]) / np.sqrt(powers[:, 1:])
    centres = np.angle(products) @ steps / (steps @ steps)
    decays = -np.log(np.clip(coherence, 1e-3, 1)).sum(axis=1) / (steps @ steps)

    lags = np.arange(count)[:, None] - symbols
    correlations = np.exp(1j * centres[:, None, None] * lags - decays[:, None, None] * lags**2)
    # The estimates are denoised already, so the result passes through them.
    weights = correlations @ np.linalg.inv(
        correlations[:, symbols] + ROUNDING * np.eye(len(symbols))
    )
    unforeseen = np.maximum(1 - np.vecdot(correlations, weights).real, 0)
    # Errors in a slow channel are much alike from one pilot symbol to the next.
    carried = np.abs(weights) @ errors[..., None] / np.abs(weights).sum(axis=2, keepdims=True)
    variances = carried[..., 0] + unforeseen * powers.mean(axis=1, keepdims=True)
    return weights.astype(channels.dtype), variances
