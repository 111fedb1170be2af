"""The grids of directions and delays that the diffuse part is made of, one axis at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mompnet_cli.physics.manifold import SINGLE


@dataclass(frozen=True)
class Frame:
    """G responses along one axis, about two for each resolution cell."""

    whole: np.ndarray  # (G, N) at all antennas or subcarriers
    seen: np.ndarray  # (G, outputs) in one observation, with a mean energy of 1
    pooling: np.ndarray  # (G, G) the neighbours that each shares its power with
    crowding: np.ndarray  # (G, G) how much each one's power adds to the level at another
    # The nearest responses to the regular grid's whose outer products add up to the identity.
    tight: np.ndarray
    scatter: float  # the variance of the pooled power that unit noise puts into a cell

    @classmethod
    def of(cls, whole: np.ndarray, seen: np.ndarray, distances: np.ndarray) -> "Frame":
        """`distances` (G, G) count in widths of the pooling."""
        scale = 1 / np.sqrt(np.mean(np.vecdot(seen, seen).real) + 1e-60)
        whole, seen, weights = (
            scale * whole,
            scale * seen,
            np.exp(-(distances**2) / 2) * (distances < 4),
        )
        powers, bases = np.linalg.eigh(seen.T @ seen.conj())
        root = bases / np.sqrt(np.maximum(powers, 1e-4 * powers[-1]) + 1e-60) @ bases.conj().T
        # An exact solve cancels distant sidelobes, so their share goes to the main lobe.
        overlaps = np.abs(seen.conj() @ seen.T) ** 2 / (np.vecdot(seen, seen).real[:, None] + 1e-12)
        sharp = np.where(overlaps > 1e-6, overlaps, 0) ** 2
        crowding = sharp * (overlaps.sum(axis=1) / (sharp.sum(axis=1) + 1e-30))[:, None]
        pooling = weights / weights.sum(axis=1, keepdims=True)
        scatter = np.mean(np.vecdot(pooling @ (overlaps * overlaps.diagonal()[:, None]), pooling))
        whole, seen, tight = map(SINGLE.working, (whole, seen, seen @ root.T))
        return cls(whole, seen, pooling.astype("f4"), crowding.astype("f4"), tight, float(scatter))

    def extended(self, whole: np.ndarray, seen: np.ndarray) -> "Frame":
        """With further responses off the grid, each of which has a power of its own."""
        scale, count = 1 / np.linalg.norm(seen, axis=1, keepdims=True), len(self.seen)
        whole, seen = (
            np.vstack([ours, SINGLE.working(scale * more)])
            for ours, more in [(self.whole, whole), (self.seen, seen)]
        )
        pooling, crowding = np.eye(len(seen), dtype="f4"), np.empty((len(seen),) * 2, "f4")
        overlaps = np.abs(seen[count:].conj() @ seen.T) ** 2
        crowding[count:] = self.crowding[0, 0] * np.where(overlaps > 1e-6, overlaps, 0) ** 2
        crowding[:, count:] = crowding[count:].T.copy()
        pooling[:count, :count], crowding[:count, :count] = self.pooling, self.crowding
        return Frame(whole, seen, pooling, crowding, self.tight, self.scatter)

    def only(self, kept: np.ndarray) -> "Frame":
        """With the responses that the mask `kept` marks."""
        pairs, tight = np.ix_(kept, kept), self.tight[kept[: len(self.tight)]]
        known = self.whole[kept], self.seen[kept], self.pooling[pairs], self.crowding[pairs]
        return Frame(*known, tight, self.scatter)

    @cached_property
    def probes(self) -> np.ndarray:
        return self.seen.conj()

    @cached_property
    def energies(self) -> np.ndarray:
        return np.maximum(np.vecdot(self.seen, self.seen).real, 1e-12)


def analyse(rows: list[np.ndarray], tensor: np.ndarray) -> np.ndarray:
    """One matrix (G, N) along each axis of `tensor`, in the order that suits a growing tensor."""
    flat = (tensor.reshape(-1, tensor.shape[2]) @ rows[2].T).reshape(*tensor.shape[:2], -1)
    flat = rows[1] @ flat
    return (rows[0] @ flat.reshape(len(flat), -1)).reshape(-1, *flat.shape[1:])


def combine(rows: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The transpose of that: a sum of the products of `rows`, with these `weights`."""
    flat = (rows[0].T @ weights.reshape(len(weights), -1)).reshape(-1, *weights.shape[1:])
    flat = rows[1].T @ flat
    return (flat.reshape(-1, flat.shape[2]) @ rows[2]).reshape(*flat.shape[:2], -1)
