"""From received slots with white noise to the channels of all their streams."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.link_level.aliases import Aliases, Stream
from mompnet_cli.link_level.doppler import interpolation
from mompnet_cli.link_level.slots import Comb, Slots
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.hardware import BS
from mompnet_cli.recovery.coverage import late_shares
from mompnet_cli.recovery.diffuse.framing import array_frame
from mompnet_cli.recovery.estimator import PathEstimator

_ERROR_OF_MOVED_POWER = 0.1  # Tuned: the error that remains, for each power that was moved.
# Tuned: on UMi, the error for each power near a window's end, if no data symbols show late paths.
_ERROR_OF_LATE_POWER = 1.5


@dataclass(frozen=True)
class SlotReceiver:
    slots: Slots
    estimator: PathEstimator
    aliases: Aliases

    @classmethod
    def of(cls, slots: Slots, model: Calibration, weights: tuple[float, ...]) -> "SlotReceiver":
        """For slots in which each antenna's output has been multiplied by its own of `weights`."""
        system, bs, scales = model.system, model.hardware.bs, np.array(weights, "f4")[:, None]
        directions = array_frame(system.axes[BS], bs.manifold(), model.recovery.reach)
        places = slots.effective - slots.effective[0]
        if np.ptp(weights):
            bs = bs.with_chain_gains(scales.T)
        return cls(
            slots,
            PathEstimator(system, replace(model.hardware, bs=bs), model.recovery),
            Aliases(directions, slots.is_data, places, scales[system.live[BS]]),
        )

    def __call__(self, y: np.ndarray, noise: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The channels and their error variances in each slot of `y`, which has one `noise`."""
        found = [self._of_stream(y, noise, n) for n in range(np.prod(self.slots.streams))]
        return [
            self._of_slot(y[slot], noise[slot], streams=[stream[slot] for stream in found])
            for slot in range(len(y))
        ]

    def _of_stream(self, y: np.ndarray, noise: np.ndarray, stream: int) -> list[Stream]:
        """What its pilots show in each of the slots `y`."""
        combs = [each for each in self.slots.combs if each.stream == stream]
        times = np.concatenate([each.symbols for each in combs])
        turns = np.array([each.turns for each in combs for _ in each.symbols])
        parts, order = [self._of_comb(y, noise, each) for each in combs], np.argsort(times)
        found, stated, late = (np.hstack(each)[:, order] for each in zip(*parts, strict=True))
        weights, errors = interpolation(found, stated, times[order], y.shape[2])
        channels = found.reshape(len(y), len(times), y.shape[1], -1)
        each_slot = zip(channels, weights, errors, late.mean(axis=1), strict=True)
        return [Stream(h, w, error, power, turns[order]) for h, w, error, power in each_slot]

    def _of_comb(self, y: np.ndarray, noise: np.ndarray, comb: Comb) -> list[np.ndarray]:
        """The channels (slot, symbol, values), their error variances and their late power."""
        orders, basis = self.slots.observations(y[:, None], comb), comb.basis
        flat, variances = orders.reshape(-1, *orders.shape[2:]), comb.noise_gain * noise
        found, fit = self.estimator(flat, variances.repeat(len(basis)), np.zeros(len(flat), int))
        # Without any pilot, the error is the whole channel, which Sionna scales to unit power.
        errors = np.nan_to_num(fit.errors, posinf=found[0].size)
        totals = errors, late_shares(self.estimator.system, fit) * energy(found)
        powers = (each.reshape(len(y), -1) / found[0].size @ basis.T**2 for each in totals)
        return [basis @ found.reshape(len(y), len(basis), -1), *powers]

    def _of_slot(
        self, y: np.ndarray, noise: float, streams: Sequence[Stream]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The channels (antenna, stream, symbol, subcarrier) of one slot, and their variances."""
        live, errors = self.estimator.system.live[BS], np.array([each.errors for each in streams])
        observed = [each._replace(channels=each.channels[:, live]) for each in streams]
        expected, moved = noise + errors.mean(axis=1).sum(), np.zeros(len(streams))
        found, left = self.aliases.resolved(y[live][..., self.slots.effective], observed, expected)
        for index, own in enumerate(found):
            moved[index] = np.mean(np.abs(own - observed[index].channels) ** 2)
            streams[index].channels[:, live] = own
        missed = _ERROR_OF_LATE_POWER * (late := moved + [each.late for each in streams])
        filled = np.array([np.mean(np.abs(each.turns - 1) ** 2, axis=0) / 2 for each in streams])
        if left is not None:  # It tells how much is still wrong, and the late paths tell whose.
            excess = max(left - expected, 0)
            missed = excess * (late + 1e-30) / np.sum(late + 1e-30) + _ERROR_OF_MOVED_POWER * moved
            filled[~filled.any(axis=1)] = 1  # Pilots that are no comb may err anywhere.
        channels = np.array([np.tensordot(each.weights, each.channels, 1) for each in streams])
        variances = errors[..., None] + (missed[:, None] * filled)[:, None]
        return channels.transpose(2, 0, 1, 3), variances
