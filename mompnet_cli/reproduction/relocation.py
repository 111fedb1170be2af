"""The test users of an off-grid run, located again in other ways."""

from dataclasses import replace

import numpy as np

from mompnet_cli.common import console
from mompnet_cli.common.errors import InputError
from mompnet_cli.config.schema import Config
from mompnet_cli.evaluation.location_scores import score_locations
from mompnet_cli.localization.anchors import apply_anchors
from mompnet_cli.reproduction.summary import SURVEY_ERROR_M
from mompnet_cli.sources.anchor_table import read_anchors
from mompnet_cli.stages.common import open_inputs
from mompnet_cli.stages.evaluate import score
from mompnet_cli.stages.folder import store
from mompnet_cli.storage.dataset import open_truth
from mompnet_cli.storage.results import Study


def with_other_anchors(run: Config) -> None:
    """With anchors whose coordinates each err at random, and with no anchors."""
    with open_inputs(run, None) as inputs, open_truth(run.folder / "dataset.h5") as truth:
        pipeline, rows, links = inputs.pipeline, inputs.dataset.test_rows, truth.links
        assert links is not None

        def study() -> Study:
            exact = read_anchors(run.folder / "anchors.csv", len(links))
            rng, site = np.random.default_rng([run.seed, 6]), pipeline.surroundings.place.site
            rough = replace(exact, positions_m=rng.normal(exact.positions_m, SURVEY_ERROR_M))
            model = apply_anchors(inputs.model, pipeline.data, rough, site)[0]
            trained = model.snapshots[len(model.losses)]  # Anchors are applied after training.
            unanchored = replace(model, hardware=trained, anchoring=None)
            true, sight = links.positions_m[rows], links.line_of_sight[rows]
            scores = {
                name: score_locations(pipeline.locate(each, rows).locations, true, sight)
                for name, each in [("learned", model), ("unanchored", unanchored)]
            }
            return {}, {"localization": scores}

        store(run, run.folder / "surveyed.h5", study, inputs.provenance("evaluate"))


def with_the_map(run: Config) -> None:
    """Unless the paths have no scene, or the ray tracer cannot start."""
    path, run = run.folder / "mapped.h5", run.with_keys({"localization.map": True})
    with open_inputs(run, None) as inputs, open_truth(run.folder / "dataset.h5") as truth:
        try:
            origin = inputs.provenance("evaluate", with_map=True)
            store(run, path, lambda: score(inputs, truth, {}), origin)
        except InputError as error:
            console.say(f"The map is left out. {error}")
            path.unlink(missing_ok=True)
