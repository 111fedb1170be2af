"""Calibration and estimation, as the commands and the API both do them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mompnet_cli import limits
from mompnet_cli.doubts import Doubt, Effect
from mompnet_cli.learning.model import Model
from mompnet_cli.learning.settings import Training
from mompnet_cli.localization.anchors import apply_anchors
from mompnet_cli.localization.direct import DirectPaths
from mompnet_cli.localization.inference import Inference, survey
from mompnet_cli.localization.mapped.sightings import Sightings, sight
from mompnet_cli.localization.positions import Locations, locate
from mompnet_cli.parallel import parallel_map, split_rows
from mompnet_cli.physics.ground import Y_UP
from mompnet_cli.physics.observations import Anchors, hold_out
from mompnet_cli.physics.scene_map import SceneMap
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.surroundings import Surroundings
from mompnet_cli.verdict import examine

if TYPE_CHECKING:
    from mompnet_cli.learning.trainer import Trainer

_FEWEST_TO_SPARE, _MOST_CHECK_ROWS = 20, 100
_SETTLED_BY_A_MAP = ("timing", "conjugate", "grating_lobes")  # if the observations bear it out
_LASTING_CHECKS = ("directions", "anchors")  # Their doubts hold wherever the model is used.


class Located(NamedTuple):
    locations: Locations
    doubts: list[Doubt]
    findings: dict[str, float] | None = None  # of how far a map holds


@dataclass(frozen=True)
class Pipeline(Surroundings):
    test_rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    memory_mb: int = limits.DEFAULT_MEMORY_MB

    def trainer(self, start: Model, training: Training) -> "Trainer":
        """With no test set, a few observations are kept from training, to check it on."""
        from mompnet_cli.learning.trainer import Trainer  # It alone loads TensorFlow.

        count = len(self.data)
        share = min(training.check_fraction, _MOST_CHECK_ROWS / count)
        spare = not len(self.test_rows) and count >= _FEWEST_TO_SPARE
        checks = np.flatnonzero(hold_out(self.data.users, share if spare else 0))
        rows = np.setdiff1d(np.arange(count), np.union1d(self.test_rows, checks))
        return Trainer(self.data, rows, replace(start, check_rows=checks), training, self.memory_mb)

    def finish(self, trainer: "Trainer", model: Model, anchors: Anchors | SceneMap | None) -> Model:
        """The trained `model` with its anchors applied, what it was told, and its doubts."""
        known, doubts = self, trainer.doubts()
        if anchors is not None:
            model, complaints = self._anchored(model, anchors)
            doubts += complaints
        if anchors is not None and model.anchoring is not None:
            frame = self.place.known_to(self.data.system)
            if isinstance(anchors, Anchors) and "user_height_m" in frame.keys() - self.told.keys():
                frame["user_height_m"] = float(np.median(anchors.positions_m[:, 2]))
            known = replace(self, told=frame | dict(self.told))
        doubts += known.examine(model, self.unseen_rows(model), just_trained=True)
        return replace(model, told=dict(known.told), doubts=tuple(doubts))

    def _anchored(self, model: Model, anchors: Anchors | SceneMap) -> tuple[Model, list[Doubt]]:
        if isinstance(anchors, Anchors):
            return apply_anchors(model, self.data, anchors, self.place.site, self.memory_mb)
        from mompnet_cli.localization.mapped.locator import apply_map  # SciPy's parts load slowly.

        return apply_map(model, self.data, anchors, self.prior, self.memory_mb)

    def unseen_rows(self, model: Model) -> np.ndarray:
        return self.test_rows if len(self.test_rows) else model.check_rows

    def examine(self, model: Model, unseen: np.ndarray, just_trained: bool = False) -> list[Doubt]:
        own = replace(model.for_users(self.data.labels), system=self.data.system)
        lasting = [d for d in model.doubts if d.check in _LASTING_CHECKS and d.effect]
        return lasting + examine(
            own, self.data, unseen, self.place.site, self.prior, self.memory_mb, just_trained
        )

    def locate(
        self,
        model: Model,
        rows: np.ndarray,
        doubts: Sequence[Doubt] = (),
        paths: DirectPaths | Sightings | None = None,
    ) -> Located:
        """What `doubts` leave of the positions. The `paths` of the rows are found unless given."""
        model, site = replace(model, system=self.data.system), self.place.site
        if not self.uses_map:
            if not isinstance(paths, DirectPaths):
                paths = survey(model, self.data, rows, self.memory_mb)[1]
            return Located(locate(paths, model, site, self.prior).doubted(doubts), list(doubts))
        if not isinstance(paths, Sightings):
            paths = sight(model, self.data, rows, self.memory_mb)
        from mompnet_cli.localization.mapped.locator import Locator  # SciPy's parts load slowly.

        locator = Locator.compared(self.scene_map, paths, model, self.prior)
        settled = _SETTLED_BY_A_MAP if locator.verdict.is_confirmed else ()
        doubts = [d for d in doubts if d.check not in settled] + locator.verdict.doubts(site)
        if self.scene_map.seems_y_up:  # Its mirror positions can fit, so no comparison need fail.
            doubts = [d for d in doubts if d.check != "map"] + [
                Doubt("map", Y_UP, Effect.WITHHOLDS)
            ]
        return Located(locator.locate(paths).doubted(doubts), doubts, locator.findings)

    def estimate(
        self,
        model: Model,
        keep: Callable[[int, np.ndarray, Fit], None],
        track: Callable[[Iterable, int], Iterable] = lambda batches, _: batches,
    ) -> Located:
        """Hand `keep` the first row, the channels and the paths of each batch, in order."""
        data, infer, start, parts = self.data, Inference.of(model, self.data), 0, []
        scene = self.scene_map if self.uses_map else None  # It may fail, so it comes first.
        sighting = scene is not None and not model.recovery.method.on_grid
        rows, own = np.arange(len(data)), replace(model, system=data.system)
        batches = split_rows(rows, data.batch_rows(self.memory_mb))
        # This thread does the reading too, so that no worker waits for HDF5 while it writes.
        results = parallel_map(lambda batch: infer(*batch), map(data.read, batches))
        for channels, fit, direct in track(results, len(batches)):
            keep(start, channels, fit)
            start += len(channels)
            parts.append(Sightings.of(fit, own) if sighting else direct)
        doubts = self.examine(model, self.unseen_rows(model))
        return self.locate(model, rows, doubts, parts[0].concatenate(parts))
