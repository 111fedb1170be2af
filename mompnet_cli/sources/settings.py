"""The keys of tracing, of the arrays and the pilots, and of reading a file of observations."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from mompnet_cli.common import limits
from mompnet_cli.common.keys import key
from mompnet_cli.physics.elements import PATTERNS, POLARIZATIONS
from mompnet_cli.physics.layouts import ORDERS, SIONNA_ORDER
from mompnet_cli.sources.antennas import Panel

_SPACINGS = (0.01, 100)


@dataclass
class TraceConfig:
    links: int | None = key(
        None,
        "How many user positions to trace, or to take from a file.",
        (1, limits.MAX_OBSERVATIONS),
        "1500, or all of a file",
    )
    seed: int = key(0, "The seed of the users' positions and orientations.", (0, 2**31 - 1))
    rays: int = key(100_000, "Rays that Sionna launches from the BS.", (100, 10**8))
    max_depth: int = key(3, "The most interactions along a path.", (0, 20))
    refraction: bool = key(False, "Let paths pass through walls.")
    diffraction: bool = key(False, "Let paths bend around wedges and free edges.")
    receivers_per_call: int = key(100, "User positions in one call of Sionna.", (1, 1000))
    shards: int = key(1, "Split the trace into so many parts, for `merge` to join.", (1, 100_000))
    shard: int = key(0, "The part to trace, from 0.", (0, 99_999))
    delay_spread_ns: float = key(100.0, "The RMS delay spread of a CDL model.", (1, 1e4))
    pair: str | None = key(None, "DeepMIMO's transmitter and receiver set, as `t001_tx000_r000`.")


@dataclass
class SystemConfig:
    bs_antennas: int = key(16, "The paper's N_B.")
    ms_antennas: int = key(8, "The paper's N_M.")
    subcarriers: int = key(128, "The paper's N_S: the OFDM subcarriers that carry a pilot.")
    pilot_spacing_hz: float = key(1.44e6, "The distance between those subcarriers.", (1, 1e11))
    bs_spacing: float = key(0.5, "The distance between BS antennas, in wavelengths.", _SPACINGS)
    ms_spacing: float = key(0.5, "The same at an MS.", _SPACINGS)
    bs_rows: int = key(1, "The rows of the BS: 1 for a ULA, or more for a planar array.")
    ms_rows: int = key(1, "The same at an MS.")
    bs_vertical_spacing: float | None = key(
        None, "The distance between the BS's rows, in wavelengths.", _SPACINGS, "system.bs_spacing"
    )
    ms_vertical_spacing: float | None = key(
        None, "The same at an MS.", _SPACINGS, "system.ms_spacing"
    )
    bs_order: str = key(SIONNA_ORDER, "The order in which the BS's antennas are listed.", ORDERS)
    ms_order: str = key(SIONNA_ORDER, "The same at an MS.", ORDERS)
    bs_circle: bool = key(False, "Put the BS's antennas on a horizontal circle.")
    bs_pattern: str = key("iso", "The pattern of a BS antenna: `iso` or `tr38901`.", PATTERNS)
    bs_polarization: str = key(
        "V",
        "`V`, or two ports on each antenna: `VH` or `cross`. `system.bs_antennas` counts ports.",
        tuple(POLARIZATIONS),
    )
    ms_polarization: str = key("V", "The same at an MS.", tuple(POLARIZATIONS))
    bs_beams: int | None = key(
        None,
        "Observe the BS's antennas through so many analog beams.",
        (1, limits.MAX_SHAPE["BS antennas"]),
        "no beams",
    )
    ms_beams: int | None = key(
        None, "The same at an MS.", (1, limits.MAX_SHAPE["MS antennas"]), "no beams"
    )
    codebook: str = key(
        "random",
        "The beams: `random` phases, a `dft` sweep, random `subarrays`, or a file with your own "
        "`combiners` and `precoders`.",
    )
    phase_bits: int = key(2, "The resolution of random phases.", (1, 16))
    rf_chains: int | None = key(
        None,
        "How many consecutive BS beams are received at once, and so share their noise.",
        (1, limits.MAX_SHAPE["BS antennas"]),
        "all, or what an imported file's noise shows",
    )
    waves: str = key(
        "plane",
        "Simulate the paper's `plane` waves, or `exact` ones: spherical, and with beam squint.",
        ("plane", "exact"),
    )

    def panel(self, end: str) -> Panel:
        """At `bs` or `ms`."""
        return Panel(*(getattr(self, f"{end}_{each.name}") for each in dataclasses.fields(Panel)))


@dataclass
class ImportConfig:
    """What is stated about a file, or taken for granted where it is silent."""

    axes: Any = key(
        None, "The names of the file's axes, in order.", shown="observation,bs,ms,subcarrier"
    )
    field: str | None = key(
        None,
        "The name of the observations in the file.",
        shown="observations, or its only complex array",
    )
    noise_variance: Any = key(
        None, "The variance of one complex value, or `estimate`.", shown="the file's, or estimate"
    )
    pilots: str | None = key(
        None, "The subcarriers to keep, as a Python slice such as `0::2`.", shown="all"
    )
    conjugate: bool = key(False, "The data is conjugated, or holds Q before I.")
    fft_order: bool = key(False, "Subcarriers run from the carrier up, and then from the lowest.")
    carrier_hz: float | None = key(
        None, "The carrier frequency.", (1e6, 1e13), "the source's, or 28e9"
    )
    system: SystemConfig = dataclasses.field(default_factory=SystemConfig)
