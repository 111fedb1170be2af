"""What a mini-batch says about the hardware: the forward and the backward pass of training."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.learning.backend import tf
from mompnet_cli.learning.backend.tensors import aligned_like, as_tensor
from mompnet_cli.learning.gauss_newton.curvature import PathSpace, with_curvature
from mompnet_cli.learning.gauss_newton.distant_coupling import DISTANT
from mompnet_cli.learning.gauss_newton.jacobians import Jacobian, differentiated_blocks
from mompnet_cli.learning.network import MOMPnet
from mompnet_cli.learning.optimizers import Derivatives
from mompnet_cli.learning.updates import Updater
from mompnet_cli.physics import blocks
from mompnet_cli.physics.hardware import BS, block_name, names_of, parse_block_name
from mompnet_cli.physics.manifold import Tensor
from mompnet_cli.physics.observations import KnownDirections
from mompnet_cli.physics.vectors import ROUNDING
from mompnet_cli.recovery.estimator import PathEstimator

_latest = threading.local()


class Descents(NamedTuple):
    """Minus half the gradient of a weighted sum of residual energies."""

    hardware: dict[str, np.ndarray]  # like each trainable variable
    paths: np.ndarray | None  # (n, unknowns) in the order of `PathSpace`


class Backward:
    """A network's derivatives, as graphs for batches and fits of every size."""

    def __init__(self, model: Calibration, updater: Updater) -> None:
        self.updater, self.network = updater, MOMPnet.from_calibration(model, updater.learned)
        self.descents = _differentiated(self.network, paths_too=updater.second_order)
        self.tangents = {
            axis: differentiated_blocks(model.system.designs[axis], values, names)
            for axis, values in enumerate(model.hardware.blocks)
            if (names := [n for n in values if block_name(axis, n) in updater.learned])
            and updater.second_order
        }

    @classmethod
    def shared(cls, model: Calibration, updater: Updater) -> "Backward":
        """Tracing takes longer than many steps, so each thread keeps the last one that it made."""
        system = [np.asarray(getattr(model.system, f.name)).tobytes() for f in fields(model.system)]
        hardware = len(model.labels), names_of(model.hardware), model.kind
        squint, curvature, taper, _ = model.recovery.modelled
        atoms = type(model.system), system, squint, curvature > 0, taper
        key = atoms, hardware, updater.learned, updater.second_order
        if getattr(_latest, "key", None) != key:
            _latest.backward, _latest.key = cls(model, updater), key
        return _latest.backward

    def at(self, estimator: PathEstimator) -> "Pass":
        """Load the estimator's hardware into the network, for the batches of one step."""
        self.network.assign(estimator.hardware)
        values, measurement, free = estimator.hardware.blocks, estimator.measurement, self.updater
        manifolds = measurement.whole.manifolds(values) if self.tangents else []
        jacobians = {
            a: Jacobian(of(values[a]), manifolds[a], free.parameters[a].basis, measurement, a)
            for a, of in self.tangents.items()
        }
        return Pass(estimator, self.descents, self.updater, jacobians)


def _differentiated(network: MOMPnet, paths_too: bool) -> Callable[..., Descents]:
    system, variables = network.system, {name: network.hardware[name] for name in network.learn}
    signature = [
        tf.TensorSpec((None, *system.measurement.shape), tf.complex64),
        tf.TensorSpec((None,), tf.int64),
        tf.TensorSpec((None, None, len(system.measurement.coordinates)), tf.float64),
        tf.TensorSpec((None, None), tf.complex64),
        tf.TensorSpec((None,), tf.float32),
    ]

    def backward(
        y: Tensor, user: Tensor, coordinates: Tensor, gains: Tensor, weights: Tensor
    ) -> tuple:
        paths = [gains, coordinates] if paths_too else []
        with tf.GradientTape() as tape:
            tape.watch(paths)
            misfits = network.misfit(y, user, coordinates, gains)
            reward = -0.5 * tf.reduce_sum(weights * misfits)
        slopes = tape.gradient(reward, (variables, paths))
        return tf.nest.map_structure(tf.convert_to_tensor, slopes)

    graph = tf.function(backward, autograph=False).get_concrete_function(*signature)

    def descents(*batch: np.ndarray) -> Descents:
        inputs = [
            as_tensor(np.asarray(values, spec.dtype.as_numpy_dtype))
            for values, spec in zip(batch, signature, strict=True)
        ]
        hardware, paths = tf.nest.map_structure(np.asarray, graph(*inputs))
        if not paths:
            return Descents(hardware, None)
        gains, coordinates = paths
        unknowns = gains.imag, gains.real, *coordinates.transpose(2, 0, 1)
        return Descents(hardware, np.hstack(unknowns))

    return descents


