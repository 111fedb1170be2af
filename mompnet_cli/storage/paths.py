"""paths.h5, and the checkpoint of a trace under way."""

from dataclasses import dataclass
from pathlib import Path

from mompnet_cli.physics.links import Links, Place
from mompnet_cli.physics.user_positions import TraceProgress
from mompnet_cli.storage import hdf5, records
from mompnet_cli.storage.hdf5 import Field, Provenance
from mompnet_cli.storage.records import under


@dataclass(frozen=True)
class Trace:
    links: Links
    place: Place
    carrier_hz: float


def write_trace(path: Path, trace: Trace, provenance: Provenance) -> None:
    fields = under("links", records.links_fields(trace.links))
    # The same settings need not give the same paths, so the identity is that of the content.
    site = trace.place.site
    setting = [*site.position_m, site.yaw_rad, trace.place.user_height_m, trace.carrier_hz]
    setting += [site.downtilt_rad] if site.downtilt_rad else []
    identity = hdf5.digest([setting, *(field.values for field in fields.values())])
    fields |= under("scene", records.place_fields(trace.place))
    with hdf5.create(path, "paths", provenance, identity) as file:
        hdf5.put(file, fields | {"carrier_hz": Field(float(trace.carrier_hz), "Hz")}, compress=True)


def read_trace(path: Path) -> Trace:
    with hdf5.open_file(path, "paths") as file, hdf5.parsing(path):
        links, place = records.read_links(file["links"]), records.read_place(file["scene"])
        return Trace(links, place, float(file["carrier_hz"][()]))


def write_progress(path: Path, progress: TraceProgress, provenance: Provenance) -> None:
    assert progress.links is not None
    fields = {
        "wanted": Field(progress.wanted, "index", "wanted"),
        "attempts": Field(progress.attempts, "1", "wanted"),
        "found": Field(progress.found, "index", "link"),
    }
    with hdf5.create(path, "survey", provenance) as file:
        hdf5.put(file, fields | under("links", records.links_fields(progress.links)))


def read_progress(path: Path) -> TraceProgress:
    with hdf5.open_file(path, "survey") as file, hdf5.parsing(path):
        wanted, attempts, found = (file[name][()] for name in ("wanted", "attempts", "found"))
        return TraceProgress(wanted, attempts, found, records.read_links(file["links"]))
