"""One run at a time in a folder, also on file systems that have no locks."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import SoftFileLease, Timeout

from mompnet_cli.errors import InputError
from mompnet_cli.storage.atomic import write_error

_LEASE_S = 60.0


@contextmanager
def exclusive(folder: Path, wait: bool = False) -> Iterator[None]:
    """Create `folder` and hold it.

    The lock is a marker file that its owner keeps fresh. A dead owner's marker is taken over at
    once on the same host, and from another host after it has gone unrefreshed for a minute.
    """
    lock = SoftFileLease(folder / ".lock", lease_duration=_LEASE_S)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        owner = lock.owner
        elsewhere = owner is not None and owner.hostname != socket.gethostname()
        lock.acquire(timeout=-1 if wait else 1.2 * _LEASE_S if elsewhere else 1)
    except Timeout as error:
        owner = lock.owner
        who = f" (process {owner.pid} on {owner.hostname})" if owner else ""
        raise InputError(
            f"Another run{who} is using {folder}. Wait for it, or choose another run_dir. "
            f"If there is none, delete {lock.lock_file}."
        ) from error
    except OSError as error:
        raise write_error(folder, error) from error
    try:
        yield
    finally:
        lock.release()
