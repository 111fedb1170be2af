"""Random departures of the hardware from its design."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mompnet_cli.common.keys import key
from mompnet_cli.physics.blocks import BLOCKS, is_complex, split_mixing
from mompnet_cli.physics.elements import dipole_coupling
from mompnet_cli.physics.hardware import Aperture, Hardware
from mompnet_cli.physics.layouts import distances
from mompnet_cli.physics.system import System


@dataclass
class ArrayImpairments:
    """Which parts of an array are impaired, and by how much."""

    gains: bool = key(True, "Draw an error of each antenna's complex gain.")
    positions: bool = key(True, "Draw an error of each antenna's position.")
    coupling: bool = key(True, "Add mutual coupling.")
    amplitude_spread: float = key(0.4, "The paper's δ_a: amplitudes are 1 + U(-δ_a, 0).", (0, 0.99))
    phase_spread_rad: float = key(0.4, "Its δ_φ: phases are U(-δ_φ, δ_φ).", (0, 2 * np.pi))
    position_spread: float = key(0.24, "Its δ_p, in wavelengths: errors are U(-δ_p, δ_p).", (0, 10))
    coupling_magnitude: float = key(0.15, "The size of its coupling coefficient c_1.", (0, 0.99))
    coupling_phase_deg: float = key(-30.0, "The phase of c_1.")
    dipoles: bool = key(False, "Couple the antennas as half-wave dipoles, ahead of the gains.")
    delay_spread_ns: float = key(0.0, "The bound of each receive chain's cable delay.", (0, 1e6))
    spreads: dict[str, float] = key({}, "The bounds of the errors in blocks of your own, by name.")

    def apply(
        self, nominal: Aperture, rng: np.random.Generator, axes: np.ndarray | None = None
    ) -> Aperture:
        """Draw each device's errors. Switching one part leaves the others' draws as they are.

        `axes` (C, 3) are those that the positions refer to: by default y, z and x.
        """
        if nominal.elements == 1:  # Its errors would be indistinguishable from the path gains.
            return nominal
        draws = rng.random((*nominal.gains.shape, 2 + nominal.points.shape[2]))
        phases = self.phase_spread_rad * (2 * draws[..., 1] - 1)
        gains = (1 - self.amplitude_spread * draws[..., 0]) * np.exp(1j * phases)
        design = nominal.points[0]
        firsts = np.abs(design[:, None] - design).max(axis=2).argmin(axis=1)  # port of its antenna
        spread = self.position_spread if self.positions else 0
        points = nominal.points + spread * (2 * draws[:, firsts, 2:] - 1)
        values = nominal.blocks | {"positions": points.reshape(nominal.positions.shape)}
        if self.gains:
            values["gains"] = gains
        if self.delay_spread_ns:
            values["delays"] = self.delay_spread_ns * rng.spawn(1)[0].uniform(-1, 1, gains.shape)
        if self.coupling and self.dipoles:
            axes = np.eye(3)[[1, 2, 0][: points.shape[2]]] if axes is None else axes
            is_alike = np.isfinite(distances(design))
            coupled = np.array([dipole_coupling(each @ axes, is_alike) for each in points])
            values |= split_mixing(values["gains"][..., None] * coupled)
        elif self.coupling:
            turn = np.exp(1j * np.radians(self.coupling_phase_deg))
            values["coupling"] = nominal.coupling + self.coupling_magnitude * turn
        values |= _with_errors(values, self.spreads, nominal.gains.shape, rng)
        return Aperture.of(values, nominal.design)


@dataclass
class Impairments:
    """All that departs from paths through ideal hardware. The defaults are the paper's."""

    bs: ArrayImpairments = field(default_factory=ArrayImpairments)
    ms: ArrayImpairments = field(
        default_factory=lambda: ArrayImpairments(gains=False, coupling=False)
    )
    clock_offset_ppm: float = key(0.0, "The paper's oscillator offset ξ.", (-1e4, 1e4))
    filter_edge_db: float = key(0.0, "The loss of a receive filter at the band's ends.", (0, 60))
    timing_spread_ns: float = key(0.0, "The bound of each observation's timing offset.", (0, 1e6))
    burst_length: int = key(1, "So many observations of a user in a row share one.", (1, 10**6))
    diffuse_share: float = key(0.0, "The share of the power that is diffuse scattering.", (0, 0.99))
    diffuse_decay_ns: float = key(40.0, "Its decay time, from the first path on.", (1e-3, 1e6))
    spreads: dict[str, float] = key({}, "As `impairments.bs.spreads`, for blocks of subcarriers.")
    distortions: dict[str, Any] = key(
        {},
        "What the receiver does to the noisy observations, in this order. Each is "
        "`NAME._target_=module.function`, with its arguments beside it.",
    )

    def apply(self, nominal: Hardware, rng: np.random.Generator, system: System) -> Hardware:
        """Draw the true hardware."""
        bs_rng, ms_rng, pilots_rng = rng.spawn(3)
        bs_axes, ms_axes = system.array_axes
        more = {}
        if self.filter_edge_db and system.shape[2] > 1:
            more["frequency_response"] = _butterworth(system.offsets_hz, self.filter_edge_db)[None]
        more |= _with_errors(more, self.spreads, (1, system.shape[2]), pilots_rng)
        bs = self.bs.apply(nominal.bs, bs_rng, bs_axes)
        ms = self.ms.apply(nominal.ms, ms_rng, ms_axes)
        return Hardware(bs=bs, ms=ms, clock_offset_ppm=self.clock_offset_ppm, more=more)

    def bursts(self, users: np.ndarray) -> np.ndarray:
        """For each observation, the first of those that share its timing offset."""
        firsts = np.arange(len(users))
        for user in np.unique(users) if self.burst_length > 1 else ():
            rows = np.flatnonzero(users == user)
            firsts[rows] = rows[np.arange(len(rows)) // self.burst_length * self.burst_length]
        return firsts

    def timing_offsets_s(self, users: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw by how much each observation's paths are late."""
        return 1e-9 * self.timing_spread_ns * rng.uniform(-1, 1, len(users))[self.bursts(users)]


def _with_errors(
    values: Mapping[str, np.ndarray],
    spreads: Mapping[str, float],
    shape: tuple[int, ...],
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """The blocks of `spreads`, for a `shape` of devices and elements, with uniform errors."""
    drawn = {}
    for name, spread in spreads.items():
        before = values.get(name, BLOCKS[name].nominal(*shape))
        real, imag = rng.uniform(-spread, spread, (2, *before.shape))
        drawn[name] = before + (real + 1j * imag if is_complex(name) else real)
    return drawn


def _butterworth(offsets_hz: np.ndarray, edge_db: float, order: int = 5) -> np.ndarray:
    """An analogue low-pass with its own phase and delay, at unit mean power."""
    cutoff_hz = np.abs(offsets_hz).max() * (10 ** (edge_db / 10) - 1) ** (-0.5 / order)
    poles = 1j * np.exp(1j * np.pi * (np.arange(order) + 0.5) / order)
    response = np.prod(poles / (poles - 1j * offsets_hz[:, None] / cutoff_hz), axis=1)
    return response / np.sqrt(np.mean(np.abs(response) ** 2))
