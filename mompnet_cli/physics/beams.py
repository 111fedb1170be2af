"""What a receiver observes of a channel, apart from the antennas and subcarriers that exist.

Along each axis a receiver takes *readings*: one for each antenna, subcarrier or analog beam. Beams
that are received at once share their noise, so the readings are whitened into *outputs*.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.manifold import DOUBLE, Manifold, Namespace, Tensor

# Rounding: single precision holds nothing below this share of the largest power.
_NEGLIGIBLE = 1e-6


class _Maps(NamedTuple):
    outputs: np.ndarray  # T, from antennas to outputs
    whitening: np.ndarray  # from the kept readings to outputs
    colouring: np.ndarray  # and back
    mixes: bool  # whether an output depends on several readings
    is_lossless: bool  # whether the outputs are the antennas' own signals, up to a factor


@dataclass(frozen=True)
class Sensing:
    """A known linear map T along one axis. Paths are fitted on T a(θ), and synthesized on a(θ)."""

    size: int  # the antennas or subcarriers that exist
    kept: np.ndarray  # the readings that any observation has, in ascending order
    beams: np.ndarray | None = None  # (readings, size): Wᴴ or Fᵀ
    covariance: np.ndarray | None = None  # of the beams' noise, with a mean diagonal of 1

    def __len__(self) -> int:
        """The number of outputs."""
        return len(self.kept if self.beams is None else self._maps.outputs)

    @property
    def readings(self) -> int:
        return self.size if self.beams is None else len(self.beams)

    @cached_property
    def live(self) -> np.ndarray:
        """The antennas or subcarriers that reach an output."""
        return self.kept if self.beams is None else np.flatnonzero(self.beams[self.kept].any(0))

    @cached_property
    def _maps(self) -> _Maps:
        assert self.beams is not None
        noise = np.eye(len(self.beams)) if self.covariance is None else self.covariance
        noise = noise[np.ix_(self.kept, self.kept)]
        powers, bases = noise.diagonal().real, np.eye(len(noise))
        if mixes := np.abs(noise - np.diag(powers)).max() > _NEGLIGIBLE * powers.max():
            powers, bases = np.linalg.eigh(noise)
        held = powers > _NEGLIGIBLE * powers.max()
        bases, sizes = bases[:, held], np.sqrt(powers[held])
        whitening, colouring = (bases / sizes).conj().T, bases * sizes
        outputs = whitening @ self.beams[self.kept]
        scale, identity = np.linalg.norm(outputs) / np.sqrt(self.size), np.eye(self.size)
        turn = outputs / scale
        if turn.shape == identity.shape and np.allclose(turn.conj().T @ turn, identity, atol=1e-4):
            return _Maps(scale * identity, turn.conj().T @ whitening, colouring @ turn, True, True)
        return _Maps(outputs, whitening, colouring, bool(mixes or not held.all()), False)

    @property
    def hides_antennas(self) -> bool:
        """Whether the beams cannot be undone, so that no output is one antenna's alone."""
        return self.beams is not None and not self._maps.is_lossless

    @property
    def mixes(self) -> bool:
        """Whether a missing reading changes several outputs."""
        return self.beams is not None and self._maps.mixes

    @cached_property
    def gain(self) -> float:
        """The mean power of an output, if each antenna has unit power."""
        if self.beams is None:
            return 1.0
        return float(np.linalg.norm(self._maps.outputs) ** 2 / len(self))

    def select(self, readings: Tensor, axis: int, xp: Namespace = DOUBLE) -> Tensor:
        """The kept `readings`."""
        return readings if len(self.kept) == self.readings else xp.take(readings, self.kept, axis)

    def whiten(self, kept: Tensor, axis: int, xp: Namespace = DOUBLE) -> Tensor:
        """From the `kept` readings to outputs."""
        return kept if self.beams is None else xp.along(self._maps.whitening, kept, axis)

    def apply(self, tensors: Tensor, axis: int, xp: Namespace = DOUBLE) -> Tensor:
        """T along one `axis` of `tensors`."""
        if self.beams is None:
            return self.select(tensors, axis, xp)
        return xp.along(self._maps.outputs, tensors, axis)

    def undo(self, outputs: np.ndarray, axis: int) -> np.ndarray:
        """T⁺: the least that the antennas can have received."""
        if self.beams is None and len(self) == self.size:
            return outputs
        return DOUBLE.along(self._inverse, outputs, axis)

    @cached_property
    def _inverse(self) -> np.ndarray:
        matrix = self.apply(np.eye(self.size), 0)
        return matrix.T if self.beams is None else np.linalg.pinv(matrix, np.sqrt(_NEGLIGIBLE))

    def of_chains(self, values: Tensor, axis: int, xp: Namespace = DOUBLE) -> Tensor:
        """The value of each output's chain. Behind beams, all chains are taken to be alike."""
        return xp.take(values, np.zeros(len(self), int) if self.hides_antennas else self.live, axis)

    def manifold(self, whole: Manifold, xp: Namespace = DOUBLE) -> Manifold:
        """T a(θ)."""
        if self.beams is None and len(self) == self.size:
            return whole
        delays = None if whole.delays_ns is None else self.of_chains(whole.delays_ns, 1, xp)
        if whole.is_diagonal and self.beams is None:
            mixing, positions = (self.select(part, 1, xp) for part in whole[:2])
            return Manifold(mixing, positions, delays)
        return Manifold(self.apply(whole.matrix, 1, xp), whole.positions, delays)

    def without(self, heard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For an observation in which only some kept readings are `heard`, if those are mixed:
        the projector onto the outputs that remain, and the whitening that gives them."""
        colouring = self._maps.colouring * heard[:, None]
        whitening = np.linalg.pinv(colouring, np.sqrt(_NEGLIGIBLE) / 10)
        return whitening @ colouring, whitening

    def noise(self, white: np.ndarray, axis: int) -> np.ndarray:
        """The kept readings' noise, from noise that is `white` across the outputs."""
        return white if self.beams is None else DOUBLE.along(self._maps.colouring, white, axis)


def combiner_noise(combiners: np.ndarray, rf_chains: int) -> np.ndarray:
    """The covariance of the BS's beams: WᴴW among those that `rf_chains` receive at once."""
    slots = np.arange(combiners.shape[1]) // rf_chains
    covariance = (combiners.conj().T @ combiners) * (slots[:, None] == slots)
    return covariance / covariance.diagonal().real.mean()
