"""One run at a time in a folder, also on file systems that have no locks."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import SoftFileLease, Timeout

from mompnet_cli.common.errors import InputError, write_error
from mompnet_cli.storage.atomic import permissions

_LEASE_S = 60.0  # Chosen: longer than a network file system takes to show a change.


@contextmanager
def exclusive(folder: Path, wait: bool = False) -> Iterator[None]:
    """Create `folder` and hold it.

    The lock is a marker file that its owner keeps fresh. A dead owner's marker is taken over at
    once on the same host, and from another host after it has gone unrefreshed for a minute. An
    owner that was only suspended for that long stops at its next write.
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
    token = lock.token

    def check_still_held(path: Path) -> None:
        if path.is_relative_to(folder) and getattr(lock.owner, "token", None) != token:
            raise InputError(
                f"This run has lost its lock on {folder}, as happens when it is suspended for over "
                "a minute and another run takes over. It has written nothing since. Run the same "
                "command again when the folder is free."
            )

    permissions.append(check_still_held)
    try:
        yield
    finally:
        permissions.remove(check_still_held)
        lock.release()
