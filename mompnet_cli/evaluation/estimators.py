"""The estimators that `evaluate` scores of itself, and what tables and figures call them."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mompnet_cli.calibration.model import Anchoring, Calibration
from mompnet_cli.common.errors import require
from mompnet_cli.common.plugins import Call
from mompnet_cli.common.rows import concatenate, take
from mompnet_cli.evaluation import bounds
from mompnet_cli.evaluation.baselines import Baseline
from mompnet_cli.evaluation.inputs import Batch, Setting
from mompnet_cli.evaluation.lmmse import KroneckerLmmse
from mompnet_cli.evaluation.somp import simultaneous_omp
from mompnet_cli.evaluation.wiener import WienerFilter
from mompnet_cli.physics.hardware import BS
from mompnet_cli.pipeline.batches import BatchEstimator, Estimate

# Budget: past these the baselines' dense matrices would take longer than everything else.
_MOST_LMMSE_LENGTH, _MOST_PATHS, _MOST_RAYS = 2048, 256, 2048


ChannelEstimator = Callable[[Batch], Estimate]  # Several threads call it at once.


@dataclass(frozen=True)
class Search:
    """MOMP, on or off the grid, with some hardware."""

    estimator: BatchEstimator

    @classmethod
    def of(cls, model: Calibration, setting: Setting, states_errors: bool = False) -> "Search":
        # Without true channels, the fit sees only some subcarriers, and its paths are not used.
        is_used = setting.truth.channels is not None
        withhold = states_errors and is_used and model.recovery.withhold
        model = replace(model, recovery=replace(model.recovery, withhold=withhold))
        own, on_map = model.for_data(setting.data), setting.on_map and is_used
        return cls(BatchEstimator(own, on_map, judges=is_used, synchronized=setting.synchronized))

    def __call__(self, batch: Batch) -> Estimate:
        return self.estimator(*batch[1:])


def least_squares(stored_observations: np.ndarray, calibration: Calibration) -> np.ndarray:
    """Behind beams it is the channel of least norm. What was not observed stays zero."""
    outputs = calibration.system.observe(stored_observations)
    return outputs.shared.undo(outputs.values)


def _baseline(method: Callable, setting: Setting) -> Baseline:
    """One of ours, which is written and called as a user's is."""
    name = f"{method.__module__}.{method.__name__}"
    return Baseline.trained(Call(name, name, method, is_shipped=True), setting)


def _least_squares(setting: Setting) -> Baseline | None:
    return None if setting.truth.channels is None else _baseline(least_squares, setting)


def _somp(setting: Setting) -> ChannelEstimator | None:
    system = setting.data.system
    if setting.truth.channels is None or system.is_polarized or setting.sample.densities.min() < 1:
        return None
    return _baseline(simultaneous_omp, setting)


def _nominal(setting: Setting) -> Search:
    data = setting.data
    recovery = replace(setting.model.recovery, reach=1.0)
    return Search.of(Calibration.nominal(data.system, data.labels, recovery), setting)


def _learned(setting: Setting, **changes: Any) -> Search:
    recovery = replace(setting.model.recovery, **changes)
    return Search.of(replace(setting.model, recovery=recovery), setting, states_errors=not changes)


def _ideal(setting: Setting) -> Search | None:
    if setting.truth.hardware is None or not setting.data.system.models(setting.truth.hardware):
        return None
    width = setting.data.system.designs[BS].shape[1]
    exact = Anchoring(0, np.zeros((width, width + 1, width + 1)))
    true = replace(setting.model, hardware=setting.truth.hardware, anchoring=exact, doubts=())
    return Search.of(true, setting)


def _lmmse(setting: Setting) -> ChannelEstimator | None:
    system = setting.data.system
    is_complete = not system.has_beams and (setting.sample.sizes == np.prod(system.shape)).all()
    # Without true channels, it would have to fill in withheld subcarriers, which it cannot.
    if not is_complete or setting.truth.channels is None or max(system.shape) > _MOST_LMMSE_LENGTH:
        return None
    return _baseline(KroneckerLmmse, setting)


