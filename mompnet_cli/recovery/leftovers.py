"""What an estimate leaves of an observation beyond its noise, whatever the model got wrong."""

import numpy as np

from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.outputs import Outputs
from mompnet_cli.physics.vectors import ROUNDING, power
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.recovery.threshold import above_noise

_MOST_STEPS = 30  # Budget: of conjugate gradients. Without beams, the first one is exact.


def account_for_leftovers(
    channels: np.ndarray, outputs: Outputs, fit: Fit, adds_them_back: bool
) -> None:
    """Count them among the errors of `fit`, and perhaps add them to the `channels`, in place.

    They are taken for a white part of the channel. Its Wiener estimate is James and Stein's, and so
    is never worse on average than the observed values themselves.
    """

    def excess(residual_energies: np.ndarray, rows: slice | int) -> np.ndarray:
        """For each output. Single precision hides it below a floor."""
        resolved = residual_energies - ROUNDING * fit.observed_energies[rows]
        return above_noise(resolved, fit.sizes[rows], fit.noise_variances[rows]) / fit.sizes[rows]

    powers, whole = excess(fit.residual_energies, np.s_[:]), outputs.shared.whole.size
    for row in np.flatnonzero(powers * adds_them_back).tolist():
        own, variance = outputs.own[row], fit.noise_variances[row]
        residual = own.narrow(outputs.values[row]) - own(channels[row])
        powers[row] = left = excess(power(residual.ravel().astype(complex)), row)
        if left:
            share = left / (left + variance)
            channels[row] += share * _undone(own, residual, ridge=(1 - share) ** 2)
            fit.errors[row] *= 1 - share
            powers[row] *= 1 - share * min(own.size / whole, 1)
    fit.errors[:] += powers * whole / outputs.shared.gain


def _undone(own: Measurement, outputs: np.ndarray, ridge: float) -> np.ndarray:
    """The least channel that gives these `outputs`. A `ridge` from 0 to 1 keeps beams that are
    nearly alike from amplifying their noise, and changes nothing else."""
    from scipy.sparse.linalg import LinearOperator, cg

    def channel(weights: np.ndarray) -> np.ndarray:
        return own.adjoint(weights.reshape(outputs.shape)) / own.gain

    def covariance(weights: np.ndarray) -> np.ndarray:
        return (1 - ridge) * own(channel(weights)).ravel() + ridge * weights

    operator = LinearOperator((outputs.size,) * 2, covariance, dtype=complex)
    return channel(cg(operator, outputs.ravel().astype(complex), maxiter=_MOST_STEPS)[0])
