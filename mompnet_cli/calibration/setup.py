"""What has been stated about the site and the radio, which later work inherits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from mompnet_cli.physics.links import Place
from mompnet_cli.physics.system import System


def _stored_as(key: str) -> Any:
    return field(default=None, metadata={"key": key})


@dataclass(frozen=True)
class Setup:
    """A field is None if nothing was stated. `earlier | later` inherits what `later` leaves open.

    Files hold each field under the key of the command line that sets it.
    """

    bs_position: Sequence[float] | None = _stored_as("bs_position")
    bs_yaw_deg: float | None = _stored_as("bs_yaw_deg")
    bs_downtilt_deg: float | None = _stored_as("bs_downtilt_deg")
    user_height_m: float | None = _stored_as("user_height_m")
    height_spread_m: float | None = _stored_as("localization.height_spread_m")
    sector_deg: Sequence[float] | None = _stored_as("localization.sector_deg")
    use_power: bool | None = _stored_as("localization.use_power")
    map: bool | None = _stored_as("localization.map")
    synchronized: bool | None = _stored_as("localization.synchronized")
    scene: str | None = _stored_as("scene.choice")  # its name, or its file
    scene_radius_m: float | None = _stored_as("scene.radius_m")
    scene_bs_position: Sequence[float] | None = _stored_as("scene.bs_position")
    # How the API reads observations. `import` has applied these to its data set.
    conjugate: bool | None = _stored_as("conjugate")
    fft_order: bool | None = _stored_as("fft_order")
    pilots: str | None = _stored_as("pilots")
    # The fields that are stated to be unknown, so that they inherit nothing.
    unknown: frozenset[str] = frozenset()

    def states(self, name: str) -> bool:
        return getattr(self, name) is not None or name in self.unknown

    def __or__(self, later: "Setup") -> Self:
        stated = {name: getattr(later, name) for name in _KEYS if later.states(name)}
        return replace(self, **stated, unknown=self.unknown.difference(stated) | later.unknown)

    def to_keys(self) -> dict[str, Any]:
        return {key: getattr(self, name) for name, key in _KEYS.items() if self.states(name)}

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        """Keys that are no part of a setup are passed over."""
        # Models of release 0.2.0 hold the spread of the heights under the name of its field.
        stated = {"height_spread_m": keys["height_spread_m"]} if "height_spread_m" in keys else {}
        stated |= {name: keys[key] for name, key in _KEYS.items() if key in keys}
        return cls(**stated, unknown=frozenset(name for name in stated if stated[name] is None))

    @classmethod
    def of_place(cls, place: Place, system: System) -> Self:
        """Its geometry, without the users' height if the BS of `system` can do without it."""
        return cls.from_keys(place.known_to(system))

    def applied_to(self, place: Place) -> Place:
        """`place`, with whatever is stated of its geometry."""
        return place.with_keys(self.to_keys())


_KEYS = {each.name: each.metadata["key"] for each in fields(Setup) if each.metadata}
