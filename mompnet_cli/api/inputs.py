"""From the API's arguments to what the commands would have read from their files."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from mompnet_cli.api.options import Options, stated
from mompnet_cli.calibration.model import Calibration, overruled
from mompnet_cli.calibration.other_pilots import on_pilots
from mompnet_cli.calibration.setup import Setup
from mompnet_cli.common.errors import require
from mompnet_cli.common.keys import check_keys
from mompnet_cli.common.notices import Notice
from mompnet_cli.config.schema import SceneConfig
from mompnet_cli.localization.positions import Prior, UnstatedHeight
from mompnet_cli.physics.elements import PATTERNS
from mompnet_cli.physics.hardware import ENDS
from mompnet_cli.physics.links import Place
from mompnet_cli.physics.system import System
from mompnet_cli.pipeline import Pipeline
from mompnet_cli.pipeline.surroundings import Surroundings
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.sources.arrays import Array
from mompnet_cli.sources.layout import Tensor
from mompnet_cli.sources.measurements import understand
from mompnet_cli.sources.noise_levels import ESTIMATE
from mompnet_cli.sources.settings import ImportConfig, SystemConfig

_ARRAYS = (
    *("user", "noise_variance", "frequencies_hz", "burst", "recording", "combiners", "precoders"),
    *("bs_antenna_positions", "ms_antenna_positions", "bs_slants_deg", "ms_slants_deg"),
)


def prepare(
    observations: ArrayLike, known: Calibration | None, options: Options
) -> tuple[Pipeline, Calibration, list[Notice]]:
    """Read the observations as `import` would. What is not given comes from a `known` model."""
    given, notices = stated(options), list[Notice]()
    setup = setup_of(known, given)
    fft_order = bool(setup.fft_order)
    if system := (known.system if known else None):
        if "frequencies_hz" not in given:
            fft_order = bool(given.get("fft_order"))
            offsets = np.sort(system.offsets_hz) if "fft_order" in given else system.offsets_hz
            given["frequencies_hz"] = system.carrier_hz + offsets
            given.setdefault("carrier_hz", system.carrier_hz)
        beams = _known_beams(system, observations, given, bool(setup.conjugate))
        given = stated(cast(Options, arrays_of(system) | beams)) | given
        combiners: Any = given.get("combiners", ())
        if system.combiners is not None and np.array_equal(system.combiners, combiners):
            given.setdefault("rf_chains", system.rf_chains)
    if isinstance(given.get("noise_variance"), str) and given["noise_variance"] == ESTIMATE:
        del given["noise_variance"]
    chains = given.get("rf_chains", 1)
    require(isinstance(chains, int | np.integer) and chains > 0, "rf_chains must be 1 or more.")
    spacing: Any = given.get("spacing", (0.5, 0.5))
    pattern = given.get("bs_pattern") or "iso"
    require(
        np.shape(spacing) == (2,) and min(spacing) > 0,
        "spacing must be two positive numbers: BS and MS.",
    )
    require(pattern in PATTERNS, f"bs_pattern must be {' or '.join(PATTERNS)}, not {pattern}.")
    keys = SystemConfig(bs_pattern=pattern, rf_chains=given.get("rf_chains"))
    keys.bs_spacing, keys.ms_spacing = spacing
    assumed = ImportConfig(
        axes=given.get("axes"),
        pilots=setup.pilots,
        conjugate=bool(setup.conjugate),
        fft_order=fft_order,
        carrier_hz=given.get("carrier_hz"),
        system=keys,
    )
    arrays = {name: Array.of(value) for name, value in given.items() if name in _ARRAYS}
    arrays["observations"] = Array.of(observations)
    found = understand(arrays, assumed, lambda text: notices.append(Notice("import", text)), system)
    data = found.data
    model = known or Calibration.nominal(data.system, data.labels, Recovery())
    model = on_pilots(model, data.system)
    surroundings = Surroundings(data.system, Place.of_measurements(), setup)
    pipeline = Pipeline(data, surroundings, data_notices=found.notices)
    asked = given.get("estimator")
    notices += overruled(asked.estimator if isinstance(asked, Recovery) else asked, data.system)
    return pipeline, with_method(model, given), notices


def arrays_of(system: System) -> dict[str, Any]:
    """The options that describe its antennas."""
    options = {"spacing": (system.bs_spacing, system.ms_spacing), "bs_pattern": system.bs_pattern}
    for end in ENDS:
        options[f"{end}_antenna_positions"] = getattr(system, f"{end}_layout")
        options[f"{end}_slants_deg"] = getattr(system, f"{end}_slants_deg")
    return options


def _known_beams(
    system: System, observations: ArrayLike, given: Options, conjugate: bool
) -> dict[str, np.ndarray]:
    """A calibration's own beams, if none are given and the observations have as many."""
    own = {name: getattr(system, name) for name in ("combiners", "precoders")}
    if not system.has_beams or own.keys() & given.keys():
        return {}
    shape = Tensor.of("observations", Array.of(observations), given.get("axes"), False).shape
    if shape[1:3] != system.observed_shape[:2]:
        return {}
    return {name: w.conj() if conjugate else w for name, w in own.items() if w is not None}


