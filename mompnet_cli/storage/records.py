"""The HDF5 layout of the values that appear in more than one kind of file."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import h5py
import numpy as np

from mompnet_cli.common.errors import require
from mompnet_cli.common.notices import Notice, from_records, to_records
from mompnet_cli.physics.blocks import BLOCKS
from mompnet_cli.physics.hardware import AXES, DELAY, MS, Hardware, block_name, parse_block_name
from mompnet_cli.physics.links import Links, Place, Site
from mompnet_cli.physics.system import System
from mompnet_cli.storage.hdf5 import Field

CHANNEL_AXES = "observation bs ms subcarrier"


def under(group: str, fields: Mapping[str, Field]) -> dict[str, Field]:
    return {f"{group}/{name}": field for name, field in fields.items()}


def optional(group: h5py.Group, name: str, default: Any) -> Any:
    """An array that files of an earlier format version lack."""
    return group[name][()] if name in group else default


def put_notices(file: h5py.File, found: Iterable[Notice]) -> None:
    file.attrs["notices"] = json.dumps(to_records(found))


def read_notices(file: h5py.File) -> tuple[Notice, ...]:
    return from_records(json.loads(file.attrs.get("notices", "[]")))


def place_fields(place: Place) -> dict[str, Field]:
    outlines = np.zeros((0, 2, 2), np.float32) if place.outlines_m is None else place.outlines_m
    return {
        "bs_position": Field(place.site.position_m, "m", "xyz"),
        "bs_yaw": Field(place.site.yaw_rad, "rad"),
        "bs_downtilt": Field(place.site.downtilt_rad, "rad"),
        "user_height": Field(place.user_height_m, "m"),
        "ground": Field(place.ground_m, "m"),
        "height_spread": Field(place.height_spread_m, "m"),
        "name": Field(place.name),
        "file": Field(place.file),
        "credit": Field(place.credit),
        "radius": Field(place.radius_m, "m"),
        "outlines": Field(outlines, "m", "segment end xy"),
    }


def read_place(group: h5py.Group) -> Place:
    return Place(
        site=Site(
            group["bs_position"][()],
            float(group["bs_yaw"][()]),
            float(optional(group, "bs_downtilt", 0)),
        ),
        user_height_m=float(group["user_height"][()]),
        name=group["name"].asstr()[()],
        credit=group["credit"].asstr()[()],
        radius_m=float(group["radius"][()]),
        outlines_m=group["outlines"][()],
        ground_m=float(optional(group, "ground", 0)),
        height_spread_m=float(optional(group, "height_spread", 0)),
        file=group["file"].asstr()[()] if "file" in group else "",
    )


def system_fields(system: System) -> dict[str, Field]:
    require(not system.further_axes, "Files hold no further axes. Save the arrays of `hardware`.")
    layouts = {
        f"{end}_antenna_positions": Field(layout, "wavelength", f"{end} xyz")
        for end, layout in [("bs", system.bs_layout), ("ms", system.ms_layout)]
        if layout is not None
    }
    axes = {
        f"{end}_axes": Field(axes, "1", "coordinate xyz")
        for end, axes in zip(AXES, system.array_axes, strict=False)
    }
    beams = {
        name: Field(matrix, "1", f"{end} beam")
        for end, name in [("bs", "combiners"), ("ms", "precoders")]
        if (matrix := getattr(system, name)) is not None
    }
    slants = {
        f"{end}_slants_deg": Field(own, "deg", end)
        for end, own in [("bs", system.bs_slants_deg), ("ms", system.ms_slants_deg)]
        if own is not None
    }
    return {
        **slants,
        **beams,
        "rf_chains": Field(system.rf_chains, "1"),
        "comb": Field(system.comb, "1"),
        "first_delay": Field(system.first_delay_s, "s"),
        **layouts,
        **axes,
        "bs_pattern": Field(system.bs_pattern),
        "antennas": Field(system.shape[:2], "1", "bs_ms"),
        "antenna_spacing": Field([system.bs_spacing, system.ms_spacing], "wavelength", "bs_ms"),
        "carrier_hz": Field(float(system.carrier_hz), "Hz"),
        "offsets_hz": Field(system.offsets_hz, "Hz", "subcarrier"),
        "frequencies_hz": Field(system.carrier_hz + system.offsets_hz, "Hz", "subcarrier"),
        "missing": Field(system.missing, "index", "missing"),
        "dead_bs": Field(system.dead_bs, "index", "dead"),
        "dead_ms": Field(system.dead_ms, "index", "dead"),
    }


def read_system(group: h5py.Group) -> System:
    (bs, ms), (bs_spacing, ms_spacing) = group["antennas"][()], group["antenna_spacing"][()]
    offsets, carrier = group["offsets_hz"][()], float(group["carrier_hz"][()])
    return System(
        int(bs),
        int(ms),
        offsets,
        carrier,
        float(bs_spacing),
        float(ms_spacing),
        group["missing"][()],
        optional(group, "dead_bs", np.zeros(0, int)),
        optional(group, "dead_ms", np.zeros(0, int)),
        optional(group, "bs_antenna_positions", None),
        optional(group, "ms_antenna_positions", None),
        group["bs_pattern"].asstr()[()] if "bs_pattern" in group else "iso",
        optional(group, "bs_slants_deg", None),
        optional(group, "ms_slants_deg", None),
        combiners=optional(group, "combiners", None),
        precoders=optional(group, "precoders", None),
        rf_chains=int(optional(group, "rf_chains", 1)),
        comb=int(optional(group, "comb", 1)),
        first_delay_s=float(optional(group, "first_delay", 0)),
    )


def hardware_fields(hardware: Hardware) -> dict[str, Field]:
    fields = {}
    for axis, values in enumerate(hardware.blocks):
        for name, value in values.items():
            last = "element" if BLOCKS[name].scope == "entry" else "coordinate"
            axes = ["user" if axis == MS else "device", AXES[axis], last][: value.ndim]
            if axis == DELAY:  # The pilots are one device, and are stored without that axis.
                value, axes = value[0], axes[1:]
            fields[block_name(axis, name)] = Field(value, BLOCKS[name].unit, " ".join(axes))
    return fields


def read_hardware(group: h5py.Group) -> Hardware:
    values: list[dict[str, np.ndarray]] = [{} for _ in AXES]
    for name, array in group.items():
        axis, block = parse_block_name(name)
        require(block in BLOCKS, f"This mompnet does not know the hardware's {name}. Upgrade it.")
        values[axis][block] = np.asarray(array[()])[None] if axis == DELAY else array[()]
    return Hardware.of(values)


# Each field of `Links`, in order: its name in a file, its unit and its axes.
_LINKS = [
    ("path_count", "1", "link"),
    ("position", "m", "link xyz"),
    ("yaw", "rad", "link"),
    ("line_of_sight", "1", "link"),
    ("gain", "1", "path"),
    ("delay", "s", "path"),
    ("bs_angles", "rad", "path azimuth_zenith"),
    ("ms_angles", "rad", "path azimuth_zenith"),
    ("cross_gain", "1", "path"),
    ("horizontal_gain", "1", "path bs_polarization"),
]


def links_fields(links: Links) -> dict[str, Field]:
    return {
        name: Field(values, unit, axes)
        for (name, unit, axes), values in zip(_LINKS, vars(links).values(), strict=True)
    }


def read_links(group: h5py.Group) -> Links:
    count = len(group["gain"])
    cross = optional(group, "cross_gain", np.zeros(count, complex))
    horizontal = optional(group, "horizontal_gain", np.zeros((count, 2), complex))
    links = Links(*(group[name][()] for name, _, _ in _LINKS[:-2]), cross, horizontal)  # type: ignore[call-arg]
    if links.path_counts.sum() != len(links.gains):
        raise ValueError("its path counts do not match its paths")
    return links
