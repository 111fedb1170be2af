"""Random user positions, drawn again until each has a path."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mompnet_cli.common.errors import require
from mompnet_cli.common.rows import concatenate
from mompnet_cli.physics.links import Links

_MAX_DRAWS = 1000  # Budget: positions that are tried for one link.
# Derived: if under this share of so many draws has a path, some link would use up its draws.
_ENOUGH_DRAWS, _LEAST_SHARE = 500, 0.01


@dataclass(frozen=True)
class Disc:
    """The disc in which users stand."""

    centre_m: np.ndarray  # (3,), at the users' height
    radius_m: float
    # The ground's level at (n, 2) points, if users follow it.
    ground_m: Callable[[np.ndarray], np.ndarray] | None = None
    bounds_m: np.ndarray | None = None  # the lowest and the highest (x, y), if they keep to those

    def lattice(self) -> np.ndarray:
        """Points (n, 2) that cover the area evenly."""
        steps = np.arange(1000)
        points = self._spread(steps / len(steps), steps * 2.39996 / (2 * np.pi) % 1)
        return points[self._holds(points)]

    def draw(self, seed: int, link: int, attempt: int) -> np.ndarray:
        """(x, y, z, yaw). It depends on its arguments alone, so shards and restarts agree."""
        rng = np.random.default_rng([seed, link, attempt])
        while True:
            first, second, yaw = rng.random(3)
            if self._holds(point := self._spread(first, second)):
                return np.array([*point, self.centre_m[2], 2 * np.pi * yaw])

    def _spread(self, first: ArrayLike, second: ArrayLike) -> np.ndarray:
        """From two numbers between 0 and 1 to a point: of the disc, or of a rectangle round it."""
        centre = self.centre_m[:2]
        if self.bounds_m is None:
            offsets = self.radius_m * np.sqrt(first) * np.exp(2j * np.pi * np.asarray(second))
            return centre + np.stack([offsets.real, offsets.imag], -1)
        low, high = np.clip(self.bounds_m, centre - self.radius_m, centre + self.radius_m)
        return low + np.stack([first, second], -1) * (high - low)

    def _holds(self, points_m: np.ndarray) -> np.ndarray:
        return np.linalg.norm(points_m - self.centre_m[:2], axis=-1) <= self.radius_m


@dataclass(frozen=True)
class TraceProgress:
    """A trace under way: the links it must find, and those it has."""

    wanted: np.ndarray  # (n,) link numbers
    attempts: np.ndarray  # (n,) positions tried for each
    found: np.ndarray  # (m,) indices into `wanted`, in the order of `links`
    links: Links | None

    @classmethod
    def start(cls, wanted: np.ndarray) -> "TraceProgress":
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
    ) -> "TraceProgress":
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
        return TraceProgress(self.wanted, attempts, found, concatenate(parts))

    def result(self) -> Links:
        """The links in the order of their numbers."""
        assert self.links is not None
        return self.links.take(np.argsort(self.found))
