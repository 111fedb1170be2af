"""One response model for antenna arrays and for the comb of pilots."""

from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Aperture:
    """Elements on a line, once for each of U devices. The response at a coordinate θ is

        a(θ) = C diag(g) exp(+j2π p θ),    C = tridiag(c, 1, c).

    For an antenna array, p is in wavelengths and θ is the cosine between the array's axis and
    the direction from the array along the path. For pilots, p is minus the offset from the
    carrier in pilot spacings and θ is the delay times the pilot spacing.
    """

    gains: np.ndarray  # g, complex (U, N)
    positions: np.ndarray  # p, real (U, N)
    coupling: np.ndarray  # c, complex (U,)

    @classmethod
    def ideal(cls, positions: np.ndarray, devices: int = 1) -> Self:
        """Unit gains and no coupling, at `positions` (N,)."""
        tiled = np.tile(np.asarray(positions, float), (devices, 1))
        return cls(np.ones(tiled.shape, complex), tiled, np.zeros(devices, complex))

    @classmethod
    def from_vector(cls, vector: np.ndarray) -> Self:
        """The inverse of `to_vector`."""
        real, imag, positions = np.split(vector[:, :-2], 3, axis=1)
        return cls(real + 1j * imag, positions.copy(), vector[:, -2] + 1j * vector[:, -1])

    def to_vector(self) -> np.ndarray:
        """The real numbers [Re g, Im g, p, Re c, Im c] of each device, (U, 3N + 2)."""
        gains, coupling = self.gains, self.coupling
        return np.column_stack(
            [gains.real, gains.imag, self.positions, coupling.real, coupling.imag]
        )

    @property
    def devices(self) -> int:
        return self.positions.shape[0]

    @property
    def elements(self) -> int:
        return self.positions.shape[1]

    def take(self, devices: np.ndarray) -> Self:
        """The given devices, in that order."""
        return type(self)(self.gains[devices], self.positions[devices], self.coupling[devices])

    def of_users(self, users: np.ndarray) -> Self:
        """The device of each of `users`. A single device, such as the BS, serves them all."""
        return self if self.devices == 1 else self.take(users)

    def response(self, coordinates: np.ndarray, dtype: type = np.complex128) -> np.ndarray:
        """a(θ) for `coordinates` (U, K), as (U, K, N). Either U may be 1 and is broadcast."""
        cycles = coordinates[:, :, None] * self.positions[:, None, :]
        # Whole cycles go in double precision, so that single precision holds what is left.
        cycles -= np.rint(cycles)
        waves: np.ndarray = np.empty(cycles.shape, dtype)
        phase = (2 * np.pi * cycles).astype(waves.real.dtype)
        waves.real, waves.imag = np.cos(phase), np.sin(phase)
        waves *= self.gains.astype(dtype)[:, None, :]
        if self.coupling.any():
            leaked = self.coupling.astype(dtype)[:, None, None] * waves
            waves[..., 1:] += leaked[..., :-1]
            waves[..., :-1] += leaked[..., 1:]
        return waves

    def bandwidth(self) -> np.ndarray:
        """The RMS of 2πp about its mean, weighted by power: how fast a(θ) turns with θ. (U,)"""
        power = np.abs(self.gains) ** 2
        centre = np.average(self.positions, axis=1, weights=power, keepdims=True)
        return 2 * np.pi * np.sqrt(np.average((self.positions - centre) ** 2, 1, power))
