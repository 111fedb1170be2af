"""The dictionaries of a measurement, and the search of a batch with them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial

import numpy as np

from mompnet_cli.physics import blocks
from mompnet_cli.physics.axes import Axis
from mompnet_cli.physics.manifold import Manifold
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.outputs import Outputs
from mompnet_cli.recovery import loading
from mompnet_cli.recovery.kernels.dictionary import Dictionary, Task
from mompnet_cli.recovery.kernels.found import Found, Rules
from mompnet_cli.recovery.kernels.holes import Holes
from mompnet_cli.recovery.settings import Recovery

_CACHED_VALUES = 2**21  # Budget: the values in the users' dictionaries that are kept.
_MOST_STORED = 2**20  # Budget: the values of a dictionary of delays. Larger ones are never formed.
# Budget: so many dictionaries of up to so many values are kept for later searches.
_REMEMBERED, _SMALL = 16, 2**18


@dataclass(frozen=True)
class Pursuit:
    """Finds paths along any axes. Threads may share it.

    An axis of length one has one atom: single-antenna users make this a two-dimensional MOMP,
    and one subcarrier as well makes it plain OMP.
    """

    measurement: Measurement
    values: Sequence[Mapping[str, np.ndarray]]  # as in `Hardware.blocks`
    recovery: Recovery

    @cached_property
    def grids(self) -> list[np.ndarray]:
        """The points (A, C) of each axis's dictionary."""
        oversampling, reach = self.recovery.oversampling, self.recovery.reach
        axes = self.measurement.axes
        return [a.grid(oversampling, reach) if a.extent > 1 else np.zeros((1, 1)) for a in axes]

    @cached_property
    def _order(self) -> list[int]:
        """The axes as they are searched. A lone one goes last, where one product scores it."""
        shape = self.measurement.whole.shape
        return sorted(range(len(shape)), key=lambda axis: shape[axis] == math.prod(shape))

    @cached_property
    def stored_values(self) -> list[int]:
        """Of each axis's dictionary; 0 for one whose atoms are computed when they are needed."""
        axes, last = self.measurement.axes, self._order[-1]
        sizes = [len(axis.design) * len(grid) for axis, grid in zip(axes, self.grids, strict=True)]
        is_plain = type(axes[last]) is Axis and self.grids[last].shape[1] == 1
        if is_plain and sizes[last] > _MOST_STORED and self.recovery.search != "exact":
            sizes[last] = 0
        return sizes

    @cached_property
    def _of_user(self) -> Callable[[int], dict[Axis, Dictionary]]:
        """The dictionary of each axis, and of each part of one. Most serve all users."""
        # The closure must not hold `self`: a cycle would keep each training step's dictionaries.
        shared, owned, entries = dict[Axis, Dictionary](), [], 1
        for index, (axis, grid) in enumerate(zip(self.measurement.axes, self.grids, strict=True)):
            values = self.values[index] if index < len(self.values) else {}
            parts = {part.axes[index] for part in self.measurement.parts.values()}
            sparse = axis.sparse(grid, self.recovery.oversampling, self.recovery.reach)
            of_manifold = partial(
                _dictionary, axis.with_rings(grid, sparse), sparse, self.stored_values[index]
            )
            make = partial(_dictionaries, axis, parts, of_manifold, values)
            if axis.per_user:
                owned.append(make)
                entries += self.stored_values[index]
            else:
                shared |= make(0)

        @lru_cache(_CACHED_VALUES // entries + 1)
        def of_user(user: int) -> dict[Axis, Dictionary]:
            return shared | {axis: each for make in owned for axis, each in make(user).items()}

        return of_user

    def __call__(
        self,
        rules: Rules,
        outputs: Outputs,
        variances: np.ndarray,
        devices: np.ndarray,
        wanted: np.ndarray,
        found: Found,
    ) -> None:
        """Fill in `found` for the `wanted` rows. Those with one device and one measurement go
        together."""
        pursue, shared = loading.pursuit(self.recovery.method), self.measurement
        complete = self._matrices(shared, outputs.values)
        for device, rows, own in outputs.by_device(devices, wanted):
            tasks = self._tasks(own, device)
            if own is shared:
                pursue(tasks, rules, complete, variances, rows, found)
                continue
            for one in (np.s_[row : row + 1] for row in rows):
                matrices = self._matrices(own, outputs.values[one])
                views = Found(*(each[one] for each in found))
                pursue(tasks, rules, matrices, variances[one], np.zeros(1, int), views)

    def _tasks(self, own: Measurement, device: int) -> list[Task]:
        known, tasks = self._of_user(device), []
        for number, part in own.parts.items():
            factors = [known.get(axis) or known[axis.wider].through(axis) for axis in part.axes]  # type: ignore[index]
            # Elsewhere in the window, an alias would fit as well but fill the holes wrongly.
            for index, axis in enumerate(own.axes if own.holes is not None else ()):
                if (period := own.period(index)) < 1:
                    factors[index] = factors[index].within(axis.window(period), period)
            elements = (factors[i].elements.along(part.axes[i], own.terms) for i in self._order)
            in_order = [factors[i] for i in self._order]
            tasks.append(Task(number, in_order, Holes.of(part.holes), tuple(elements)))
        return tasks

    def _matrices(self, own: Measurement, outputs: np.ndarray) -> list[np.ndarray]:
        """The outputs of each part, with the axis that is searched last along the columns."""
        matrices = (
            part.narrow(outputs).reshape(len(outputs), -1, part.shape[self._order[-1]])
            for part in own.parts.values()
        )
        return [np.require(each, np.complex64, ["C", "A", "W"]) for each in matrices]


def _dictionaries(
    axis: Axis,
    parts: set[Axis],
    of_manifold: Callable[[Manifold], Dictionary],
    values: Mapping[str, np.ndarray],
    device: int,
) -> dict[Axis, Dictionary]:
    own = {name: value[[device]] for name, value in values.items()}
    manifold = axis.manifold(blocks.manifold(axis.design, own))
    # The kernels expect outputs of unit power.
    manifold = manifold._replace(mixing=manifold.mixing / np.sqrt(axis.gain))
    whole = of_manifold(manifold)
    return {each: whole.through(each) for each in (axis, *parts)}


@dataclass(frozen=True)
class _Recipe:
    """Two are equal if their dictionaries are."""

    contents: tuple
    make: Callable[[], Dictionary] = field(compare=False)


def _dictionary(
    grid: np.ndarray, sparse: np.ndarray, stored_values: int, manifold: Manifold
) -> Dictionary:
    """Building one takes longer than searching an observation, and the checks, repeated calls and
    the steps of training all ask for the same ones again."""
    make = partial(Dictionary.of, manifold, grid, sparse, is_stored=stored_values > 0)
    if not stored_values or len(grid) * manifold.positions.shape[1] > _SMALL:
        return make()
    arrays = grid, sparse, manifold.mixing, manifold.positions, np.array(manifold.taper)
    return _remembered(_Recipe(tuple((each.shape, each.tobytes()) for each in arrays), make))


@lru_cache(_REMEMBERED)
def _remembered(recipe: _Recipe) -> Dictionary:
    return recipe.make()
