"""What is known of a link by design. It is stored in files, and builds the `Measurement`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np

from mompnet_cli.physics import blocks, combs, layouts
from mompnet_cli.physics.axes import Antennas, Axis
from mompnet_cli.physics.beams import combiner_noise
from mompnet_cli.physics.hardware import AXES, BS, DELAY, MS, Aperture, Hardware
from mompnet_cli.physics.layouts import centred as centred
from mompnet_cli.physics.manifold import DOUBLE, Manifold, Namespace, Tensor
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.outputs import Outputs
from mompnet_cli.physics.waves import PLANE, Waves

SPEED_OF_LIGHT = 299_792_458.0
DEFAULT_CARRIER_HZ = 28e9  # Paper: its carrier.
_NONE = partial(np.zeros, 0, int)
_TYPICAL_USERS = 32  # Budget: the users whose MSs stand for all.


@dataclass(frozen=True)
class System:
    """The arrays at both ends, by default ULAs along y, and the pilots between them."""

    bs_antennas: int  #: The paper's N_B.
    ms_antennas: int  #: The paper's N_M.
    offsets_hz: np.ndarray  #: Of each subcarrier from the carrier.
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
    waves: Waves = PLANE  # A simulation or an estimator sets them, and stores them.

    #: A subclass may add axes after the subcarriers, such as OFDM symbols.
    further_axes: ClassVar[tuple[Axis, ...]] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one channel: (bs, ms, subcarrier)."""
        further = (len(axis.design) for axis in self.further_axes)
        return self.bs_antennas, self.ms_antennas, len(self.offsets_hz), *further

    @property
    def observed_shape(self) -> tuple[int, ...]:
        """The shape of one observation, which has beams in place of any antennas behind them."""
        return tuple(axis.readings for axis in self.axes)

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """In the order of `AXES`."""
        ends = self._ends
        if self.is_polarized:
            ends = [replace(e, groups=own) for e, own in zip(ends, self.port_groups, strict=True)]
        pilots = Axis(
            name=AXES[DELAY],
            design=-self.offsets_hz[:, None] / self.pilot_spacing_hz,
            coordinates=("delay",),
            unit=1 / self.pilot_spacing_hz,
            start=self.first_delay_s * self.pilot_spacing_hz,
            lost=self.missing,
        )
        return self.waves.on([*ends, pilots, *self.further_axes], self.offsets_hz / self.carrier_hz)

    @cached_property
    def _ends(self) -> list[Antennas]:
        w, f = self.combiners, self.precoders
        lines = [(self.bs_spacing, self.bs_layout), (self.ms_spacing, self.ms_layout)]
        ends = [
            Antennas(
                name=AXES[end],
                design=self.layouts[end] @ axes.T,
                coordinates=tuple(f"{AXES[end]}_cosine_{index}" for index in range(len(axes))),
                lost=(self.dead_bs, self.dead_ms)[end],
                per_user=end == MS,
                spacing=spacing if layout is None else None,
            )
            for end, axes, (spacing, layout) in zip((BS, MS), self.array_axes, lines, strict=True)
        ]
        if w is not None:
            noise = combiner_noise(w, self.rf_chains)
            ends[BS] = replace(ends[BS], beams=w.conj().T, covariance=noise)
        if f is not None:
            ends[MS] = replace(ends[MS], beams=f.T)
        return ends

    @cached_property
    def measurement(self) -> Measurement:
        """What every observation shows of a channel, apart from gaps of its own."""
        return Measurement(self.axes)

    def with_waves(self, waves: Waves) -> Self:
        return self if waves == self.waves else replace(self, waves=waves)

    def observe(self, observations: np.ndarray) -> Outputs:
        return Outputs.of(self.measurement, observations)

    def cosines(self, values: np.ndarray, end: int) -> np.ndarray:
        """Of `values` (..., C) for a path's coordinates, those for its direction at one `end`."""
        return values[..., self.measurement.columns[end]]

    def delays(self, values: np.ndarray) -> np.ndarray:
        """The same for its delay, which counts in periods 1/Δf."""
        return values[..., self.measurement.coordinates.index("delay")]

    def curvatures(self, values: np.ndarray) -> np.ndarray:
        """The same for its curvature at the BS, if the waves have one."""
        return values[..., -1]

    @property
    def has_beams(self) -> bool:
        return self.combiners is not None or self.precoders is not None

    @property
    def hidden_ends(self) -> list[int]:
        """Those whose beams cannot be undone."""
        return [end for end in (BS, MS) if self.axes[end].hides_elements]

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT / self.carrier_hz

    @property
    def frequencies_hz(self) -> np.ndarray:
        return self.carrier_hz + self.offsets_hz

    @cached_property
    def observed(self) -> np.ndarray:
        """The indices of the subcarriers that carry a pilot."""
        return np.delete(np.arange(len(self.offsets_hz)), self.missing)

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
        return list(map(np.equal.outer, self.slants_deg, self._port_slants))

    @cached_property
    def is_polarized(self) -> bool:
        """Whether either end observes ports of two slants."""
        ends = zip(self.port_groups, self._ends, strict=True)
        return any(len(own) > 1 and own[:, end.live].any(axis=1).all() for own, end in ends)

    @property
    def extents(self) -> tuple[int, ...]:
        """As `shape`, but an end whose ports all share one position counts as a single antenna."""
        return tuple(axis.extent for axis in self.axes)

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

    @property
    def designs(self) -> list[np.ndarray]:
        """Where the elements of each axis are designed to stand, (N, C)."""
        return [axis.design for axis in self.axes]

    @cached_property
    def periods(self) -> list[np.ndarray]:
        """At each end, the shift of each cosine that is an alias; 100 stands for none."""
        return [np.minimum(layouts.periods(design), 100) for design in self.designs[:DELAY]]

    def nominal(self, users: int = 1, including: Sequence[str] = ()) -> Hardware:
        """The hardware as designed, with any further blocks that are named."""
        bs, ms = (d[:, 0] if d.shape[1] == 1 else d for d in self.designs[:DELAY])
        plain = Hardware(Aperture.ideal(bs), Aperture.ideal(ms, users))
        return self.placed(self.including(plain, including))

    def including(self, hardware: Hardware, names: Sequence[str]) -> Hardware:
        """`Hardware.including`, for the lengths of these axes."""
        return hardware.including(names, self.shape[DELAY], self.shape[DELAY + 1 :])

    def placed(self, hardware: Hardware) -> Hardware:
        """With arrays that know their design, and so can give their response on their own."""
        if self.bs_layout is None and self.ms_layout is None:
            return hardware
        bs, ms = replace(hardware.bs, design=self.designs[BS]), hardware.ms
        return replace(hardware, bs=bs, ms=replace(ms, design=self.designs[MS]))

    def typical_bandwidths(self, hardware: Hardware) -> list[np.ndarray]:
        """`Manifold.bandwidths` along each axis and then any curvature, with the first few users'
        MSs standing for all."""
        few = hardware.of_users(np.arange(_TYPICAL_USERS))[0]
        curved = [np.array([[axis.curvature_bandwidth]]) for axis in self.axes if axis.curvature]
        return [each.bandwidths() for each in self.measurement.manifolds(few.blocks)] + curved

    # Shorthands for the measurement, which programs for earlier releases may use

    @property
    def observed_size(self) -> int:
        return self.measurement.size

    @property
    def live(self) -> list[np.ndarray]:
        return [axis.live for axis in self.axes]

    @property
    def columns(self) -> list[slice]:
        return self.measurement.columns

    def grids(self, oversampling: int, reach: float = 1.0) -> list[np.ndarray]:
        grids = (axis.grid(oversampling, reach) for axis in self.axes)
        return [grid[:, 0] if grid.shape[1] == 1 else grid for grid in grids]

    def measured(self, tensors: Tensor, xp: Namespace = DOUBLE) -> Tensor:
        return self.measurement.whiten(self.measurement.select(tensors, xp), xp)

    def manifolds(
        self, values: Sequence[Mapping], observed_only: bool = False, xp: Namespace = DOUBLE
    ) -> list[Manifold]:
        return (self.measurement if observed_only else self.measurement.whole).manifolds(values, xp)

    def delayed(
        self,
        tensors: Tensor,
        manifolds: Sequence[Manifold],
        users: Tensor,
        undo: bool = False,
        xp: Namespace = DOUBLE,
    ) -> Tensor:
        own = self.measurement if tensors.shape[1:] != self.shape else self.measurement.whole
        return own.delayed(tensors, manifolds, users, undo, xp)

    def pilots(self, clock_offset_ppm: float = 0.0, observed_only: bool = False) -> Aperture:
        clock = {"clock_offset": np.array([clock_offset_ppm])}
        positions = blocks.manifold(self.designs[DELAY], clock).positions[0, :, 0]
        return Aperture.ideal(positions[self.observed] if observed_only else positions)

    def apertures(self, hardware: Hardware, observed_only: bool = False) -> list[Aperture]:
        return [hardware.bs, hardware.ms, self.pilots(hardware.clock_offset_ppm, observed_only)]
