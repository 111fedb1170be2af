"""The block that stands in for Sionna's `LSChannelEstimator`."""

import warnings
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.calibration.other_pilots import on_pilots
from mompnet_cli.common.errors import require
from mompnet_cli.common.parallel import parallel_map, split_rows, worker_count
from mompnet_cli.learning.backend import tf
from mompnet_cli.link_level.receiver import SlotReceiver
from mompnet_cli.link_level.slots import Slots
from mompnet_cli.physics.system import System
from mompnet_cli.physics.vectors import ROUNDING
from mompnet_cli.sources.reader import Reader

_GUARD = 3  # Tuned: delay cells before zero, where Sionna's first path arrives, that are searched.
_MOST_SLOTS = 8  # Budget: the slots in one piece of a thread's work.
_REMEMBERED = 4  # Budget: the patterns of noise over the antennas whose dictionaries are kept.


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
        calibration = on_pilots(calibration, self._system)
        for notice in (each for each in calibration.doubts if each.check == "band"):
            warnings.warn(notice.message, stacklevel=2)
        hardware = replace(calibration.hardware, ms=self._system.nominal().ms)
        model = replace(calibration, system=self._system, hardware=hardware)
        self._receiver = lru_cache(_REMEMBERED)(partial(SlotReceiver.of, self._slots, model))
        self._receiver((1.0,) * known.bs_antennas)

    def __call__(self, y: Any, no: Any) -> tuple[Any, Any]:
        """Return `h_hat` and the variance `err_var` of its error, as tensors of one shape.

        That is (batch, receiver, antenna, transmitter, stream, OFDM symbol, effective subcarrier).

        Args:
            y: Complex (batch, receiver, antenna, OFDM symbol, FFT size): the received slots.
            no: The noise's variance: a number, or along the first axes of `y`. It may differ
                between the antennas.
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

        # With each antenna weighted by its own noise, that is white again.
        noise = np.maximum(noise, ROUNDING * noise.max(axis=1, keepdims=True) + 1e-300)
        levels = np.median(noise, axis=1)
        weights = np.sqrt(levels[:, None] / noise).astype(np.float32)

        def fill(rows: np.ndarray) -> None:
            own = weights[rows[0], :, None, None]
            receiver = self._receiver(tuple(own.ravel().tolist()))
            found = receiver(own * received[rows], levels[rows])
            for row, (channel, error) in zip(rows, found, strict=True):
                channels[row], errors[row] = channel / own[..., None], error

        size = max(min(-(-len(received) // worker_count()), _MOST_SLOTS), 1)
        kinds = np.unique(weights, axis=0, return_inverse=True)[1].ravel()
        alike = (np.flatnonzero(kinds == kind) for kind in np.unique(kinds))
        list(parallel_map(fill, [piece for rows in alike for piece in split_rows(rows, size)]))
        return (
            channels.reshape(*y.shape[:3], *slots.streams, *sizes[1:]),
            errors.reshape(*y.shape[:2], 1, *slots.streams, *sizes[1:]),
        )


def _with_pilots(system: System, slots: Slots) -> System:
    """The calibrated arrays, on the subcarriers and the combs of the `slots`."""
    pilots = np.array([np.isin(range(len(slots.effective)), each.columns) for each in slots.combs])
    system = Reader(replace(system, offsets_hz=slots.offsets_hz)).with_pilots(pilots)
    guard_s = _GUARD * system.delay_cell / system.pilot_spacing_hz
    return replace(system, first_delay_s=min(system.first_delay_s, -guard_s))
