"""A linear MMSE estimator whose covariance is a Kronecker product learned from noisy data."""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from mompnet_cli.common.parallel import parallel_map
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.manifold import SINGLE


def _covariance_sums(observations: np.ndarray, noise_variance: np.ndarray) -> list[np.ndarray]:
    """Σ (Y Yᴴ - noise) / ‖Y‖² along each axis. The weights keep near users from deciding it all."""
    weights = 1 / np.maximum(energy(observations), np.finfo(float).tiny)
    scaled = observations * np.sqrt(weights).astype(np.float32)[:, None, None, None]
    count, bs, ms, subcarriers = scaled.shape
    # As real numbers, Yᵀ Y is symmetric, and BLAS computes half of it.
    parts = scaled.reshape(-1, subcarriers).view(scaled.real.dtype)
    products = (parts.T @ parts).reshape(subcarriers, 2, subcarriers, 2)
    (rr, ri), (ir, ii) = products.transpose(1, 3, 0, 2)
    unfoldings = [scaled.reshape(count, bs, -1), scaled.reshape(-1, ms, subcarriers)]
    sums = [np.vecdot(y[:, None], y[:, :, None]).sum(axis=0) for y in unfoldings]
    noise = weights @ noise_variance * scaled[0].size
    return [s - noise / len(s) * np.eye(len(s)) for s in (*sums, rr + ii + 1j * (ir - ri))]


class KroneckerLmmse:
    """Cov(h) = ‖h‖² R_bs ⊗ R_ms ⊗ R_subcarrier, with ‖h‖² estimated from each observation.

    Where that covariance does not hold, the filter removes signal. Whatever it removes beyond the
    noise is therefore added back, in the share that minimizes Stein's unbiased estimate of the
    error. That keeps it from being worse than least squares.
    """

    bases: list[np.ndarray]  # the eigenvectors of each R
    spectrum: np.ndarray  # (bs, ms, subcarrier) products of their eigenvalues, summing to 1

    def fit(self, batches: Iterable[tuple[np.ndarray, ...]]) -> None:
        """From `batches` that each begin with observations and their noise variances."""
        sums = parallel_map(lambda batch: _covariance_sums(*batch[:2]), batches)
        totals = reduce(lambda a, b: [x + y for x, y in zip(a, b, strict=True)], sums)
        values, bases = zip(*map(np.linalg.eigh, totals), strict=True)
        positive = [np.maximum(v, 1e-12) for v in values]
        self.spectrum = reduce(np.multiply.outer, [v / v.sum() for v in positive])
        self.bases = [basis.astype(np.complex64) for basis in bases]

    def __call__(self, observations: np.ndarray, noise_variance: np.ndarray) -> np.ndarray:
        signal = np.maximum(energy(observations) - self.spectrum.size * noise_variance, 0)
        priors = signal[:, None, None, None] * self.spectrum
        totals = np.maximum(priors + noise_variance[:, None, None, None], np.finfo(float).tiny)
        coefficients = _transform(observations, [basis.conj().T for basis in self.bases])
        cuts = (1 - priors / totals).astype(np.float32)
        removed, noise = cuts * coefficients, noise_variance * cuts.sum(axis=(1, 2, 3))
        shares = noise / np.maximum(energy(removed), noise + np.finfo(float).tiny)
        kept = coefficients - shares.astype(np.float32)[:, None, None, None] * removed
        return _transform(kept, self.bases)


def _transform(tensors: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    bs, ms, subcarrier = matrices
    mixed = ms @ SINGLE.along(bs, tensors, 1)
    return (mixed.reshape(-1, len(subcarrier)) @ subcarrier.T).reshape(tensors.shape)
