"""What anchors say of delays: which have the right length, and what all chains add to it."""

from dataclasses import dataclass, replace

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.localization.biases import common_delay_std_m, common_delay_stds_m
from mompnet_cli.localization.direct import DirectPaths
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.hardware import Hardware
from mompnet_cli.physics.system import SPEED_OF_LIGHT
from mompnet_cli.recovery.threshold import SIGMAS

FARTHEST_M = 1e5  # Chosen: no user is heard from farther, whatever a wrapped delay may allow.
# Chosen: the errors of anchors that are tried in turn, until one explains their misses.
ERRORS_M = (0, *np.geomspace(1e-3, 100, 100))
_NS_PER_M = 1e9 / SPEED_OF_LIGHT


@dataclass(frozen=True)
class Timing:
    common_m: float  # the length that every path has gained
    misses_m: np.ndarray  # (m,) of each anchor, beyond that
    stds_m: np.ndarray
    agreeing: np.ndarray
    is_steady: bool  # False if each observation seems to have its own timing
    users: np.ndarray

    @classmethod
    def of(
        cls, direct: DirectPaths, ranges_m: np.ndarray, model: Calibration, synchronized: bool
    ) -> "Timing":
        """The common delay is the one that most anchors share."""
        system, users = model.system, direct.users
        is_timed = direct.found & np.isfinite(ranges_m)
        wrap, excess = system.max_range_m, direct.ranges_m - np.nan_to_num(ranges_m)
        own = common_delay_stds_m(model.hardware.ms)[users]
        apart = np.hypot(own, own[:, None]) * (users != users[:, None])
        guesses = wrapped(excess, wrap)
        misses = wrapped(excess - guesses[:, None], wrap)
        tolerances = wrap * system.delay_cell / 2 + 3 * np.hypot(direct.range_stds_m, apart)
        agreeing = is_timed & (np.abs(misses) < tolerances) & (ranges_m < FARTHEST_M)
        best = np.lexsort((np.sum(misses**2 * agreeing, axis=1), -agreeing.sum(axis=1)))[0]
        most_agree = 3 * agreeing[best].sum() >= 2 * is_timed.sum()
        has_ranges = np.isfinite(ranges_m).any() and len(system.observed) > 1
        is_steady = synchronized and has_ranges and most_agree
        stds = direct.range_stds_m
        return cls(guesses[best], misses[best], stds, agreeing[best], bool(is_steady), users)

    def is_prompt(self, usable: np.ndarray) -> bool:
        """Whether those anchors' ranges are right as they are, to within their uncertainty."""
        misses = (self.common_m + self.misses_m[usable]) / self.stds_m[usable]
        return bool(np.median(np.abs(misses)) < SIGMAS)

    def applied(
        self, model: Calibration, usable: np.ndarray
    ) -> tuple[Hardware, float, dict[str, float]]:
        """The hardware with the common delay in the BS's chains, and the error of a range that
        remains: for a user without anchors, and for each who has some.

        Each MS has a common delay of its own, which only its own anchors show.
        """
        hardware, misses = model.hardware, self.misses_m[usable]
        anchored = np.unique(self.users[usable])
        own = common_delay_stds_m(hardware.ms)[anchored] ** 2
        owners = anchored[:, None] == self.users[usable]
        shared = own[:, None] * owners  # the covariance of each such delay with each miss
        for jitter in ERRORS_M:  # The least that explains the misses.
            noise = np.diag(self.stds_m[usable] ** 2 + jitter**2 + 1e-12)
            precision = np.linalg.inv(noise + owners.T @ shared)
            shift = np.sum(precision @ misses) / precision.sum()
            left = precision @ (misses - shift)
            if left @ (misses - shift) <= max(len(misses) - 1, 1):
                break
        bs, ms = hardware.bs.delayed(_NS_PER_M * (self.common_m + shift)), hardware.ms
        if own.any():
            delays_m = np.bincount(anchored, shared @ left, ms.devices)
            ms = ms.delayed(_NS_PER_M * delays_m[:, None])

        weights = shared @ precision
        of_shift = (1 - weights.sum(axis=1)) ** 2 / precision.sum()
        variances = own - np.vecdot(weights, shared) + of_shift
        stds = np.sqrt(np.maximum(variances, 0) + jitter**2).tolist()
        usual = np.sqrt(1 / precision.sum() + common_delay_std_m(hardware.ms) ** 2 + jitter**2)
        by_label = {model.labels[user]: std for user, std in zip(anchored, stds, strict=True)}
        return replace(hardware, bs=bs, ms=ms), float(usual), by_label
