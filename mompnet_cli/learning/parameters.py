"""The numbers that training may move, and what is expected of them beforehand.

Most blocks are moved number by number. Two kinds would have too many. Of a matrix, only the entries
of the nearest pairs of antennas are free. A block of the pilots is a series of cosines, which also
fills in subcarriers that carry no pilot.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mompnet_cli.physics import blocks, layouts
from mompnet_cli.physics.axes import Axis
from mompnet_cli.physics.hardware import DELAY, block_name
from mompnet_cli.physics.system import System

# Budget: the pairs whose coupling is free, in all and for each antenna. Up to 32 antennas, all are.
_MOST_PAIRS, _FEWEST_PAIRS_EACH = 1024, 4
_MOST_COSINES = 128  # Budget: the terms of a frequency response.
NO_GROUP = -1


@dataclass(frozen=True)
class FreeParameters:
    """Of one axis. A step z moves a device's packed vector by `basis` @ z."""

    basis: sparse.csr_array  # (packed, P) with orthogonal columns
    nominal: np.ndarray  # (packed,)
    learned: np.ndarray  # (P,) bool
    groups: np.ndarray  # (P,) Those of one group are expected to be of one size.

    @classmethod
    def of(
        cls, system: System, axis: int, like: Mapping[str, np.ndarray], learned: Collection[str]
    ) -> "FreeParameters":
        """For blocks such as `like`, of which `learned` names some as files do."""
        names = [block_name(axis, name) for name in like]
        ideal = system.nominal(1, names).blocks[axis]
        bases, flags, groups, first_group = [], [], [], 0
        for name in like:
            basis, own = _basis(name, ideal[name][0].size, system, axis)
            for _ in range(1 + blocks.is_complex(name)):
                bases.append(basis)
                flags.append(np.full(len(own), block_name(axis, name) in learned))
                # Nothing is expected of gains: a chain may have any phase.
                groups.append(np.where(name == "gains", NO_GROUP, first_group + own))
            first_group += own.max(initial=0) + 1
        nominal = blocks.pack({name: ideal[name] for name in like})[0]
        whole = sparse.csr_array(sparse.block_diag(bases))
        return cls(whole, nominal, np.concatenate(flags), np.concatenate(groups))

    def departures(self, vectors: np.ndarray) -> np.ndarray:
        """The z (V, P) that lead from nominal hardware to the packed `vectors`."""
        return (vectors - self.nominal) @ self.basis / self.basis.power(2).sum(axis=0)


def _basis(name: str, size: int, system: System, axis: int) -> tuple[sparse.sparray, np.ndarray]:
    """For one part of a block: the columns, each of which changes a response by about its own
    size, and their groups."""
    block = blocks.BLOCKS[name]
    if block.scope == "entry":
        design = system.designs[axis]
        near, apart = (each[:, 1:] for each in layouts.nearest(design, coupled_width(len(design))))
        entries = (len(design) * np.arange(len(design))[:, None] + near)[np.isfinite(apart)]
        columns, apart = sparse.eye_array(size, format="csc")[:, entries], apart[np.isfinite(apart)]
        if axis not in system.hidden_ends:
            return columns, distance_groups(apart)
        # Free entries could fit the beams with any array, so pairs at one distance share a value.
        distances, own = np.unique(apart.round(3), return_inverse=True)
        shared = sparse.csc_array((np.bincount(own)[own] ** -0.5, (np.arange(len(own)), own)))
        return columns @ shared, distance_groups(distances)
    if axis == DELAY and block.scope != "device":
        ranks = np.argsort(np.argsort(system.offsets_hz))
        orders = np.arange(1, min(size, _MOST_COSINES))
        cosines = np.sqrt(2) * np.cos(np.pi * np.outer(ranks + 0.5, orders) / size)
        return sparse.csr_array(cosines), np.log2(orders + 1).astype(int) - 1
    scale = 1 / radians_per_ns(system.axes[DELAY]) if block.unit == "ns" else 1
    return scale * sparse.eye_array(size), np.zeros(size, int)


def radians_per_ns(pilots: Axis) -> float:
    """The RMS phase over the band of a delay of one nanosecond."""
    return max(2e-9 * np.pi * float(pilots.design[pilots.observed].std()) / pilots.unit, 1e-9)


def coupled_width(antennas: int) -> int:
    """How many entries in each row of M are free here. `DistantCoupling` has the others."""
    return 1 + max(_MOST_PAIRS // antennas, _FEWEST_PAIRS_EACH)


def distance_groups(apart: np.ndarray) -> np.ndarray:
    """Two for each doubling of a distance in usual spacings."""
    return np.rint(2 * np.log2(np.maximum(apart, 1))).astype(int)


def real_form(matrices: np.ndarray) -> np.ndarray:
    """Complex matrices as they act on the real parts of a vector followed by its imaginary ones."""
    return np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
