"""Localization and the first pick over many draws of the impairments, for unseen users.

Each draw trains on the training links of some users, and is tested on the other links with users
whom training has not seen. Two protocols are scored on the same observations:

- the authors': the BS atom with most energy, then the delay with most energy in that beam; the
  error is the chord between the true range and azimuth and the picked range and arccos(cosine);
- ours: MOMP's first atom, and the distance to the nearer of its two mirror positions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from mompnet_cli.calibration.fitting import estimator_for
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common.parallel import split_rows
from mompnet_cli.common.rows import concatenate, take
from mompnet_cli.config.schema import Config
from mompnet_cli.evaluation.location_scores import location_errors
from mompnet_cli.evaluation.parameters import parameter_errors
from mompnet_cli.learning.settings import Training
from mompnet_cli.learning.trainer import Trainer
from mompnet_cli.localization.direct import DirectPaths, direct_paths
from mompnet_cli.localization.locator import DirectLocator
from mompnet_cli.localization.positions import Prior
from mompnet_cli.physics.channels import noise_variances, synthesize, white_noise
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.hardware import BS, DELAY, Aperture, Hardware
from mompnet_cli.physics.impairments import Impairments
from mompnet_cli.physics.links import Site, array_axis
from mompnet_cli.physics.observations import Observations, OnDemand
from mompnet_cli.physics.simulation import Simulation
from mompnet_cli.physics.system import System
from mompnet_cli.physics.vectors import unit
from mompnet_cli.recovery.settings import Recovery

STATES = ("nominal", "learned", "ideal")
_UNSEEN_USERS = 40  # Chosen: in the test set of each draw.
# Budget: drawing noise takes longer than using it, so the draws reshuffle this much.
_NOISE_VALUES = 2**23
_CLEAR_SNR = 0.1  # Chosen: weaker links pick noise whatever the hardware.


def authors_picks(
    observations: np.ndarray, system: System, arrays: Sequence[Aperture], oversampling: int
) -> np.ndarray:
    """With each BS array, the cosine and the range in metres of each observation. (arrays, 2, n)"""
    cosines, delays = (system.grids(oversampling)[axis] for axis in (BS, DELAY))
    unfolded = observations.reshape(len(observations), system.bs_antennas, -1)
    covariances = (unfolded @ unfolded.conj().swapaxes(1, 2)).reshape(len(unfolded), -1)
    picks, length = [], system.shape[2]
    for array in arrays:
        atoms = unit(array.response(cosines[None], np.complex64)[0])
        forms = (atoms.conj()[:, :, None] * atoms[:, None]).reshape(len(atoms), -1)
        beams = (covariances @ forms.T).real.argmax(axis=1)
        rows = (atoms[beams, None].conj() @ unfolded).reshape(len(beams), *system.shape[1:])
        # The energy over MS antennas at every delay, from their summed autocorrelation.
        spectra = fft.fft(rows, 2 * length)
        lags = fft.ifft(np.sum(spectra.real**2 + spectra.imag**2, axis=1))[:, :length]
        strongest = fft.ifft(lags, len(delays)).real.argmax(axis=1)
        picks.append([cosines[beams], delays[strongest] * system.max_range_m])
    return np.array(picks)


def authors_error(
    cosines: np.ndarray, ranges_m: np.ndarray, positions_m: np.ndarray, site: Site
) -> np.ndarray:
    offsets = positions_m - site.position_m
    level_cosines = offsets @ array_axis(site.yaw_rad) / np.hypot(*offsets.T[:2])
    azimuths = np.arccos(np.clip(level_cosines, -1, 1))
    picked = ranges_m * np.exp(1j * np.arccos(cosines))
    return np.abs(np.linalg.norm(offsets, axis=1) * np.exp(1j * azimuths) - picked)


def cells_moved(picks: DirectPaths, reference: DirectPaths, system: System) -> np.ndarray:
    """How far apart two picks are, in beams or in delay cells, whichever is more."""
    cosines = wrapped(picks.cosines - reference.cosines, 2)
    ranges = (picks.ranges_m - reference.ranges_m) / system.max_range_m
    beams = np.abs(cosines) * system.bs_antennas * system.bs_spacing
    return np.maximum(beams, np.abs(ranges) * system.shape[2])


def is_clear(snrs: np.ndarray) -> np.ndarray:
    return snrs >= min(_CLEAR_SNR, snrs.max())


@dataclass(frozen=True)
class DrawStudy:
    run: Config  # whose keys it follows
    channels: Simulation  # of that run, whose links it takes
    prior: Prior
    is_test: np.ndarray
    recovery: Recovery
    training: Training

    @property
    def system(self) -> System:
        return self.channels.system

    @cached_property
    def _noise(self) -> np.ndarray:
        rows = min(max(_NOISE_VALUES // self.system.observed_size, 16), len(self.is_test))
        return white_noise((rows, *self.system.shape), 1, np.random.default_rng([self.run.seed, 5]))

    def _observe(
        self, impairments: Impairments, draw: int
    ) -> tuple[Observations, Hardware, np.ndarray]:
        """The observations, the hardware behind them, and each link's SNR."""
        run, system, links = self.run, self.system, self.channels.links
        rng, numbers = np.random.default_rng([run.seed, 4, draw]), np.arange(len(links))
        hardware = impairments.apply(system.nominal(run.users + _UNSEEN_USERS), rng, system)
        unseen = run.users + numbers * _UNSEEN_USERS // len(links)
        users, energies = np.where(self.is_test, unseen, numbers % run.users), np.empty(len(links))
        for rows in split_rows(np.argsort(links.path_counts), 128):  # Like ones need no padding.
            energies[rows] = replace(self.channels, hardware=hardware, users=users).energies(rows)
        variances = noise_variances(energies, system.observed_size, run.snr_db)
        paths, picks = links.multipath(system, self.channels.site), rng.permutation(len(links))

        def noisy(rows: np.ndarray) -> np.ndarray:
            channels = synthesize(system, hardware, take(paths, rows), users[rows], np.complex64)
            for channel, pick in zip(channels, picks[rows] % len(self._noise), strict=True):
                channel += np.float32(np.sqrt(variances[0])) * self._noise[pick]
            return channels

        labels, known = list(map(str, range(run.users))), np.where(self.is_test, 0, users)
        data = Observations(system, OnDemand(noisy), variances, known, labels, None, run.memory_mb)
        return data, hardware, energies / (system.observed_size * variances)

    def __call__(self, impairments: Impairments, draw: int) -> dict[str, float]:
        """Mean errors in metres, and counts of first picks that moved."""
        data, truth, snrs = self._observe(impairments, draw)
        start = Calibration.nominal(self.system, data.labels, self.recovery)
        rows = np.flatnonzero(self.is_test)
        training = replace(self.training, seed=draw)
        learned = Trainer(data, np.flatnonzero(~self.is_test), start, training).train().hardware.bs
        # Every state has a nominal MS, as an unseen user does.
        first_atom = Calibration.nominal(self.system, ["0"], replace(self.recovery, max_atoms=1))
        models = [
            replace(first_atom, hardware=replace(first_atom.hardware, bs=bs))
            for bs in (start.hardware.bs, learned, truth.bs)
        ]
        estimators = [estimator_for(model, replace(data, labels=["0"])) for model in models]

        def pick(*batch: np.ndarray) -> list:
            arrays = [model.hardware.bs for model in models]
            theirs = authors_picks(batch[0], self.system, arrays, self.recovery.oversampling)
            return [*theirs, *(direct_paths(e.fit(*batch), batch[2], e) for e in estimators)]

        columns = list(zip(*data.map(pick, rows), strict=True))
        ours = [concatenate(parts) for parts in columns[len(STATES) :]]
        links, site = self.channels.links, self.channels.site
        positions, sight = links.positions_m[rows], links.line_of_sight[rows]
        clear = is_clear(snrs[rows])
        figures = {
            "clear": clear.sum(),
            "gain_mae_aligned": parameter_errors(learned, truth.bs, 1)["gain_mae_aligned"],
        }
        for state, model, theirs, direct in zip(STATES, models, columns, ours, strict=False):
            cosines, ranges = np.hstack(theirs)
            located = DirectLocator(model, site, self.prior).locate(direct)
            errors = {
                "authors": authors_error(cosines, ranges, positions, site),
                "ours": location_errors(located, positions),
            }
            for protocol, error in errors.items():
                figures[f"{protocol}/{state}"] = error.mean()
                figures[f"{protocol}_los/{state}"] = error[sight].mean() if sight.any() else np.nan
            has_moved = cells_moved(direct, ours[-1], self.system) > 1
            figures[f"misled/{state}"] = np.sum(clear & has_moved)
        return figures
