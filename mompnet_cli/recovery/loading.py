"""Load the compiled searches, or compile them all at once and say so."""

import sys
import threading
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module

import numpy as np
from numba.core import event

from mompnet_cli.physics.manifold import Manifold
from mompnet_cli.recovery.diffuse.cells import Cells
from mompnet_cli.recovery.diffuse.frames import Frame
from mompnet_cli.recovery.diffuse.taps import Taps
from mompnet_cli.recovery.kernels.compiled import cache_folder, prepare
from mompnet_cli.recovery.kernels.dictionary import Dictionary, Task
from mompnet_cli.recovery.kernels.found import Found, Rules
from mompnet_cli.recovery.kernels.holes import Holes
from mompnet_cli.recovery.settings import METHODS, Method

_loading = threading.Lock()


def pursuit(method: Method) -> Callable[..., None]:
    return import_module(f"mompnet_cli.recovery.{method.module}").pursue


class _Announcer(event.Listener):
    def on_start(self, _: event.Event) -> None:
        _announce()

    def on_end(self, _: event.Event) -> None:
        pass


@cache
def _announce() -> None:
    once = "This is done once" if cache_folder() else "Set NUMBA_CACHE_DIR to keep the result"
    print(f"Compiling the searches, in under a minute. {once}.", file=sys.stderr, flush=True)


def load() -> None:
    with _loading:
        _load()


def load_diffuse() -> None:
    """The kernels of the diffuse part and of the Wiener filter, which the paper's method lacks."""
    with _loading:
        _load_diffuse()


@cache
def _load() -> None:
    """Call each kernel on no rows."""
    manifold = Manifold(np.ones((1, 2), complex), np.zeros((1, 2, 1)))
    dictionary = Dictionary.of(manifold, np.zeros((2, 1)))
    tasks = [Task(0, [dictionary] * 3, Holes.of(None), (dictionary.elements,) * 3)]
    found, rows, nothing = Found.empty(0, 1, 3), np.zeros(0, int), np.zeros((0, 4, 2), np.complex64)
    rules = Rules(0, False, 0.0)
    with event.install_listener("numba:compile", _Announcer()):
        for method in METHODS.values():
            prepare(partial(pursuit(method), tasks, rules, [nothing], found.norms, rows, found))


@cache
def _load_diffuse() -> None:
    """Call each on a signal of one value."""
    one = np.ones((1, 1), complex)
    cells = Cells(*[Frame.of(one, one, np.zeros((1, 1)))] * 3)
    with event.install_listener("numba:compile", _Announcer()):
        prepare(partial(cells.estimate, one[None], (one, one), np.ones((1, 1), np.float32)))
        prepare(partial(Taps(one, one).filtered, one))
