"""Every key, with its meaning and its default. But for the optimizer, those are the paper's."""

import dataclasses
import operator
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from mompnet_cli.calibration.hardware_models import HARDWARE_MODELS
from mompnet_cli.calibration.setup import Setup
from mompnet_cli.common import limits
from mompnet_cli.common.keys import Key, key, values_of
from mompnet_cli.common.plugins import Call
from mompnet_cli.common.resources import CONF, SCENES
from mompnet_cli.config import targets
from mompnet_cli.config.stage_keys import INHERITED, STAGE_KEYS, is_among
from mompnet_cli.evaluation.settings import Evaluation
from mompnet_cli.learning.settings import Training
from mompnet_cli.physics.codebooks import CODEBOOKS
from mompnet_cli.physics.impairments import Impairments
from mompnet_cli.physics.links import PLACE_KEYS
from mompnet_cli.recovery.settings import METHODS, Recovery
from mompnet_cli.sources.settings import ImportConfig, TraceConfig

_PRESET, _SNRS_DB = "the preset's", (-60, 120)
_NOT_A_KEY = {"omegaconf_ignore": True}

GROUPS = {"experiment": CONF / "experiment", "scene": SCENES, "impairments": CONF / "impairments"}
DEFAULT_PRESETS = {"experiment": None, "scene": "etoile", "impairments": "paper"}
# The keys that name a file, with the words that they take in place of one.
_FILES = {
    "source": ("shipped", "umi", "uma"),
    "scene.file": (),
    "system.codebook": CODEBOOKS,
    "model": ("nominal",),
    "anchors": ("simulated", "map"),
}


def presets() -> Iterator[Key]:
    """The keys that each choose a file of settings."""
    for name, folder in GROUPS.items():
        choices = tuple(sorted(file.stem for file in folder.glob("*.yaml")))
        listed = ", ".join(f"`{choice}`" for choice in choices)
        yield Key(name, DEFAULT_PRESETS[name] or "none", f"A preset: {listed}.", choices)


@dataclass
class SceneConfig:
    name: str = key(
        "custom",
        "One of our scenes or of Sionna's. After `trace`, a scene that is named is the map.",
        shown="etoile",
    )
    file: str | None = key(None, "A Mitsuba XML file, in place of `scene.name`.")
    bs_position: list[float] | None = key(None, "Where the preset's BS stands.", shown=_PRESET)
    radius_m: float = key(
        200.0, "Users stand within this distance of the BS.", limits.SCENE_RADII_M, _PRESET
    )
    credit: str = key("", "The credit that the report gives for the scene.", shown=_PRESET)

    @property
    def choice(self) -> str:
        """The file, from whichever folder it is later read; or else the name."""
        return str(Path(self.file).expanduser().absolute()) if self.file else self.name


def _optional(own: dataclasses.Field) -> tuple[str, Any, Any]:
    about = own.metadata["meaning"], own.metadata["allowed"]
    return own.name, own.type | None, key(None, *about, f"the model's, or {own.default}".lower())  # type: ignore[operator]


# One that is left out comes from the model. The estimator and the finder have keys of their own.
_OF_RECOVERY = [
    each
    for each in dataclasses.fields(Recovery)
    if each.metadata and each.name not in ("estimator", "finder")
]
RecoveryConfig: Any = dataclasses.make_dataclass("RecoveryConfig", map(_optional, _OF_RECOVERY))
RecoveryConfig.__module__ = __name__


@dataclass
class LocalizationConfig:
    sector_deg: list[float] | None = key(
        None, "`[from,to]`: the azimuths, counterclockwise from x, that all users are in."
    )
    use_power: bool = key(
        True, "Judge line of sight by the received power. Turn it off if there is a gain control."
    )
    map: bool = key(False, "Locate users from all their paths, with the scene as a map.")
    synchronized: bool = key(
        True, "Delays are absolute. Turn it off if each observation has its own timing offset."
    )
    height_spread_m: float | None = key(
        None,
        "The RMS error of `user_height_m`.",
        (0, 1000),
        "the trace's, or 0.3 for imported data",
    )


