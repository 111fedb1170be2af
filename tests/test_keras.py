from dataclasses import replace
from functools import partial
from operator import attrgetter

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import SYSTEM, assert_same, plant, to_vectors

from mompnet_cli import InputError, MOMPnet, Recovery, estimate
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.evaluation.parameters import parameter_errors
from mompnet_cli.physics.channels import atoms as path_atoms
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.impairments import ArrayImpairments, Impairments
from mompnet_cli.recovery.estimator import PathEstimator

PLANTED = plant(120, seed=2)
Y, VARIANCES, USERS = PLANTED.everything
BATCH = (Y[:6], USERS[:6], VARIANCES[:6])


def network(estimator="paper", **options):
    return MOMPnet(SYSTEM.shape, 2, estimator=Recovery(estimator, max_atoms=6), **options)


def test_by_default_it_has_the_papers_130_weights():
    net = MOMPnet(shape=(16, 8, 128), users=10)
    assert isinstance(net, keras.Model)
    assert sum(np.prod(weight.shape) for weight in net.trainable_variables) == 130


@pytest.mark.parametrize("estimator", ["paper", "offgrid"])
def test_it_gives_the_estimators_channels_eagerly_and_in_a_graph(estimator):
    recovery = Recovery(estimator)
    net = MOMPnet.from_calibration(Calibration(SYSTEM, ["0", "1"], PLANTED.hardware, recovery))
    expected = PathEstimator(SYSTEM, PLANTED.hardware, recovery)(Y[:6], VARIANCES[:6], USERS[:6])[0]
    for channels in (net(BATCH), tf.function(net)(BATCH), net((*BATCH[:2], VARIANCES[0]))):
        np.testing.assert_allclose(channels, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("missing", [0, 0.3])
def test_the_gradient_of_any_loss_matches_finite_differences(missing):
    known = np.random.default_rng(1).random(Y[:2].shape) >= missing
    net, y = network(), tf.constant(np.where(known, 1e5 * Y[:2], np.nan))
    target, variances = 1e5 * PLANTED.channels[:2], 1e10 * VARIANCES[:2]
    with tf.GradientTape() as tape:
        tape.watch(y)
        loss = tf.reduce_sum(tf.abs(net((y, USERS[:2], variances)) - target) ** 2)
    slopes, input_slope = tape.gradient(loss, (net.trainable_variables, y))
    fit = PathEstimator(SYSTEM, net.calibration().hardware, Recovery(max_atoms=6)).fit(
        y.numpy(), variances, USERS[:2]
    )

    def literal(observations):
        factors = path_atoms(SYSTEM, net.calibration().hardware, fit, USERS[:2])[0]
        atoms = np.einsum("nkb,nkm,nks,nk->nbmsk", *factors, fit.present).reshape(2, 1024, -1)
        inverse = np.linalg.pinv(atoms * known.reshape(2, -1, 1))
        fitted = atoms @ inverse @ np.nan_to_num(observations).reshape(2, -1, 1)
        return np.sum(np.abs(fitted.reshape(target.shape) - target) ** 2)

    rng = np.random.default_rng(0)
    for variable, slope in zip(net.trainable_variables, slopes, strict=True):
        start, step, costs = variable.numpy(), 1e-6 * rng.standard_normal(variable.shape), []
        for sign in (1, -1, 0):
            variable.assign(start + sign * step)
            costs.append(literal(y.numpy()))
        predicted = np.sum(tf.convert_to_tensor(slope) * step)
        assert predicted == pytest.approx((costs[0] - costs[1]) / 2, rel=0.01, abs=0)
    step = 1e-3 * (rng.standard_normal((*y.shape, 2)) @ [1, 1j])
    change = (literal(y.numpy() + step) - literal(y.numpy() - step)) / 2
    assert np.vdot(input_slope, step).real == pytest.approx(change, rel=0.01, abs=0)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fit_calibrates_from_observations_alone():
    net = network()
    keras.utils.set_random_seed(0)
    net.compile(keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.03, 96), 0.7))
    net.fit((Y, USERS, VARIANCES), batch_size=30, epochs=24, verbose=0)
    errors = parameter_errors(net.calibration().hardware.bs, PLANTED.hardware.bs, 1)
    assert errors["gain_mae_aligned"] < 0.01 and errors["coupling_error"] < 0.02
    assert PLANTED.error_db(estimate(Y, net.calibration(), user=USERS).channels) < -19


@pytest.mark.parametrize(
    ("optimizer", "loss"),
    [("rmsprop", "mse"), ("sgd", lambda h, estimate: tf.abs(h - estimate) ** 2)],
)
def test_fit_takes_true_channels_and_any_optimizer_or_loss(optimizer, loss):
    net = network()
    net.compile(optimizer, loss)
    inputs = (1e5 * Y, USERS, 1e10 * VARIANCES)
    losses = net.fit(inputs, 1e5 * PLANTED.channels, batch_size=120, epochs=4, verbose=0).history[
        "loss"
    ]
    assert losses[-1] < losses[0]


