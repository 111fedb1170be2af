"""Random user positions, drawn again until each has a path."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mompnet_cli.errors import require
from mompnet_cli.physics.links import Links

_LEVEL_M = 0.5  # Ground that varies by less counts as level.
_MAX_DRAWS = 1000
_ENOUGH_DRAWS, _LEAST_SHARE = 500, 0.01  # With fewer reached, some link would use up its draws.


@dataclass(frozen=True)
class Disc:
    """The disc in which users stand."""

    centre_m: np.ndarray  # (3,), at the users' height
    radius_m: float
    ground_m: Callable[[np.ndarray], np.ndarray] | None = (
        None  # at (n, 2) points, if users follow it
    )

    def lattice(self) -> np.ndarray:
        """Points (n, 2) that cover the disc evenly."""
        steps = np.arange(1000)
        offsets = self.radius_m * np.sqrt(steps / len(steps)) * np.exp(2.39996j * steps)
        return self.centre_m[:2] + np.column_stack([offsets.real, offsets.imag])

    def draw(self, seed: int, link: int, attempt: int) -> np.ndarray:
        """(x, y, z, yaw). It depends on its arguments alone, so shards and restarts agree."""
        area, bearing, yaw = np.random.default_rng([seed, link, attempt]).random(3)
        offset = self.radius_m * np.sqrt(area) * np.exp(2j * np.pi * bearing)
        return np.array(
            [*(self.centre_m + np.array([offset.real, offset.imag, 0])), 2 * np.pi * yaw]
        )


def has_floor(ground_m: np.ndarray) -> bool:
    """A scene with no floor has only the tops of its objects to hit."""
    return bool(np.isnan(ground_m).mean() <= 0.5)


def is_level(ground_m: np.ndarray, user_height_m: float) -> bool:
    """Whether users stand at a plain z, and do not follow a ground with these levels."""
    if not has_floor(ground_m):
        return True
    low, high = np.nanpercentile(ground_m, [5, 95])
    return bool(high - low < _LEVEL_M and high < user_height_m)


@dataclass(frozen=True)
class Survey:
    """A trace under way: the links it must find, and those it has."""

    wanted: np.ndarray  # (n,) link numbers
    attempts: np.ndarray  # (n,) positions tried for each
    found: np.ndarray  # (m,) indices into `wanted`, in the order of `links`
    links: Links | None

    @classmethod
    def start(cls, wanted: np.ndarray) -> "Survey":
        return cls(wanted, np.zeros(len(wanted), int), np.zeros(0, int), None)

    @property
    def finished(self) -> bool:
        return len(self.found) == len(self.wanted)

    def advance(
        self,
        trace: Callable[[np.ndarray, np.ndarray], Links],
        disc: Disc,
        seed: int,
        receivers: int,
        advice: str,
    ) -> "Survey":
        """Try one new position for each of the first `receivers` links that lack a path."""
        pending = np.setdiff1d(np.arange(len(self.wanted)), self.found)[:receivers]
        draws = np.array([disc.draw(seed, self.wanted[i], self.attempts[i]) for i in pending])
        ground = disc.ground_m(draws[:, :2]) if disc.ground_m else np.zeros(len(draws))
        draws[:, 2] += np.nan_to_num(ground)
        traced = trace(draws[:, :3], draws[:, 3])
        reached = np.flatnonzero(traced.path_counts * np.isfinite(ground))
        attempts = self.attempts.copy()
        attempts[pending] += 1
        found = np.concatenate([self.found, pending[reached]])
        hopeless = attempts.sum() >= _ENOUGH_DRAWS and len(found) < _LEAST_SHARE * attempts.sum()
        require(
            attempts.max() < _MAX_DRAWS and not hopeless,
            f"Only {len(found)} of {attempts.sum()} positions have a path to the base station. "
            f"{advice}",
        )
        parts = [links for links in (self.links, traced.take(reached)) if links is not None]
        return Survey(self.wanted, attempts, found, Links.concatenate(parts))

    def result(self) -> Links:
        """The links in the order of their numbers."""
        assert self.links is not None
        return self.links.take(np.argsort(self.found))