def with_method(model: Calibration, given: Options) -> Calibration:
    model = model.as_kind(given.get("hardware"))
    return replace(model, recovery=model.recovery.overridden(given.get("estimator")))


def require_same_hardware(model: Calibration, known: Calibration | None) -> None:
    require(
        known is None or model.kind == known.kind,
        "The calibration was made with another `hardware`. Leave that out, or calibrate with it.",
    )


def setup_of(known: Calibration | None, given: Options) -> Setup:
    """What the options state, and otherwise what a `known` calibration was told."""
    inherited, pilots = Setup.from_keys(known.told if known else {}), given.get("pilots")
    if isinstance(pilots, slice):  # A calibration holds only plain values.
        parts = pilots.start, pilots.stop, pilots.step
        pilots = ":".join("" if part is None else str(part) for part in parts)
    synchronized = given.get("synchronized")
    require(isinstance(synchronized, bool | np.bool_ | None), "synchronized must be True or False.")
    own = Setup(
        bs_position=_point(given.get("bs_position")),
        bs_yaw_deg=given.get("bs_yaw_deg"),
        bs_downtilt_deg=given.get("bs_downtilt_deg"),
        synchronized=None if synchronized is None else bool(synchronized),
        conjugate=given.get("conjugate"),
        fft_order=given.get("fft_order"),
        pilots=pilots,
    )
    if (scene := given.get("scene")) is not None:
        require(isinstance(scene, str | Path), "scene must be a name, or the path of an XML file.")
        choice = SceneConfig(file=str(scene)).choice if Path(scene).suffix else str(scene)
        own = replace(own, map=bool(scene), scene=choice)
    prior = given.get("prior")
    return inherited | (_of_prior(prior, inherited) | own if prior else own)


def _point(position: ArrayLike | None) -> list[float] | None:
    if position is None:
        return None
    at = Array.of(position)
    is_point = at.squeezed == (3,) and at.kind in "fiu" and np.isfinite(at.read()).all()
    require(is_point, "bs_position must be x, y and z in metres.")
    return at.read().ravel().astype(float).tolist()


def _of_prior(prior: Prior, inherited: Setup) -> Setup:
    """A prior without a height leaves an `inherited` one as it is, with its spread."""
    if prior.radius_m is not None:
        check_keys(SceneConfig(radius_m=prior.radius_m), "The prior's ")
    has_height = not isinstance(prior.height_m, UnstatedHeight)
    has_spread = has_height or prior.height_spread_m or not inherited.states("user_height_m")
    optional = {"user_height_m": prior.height_m, "sector_deg": prior.sector_deg}
    return Setup(
        user_height_m=prior.height_m if has_height else None,
        height_spread_m=prior.height_spread_m if has_spread else None,
        sector_deg=prior.sector_deg,
        use_power=bool(prior.use_power),
        synchronized=None if prior.synchronized else False,
        scene_radius_m=prior.radius_m,
        unknown=frozenset(name for name, value in optional.items() if value is None),
    )


def warn(notices: Iterable[object]) -> None:
    for notice in notices:
        warnings.warn(str(notice), stacklevel=3)
