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
from mompnet_cli.evaluation.location_scores import location_errors
from mompnet_cli.evaluation.parameters import parameter_errors
from mompnet_cli.learning.settings import Training
from mompnet_cli.learning.trainer import Trainer
from mompnet_cli.localization.direct import DirectPaths, direct_paths
from mompnet_cli.localization.locator import DirectLocator
from mompnet_cli.localization.positions import Prior
from mompnet_cli.physics.channels import noise_variances, white_noise
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.hardware import BS, DELAY, Aperture, Hardware
from mompnet_cli.physics.impairments import Impairments
from mompnet_cli.physics.links import Links, Site, array_axis
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.physics.simulation import Simulation
from mompnet_cli.physics.system import System
from mompnet_cli.recovery.estimator import PathEstimator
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
        atoms = array.response(cosines[None], np.complex64)[0]
        atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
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
    azimuths = np.arccos(
        np.clip(offsets @ array_axis(site.yaw_rad) / np.hypot(*offsets.T[:2]), -1, 1)
    )
    picked = ranges_m * np.exp(1j * np.arccos(cosines))
    return np.abs(np.linalg.norm(offsets, axis=1) * np.exp(1j * azimuths) - picked)


def cells_moved(picks: DirectPaths, reference: DirectPaths, system: System) -> np.ndarray:
    """How far apart two picks are, in beams or in delay cells, whichever is more."""
    cosines = wrapped(picks.cosines - reference.cosines, 2)
    ranges = (picks.ranges_m - reference.ranges_m) / system.max_range_m
    return np.maximum(
        np.abs(cosines) * system.bs_antennas * system.bs_spacing, np.abs(ranges) * system.shape[2]
    )


def is_clear(snrs: np.ndarray) -> np.ndarray:
    return snrs >= min(_CLEAR_SNR, snrs.max())


@dataclass(frozen=True)
class _Noisy:
    """Observations that are made when they are read."""

    truth: PathEstimator
    paths: Multipath
    users: np.ndarray
    noise: np.ndarray
    picks: np.ndarray  # each row's among `noise`
    deviation: np.float32

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        channels = self.truth.channels(take(self.paths, rows), self.users[rows])
        for channel, pick in zip(channels, self.picks[rows], strict=True):
            channel += self.deviation * self.noise[pick]
        return channels


@dataclass(frozen=True)
class DrawStudy:
    system: System
    links: Links
    site: Site
    prior: Prior
    is_test: np.ndarray
    users: int
    snr_db: float
    recovery: Recovery
    training: Training
    seed: int
    memory_mb: int

    @cached_property
    def _noise(self) -> np.ndarray:
        rows = min(max(_NOISE_VALUES // self.system.observed_size, 16), len(self.links))
        return white_noise((rows, *self.system.shape), 1, np.random.default_rng([self.seed, 5]))

    def _observe(
        self, impairments: Impairments, draw: int
    ) -> tuple[Observations, Hardware, np.ndarray]:
        """The observations, the hardware behind them, and each link's SNR."""
        rng = np.random.default_rng([self.seed, 4, draw])
        system = self.system
        count = len(self.links)
        hardware = impairments.apply(system.nominal(self.users + _UNSEEN_USERS), rng, system)
        numbers = np.arange(count)
        users = np.where(
            self.is_test, self.users + numbers * _UNSEEN_USERS // count, numbers % self.users
        )
        channels = Simulation(system, hardware, self.links, self.site, users)
        energies = np.empty(count)
        by_size = np.argsort(self.links.path_counts)  # Like ones need no padding.
        for rows in split_rows(by_size, 128):
            energies[rows] = channels.energies(rows)
        variances = noise_variances(energies, system.observed_size, self.snr_db)
        values = _Noisy(
            PathEstimator(system, hardware, Recovery(oversampling=1)),
            self.links.multipath(system, self.site),
            users,
            self._noise,
            rng.permutation(count) % len(self._noise),
            np.float32(np.sqrt(variances[0])),
        )
        labels = [str(user) for user in range(self.users)]
        known = np.where(self.is_test, 0, users)
        data = Observations(system, values, variances, known, labels, memory_mb=self.memory_mb)
        return data, hardware, energies / (system.observed_size * variances)

    def run(self, impairments: Impairments, draw: int) -> dict[str, float]:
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
        positions, sight = self.links.positions_m[rows], self.links.line_of_sight[rows]
        figures = {
            "clear": is_clear(snrs[rows]).sum(),
            "gain_mae_aligned": parameter_errors(learned, truth.bs, 1)["gain_mae_aligned"],
        }
        for state, model, theirs, direct in zip(STATES, models, columns, ours, strict=False):
            cosines, ranges = np.hstack(theirs)
            errors = {
                "authors": authors_error(cosines, ranges, positions, self.site),
                "ours": location_errors(
                    DirectLocator(model, self.site, self.prior).locate(direct), positions
                ),
            }
            for protocol, error in errors.items():
                figures[f"{protocol}/{state}"] = error.mean()
                figures[f"{protocol}_los/{state}"] = error[sight].mean() if sight.any() else np.nan
            figures[f"misled/{state}"] = np.sum(
                is_clear(snrs[rows]) & (cells_moved(direct, ours[-1], self.system) > 1)
            )
        return figures
