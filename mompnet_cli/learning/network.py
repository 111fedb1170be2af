"""MOMPnet: MOMP unfolded into a network whose only weights are the hardware's parameters."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mompnet_cli.calibration.hardware_models import HARDWARE_MODELS
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common import limits
from mompnet_cli.common.errors import require
from mompnet_cli.common.parallel import parallel_map, split_rows, worker_count
from mompnet_cli.common.rows import concatenate
from mompnet_cli.learning.backend import keras, tensors, tf
from mompnet_cli.learning.backend.keras_fitting import ChannelModel
from mompnet_cli.learning.backend.keras_weights import name_weights
from mompnet_cli.learning.backend.tensors import TENSORFLOW
from mompnet_cli.learning.initialization.start import initialize
from mompnet_cli.learning.settings import PAPER_PARAMETERS, Training
from mompnet_cli.physics import blocks, paths
from mompnet_cli.physics.hardware import BS, MS, Hardware, block_name, names_of
from mompnet_cli.physics.manifold import SINGLE, Manifold, Tensor
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import System, centred
from mompnet_cli.physics.vectors import ROUNDING
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.settings import Recovery

_PILOT_SPACING_HZ = 1.44e6  # Paper: the default of `system.pilot_spacing_hz`.
_CONFIG_KEYS = ("system", "users", "blocks", "learn", "told", "estimator", "hardware")


@keras.saving.register_keras_serializable("mompnet")
class MOMPnet(ChannelModel):
    """Algorithm 1, unfolded into a `keras.Model` whose weights are the hardware (section IV-C).

    `net((observations, user, noise_variance))` gives channel estimates in the observations' units.
    Observations are complex (n, bs, ms, subcarrier), with NaN for whatever is not observed.
    `user` holds indices, and the variance is one number or one for each.

    The compiled searches choose the atoms, which has no gradient. The atoms, their least-squares
    gains and the channel are differentiable, in the hardware and in the observations.
    With one MS antenna and one subcarrier this is the paper's OMPnet.

    The weights are in the dictionary `net.hardware`, by the name of their block. A complex block
    has its real and imaginary parts in rows 0 and 1 of its second axis.

    Args:
        shape: The numbers of BS antennas, MS antennas and subcarriers, which are half a wavelength
            and 1.44 MHz apart. Default: (16, 8, 128).
        users: How many MSs there are, or their labels. Default: 10.
        learn: The trainable blocks, as in `Training.learn`. Default: the paper's four.
        estimator: "paper", "offgrid" or a `Recovery`. Default: that of `hardware`.
        hardware: "paper" or "full", which adds its own blocks to `learn`. Default: "paper".
        combiners: W, (BS antennas, BS beams), if the observations are Wᴴ H F. All its beams are
            taken to be received at once. Default: none.
        precoders: F, (MS antennas, MS beams). Default: none.
        keywords: Passed on to `keras.Model`, such as `name`.
    """

    def __init__(
        self,
        shape: Sequence[int] | System = (16, 8, 128),
        users: int | Sequence[str] = 10,
        learn: Sequence[str] = PAPER_PARAMETERS,
        estimator: str | Recovery | None = None,
        hardware: str = "paper",
        combiners: ArrayLike | None = None,
        precoders: ArrayLike | None = None,
        **keywords: Any,
    ) -> None:
        super().__init__(**{"dtype": "float64", "autocast": False} | keywords)
        self.supports_jit = False
        system = shape if isinstance(shape, System) else _designed(shape, combiners, precoders)
        labels = [str(u) for u in (range(users) if isinstance(users, int | np.integer) else users)]
        require(1 <= len(labels) <= limits.MAX_USERS, f"users must be 1 to {limits.MAX_USERS:,}.")
        origin = Calibration.nominal(system, labels, Recovery()).as_kind(hardware)
        training = Training(list(learn))
        self.learn = tuple(training.learnable(system.extents, hardware, system.hidden_ends))
        held = [*training.learnable(system.extents, "paper"), *self.learn]
        self._origin = replace(
            origin,
            hardware=system.including(origin.hardware, held),
            recovery=origin.recovery.overridden(estimator),
        )

        self.hardware = {
            name: self.add_weight(
                values.shape, "zeros", trainable=name in self.learn, name=name, autocast=False
            )
            for name, values in _as_real(self._origin.hardware).items()
        }
        self.assign(self._origin.hardware)
        self.built = True

    @classmethod
    def from_calibration(
        cls, calibration: Calibration, learn: Sequence[str] | None = None
    ) -> MOMPnet:
        """A network that starts from `calibration`, and trains `learn` or else the usual blocks."""
        if learn is None:
            system = calibration.system
            learn = Training().learnable(system.extents, calibration.kind, system.hidden_ends)
        held = [*names_of(calibration.hardware), *learn]
        net = cls(calibration.system, calibration.labels, held, calibration.recovery)
        net._resume(learn, calibration.kind, calibration.told)
        net.assign(calibration.hardware)
        return net

    def _resume(self, learn: Sequence[str], kind: str, told: dict[str, Any]) -> None:
        """Freeze all but `learn`, and take over what a calibration knows besides its values."""
        self.learn = tuple(name for name in self.learn if name in learn)
        for name, variable in self.hardware.items():
            variable.trainable = name in self.learn
        self._origin = replace(self._origin, told=told, kind=kind)

    @cached_property
    def system(self) -> System:
        """The arrays and the pilots, as designed."""
        return self._origin.system.with_waves(self._origin.recovery.modelled)

    @property
    def recovery(self) -> Recovery:
        """The estimator and its settings. It can be set, as to train with fewer `max_atoms`."""
        return self._origin.recovery

    @recovery.setter
    def recovery(self, recovery: Recovery) -> None:
        self._origin = replace(self._origin, recovery=recovery)

    def assign(self, hardware: Hardware) -> None:
        """Set the weights, for example to `calibration.hardware`."""
        for name, values in _as_real(hardware).items():
            variable = self.hardware[name].value  # Keras's wrapper takes longer than a small step.
            if not np.array_equal(variable.numpy(), values):
                variable.assign(values, read_value=False)

    def adapt(self, inputs: Sequence[Any]) -> None:
        """Initialize the hardware from (observations, user, noise_variance), for any phases.

        `fit` does so itself the first time, if it is given arrays.
        """
        y = np.asarray(inputs[0], np.complex64)
        user, variances = (np.broadcast_to(np.ravel(x), len(y)) for x in inputs[1:])
        model = self.calibration()
        data = Observations(self.system, y, variances, user.astype(int), model.labels)
        fresh = {BS: np.zeros(1, int), MS: np.unique(data.users)}
        fresh |= {axis: np.zeros(0, int) for axis in self.system.hidden_ends}
        self.assign(initialize(data, np.arange(len(y)), model.hardware, fresh))

    def fit(self, x: Any = None, *arguments: Any, **keywords: Any) -> Any:
        """Keras's `fit`. Without a target `y`, it minimizes the paper's unsupervised cost (4)."""
        model = self.calibration()
        if model.hardware_model.any_phases and model.is_nominal and isinstance(x, tuple | list):
            self.adapt(x)
        return super().fit(x, *arguments, **keywords)

    def calibration(self) -> Calibration:
        """The hardware as it stands, for `estimate` and `calibrate`."""
        return self._calibration({name: value.numpy() for name, value in self.hardware.items()})

    def _calibration(self, reals: Mapping[str, np.ndarray]) -> Calibration:
        values = self.blocks(reals, lambda real, imag: real + 1j * imag)
        return replace(self._origin, hardware=Hardware.of(values))

    def blocks(self, reals: Mapping[str, Any], join: Any = tf.complex) -> list[dict[str, Any]]:
        """As `Hardware.blocks`, from values like those of the variables."""

        def value(block: str, real: Any) -> Any:
            return join(real[:, 0], real[:, 1]) if blocks.is_complex(block) else real

        return [
            {block: value(block, reals[block_name(axis, block)]) for block in names}
            for axis, names in enumerate(self._origin.hardware.blocks)
        ]

    def _values(self) -> dict[str, tf.Tensor]:
        return {name: tf.convert_to_tensor(value) for name, value in self.hardware.items()}

    def manifolds(self, observed: bool) -> list[Manifold]:
        """The response along each axis: at the outputs if `observed`, or else at every element."""
        return self.system.manifolds(self.blocks(self._values()), observed, TENSORFLOW)

    def responses(
        self, manifolds: list[Manifold], coordinates: tf.Tensor, user: tf.Tensor, gaps: Any = ()
    ) -> list[tf.Tensor]:
        """The factors (n, K, N) of each atom, through any mask or projector in `gaps`."""
        own = [each.of_users(user, TENSORFLOW) for each in manifolds]
        is_whole = tuple(each.mixing.shape[1] for each in own) == self.system.shape
        measurement = self.system.measurement.whole if is_whole else self.system.measurement
        factors = measurement.atoms(own, coordinates, TENSORFLOW)
        for axis, gap in enumerate(self.or_none(gaps) if gaps else ()):
            factors[axis] = Manifold(gap, None).mix(factors[axis], TENSORFLOW)
        return factors

    @property
    def no_gaps(self) -> list[np.ndarray]:
        """The `gaps` of a complete observation. Only programs for release 0.3 need them."""
        return [(np.eye(len(a)) if a.mixes else np.ones(len(a)))[None] for a in self.system.axes]

    def or_none(self, gaps: Sequence[Any]) -> list[Any]:
        """`gaps`, with `no_gaps` in place of None."""
        return [none if own is None else own for own, none in zip(gaps, self.no_gaps, strict=True)]

    def misfit(
        self, observations: Tensor, user: Tensor, coordinates: Tensor, gains: Tensor, gaps: Any = ()
    ) -> tf.Tensor:
        """‖y - ĥ‖² - ‖y‖² for the given paths and the outputs y, without forming ĥ.

        The choice of atoms has no gradient, and at the least-squares optimum the residual is
        stationary in the gains. So the gradient of this is that of the paper's cost (4).
        """
        manifolds = self.manifolds(observed=True)
        factors = self.responses(manifolds, coordinates, user, gaps)
        gains = self.system.measurement.for_terms(gains, TENSORFLOW)
        aligned = self.system.measurement.delayed(observations, manifolds, user, True, TENSORFLOW)
        fitted = tf.linalg.matvec(paths.gram(factors, TENSORFLOW), gains)
        terms = fitted - 2 * paths.correlations(factors, aligned, TENSORFLOW)
        return tf.reduce_sum(tf.math.real(tf.math.conj(gains) * terms), 1)

    def call(self, inputs: Sequence[Any]) -> tf.Tensor:
        """The forward pass. The search gives the support I, and the rest of Algorithm 1 follows."""
        require(len(inputs) == 3, "MOMPnet takes (observations, user, noise_variance).")
        observations = tf.cast(inputs[0], tf.complex64)
        shape = self.system.observed_shape
        require(
            observations.shape.is_compatible_with((None, *shape)),
            f"Observations are {observations.shape}, and must be (n, *{shape}).",
        )
        user, variances = (
            tf.broadcast_to(tf.reshape(tf.cast(values, dtype), [-1]), tf.shape(observations)[:1])
            for values, dtype in zip(inputs[1:], (tf.int32, tf.float64), strict=True)
        )
        coordinates, gains, norms, inverse, *diffuse = self._search(observations, user, variances)
        measurement, norms = self.system.measurement, tf.reshape(norms, [-1, *[1] * len(shape)])

        # D_I, as one factor for each axis, and x* = argmin ‖y - D_I x‖.
        observed, whole = self.manifolds(observed=True), self.manifolds(observed=False)
        factors = self.responses(observed, coordinates, user)
        unit = tensors.outputs(measurement, observations) / norms
        unit = measurement.delayed(unit, observed, user, True, TENSORFLOW)

        def solved(outputs: tf.Tensor) -> tf.Tensor:
            """The gain of each term."""
            correlations = TENSORFLOW.complex(paths.correlations(factors, outputs, TENSORFLOW))
            return TENSORFLOW.working(tf.linalg.matvec(inverse, correlations))

        fitted = paths.sum_of_paths(factors, tf.stop_gradient(solved(unit))[..., None], TENSORFLOW)
        change = solved(unit - tensors.projected(measurement, observations, fitted))
        # The values are the search's own, and they move as least squares does.
        gains += change - tf.stop_gradient(change)
        factors = self.responses(whole, coordinates, user)
        channels = paths.sum_of_paths(factors, gains[..., None], TENSORFLOW)
        return sum(diffuse, measurement.whole.delayed(channels, whole, user, xp=TENSORFLOW) * norms)

    def _search(self, *batch: tf.Tensor) -> list[tf.Tensor]:
        """The atoms' coordinates and gains, for the observations at unit norm; those norms; the
        inverse of the atoms' Gram matrix; and any diffuse part. None of them has a gradient."""
        with_diffuse = self._origin.recovery.diffuse

        def search(y: np.ndarray, user: np.ndarray, variances: np.ndarray, *reals: Any) -> tuple:
            model = self._calibration(dict(zip(self.hardware, reals, strict=True)))
            require(
                ((user >= 0) & (user < len(model.labels))).all(),
                f"user must hold indices from 0 to {len(model.labels) - 1}.",
            )
            estimator = PathEstimator(model.system, model.hardware, model.recovery)
            pieces = split_rows(np.arange(len(y)), -(-len(y) // worker_count()))

            def of_rows(rows: np.ndarray) -> tuple:
                if not with_diffuse:
                    return (estimator.fit(y[rows], variances[rows], user[rows]),)
                channels, fit = estimator.estimate(y[rows], variances[rows], user[rows])
                return fit, channels - estimator.channels(fit, user[rows])

            fits, *diffuse = zip(*parallel_map(of_rows, pieces), strict=True)
            fit = concatenate(fits).trimmed()
            (coordinates, gains), own = fit.as_atoms(), estimator.measurement
            outputs, manifolds = estimator.system.observe(y), estimator.manifolds(user)
            gram = own.summed(outputs.gram(own.atoms(manifolds, coordinates)))
            present = (gains != 0)[:, None] & (gains != 0)[..., None]
            ridge = ROUNDING * own.size * own.gain * np.eye(gains.shape[1])
            inverse = present * np.linalg.inv(present * gram + ridge)
            inverse = own.for_terms(own.for_terms(inverse).mT).mT
            unit = map(SINGLE.working, (own.for_terms(gains) / fit.norms[:, None], fit.norms))
            return coordinates, *unit, inverse, *map(np.concatenate, diffuse)

        results = [
            tf.TensorSpec((None, None, len(self.system.measurement.coordinates)), tf.float64),
            tf.TensorSpec((None, None), tf.complex64),
            tf.TensorSpec((None,), tf.complex64),
            tf.TensorSpec((None, None, None), tf.complex128),
        ]
        if with_diffuse:
            results.append(tf.TensorSpec((None, *self.system.shape), tf.complex64))
        return tensors.from_numpy(search, [*batch, *self._values().values()], results)

    def observed_part(self, channels: tf.Tensor) -> tf.Tensor:
        """What complete observations of `channels` would hold, after any beams and whitening."""
        return self.system.measurement(channels, TENSORFLOW)

    def beside_observations(self, observations: tf.Tensor, channels: tf.Tensor) -> list[tf.Tensor]:
        """The `observations`, and what they would hold of `channels`."""
        measurement = self.system.measurement
        expected = tensors.projected(measurement, observations, self.observed_part(channels))
        return [tensors.outputs(measurement, observations), expected]

    def get_config(self) -> dict[str, Any]:
        """All but the weights, for a `.keras` file."""
        system = {name: _as_plain(value) for name, value in asdict(self.system).items()}
        del system["waves"]  # They go with the estimator.
        return {
            "system": system,
            "users": list(self._origin.labels),
            "blocks": list(self.hardware),
            "learn": [name for name, weight in self.hardware.items() if weight.trainable],
            "told": self._origin.told,
            "estimator": self._origin.recovery.stored(),
            "hardware": self._origin.kind,
            "name": self.name,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> MOMPnet:
        """The inverse of `get_config`. Entries that a subclass adds are passed on as keywords."""
        system = {name: _from_plain(value) for name, value in config["system"].items()}
        recovery, kind = Recovery(**config["estimator"]), config["hardware"]
        held = config.get("blocks") or [*config["learn"], *HARDWARE_MODELS[kind].blocks]
        keywords = {name: value for name, value in config.items() if name not in _CONFIG_KEYS}
        net = cls(System(**system), config["users"], held, recovery, **keywords)
        net._resume(config["learn"], kind, config.get("told", {}))
        return net

    @property
    def _added_weights(self) -> dict[str, Any]:
        """Those that a subclass has added to the model itself. Keras saves those of its layers."""
        taken = {id(weight) for weight in self.hardware.values()}
        own = (*self._trainable_variables, *self._non_trainable_variables)
        added = (weight for weight in own if id(weight) not in taken)
        return {f"added_{index}": weight for index, weight in enumerate(added)}

    def save_own_variables(self, store: Any) -> None:
        """By name. Keras's own order depends on which weights were trainable at first."""
        for name, weight in (self._added_weights | self.hardware).items():
            store[name] = weight

    def load_own_variables(self, store: Any) -> None:
        """From a file of any release."""
        weights = {key: np.asarray(store[key]) for key in store.keys()}  # noqa: SIM118 - no dict
        if "0" in weights:
            numbered = [weights[str(index)] for index in range(len(weights))]
            nominal = _as_real(self._origin.hardware)
            weights = name_weights(numbered, nominal, self.learn, self.compiled)
        ours = self._added_weights | self.hardware
        if self._added_weights and weights.keys() == self.hardware.keys():
            ours = dict(self.hardware)
            warnings.warn(
                f"The file holds only the hardware, so the weights that {type(self).__name__} adds "
                "keep their present values. Before version 0.4.0, mompnet did not save those.",
                stacklevel=2,
            )
        require(
            {name: values.shape for name, values in weights.items()}
            == {name: weight.shape for name, weight in ours.items()},
            "The file's weights are not those of this MOMPnet. Check its arguments.",
        )
        for name, values in weights.items():
            ours[name].assign(values)


def _designed(shape: Sequence[int], *beams: ArrayLike | None) -> System:
    require(len(shape) == 3, "shape must be (BS antennas, MS antennas, subcarriers).")
    limits.check_shape(1, tuple(shape))
    system = System(shape[0], shape[1], centred(shape[2], _PILOT_SPACING_HZ))
    for axis, (name, given) in enumerate(zip(("combiners", "precoders"), beams, strict=True)):
        if given is not None:
            matrix = np.asarray(given, complex)
            require(
                matrix.ndim == 2 and len(matrix) == shape[axis] and np.isfinite(matrix).all(),
                f"{name} has the shape {matrix.shape}. It must be finite, with a row for each of "
                f"the {shape[axis]} antennas in `shape` and a column for each beam.",
            )
            system = replace(system, **{name: matrix})  # type: ignore[arg-type]
    return replace(system, rf_chains=system.observed_shape[BS] if beams[0] is not None else 1)


def _as_plain(value: Any) -> Any:
    if np.iscomplexobj(value):
        return {"real": value.real.tolist(), "imag": value.imag.tolist()}
    return np.asarray(value).tolist()


def _from_plain(value: Any) -> Any:
    if isinstance(value, dict):
        return np.array(value["real"]) + 1j * np.array(value["imag"])
    return np.array(value, None if value else int) if isinstance(value, list) else value


def _as_real(hardware: Hardware) -> dict[str, np.ndarray]:
    return {
        block_name(axis, name): np.stack([v.real, v.imag], 1) if blocks.is_complex(name) else v
        for axis, values in enumerate(hardware.blocks)
        for name, v in values.items()
    }