def _genie(setting: Setting, knows_powers: bool = False) -> ChannelEstimator | None:
    system, hardware = setting.true_system, setting.truth.hardware
    if hardware is None or not setting.knows_paths(_MOST_RAYS if knows_powers else _MOST_PATHS):
        return None

    def estimate(batch: Batch) -> np.ndarray:
        paths = setting.true_paths(batch.rows)
        noise = batch.noise_variances if knows_powers else None
        return bounds.genie(system, hardware, paths, batch.users, batch.observations, noise)

    if not knows_powers:
        return lambda batch: Estimate(estimate(batch))
    # One observation at a time, since each may have thousands of rays.
    return lambda b: Estimate(concatenate(estimate(take(b, n)) for n in np.c_[: len(b.rows)]))


_genie_lmmse = partial(_genie, knows_powers=True)
_false_alarm = partial(_learned, estimator="paper", stop="false_alarm", finder=None)


class Entry(NamedTuple):
    label: str  # in tables and figures
    build: Callable[[Setting], ChannelEstimator | None]  # None where the data does not allow it
    key: str | None  # what `evaluate.compare` calls it; None if it is always scored


ESTIMATORS = {
    "ls": Entry("Least squares", _least_squares, None),
    "nominal": Entry("MOMP, nominal", _nominal, "nominal"),
    "learned": Entry("MOMPnet", _learned, None),
    "ideal": Entry("MOMP, true parameters", _ideal, "ideal"),
    "false_alarm": Entry("MOMPnet, false-alarm stop", _false_alarm, "false_alarm"),
    "lmmse": Entry("Kronecker LMMSE", _lmmse, "lmmse"),
    "somp": Entry("Simultaneous OMP, nominal", _somp, "somp"),
    "wiener": Entry("Wiener filter", partial(_baseline, WienerFilter), "wiener"),
    "genie": Entry("Genie (true paths)", _genie, "bounds"),
    "genie_lmmse": Entry("Genie LMMSE (true paths and powers)", _genie_lmmse, "genie_lmmse"),
}
# Figures that stand beside the estimators' errors.
REFERENCES = {"crb": "Cramér-Rao bound", "noise_floor": "Noise alone", "faint_paths": "Faint paths"}
# What the estimators that use the run's own search are called if that is off the grid.
OFF_GRID = {"nominal": "offgrid_nominal", "learned": "offgrid", "ideal": "offgrid_ideal"}
_HARDWARE = {"nominal": "nominal", "learned": "learned", "ideal": "true"}
_LABELS = {name: entry.label for name, entry in ESTIMATORS.items()} | {
    "offgrid_nominal": "Off-grid, nominal",
    "offgrid": "Off-grid MOMPnet",
    "offgrid_ideal": "Off-grid, true parameters",
    "beamformer": "Beamformer",
    "music": "MUSIC",
    **REFERENCES,
}


SUPERVISED = " (supervised)"  # follows the name of a baseline that has learned from true channels


def require_new_name(name: str) -> None:
    require(
        re.fullmatch(r"[^\W_][\w-]*", name) and name not in _LABELS,
        f"A baseline cannot be called {name}. Choose a new name of letters and digits.",
    )


def identity(name: str, metrics: Mapping[str, Any]) -> str:
    """The estimator that stands under `name` in one run's `metrics`. Its label and look go by that.

    A model that was never trained is the nominal one.
    """
    if metrics.get("baselines", {}).get(name, {}).get("supervised"):
        return name + SUPERVISED
    name = "nominal" if name == "learned" and not metrics.get("trained", True) else name
    if "finder" in metrics and name in _HARDWARE:
        return f"{metrics['finder']}, {_HARDWARE[name]} parameters"
    return OFF_GRID.get(name, name) if metrics["estimator"] == "offgrid" else name


def label(identity: str) -> str:
    """A user's own estimator goes by its name."""
    return _LABELS.get(identity, identity)


def identities(metrics: Mapping[str, Any], names: Collection[str]) -> dict[str, str]:
    """Those of `names` to show of one run, so that no estimator is shown twice."""
    last = {identity(name, metrics): name for name in names}
    return {name: own for own, name in last.items()}
