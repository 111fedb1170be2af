"""The folder of one job of a sweep, and the files that it shares with others."""

import itertools
import json
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from mompnet_cli.config.schema import Config
from mompnet_cli.stages.folder import Contents
from mompnet_cli.storage import atomic, hdf5, own_files
from mompnet_cli.storage.lock import exclusive

# The kinds of file that each stage reads.
_INPUTS = {
    "impair": ["paths"],
    "train": ["dataset"],
    "estimate": ["dataset", "model"],
    "evaluate": ["dataset", "model"],
    "correct": ["dataset", "model"],
    "export": ["model"],
}


def folder_name(swept: dict[str, str]) -> str:
    """Such as seed-0_snr_db-5: with no = or comma, so that it can be typed as a run_dir."""
    pairs = [f"{key}-{value}" for key, value in sorted(swept.items()) if key != "run_dir"]
    name = re.sub(r"[^\w.+-]+", "_", "_".join(pairs))
    return (name if len(name) < 200 else f"{name[:180]}-{hdf5.digest([name])}") or "job"


@dataclass(frozen=True)
class JobFolder:
    """What its job.json says."""

    folder: Path
    swept: dict[str, str] = field(default_factory=dict)
    finished: str | None = None  # the launch that last ran it to its end
    # For each kind of file that came from elsewhere: that folder, and the file's identity.
    borrowed: dict[str, tuple[str, str]] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: Path) -> Self:
        """A job whose record cannot be read has not finished."""
        with suppress(OSError, ValueError, TypeError):
            return cls(folder, **json.loads((folder / "job.json").read_bytes()))
        return cls(folder)

    def write(self) -> None:
        record = {"swept": self.swept, "finished": self.finished, "borrowed": self.borrowed}
        atomic.write_json(
            self.folder / "job.json", {k: v for k, v in record.items() if v is not None}
        )

    def is_outdated(self, contents: Contents) -> bool:
        """Whether a file that it still uses has changed in the folder that it came from."""
        for kind, (origin, identity) in self.borrowed.items():
            lender = Contents.of(self.folder / origin)
            has_changed = lender.identity(kind) not in (None, identity)
            if contents.identity(kind) == identity and (has_changed or lender.has_stale(kind)):
                return True
        return False

    def share_trace(self, config: Config) -> None:
        """The first job to need these paths traces them, and the others wait for it."""
        from mompnet_cli.stages import trace

        origin, at_top = trace.provenance(config), config.folder / "paths.h5"
        shared = replace(config, run_dir=str(config.folder / "traces" / origin.recipe))
        with exclusive(shared.folder, wait=True):
            if hdf5.is_current(at_top, "paths", origin):
                atomic.share(at_top, shared.folder / "paths.h5")
            trace.run(shared)
        self._borrow("paths", shared.folder)

    def borrow_inputs(self, stage: str) -> None:
        """Each that the job has not made itself, from the closest earlier job or from run_dir."""
        top, contents = self.folder.parent, Contents.of(self.folder)
        subsets = (
            dict(pairs)
            for size in range(len(self.swept) - 1, 0, -1)
            for pairs in itertools.combinations(self.swept.items(), size)
        )
        lenders = [*(top / folder_name(subset) for subset in subsets), top]
        for kind in _INPUTS.get(stage, []):
            path, (_, identity) = self.folder / f"{kind}.h5", self.borrowed.get(kind, ("", ""))
            lender = next((each for each in lenders if (each / path.name).is_file()), None)
            # Earlier releases made symbolic links.
            is_borrowed = identity == contents.identity(kind) or path.is_symlink()
            if lender and (is_borrowed or not path.exists()):
                self._borrow(kind, lender)
                self._copy_anchors([lender] if kind == "dataset" else [])
        if stage == "train" and not (self.folder / "anchors.csv").exists():
            self._copy_anchors(lenders)

    def _borrow(self, kind: str, lender: Path) -> None:
        source, origin = lender / f"{kind}.h5", os.path.relpath(lender, self.folder)
        self.borrowed[kind] = origin, hdf5.header(source, kind).identity
        self.write()
        atomic.share(source, self.folder / source.name)

    def _copy_anchors(self, lenders: list[Path]) -> None:
        tables = (own_files.latest(lender / "anchors.csv") for lender in lenders)
        if table := next(filter(Path.is_file, tables), None):
            own_files.write(self.folder / "anchors.csv", table.read_bytes())
