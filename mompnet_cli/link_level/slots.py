"""The pilots of a Sionna resource grid, and the least-squares estimates that they give."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mompnet_cli.common.errors import require
from mompnet_cli.physics.combs import usual_step

_UNEQUAL = 0.1  # Chosen: noise variances that differ by less than this share count as one.


@dataclass(frozen=True)
class Comb:
    """The OFDM symbols in which one stream sends pilots on the same subcarriers."""

    stream: int  # counted through all transmitters
    symbols: np.ndarray
    columns: np.ndarray  # among the effective subcarriers
    pilots: np.ndarray  # (symbols, columns)
    turns: np.ndarray  # (effective subcarrier,) from `_turns`

    @property
    def basis(self) -> np.ndarray:
        """Orthonormal polynomials over its symbols, (symbols, order).

        A slow channel is nearly all in the first, which gains SNR, and the noise stays white.
        """
        times = (self.symbols - self.symbols.mean()) / max(np.ptp(self.symbols), 1)
        return np.linalg.qr(np.vander(times, increasing=True))[0].astype(np.float32)

    @property
    def noise_gain(self) -> float:
        """The variance of its least-squares estimates, over that of the noise."""
        return float(np.mean(np.abs(self.pilots) ** -2.0))


@dataclass(frozen=True)
class Slots:
    combs: list[Comb]
    streams: tuple[int, int]  # transmitters, and the streams of each
    shape: tuple[int, int]  # OFDM symbols, and the FFT's size
    effective: np.ndarray  # the subcarriers that are neither guards nor the nulled DC
    offsets_hz: np.ndarray  # of those, from the carrier
    is_data: np.ndarray  # (symbol, effective subcarrier), where all streams send data

    @classmethod
    def of(cls, grid: Any) -> Slots:
        require(
            hasattr(grid, "pilot_pattern"), "resource_grid must be a sionna.phy.ofdm.ResourceGrid."
        )
        mask, values = np.array(grid.pilot_pattern.mask, bool), np.array(grid.pilot_pattern.pilots)
        pilots = np.zeros(mask.shape, np.complex64)
        pilots[mask] = values.ravel()
        pilots, combs = pilots.reshape(-1, *mask.shape[2:]), []
        require(
            (pilots != 0).sum(axis=0).max() <= 1,
            "Several streams send pilots on the same resource element, and cannot be told apart. "
            "Give each its own, as pilot_pattern='kronecker' does.",
        )
        effective = np.array(grid.effective_subcarrier_ind)
        for stream, own in enumerate(pilots):
            require(own.any(), f"Stream {stream} has no pilots. Give the grid a pilot_pattern.")
            patterns, kinds = np.unique(own != 0, axis=0, return_inverse=True)
            for kind in np.flatnonzero(patterns.any(axis=1)):
                symbols, columns = np.flatnonzero(kinds == kind), np.flatnonzero(patterns[kind])
                sent, turns = own[np.ix_(symbols, columns)], _turns(effective, effective[columns])
                combs.append(Comb(stream, symbols, columns, sent, turns))
        offsets_hz = float(grid.subcarrier_spacing) * (effective - grid.fft_size // 2)
        shape, is_data = (mask.shape[2], grid.fft_size), mask.sum(axis=(0, 1)) == 0
        return cls(combs, mask.shape[:2], shape, effective, offsets_hz, is_data)

    def check(self, shape: tuple) -> None:
        """That of received slots. A size that is not yet known is None."""
        require(
            len(shape) == 5
            and all(n in (None, own) for n, own in zip(shape[3:], self.shape, strict=True)),
            f"y has the shape {shape}. For this resource grid it must be (batch, receivers, "
            f"antennas, {self.shape[0]}, {self.shape[1]}).",
        )

    def observations(self, y: np.ndarray, comb: Comb) -> np.ndarray:
        """One for each order of the basis, (slot, order, antenna, 1, subcarrier), zero in gaps.

        Each receiver of each example in the batch has a slot of its own.
        """
        received = y[..., comb.symbols[:, None], self.effective[comb.columns]] / comb.pilots
        orders = np.einsum("so,nasc->noac", comb.basis, received.reshape(-1, *received.shape[2:]))
        values = np.zeros((*orders.shape[:3], 1, len(self.effective)), np.complex64)
        values[..., 0, comb.columns] = orders
        return values

    def noise_powers(self, y: np.ndarray, no: ArrayLike) -> np.ndarray:
        """For each slot and antenna, from `no` in any of Sionna's shapes."""
        powers = np.asarray(no, float)
        require(
            powers.ndim <= 3
            and all(n in (1, own) for n, own in zip(powers.shape, y.shape, strict=False)),
            f"no has the shape {powers.shape}. It must be a number, or follow y's first axes.",
        )
        require((np.isfinite(powers) & (powers >= 0)).all(), "no must be a power, not decibels.")
        powers = np.broadcast_to(
            powers.reshape(powers.shape + (1,) * (3 - powers.ndim)), y.shape[:3]
        )
        return powers.reshape(-1, y.shape[2])


def _turns(places: np.ndarray, comb: np.ndarray) -> np.ndarray:
    """The phase factors at `places` of the least delay that the `comb` cannot tell from 0."""
    step = max(usual_step(comb), 1)
    before = comb[np.maximum(np.searchsorted(comb, places, "right") - 1, 0)]
    return np.exp(-2j * np.pi * ((places - before) % step) / step).astype(np.complex64)


def slot_observations(resource_grid: Any, y: ArrayLike, no: ArrayLike | None = None) -> dict:
    """Turn received slots into the arguments of `calibrate` or `estimate`.

    Each stream of each slot gives one observation of a user with a single antenna: the sum of the
    least-squares estimates on its pilot symbols, over the square root of their number.

    Example:
        >>> known = slot_observations(grid, y, no)
        >>> calibration = calibrate(**known, carrier_hz=28e9, hardware="full")

    Args:
        resource_grid: The `sionna.phy.ofdm.ResourceGrid` that the slots were sent on.
        y: Complex (batch, receiver, antenna, OFDM symbol, FFT size), all received by one array.
        no: The noise's variance: a number, or along the first axes of `y`. Default: estimated.
    """
    slots, received = Slots.of(resource_grid), np.asarray(y)
    slots.check(received.shape)
    values = np.stack([slots.observations(received, each)[:, 0] for each in slots.combs], axis=1)
    known: dict[str, Any] = {
        "observations": np.where(values == 0, np.nan, values).reshape(-1, *values.shape[2:]),
        "frequencies_hz": slots.offsets_hz,
        "synchronized": False,  # Delays count from each user's first path.
    }
    if no is not None:
        gains = [each.noise_gain for each in slots.combs]
        powers = slots.noise_powers(received, no)
        if not np.allclose(powers, powers[:, :1], _UNEQUAL, 0):
            warnings.warn(
                "no differs between the antennas, but `calibrate` and `estimate` take one variance "
                "for all, and will be less accurate. Divide each antenna's y by the root of its "
                "no, here and for the estimator, and give no=1.",
                stacklevel=2,
            )
        known["noise_variance"] = np.outer(powers.mean(axis=1), gains).ravel()
    return known
