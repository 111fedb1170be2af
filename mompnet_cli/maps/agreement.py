"""Whether the observations bear the map out. A lone path fits nearly any map, and two do not."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mompnet_cli.common.notices import Effect, Notice
from mompnet_cli.maps.adjustment import WORST_WALLS_M
from mompnet_cli.maps.comparison import FEWEST_LINKS
from mompnet_cli.physics.links import Site

# Tuned: a map is wrong, or patchy, if it explains a smaller share of the witnesses.
_WRONG, _PATCHY = 0.5, 0.85
_MANY_UNKNOWN = 0.25  # Tuned: a map that lacks this share of the paths draws a notice.
_CHECK = "the scene, bs_position, bs_yaw_deg, bs_downtilt_deg and user_height_m"


@dataclass(frozen=True)
class Agreement:
    wall_error_m: float = 0.0
    pose_errors: Collection[float] = (0,) * 5  # as `Adjustment.pose_errors`
    unknown_paths: float = 0.0
    witnesses: int = 0  # observations with two distinct paths
    share: float = np.nan  # of them, that the map explains with two

    @property
    def is_confirmed(self) -> bool:
        fits = self.share >= _WRONG and self.wall_error_m < WORST_WALLS_M
        return self.witnesses >= FEWEST_LINKS and fits and not any(self.pose_errors)

    def notices(self, site: Site, synchronized: bool = True) -> list[Notice]:
        explained = (
            f"The map explains {self.share:.0%} of the observations with several strong paths"
        )
        if self.witnesses < FEWEST_LINKS:
            message = (
                "Too few observations have two strong paths to check the map and the base "
                "station's pose against. Give more of them together."
            )
        elif self.share < _WRONG:
            message = f"{explained}. Check {_CHECK}."
            if synchronized:
                message += " If delays are not absolute, set localization.synchronized=false."
            return [Notice("map", message, Effect.WITHHOLDS)]
        elif not self.is_confirmed:
            return [self._misfit(site)]
        elif self.share < _PATCHY or self.unknown_paths > _MANY_UNKNOWN:
            message = (
                f"{explained}, and lacks {self.unknown_paths:.0%} of their paths. Walls may be "
                "missing, or users be indoors or far past scene.radius_m. More positions may be "
                "wrong than their confidence says."
            )
        else:
            return []
        return [Notice("map", message)]

    def _misfit(self, site: Site) -> Notice:
        yaw_deg, x, y, z, length = self.pose_errors
        moved = ",".join(f"{value:.2f}" for value in site.position_m + np.array([x, y, z]))
        or_users = f" (or user_height_m changed by {-z:+.2f})" if z else ""
        offered = {
            f"bs_yaw_deg={np.degrees(site.yaw_rad) + yaw_deg:z.2f}": yaw_deg,
            f"bs_position=[{moved}]{or_users}": x or y or z,
            f"{length:+.2f} m of cable, which hardware=full learns from anchors": length,
        }
        mends = [mend for mend, is_off in offered.items() if is_off]
        message = f"The paths fit the map far better with {' and '.join(mends)}."
        if not mends:
            message = f"The paths miss the map's walls by a metre or more. Check {_CHECK}."
        if self.wall_error_m >= WORST_WALLS_M:
            return Notice("map", message, Effect.WITHHOLDS)
        if yaw_deg or z or length:
            return Notice("map", message, Effect.WEAKENS)
        # The walls' error has taken this up, and is in each uncertainty.
        return Notice("map", f"{message} Or the building that reflects most is misplaced.")
