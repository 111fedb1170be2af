"""Analog beams that are received at once share their noise, which is whitened here."""

from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.vectors import ROUNDING


class Whitening(NamedTuple):
    """Of some beams' readings, into outputs whose noise is white."""

    outputs: np.ndarray  # from the antennas to the outputs
    forward: np.ndarray  # from the readings to the outputs
    back: np.ndarray  # from the outputs to the readings
    mixes: bool  # whether an output depends on several readings
    is_lossless: bool  # whether the outputs are the antennas' own signals, up to a factor

    @classmethod
    def of(cls, beams: np.ndarray, noise: np.ndarray) -> "Whitening":
        """For `beams` (readings, antennas), whose `noise` has that covariance."""
        powers, bases = noise.diagonal().real, np.eye(len(noise))
        if mixes := np.abs(noise - np.diag(powers)).max() > ROUNDING * powers.max():
            powers, bases = np.linalg.eigh(noise)
        held = powers > ROUNDING * powers.max()
        bases, sizes = bases[:, held], np.sqrt(powers[held])
        forward, back = (bases / sizes).conj().T, bases * sizes
        outputs, identity = forward @ beams, np.eye(beams.shape[1])
        scale = np.linalg.norm(outputs) / np.sqrt(len(identity))
        turn = outputs / scale
        if turn.shape == identity.shape and np.allclose(turn.conj().T @ turn, identity, atol=1e-4):
            return cls(scale * identity, turn.conj().T @ forward, back @ turn, True, True)
        return cls(outputs, forward, back, bool(mixes or not held.all()), False)


def combiner_noise(combiners: np.ndarray, rf_chains: int) -> np.ndarray:
    """The covariance of the BS's beams: WᴴW among those that `rf_chains` receive at once."""
    slots = np.arange(combiners.shape[1]) // rf_chains
    covariance = (combiners.conj().T @ combiners) * (slots[:, None] == slots)
    return covariance / covariance.diagonal().real.mean()
