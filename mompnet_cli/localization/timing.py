"""What anchors say of delays: which have the right length, and what all chains add to it."""

from dataclasses import dataclass, replace

import numpy as np

from mompnet_cli.learning.model import Model
from mompnet_cli.localization.direct import DirectPaths
from mompnet_cli.localization.unknowns import common_delay_std_m
from mompnet_cli.physics.system import SPEED_OF_LIGHT, Hardware

_NS_PER_M = 1e9 / SPEED_OF_LIGHT


@dataclass(frozen=True)
class Timing:
    common_m: float  # the length that every path has gained
    misses_m: np.ndarray  # (m,) of each anchor, beyond that
    stds_m: np.ndarray
    agreeing: np.ndarray
    is_steady: bool  # False if each observation seems to have its own timing

    @classmethod
    def of(cls, direct: DirectPaths, ranges_m: np.ndarray, model: Model) -> "Timing":
        """The paper's hardware has no delay. With `full`, it is the one that most anchors share."""
        system, is_free = model.system, model.is_whole
        wrap, excess = system.max_range_m, direct.ranges_m - ranges_m
        cell_m = wrap * system.pilot_spacing_hz / max(np.ptp(system.offsets_hz), 1)
        stds = np.hypot(direct.range_stds_m, common_delay_std_m(model.hardware.ms))
        guesses = (excess + wrap / 2) % wrap - wrap / 2 if is_free else np.zeros(1)
        misses = (excess - guesses[:, None] + wrap / 2) % wrap - wrap / 2
        agreeing = direct.found & (np.abs(misses) < cell_m / 2 + 3 * stds)
        best = np.lexsort((np.sum(misses**2 * agreeing, axis=1), -agreeing.sum(axis=1)))[0]
        is_steady = not is_free or 3 * agreeing[best].sum() >= 2 * direct.found.sum()
        return cls(
            guesses[best], misses[best], direct.range_stds_m, agreeing[best], bool(is_steady)
        )

    def applied(
        self, hardware: Hardware, usable: np.ndarray, users: np.ndarray
    ) -> tuple[Hardware, float]:
        """With the common delay in the BS's chains, and the error of a range that remains.

        Each MS has a common delay of its own, which only its own anchors show.
        """
        misses = self.misses_m[usable]
        owners = 1.0 * (np.arange(hardware.ms.devices)[:, None] == users[usable])
        own = common_delay_std_m(hardware.ms) ** 2
        for jitter in (0, *np.geomspace(1e-3, 100, 100)):  # The least that explains the misses.
            noise = np.diag(self.stds_m[usable] ** 2 + jitter**2 + 1e-12)
            precision = np.linalg.inv(noise + own * owners.T @ owners)
            shift = np.sum(precision @ misses) / precision.sum()
            left = precision @ (misses - shift)
            if left @ (misses - shift) <= max(len(misses) - 1, 1):
                break
        bs = hardware.bs.delayed(_NS_PER_M * (self.common_m + shift))
        ms = hardware.ms.delayed(_NS_PER_M * own * (owners @ left)[:, None]) if own else hardware.ms
        std_m = np.sqrt(1 / precision.sum() + own + jitter**2)
        return replace(hardware, bs=bs, ms=ms), float(std_m)
