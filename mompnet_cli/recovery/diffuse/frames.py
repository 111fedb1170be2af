"""The grids of directions and delays that the diffuse part is made of, one axis at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mompnet_cli.physics.manifold import SINGLE
from mompnet_cli.physics.vectors import power
from mompnet_cli.recovery.diffuse.kronecker import as_real


@dataclass(frozen=True)
class Frame:
    """G responses along one axis, more than one for each resolution cell."""

    whole: np.ndarray  # (G, N) at all antennas or subcarriers
    observed: np.ndarray  # (G, outputs) in one observation, with a mean energy of 1
    pooling: np.ndarray  # (G, G) the neighbours that each shares its power with
    crowding: np.ndarray  # (G, G) how much each one's power adds to the level at another
    # The nearest responses to the regular grid's whose outer products add up to the identity.
    tight: np.ndarray
    scatter: float  # the variance of the pooled power that unit noise puts into a cell

    @classmethod
    def of(cls, whole: np.ndarray, observed: np.ndarray, distances: np.ndarray) -> "Frame":
        """`distances` (G, G) count in widths of the pooling."""
        scale = 1 / np.sqrt(np.mean(power(observed)) + 1e-60)
        whole, observed = scale * whole, scale * observed
        weights = np.exp(-(distances**2) / 2) * (distances < 4)
        powers, bases = np.linalg.eigh(observed.T @ observed.conj())
        root = bases / np.sqrt(np.maximum(powers, 1e-4 * powers[-1]) + 1e-60) @ bases.conj().T
        # An exact solve cancels distant sidelobes, so their share goes to the main lobe.
        overlaps = np.abs(observed.conj() @ observed.T) ** 2 / (power(observed)[:, None] + 1e-12)
        sharp = np.where(overlaps > 1e-6, overlaps, 0) ** 2
        crowding = sharp * (overlaps.sum(axis=1) / (sharp.sum(axis=1) + 1e-30))[:, None]
        pooling = weights / weights.sum(axis=1, keepdims=True)
        scatter = np.mean(np.vecdot(pooling @ (overlaps * overlaps.diagonal()[:, None]), pooling))
        whole, observed, tight = map(SINGLE.working, (whole, observed, observed @ root.T))
        pooling, crowding = (each.astype("f4", order="C") for each in (pooling, crowding))
        return cls(whole, observed, pooling, crowding, tight, float(scatter))

    def refined(self, kept: np.ndarray, whole: np.ndarray, observed: np.ndarray) -> "Frame":
        """The responses with the indices `kept`, and further ones off the grid, each of which has
        a power of its own."""
        scale, count = 1 / np.sqrt(power(observed)[:, None]), len(kept)
        whole, observed = (
            np.concatenate([ours[kept], scale * more], dtype=np.complex64)
            for ours, more in [(self.whole, whole), (self.observed, observed)]
        )
        pooling, crowding = np.eye(len(observed), dtype="f4"), np.empty((len(observed),) * 2, "f4")
        overlaps = np.abs(observed[count:].conj() @ observed.T) ** 2
        crowding[count:] = self.crowding[0, 0] * (overlaps * (overlaps > 1e-6)) ** 2
        crowding[:count, count:] = crowding[count:, :count].T
        pooling[:count, :count] = self.pooling[kept].take(kept, axis=1)
        crowding[:count, :count] = self.crowding[kept].take(kept, axis=1)
        return Frame(whole, observed, pooling, crowding, self.tight[kept], self.scatter)

    @cached_property
    def matrices(self) -> list[np.ndarray]:
        """The five above, as the real factors of a `Product`."""
        whole, observed, tight = map(as_real, (self.whole, self.observed, self.tight))
        return [whole, observed, self.pooling, self.crowding, tight]

    @cached_property
    def transposes(self) -> list[np.ndarray]:
        return [matrix.T.copy() for matrix in self.matrices]

    @cached_property
    def probes(self) -> np.ndarray:
        return self.observed.conj()

    @cached_property
    def energies(self) -> np.ndarray:
        return np.maximum(power(self.observed), 1e-12)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The responses' energies at all antennas or subcarriers."""
        return power(self.whole)

    @cached_property
    def hidden(self) -> float:
        """The share of evenly spread scattering that the outputs say nothing of."""
        shown = np.linalg.norm(self.tight.conj().T @ self.whole) ** 2
        return float(max(1 - shown / self.sizes.sum(), 0))
