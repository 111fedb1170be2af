"""Turn what can go wrong into a short message and an exit code."""

import os
import signal
import threading
import traceback
from collections.abc import Callable

from mompnet_cli.common import console
from mompnet_cli.common.errors import InputError

INTERRUPTED = 130  # Standard: a shell's code for Ctrl-C.


def guarded(action: Callable[[], int | None]) -> int:
    """Run `action` and return its exit code. A scheduler's SIGTERM counts as Ctrl-C."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    polite = on_main_thread and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    if polite:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return action() or 0
    except InputError as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            traceback.print_exc()
        console.error(str(error))
    except OSError as error:
        where = f": {error.filename}" if error.filename else ""
        console.error(f"{error.strerror or error}{where}.")
    except MemoryError:
        console.error("Out of memory. Lower memory_mb, or use smaller arrays.")
    except KeyboardInterrupt:
        console.error("Interrupted. Run the same command again: trace and train resume.")
        return INTERRUPTED
    finally:
        if polite:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
    return 1
