"""The process that `background` starts: it compiles the entries that are wanted, and then the rest.

It holds the lease that was taken for it. What it leaves on standard error counts as a failure.
"""

import contextlib
import os
import sys
import threading
import time
import traceback
from pathlib import Path
from typing import NoReturn

from cvxpy_persp.compiled import failure, parts, pruning
from cvxpy_persp.compiled.lease import Lease

_LIFE_SECONDS = 1800.0  # what is left by then falls to the next child
_RENEW_SECONDS = 0.5


def _fill_cache(lease: Lease) -> str | None:
    """Returns the reason if an entry is still missing."""
    entries = {entry.file_name: entry for entry in parts.entries()}
    pruning.prune(lease.folder, entries)
    while entries:
        wanted = []
        with contextlib.suppress(OSError, ValueError):
            wanted = lease.wanted.read_text(encoding="utf-8").split()
        entry = entries.pop(next(name for name in [*wanted, *entries] if name in entries))
        if not entry.is_cached():
            entry.load()
            if not (entry.has_failed or entry.is_cached()):  # nor would the others be kept
                return failure.reason or f"{entry.file_name} could not be written"
    return failure.reason


def _renew(lease: Lease) -> None:
    """Ends the process when its time is up, or when somebody deletes the lease or the cache."""
    deadline = time.monotonic() + _LIFE_SECONDS
    with contextlib.suppress(OSError):
        while time.monotonic() < deadline:
            os.utime(lease.path)
            time.sleep(_RENEW_SECONDS)
    _end(lease, None)


def _end(lease: Lease, error: str | None) -> NoReturn:
    with contextlib.suppress(OSError):
        os.ftruncate(sys.stderr.fileno(), 0)  # other packages may have written notices
        os.lseek(sys.stderr.fileno(), 0, os.SEEK_SET)
        print(error or "", end="", file=sys.stderr, flush=True)
        if not error:
            lease.log.unlink()  # Windows refuses, since it is open
    lease.release()
    os._exit(bool(error))


def main(folder: str) -> None:
    lease = Lease(Path(folder))
    threading.Thread(target=_renew, args=[lease], daemon=True).start()
    try:
        error = _fill_cache(lease)
    except Exception:
        error = traceback.format_exc()
    _end(lease, error)


if __name__ == "__main__":
    main(sys.argv[1])
