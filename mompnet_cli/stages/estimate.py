"""`mompnet estimate`: channels, paths and positions for every observation."""

import numpy as np

from mompnet_cli.common import console
from mompnet_cli.config.schema import Config
from mompnet_cli.localization.positions import Status
from mompnet_cli.stages.common import open_inputs, print_reasons, print_stand_ins, report
from mompnet_cli.stages.folder import reusable
from mompnet_cli.storage.estimates import create_estimates, read_notices


def run(config: Config) -> None:
    path = config.folder / "estimates.h5"
    with open_inputs(config, config.model) as inputs:
        data, model, site = inputs.dataset.data, inputs.model, inputs.pipeline.surroundings
        origin = inputs.provenance("estimate", with_map=site.uses_map)
        if reusable(config, path, "estimates", origin):
            report(site.worth_telling(read_notices(path)))
            return
        with create_estimates(path, data, model.anchor_count, origin) as writer:
            (locations, notices, _), goodness = inputs.pipeline.estimate(model, writer.write_batch)
            writer.write_locations(locations, goodness, notices)
            filtered = writer.arrays["wiener_filtered"][()].sum()
    report(site.worth_telling(notices))
    console.say(
        f"Wrote {path}: {len(data)} channels from estimator={model.recovery.estimator}, "
        f"{np.sum(locations.status == Status.FIX)} with a position"
        + (" on the map" if site.uses_map else "")
        + (f", using {model.anchor_count} anchors." if model.anchor_count else ".")
    )
    print_stand_ins(filtered)
    if site.is_described:
        print_reasons(locations.reasons())
        if (locations.status == Status.FIX).any() and not (model.anchoring or site.uses_map):
            console.say(
                "Neither anchors nor a map have vouched for the positions. They rest on the BS's "
                "pose, the order of its antennas and the zero of the delays, as you stated them."
            )
    else:
        console.say("If you want positions, give bs_position and read the notices about them.")
