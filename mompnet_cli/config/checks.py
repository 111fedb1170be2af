"""Refuse impossible values before any work is done."""

import math
import operator
from dataclasses import asdict

from mompnet_cli.calibration.hardware_models import HARDWARE_MODELS
from mompnet_cli.common import limits
from mompnet_cli.common.errors import require
from mompnet_cli.common.keys import check_keys
from mompnet_cli.config.schema import Config
from mompnet_cli.evaluation.settings import Evaluation
from mompnet_cli.physics.blocks import BLOCKS
from mompnet_cli.physics.hardware import DELAY, PAPER_BLOCKS
from mompnet_cli.recovery.settings import Recovery

_LENGTHS = {"bs_position": 3, "scene.bs_position": 3, "localization.sector_deg": 2}


def check(config: Config) -> Config:
    check_keys(config)
    require(0 <= config.train.seed < 2**32, f"train.seed must be from 0 to {2**32 - 1}.")
    for key, length in _LENGTHS.items():
        values = operator.attrgetter(key)(config)
        require(
            values is None or [type(v) for v in values] == [float] * length,
            f"{key} must be a list of {length} numbers, not {values}.",
        )
    for name, values in asdict(config.reproduce).items():
        require(values != [], f"reproduce.{name} must not be empty.")
    require(config.run_dir.strip(), "run_dir is empty. Name a folder.")
    system, trace = config.system, config.trace
    limits.check_shape(1, (system.bs_antennas, system.ms_antennas, system.subcarriers))
    require(trace.shard < trace.shards, f"trace.shard must be below trace.shards ({trace.shards}).")
    noise = config.noise_variance
    require(
        noise in (None, "estimate") or type(noise) in (int, float),
        f"noise_variance must be a number or `estimate`, not {noise}.",
    )
    faults, others = config.impairments, BLOCKS.keys() - {*PAPER_BLOCKS, "clock_offset"}
    for spreads, axis in [
        (faults.bs.spreads, None),
        (faults.ms.spreads, None),
        (faults.spreads, DELAY),
    ]:
        known = sorted(name for name in others if BLOCKS[name].axis == axis)
        require(
            set(spreads) <= set(known),
            f"spreads must name blocks beyond the paper's: {', '.join(known)}. For one of your "
            "own, name its module in plugins.",
        )
        require(
            all(0 <= spread < math.inf for spread in spreads.values()),
            "spreads must be finite numbers, and not negative.",
        )
    if config.evaluate.compare != Evaluation().compare:  # The table takes a second to load.
        from mompnet_cli.evaluation.estimators import ESTIMATORS

        known = [entry.key for entry in ESTIMATORS.values() if entry.key] + ["directions"]
        for name in config.evaluate.compare:
            require(
                name in known, f"evaluate.compare must be among {', '.join(known)}, not {name}."
            )
    HARDWARE_MODELS[config.hardware or "paper"].require_estimator(config.estimator)
    config.recovery_from(Recovery())
    return config
