"""What a receiver knows: noisy channels, who sent each, and how noisy it is."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mompnet_cli.physics.links import Site
from mompnet_cli.physics.system import System


class Rows(Protocol):
    """A NumPy array, or anything else that yields rows on demand."""

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Observations:
    """Y = H + N for n links. The values themselves may stay on disk."""

    system: System
    values: Rows  # complex (n, bs, ms, subcarrier)
    noise_variances: np.ndarray  # (n,)
    users: np.ndarray  # (n,) indices into `labels`
    labels: list[str]

    def __len__(self) -> int:
        return len(self.users)

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, noise variances and users of `rows`: what an estimator takes."""
        return self.values[rows], self.noise_variances[rows], self.users[rows]


@dataclass(frozen=True)
class Anchors:
    """Observations made at known positions."""

    rows: np.ndarray  # (m,)
    positions_m: np.ndarray  # (m, 3)

    @classmethod
    def survey(
        cls,
        rows: np.ndarray,
        positions_m: np.ndarray,
        site: Site,
        count: int,
        rng: np.random.Generator,
    ) -> "Anchors":
        """Pick `count` of `rows` at random, one from each equal share of the directions."""
        ordered = rows[np.argsort(site.sight(positions_m[rows])[1])]
        shares = np.array_split(ordered, count) if count else []
        picked = np.sort([rng.choice(share) for share in shares if len(share)]).astype(int)
        return cls(picked, positions_m[picked])