@dataclass
class ReproduceConfig:
    draws: int = key(5, "Draws of the impairments at 5 dB.", (1, 1000))
    snrs_db: list[float] = key([0, 5, 15], "The SNRs of the paper's Fig. 2.", _SNRS_DB)
    curve_points: int = key(9, "Points along training in that figure.", (2, 21))
    location_draws: int = key(40, "Draws for the study of localization.", (0, 10_000))
    mod_sizes: list[int] = key(
        [20, 60, 200, 1000, 2500, 7500], "Training sets of Fig. 5a.", (1, 10**6)
    )
    mod_snrs_db: list[float] = key([0, 5, 10, 15, 20], "The SNRs of Fig. 5b.", _SNRS_DB)
    mod_test_vectors: int = key(1000, "The test set of both.", (1, 10**6))
    ompnet_steps: int = key(200, "OMPnet's training steps in both.", (1, 10**5))
    effect_links: int = key(
        300, "Links for the study of real radios; 0 leaves it out.", (0, 100_000)
    )
    oversamplings: list[int] = key(
        [1, 3, 10], "Dictionary sizes at which MOMP and OMP are timed.", (1, 100)
    )


@dataclass
class GatherConfig:
    metric: Any = key(
        "nmse_db.*.pooled",
        "The entries of metrics.json to plot: a pattern, or a list. Each quantity gets a panel.",
    )
    x: str | None = key(None, "The swept key to plot them against.", shown="snr_db, or the first")
    x_label: str | None = key(None, "The label of that axis.", shown="the key, in words")
    y_labels: list[str] = key([], "The label of each panel.", shown="the quantity, in words")
    labels: dict[str, str] = key(
        {}, "Other names for estimators and for swept values, each as `learned=Ours`."
    )
    width_in: float = key(3.5, "The figure's width in inches; IEEE's are 3.5 and 7.16.", (2, 30))

    @property
    def patterns(self) -> list[str]:
        listed = self.metric if isinstance(self.metric, list) else str(self.metric).split(",")
        return [str(pattern).strip() for pattern in listed]


@dataclass
class _General:
    run_dir: str = key("runs/default", "The folder that is read and written.")
    seed: int = key(0, "The seed of impairments, noise and mini-batches.", (0, 2**32 - 1))
    memory_mb: int = key(
        limits.DEFAULT_MEMORY_MB, "Memory for batches, on top of the libraries.", (16, 2**24)
    )
    checkpoint_s: float = key(2.0, "Seconds between checkpoints of `trace` and `train`.", (0, 1e6))
    reuse: bool = key(False, "Skip a stage whose file was made from the same inputs and settings.")
    plugins: list[str] = key(
        [], "Your own modules to import first, such as one that adds a block of hardware."
    )
    source: str | None = key(
        None,
        "For `trace`: `shipped`, a paths.h5, a CSV file of paths, a DeepMIMO folder, or one of "
        "TR 38.901's `umi`, `uma` and `cdl-a` to `cdl-e`. For `import`: the file of observations.",
    )


