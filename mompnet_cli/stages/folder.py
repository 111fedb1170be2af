"""What a run's folder holds, and which of it is stale: made from a file that has since changed."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from mompnet_cli.common import console
from mompnet_cli.common.errors import InputError, writing
from mompnet_cli.config.schema import Config
from mompnet_cli.storage import hdf5, own_files
from mompnet_cli.storage.history import History
from mompnet_cli.storage.model import model_file
from mompnet_cli.storage.results import Study, write_results

STALE = "stale"  # the subfolder that stale files are moved to
# The kind of each stage's file, which is its name too.
KINDS = {
    "trace": "paths",
    "merge": "paths",
    "impair": "dataset",
    "import": "dataset",
    "train": "model",
    "estimate": "estimates",
    "correct": "corrected",
    "evaluate": "results",
}
_FIGURES = ("errors", "localization", "directions", "nmse", "parameters")
# What is made from results.h5, from the runs of `reproduce`, and from a sweep's jobs.
OF_RESULTS = ("metrics.json", *(f"figures/{name}.{k}" for name in _FIGURES for k in ("pdf", "png")))
OF_REPRODUCE = ("report.html", "claims.md")
OF_SWEEP = ("jobs.csv", "sweep.csv", *(f"figures/sweep.{k}" for k in ("dat", "pdf", "png", "tex")))


def _header(path: Path, kind: str) -> hdf5.Header | None:
    with suppress(InputError):
        return hdf5.header(path, kind)
    return None


@dataclass(frozen=True)
class Contents:
    folder: Path
    headers: dict[str, hdf5.Header]  # of its readable files, by their kind

    @classmethod
    def of(cls, folder: Path) -> Self:
        found = {
            kind: _header(folder / f"{kind}.h5", kind) for kind in dict.fromkeys(KINDS.values())
        }
        return cls(folder, {kind: header for kind, header in found.items() if header})

    def identity(self, kind: str) -> str | None:
        return self.headers[kind].identity if kind in self.headers else None

    def changed_since(self, before: "Contents") -> list[str]:
        return [kind for kind in self.headers if self.identity(kind) != before.identity(kind)]

    def is_stale(self, kind: str) -> bool:
        """An input that was merely deleted makes nothing stale."""
        if kind in ("paths", "dataset"):
            return False
        header, dataset = self.headers[kind], self.identity("dataset")
        inputs = header.provenance.inputs
        if inputs.get("dataset") != dataset and (dataset or self.has_stale("dataset")):
            return True
        if kind == "model" or inputs.get("model") == "nominal":
            return False
        own_keys = next(reversed([*header.provenance.history.values()]), {})
        model = _header(model_file(own_keys.get("model", self.folder)), "model")
        # Earlier releases did not record which model was used.
        if model is None or not (header.has_history or model.has_history):
            return False
        return model.identity != inputs.get("model")

    def has_stale(self, kind: str) -> bool:
        """Whether that file is stale, or has been set aside."""
        if kind in self.headers:
            return self.is_stale(kind)
        return (self.folder / STALE / f"{kind}.h5").exists()

    @property
    def is_simulated(self) -> bool:
        return "dataset" in self.headers and "paths" in self.headers["dataset"].provenance.inputs

    def has_other_paths(self) -> bool:
        """Whether the data set was not made from the paths that are here."""
        if not {"paths", "dataset"} <= self.headers.keys():
            return False
        return self.headers["dataset"].provenance.inputs.get("paths") != self.identity("paths")

    def history(self) -> History:
        """Of the files that belong together."""
        unused = ["paths"] if self.has_other_paths() else []
        kinds = (kind for kind in self.headers if kind not in unused and not self.is_stale(kind))
        histories = (self.headers[kind].provenance.history for kind in kinds)
        return {stage: keys for history in histories for stage, keys in history.items()}


def set_aside(folder: Path, *names: str) -> None:
    """Move those of the files that exist into `STALE`."""
    for source, target in ((folder / name, folder / STALE / name) for name in names):
        if source.exists():
            with writing(target), suppress(FileNotFoundError):  # Another job may come first.
                target.parent.mkdir(parents=True, exist_ok=True)
                source.replace(target)
    _remove_if_empty(folder / "figures")


def _remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def tidy(before: Contents) -> Contents:
    """Set aside what has become stale, and drop what was set aside and has been made again.

    A stale model stays, since it may serve other data. No command uses it unless it is named.
    """
    folder, now = before.folder, Contents.of(before.folder)
    changed = now.changed_since(before)
    if "paths" in changed and now.is_simulated and now.has_other_paths():
        set_aside(folder, "dataset.h5")
        del now.headers["dataset"]
    if before.is_simulated and not now.is_simulated:  # Our anchors were of that data set.
        for path in filter(own_files.is_ours, folder.glob("anchors*.csv")):
            path.unlink()
    for kind in [kind for kind in now.headers if kind != "model" and now.is_stale(kind)]:
        set_aside(folder, *(OF_RESULTS if kind == "results" else ()), f"{kind}.h5")
        del now.headers[kind]
    if changed:
        set_aside(folder.resolve().parent if (folder / "job.json").exists() else folder, *OF_SWEEP)
    for name in (*(f"{kind}.h5" for kind in now.headers), *OF_RESULTS, *OF_REPRODUCE, *OF_SWEEP):
        if (folder / name).exists():
            (folder / STALE / name).unlink(missing_ok=True)
    _remove_if_empty(folder / STALE / "figures", folder / STALE)
    return now


def reusable(config: Config, path: Path, kind: str, provenance: hdf5.Provenance) -> bool:
    """Whether `reuse` is on and `path` is what the stage would write."""
    current = config.reuse and hdf5.is_current(
        path, kind, provenance, verify=kind in ("model", "results")
    )
    if current:
        console.say(f"{path} is up to date.")
    return current


def store(run: Config, path: Path, study: Callable[[], Study], origin: hdf5.Provenance) -> None:
    """Write the arrays and metrics of `study` as results, unless they are there."""
    if not reusable(run, path, "results", origin):
        write_results(path, *study(), origin)
        console.say(f"Wrote {path}.")
