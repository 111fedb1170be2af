"""The block that stands in for Sionna's `LSChannelEstimator`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common.errors import require
from mompnet_cli.common.parallel import parallel_map, split_rows, worker_count
from mompnet_cli.learning.backend import tf
from mompnet_cli.link_level.aliases import Aliases, Stream
from mompnet_cli.link_level.doppler import interpolation
from mompnet_cli.link_level.slots import Burst, Slots
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.combs import usual_steps
from mompnet_cli.physics.system import BS, System
from mompnet_cli.recovery.coverage import late_shares
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.framing import array_frame

_GUARD = 3  # Tuned: delay cells before zero, where Sionna's first path arrives, that are searched.
# Tuned: the error that late paths leave, over the residual that shows it, and over what was moved.
_OF_RESIDUAL, _OF_MOVED = 1.0, 0.1
_OF_LATE = 1.5  # Tuned: on UMi, the same over the late power, where no data symbols can show it.
_MOST_SLOTS = 8  # Budget: in one piece of a thread's work.


class SionnaChannelEstimator:
    """Estimates channels from received slots, wherever Sionna's `LSChannelEstimator` would.

    Each stream is taken for a user with one antenna, and needs resource elements of its own for
    its pilots. The data symbols serve only to recognize paths that arrive later than a comb of
    pilots can tell. The block runs eagerly and inside `tf.function`, but not with
    `jit_compile=True`, and no gradient passes through it.

    Example:
        >>> estimator = SionnaChannelEstimator(resource_grid, calibration)
        >>> h_hat, err_var = estimator(y, no)
    """

    def __init__(self, resource_grid: Any, calibration: Calibration) -> None:
        """Prepare the estimator.

        Args:
            resource_grid: A `sionna.phy.ofdm.ResourceGrid` with pilots.
            calibration: Of the receiving array, from `load`, or from `calibrate` on the result of
                `slot_observations`. With `hardware="full"` it suits dense clusters too.
        """
        require(
            isinstance(calibration, Calibration),
            "calibration must come from `calibrate` or `load`. `slot_observations` prepares "
            "received slots for `calibrate`.",
        )
        self._slots, known = Slots.of(resource_grid), calibration.system
        require(
            known.ms_antennas == 1 and not known.has_beams,
            "The calibration must be for users with one antenna, and without analog beams. "
            "Calibrate on the result of `slot_observations`.",
        )
        self._system = _with_pilots(known, self._slots)
        calibration.check_fits(self._system)
        hardware = replace(calibration.hardware, ms=self._system.nominal().ms)
        self._estimator = PathEstimator(self._system, hardware, calibration.recovery)
        array, reach = self._estimator.manifolds[BS], calibration.recovery.reach
        places = self._slots.effective - self._slots.effective[0]
        self._aliases = Aliases(
            array_frame(self._system, array, reach, BS), self._slots.is_data, places
        )

    def __call__(self, y: Any, no: Any) -> tuple[Any, Any]:
        """Return `h_hat` and the variance `err_var` of its error, as tensors of one shape.

        That is (batch, receiver, antenna, transmitter, stream, OFDM symbol, effective subcarrier).

        Args:
            y: Complex (batch, receiver, antenna, OFDM symbol, FFT size): the received slots.
            no: The noise's variance: a number, or along the first axes of `y`.
        """
        y, antennas = tf.convert_to_tensor(y), self._system.bs_antennas
        self._slots.check(tuple(y.shape))
        require(
            y.shape[2] in (None, antennas),
            f"y has {y.shape[2]} antennas and the calibration {antennas}. Calibrate this array.",
        )
        inputs = [tf.cast(y, tf.complex64), tf.cast(no, tf.float64)]
        if tf.executing_eagerly():
            channels, errors = self._estimate(*(each.numpy() for each in inputs))
        else:
            channels, errors = tf.numpy_function(self._estimate, inputs, [tf.complex64, tf.float32])
        sizes = *self._slots.streams, self._slots.shape[0], len(self._slots.effective)
        shape = [*y.shape[:2], antennas, *sizes]
        channels = tf.ensure_shape(tf.cast(channels, y.dtype), shape)
        errors = tf.broadcast_to(tf.cast(errors, y.dtype.real_dtype), tf.shape(channels))
        return channels, tf.ensure_shape(errors, shape)

    def _estimate(self, y: np.ndarray, no: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slots, (antennas, _, subcarriers) = self._slots, self._system.shape
        require(np.isfinite(y).all(), "y holds NaN or infinity. Remove it.")
        noise, received = slots.noise_powers(y, no), y.reshape(-1, *y.shape[2:])
        sizes = int(np.prod(slots.streams)), y.shape[3], subcarriers
        channels = np.empty((len(received), antennas, *sizes), np.complex64)
        errors = np.empty((len(received), 1, *sizes), np.float32)

        def fill(rows: np.ndarray) -> None:
            found = [self._of_stream(received[rows], noise[rows], n) for n in range(sizes[0])]
            for row, streams in zip(rows, zip(*found, strict=True), strict=True):
                channels[row], errors[row] = self._of_slot(received[row], noise[row], streams)

        size = min(-(-len(received) // worker_count()), _MOST_SLOTS)
        list(parallel_map(fill, split_rows(np.arange(len(received)), max(size, 1))))
        return (
            channels.reshape(*y.shape[:3], *slots.streams, *sizes[1:]),
            errors.reshape(*y.shape[:2], 1, *slots.streams, *sizes[1:]),
        )

    def _of_stream(self, y: np.ndarray, noise: np.ndarray, stream: int) -> list[Stream]:
        """What its pilots show in each of the slots `y`."""
        bursts = [each for each in self._slots.bursts if each.stream == stream]
        times = np.concatenate([each.symbols for each in bursts])
        turns = np.array([each.turns for each in bursts for _ in each.symbols])
        parts, order = [self._of_burst(y, noise, each) for each in bursts], np.argsort(times)
        found, stated, late = (np.hstack(each)[:, order] for each in zip(*parts, strict=True))
        weights, errors = interpolation(found, stated, times[order], y.shape[2])
        found = found.reshape(*found.shape[:2], y.shape[1], -1)
        slots = zip(found, weights, errors, late.mean(axis=1), strict=True)
        return [Stream(*own, turns[order]) for own in slots]

    def _of_burst(self, y: np.ndarray, noise: np.ndarray, burst: Burst) -> list[np.ndarray]:
        """The channels (slot, symbol, values), their error variances and their late power."""
        orders, basis = self._slots.observations(y[:, None], burst), burst.basis
        flat, variances = orders.reshape(-1, *orders.shape[2:]), burst.noise_gain * noise
        found, fit = self._estimator(flat, variances.repeat(len(basis)), np.zeros(len(flat), int))
        totals = fit.errors, late_shares(self._system, fit) * energy(found)
        powers = (each.reshape(len(y), -1) / found[0].size @ basis.T**2 for each in totals)
        return [basis @ found.reshape(len(y), len(basis), -1), *powers]

    def _of_slot(
        self, y: np.ndarray, noise: float, streams: Sequence[Stream]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The channels (antenna, stream, symbol, subcarrier) of one slot, and their variances."""
        live, errors = self._system.live[BS], np.array([each.errors for each in streams])
        heard = [each._replace(channels=each.channels[:, live]) for each in streams]
        expected, moved = noise + errors.mean(axis=1).sum(), np.zeros(len(streams))
        found, left = self._aliases.resolved(y[live][..., self._slots.effective], heard, expected)
        for index, own in enumerate(found):
            moved[index] = np.mean(np.abs(own - heard[index].channels) ** 2)
            streams[index].channels[:, live] = own
        missed = _OF_LATE * (late := moved + [each.late for each in streams])
        filled = np.array([np.mean(np.abs(each.turns - 1) ** 2, axis=0) / 2 for each in streams])
        if left is not None:  # It tells how much is still wrong, and the late paths tell whose.
            excess = _OF_RESIDUAL * max(left - expected, 0)
            missed = excess * (late + 1e-30) / np.sum(late + 1e-30) + _OF_MOVED * moved
            filled[~filled.any(axis=1)] = 1  # Pilots that are no comb may err anywhere.
        channels = np.array([np.tensordot(each.weights, each.channels, 1) for each in streams])
        variances = errors[..., None] + (missed[:, None] * filled)[:, None]
        return channels.transpose(2, 0, 1, 3), variances


def _with_pilots(system: System, slots: Slots) -> System:
    """The calibrated arrays, on the subcarriers and the combs of the `slots`."""
    heard = np.zeros((len(slots.bursts), len(slots.effective)), bool)
    for row, burst in zip(heard, slots.bursts, strict=True):
        row[burst.columns] = True
    missing = np.flatnonzero(~heard.any(axis=0))
    system = replace(system, offsets_hz=slots.offsets_hz, missing=missing, comb=1)
    if system.slots is not None:
        steps = usual_steps(system.slots, heard[:, system.observed])
        system = replace(system, comb=max(int(np.gcd.reduce(steps)), 1))
    guard_s = _GUARD * system.delay_cell / system.pilot_spacing_hz
    return replace(system, first_delay_s=min(system.first_delay_s, -guard_s))
