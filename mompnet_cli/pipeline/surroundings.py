"""Where observations were made: what the data states, and the settings since."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.calibration.setup import Setup
from mompnet_cli.common.errors import InputError, require
from mompnet_cli.common.notices import Effect, Notice, Trait, of_channels, traits
from mompnet_cli.common.rows import take
from mompnet_cli.localization.bursts import with_bursts
from mompnet_cli.localization.direct import DirectPaths
from mompnet_cli.localization.directions import with_directions
from mompnet_cli.localization.locator import DirectLocator
from mompnet_cli.localization.positions import Locations, Prior
from mompnet_cli.maps.cache import MapSource
from mompnet_cli.maps.observed import ObservedPaths
from mompnet_cli.maps.scene_map import MapPlan, SceneMap
from mompnet_cli.physics.ground import Y_UP
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.links import Place
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import System
from mompnet_cli.sources.scenes import scene_file, scene_preset

if TYPE_CHECKING:
    from mompnet_cli.maps.locator import MapLocator

_MOST_WRAPS = 20  # Chosen: how often delays may wrap within the users' radius, for a map to work.


@dataclass(frozen=True)
class Surroundings:
    system: System
    origin: Place  # as the data has it
    setup: Setup  # given or inherited since then

    @property
    def scene(self) -> str:
        """The name or the file of the one that is the map, if any is known."""
        return self.setup.scene or self.origin.scene

    @property
    def uses_map(self) -> bool:
        return bool(self.setup.map)

    @property
    def is_synchronized(self) -> bool:
        return self.setup.synchronized is not False

    @cached_property
    def place(self) -> Place:
        """A BS whose position was never stated stands where its scene's preset has it."""
        stated = self.origin.scene or self.origin.site.position_m.any() or not self.scene
        usual = None if stated else scene_preset(self.scene).get("bs_position")
        by_scene = Setup(bs_position=self.setup.scene_bs_position or usual)
        return (by_scene | self.setup).applied_to(self.origin)

    @cached_property
    def map_source(self) -> MapSource:
        require(
            self.scene,
            "This data has no scene to use as a map. Name one, as with scene=etoile or "
            "scene.file=SCENE.xml, or set localization.map=false.",
        )
        file, place, system = scene_file(self.scene), self.place, self.system
        require(
            self.setup.states("bs_position") or place.site.position_m.any(),
            "The map needs the base station's place in the scene. Add bs_position=[x,y,z].",
        )
        require(
            min(len(system.live[BS]), len(system.observed)) > 1,
            "The map needs several BS antennas and subcarriers. Raise system.bs_antennas or "
            "system.subcarriers, or set localization.map=false and leave anchors=map out.",
        )
        bearings = system.array_axes[BS] @ place.site.frame
        require(
            np.linalg.norm(bearings[:, :2]) > 0.1,
            "The map needs a BS that sees bearings, and a vertical ULA does not. Check "
            "system.bs_rows, or set localization.map=false and leave anchors=map out.",
        )
        usual_m = place.radius_m if place.scene else scene_preset(self.scene)["radius_m"]
        radius_m = float(self.setup.scene_radius_m or usual_m)
        require(
            system.max_range_m >= radius_m / _MOST_WRAPS,
            f"Delays wrap every {system.max_range_m:.3g} m, so a path fits nearly anywhere on a "
            f"map of {radius_m:g} m. Lower system.pilot_spacing_hz or scene.radius_m, or set "
            "localization.map=false and leave anchors=map out.",
        )
        return MapSource(
            file, MapPlan(place.site, system.carrier_hz, place.user_height_m, radius_m)
        )

    @cached_property
    def scene_map(self) -> SceneMap:
        return self.map_source.load()

    @cached_property
    def drawn_place(self) -> Place:
        """With the walls of the map, if the data brings none."""
        if not self.uses_map or self.place.scene:
            return self.place
        scene = self.scene_map
        return replace(self.place, outlines_m=scene.outlines_m, radius_m=scene.plan.radius_m)

    @cached_property
    def _ground_m(self) -> float:
        """The level that the users' height counts from. Measurements take it from a level scene."""
        if self.scene and not self.origin.scene:
            with suppress(InputError):  # Whoever needs the map itself learns why there is none.
                if not self.scene_map.slopes:
                    return round(self.scene_map.centres_m[0, 2] - self.place.user_height_m, 3)
        return self.place.ground_m

    @property
    def prior(self) -> Prior:
        setup, spread_m = self.setup, self.setup.height_spread_m
        is_unknown = self.system.sees_elevation and setup.user_height_m is None
        return Prior(
            height_m=None if is_unknown else self._ground_m + self.place.user_height_m,
            sector_deg=setup.sector_deg,
            use_power=setup.use_power is not False,
            height_spread_m=self.place.height_spread_m if spread_m is None else spread_m,
            synchronized=self.is_synchronized,
        )

    @property
    def prior_on_map(self) -> Prior:
        """The heights of a traced scene's users spread only with its ground, which the map has."""
        is_exact = (
            self.origin.scene and self.scene_map.slopes and self.setup.height_spread_m is None
        )
        return replace(self.prior, height_spread_m=0.0) if is_exact else self.prior

    @property
    def is_described(self) -> bool:
        """Whether anything was said of the site. If not, positions are taken to be unwanted."""
        place, sector = self.place, self.setup.sector_deg
        has_height = place.user_height_m != Place.user_height_m
        has_scene = self.origin.scene or self.uses_map
        return bool(place.site.position_m.any() or has_scene or has_height or sector is not None)

    def worth_telling(self, notices: Iterable[Notice]) -> list[Notice]:
        """Those to print or to warn of. The results hold them all."""
        notices = list(notices)
        has_anchors = any(notice.check.startswith(("anchor", "recording")) for notice in notices)
        return notices if self.is_described or has_anchors else of_channels(notices)

    def _lacking_for_positions(self, model: Calibration) -> list[Notice]:
        has_heights = self.system.sees_elevation and self.prior.height_m is not None
        if self.is_synchronized or has_heights or model.recovery.modelled.curvature:
            return []
        message = (
            "Without a clock or the users' height, only a reflection off the ground gives a range, "
            "so many users get just a direction. Give user_height_m, or set localization.map=true."
            if self.system.sees_elevation
            else "Without a clock, a linear array gives directions but no positions. Those need a "
            "map (localization.map=true), or a planar array and user_height_m."
        )
        return [Notice("clock", message)]

    def locator(
        self, model: Calibration, paths: DirectPaths | ObservedPaths | None, notices: list[Notice]
    ) -> tuple["DirectLocator | MapLocator", list[Notice]]:
        """One that has learned from `paths`, if any; and the `notices`, as a map revises them."""
        site = self.place.site
        if not self.uses_map:
            direct = DirectLocator(model, site, self.prior, ground_m=self._ground_m)
            notices = notices + self._lacking_for_positions(model)
            return direct.adapted(paths) if isinstance(paths, DirectPaths) else direct, notices
        from mompnet_cli.maps.locator import MapLocator  # SciPy's parts load slowly.

        assert not isinstance(paths, DirectPaths)
        locator = MapLocator.compared(self.scene_map, paths, model, self.prior_on_map)
        if locator.agreement.is_confirmed:
            notices = [each for each in notices if Trait.SETTLED_BY_A_MAP not in traits(each)]
        own = locator.agreement.notices(site, self.is_synchronized)
        if self.scene_map.seems_y_up:  # Its mirror positions can fit, so no comparison need fail.
            own = [Notice("map", Y_UP, Effect.WITHHOLDS)]
        return locator, notices + own

    def with_directions(
        self, found: Locations, paths: DirectPaths | ObservedPaths, model: Calibration
    ) -> Locations:
        direct = paths if isinstance(paths, DirectPaths) else paths.direct
        assert direct is not None
        return with_directions(found, direct, model, self.place.site, self.setup.sector_deg)

    def with_model(
        self, locator: "DirectLocator | MapLocator", model: Calibration
    ) -> "DirectLocator | MapLocator":
        """For a `model` with other pilots, keeping what the `locator` has learned of the site."""
        if isinstance(locator, DirectLocator):
            return replace(locator, model=model)
        return replace(
            locator,
            model=model,
            arrivals=locator.arrivals.of(locator.scene, model, self.prior_on_map),
        )


def locate_all(
    locator: "DirectLocator | MapLocator",
    paths: DirectPaths | ObservedPaths,
    data: Observations,
    rows: np.ndarray,
) -> tuple[Locations, list[Notice]]:
    """The positions for the `paths` of `rows`, with the help of any bursts."""
    locate: Callable[..., Locations] = locator.locate
    found = locate(paths)
    if data.bursts is None or found.timing_offsets_s is None:
        return found, []
    return with_bursts(
        found,
        bursts=data.bursts[rows],
        wrap_m=data.system.max_range_m,
        locate=lambda some, offsets: locate(take(paths, some), offsets),
    )
