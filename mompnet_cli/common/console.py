"""Messages, tables and progress bars. Text is always shown as it is, never as markup."""

import logging
import re
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, redirect_stdout
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TextIO, TypeVar

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

Item = TypeVar("Item")
_notices: ContextVar[list[str] | None] = ContextVar("notices", default=None)
_label: ContextVar[str] = ContextVar("label", default="")
_bar = threading.Lock()  # held while a bar is shown
_terminal: ContextVar[TextIO | None] = ContextVar("terminal", default=None)


def _plain(text: str) -> str:
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


@contextmanager
def _holding(variable: ContextVar[Any], value: Item) -> Iterator[Item]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def from_python() -> AbstractContextManager[list[str]]:
    """Inside this, messages go to the logger `mompnet`, and notices to the list it yields."""
    return _holding(_notices, [])


def say(message: str) -> None:
    if _notices.get() is None:
        print(_plain(message), flush=True)
    else:
        logging.getLogger("mompnet").info(message)


def labelled(label: str) -> AbstractContextManager:
    """Inside this, errors and highlights say which job of a sweep they come from."""
    return _holding(_label, f"{label}: ")


@contextmanager
def in_brief(log: Path) -> Iterator[None]:
    """Inside this, all output is added to `log`, and only highlights are shown."""
    file = log.open("a", encoding="utf-8")
    with file, _holding(_terminal, sys.stdout), redirect_stdout(file):
        yield


def highlight(message: str, only_in_brief: bool = False) -> None:
    """A message that a sweep shows too."""
    if not only_in_brief:
        say(message)
    if terminal := _terminal.get():
        print(_plain(f"{_label.get()}{message}") + "\n", end="", file=terminal, flush=True)


def notice(message: str) -> None:
    if (notices := _notices.get()) is None:
        highlight(f"Notice: {message}")
    else:
        notices.append(message)


def error(message: str) -> None:
    print(_plain(f"{_label.get()}Error: {message}"), file=sys.stderr, flush=True)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table whose first column is text and whose others are figures."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for index, name in enumerate(header):
        grid.add_column(Text(_plain(name)), justify="right" if index else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(_plain(str(cell))) for cell in row))
    say(f"\n{title}")
    Console(width=None if sys.stdout.isatty() else 200).print(grid)


def track(label: str, items: Iterable[Item], total: int) -> Iterator[Item]:
    """`items`, with a bar that advances as they are taken."""
    with progress(label, total) as advance:
        for item in items:
            yield item
            advance(1)


@contextmanager
def progress(label: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal, nothing in a log. Yields the function that advances it.

    Work within other work that has a bar shows none.
    """
    if not (sys.stderr.isatty() and _notices.get() is None and _bar.acquire(blocking=False)):
        yield lambda _: None
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    try:
        with bar:
            task = bar.add_task(label, total=total, completed=done)
            yield lambda steps: bar.advance(task, steps)
    finally:
        _bar.release()