@dataclass
class Config(ImportConfig, _General):
    bs_position: list[float] | None = key(
        None, "`[x,y,z]` of the BS in metres.", shown="the scene's or the source's"
    )
    bs_yaw_deg: float | None = key(
        None, "The BS faces x, turned counterclockwise by this angle.", shown="0"
    )
    bs_downtilt_deg: float | None = key(None, "It is then tilted down by this.", (-90, 90), "0")
    user_height_m: float | None = key(
        None, "The users' height above the ground.", shown="the source's, or 1.5"
    )

    snr_db: float = key(5.0, "The SNR of one antenna pair on one subcarrier.", _SNRS_DB)
    noise: str = key(
        "shared",
        "One `shared` noise variance, or the same SNR `per_observation`.",
        ("shared", "per_observation"),
    )
    users: int = key(
        10, "The paper's M: MSs, to which the links are dealt in turn.", (1, limits.MAX_USERS)
    )
    test_fraction: float = key(
        1 / 3, "The share that is held out, if there is ground truth.", (0, 0.95), "1/3"
    )
    anchor_count: int = key(5, "Users with known positions to list in anchors.csv.", (0, 10_000))

    hardware: str | None = key(
        None,
        "The `paper`'s hardware model, or the `full` one of a real radio.",
        tuple(HARDWARE_MODELS),
        "the model's, or paper",
    )
    estimator: str | None = key(
        None, "`paper` for MOMP on a grid, or `offgrid`.", tuple(METHODS), "the model's, or paper"
    )
    finder: dict[str, Any] = key(
        {}, "Your own way of finding paths, as `_target_=module.function` with its arguments."
    )
    model: str | None = key(
        None,
        "Another run's model.h5 or folder, or `nominal`. `train` continues from it.",
        shown="the run's own",
    )
    anchors: str | None = key(
        None, "Users at surveyed positions: a CSV file, `simulated` for anchors.csv, or `map`."
    )
    stages: dict[str, Any] = key(
        {}, "Keys that hold for one stage alone, as in `stages.evaluate.estimator=offgrid`."
    )
    explicit: list[str] = key(
        [], "In a config file: keys that count as typed, although they may have their defaults."
    )

    scene: SceneConfig = dataclasses.field(default_factory=SceneConfig)
    trace: TraceConfig = dataclasses.field(default_factory=TraceConfig)
    impairments: Impairments = dataclasses.field(default_factory=Impairments)
    recovery: RecoveryConfig = dataclasses.field(default_factory=RecoveryConfig)
    train: Training = dataclasses.field(default_factory=lambda: Training(seed="${seed}"))  # type: ignore[arg-type]
    localization: LocalizationConfig = dataclasses.field(default_factory=LocalizationConfig)
    evaluate: Evaluation = dataclasses.field(default_factory=Evaluation)
    reproduce: ReproduceConfig = dataclasses.field(default_factory=ReproduceConfig)
    gather: GatherConfig = dataclasses.field(default_factory=GatherConfig)

    # The dotted keys that the command line or a preset set, those of the command line alone, and
    # those meant for a later command.
    given: tuple[str, ...] = dataclasses.field(default=(), metadata=_NOT_A_KEY, compare=False)
    typed: tuple[str, ...] = dataclasses.field(default=(), metadata=_NOT_A_KEY, compare=False)
    handed_on: tuple[str, ...] = dataclasses.field(default=(), metadata=_NOT_A_KEY, compare=False)

    @property
    def folder(self) -> Path:
        return Path(self.run_dir).expanduser()

    @property
    def setup(self) -> Setup:
        """What was given about the site."""
        site = (*PLACE_KEYS, "localization", "scene")
        return Setup.from_keys(self.given_values(key for key in self.given if is_among(key, site)))

    def recovery_from(self, base: Recovery) -> Recovery:
        """`base`, with whichever of its settings were given."""
        given = asdict(self.recovery) | {"estimator": self.estimator}
        if self.finder:
            base = replace(base, finder=targets.call_of("finder", self.finder))
        return replace(base, **{name: value for name, value in given.items() if value is not None})

    def distortions(self) -> dict[str, Call]:
        return targets.calls_of("impairments.distortions", self.impairments.distortions)

    def select(self, *keys: str) -> dict[str, Any]:
        """Some top-level keys as plain values, for a file's provenance."""
        values = asdict(self)
        return {key: values[key] for key in keys}

    def values(self) -> dict[str, Any]:
        """Of every dotted key."""
        return values_of(self)

    def given_values(self, keys: Iterable[str]) -> dict[str, Any]:
        """The values of those of the dotted `keys` that were given, as data sets store them."""
        values = {key: operator.attrgetter(key)(self) for key in keys if key in self.given}
        if values.keys() & {"scene.name", "scene.file"}:
            values["scene.choice"] = self.scene.choice
        return {
            key: value
            for key, value in values.items()
            if value is not None or key == "localization.sector_deg"
        }

    def stated(self, stage: str) -> dict[str, Any]:
        """The keys that a run of `stage` depends on, for its history. Paths are made absolute."""
        values = self.values()
        read = [key for key in values if is_among(key, STAGE_KEYS[stage]) or key in self.handed_on]
        given = {*self.given_values(read)}
        if "scene.choice" in given:
            given |= {"scene.name", "scene.file"}
        if is_among("trace", STAGE_KEYS[stage]):  # It has a use for the scene only if it traces.
            of_scene = {key for key in read if is_among(key, ("scene",))}
            given = given - of_scene if self.source else given | of_scene
        stated = {key: values[key] for key in read if key in given or not is_among(key, INHERITED)}
        for name in stated.keys() & _FILES:
            path = Path(stated[name] or "").expanduser()
            if stated[name] and stated[name] not in _FILES[name] and path.exists():
                stated[name] = str(path.resolve())
        return stated | ({"plugins": self.plugins} if self.plugins else {})

    def for_stage(self, stage: str) -> "Config":
        return self.with_keys(self.stages.get(stage, {}))

    def with_keys(self, keys: Mapping[str, Any]) -> "Config":
        """As if these dotted keys had been given."""
        config = replace(self, given=(*self.given, *keys))
        for dotted, value in keys.items():
            config = _replaced(config, dotted, value)
        return config


def _replaced(settings: Any, dotted: str, value: Any) -> Any:
    name, _, inner = dotted.partition(".")
    return replace(
        settings, **{name: _replaced(getattr(settings, name), inner, value) if inner else value}
    )


DEFAULTS = Config(train=Training()).values()


def shows_as_given(key: str, value: Any) -> bool:
    """Whether this value in a preset counts as given. A preset's scene is only for tracing."""
    return value != DEFAULTS[key] and not is_among(key, ("scene",))
