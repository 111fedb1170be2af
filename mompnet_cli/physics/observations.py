"""What a receiver knows: noisy channels, who sent each, and how noisy it is."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from mompnet_cli.common import console, limits
from mompnet_cli.common.parallel import parallel_map, split_rows, worker_count
from mompnet_cli.common.rows import concatenate
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.system import System

Result = TypeVar("Result")
_WORTH_A_THREAD = 2**14  # Tuned: the fewest observed values that get a thread of their own.


class Rows(Protocol):
    """A NumPy array, or anything else that yields rows on demand."""

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True)
class OnDemand:
    """Rows that a function makes when they are read."""

    _of_rows: Callable[[np.ndarray], np.ndarray]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return self._of_rows(rows)


@dataclass(frozen=True)
class Observations:
    """Y = H + N for n links. The values themselves may stay on disk."""

    system: System
    values: Rows  # complex (n, bs, ms, subcarrier); with gaps as `Outputs` reads them
    noise_variances: np.ndarray  # (n,)
    users: np.ndarray  # (n,) indices into `labels`
    labels: list[str]
    bursts: np.ndarray | None = None  # (n,) equal for observations that share a timing offset
    memory_mb: int = limits.DEFAULT_MEMORY_MB  # for the batches that are worked on at once
    recordings: np.ndarray | None = None  # (n,) text, equal where the radio has not restarted

    def __len__(self) -> int:
        return len(self.users)

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, noise variances and users of `rows`: what an estimator takes."""
        return self.values[rows], self.noise_variances[rows], self.users[rows]

    def loaded(self, rows: np.ndarray) -> "Observations":
        """The same, with `rows` in memory and no others."""
        ordered = np.sort(rows)
        values = np.empty((len(rows), *self.system.observed_shape), np.complex64)
        for places in split_rows(np.arange(len(rows)), self.batch_rows):
            values[places] = self.values[ordered[places]]
        return replace(self, values=OnDemand(lambda some: values[ordered.searchsorted(some)]))

    def energies(self, rows: np.ndarray) -> np.ndarray:
        """‖y‖² of each of `rows`."""
        return self.collect(lambda y, *_: energy(self.system.observe(y).values), rows)

    def clearest(self, rows: np.ndarray, energies: np.ndarray, count: int) -> np.ndarray:
        """So many of `rows` whose `energies` are highest above their noise, in ascending order."""
        variances = self.noise_variances[rows]
        ratios = np.divide(variances, energies, out=energies + np.inf, where=energies > 0)
        return np.sort(rows[np.argsort(ratios, kind="stable")[:count]])

    def error_variances(self, errors: np.ndarray) -> np.ndarray:
        """For one value of each channel, from their squared `errors`. An estimate from no data
        misses a whole channel, which is taken to be as strong as the others are on average."""
        variances = errors / math.prod(self.system.shape)
        is_empty = np.isinf(errors)
        return np.where(is_empty, self._power, variances) if is_empty.any() else variances

    @cached_property
    def _power(self) -> float:
        """Of a value of a channel; infinite if no observation shows one."""

        def powers(y: np.ndarray, variances: np.ndarray, _: np.ndarray) -> np.ndarray:
            outputs = self.system.observe(y)
            received = energy(outputs.values) / outputs.sizes
            return np.maximum(received - variances, 0)[received > 0] / outputs.shared.gain

        found = self.collect(powers, np.arange(len(self)))
        return float(found.mean()) if len(found) else np.inf

    @property
    def batch_rows(self) -> int:
        largest = tuple(map(max, self.system.shape, self.system.observed_shape))
        return limits.batch_rows(largest, self.memory_mb)

    def batches(self, rows: np.ndarray) -> list[np.ndarray]:
        """Pieces of `rows` that fit the memory, and give every core the same work."""
        most, workers = self.batch_rows, worker_count()
        pieces = max(math.ceil(len(rows) / (most * workers)), 1) * workers
        size = max(math.ceil(len(rows) / pieces), _WORTH_A_THREAD // self.system.observed_size, 1)
        return split_rows(rows, min(size, most))

    def map(self, work: Callable[..., Result], rows: np.ndarray) -> Iterator[Result]:
        """`work` on what `read` returns for one batch of `rows` after another, on every core."""
        return parallel_map(lambda batch: work(*self.read(batch)), self.batches(rows))

    def collect(
        self, work: Callable[..., Result], rows: np.ndarray, label: str = "Searching"
    ) -> Result:
        """The results of `map`, joined row after row. Long work shows a bar with the `label`."""
        return concatenate(console.track(label, self.map(work, rows), len(self.batches(rows))))


@dataclass(frozen=True)
class Anchors:
    """Observations made at known positions, or in known directions."""

    rows: np.ndarray  # (m,)
    positions_m: np.ndarray  # (m, 3) NaN where only the direction is known
    directions: np.ndarray | None = None  # (m, 3) unit vectors of the scene there, and else NaN

    @property
    def is_ranged(self) -> np.ndarray:
        return np.isfinite(self.positions_m[:, 0])

    @property
    def vectors(self) -> np.ndarray:
        """Each one's position, or else its direction."""
        if self.directions is None:
            return self.positions_m
        return np.where(self.is_ranged[:, None], self.positions_m, self.directions)

    def view(self, site: Site) -> tuple[np.ndarray, np.ndarray]:
        """As `Site.view`, with NaN for a distance that is not known."""
        ranges, directions = site.view(self.vectors + ~self.is_ranged[:, None] * site.position_m)
        return np.where(self.is_ranged, ranges, np.nan), directions

    @property
    def places(self) -> np.ndarray:
        """An index for each, which is equal for those at one position or in one direction."""
        return np.unique(self.vectors, axis=0, return_inverse=True)[1].ravel()

    @classmethod
    def pick(
        cls,
        rows: np.ndarray,
        positions_m: np.ndarray,
        site: Site,
        count: int,
        rng: np.random.Generator,
    ) -> "Anchors":
        """Pick `count` of `rows` at random, one from each equal share of the directions."""
        ordered = rows[np.argsort(site.view(positions_m[rows])[1][:, 1])]
        shares = np.array_split(ordered, count) if count else []
        picked = np.sort([rng.choice(share) for share in shares if len(share)]).astype(int)
        return cls(picked, positions_m[picked])


class KnownDirections(NamedTuple):
    """What is known of the cosines of each observation's direct path at the BS, (n, C)."""

    cosines: np.ndarray
    precisions: np.ndarray  # one over the variance; 0 where nothing is known


def hold_out(users: np.ndarray, fraction: float) -> np.ndarray:
    """Mark a share of each user's observations for testing; at least one stays for training.

    The choice does not depend on any seed, so runs on the same links share their test set.
    """
    counts = np.bincount(users)
    return shuffled_ranks(users) < np.minimum(np.rint(fraction * counts), counts - 1)[users]


def shuffled_ranks(users: np.ndarray) -> np.ndarray:
    """Each observation's place among its own user's, in an order that is always the same."""
    order = np.random.default_rng(0).permutation(len(users))
    order = order[np.argsort(users[order], kind="stable")]
    ranks = np.empty(len(users), int)
    ranks[order] = np.arange(len(users)) - np.searchsorted(users[order], users[order])
    return ranks
