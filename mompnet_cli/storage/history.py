"""The keys that made a file: those of its own stage, and of every stage before."""

from collections.abc import Mapping
from typing import Any

from mompnet_cli.common.keys import flattened

# For each stage, the dotted keys that it was run with. Those that it inherited are left out.
History = Mapping[str, Mapping[str, Any]]

NOT_RECORDED = "NAME_THIS_FILE"  # in place of the name of an input


def of_earlier_release(kind: str, config: dict[str, Any], inputs: dict[str, str]) -> History:
    """As far as the provenance of a file of format 1 to 3 tells. It names no input files."""
    keys = {
        key.removeprefix("told.").replace("recovery.estimator", "estimator"): value
        for key, value in flattened(config).items()
        if value is not None
    }
    if kind == "model":
        keys |= {"anchors": NOT_RECORDED} if {"anchors", "map"} & inputs.keys() else {}
        keys |= {"model": NOT_RECORDED} if inputs.get("model") != "nominal" else {}
    if kind == "results":
        keys = {key: value for key, value in keys.items() if key.startswith("evaluate.")}
        keys |= {"model": "nominal"} if inputs.get("model") == "nominal" else {}
    of_dataset = "import" if "source" in inputs else "impair"
    stages = {"paths": "trace", "dataset": of_dataset, "model": "train", "results": "evaluate"}
    return {stages[kind]: keys} if kind in stages and config else {}
