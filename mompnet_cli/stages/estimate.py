"""`mompnet estimate`: channels, paths and positions for every observation."""

from dataclasses import asdict, replace

import numpy as np

from mompnet_cli import console, limits
from mompnet_cli.config.schema import Config
from mompnet_cli.evaluation.inference import inference
from mompnet_cli.evaluation.localization import Status, locate
from mompnet_cli.parallel import parallel_map, split_rows
from mompnet_cli.recovery.direct import DirectPaths
from mompnet_cli.stages.common import (
    PLACE_KEYS,
    dataset_identity,
    load_model,
    placed,
    prior,
    reusable,
)
from mompnet_cli.storage import hdf5
from mompnet_cli.storage.dataset import open_dataset
from mompnet_cli.storage.estimates import create_estimates


def run(config: Config) -> None:
    path = config.folder / "estimates.h5"
    with open_dataset(config.folder / "dataset.h5") as dataset:
        data, place = dataset.data, placed(config, dataset.place)
        model, identity = load_model(config, data, config.model)
        origin = hdf5.Provenance(
            config.select("localization", *PLACE_KEYS) | {"recovery": asdict(model.recovery)},
            {"dataset": dataset_identity(config), "model": identity},
        )
        if reusable(config, path, "estimates", origin):
            return
        infer = inference(model, data, config.memory_mb, len(data))
        batches = split_rows(
            np.arange(len(data)), limits.batch_rows(data.system.shape, config.memory_mb)
        )
        results = parallel_map(lambda rows: infer(*data.read(rows)), batches)
        with create_estimates(path, data, model.anchor_count, origin) as writer:
            direct = []
            for rows, result in zip(
                batches, console.track("Estimating", results, len(batches)), strict=True
            ):
                writer.write_batch(rows[0], result.channels, result.fit.table(data.system))
                direct.append(result.direct)
            locations = locate(
                DirectPaths.concatenate(direct),
                replace(model, system=data.system),
                place.site,
                prior(config, place),
            )
            writer.write_locations(locations)
    console.say(
        f"Wrote {path}: {len(data)} channels from the {model.recovery.estimator} estimator, "
        f"{np.sum(locations.status == Status.FIX)} with a position"
        + (f", using {model.anchor_count} anchors." if model.anchoring else ".")
    )
