"""The HDF5 layout of the values that appear in more than one kind of file."""

from collections.abc import Mapping
from dataclasses import dataclass

import h5py
import numpy as np

from mompnet_cli.physics.aperture import Aperture
from mompnet_cli.physics.links import Links, Site
from mompnet_cli.physics.system import Hardware, System
from mompnet_cli.storage.hdf5 import Field

CHANNEL_AXES = "observation bs ms subcarrier"


def under(group: str, fields: Mapping[str, Field]) -> dict[str, Field]:
    return {f"{group}/{name}": field for name, field in fields.items()}


@dataclass(frozen=True)
class Place:
    """The base station's surroundings."""

    site: Site
    user_height_m: float = 1.5
    name: str = ""
    credit: str = ""
    radius_m: float = np.nan  # of the disc that users were drawn in
    outlines_m: np.ndarray | None = None  # wall segments (n, 2, 2)


def place_fields(place: Place) -> dict[str, Field]:
    outlines = np.zeros((0, 2, 2), np.float32) if place.outlines_m is None else place.outlines_m
    return {
        "bs_position": Field(place.site.position_m, "m", "xyz"),
        "bs_yaw": Field(place.site.yaw_rad, "rad"),
        "user_height": Field(place.user_height_m, "m"),
        "name": Field(place.name),
        "credit": Field(place.credit),
        "radius": Field(place.radius_m, "m"),
        "outlines": Field(outlines, "m", "segment end xy"),
    }


def read_place(group: h5py.Group) -> Place:
    return Place(
        site=Site(group["bs_position"][()], float(group["bs_yaw"][()])),
        user_height_m=float(group["user_height"][()]),
        name=group["name"].asstr()[()],
        credit=group["credit"].asstr()[()],
        radius_m=float(group["radius"][()]),
        outlines_m=group["outlines"][()],
    )


def system_fields(system: System) -> dict[str, Field]:
    return {
        "antennas": Field(system.shape[:2], "1", "bs_ms"),
        "antenna_spacing": Field([system.bs_spacing, system.ms_spacing], "wavelength", "bs_ms"),
        "carrier_hz": Field(float(system.carrier_hz), "Hz"),
        "offsets_hz": Field(system.offsets_hz, "Hz", "subcarrier"),
        "frequencies_hz": Field(system.carrier_hz + system.offsets_hz, "Hz", "subcarrier"),
        "missing": Field(system.missing, "index", "missing"),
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
    )


def hardware_fields(hardware: Hardware) -> dict[str, Field]:
    fields = {"clock_offset": Field(float(hardware.clock_offset_ppm), "ppm")}
    for name, array, device in [("bs", hardware.bs, "device"), ("ms", hardware.ms, "user")]:
        fields[f"{name}_gains"] = Field(array.gains, "1", f"{device} {name}")
        fields[f"{name}_positions"] = Field(array.positions, "wavelength", f"{device} {name}")
        fields[f"{name}_coupling"] = Field(array.coupling, "1", device)
    return fields


def read_hardware(group: h5py.Group) -> Hardware:
    bs, ms = (
        Aperture(*(group[f"{name}_{part}"][()] for part in ("gains", "positions", "coupling")))
        for name in ("bs", "ms")
    )
    return Hardware(bs, ms, float(group["clock_offset"][()]))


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
]


def links_fields(links: Links) -> dict[str, Field]:
    return {
        name: Field(values, unit, axes)
        for (name, unit, axes), values in zip(_LINKS, vars(links).values(), strict=True)
    }


def read_links(group: h5py.Group) -> Links:
    links = Links(*(group[name][()] for name, _, _ in _LINKS))
    if links.path_counts.sum() != len(links.gains):
        raise ValueError("its path counts do not match its paths")
    return links
