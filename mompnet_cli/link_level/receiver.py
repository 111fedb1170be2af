"""From received slots with white noise to the channels of all their streams."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.link_level.aliases import Aliases, Stream
from mompnet_cli.link_level.doppler import interpolation
from mompnet_cli.link_level.slots import Burst, Slots
from mompnet_cli.physics.blocks import split_mixing
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.hardware import BS, Aperture
from mompnet_cli.recovery.coverage import late_shares
from mompnet_cli.recovery.diffuse.framing import array_frame
from mompnet_cli.recovery.estimator import PathEstimator

# Tuned: the error that late paths leave, over the residual that shows it, and over what was moved.
_OF_RESIDUAL, _OF_MOVED = 1.0, 0.1
_OF_LATE = 1.5  # Tuned: on UMi, the same over the late power, where no data symbols can show it.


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
            mixing = split_mixing(scales * bs.manifold().matrix)
            bs = Aperture.of(bs.blocks | mixing | {"coupling": 0 * bs.coupling}, bs.design)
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
        bursts = [each for each in self.slots.bursts if each.stream == stream]
        times = np.concatenate([each.symbols for each in bursts])
        turns = np.array([each.turns for each in bursts for _ in each.symbols])
        parts, order = [self._of_burst(y, noise, each) for each in bursts], np.argsort(times)
        found, stated, late = (np.hstack(each)[:, order] for each in zip(*parts, strict=True))
        weights, errors = interpolation(found, stated, times[order], y.shape[2])
        slots, antennas = y.shape[:2]
        channels = found.reshape(slots, len(times), antennas, -1)
        late, turns = late.mean(axis=1), turns[order]
        return [
            Stream(
                channels=channels[slot],
                weights=weights[slot],
                errors=errors[slot],
                late=late[slot],
                turns=turns,
            )
            for slot in range(slots)
        ]

    def _of_burst(self, y: np.ndarray, noise: np.ndarray, burst: Burst) -> list[np.ndarray]:
        """The channels (slot, symbol, values), their error variances and their late power."""
        orders, basis = self.slots.observations(y[:, None], burst), burst.basis
        flat, variances = orders.reshape(-1, *orders.shape[2:]), burst.noise_gain * noise
        found, fit = self.estimator(flat, variances.repeat(len(basis)), np.zeros(len(flat), int))
        totals = fit.errors, late_shares(self.estimator.system, fit) * energy(found)
        powers = (each.reshape(len(y), -1) / found[0].size @ basis.T**2 for each in totals)
        return [basis @ found.reshape(len(y), len(basis), -1), *powers]

    def _of_slot(
        self, y: np.ndarray, noise: float, streams: Sequence[Stream]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The channels (antenna, stream, symbol, subcarrier) of one slot, and their variances."""
        live, errors = self.estimator.system.live[BS], np.array([each.errors for each in streams])
        heard = [each._replace(channels=each.channels[:, live]) for each in streams]
        expected, moved = noise + errors.mean(axis=1).sum(), np.zeros(len(streams))
        found, left = self.aliases.resolved(y[live][..., self.slots.effective], heard, expected)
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
