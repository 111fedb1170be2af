"""The dictionaries of each user, and the search of a batch with them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from mompnet_cli.physics import blocks, layouts
from mompnet_cli.physics.channels import Multipath
from mompnet_cli.physics.gaps import Observed, compacted
from mompnet_cli.physics.hardware import DELAY, MS, Hardware
from mompnet_cli.physics.system import System
from mompnet_cli.recovery import loading
from mompnet_cli.recovery.fit import Found, Rules, free_columns
from mompnet_cli.recovery.kernels.dictionary import Dictionary
from mompnet_cli.recovery.kernels.responses import Elements, synthesize
from mompnet_cli.recovery.offgrid import pursue_jointly
from mompnet_cli.recovery.settings import Recovery

_CACHED_VALUES = 2**21  # Budget: of the users' dictionaries.


@dataclass(frozen=True)
class Factors:
    """Of one pair of polarizations.

    An axis of length one has one atom: single-antenna users make this a two-dimensional MOMP,
    and one subcarrier as well makes it plain OMP.
    """

    system: System
    hardware: Hardware
    recovery: Recovery

    @cached_property
    def grids(self) -> list[np.ndarray]:
        """The points (A, C) of each axis's dictionary."""
        points = self.system.grids(self.recovery.oversampling, self.recovery.reach)
        grids = zip(points, self.system.extents, strict=True)
        return [g.reshape(len(g), -1) if n > 1 else np.zeros((1, 1)) for g, n in grids]

    @cached_property
    def order(self) -> list[int]:
        """The axes as they are searched. A lone one goes last, where one product scores it."""
        shape = self.system.shape
        return sorted(range(len(shape)), key=lambda axis: shape[axis] == math.prod(shape))

    def _sparse(self, axis: int) -> np.ndarray:
        """The indices of about two points of a grid for each resolution cell."""
        system, grid = self.system, self.grids[axis]
        if grid.shape[1] > 1:
            from scipy.spatial import KDTree

            wanted = layouts.direction_grid(system.designs[axis], 2, self.recovery.reach)
            return np.unique(KDTree(grid).query(wanted)[1])
        even = (system.bs_layout, system.ms_layout, 0)[axis] is None
        spacing = (system.bs_spacing, system.ms_spacing)[axis] if even else 0.5
        return np.arange(0, len(grid), max(int(self.recovery.oversampling / (4 * spacing)), 1))

    @cached_property
    def of_user(self) -> Callable[[int], tuple[tuple[Dictionary, ...], tuple[Elements, ...]]]:
        """Those of a user, in the order of the search. Only the MS's is made for each."""
        # The closure must not hold `self`: a cycle would keep each training step's dictionaries.
        sparse = [self._sparse(axis) for axis in range(len(self.grids))]
        factor = partial(_factor, self.system, self.grids, sparse)
        values, order = self.hardware.blocks, self.order
        shared = {axis: factor(axis, values[axis]) for axis in order if axis != MS}

        @lru_cache(_CACHED_VALUES // (len(self.grids[MS]) * self.system.ms_antennas) + 1)
        def of_user(user: int) -> tuple:
            own = factor(MS, {name: value[[user]] for name, value in values[MS].items()})
            return tuple(zip(*(shared.get(axis, own) for axis in order), strict=True))

        return of_user

    def as_matrices(self, tensors: np.ndarray) -> np.ndarray:
        matrices = tensors.reshape(len(tensors), -1, tensors.shape[1 + self.order[-1]])
        return np.require(matrices, np.complex64, ["C", "A", "W"])

    def by_device(self, users: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        devices = users % self.hardware.ms.devices
        return ((int(user), np.flatnonzero(devices == user)) for user in np.unique(devices))

    def synthesize(self, paths: Multipath, users: np.ndarray) -> np.ndarray:
        """Their channels, without the chains' delays."""
        channels = np.empty((len(users), *self.system.shape), np.complex64)
        coordinates = np.ascontiguousarray(paths.coordinates[..., free_columns(self.system)])
        counts = paths.counts.astype(np.int32)
        gains = np.array(paths.gains, np.complex64, order="C")
        for user, rows in self.by_device(users):
            elements = self.of_user(user)[1]
            synthesize(elements, rows, counts, coordinates, gains, self.as_matrices(channels))
        return channels


def search(
    system: System,
    pairs: Sequence[Factors],
    rules: Rules,
    observed: Observed,
    variances: np.ndarray,
    users: np.ndarray,
    wanted: np.ndarray,
    found: Found,
) -> None:
    """Fill in `found` for the `wanted` rows. Those with the same user and gaps go together."""
    first, parts = pairs[0], [_part(observed, system, each.system) for each in pairs]

    def pursue(tasks: dict, *task: object) -> None:
        if system.is_polarized:
            pursue_jointly(tasks, rules, *task)
        else:
            loading.pursuit(first.recovery.method)(tasks[0][0], rules, tasks[0][1], *task)

    whole = [first.as_matrices(part.values) for part in parts]
    for user, own in first.by_device(users):
        factors = [each.of_user(user)[0] for each in pairs]
        for rows, views in observed.groups(own[wanted[own]]):
            if all(view is None for view in views):
                pursue(dict(enumerate(zip(factors, whole, strict=True))), variances, rows, found)
                continue
            left = [part.views(rows[0]) for part in parts] if system.is_polarized else [views]
            seen = {
                pair: [
                    f.through(left[pair][axis]) for f, axis in zip(each, first.order, strict=True)
                ]
                for pair, each in enumerate(factors)
                if all(view is None or len(view) for view in left[pair])
            }
            for one in (np.s_[row : row + 1] for row in rows):
                tasks = {
                    pair: (each, first.as_matrices(compacted(left[pair], parts[pair].values[one])))
                    for pair, each in seen.items()
                }
                pursue(tasks, variances[one], np.zeros(1, int), Found(*(v[one] for v in found)))


def _part(observed: Observed, system: System, pair: System) -> Observed:
    """The ports of one `pair` of polarizations."""
    if pair is system:
        return observed
    values, gaps = observed.values, list(observed.gaps)
    for axis in range(DELAY):
        own = np.searchsorted(system.live[axis], pair.live[axis])
        values, masks = values.take(own, 1 + axis), gaps[axis]
        gaps[axis] = None if masks is None else masks[:, own]
    return Observed(values, gaps)


def _factor(
    system: System,
    grids: list[np.ndarray],
    sparse: list[np.ndarray],
    axis: int,
    values: dict[str, np.ndarray],
) -> tuple[Dictionary, Elements]:
    """One device's dictionary on what is observed, and its whole response."""
    whole, sensing = blocks.manifold(system.designs[axis], values), system.sensing[axis]
    seen = sensing.manifold(whole)
    seen = seen._replace(mixing=seen.mixing / np.sqrt(sensing.gain))  # The searches expect 1.
    dictionary = Dictionary.of(seen, grids[axis], sparse[axis])
    return dictionary, Elements.of(whole, dictionary.grid.shape[1])
