"""The functions and classes that keys name with `_target_`, as Hydra does."""

import inspect
import sys
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mompnet_cli.common import plugins
from mompnet_cli.common.errors import InputError, require
from mompnet_cli.common.plugins import Call


def call_of(key: str, node: Any) -> Call | None:
    """What the `node` under `key` names, with its arguments. `_target_: null` turns it off."""
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate

    require(
        isinstance(node, Mapping) and "_target_" in node,
        f"{key} names no code. Add +{key}._target_=module.function, or check its spelling.",
    )
    if node["_target_"] is None:
        return None
    name = str(node["_target_"])
    title = f"{key} ({name})"
    _require_callable(name, title)
    with plugins.blamed(title):
        try:
            function = instantiate(node, _partial_=True, _convert_="all")
        except InstantiationException as error:  # An argument may have a `_target_` of its own.
            raise error.__cause__ or error from None
        signature = inspect.signature(function.func)
    try:
        signature.bind_partial(**function.keywords)
    except TypeError as error:
        raise InputError(f"{title} {error}. It takes {', '.join(signature.parameters)}.") from None
    return Call(title, name, function)


def _require_callable(name: str, title: str) -> None:
    """Import its module ourselves, since Hydra would bury a fault in that."""
    module, *rest = name.split(".")
    require(module and rest and all(rest), f"{title} must be written module.function.")
    plugins.load(module, title)
    while (
        rest[1:] and hasattr(sys.modules[module], "__path__") and find_spec(f"{module}.{rest[0]}")
    ):
        module = f"{module}.{rest.pop(0)}"
        plugins.load(module, title)
    found: Any = sys.modules[module]
    for part in rest:
        found = getattr(found, part, None)
    require(callable(found), f"{title} is not there: {module} has no function {'.'.join(rest)}.")


def calls_of(key: str, nodes: Mapping[str, Any]) -> dict[str, Call]:
    """Of a table of them, in its order."""
    calls = {name: call_of(f"{key}.{name}", node) for name, node in nodes.items()}
    return {name: call for name, call in calls.items() if call is not None}


def source_files(modules: Iterable[str], calls: Iterable[Call | None]) -> dict[str, Path]:
    """Of these imported `modules` and `calls`, by the module's name. Results depend on them."""
    names = list(modules)
    for call in filter(None, calls):
        names += [call.name.rpartition(".")[0], plugins.module_of(call.function)]
    files = {name: getattr(sys.modules.get(name), "__file__", None) for name in names}
    return {name: Path(file) for name, file in files.items() if file}
