"""Settings that state their own meaning and range, for the checks, `--help` and the manual."""

import dataclasses
import json
import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from inspect import cleandoc
from typing import Any, NamedTuple, TypeVar

from mompnet_cli.common.errors import require

Settings = TypeVar("Settings", bound=type)


class Key(NamedTuple):
    name: str  # dotted
    default: str
    meaning: str
    choices: tuple[str, ...] = ()  # if it takes one of a few words


def key(default: Any, meaning: str, allowed: tuple = (), shown: str = "") -> Any:
    """A field of a dataclass.

    `allowed` holds the lowest and the highest number, or all words, that it or each of its entries
    may be. `shown` describes a default that is not the value itself.
    """
    about = {"meaning": meaning, "allowed": allowed, "shown": shown}
    if isinstance(default, list | dict):
        return dataclasses.field(default_factory=lambda: deepcopy(default), metadata=about)
    return dataclasses.field(default=default, metadata=about)


def _leaves(settings: Any, prefix: str) -> Iterator[tuple[str, Any, Any]]:
    for field in dataclasses.fields(settings):
        if dataclasses.is_dataclass(value := getattr(settings, field.name)):
            yield from _leaves(value, f"{prefix}{field.name}.")
        elif "meaning" in field.metadata:
            yield prefix + field.name, value, field.metadata


def _in_words(allowed: tuple) -> str:
    if isinstance(allowed[0], str):
        return " or ".join(filter(None, [", ".join(allowed[:-1]), allowed[-1]]))
    if allowed[1] == math.inf:
        return f"at least {allowed[0]}"
    return f"from {allowed[0]:.10g} to {allowed[1]:.10g}"


def check_keys(settings: Any, prefix: str = "") -> None:
    """Refuse a value that is not finite, or not allowed."""
    for name, values, about in _leaves(settings, prefix):
        for value in values if isinstance(values, list | tuple) else [values]:
            is_finite = not isinstance(value, float) or math.isfinite(value)
            require(is_finite, f"{name} must be a finite number, not {value}.")
            if value is not None and (allowed := about["allowed"]):
                is_word = isinstance(allowed[0], str)
                holds = value in allowed if is_word else allowed[0] <= value <= allowed[1]
                require(holds, f"{name} must be {_in_words(allowed)}, not {value}.")


def values_of(settings: Any) -> dict[str, Any]:
    """By their dotted keys."""
    return {name: value for name, value, _ in _leaves(settings, "")}


def flattened(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values in nested dictionaries, by their dotted keys."""
    flat: dict[str, Any] = {}
    for name, branch in tree.items():
        dotted = f"{prefix}{name}"
        flat |= flattened(branch, f"{dotted}.") if isinstance(branch, dict) else {dotted: branch}
    return flat


def as_typed(value: Any) -> str:
    """As on a command line."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(as_typed, value))}]"
    if isinstance(value, float):
        return f"{value:.10g}"
    return json.dumps(value) if value is None or isinstance(value, bool) else str(value)


def describe_keys(settings: Any) -> Iterator[Key]:
    """With the values of `settings` as the defaults."""
    for name, value, about in _leaves(settings, ""):
        words = tuple(each for each in about["allowed"] if isinstance(each, str))
        default = about["shown"] or ("none" if value is None else as_typed(value))
        choices = ("true", "false") if isinstance(value, bool) else words
        yield Key(name, default, about["meaning"], choices)


def with_arguments(docstring: str | None, arguments: Iterable[str]) -> str:
    """A docstring whose `Args:` section, which is its last, gains these lines."""
    text = cleandoc(docstring or "")
    lines = (textwrap.fill(line, 92, subsequent_indent=4 * " ") for line in arguments)
    heading = "" if "Args:" in text else "\n\nArgs:"
    return text + heading + textwrap.indent("\n" + "\n".join(lines), 4 * " ")


def documented(cls: Settings) -> Settings:
    """Add each key of a public dataclass to its docstring."""
    arguments = (
        f"{name}: {about['meaning']} Default: {about['shown'] or repr(value)}."
        for name, value, about in _leaves(cls(), "")
    )
    cls.__doc__ = with_arguments(cls.__doc__, arguments)
    return cls
