"""The HDF5 layout of the values that appear in more than one kind of file."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import h5py
import numpy as np

from mompnet_cli.common.errors import require
from mompnet_cli.common.notices import Notice, from_records, to_records
from mompnet_cli.physics.blocks import BLOCKS, require_block
from mompnet_cli.physics.hardware import (
    AXES,
    BS,
    DELAY,
    ENDS,
    MS,
    Hardware,
    block_name,
    parse_block_name,
)
from mompnet_cli.physics.links import Links, Place, Site
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import System
from mompnet_cli.storage.hdf5 import Field, read_field, reserve

# For each attribute of a record: its name in a file, its unit and its axes.
Layout = Mapping[str, tuple[str, str, str]]
_SITE: Layout = {
    "position_m": ("bs_position", "m", "xyz"),
    "yaw_rad": ("bs_yaw", "rad", ""),
    "downtilt_rad": ("bs_downtilt", "rad", ""),
}
_PLACE: Layout = {
    "user_height_m": ("user_height", "m", ""),
    "ground_m": ("ground", "m", ""),
    "height_spread_m": ("height_spread", "m", ""),
    "radius_m": ("radius", "m", ""),
    "outlines_m": ("outlines", "m", "segment end xy"),
    **{name: (name, "1", "") for name in ("name", "file", "credit")},
}
_SYSTEM: Layout = {
    "offsets_hz": ("offsets_hz", "Hz", "subcarrier"),
    "missing": ("missing", "index", "missing"),
    "first_delay_s": ("first_delay", "s", ""),
    "combiners": ("combiners", "1", "bs beam"),
    "precoders": ("precoders", "1", "ms beam"),
    **{name: (name, "1", "") for name in ("rf_chains", "comb", "bs_pattern")},
    **{f"dead_{end}": (f"dead_{end}", "index", "dead") for end in ENDS},
    **{f"{end}_layout": (f"{end}_antenna_positions", "wavelength", f"{end} xyz") for end in ENDS},
    **{f"{end}_slants_deg": (f"{end}_slants_deg", "deg", end) for end in ENDS},
}
_LINKS: Layout = {
    "path_counts": ("path_count", "1", "link"),
    "positions_m": ("position", "m", "link xyz"),
    "yaws_rad": ("yaw", "rad", "link"),
    "line_of_sight": ("line_of_sight", "1", "link"),
    "gains": ("gain", "1", "path"),
    "delays_s": ("delay", "s", "path"),
    "bs_angles_rad": ("bs_angles", "rad", "path azimuth_zenith"),
    "ms_angles_rad": ("ms_angles", "rad", "path azimuth_zenith"),
    "cross_gains": ("cross_gain", "1", "path"),
    "horizontal_gains": ("horizontal_gain", "1", "path bs_polarization"),
}


def fields_of(record: object, layout: Layout) -> dict[str, Field]:
    """An attribute that is None is not stored."""
    held = {name: (getattr(record, own), *rest) for own, (name, *rest) in layout.items()}
    return {name: Field(*each) for name, each in held.items() if each[0] is not None}


def attributes_in(group: h5py.Group, layout: Layout) -> dict[str, Any]:
    """The inverse of that. What a file of an earlier format lacks is left to its default."""
    return {own: read_field(group[name]) for own, (name, _, _) in layout.items() if name in group}


def user_fields(data: Observations) -> dict[str, Field]:
    labels = Field(data.labels, "1", "user")
    return {"user": Field(data.users, "index", "observation"), "user_labels": labels}


def reserve_channels(file: h5py.File, name: str, shape: tuple[int, ...]) -> h5py.Dataset:
    return reserve(file, name, shape, np.complex64, "channel", "observation bs ms subcarrier")


def under(group: str, fields: Mapping[str, Field]) -> dict[str, Field]:
    return {f"{group}/{name}": field for name, field in fields.items()}


def put_notices(file: h5py.File, found: Iterable[Notice]) -> None:
    file.attrs["notices"] = json.dumps(to_records(found))


def read_notices(file: h5py.File) -> tuple[Notice, ...]:
    return from_records(json.loads(file.attrs.get("notices", "[]")))


def place_fields(place: Place) -> dict[str, Field]:
    no_walls = {"outlines": Field(np.zeros((0, 2, 2), np.float32), *_PLACE["outlines_m"][1:])}
    return no_walls | fields_of(place.site, _SITE) | fields_of(place, _PLACE)


def read_place(group: h5py.Group) -> Place:
    return Place(Site(**attributes_in(group, _SITE)), **attributes_in(group, _PLACE))


def system_fields(system: System) -> dict[str, Field]:
    require(not system.further_axes, "Files hold no further axes. Save the arrays of `hardware`.")
    return fields_of(system, _SYSTEM) | {
        "bs_axes": Field(system.array_axes[BS], "1", "coordinate xyz"),
        "ms_axes": Field(system.array_axes[MS], "1", "coordinate xyz"),
        "antennas": Field(system.shape[:2], "1", "bs_ms"),
        "antenna_spacing": Field([system.bs_spacing, system.ms_spacing], "wavelength", "bs_ms"),
        "carrier_hz": Field(float(system.carrier_hz), "Hz"),
        "frequencies_hz": Field(system.frequencies_hz, "Hz", "subcarrier"),
    }


def read_system(group: h5py.Group) -> System:
    values = attributes_in(group, _SYSTEM) | {"carrier_hz": read_field(group["carrier_hz"])}
    for end, count, spacing in zip(ENDS, group["antennas"], group["antenna_spacing"], strict=True):
        values |= {f"{end}_antennas": int(count), f"{end}_spacing": float(spacing)}
    return System(**values)


def hardware_fields(hardware: Hardware) -> dict[str, Field]:
    fields = {}
    for axis, values in enumerate(hardware.blocks):
        for name, value in values.items():
            last = "element" if BLOCKS[name].scope == "entry" else "coordinate"
            axes = ["user" if axis == MS else "device", AXES[axis], last][: value.ndim]
            if axis == DELAY:  # The pilots are one device, and are stored without that axis.
                value, axes = value[0], axes[1:]
            fields[block_name(axis, name)] = Field(value, BLOCKS[name].unit, " ".join(axes))
            if BLOCKS[name].plugin:
                fields[f"plugins/{name}"] = Field(BLOCKS[name].plugin)
    return fields


def read_hardware(group: h5py.Group) -> Hardware:
    values: list[dict[str, np.ndarray]] = [{} for _ in AXES]
    plugins = {block: [read_field(module)] for block, module in group.get("plugins", {}).items()}
    for name in (name for name in group if name != "plugins"):
        (axis, block), value = parse_block_name(name), np.asarray(group[name][()])
        require_block(block, plugins.get(block, []))
        values[axis][block] = value[None] if axis == DELAY else value
    return Hardware.of(values)


def links_fields(links: Links) -> dict[str, Field]:
    return fields_of(links, _LINKS)


def read_links(group: h5py.Group) -> Links:
    links = Links(**{"cross_gains": 0 * group["gain"][()]} | attributes_in(group, _LINKS))
    if links.path_counts.sum() != len(links.gains):
        raise ValueError("its path counts do not match its paths")
    return links
