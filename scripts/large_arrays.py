"""What plane, narrowband waves cost on arrays that are too large for them.

    python scripts/large_arrays.py

Each ULA observes 240 links of the shipped trace at 15 dB, through the paper's impairments, with
4 MS antennas and 128 subcarriers over 184 MHz. It does so once as the model assumes, and once with
exact waves. Each time it is calibrated off the grid on 160 links, and scored on the others.
"""

import argparse
import warnings

import numpy as np

from mompnet_cli import calibrate, estimate
from mompnet_cli.common.resources import SHIPPED_TRACE
from mompnet_cli.physics.channels import energy, noise_variances, synthesize
from mompnet_cli.physics.hardware import Hardware
from mompnet_cli.physics.impairments import Impairments
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.physics.simulation import add_noise
from mompnet_cli.physics.system import System, centred
from mompnet_cli.storage.paths import read_trace

LINKS, TRAINED, SNR_DB = 240, 160, 15


def exact_channels(system: System, hardware: Hardware, paths: Multipath) -> np.ndarray:
    """Each path is a spherical wave from the image of its far end, at every subcarrier's own
    wavelength."""
    relative = 1 + system.offsets_hz / system.carrier_hz
    channels = np.zeros((len(paths.counts), *system.shape), np.complex64)
    for row, slot in zip(*np.nonzero(paths.present), strict=True):
        *cosines, delay = paths.coordinates[row, slot]
        radius, ends = delay * system.max_range_m / system.wavelength_m, []
        for array, cosine in zip((hardware.bs, hardware.ms), cosines, strict=True):
            along = array.positions[0][:, None]
            distances = np.sqrt(radius**2 - 2 * radius * cosine * along + along**2)
            waves = radius / distances * np.exp(-2j * np.pi * (distances - radius) * relative)
            ends.append(array.manifold().matrix[0] @ waves)
        turns = np.exp(-2j * np.pi * delay * system.offsets_hz / system.pilot_spacing_hz)
        channels[row] += paths.gains[row, slot] * ends[0][:, None] * ends[1] * turns
    return channels


def score(channels: np.ndarray, system: System, seed: int) -> str:
    variances = noise_variances(energy(channels), system.observed_size, SNR_DB)
    y = add_noise(channels, variances, seed, np.arange(LINKS))
    known = {"noise_variance": variances[0], "estimator": "offgrid"}
    calibration = calibrate(
        y[:TRAINED], frequencies_hz=system.carrier_hz + system.offsets_hz, **known
    )
    found, truth = estimate(y[TRAINED:], calibration, **known), channels[TRAINED:]
    pooled = 10 * np.log10(energy(found.channels - truth).sum() / energy(truth).sum())
    checks = [notice.check for notice in found.doubts]
    return f"{pooled:.1f} dB, {found.paths.counts.mean():.1f} paths, notices {checks}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("antennas", nargs="*", type=int, default=[16, 64, 256])
    parser.add_argument("--seed", type=int, default=0)
    options, trace = parser.parse_args(), read_trace(SHIPPED_TRACE)
    warnings.simplefilter("ignore")
    for antennas in options.antennas:
        system, rng = System(antennas, 4, centred(128, 1.44e6)), np.random.default_rng(options.seed)
        hardware = Impairments().apply(system.nominal(), rng, system)
        paths = trace.links.take(np.arange(LINKS)).multipath(system, trace.place.site)
        plane = synthesize(system, hardware, paths, np.zeros(LINKS, int), np.complex64)
        for name, channels in [
            ("plane", plane),
            ("exact", exact_channels(system, hardware, paths)),
        ]:
            print(
                f"{antennas} antennas, {name}: {score(channels, system, options.seed)}", flush=True
            )


if __name__ == "__main__":
    main()