def test_it_trains_inside_a_larger_network_and_is_saved(tmp_path):
    class Larger(keras.Model):
        def __init__(self):
            super().__init__()
            self.net, self.head = network(), keras.layers.Dense(1)

        def call(self, inputs):
            return self.head(1e5 * tf.abs(self.net(inputs))[:, :, 0, 0])

    larger = Larger()
    larger.compile("adam", "mse")
    larger.fit(BATCH, np.ones(6), verbose=0)
    assert (larger.net.calibration().hardware.bs.gains != 1).all()
    larger.net.save(tmp_path / "net.keras")
    assert_same(keras.models.load_model(tmp_path / "net.keras")(BATCH), larger.net(BATCH))


@keras.saving.register_keras_serializable("tests")
class Scaled(MOMPnet):
    def __init__(self, *arguments, width=1, **keywords):
        super().__init__(*arguments, **keywords)
        self.factors = self.add_weight((width,), "ones")
        self.count = self.add_weight((), "zeros", trainable=False)
        if width > 1:
            self.head = keras.layers.Dense(2)
            self.head.build((None, width))

    def get_config(self):
        return super().get_config() | {"width": self.factors.shape[0]}


def test_a_subclass_is_saved_with_its_own_weights(tmp_path):
    net, other = (Scaled(SYSTEM.shape, 2, width=3) for _ in range(2))
    for weight in net.weights:
        weight.assign(weight + 0.25)
    net.save(tmp_path / "net.keras")
    net.save_weights(tmp_path / "net.weights.h5")
    other.load_weights(tmp_path / "net.weights.h5")
    for loaded in (other, keras.models.load_model(tmp_path / "net.keras")):
        for name in ("factors", "count", "head.kernel"):
            np.testing.assert_array_equal(*map(attrgetter(name), (loaded, net)))
        np.testing.assert_array_equal(loaded.hardware["bs_gains"], net.hardware["bs_gains"])

    network().save_weights(tmp_path / "plain.weights.h5")
    with pytest.warns(UserWarning, match="holds only the hardware"):
        Scaled(SYSTEM.shape, 2).load_weights(tmp_path / "plain.weights.h5")


def test_observations_of_another_shape_are_refused():
    with pytest.raises(InputError, match="must be"):
        network()((Y[:6, :5], *BATCH[1:]))


@pytest.mark.parametrize("learn", [None, ["ms_gains", "ms_positions", "ms_coupling"]])
def test_a_continued_model_is_saved_with_each_weight_in_its_place(learn, tmp_path):
    system = replace(SYSTEM, ms_antennas=8)
    hardware = plant(
        1, system=system, impairments=Impairments(ms=ArrayImpairments()), users=1
    ).hardware
    net = MOMPnet.from_calibration(
        Calibration(system, ["a"], hardware, told={"bs_yaw_deg": 5}), learn
    )
    net.save(tmp_path / "net.keras")
    loaded = keras.models.load_model(tmp_path / "net.keras")
    for ours, theirs in zip(
        *map(to_vectors, (loaded.calibration().hardware, hardware)), strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)
    assert loaded.learn == net.learn and loaded.calibration().told == {"bs_yaw_deg": 5}

    net.save_weights(tmp_path / "net.weights.h5")
    other = MOMPnet(system, 1, ["ms_gains"])
    other.load_weights(tmp_path / "net.weights.h5")
    np.testing.assert_array_equal(other.calibration().hardware.bs.gains, hardware.bs.gains)
    with pytest.raises(ValueError, match="not those of this MOMPnet"):
        network().load_weights(tmp_path / "net.weights.h5")


SCALED = (1e5 * Y[:6], USERS[:6], 1e10 * VARIANCES[0])


def squared_errors(h, estimate, power=2):
    return tf.abs(h - estimate) ** power


@pytest.mark.parametrize(
    ("loss", "factor"),
    [("mse", 0.5), (tf.function(squared_errors), 1), (partial(squared_errors, power=2), 1)],
)
def test_a_loss_weighs_observations_and_keeps_the_regularizers(loss, factor):
    net, weights = network(), np.arange(6.0)
    net.hardware["bs_gains"].regularizer = keras.regularizers.L2(0.01)
    net.compile("sgd", loss, metrics=["mse"])
    errors = np.mean(np.abs(net(SCALED) - SCALED[0]) ** 2, axis=(1, 2, 3))
    scores = net.evaluate(SCALED, sample_weight=weights, verbose=0, return_dict=True)
    assert scores["loss"] == pytest.approx(factor * np.mean(weights * errors) + 0.08, rel=1e-3)
    assert scores["mse"] == pytest.approx(errors.mean() / 2, rel=1e-3)


def test_the_three_inputs_serve_for_validation_and_in_a_pipeline():
    net, inputs = network(), (*SCALED[:2], np.full(6, SCALED[2]))
    net.compile(keras.optimizers.SGD(0.0))
    errors = energy(net(SCALED).numpy() - SCALED[0]) / energy(SCALED[0])
    for data in (SCALED, tf.data.Dataset.from_tensor_slices(inputs).batch(3)):
        losses = net.fit(data, validation_data=data, shuffle=False, verbose=0).history
        assert losses["loss"] + losses["val_loss"] == pytest.approx([errors.mean()] * 2, rel=1e-3)
        np.testing.assert_allclose(net.predict(data, verbose=0), net(SCALED), atol=1e-4)
