"""model.h5. A training checkpoint is a file of the same format."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mompnet_cli.calibration.model import Anchoring, Calibration
from mompnet_cli.calibration.recordings import Recordings
from mompnet_cli.physics import blocks
from mompnet_cli.physics.hardware import AXES, names_of
from mompnet_cli.physics.links import PLACE_KEYS
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.storage import hdf5, records
from mompnet_cli.storage.hdf5 import Field, Provenance
from mompnet_cli.storage.records import under

_STATES = (*AXES, "bs_distant")  # the names of the optimizer's states
_ANCHORING = {
    "count": ("count", "1", ""),
    "rows": ("rows", "index", "anchor"),
    "positions_m": ("positions", "m", "anchor xyz"),
    "directions": ("directions", "1", "anchor xyz"),
    "bend": ("bend", "1", "coordinate term"),
    "range_std_m": ("range_std", "m", ""),
}
_RECORDINGS = {
    "labels": ("labels", "1", "recording"),
    "phases_rad": ("phases", "rad", "recording bs"),
    "delays_ns": ("delays", "ns", "recording bs"),
    "is_anchored": ("is_anchored", "1", "recording"),
    "reference_hz": ("reference_hz", "Hz", ""),
}


def model_file(path: str | Path) -> Path:
    """`path` itself, or the model in that folder."""
    path = Path(path).expanduser()
    return path / "model.h5" if path.is_dir() else path


def write_model(path: Path, model: Calibration, provenance: Provenance | None = None) -> None:
    provenance = provenance or Provenance({})
    fields = {
        "user_labels": Field(model.labels, "1", "user"),
        "history/loss": Field(model.losses, "1", "step"),
        "check_rows": Field(model.check_rows, "index", "check"),
        **under("system", records.system_fields(model.system)),
        **under("hardware", records.hardware_fields(model.hardware)),
    }
    for step, hardware in model.snapshots.items():
        fields |= under(f"history/snapshots/{step}", records.hardware_fields(hardware))
    for axis, state in model.optimizer.items():
        for name, values in state.items():
            axes = " ".join(["device", "parameter", "parameter"][: values.ndim])
            fields[f"optimizer/{_STATES[axis]}/{name}"] = Field(values, "1", axes)
    if model.anchoring is not None:
        fields |= under("anchors", records.fields_of(model.anchoring, _ANCHORING))
        covariance = model.anchoring.covariance
        axes = "coordinate " * (covariance.ndim - 2) + "stretch_offset " * 2
        fields["anchors/covariance"] = Field(covariance, "1", axes)
        stds = [model.anchoring.user_range_stds_m.get(label, np.nan) for label in model.labels]
        fields["anchors/user_range_std"] = Field(stds, "m", "user")
    if model.recordings is not None:
        fields |= under("recordings", records.fields_of(model.recordings, _RECORDINGS))
    identity = hdf5.digest([provenance.recipe, *map(blocks.pack, model.hardware.blocks)])
    with hdf5.create(path, "model", provenance, identity) as file:
        file.attrs["recovery"] = json.dumps(model.recovery.stored(), default=_plain)
        file.attrs["told"] = json.dumps(model.told, default=_plain)
        file.attrs["hardware"] = model.kind
        if model.misfit is not None:
            file.attrs["misfit"] = model.misfit
        records.put_notices(file, model.doubts)
        hdf5.put(file, fields)


def _plain(value: Any) -> Any:
    """The API may have been given NumPy's numbers."""
    return np.asarray(value).tolist()


def read_model(path: Path) -> Calibration:
    with hdf5.open_file(path, "model") as file, hdf5.parsing(path):
        snapshots, told = file.get("history/snapshots", {}), file.attrs.get("told")
        labels = list(hdf5.read_field(file["user_labels"]))
        model = Calibration(
            system=records.read_system(file["system"]),
            labels=labels,
            hardware=records.read_hardware(file["hardware"]),
            recovery=Recovery(**json.loads(file.attrs["recovery"])),
            anchoring=_read_anchoring(file["anchors"], labels) if "anchors" in file else None,
            optimizer={
                _STATES.index(axis): {name: array[()] for name, array in state.items()}
                for axis, state in file.get("optimizer", {}).items()
            },
            losses=file["history/loss"][()],
            snapshots={
                int(s): records.read_hardware(snapshots[s]) for s in sorted(snapshots, key=int)
            },
            told=json.loads(told) if told else _inherited_in_version_1(file),
            check_rows=np.array(file.get("check_rows", ()), int),
            doubts=records.read_notices(file),
            kind=str(file.attrs.get("hardware", "paper")),
            recordings=_read_recordings(file["recordings"]) if "recordings" in file else None,
            misfit=float(file.attrs["misfit"]) if "misfit" in file.attrs else None,
        )
        nominal = model.system.nominal(len(labels), names_of(model.hardware))
        for ours, theirs in zip(model.hardware.blocks, nominal.blocks, strict=True):
            vector = blocks.pack(ours)
            if vector.shape != blocks.pack(theirs).shape or not np.isfinite(vector).all():
                raise ValueError("its parameters are not finite, or not those of its arrays")
        return model


def _inherited_in_version_1(file: h5py.File) -> dict[str, Any]:
    """The geometry that came with its anchors is among the settings that made it."""
    config = json.loads(file.attrs["config"])
    return {key: config[key] for key in PLACE_KEYS if config.get(key) is not None}


def _read_anchoring(group: h5py.Group, labels: list[str]) -> Anchoring:
    stds = zip(labels, group.get("user_range_std", ()), strict=False)
    return Anchoring(
        covariance=group["covariance"][()],
        user_range_stds_m={label: float(std) for label, std in stds if np.isfinite(std)},
        **records.attributes_in(group, _ANCHORING),
    )


def _read_recordings(group: h5py.Group) -> Recordings:
    values = records.attributes_in(group, _RECORDINGS)
    return Recordings(**values | {"labels": list(values["labels"])})
