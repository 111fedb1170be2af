"""One pass over the test set that measures every estimator on the same observations."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mompnet_cli import limits
from mompnet_cli.evaluation import bounds
from mompnet_cli.evaluation.inference import Infer, inference
from mompnet_cli.evaluation.lmmse import KroneckerLmmse, covariance_sums
from mompnet_cli.evaluation.truth import Truth
from mompnet_cli.learning.model import Model
from mompnet_cli.parallel import parallel_map, split_rows
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.observations import Observations
from mompnet_cli.recovery.direct import DirectPaths

# Past these the baselines' dense matrices would take longer than everything else.
_MOST_LMMSE_LENGTH, _MOST_GENIE_PATHS = 2048, 256
_FAINT = 17  # noise variances: about the least energy at which a path can be detected


@dataclass(frozen=True)
class Measured:
    """Figures for each observation, by the name of the estimator."""

    energies: np.ndarray  # of what is to be estimated
    errors: dict[str, np.ndarray]
    atoms: dict[str, np.ndarray]
    direct: dict[str, DirectPaths]

    @classmethod
    def concatenate(cls, parts: list["Measured"]) -> "Measured":
        first = parts[0]
        return cls(
            np.concatenate([part.energies for part in parts]),
            {name: np.concatenate([p.errors[name] for p in parts]) for name in first.errors},
            {name: np.concatenate([p.atoms[name] for p in parts]) for name in first.atoms},
            {
                name: DirectPaths.concatenate([p.direct[name] for p in parts])
                for name in first.direct
            },
        )


Track = Callable[[Iterator[Measured], int], Iterator[Measured]]


@dataclass(frozen=True)
class Trial:
    data: Observations
    truth: Truth
    site: Site
    train_rows: np.ndarray
    test_rows: np.ndarray
    memory_mb: int = limits.DEFAULT_MEMORY_MB
    track: Track = lambda results, _: results

    def against_truth(self, models: Mapping[str, Model], extras: Collection[str] = ()) -> Measured:
        """Errors on the true channels. `extras` may name `bounds` and `lmmse`."""
        assert self.truth.channels is not None
        channels, infers = self.truth.channels, self._infers(models, self.data)
        lmmse = self._lmmse() if "lmmse" in extras else None

        def measure(rows: np.ndarray) -> Measured:
            batch, clean = self.data.read(rows), channels[rows]
            unknown = ~np.isfinite(clean).all(axis=(0, 1, 2))  # Measured truth may have gaps too.
            clean[..., unknown] = 0

            def error(estimates: np.ndarray) -> np.ndarray:
                difference = estimates - clean
                difference[..., unknown] = 0
                return energy(difference)

            measured = _measure(infers, batch, energy(clean), error)
            errors = {"ls": error(batch[0]), **measured.errors}
            if lmmse:
                errors["lmmse"] = error(lmmse(*batch[:2]))
            if "bounds" in extras:
                errors |= self._bounds(rows, batch, error)
            return replace(measured, errors=errors)

        return self._over_test_set(measure)

    def against_withheld(self, models: Mapping[str, Model], withheld: np.ndarray) -> Measured:
        """Errors on the observed values of subcarriers that the fit does not see."""
        system = self.data.system
        reduced = replace(system, missing=np.union1d(system.missing, withheld).astype(int))
        infers = self._infers(models, replace(self.data, system=reduced))

        def measure(rows: np.ndarray) -> Measured:
            batch = self.data.read(rows)
            target = batch[0][..., withheld]
            measured = _measure(
                infers, batch, energy(target), lambda h: energy(h[..., withheld] - target)
            )
            return replace(
                measured, errors=measured.errors | {"noise_floor": batch[1] * target[0].size}
            )

        return self._over_test_set(measure)

    def direct_paths(self, models: Mapping[str, Model]) -> dict[str, DirectPaths]:
        """Only what localization needs, from all subcarriers."""
        infers = self._infers(models, self.data)
        return self._over_test_set(
            lambda rows: _measure(infers, self.data.read(rows), rows, energy)
        ).direct

    def _infers(self, models: Mapping[str, Model], data: Observations) -> dict[str, Infer]:
        workload = len(self.test_rows) * len(models)
        return {
            name: inference(model, data, self.memory_mb, workload) for name, model in models.items()
        }

    def _batches(self, rows: np.ndarray) -> list[np.ndarray]:
        return split_rows(rows, limits.batch_rows(self.data.system.shape, self.memory_mb))

    def _over_test_set(self, measure: Callable[[np.ndarray], Measured]) -> Measured:
        batches = self._batches(self.test_rows)
        return Measured.concatenate(list(self.track(parallel_map(measure, batches), len(batches))))

    def _lmmse(self) -> KroneckerLmmse | None:
        system = self.data.system
        if len(system.missing) or max(system.shape) > _MOST_LMMSE_LENGTH:
            return None
        batches = self._batches(self.train_rows)
        return KroneckerLmmse.learn(
            parallel_map(lambda rows: covariance_sums(*self.data.read(rows)[:2]), batches)
        )

    def _bounds(
        self,
        rows: np.ndarray,
        batch: tuple[np.ndarray, ...],
        error: Callable[[np.ndarray], np.ndarray],
    ) -> dict[str, np.ndarray]:
        links, hardware, system = self.truth.links, self.truth.hardware, self.data.system
        if links is None or hardware is None or links.path_counts.max() > _MOST_GENIE_PATHS:
            return {}
        observations, variances, users = batch
        paths = links.take(rows).multipath(system, self.site)
        alone = bounds.path_energies(system, hardware, paths, users)
        return {
            "genie": error(bounds.genie(system, hardware, paths, users, observations)),
            "crb": bounds.cramer_rao(system, paths, variances),
            "faint_paths": np.sum(alone, axis=1, where=alone < _FAINT * variances[:, None]),
        }


def _measure(
    infers: Mapping[str, Infer],
    batch: tuple[np.ndarray, np.ndarray, np.ndarray],
    energies: np.ndarray,
    error: Callable[[np.ndarray], np.ndarray],
) -> Measured:
    measured = Measured(energies, {}, {}, {})
    for name, infer in infers.items():
        channels, fit, measured.direct[name] = infer(*batch)
        measured.errors[name], measured.atoms[name] = error(channels), fit.counts
    return measured
