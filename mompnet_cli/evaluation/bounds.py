"""What an estimator could reach if it were told about the true paths."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mompnet_cli.physics.channels import Multipath, atoms, synthesize
from mompnet_cli.physics.hardware import Hardware
from mompnet_cli.physics.manifold import Manifold
from mompnet_cli.physics.system import System

_ROUNDING = 1e-13  # Rounding: of double precision, for paths that are nearly the same.


def genie(
    system: System,
    hardware: Hardware,
    paths: Multipath,
    users: np.ndarray,
    observations: np.ndarray,
    variances: np.ndarray | None = None,
) -> np.ndarray:
    """Least squares on the true atoms: only the path gains are estimated. With the noise
    `variances` it is the LMMSE estimate that also knows each gain's power."""
    (factors, true), observed = atoms(system, hardware, paths, users), system.observe(observations)
    bs, ms, delay = (
        f.conj() * (true != 0)[..., None] for f in _seen(system, factors, observed.gaps)
    )
    gram = math.prod(factor @ factor.conj().swapaxes(1, 2) for factor in (bs, ms, delay))
    values = system.behind_chains(observed.values, hardware, users, undo=True, observed_only=True)
    matrices = values.reshape(len(users), -1, values.shape[3])
    partial = (matrices @ delay.swapaxes(1, 2)).reshape(*values.shape[:3], -1)
    correlations = np.einsum("nbmk,nkb,nkm->nk", partial, bs, ms)
    if variances is None:
        gains = np.matvec(np.linalg.pinv(gram, rcond=1e-12, hermitian=True), correlations)
    else:
        powers = np.abs(true) ** 2 / np.maximum(variances, 1e-300)[:, None]
        matrices = powers[..., None] * gram + np.eye(true.shape[1])
        gains = np.linalg.solve(matrices, (powers * correlations)[..., None])[..., 0]
    return synthesize(
        system, hardware, replace(paths, gains=gains.reshape(paths.gains.shape)), users
    )


def _seen(system: System, factors: list[np.ndarray], gaps: Sequence) -> list[np.ndarray]:
    """What observations with these `gaps` hold of responses (n, K, N) along each axis."""
    return [
        Manifold(None, None, gaps=own).without_gaps(sensing.apply(factor, 2))
        for sensing, factor, own in zip(system.sensing, factors, gaps, strict=True)
    ]


def cramer_rao(system: System, paths: Multipath, noise_variances: np.ndarray) -> np.ndarray:
    """The least E‖ĥ - h‖² of an unbiased estimator that knows the hardware and the path count.

    The bound on a function of the parameters is tr(J F⁻¹ Jᴴ) with F = (2/σ²) Re JᴴJ, which is
    σ²/2 for each real parameter: a complex gain, a delay and up to two angles at each end, for each
    path.
    """
    seen = [
        min(design.shape[1], 2)
        for design, n in zip(system.designs, system.extents, strict=True)
        if n > 1
    ]
    parameters = paths.counts * (2 * math.prod(paths.gains.shape[2:]) + sum(seen))
    return noise_variances / 2 * np.minimum(parameters, 2 * math.prod(system.shape))


def cramer_rao_through(
    system: System,
    hardware: Hardware,
    paths: Multipath,
    users: np.ndarray,
    gaps: Sequence[np.ndarray | None],
) -> np.ndarray:
    """The same bound over σ², for observations that have beams or `gaps`.

    The Fisher information then comes from what is observed of J, and the error from all of J.
    """
    bounds = np.zeros(len(users))
    for row in np.flatnonzero(paths.counts):
        own = hardware.of_users(users[[row]])[0]
        coordinates, factors = paths.coordinates[[row], : paths.counts[row]], []
        for manifold, columns in zip(system.manifolds(own.blocks), system.columns, strict=True):
            stack = manifold.with_slopes(manifold.waves(coordinates[..., columns]))
            picks = np.zeros(1 + coordinates.shape[2], int)
            picks[1:][columns] = np.arange(1, len(stack))
            factors.append(np.concatenate(stack[[0, *picks]], 1))
        gains = paths.gains[row, : paths.counts[row]]
        turns = np.exp(1j * np.angle(np.tile(gains, coordinates.shape[2])))
        scales = np.concatenate([np.repeat([1, 1j], len(gains)), turns])
        seen = _seen(system, factors, [None if each is None else each[[row]] for each in gaps])
        whole, information = (
            (scales.conj()[:, None] * math.prod(f[0].conj() @ f[0].T for f in each) * scales).real
            for each in (factors, seen)
        )
        ridge = _ROUNDING * np.diag(system.gain * whole.diagonal() + whole.diagonal().mean())
        bounds[row] = np.trace(np.linalg.solve(information + ridge, whole)) / 2
    return bounds


def path_energies(
    system: System, hardware: Hardware, paths: Multipath, users: np.ndarray
) -> np.ndarray:
    """The energy that each path would have alone, (n, K)."""
    factors, gains = atoms(system, hardware, paths, users)
    energies = np.abs(gains) ** 2 * math.prod(np.sum(np.abs(f) ** 2, axis=2) for f in factors)
    return energies.reshape(*paths.gains.shape[:2], -1).sum(axis=2)
