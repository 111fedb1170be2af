"""Where a user says that the antennas stand, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mompnet_cli.common.errors import require
from mompnet_cli.physics import layouts
from mompnet_cli.physics.elements import POLARIZATIONS

_SAME = 1e-3  # Rounding: positions are the same within this share of the usual spacing.
_PLAUSIBLE, _POSSIBLE = (0.25, 1.2), (0.1, 20)  # Chosen: spacings, in wavelengths.
_UNITS = {"metres": 1.0, "centimetres": 1e-2, "millimetres": 1e-3}


@dataclass(frozen=True)
class Design:
    """One end's array, as `System` takes it."""

    spacing: float
    layout: np.ndarray | None = None  # None for a ULA along y
    slants_deg: np.ndarray | None = None  # of each port, if there are two polarizations

    def at_end(self, end: str) -> dict[str, Any]:
        """As arguments of `System`."""
        return {f"{end}_{name}": value for name, value in vars(self).items()}

    def with_slants(self, slants_deg: np.ndarray) -> "Design":
        """With a port of each slant on every antenna. Each slant lists the antennas in order."""
        places = np.tril(slants_deg[:, None] == slants_deg, -1).sum(axis=1)
        single = (
            layouts.panel(places.max() + 1, 1, self.spacing) if self.layout is None else self.layout
        )
        return Design(self.spacing, single[places], slants_deg)

    @classmethod
    def on_a_circle(cls, count: int, spacing: float) -> "Design":
        """Level, with the first antenna toward x."""
        require(count >= 3, "A circle takes three antennas or more. Raise system.bs_antennas.")
        ring = spacing / (2 * np.sin(np.pi / count)) * np.exp(2j * np.pi * np.arange(count) / count)
        return cls(spacing, np.column_stack([ring.real, ring.imag, np.zeros(count)]))

    @classmethod
    def at(
        cls,
        name: str,
        positions: np.ndarray,
        count: int,
        wavelength_m: float,
        notify: Callable[[str], None],
        slants_deg: np.ndarray | None = None,
    ) -> "Design":
        """From `positions` (N, 3) in wavelengths, about any origin."""
        positions = np.atleast_2d(np.squeeze(positions))
        if positions.ndim == 3 and positions.shape[2] == 3:  # a panel's rows and columns
            positions = positions.reshape(-1, 3)
        if positions.shape == (3, count) and count != 3:
            positions = positions.T
        require(
            positions.shape == (count, 3) and np.isfinite(positions).all(),
            f"{name} has shape {positions.shape}, and must hold a finite x, y and z for each of "
            f"the {count} antennas. Check it, and the number of antennas or axes=.",
        )
        if count == 1:
            return cls(0.5)
        apart = np.linalg.norm(positions[:, None] - positions, axis=2)
        is_same = apart <= _SAME * apart.max() / count
        layout = positions[is_same.argmax(axis=1)] - positions.mean(axis=0)
        is_alike = True if slants_deg is None else slants_deg[:, None] == slants_deg
        first, second = np.nonzero(np.triu(is_same & is_alike, 1))
        require(
            not len(first),
            f"{name} puts antennas {first[:1].sum()} and {second[:1].sum()} (from 0) at one place. "
            f"If they are two polarizations, give {name[:2]}_slants_deg; or correct the positions.",
        )
        spacing = layouts.usual_spacing(layout)
        _check_unit(name, spacing, wavelength_m, notify)
        if np.allclose(layout, layouts.panel(count, 1, spacing), atol=_SAME * spacing):
            return cls(round(spacing, 6), None, slants_deg)
        axes = layouts.extent_axes(layout)
        if (depth := np.abs(layout - layout @ axes.T @ axes).max()) > 0.01:
            notify(
                f"{name} is nearly {'straight' if len(axes) == 1 else 'flat'}, and is taken to be. "
                f"That neglects up to {depth:.2f} wavelengths, which costs accuracy at a high SNR."
            )
        return cls(spacing, layout, slants_deg)

    def __str__(self) -> str:
        shapes = ["a linear array", "a planar array", "a volume"]
        shape = (
            "a ULA" if self.layout is None else shapes[len(layouts.extent_axes(self.layout)) - 1]
        )
        text = f"{self.spacing:.3g} wavelengths apart in {shape}"
        if self.slants_deg is None:
            return text
        return (
            f"{text} with slants of {'° and '.join(f'{s:g}' for s in np.unique(self.slants_deg))}°"
        )


@dataclass(frozen=True)
class Panel:
    """A ULA or a planar array in the y-z plane, as the keys under `system` describe it."""

    spacing: float = 0.5
    rows: int = 1
    vertical_spacing: float | None = None
    order: str = layouts.SIONNA_ORDER

    def antennas(self, end: str, count: int, slants_deg: np.ndarray | None = None) -> Design:
        if slants_deg is not None:
            require(
                2 * np.sum(slants_deg == slants_deg[0]) == count,
                f"{end}_slants_deg must give half of the ports each slant. Otherwise, give "
                f"{end}_antenna_positions too.",
            )
            return self.antennas(end, count // 2).with_slants(slants_deg)
        require(
            self.rows >= 1 and count % self.rows == 0,
            f"system.{end}_rows={self.rows} does not divide the {count} {end.upper()} antennas. "
            "Give the rows of a full planar array.",
        )
        layout = layouts.panel(count, self.rows, self.spacing, self.vertical_spacing, self.order)
        is_line = self.rows == 1 and np.array_equal(layout, layouts.panel(count, 1, self.spacing))
        return Design(self.spacing, None if is_line else layout)


def named_slants(end: str, polarization: str, count: int) -> np.ndarray | None:
    """Of `count` ports in Sionna's order, which lists all of the first slant and then the rest."""
    slants = POLARIZATIONS[polarization]
    require(
        count % len(slants) == 0,
        f"system.{end}_polarization={polarization} takes two ports for each antenna, and there are "
        f"{count}. system.{end}_antennas counts ports.",
    )
    return np.repeat(np.array(slants, float), count // 2) if len(slants) > 1 else None


def checked_slants(name: str, slants_deg: np.ndarray) -> np.ndarray | None:
    """None if all ports have the same slant."""
    rounded = slants_deg.round(3)
    distinct = np.unique(rounded)
    require(len(distinct) <= 2, f"{name} has {len(distinct)} slants. It may have one or two.")
    require(
        len(distinct) == 1 or np.ptp(distinct) > np.pi + 0.1,
        f"{name} holds {distinct[0]:g} and {distinct[-1]:g}, as if in radians. Give degrees.",
    )
    return rounded if len(distinct) > 1 else None


def _check_unit(
    name: str, spacing: float, wavelength_m: float, notify: Callable[[str], None]
) -> None:
    if _PLAUSIBLE[0] <= spacing <= _PLAUSIBLE[1]:
        return
    seen = f"{name} has neighbours {spacing:.3g} apart, and counts wavelengths."
    unit, as_such = min(
        ((unit, spacing * size / wavelength_m) for unit, size in _UNITS.items()),
        key=lambda pair: abs(np.log(2 * pair[1])),
    )
    guess = (
        f"As {unit} that would be {as_such:.2f} wavelengths. If so, divide by "
        f"{wavelength_m / _UNITS[unit]:.4g}."
    )
    require(
        _POSSIBLE[0] <= spacing <= _POSSIBLE[1] and abs(as_such - 0.5) > 0.02, f"{seen} {guess}"
    )
    if 0.35 < as_such < 0.8:
        notify(f"{seen} {guess}")
