"""OMPnet against MOD on one dimension, the BS array, with the same start, data and sparsity."""

import math
import time
from dataclasses import dataclass

import numpy as np

from mompnet_cli.evaluation.nmse import nmse_db
from mompnet_cli.learning.mod import SparseCoder, mod
from mompnet_cli.learning.model import Model
from mompnet_cli.learning.settings import Training
from mompnet_cli.learning.trainer import Trainer
from mompnet_cli.physics.aperture import Aperture
from mompnet_cli.physics.channels import energy, white_noise
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.simulation import Simulation
from mompnet_cli.physics.system import BS, System
from mompnet_cli.recovery.settings import Recovery

SPARSITY = 4


def sparse_vectors(atoms: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each is `SPARSITY` of `atoms` (A, N) with Gaussian weights."""
    chosen = rng.random((count, len(atoms))).argpartition(SPARSITY - 1, axis=1)[:, :SPARSITY]
    return np.einsum("nk,nkb->nb", white_noise(chosen.shape, 1, rng), atoms[chosen])


def bs_snapshots(
    channels: Simulation, rows: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """What the BS sees of one random MS antenna and subcarrier, each link at unit mean power."""
    _, antennas, subcarriers = channels.system.shape
    links = rng.choice(rows, count)
    vectors = np.empty((count, channels.system.bs_antennas), complex)
    for link in np.unique(links):
        channel, picks = channels[link[None]], np.flatnonzero(links == link)
        at = rng.integers(antennas, size=len(picks)), rng.integers(subcarriers, size=len(picks))
        vectors[picks] = channel[0][:, *at].T / np.sqrt(energy(channel) / channel.size)
    return vectors


@dataclass(frozen=True)
class DictionaryStudy:
    system: System  # one MS antenna and one subcarrier
    true_bs: Aperture
    oversampling: int
    ompnet_steps: int
    seed: int

    def atoms(self, array: Aperture) -> np.ndarray:
        responses = array.response(self.system.grids(self.oversampling)[BS][None])[0]
        return responses / np.linalg.norm(responses, axis=1, keepdims=True)

    def compare(self, train: np.ndarray, test: np.ndarray, snr_db: float) -> dict[str, float]:
        """Mean test NMSE in dB of each method, and what training cost, from clean vectors."""
        variance = np.mean(np.abs(test) ** 2) / 10 ** (snr_db / 10)
        train, noisy = (
            (
                clean + white_noise(clean.shape, variance, np.random.default_rng([self.seed, part]))
            ).astype(np.complex64)
            for part, clean in enumerate([train, test])
        )
        nominal = self.atoms(self.system.nominal().bs)
        started = time.perf_counter()
        free = mod(train, nominal, SPARSITY)
        halfway = time.perf_counter()
        physical = self.atoms(self._ompnet(train))
        figures = {
            "mod_seconds": halfway - started,
            "ompnet_seconds": time.perf_counter() - halfway,
            "mod_iterations": free.iterations,
            "mod_converged": free.converged,
            "ls": nmse_db(energy(noisy - test), energy(test))["mean"],
        }
        code = SparseCoder(noisy, SPARSITY)
        dictionaries = {
            "nominal": nominal,
            "ideal": self.atoms(self.true_bs),
            "mod": free.atoms,
            "ompnet": physical,
        }
        for name, atoms in dictionaries.items():
            figures[name] = nmse_db(energy(code(atoms) @ atoms - test), energy(test))["mean"]
        return figures

    def _ompnet(self, vectors: np.ndarray) -> Aperture:
        count = len(vectors)
        # With no noise to stop at, OMP takes exactly `SPARSITY` steps, as it does in MOD.
        data = Observations(
            self.system, vectors[..., None, None], np.zeros(count), np.zeros(count, int), ["0"]
        )
        training = Training(optimizer="adam", max_atoms=SPARSITY, seed=self.seed)
        training.epochs = math.ceil(self.ompnet_steps / training.steps_per_epoch(count))
        start = Model.nominal(
            self.system, data.labels, Recovery(oversampling=self.oversampling, sweeps=0)
        )
        return Trainer(data, np.arange(count), start, training).train().hardware.bs
