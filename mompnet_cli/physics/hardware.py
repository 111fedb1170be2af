"""The state of the radios: each antenna array's parameters, and those of the pilots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mompnet_cli.physics import blocks
from mompnet_cli.physics.manifold import Manifold, Namespace

AXES = ("bs", "ms", "subcarrier")
BS, MS, DELAY = range(3)
ENDS = AXES[:DELAY]
PAPER_BLOCKS = ("gains", "positions", "coupling")


@dataclass(frozen=True)
class Aperture:
    """An antenna array's parameters, once for each of U devices. The paper's steering vector is

        a(u) = C diag(g) exp(+j2π p u),

    where u is the direction cosine of the AoA or AoD, and the mutual coupling matrix C has c
    between nearest neighbours. An array with C > 1 axes has a cosine and a p for each.
    """

    gains: np.ndarray  #: g, complex (U, N).
    positions: np.ndarray  #: p in wavelengths, (U, N) for a linear array or else (U, N, C).
    coupling: np.ndarray  #: c, complex (U,).
    more: Mapping[str, np.ndarray] = field(default_factory=dict)  #: Such as `delays`, in ns.
    design: np.ndarray | None = None  #: The designed positions (N, C), unless it is a ULA.

    def __repr__(self) -> str:
        return f"Aperture({self.devices}×{self.elements} antennas: {', '.join(self.blocks)})"

    @classmethod
    def ideal(cls, positions: np.ndarray, devices: int = 1) -> Self:
        """Unit gains and no coupling, at `positions` (N,) or (N, C)."""
        values = {n: blocks.BLOCKS[n].nominal(devices, len(positions)) for n in PAPER_BLOCKS}
        placed = np.repeat(np.asarray(positions, float)[None], devices, axis=0)
        return cls.of(values | {"positions": placed})

    @classmethod
    def of(cls, values: Mapping[str, np.ndarray], design: np.ndarray | None = None) -> Self:
        """The inverse of `blocks`."""
        more = {n: values[n] for n in blocks.BLOCKS if n in values and n not in PAPER_BLOCKS}
        return cls(values["gains"], values["positions"], values["coupling"], more, design)

    @property
    def blocks(self) -> dict[str, np.ndarray]:
        """All values, by the name of their block."""
        return {name: getattr(self, name) for name in PAPER_BLOCKS} | dict(self.more)

    @classmethod
    def from_vector(cls, vector: np.ndarray) -> Self:
        """The inverse of `to_vector`, for a ULA with the paper's blocks."""
        return cls.of(blocks.unpack(vector, cls.ideal(np.zeros(vector.shape[1] // 3)).blocks))

    def to_vector(self) -> np.ndarray:
        """The real numbers of each device, (U, P)."""
        return blocks.pack(self.blocks)

    @property
    def devices(self) -> int:
        """U, which is 1 for the BS."""
        return self.positions.shape[0]

    @property
    def elements(self) -> int:
        """N, the antennas of each device."""
        return self.positions.shape[1]

    def take(self, devices: np.ndarray) -> Self:
        """The given devices, in that order."""
        return self.of({name: value[devices] for name, value in self.blocks.items()}, self.design)

    def of_users(self, users: np.ndarray) -> Self:
        """The device of each of `users`. A single device, such as the BS, serves them all."""
        return self if self.devices == 1 else self.take(users)

    @property
    def points(self) -> np.ndarray:
        """The positions as (U, N, C), even those of a ULA."""
        return self.positions.reshape(self.devices, self.elements, -1)

    def weighted(self, factors: np.ndarray) -> Self:
        """With what each element receives multiplied by `factors` (U, N) or (U, 1)."""
        more = dict(self.more)
        if "crosstalk" in more:  # It is added to M, and so does not pass through the gains.
            more["crosstalk"] = more["crosstalk"] * factors[:, None]
        return replace(self, gains=self.gains * factors, more=more)

    def with_chain_gains(self, factors: np.ndarray) -> Self:
        """With what each chain puts out multiplied by `factors` (U, N). M is then held whole."""
        mixing = blocks.split_mixing(factors[..., None] * self.manifold().matrix)
        ours = {name: v for name, v in self.blocks.items() if not blocks.BLOCKS[name].plugin}
        return self.of(ours | mixing | {"coupling": 0 * self.coupling}, self.design)

    def redirected(self, stretch: ArrayLike, offset: ArrayLike) -> Self:
        """The array that responds at u as this one does at `stretch` @ u + `offset`."""
        turned = self.weighted(np.exp(2j * np.pi * self.points @ np.atleast_1d(offset)))
        positions = self.points @ np.atleast_2d(stretch)
        return replace(turned, positions=positions.reshape(self.positions.shape))

    def delayed(self, delays_ns: ArrayLike) -> Self:
        """With more delay on each chain."""
        total = self.more.get("delays", np.zeros(self.gains.shape)) + delays_ns
        return self.of(self.blocks | {"delays": total}, self.design)

    def manifold(self) -> Manifold:
        """The matrices M and P of a(θ) = M exp(+j2π P θ)."""
        in_order = np.arange(self.elements, dtype=float)[:, None]
        return blocks.manifold(in_order if self.design is None else self.design, self.blocks)

    def coupling_matrix(self) -> np.ndarray:
        """All coupling, (U, N, N), as if the chains' gains came after it: M = diag(g) times it."""
        return self.manifold().matrix / self.gains[..., None]

    def response(self, coordinates: np.ndarray, dtype: type = np.complex128) -> np.ndarray:
        """a(u) for `coordinates` (U, K) or (U, K, C), as (U, K, N). Either U may be 1."""
        return self.manifold().response(np.atleast_3d(coordinates), Namespace(dtype))

    def bandwidth(self) -> np.ndarray:
        """How fast a(u) turns with u, (U,)."""
        return self.manifold().bandwidths()[:, 0]


@dataclass(frozen=True)
class Hardware:
    """The state of every radio. Nominal, true and learned hardware are all of this type."""

    bs: Aperture  #: The base station, which is one device.
    ms: Aperture  #: The mobile stations, with one device for each user.
    clock_offset_ppm: float = 0.0  #: The paper's ξ.
    more: Mapping[str, np.ndarray] = field(default_factory=dict)  #: Such as `frequency_response`.

    def __repr__(self) -> str:
        return f"Hardware(bs={self.bs}, ms={self.ms}{''.join(f', {name}' for name in self.more)})"

    @property
    def blocks(self) -> list[dict[str, np.ndarray]]:
        """The values along each axis, by the name of their block."""
        values = [self.bs.blocks, self.ms.blocks]
        clock = {"clock_offset": np.array([self.clock_offset_ppm], float)}
        for name, value in (clock | dict(self.more)).items():
            axis = parse_block_name(name)[0]
            values += [{} for _ in range(len(values), axis + 1)]
            values[axis][name] = value
        return values

    @classmethod
    def of(cls, values: Sequence[Mapping[str, np.ndarray]]) -> "Hardware":
        """The inverse of `blocks`."""
        bs, ms, *others = values
        more = {name: own[name] for name in blocks.BLOCKS for own in others if name in own}
        return cls(Aperture.of(bs), Aperture.of(ms), float(more.pop("clock_offset")[0]), more)

    def of_users(self, users: np.ndarray) -> tuple["Hardware", np.ndarray]:
        """With only the MSs of these `users`, and each one's index among those."""
        devices, indices = np.unique(users % self.ms.devices, return_inverse=True)
        return replace(self, ms=self.ms.take(devices)), indices

    def including(
        self, names: Sequence[str], subcarriers: int, further: Sequence[int] = ()
    ) -> "Hardware":
        """With each of the blocks named like `bs_gains`, at its ideal value if it is new.

        `further` holds the lengths of any axes after the subcarriers.
        """
        sizes = self.bs.gains.shape, self.ms.gains.shape, *((1, n) for n in (subcarriers, *further))
        values = self.blocks + [{} for _ in further]
        for axis, block in map(parse_block_name, names):
            if block not in values[axis]:
                values[axis][block] = blocks.BLOCKS[block].nominal(*sizes[axis])
        return self.of(values)

    def count(self, names: Sequence[str]) -> int:
        """The real numbers in the named blocks, over all devices. A lone antenna has none."""
        devices = [a.devices * (a.elements > 1) for a in (self.bs, self.ms)]
        sizes = [mask.sum() for mask in self.masks(names)]
        return int(np.dot(devices, sizes[:DELAY]) + sum(sizes[DELAY:]))

    def masks(self, names: Sequence[str]) -> list[np.ndarray]:
        """Which entries of each axis's packed vector belong to the named blocks."""
        masks = [np.zeros(blocks.pack(values).shape[1], bool) for values in self.blocks]
        for axis, values in enumerate(self.blocks):
            for name, columns in blocks.layout(values).items():
                masks[axis][columns] = block_name(axis, name) in names
        return masks


def block_name(axis: int, block: str) -> str:
    """What files, keys and the Keras model call a block of one axis."""
    return block if axis >= DELAY else f"{AXES[axis]}_{block}"


def parse_block_name(name: str) -> tuple[int, str]:
    """The inverse of `block_name`."""
    if name in blocks.BLOCKS and (axis := blocks.BLOCKS[name].axis):
        return axis, name
    end, _, block = name.partition("_")
    return (ENDS.index(end), block) if end in ENDS else (DELAY, name)


def names_of(hardware: Hardware) -> list[str]:
    """The `block_name` of every block that it holds."""
    return [block_name(axis, block) for axis, own in enumerate(hardware.blocks) for block in own]
