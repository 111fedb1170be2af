"""The usual mistakes of convention, in one table. Anchors and the users' heights both try it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from mompnet_cli.common.notices import Effect
from mompnet_cli.physics import layouts
from mompnet_cli.physics.hardware import BS, MS
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.system import System

_X, _Y, _Z = np.eye(3)
_FOOT_M = 0.3048


@dataclass(frozen=True)
class Convention:
    """Another reading of what was stated. The default is to read it as stated."""

    finding: str = ""  # completes "... if", and says what to do
    effect: Effect = Effect.WITHHOLDS
    fitted: str = ""  # the name of a number, if this is one of many values that are tried for it
    layout: np.ndarray = field(default_factory=lambda: np.eye(3))  # true = stated @ this
    site: Site | None = None
    row_shift: int = 0
    survey: np.ndarray = field(default_factory=lambda: np.eye(3))  # true = stated @ this
    survey_origin_m: np.ndarray = field(default_factory=lambda: np.zeros(3))
    ends_swapped: bool = False

    def axes(self, system: System, site: Site) -> np.ndarray:
        """The vectors (C, 3) of the scene that the estimated cosines are then products with."""
        return system.array_axes[BS] @ self.layout @ (self.site or site).frame


def of_anchors(system: System, site: Site) -> Iterator[Convention]:
    """Those that anchors can reveal, the likeliest first."""
    yield Convention("their rows count from 1. Count them from 0", Effect.NONE, row_shift=-1)
    for finding, survey in [
        ("their x and y are swapped, as when x is north. Swap the two columns", [_Y, _X, _Z]),
        ("their y points up. Give x, -z and y as x, y and z", [_X, _Z, -_Y]),
        ("their y and z are swapped. Swap the two columns", [_X, _Z, _Y]),
        ("they are in feet. Give metres", _FOOT_M * np.eye(3)),
        ("they are in centimetres. Give metres", 1e-2 * np.eye(3)),
        ("they are in millimetres. Give metres", 1e-3 * np.eye(3)),
    ]:
        yield Convention(finding, Effect.WEAKENS, survey=np.array(survey))
    finding = "they are counted from the BS. Add bs_position to each"
    yield Convention(finding, Effect.WEAKENS, survey_origin_m=site.position_m)
    if len(system.array_axes[MS]) == len(system.array_axes[BS]) and system.ms_antennas > 1:
        finding = "the two ends are swapped, as in a downlink. Exchange bs and ms in axes="
        yield Convention(finding, ends_swapped=True)
    if system.combiners is not None:
        finding = (
            "all directions are reversed. Either the combiners are conjugated, as each observation "
            "must be Wᴴ H F, or the BS's antennas are listed in reverse order"
        )
        yield Convention(finding, layout=-np.eye(3))
    yield from of_the_array(system, site)
    for yaw_deg in np.arange(-180, 180, 0.5):
        turned = replace(site, yaw_rad=np.radians(yaw_deg))
        yield Convention(f"the BS has bs_yaw_deg={yaw_deg:g}. Give that", fitted="yaw", site=turned)


def of_the_array(system: System, site: Site) -> Iterator[Convention]:
    """Those of the BS's layout and tilt. Any but a mirror image also moves the users' heights."""
    layout = system.layouts[BS]
    has_x, has_y, has_z = np.ptp(layout, axis=0) > 1e-3
    order, is_upright = layouts.order_of(layout), has_y and has_z and not has_x
    changes = [[_X, -_Y, _Z]]
    if is_upright:
        changes += [[_X, y * _Y, -_Z] for y in (1, -1)]
        changes += [[_X, z * _Z, y * _Y] for y, z in product((-1, 1), repeat=2)]
    elif has_x and has_y:
        changes += [[_Y, _X, _Z], [-_X, _Y, _Z]]
        changes += [] if has_z else [[_Y, _Z, _X], [_Y, -_Z, _X], [_Z, _Y, _X], [-_Z, _Y, _X]]
    for change in map(np.array, changes):
        yield Convention(_relisted(layout, change, order), layout=change)

    if is_upright:
        stated = 1 / layouts.periods(layout[:, 2:])[0]
        for spacing in np.arange(0.45, 1.21, 0.01) if stated else ():
            finding = (
                f"the BS's rows are {spacing:.2f} wavelengths apart. Import with "
                f"system.bs_vertical_spacing={spacing:.2f}, or correct bs_antenna_positions"
            )
            yield Convention(finding, Effect.WEAKENS, "spacing", np.diag([1, 1, spacing / stated]))
    for tilt_deg in np.arange(-30, 45.1, 0.5) if system.sees_elevation else ():
        tilted = replace(site, downtilt_rad=np.radians(tilt_deg))
        finding = f"the BS has bs_downtilt_deg={tilt_deg:g}. Give that"
        yield Convention(finding, Effect.WEAKENS, "tilt", site=tilted)


def _relisted(layout: np.ndarray, change: np.ndarray, order: str | None) -> str:
    moved = layout @ change
    if np.allclose(moved, layout[::-1], atol=1e-3):
        how = "listed in reverse order"
    elif change[0, 0] != 1 and not np.ptp(moved[:, 0]) > 1e-3:
        how = "upright, in the y-z plane"
    elif np.ptp(layout[:, 0]) > 1e-3 and np.linalg.det(change) < 0:
        how = "listed the other way round, such as clockwise"
    else:
        how = "listed in another order"
    signed = zip(np.where(change.sum(axis=0) < 0, "-", ""), np.abs(change).argmax(0), strict=True)
    columns = ", ".join(sign + "xyz"[index] for sign, index in signed)
    fix = f"Give ({columns}) as (x, y, z) in bs_antenna_positions"
    if order and (right := layouts.order_of(moved)):
        fix = f"Import with system.bs_order={right}, or g{fix[1:]}"
    return f"the BS's antennas are {how}. {fix}"
