"""A user's own code: importing it, calling it, and saying in one line where it failed."""

import inspect
import re
import sys
import threading
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module, invalidate_caches
from pathlib import Path
from typing import Any

import numpy as np

from mompnet_cli.common.errors import InputError, require

_PACKAGE = __name__.partition(".")[0]
_ELSEWHERE = (sys.prefix, sys.base_prefix, str(Path(__file__).parents[1]), "<")
_loaded: set[str] = set()  # the packages that the user has named, wherever they are installed
_turns: dict[str, threading.Lock] = defaultdict(threading.Lock)  # by a call's title


def load(module: str, title: str) -> None:
    """Import a module that is installed or in the working folder."""
    if str(Path.cwd()) not in sys.path:  # A console script leaves the working folder out.
        sys.path.append(str(Path.cwd()))
    invalidate_caches()
    _loaded.add(module.partition(".")[0])
    with blamed(title):
        try:
            import_module(module)
        except ModuleNotFoundError as error:
            require(
                not f"{module}.".startswith(f"{error.name}."),
                f"{title} cannot be imported: there is no module {module}. It must be installed "
                "or in the working folder.",
            )
            raise


@contextmanager
def blamed(title: str) -> Iterator[None]:
    """Turn a fault into one line that begins with `title` and has its place in the user's code."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{title} failed: {_described(error)}. HYDRA_FULL_ERROR=1 shows the traceback."
        ) from error


def _described(error: BaseException) -> str:
    places = [
        f" at {Path(frame.f_code.co_filename).name}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] in _loaded - {_PACKAGE}
        or not frame.f_code.co_filename.startswith(_ELSEWHERE)
    ]
    in_bold = re.search(r"\x1b\[1m(.*?)\x1b\[0m", str(error), re.DOTALL)  # as Keras marks the cause
    text = " ".join((in_bold[1] if in_bold else str(error)).split())[:200].rstrip(".")
    return f"{type(error).__name__}{places[-1] if places else ''}: {text}"


def module_of(function: Any) -> str:
    """Where it is defined, even if some of its arguments are bound."""
    return getattr(getattr(function, "func", function), "__module__", None) or "builtins"


@dataclass(frozen=True)
class Call:
    """A function, a class or an instance, which is given the inputs that it names."""

    title: str  # for messages, as in "evaluate.baselines.fft (mine.threshold)"
    name: str  # as `_target_` has it
    function: Callable[..., Any]  # with any arguments of its own already bound
    is_shipped: bool = False  # Other code gets copies of the arrays, from one thread at a time.

    @property
    def target(self) -> Any:
        """The function without its bound arguments."""
        return getattr(self.function, "func", self.function)

    @property
    def arguments(self) -> dict[str, Any]:
        return dict(getattr(self.function, "keywords", {}))

    @cached_property
    def inputs(self) -> dict[str, bool]:
        """The parameters that are not bound yet, and whether each needs a value."""
        with blamed(self.title):
            parameters = inspect.signature(self.function).parameters.values()
        return {
            each.name: each.default is each.empty
            for each in parameters
            if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
            and each.name not in self.arguments
        }

    def __call__(self, offered: object, *arguments: Any) -> Any:
        """With the first `arguments`, and by name with attributes of `offered`."""
        known = [name for name in dir(offered) if not name.startswith("_")]
        named = list(self.inputs)[len(arguments) :]
        for name in named:
            require(
                name in known or not self.inputs[name],
                f"{self.title} asks for {name}, which is none of {', '.join(known)}. Rename it, "
                "or give it as a key beside _target_.",
            )
        keywords = {name: self._spared(getattr(offered, name)) for name in named if name in known}
        with nullcontext() if self.is_shipped else _turns[self.title], blamed(self.title):
            return self.function(*map(self._spared, arguments), **keywords)

    def _spared(self, value: Any) -> Any:
        return value.copy() if isinstance(value, np.ndarray) and not self.is_shipped else value

    def instance(self, offered: object = None) -> "Call":
        """Of a class, which may name inputs too. A function stands for itself."""
        if not inspect.isclass(self.target):
            return self
        made = self(offered)
        require(callable(made), f"{self.title} cannot be called. Give it a method __call__.")
        return replace(self, function=made)

    def numbers(self, result: object, shape: tuple[int | None, ...], what: str) -> np.ndarray:
        """What it returned, which must be `what` in this `shape`. None stands for any length."""
        with blamed(self.title):
            array = np.asarray(result)
        fits = array.ndim == len(shape) and array.dtype.kind in "cfiu"
        got = "nothing" if result is None else f"{array.dtype} of shape {array.shape}"
        require(
            fits and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True)),
            f"{self.title} returned {got}. It must return {what} of the shape "
            f"{str(shape).replace('None', 'K')}.",
        )
        return array
