"""Starts the process that fills the cache. It is detached, so that no program waits for it."""

import contextlib
import functools
import math
import os
import subprocess
import sys
import time
from typing import Any

from cvxpy_persp.compiled import cache, failure, fingerprint
from cvxpy_persp.compiled.lease import RETRY_SECONDS, Lease

_LOOK_SECONDS = 1.0  # between looks at the lease
_LAUNCH_SECONDS = 20.0
# This go-between ends at once, which leaves the program no child to reap or to be warned about.
_LAUNCHER = """
import os, subprocess, sys
if hasattr(os, "nice"):
    os.nice(10)
child = subprocess.Popen(sys.argv[1:])
os._exit(0)
"""


class _Requests:
    def __init__(self) -> None:
        self._sent: set[str] = set()
        self._next_look = self._next_launch = -math.inf

    def request(self, file_name: str) -> None:
        """Have this entry compiled before those that nobody asked for."""
        if file_name in self._sent and time.monotonic() < self._next_look:
            return
        is_new, self._next_look = file_name not in self._sent, time.monotonic() + _LOOK_SECONDS
        self._sent.add(file_name)
        folder = cache.writable_folder()
        if folder is None or getattr(sys, "frozen", False) or not sys.executable:
            tell("no cache can be filled, so small models run slower. Set NUMBA_CACHE_DIR.")
            return
        try:
            self._send(Lease(folder), file_name if is_new else None)
        except (OSError, subprocess.SubprocessError) as error:
            failure.report(f"the background compiler could not be started: {error}")

    def _send(self, lease: Lease, file_name: str | None) -> None:
        if error := lease.last_error():
            failure.report(f"the background compiler failed. From {lease.log}:\n{error}")
            return
        tell(
            "compiling in the background, which goes on if this program ends; until then solves "
            "are slower. `python -m cvxpy_persp --compile` does it all at once."
        )
        if file_name:
            # The file may be another user's. It only sets the order.
            with contextlib.suppress(OSError), lease.wanted.open("a", encoding="utf-8") as wanted:
                wanted.write(f"{file_name}\n")
        # Seldom, since a child that ended without this entry may well do so again.
        if time.monotonic() > self._next_launch and lease.take():
            self._next_launch = time.monotonic() + RETRY_SECONDS
            try:
                _launch(lease)
            except (OSError, subprocess.SubprocessError):
                lease.release()
                raise


def _launch(lease: Lease) -> None:
    """The child gets none of this process's pipes, nor its working folder, nor its Ctrl-C."""
    try:
        paths = [os.path.abspath(path) for path in sys.path]
    except FileNotFoundError:  # the working folder has been deleted
        paths = list(filter(os.path.isabs, sys.path))
    if (root := str(fingerprint.PACKAGE.parent)) not in paths:
        paths.insert(0, root)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "PYTHONIOENCODING": "utf-8"}
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        environment["NUMBA_CACHE_DIR"] = os.path.abspath(chosen)
    apart: dict[str, Any]
    if sys.platform == "win32":
        flags = subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP
        apart = {"creationflags": flags | subprocess.BELOW_NORMAL_PRIORITY_CLASS}
    else:
        apart = {"process_group": 0}  # in a session of its own, Linux would ignore its priority
    child = [sys.executable, "-P", "-Wignore", "-Xfaulthandler", "-m", f"{__package__}.child"]
    lease.log.unlink(missing_ok=True)
    with lease.log.open("ab") as log:
        subprocess.run(
            [sys.executable, "-I", "-S", "-c", _LAUNCHER, *child, str(lease.folder)],
            env=environment,
            cwd=fingerprint.PACKAGE.anchor,
            # A pipe would also risk a deadlock in NumPy's import on Windows (NumPy issue 24290).
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=log,
            timeout=_LAUNCH_SECONDS,
            check=True,
            **apart,
        )


@functools.cache
def tell(message: str) -> None:
    """Once in a process."""
    if sys.stderr:
        with contextlib.suppress(OSError, ValueError):  # it may be closed, or full
            print(f"cvxpy-persp: {message}", file=sys.stderr)


request = _Requests().request
