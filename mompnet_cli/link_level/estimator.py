"""The block that stands in for Sionna's `LSChannelEstimator`."""

from dataclasses import replace
from typing import Any

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common.errors import require
from mompnet_cli.common.parallel import parallel_map, split_rows, worker_count
from mompnet_cli.learning.backend import tf
from mompnet_cli.link_level.doppler import interpolate
from mompnet_cli.link_level.slots import Burst, Slots
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.combs import comb_steps
from mompnet_cli.physics.system import System
from mompnet_cli.recovery.coverage import late_shares
from mompnet_cli.recovery.estimator import PathEstimator

_GUARD = 3  # Tuned: delay cells before zero, where Sionna's first path arrives, that are searched.
# Tuned: paths beyond a comb's window are filled in wrongly. On UMi, that error is on average this
# many times the energy in the window's last quarter.
_ALIASED = 1.5
_MOST_SLOTS = 8  # Budget: in one piece of a thread's work.


class SionnaChannelEstimator:
    """Estimates channels from received slots, wherever Sionna's `LSChannelEstimator` would.

    Each stream is taken for a user with one antenna, and needs resource elements of its own for
    its pilots. The block runs eagerly and inside `tf.function`, but not with `jit_compile=True`,
    and no gradient passes through it.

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
        variances = [slots.noise_variances(y, no, burst) for burst in slots.bursts]
        received, streams, symbols = (
            y.reshape(-1, 1, *y.shape[2:]),
            np.prod(slots.streams),
            y.shape[3],
        )
        channels = np.empty((len(received), antennas, streams, symbols, subcarriers), np.complex64)
        errors = np.empty((len(received), 1, streams, symbols, 1), np.float32)

        def fill(task: tuple[int, np.ndarray]) -> None:
            stream, rows = task
            own = [
                pair
                for pair in zip(slots.bursts, variances, strict=True)
                if pair[0].stream == stream
            ]
            parts = [self._at_pilots(received[rows], noise[rows], burst) for burst, noise in own]
            times = np.concatenate([burst.symbols for burst, _ in own])
            found, stated = (
                np.hstack(each)[:, np.argsort(times)] for each in zip(*parts, strict=True)
            )
            found, errors[rows, 0, stream, :, 0] = interpolate(
                found, stated, np.sort(times), symbols
            )
            channels[rows, :, stream] = found.reshape(len(rows), symbols, antennas, -1).swapaxes(
                1, 2
            )

        size = min(-(-len(received) // worker_count()), _MOST_SLOTS)
        pieces = split_rows(np.arange(len(received)), max(size, 1))
        list(parallel_map(fill, [(stream, rows) for stream in range(streams) for rows in pieces]))
        outer = y.shape[:2]
        return (
            channels.reshape(*outer, antennas, *slots.streams, symbols, subcarriers),
            errors.reshape(*outer, 1, *slots.streams, symbols, 1),
        )

    def _at_pilots(
        self, y: np.ndarray, variances: np.ndarray, burst: Burst
    ) -> tuple[np.ndarray, np.ndarray]:
        """The channels (slot, symbol, values) of a burst, and their error variances."""
        orders, basis = self._slots.observations(y, burst), burst.basis
        flat = orders.reshape(-1, *orders.shape[2:])
        found, fit = self._estimator(flat, variances.repeat(len(basis)), np.zeros(len(flat), int))
        filled = 1 - len(burst.columns) / found.shape[3]
        aliased = _ALIASED * filled * late_shares(self._system, fit) * energy(found)
        errors = (fit.errors + aliased).reshape(len(y), -1) / found[0].size
        return basis @ found.reshape(len(y), len(basis), -1), errors @ basis.T**2


def _with_pilots(system: System, slots: Slots) -> System:
    """The calibrated arrays, on the subcarriers and the combs of the `slots`."""
    heard = np.zeros((len(slots.bursts), len(slots.effective)), bool)
    for row, burst in zip(heard, slots.bursts, strict=True):
        row[burst.columns] = True
    missing = np.flatnonzero(~heard.any(axis=0))
    system = replace(system, offsets_hz=slots.offsets_hz, missing=missing, comb=1)
    if system.slots is not None:
        steps = comb_steps(system.slots, heard[:, system.observed])
        system = replace(system, comb=max(int(np.gcd.reduce(steps)), 1))
    guard_s = _GUARD * system.delay_cell / system.pilot_spacing_hz
    return replace(system, first_delay_s=min(system.first_delay_s, -guard_s))
