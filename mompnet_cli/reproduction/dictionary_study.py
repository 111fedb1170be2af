"""OMPnet against MOD on one dimension, the BS array, with the same start, data and sparsity."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import default_rng

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.evaluation.mod import mod, sparse_codes
from mompnet_cli.evaluation.nmse import nmse_db
from mompnet_cli.learning.settings import Training
from mompnet_cli.learning.trainer import Trainer
from mompnet_cli.physics.channels import energy, white_noise
from mompnet_cli.physics.hardware import BS, Aperture
from mompnet_cli.physics.manifold import SINGLE
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.simulation import Simulation
from mompnet_cli.physics.system import System
from mompnet_cli.physics.vectors import unit
from mompnet_cli.recovery.settings import Recovery

SPARSITY = 4  # Chosen: the paper does not state it.
_SAME_DB = 0.1  # Chosen: errors this close count as equal.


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
        return unit(array.response(self.system.grids(self.oversampling)[BS][None])[0])

    def compare(self, train: np.ndarray, test: np.ndarray, snr_db: float) -> dict[str, float]:
        """Mean test NMSE in dB of each method, and the work of training it, from clean vectors."""
        variance = np.mean(np.abs(test) ** 2) / 10 ** (snr_db / 10)
        train, noisy = (
            SINGLE.working(clean + white_noise(clean.shape, variance, default_rng([self.seed, n])))
            for n, clean in enumerate([train, test])
        )
        nominal = self.atoms(self.system.nominal().bs)
        free, physical = mod(train, nominal, SPARSITY), self._ompnet(train)

        def error_db(atoms: np.ndarray) -> float:
            estimates = sparse_codes(noisy, atoms, SPARSITY) @ atoms
            return nmse_db(energy(estimates - test), energy(test))["mean"]

        figures = {
            "ls": nmse_db(energy(noisy - test), energy(test))["mean"],
            "nominal": error_db(nominal),
            "ideal": error_db(self.atoms(self.true_bs)),
            "mod": error_db(free.atoms),
            "ompnet": error_db(self.atoms(physical.hardware.bs)),
            "mod_iterations": len(free.history),
            "mod_converged": free.converged,
        }
        # Work is counted in vectors put through OMP, until the test error is one that both reach.
        target = max(figures["mod"], figures["ompnet"]) + _SAME_DB
        batch = len(train) / Training().steps_per_epoch(len(train))
        courses = {
            "mod": ((step * len(train), atoms) for step, atoms in enumerate(free.history)),
            "ompnet": ((s * batch, self.atoms(h.bs)) for s, h in physical.snapshots.items()),
        }
        for name, course in courses.items():
            enough = (work for work, atoms in course if error_db(atoms) <= target)
            figures[f"{name}_work"] = next(enough)
        return figures

    def _ompnet(self, vectors: np.ndarray) -> Calibration:
        count, values = len(vectors), vectors[..., None, None]
        # With no noise to stop at, OMP takes exactly `SPARSITY` steps, as it does in MOD.
        data = Observations(self.system, values, np.zeros(count), np.zeros(count, int), ["0"])
        training = Training(optimizer="adam", max_atoms=SPARSITY, seed=self.seed)
        training.epochs = math.ceil(self.ompnet_steps / training.steps_per_epoch(count))
        recovery = Recovery(oversampling=self.oversampling, sweeps=0)
        start = Calibration.nominal(self.system, data.labels, recovery)
        return Trainer(data, np.arange(count), start, training).train()
