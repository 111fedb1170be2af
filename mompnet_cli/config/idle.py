"""Keys that a command reads, but that have no effect beside the other settings."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mompnet_cli.common import console
from mompnet_cli.config.schema import Config
from mompnet_cli.physics.codebooks import CODEBOOKS
from mompnet_cli.sources.tr38901 import model_named


class Idle(NamedTuple):
    keys: str  # or groups of keys, separated by spaces
    when: Callable[[Config], object]
    reason: str  # It completes "... has no effect".


def _has_no_beams(config: Config) -> bool:
    sizes = config.system
    return not (sizes.bs_beams or sizes.ms_beams) and sizes.codebook in CODEBOOKS


def _of_an_end(end: str) -> list[Idle]:
    def part(name: str, keys: str) -> Idle:
        return Idle(
            " ".join(f"impairments.{end}.{key}" for key in keys.split()),
            lambda c: not getattr(getattr(c.impairments, end), name),
            f"with impairments.{end}.{name}=false",
        )

    return [
        Idle(
            f"system.{end}_vertical_spacing",
            lambda c: getattr(c.system, f"{end}_rows") == 1,
            f"with system.{end}_rows=1",
        ),
        part("gains", "amplitude_spread phase_spread_rad"),
        part("positions", "position_spread"),
        part("coupling", "coupling_magnitude coupling_phase_deg dipoles"),
        Idle(
            f"impairments.{end}.coupling_magnitude impairments.{end}.coupling_phase_deg",
            lambda c: getattr(c.impairments, end).dipoles,
            "on dipoles, whose coupling follows from their positions",
        ),
    ]


OF_PATHS = [
    Idle(
        "trace.rays trace.max_depth trace.refraction trace.diffraction trace.receivers_per_call",
        lambda c: c.source,
        "with source=, since no scene is traced",
    ),
    Idle(
        "scene bs_position user_height_m anchor_count",
        lambda c: model_named(c.source),
        "on TR 38.901 channels, which have no scene and no positions",
    ),
    Idle(
        "trace.delay_spread_ns",
        lambda c: "cdl" not in (model_named(c.source) or ""),
        "unless source= is a CDL model",
    ),
    Idle(
        "trace.pair",
        lambda c: not (c.source and Path(c.source).expanduser().is_dir()),
        "unless source= is a DeepMIMO folder",
    ),
]
OF_SIMULATION = [
    *_of_an_end("bs"),
    *_of_an_end("ms"),
    Idle(
        "system.phase_bits system.rf_chains",
        _has_no_beams,
        "without system.bs_beams or system.ms_beams",
    ),
    Idle(
        "system.phase_bits",
        lambda c: c.system.codebook not in ("random", "subarrays"),
        "unless the beams have random phases",
    ),
    Idle(
        "impairments.diffuse_decay_ns",
        lambda c: not c.impairments.diffuse_share,
        "without impairments.diffuse_share",
    ),
]
OF_TRAINING = [
    Idle(
        "train.learning_rate",
        lambda c: c.train.optimizer != "adam",
        "unless train.optimizer=adam",
    )
]


def report_idle(config: Config, table: list[Idle]) -> None:
    """A notice for those of the typed keys that the `table` finds idle. Presets draw none."""
    left = list(config.typed)
    for keys, when, reason in table:
        idle = [key for key in left if {key, key.partition(".")[0]} & set(keys.split())]
        if idle and when(config):
            left = [key for key in left if key not in idle]
            verb = "has" if len(idle) == 1 else "have"
            console.notice(f"{', '.join(idle)} {verb} no effect {reason}.")
