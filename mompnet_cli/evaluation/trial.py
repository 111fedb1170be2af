"""One pass over the test set that measures every estimator on the same observations."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mompnet_cli.calibration.fitting import estimator_for
from mompnet_cli.checks.misfits import Misfits
from mompnet_cli.common import console
from mompnet_cli.common.parallel import parallel_map
from mompnet_cli.common.rows import concatenate
from mompnet_cli.evaluation import bounds
from mompnet_cli.evaluation.estimators import ESTIMATORS, ChannelEstimator
from mompnet_cli.evaluation.inputs import Batch, Setting
from mompnet_cli.localization.direct import DirectPaths
from mompnet_cli.maps.observed import ObservedPaths
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.outputs import zero_filled


@dataclass(frozen=True)
class Measured:
    """Figures for each observation, by the name of the estimator."""

    energies: np.ndarray  # of what is to be estimated
    errors: dict[str, np.ndarray]
    atoms: dict[str, np.ndarray]
    paths: dict[str, DirectPaths | ObservedPaths]
    misfits: dict[str, Misfits | None]
    diffuse_shares: dict[str, np.ndarray]
    wiener_filtered: dict[str, np.ndarray]
    stated_errors: dict[str, np.ndarray]


def chosen_estimators(setting: Setting, compare: Collection[str]) -> dict[str, ChannelEstimator]:
    """Those of the table that `compare` names and that the data allows."""
    built = {n: e.build(setting) for n, e in ESTIMATORS.items() if e.key in (None, *compare)}
    return {name: estimator for name, estimator in built.items() if estimator is not None}


@dataclass(frozen=True)
class Trial:
    setting: Setting
    rows: np.ndarray

    def against_truth(self, estimators: Mapping[str, ChannelEstimator]) -> Measured:
        """Errors on the true channels, and the bounds if the genie is among the estimators."""
        channels = self.setting.truth.channels
        assert channels is not None

        def measure(batch: Batch) -> Measured:
            clean = channels[batch.rows]
            unknown = None if np.isfinite(clean.sum()) else ~np.isfinite(clean)

            def error(estimates: np.ndarray) -> np.ndarray:
                difference = estimates - clean
                if unknown is not None:  # Measured truth may have gaps too.
                    difference[unknown] = 0
                return energy(difference)

            measured = _measure(estimators, batch, error(np.zeros((), np.complex64)), error)
            if "genie" in estimators:
                measured.errors.update(self._bounds(batch))
            return measured

        return self._over_rows(measure)

    def against_withheld(self, estimators: Mapping[str, ChannelEstimator]) -> Measured:
        """Errors on the observed values of subcarriers that the estimators do not see."""
        withheld = self.setting.withheld
        beamformed = self.setting.data.system.measurement.beamformed

        def measure(batch: Batch) -> Measured:
            target = zero_filled(batch.observations[..., withheld])
            shown = batch.observations.copy()
            shown[..., withheld], is_known = 0, target != 0
            measured = _measure(
                estimators,
                batch._replace(observations=shown),
                energy(target),
                lambda estimates: energy(is_known * beamformed(estimates[..., withheld]) - target),
            )
            measured.errors["noise_floor"] = batch.noise_variances * is_known.sum(axis=(1, 2, 3))
            return measured

        return self._over_rows(measure)

    def _over_rows(self, measure: Callable[[Batch], Measured]) -> Measured:
        data = self.setting.data
        batches = data.batches(self.rows)
        results = parallel_map(lambda rows: measure(Batch(rows, *data.read(rows))), batches)
        return concatenate(console.track("Evaluating", results, len(batches)))

    @cached_property
    def _threshold(self) -> float:
        return estimator_for(self.setting.model, self.setting.data).threshold

    def _bounds(self, batch: Batch) -> dict[str, np.ndarray]:
        system, hardware = self.setting.true_system, self.setting.truth.hardware
        paths, variances = self.setting.true_paths(batch.rows), batch.noise_variances
        assert hardware is not None
        alone = bounds.path_energies(system, hardware, paths, batch.users)
        outputs, measurement = system.observe(batch.observations), system.measurement
        shares = measurement.gain * outputs.sizes / measurement.whole.size
        alone *= shares[:, None]
        is_complete = not system.has_beams and (shares == 1).all()
        if is_complete or system.is_polarized:  # The latter's gaps count as evenly spread.
            bound = bounds.cramer_rao(measurement, paths, variances / shares)
        else:
            bound = variances * bounds.cramer_rao_through(outputs.own, hardware, paths, batch.users)
        is_faint = alone < self._threshold * variances[:, None]
        return {"crb": bound, "faint_paths": np.sum(alone, axis=1, where=is_faint)}


def _measure(
    estimators: Mapping[str, ChannelEstimator],
    batch: Batch,
    energies: np.ndarray,
    error: Callable[[np.ndarray], np.ndarray],
) -> Measured:
    measured = Measured(energies, {}, {}, {}, {}, {}, {}, {})
    for name, estimator in estimators.items():
        channels, fit, paths, measured.misfits[name] = estimator(batch)
        measured.errors[name] = error(channels)
        if fit is not None and paths is not None:
            measured.atoms[name], measured.paths[name] = fit.counts, paths
            measured.diffuse_shares[name] = fit.diffuse_shares
            measured.wiener_filtered[name] = fit.wiener_filtered
            measured.stated_errors[name] = fit.errors
    return measured
