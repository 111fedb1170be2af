"""What a receiver does to its signal beyond a linear response.

These act on a waveform, and an observation is a waveform's spectrum divided by its pilots. So each
MS port sends an OFDM symbol of random QPSK pilots, with one sample for each subcarrier. Whatever
the distortion does to a whole symbol alike is divided out, as a receiver's tracking would do.
"""

from collections.abc import Callable

import numpy as np

from mompnet_cli.common.errors import require
from mompnet_cli.physics.outputs import zero_filled

_CHAINS_AND_SAMPLES = (1, 3)  # the dimensions of one received symbol


def phase_noise(observations: np.ndarray, rng: np.random.Generator, std_deg: float) -> np.ndarray:
    """One free-running oscillator for all chains, whose phase is a Wiener process.

    The subcarriers then leak into each other a share σ²/6 of their power, for a small σ in radians.

    Args:
        observations: Complex (n, bs, ms, subcarrier).
        rng: The source of the pilots and of the phases.
        std_deg: The standard deviation σ of the phase's change over one symbol.
    """
    require(0 <= std_deg <= 360, f"std_deg must be from 0 to 360, not {std_deg}.")

    def turned(waveforms: np.ndarray) -> np.ndarray:
        steps = rng.normal(0, np.radians(std_deg), waveforms[:, :1].shape)
        return waveforms * np.exp(1j * steps.cumsum(axis=3) / np.sqrt(steps.shape[3]))

    return _through(turned, observations, rng)


def iq_imbalance(
    observations: np.ndarray,
    rng: np.random.Generator,
    amplitude_db: float = 0.0,
    phase_deg: float = 0.0,
) -> np.ndarray:
    """In every chain, the Q branch has a gain g and a phase error φ against the I branch.

    Each subcarrier then gets an image of the one opposite to it. The image rejection ratio is
    (1 + 2g cos φ + g²) / (1 - 2g cos φ + g²).

    Args:
        observations: Complex (n, bs, ms, subcarrier).
        rng: The source of the pilots.
        amplitude_db: The gain g, in decibels.
        phase_deg: The phase error φ.
    """
    require(
        abs(amplitude_db) <= 60 and abs(phase_deg) < 90,
        f"amplitude_db must be within ±60 and phase_deg ±90, not {amplitude_db} and {phase_deg}.",
    )
    branch = 10 ** (amplitude_db / 20) * np.exp(-1j * np.radians(phase_deg))
    return _through(lambda x: x.real + 1j * (branch * x).imag, observations, rng)


def quantize(
    observations: np.ndarray, rng: np.random.Generator, bits: int, full_scale: float = 4.0
) -> np.ndarray:
    """Uniform mid-rise ADCs on I and Q, behind an ideal gain control in each chain.

    While nothing is clipped, their error lies 6.02 `bits` + 4.77 - 20 log10(`full_scale`) dB below
    the signal.

    Args:
        observations: Complex (n, bs, ms, subcarrier).
        rng: The source of the pilots.
        bits: The resolution of each ADC.
        full_scale: The level at which it clips, over the RMS of its input.
    """
    require(bits in range(1, 25), f"bits must be a whole number from 1 to 24, not {bits}.")
    require(0 < full_scale < np.inf, f"full_scale must be positive, not {full_scale}.")

    def rounded(waveforms: np.ndarray) -> np.ndarray:
        rms = np.sqrt(np.mean(np.abs(waveforms) ** 2, (2, 3), keepdims=True) / 2)
        half = 2 ** (bits - 1)
        steps = full_scale * rms / half
        real, imag = (
            np.floor(part / np.where(steps, steps, 1)).clip(-half, half - 1) + 0.5
            for part in (waveforms.real, waveforms.imag)
        )
        return steps * (real + 1j * imag)

    return _through(rounded, observations, rng)


def _through(
    distort: Callable[[np.ndarray], np.ndarray], observations: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The observations after `distort` has acted on their waveforms. NaN stays where it is."""
    require(np.ndim(observations) == 4, "observations must be (n, bs, ms, subcarrier).")
    count = observations.shape[3]
    pilots = np.exp(0.5j * np.pi * (rng.integers(4, size=observations[:, :1].shape) + 0.5))
    centring = np.exp(-1j * np.pi * (count - 1) / count * np.arange(count))  # on the carrier
    before = np.fft.ifft(zero_filled(observations) * pilots) * centring
    after = distort(before)
    common, whole = (
        np.sum(before.conj() * each, _CHAINS_AND_SAMPLES, keepdims=True) for each in (after, before)
    )
    after *= whole / np.where(common, common, 1)
    distorted = np.fft.fft(after / centring) / pilots
    return np.where(np.isnan(observations), observations, distorted).astype(np.complex64)
