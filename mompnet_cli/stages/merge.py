"""`mompnet merge`: one paths.h5 from the shards of a trace."""

from dataclasses import replace

from mompnet_cli.common import console
from mompnet_cli.common.errors import require
from mompnet_cli.common.rows import concatenate
from mompnet_cli.config.schema import Config
from mompnet_cli.storage import hdf5
from mompnet_cli.storage.paths import read_trace, write_trace


def run(config: Config) -> None:
    found = (config.folder.glob(f"{depth}paths.shard-*-of-*[0-9].h5") for depth in ("", "*/"))
    files = sorted(file for files in found for file in files)
    require(
        files, f"{config.folder} holds no shards. Trace with trace.shards=N trace.shard=0 to N-1."
    )
    shards, wholes, totals = {}, {}, set()
    for file in files:
        origin = hdf5.header(file, "paths").provenance
        settings = origin.config["trace"]
        shards[settings["shard"]] = file
        totals.add(settings["shards"])
        keys = {**origin.history["trace"], "trace.shard": 0, "trace.shards": 1}
        unsplit = origin.config | {"trace": settings | {"shard": 0, "shards": 1}}
        whole = replace(origin, config=unsplit, history={"trace": keys})
        wholes[whole.recipe] = whole
    require(
        len(wholes) == len(totals) == 1,
        f"The shards in {config.folder} come from traces with different settings. "
        "Remove the stray ones.",
    )
    lacking = [str(shard) for shard in range(totals.pop()) if shard not in shards]
    require(not lacking, f"Shards are missing. Trace trace.shard={','.join(lacking)} first.")

    traces = [read_trace(shards[shard]) for shard in sorted(shards)]
    merged = replace(traces[0], links=concatenate([trace.links for trace in traces]))
    write_trace(config.folder / "paths.h5", merged, whole)
    console.say(
        f"Wrote {config.folder / 'paths.h5'}: {len(merged.links)} links from {len(traces)} shards."
    )
