"""What an estimator could reach if it were told about the true paths."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mompnet_cli.physics.channels import atoms, synthesize
from mompnet_cli.physics.hardware import Hardware
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.paths import Multipath, correlations, gram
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
    (factors, true), outputs = atoms(system, hardware, paths, users), system.observe(observations)
    is_path = outputs.shared.for_terms(true)[..., None] != 0
    factors = [a.apply(f, 2) * is_path for a, f in zip(system.axes, factors, strict=True)]
    own, devices = hardware.of_users(users)
    manifolds = outputs.shared.manifolds(own.blocks)
    aligned = outputs.shared.delayed(outputs.values, manifolds, devices, undo=True)
    products = outputs.shared.summed(outputs.gram(factors))
    matched = outputs.shared.summed(correlations(factors, aligned))
    if variances is None:
        gains = np.matvec(np.linalg.pinv(products, rcond=1e-12, hermitian=True), matched)
    else:
        powers = np.abs(true) ** 2 / np.maximum(variances, 1e-300)[:, None]
        matrices = powers[..., None] * products + np.eye(true.shape[1])
        gains = np.linalg.solve(matrices, (powers * matched)[..., None])[..., 0]
    fitted = replace(paths, gains=gains.reshape(paths.gains.shape))
    return synthesize(system, hardware, fitted, users)


def cramer_rao(
    measurement: Measurement, paths: Multipath, noise_variances: np.ndarray
) -> np.ndarray:
    """The least E‖ĥ - h‖² of an unbiased estimator that knows the hardware and the path count.

    The bound on a function of the parameters is tr(J F⁻¹ Jᴴ) with F = (2/σ²) Re JᴴJ, which is
    σ²/2 for each real parameter: a complex gain, a delay, up to two angles at each end and any
    curvature, for each path.
    """
    return noise_variances * np.minimum(paths.counts * measurement.absorbed, measurement.whole.size)


def cramer_rao_through(
    measurements: Sequence[Measurement], hardware: Hardware, paths: Multipath, users: np.ndarray
) -> np.ndarray:
    """The same bound over σ², for observations whose own `measurements` have beams or gaps.

    The Fisher information then comes from what is observed of J, and the error from all of J.
    """
    bounds = np.zeros(len(users))
    for row in np.flatnonzero(paths.counts).tolist():
        own, coordinates = measurements[row], paths.coordinates[[row], : paths.counts[row]]
        manifolds = own.whole.manifolds(hardware.of_users(users[[row]])[0].blocks)
        stacks = (own.with_slopes(axis, each, coordinates) for axis, each in enumerate(manifolds))
        factors = [stack[:, np.append(rows[: paths.counts[row]], rows)] for stack, rows in stacks]
        gains = paths.gains[row, : paths.counts[row]]
        turns = np.exp(1j * np.angle(np.tile(gains, coordinates.shape[2])))
        scales = np.concatenate([np.repeat([1, 1j], len(gains)), turns])
        observed = [axis.apply(each, 2) for axis, each in zip(own.axes, factors, strict=True)]
        whole, information = (
            (scales.conj()[:, None] * each[0] * scales).real
            for each in (own.whole.gram(factors), own.gram(observed))
        )
        ridge = _ROUNDING * np.diag(own.gain * whole.diagonal() + whole.diagonal().mean())
        bounds[row] = np.trace(np.linalg.solve(information + ridge, whole)) / 2
    return bounds


def path_energies(
    system: System, hardware: Hardware, paths: Multipath, users: np.ndarray
) -> np.ndarray:
    """The energy that each path would have alone, (n, K)."""
    factors, gains = atoms(system, hardware, paths, users)
    own = [each.reshape(gains.size, system.measurement.terms, -1) for each in factors]
    energies = np.abs(gains.ravel()) ** 2 * gram(own).sum(axis=(1, 2)).real
    return energies.reshape(*paths.gains.shape[:2], -1).sum(axis=2)
