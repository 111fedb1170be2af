"""Words of the form key=value, in Hydra's grammar."""

import difflib
import re
from functools import cache

from mompnet_cli.common.errors import InputError, require
from mompnet_cli.config.schema import DEFAULTS, GROUPS
from mompnet_cli.config.stage_keys import is_among

# Keys whose values are taken as typed, whatever Hydra's grammar makes of their characters.
_VERBATIM = (
    *("run_dir", "source", "model", "anchors", "field", "scene.file", "axes", "pilots"),
    *("gather.metric", "gather.labels", "gather.x_label"),
)


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def normalized(override: str, sweeping: bool = False) -> str:
    """The override as Hydra needs it, after a check of its key."""
    key, equals, value = key_of(override), *override.partition("=")[1:]
    require(equals or override.startswith("~"), f"'{override}' is not of the form key=value.")
    if key.startswith("hydra"):
        return override
    table = require_key(key)
    special = value == "null" or value.startswith(("'", '"', "[", "{")) or "${" in value
    several = sweeping and "," in value and key != "axes"
    if is_among(key, _VERBATIM) and not special and not several:
        value = quoted(value)
    return f"{'++' if table else ''}{key}={value}" if equals else override


def require_key(key: str) -> str | None:
    """Refuse an unknown key. If it lies in a table whose keys the user chooses, return that."""
    known, tables = _known_keys()
    if key in known:
        return None
    for table in tables:
        if is_among(key, (table,)):
            return table
    close = difflib.get_close_matches(key, known, 1, 0.7)
    close = close or [name for name in known if f".{key}" in f".{name}"]
    hint = f"Did you mean {close[0]}?" if close else "Add --cfg job to list the keys."
    raise InputError(f"There is no key {key}. {hint}")


@cache
def _known_keys() -> tuple[list[str], tuple[str, ...]]:
    """All keys and groups of keys, and those among them that are tables."""
    groups = (key[:end] for key in DEFAULTS for end, sign in enumerate(key) if sign == ".")
    tables = tuple(key for key, value in DEFAULTS.items() if isinstance(value, dict))
    return list(dict.fromkeys([*DEFAULTS, *groups, *GROUPS])), tables


def quoted(text: str) -> str:
    """In Hydra's grammar, a backslash escapes only where it stands before a quote."""
    escaped = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + "\\'" * bool(m[2]), text)
    return f"'{escaped}'"