@dataclass(frozen=True)
class Pass:
    """One step's view of the hardware."""

    estimator: PathEstimator
    descents: Callable[..., Descents]
    updater: Updater
    jacobians: dict[int, Jacobian]  # of each axis whose curvature is wanted

    @cached_property
    def _zeros(self) -> list[np.ndarray]:
        return [0 * blocks.pack(values) for values in self.estimator.hardware.blocks]

    def __call__(
        self,
        observations: np.ndarray,
        noise_variances: np.ndarray,
        users: np.ndarray,
        known: KnownDirections | None = None,
    ) -> tuple[float, dict[int, Derivatives]]:
        """The loss Σ (‖y - ĥ‖² - Nσ²) / ‖y‖² of a batch, and its derivatives on each axis.

        This is the paper's cost (4), with each observation at unit norm. Gauss-Newton weighs them
        as in (G1) of equations.md, and holds the paths that have a `known` direction to that.
        """
        system, values = self.estimator.system, self.estimator.hardware.blocks
        outputs = system.observe(observations)
        aligned = outputs._replace(values=self.estimator.delayed(outputs.values, users, undo=True))
        fit = self.estimator.fit_aligned(aligned, noise_variances, users).trimmed()
        nonzero, scales = fit.observed_energies > 0, 1 / fit.norms
        residuals = fit.residual_energies * scales**2
        variances = noise_variances * scales**2 * nonzero
        filled = np.asarray(outputs.values, np.complex64)
        if outputs.has_gaps:  # An output that is set to its fitted value adds no gradient.
            fitted = self.estimator.delayed(self.estimator.outputs(fit, users), users)
            filled = filled + (fitted - outputs.project(fitted))
        unit = np.multiply(filled.T, scales.astype(np.float32), out=aligned_like(filled).T).T
        (coordinates, gains), weights = fit.as_atoms(), np.ones(len(users))
        gains = gains * scales[:, None]
        # Fisher information: twice the inverse of the noise and misfit per value.
        if self.jacobians:
            misfits = np.maximum(residuals, ROUNDING) / fit.sizes
            if self.estimator.recovery.diffuse:  # Scattering disturbs most where the paths are.
                misfits = np.maximum(misfits, fit.disturbances * scales**2)
            weights = 2 / misfits
        descents = self.descents(unit, users, coordinates, gains, weights)
        weights = weights * outputs.densities  # The curvature takes holes to be spread evenly.

        totals: dict[int, np.ndarray] = {}
        for name in self.updater.learned:
            axis, block = parse_block_name(name)
            total = totals.setdefault(axis, self._zeros[axis].copy())
            columns = blocks.layout(values[axis])[block]
            total[:, columns] = descents.hardware[name].reshape(len(total), -1)
        derivatives = {}
        for axis, total in totals.items():
            devices, counts = np.unique(users * system.axes[axis].per_user, return_counts=True)
            descent = total[devices] @ self.updater.parameters[axis].basis
            derivatives[axis] = Derivatives(devices, counts, descent, None)
        if descents.paths is not None:
            manifolds = outputs.manifolds(self.estimator.manifolds(users))
            space = PathSpace.of(outputs.shared, manifolds, coordinates, gains, variances)
            slopes = descents.paths
            if known is not None:
                space, slopes = space.held_to(known, system.periods[BS], slopes, weights)
            derivatives = with_curvature(self.jacobians, derivatives, space, slopes, users, weights)
        if descents.paths is not None and (distant := self.updater.distant):
            waves = self.jacobians[BS].waves(0, system.measurement.felt(BS, coordinates))
            gram = space.gram(BS, np.arange(len(users)), waves, weights)
            real, imag = descents.hardware["bs_crosstalk"][0]
            derivatives[DISTANT] = distant.derivatives(len(users), real + 1j * imag, gram)
        return float(np.sum(residuals - fit.sizes * variances)), derivatives
