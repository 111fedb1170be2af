"""Positions from a measured array with a strong near field and squint, beside a matched filter.

    git clone https://github.com/polimi-ispl/rs-mnmf
    python scripts/microphones.py rs-mnmf

A line of 32 microphones, 3 cm apart, has recorded impulse responses from nine sources 0.3 to 0.9 m
away in an office. The data comes with M. Pezzoli, J. J. Carabias-Orti, M. Cobos, F. Antonacci and
A. Sarti, "Ray-space-based multichannel nonnegative matrix factorization for audio source
separation", IEEE Signal Processing Letters, 2021. The array is described in M. Pezzoli,
L. Comanducci, J. Waltz, A. Agnello, L. Bondi, A. Canclini and A. Sarti, "A Dante powered modular
microphone array system", AES Convention 145, 2018.

The band from 4 to 5 kHz is given as the radio band with the same wavelengths. Three sources are
anchors and the other six are scored, for every twelfth of the 84 choices of the three. The matched
filter takes a common delay and each microphone's phase from the same anchors.
"""

import argparse
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.io import loadmat, wavfile

from mompnet_cli import Prior, calibrate, estimate
from mompnet_cli.physics.system import SPEED_OF_LIGHT, centred

SOUND_M_S, RATE_HZ, SAMPLES, BAND_HZ = 343.0, 48000, 3072, (4000, 5000)
MICROPHONES_M = centred(32, 0.03)


def read(checkout: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The channels (9, 32, 1, S), their wavelengths, and the sources as seen from the middle."""
    folder = checkout / "data" / "sources"
    sources_m = loadmat(folder / "source_location.mat")["sourceLocation"] + [0, MICROPHONES_M[0]]
    files = (folder / f"rir_source_{number}.wav" for number in range(1, 10))
    spectra = np.fft.rfft([wavfile.read(file)[1][:SAMPLES].T for file in files])
    frequencies_hz = np.fft.rfftfreq(SAMPLES, 1 / RATE_HZ)
    band = (frequencies_hz >= BAND_HZ[0]) & (frequencies_hz < BAND_HZ[1])
    return spectra[:, :, None, band], SOUND_M_S / frequencies_hz[band], sources_m


class MatchedFilter:
    """For spherical waves from every point of a grid of 5 mm."""

    def __init__(self, wavelengths_m: np.ndarray) -> None:
        self.wavelengths_m = wavelengths_m
        self.points_m = np.mgrid[0.15:1.2:0.005, -0.6:0.6:0.005].reshape(2, -1).T
        self.distances_m = self.distances(self.points_m)
        self.lengths_m = np.arange(0, self.distances_m.max() + 1e-3, 5e-4)

    def distances(self, points_m: np.ndarray) -> np.ndarray:
        return np.hypot(points_m[:, :1], points_m[:, 1:] - MICROPHONES_M)

    def calibration(self, y: np.ndarray, anchors_m: np.ndarray) -> np.ndarray:
        """The delay that all microphones share and the phase of each, as unit factors (32, S)."""
        turns = np.exp(2j * np.pi * self.distances(anchors_m)[..., None] / self.wavelengths_m)
        delays = np.exp(-2j * np.pi * np.arange(-0.2, 0.2, 1e-3)[:, None] / self.wavelengths_m)
        seen = (y * turns / np.linalg.norm(y, axis=(1, 2), keepdims=True)) @ delays.T.conj()
        best = np.sum(np.abs(seen) ** 2, axis=(0, 1)).argmax()
        gains = np.linalg.svd(seen[..., best], full_matrices=False)[2][0]
        return np.exp(1j * np.angle(gains))[:, None] * delays[best]

    def __call__(self, y: np.ndarray) -> np.ndarray:
        """The points (2, n, xy) with equal weights on the microphones, and with those of 1/r."""
        taps = y @ np.exp(2j * np.pi * np.outer(1 / self.wavelengths_m, self.lengths_m))
        picked = taps[:, np.arange(32), np.rint(self.distances_m / 5e-4).astype(int)]
        weights = (1 + 0 * self.distances_m, 1 / self.distances_m)
        scores = [np.abs(np.sum(picked * w, axis=2)) / np.linalg.norm(w, axis=1) for w in weights]
        return self.points_m[np.argmax(scores, axis=2)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--every", type=int, default=12)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    y, wavelengths_m, sources_m = read(options.checkout)
    frequencies_hz, matched = SPEED_OF_LIGHT / wavelengths_m, MatchedFilter(wavelengths_m)
    told = {
        "frequencies_hz": frequencies_hz,
        "carrier_hz": frequencies_hz.mean(),
        "spacing": (0.03 * frequencies_hz.mean() / SPEED_OF_LIGHT, 0.5),
        "bs_position": [0, 0, 0],
        "prior": Prior(height_m=0.0, sector_deg=(-90, 90)),
        "estimator": "offgrid",
    }
    medians, ratios = [], []
    for chosen in map(list, list(combinations(range(9), 3))[:: options.every]):
        others = np.delete(np.arange(9), chosen)
        anchors = np.column_stack([chosen, sources_m[chosen], np.zeros(3)])
        calibration = calibrate(y, anchors=anchors, **told)
        found = estimate(y, calibration)
        places = found.locations.take(others)
        phases = matched.calibration(y[chosen, :, 0], sources_m[chosen])
        positions_m = [places.chosen[:, :2], *matched(y[others, :, 0] / phases)]
        errors_m = np.nan_to_num(
            np.linalg.norm(positions_m - sources_m[others], axis=2), nan=np.inf
        )
        medians.append(100 * np.median(errors_m, axis=1))
        ratios += list(errors_m[0] / places.uncertainty_m)
        checks = sorted({notice.check for notice in found.doubts})
        print(
            chosen, medians[-1].round(1), (100 * places.uncertainty_m).round(1), checks, flush=True
        )
    names = "MOMPnet", "Matched filter", "Matched filter, weighted by 1/r"
    for name, own in zip(names, np.transpose(medians), strict=True):
        print(f"{name}: {np.median(own):.1f} cm ({own.min():.1f} to {own.max():.1f})")
    shares = (np.mean(np.array(ratios) < factor) for factor in (1, 2))
    print("Within the stated uncertainty: {:.0%}, and within twice that: {:.0%}".format(*shares))


if __name__ == "__main__":
    main()
