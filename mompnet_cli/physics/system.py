"""What is known of a link by design, and the hardware that departs from it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mompnet_cli.physics.aperture import Aperture

SPEED_OF_LIGHT = 299_792_458.0
DEFAULT_CARRIER_HZ = 28e9
AXES = ("bs", "ms", "subcarrier")
BS, MS, DELAY = range(3)


def centred(count: int, spacing: float) -> np.ndarray:
    """`count` points, `spacing` apart, about zero."""
    return (np.arange(count) - (count - 1) / 2) * spacing


@dataclass(frozen=True)
class Hardware:
    """The state of every radio. Nominal, true and learned hardware are all of this type."""

    bs: Aperture  # one device
    ms: Aperture  # one device for each user
    clock_offset_ppm: float = 0.0


@dataclass(frozen=True)
class System:
    """Uniform linear arrays at both ends, and the pilots between them."""

    bs_antennas: int
    ms_antennas: int
    offsets_hz: np.ndarray  # of each subcarrier from the carrier
    carrier_hz: float = DEFAULT_CARRIER_HZ
    bs_spacing: float = 0.5  # wavelengths
    ms_spacing: float = 0.5
    missing: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # unobserved subcarriers

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of one channel: (bs, ms, subcarrier)."""
        return self.bs_antennas, self.ms_antennas, len(self.offsets_hz)

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT / self.carrier_hz

    @cached_property
    def observed(self) -> np.ndarray:
        """The indices of the subcarriers that carry a pilot."""
        return np.setdiff1d(np.arange(len(self.offsets_hz)), self.missing)

    @property
    def observed_size(self) -> int:
        """N, the number of measured values in one observation."""
        return self.bs_antennas * self.ms_antennas * len(self.observed)

    @cached_property
    def pilot_spacing_hz(self) -> float:
        """Δf: the step of the lattice that the pilots lie on, or else their mean spacing."""
        offsets = np.sort(self.offsets_hz[self.observed])
        if len(offsets) < 2:
            return 1.0
        span = offsets[-1] - offsets[0]
        for divisor in (1, 2, 3, 4):
            steps = round(span * divisor / np.diff(offsets).min())
            slots = (offsets - offsets[0]) * steps / span
            # A lattice that is nearly empty would only multiply the delays to search.
            if steps < 16 * len(offsets) and np.abs(slots - np.rint(slots)).max() < 1e-3:
                return float(span / steps)
        return float(span / (len(offsets) - 1))

    @property
    def max_range_m(self) -> float:
        """The path length c/Δf at which delays wrap."""
        return SPEED_OF_LIGHT / self.pilot_spacing_hz

    def nominal(self, users: int = 1) -> Hardware:
        """The hardware as designed."""
        return Hardware(
            bs=Aperture.ideal(centred(self.bs_antennas, self.bs_spacing)),
            ms=Aperture.ideal(centred(self.ms_antennas, self.ms_spacing), users),
        )

    def pilots(self, clock_offset_ppm: float = 0.0, observed_only: bool = False) -> Aperture:
        """The subcarriers as an aperture. A clock offset ξ moves subcarrier i ≥ 1 by i ξ Δf."""
        offsets = self.offsets_hz / self.pilot_spacing_hz
        offsets = offsets + 1e-6 * clock_offset_ppm * (offsets - offsets.min() + 1)
        return Aperture.ideal(-(offsets[self.observed] if observed_only else offsets))

    def apertures(self, hardware: Hardware, observed_only: bool = False) -> list[Aperture]:
        """One aperture for each of `AXES`."""
        return [hardware.bs, hardware.ms, self.pilots(hardware.clock_offset_ppm, observed_only)]

    def grids(self, oversampling: int) -> list[np.ndarray]:
        """The dictionary coordinates of each of `AXES`, `oversampling` for each element."""
        slots = round(np.ptp(self.offsets_hz[self.observed]) / self.pilot_spacing_hz) + 1
        return [
            np.linspace(-1, 1, oversampling * self.bs_antennas),
            np.linspace(-1, 1, oversampling * self.ms_antennas),
            np.linspace(0, 1, oversampling * slots, endpoint=False),
        ]
