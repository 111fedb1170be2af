"""What is known of a link by design."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from mompnet_cli.physics import blocks, combs, layouts
from mompnet_cli.physics.gaps import Observed
from mompnet_cli.physics.hardware import AXES, BS, DELAY, MS, Aperture, Hardware
from mompnet_cli.physics.layouts import centred as centred
from mompnet_cli.physics.manifold import DOUBLE, Manifold, Namespace, Tensor
from mompnet_cli.physics.sensing import Sensing, combiner_noise

SPEED_OF_LIGHT = 299_792_458.0
DEFAULT_CARRIER_HZ = 28e9  # Paper: its carrier.
_NONE = partial(np.zeros, 0, int)
_TYPICAL_USERS = 32  # Budget: their MSs stand for all.


@dataclass(frozen=True)
class System:
    """The arrays at both ends, by default ULAs along y, and the pilots between them."""

    bs_antennas: int
    ms_antennas: int
    offsets_hz: np.ndarray  # of each subcarrier from the carrier
    carrier_hz: float = DEFAULT_CARRIER_HZ
    bs_spacing: float = 0.5  # wavelengths
    ms_spacing: float = 0.5
    missing: np.ndarray = field(default_factory=_NONE)  # subcarriers that no observation has
    dead_bs: np.ndarray = field(default_factory=_NONE)  # the same for antennas, or for beams
    dead_ms: np.ndarray = field(default_factory=_NONE)
    bs_layout: np.ndarray | None = None  # (N, 3) in wavelengths, unless the array is such a ULA
    ms_layout: np.ndarray | None = None
    bs_pattern: str = "iso"  # of its antennas, if it is known
    bs_slants_deg: np.ndarray | None = None  # (N,) of each antenna's polarization, if they differ
    ms_slants_deg: np.ndarray | None = None
    combiners: np.ndarray | None = None  # W, (BS antennas, BS beams)
    precoders: np.ndarray | None = None  # F, (MS antennas, MS beams)
    rf_chains: int = 1  # so many consecutive BS beams are received at once
    comb: int = 1  # the step between any observation's pilots, on the lattice of them all
    first_delay_s: float = 0.0  # where the window of delays begins: at zero, or just before

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of one channel: (bs, ms, subcarrier)."""
        return self.bs_antennas, self.ms_antennas, len(self.offsets_hz)

    @property
    def observed_shape(self) -> tuple[int, ...]:
        """The shape of one observation, which has beams in place of any antennas behind them."""
        return tuple(each.readings for each in self.sensing)

    @property
    def has_beams(self) -> bool:
        return self.combiners is not None or self.precoders is not None

    @property
    def hidden_ends(self) -> list[int]:
        """Those whose beams cannot be undone."""
        return [axis for axis in (BS, MS) if self.sensing[axis].hides_antennas]

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT / self.carrier_hz

    @cached_property
    def sensing(self) -> list[Sensing]:
        """What is observed along each of `AXES`."""
        w, f = self.combiners, self.precoders
        beams = None if w is None else w.conj().T, None if f is None else f.T, None
        noises = None if w is None else combiner_noise(w, self.rf_chains), None, None
        lost = self.dead_bs, self.dead_ms, self.missing
        return [
            Sensing(n, np.setdiff1d(np.arange(n if own is None else len(own)), dead), own, noise)
            for n, dead, own, noise in zip(self.shape, lost, beams, noises, strict=True)
        ]

    @property
    def live(self) -> list[np.ndarray]:
        """The indices that are observed along each of `AXES`."""
        return [each.live for each in self.sensing]

    @property
    def observed(self) -> np.ndarray:
        """The indices of the subcarriers that carry a pilot."""
        return self.sensing[DELAY].live

    def measured(self, tensors: Tensor, xp: Namespace = DOUBLE) -> Tensor:
        """The outputs of observations (n, bs, ms, subcarrier) that have no gaps of their own."""
        for axis, sensing in enumerate(self.sensing, start=1):
            tensors = sensing.whiten(sensing.select(tensors, axis, xp), axis, xp)
        return tensors

    def observe(self, observations: np.ndarray) -> Observed:
        """The outputs of `observations` (n, bs, ms, subcarrier), and their gaps."""
        return Observed.of(self.sensing, observations)

    def sensed(self, channels: Tensor, xp: Namespace = DOUBLE) -> Tensor:
        """The outputs that `channels` would give, with no noise and no gaps."""
        for axis, sensing in enumerate(self.sensing, start=1):
            channels = sensing.apply(channels, axis, xp)
        return channels

    def beamformed(self, channels: np.ndarray) -> np.ndarray:
        """Wᴴ H F on each subcarrier."""
        for axis, sensing in enumerate(self.sensing, start=1):
            if sensing.beams is not None:
                channels = DOUBLE.along(sensing.beams, channels, axis)
        return channels

    def at_antennas(self, outputs: np.ndarray) -> np.ndarray:
        """The least that the antennas at both ends can have received, for these `outputs`."""
        return self.sensing[BS].undo(self.sensing[MS].undo(outputs, 2), 1)

    @cached_property
    def observed_size(self) -> int:
        """N, the number of measured values in an observation without gaps of its own."""
        return math.prod(map(len, self.sensing))

    @cached_property
    def gain(self) -> float:
        """The mean power of an output, if the channel has unit power."""
        return math.prod(each.gain for each in self.sensing)

    def models(self, hardware: Hardware) -> bool:
        """Whether the chains' delays can be removed. Behind beams they cannot, if they differ."""
        delays = (hardware.blocks[axis].get("delays") for axis in self.hidden_ends)
        return all(each is None or not np.ptp(each, axis=1).any() for each in delays)

    @cached_property
    def _port_slants(self) -> list[np.ndarray]:
        ends = zip(self.shape, (self.bs_slants_deg, self.ms_slants_deg), strict=False)
        return [np.zeros(count) if given is None else given for count, given in ends]

    @cached_property
    def slants_deg(self) -> list[np.ndarray]:
        """The distinct slants at each end, in the order in which its ports have them."""
        return [np.array([*dict.fromkeys(each)]) for each in self._port_slants]

    @cached_property
    def port_groups(self) -> list[np.ndarray]:
        """At each end, the antennas of each slant, (groups, N). They share a gain of each path."""
        return [
            own[:, None] == each
            for own, each in zip(self.slants_deg, self._port_slants, strict=True)
        ]

    @cached_property
    def is_polarized(self) -> bool:
        """Whether either end observes ports of two slants."""
        ends = zip(self.port_groups, self.live, strict=False)
        return any(len(groups) > 1 and groups[:, live].any(axis=1).all() for groups, live in ends)

    @property
    def gain_shape(self) -> tuple[int, ...]:
        """Of a path's gains: one number, or one for each pair of a BS's and an MS's slant."""
        return tuple(map(len, self.port_groups)) if self.is_polarized else ()

    @cached_property
    def pair_masks(self) -> list[np.ndarray]:
        """Which antennas and subcarriers belong to each such pair, (pairs, N) along each axis."""
        slants = np.indices(tuple(map(len, self.port_groups))).reshape(2, -1)
        ends = [groups[own] for groups, own in zip(self.port_groups, slants, strict=True)]
        return [*ends, np.ones((len(ends[0]), self.shape[DELAY]), bool)]

    def of_pair(self, pair: int) -> "System":
        """Observing only the ports of one pair of slants."""
        if not self.is_polarized:
            return self
        bs, ms = (np.flatnonzero(~masks[pair]) for masks in self.pair_masks[:DELAY])
        return replace(
            self, dead_bs=np.union1d(self.dead_bs, bs), dead_ms=np.union1d(self.dead_ms, ms)
        )

    @cached_property
    def extents(self) -> tuple[int, ...]:
        """As `shape`, but an end whose ports all share one position counts as a single antenna."""
        return tuple(n if np.ptp(d) else 1 for n, d in zip(self.shape, self.designs, strict=True))

    @cached_property
    def slots(self) -> np.ndarray | None:
        """The observed pilots' places on their lattice, if they lie on one."""
        return combs.lattice(self.offsets_hz[self.observed])[1]

    @cached_property
    def pilot_spacing_hz(self) -> float:
        """Δf: the step of an observation's pilots on their lattice, or else their mean spacing."""
        return self.comb * combs.lattice(self.offsets_hz[self.observed])[0]

    @property
    def delay_cell(self) -> float:
        """The delay resolution, as a share of the range at which delays wrap."""
        return self.pilot_spacing_hz / max(np.ptp(self.offsets_hz), self.pilot_spacing_hz)

    @property
    def max_range_m(self) -> float:
        """The path length c/Δf at which delays wrap."""
        return SPEED_OF_LIGHT / self.pilot_spacing_hz

    @cached_property
    def layouts(self) -> list[np.ndarray]:
        """Where the BS's and an MS's antennas are designed to stand, (N, 3)."""
        ends = [(self.bs_layout, self.bs_spacing), (self.ms_layout, self.ms_spacing)]
        return [
            layouts.panel(count, 1, spacing) if layout is None else layout
            for count, (layout, spacing) in zip(self.shape, ends, strict=False)
        ]

    @cached_property
    def array_axes(self) -> list[np.ndarray]:
        """The axes (C, 3) that the BS's and an MS's direction cosines refer to."""
        return [
            np.eye(3)[1:2] if layout is None else layouts.extent_axes(layout)
            for layout in (self.bs_layout, self.ms_layout)
        ]

    @property
    def sees_elevation(self) -> bool:
        """Whether the BS finds both angles of a path."""
        return len(self.array_axes[BS]) > 1

    @cached_property
    def designs(self) -> list[np.ndarray]:
        """Where the elements of each of `AXES` are designed to stand, (N, C)."""
        arrays = [at @ axes.T for at, axes in zip(self.layouts, self.array_axes, strict=True)]
        return [*arrays, -self.offsets_hz[:, None] / self.pilot_spacing_hz]

    @cached_property
    def periods(self) -> list[np.ndarray]:
        """At each end, the shift of each cosine that is an alias; 100 stands for none."""
        return [np.minimum(layouts.periods(design), 100) for design in self.designs[:DELAY]]

    def nominal(self, users: int = 1, including: Sequence[str] = ()) -> Hardware:
        """The hardware as designed, with any further blocks that are named."""
        bs, ms = (d[:, 0] if d.shape[1] == 1 else d for d in self.designs[:DELAY])
        plain = Hardware(Aperture.ideal(bs), Aperture.ideal(ms, users))
        return self.placed(plain.including(including, self.shape[DELAY]))

    def placed(self, hardware: Hardware) -> Hardware:
        """With arrays that know their design, and so can give their response on their own."""
        if self.bs_layout is None and self.ms_layout is None:
            return hardware
        bs, ms = replace(hardware.bs, design=self.designs[BS]), hardware.ms
        return replace(hardware, bs=bs, ms=replace(ms, design=self.designs[MS]))

    @cached_property
    def columns(self) -> list[slice]:
        """Which of a path's coordinates belong to each of `AXES`. The delay is the last."""
        ends = np.cumsum([0, *(design.shape[1] for design in self.designs)]).tolist()
        return [slice(*ends[axis : axis + 2]) for axis in range(len(AXES))]

    def manifolds(
        self,
        values: Sequence[Mapping[str, Tensor]],
        observed_only: bool = False,
        xp: Namespace = DOUBLE,
    ) -> list[Manifold]:
        """From `Hardware.blocks` to M and P of each of `AXES`. It is differentiable."""
        whole = [blocks.manifold(d, v, xp) for d, v in zip(self.designs, values, strict=True)]
        if not observed_only:
            return whole
        return [
            sensing.manifold(each, xp) for each, sensing in zip(whole, self.sensing, strict=True)
        ]

    def for_atoms(self, manifolds: Sequence[Manifold], observed: bool) -> list[Manifold]:
        """The same for `Multipath.as_atoms`, in which each gain of a path is an atom of its own."""
        if not self.is_polarized:
            return list(manifolds)
        parts = zip(manifolds, self.pair_masks, self.live, strict=True)
        return [
            each._replace(ports=ports[:, live] if observed else ports)
            for each, ports, live in parts
        ]

    def delayed(
        self,
        tensors: Tensor,
        manifolds: Sequence[Manifold],
        users: Tensor,
        undo: bool = False,
        xp: Namespace = DOUBLE,
    ) -> Tensor:
        """`tensors` (n, bs, ms, subcarrier) behind the chains' delays, or with those undone.

        A delay turns the phase about the middle of the band, so the noise stays white. The
        tensors hold channels or outputs, as the manifolds do.
        """
        offsets_ghz = 1e-9 * (self.offsets_hz - self.offsets_hz.mean()) * (1 if undo else -1)
        if tensors.shape[3] < len(offsets_ghz):
            offsets_ghz = offsets_ghz[self.observed]
        for axis in (BS, MS):
            if manifolds[axis].delays_ns is not None:
                turns = xp.wave(
                    manifolds[axis].of_users(users, xp).delays_ns[..., None] * offsets_ghz
                )
                tensors = tensors * (turns[:, :, None] if axis == BS else turns[:, None])
        return tensors

    def behind_chains(
        self,
        tensors: np.ndarray,
        hardware: Hardware,
        users: np.ndarray,
        undo: bool = False,
        xp: Namespace = DOUBLE,
        observed_only: bool = False,
    ) -> np.ndarray:
        """As `delayed`, for the chains of `hardware`."""
        own, indices = hardware.of_users(users)
        return self.delayed(tensors, self.manifolds(own.blocks, observed_only), indices, undo, xp)

    def typical_manifolds(self, hardware: Hardware) -> list[Manifold]:
        """Of what is observed, with the first few users' MSs standing for all."""
        few = hardware.of_users(np.arange(_TYPICAL_USERS))[0]
        return self.manifolds(few.blocks, observed_only=True)

    def pilots(self, clock_offset_ppm: float = 0.0, observed_only: bool = False) -> Aperture:
        """The subcarriers as an aperture."""
        clock = {"clock_offset": np.array([clock_offset_ppm])}
        positions = blocks.manifold(self.designs[DELAY], clock).positions[0, :, 0]
        return Aperture.ideal(positions[self.observed] if observed_only else positions)

    def apertures(self, hardware: Hardware, observed_only: bool = False) -> list[Aperture]:
        """One aperture for each of `AXES`."""
        return [hardware.bs, hardware.ms, self.pilots(hardware.clock_offset_ppm, observed_only)]

    def grids(self, oversampling: int, reach: float = 1.0) -> list[np.ndarray]:
        """The dictionary coordinates of each of `AXES`, (A,) or (A, C), with cosines to `reach`.

        A ULA and the pilots have `oversampling` for each element, and other arrays half as many
        along each of their axes.
        """
        grids = []
        for design, layout in zip(self.designs, (self.bs_layout, self.ms_layout), strict=False):
            if layout is None:
                grids.append(np.linspace(-reach, reach, round(reach * oversampling * len(design))))
            elif design.shape[1] == 1:
                grids.append(layouts.direction_grid(design, oversampling, reach)[:, 0])
            else:
                grids.append(layouts.direction_grid(design, max(oversampling / 2, 1), reach))
        slots = round(np.ptp(self.offsets_hz[self.observed]) / self.pilot_spacing_hz) + 1
        count = oversampling * slots
        first = np.floor(self.first_delay_s * self.pilot_spacing_hz * count) / count
        return [*grids, first + np.linspace(0, 1, count, endpoint=False)]
