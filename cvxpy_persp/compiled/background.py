"""A child process that fills the cache while this one works, and never outlives it.

A short script ends before the child has done much. So from its second run on it gives the child a
little time at exit, and more each run, until the entries that it missed are cached. A first run
does not wait, since its cache may well be thrown away with its container.
"""

import atexit
import contextlib
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from cvxpy_persp.compiled import cache

# The seconds that each further run adds to the wait at exit. Since the wait grows, even the
# largest kernel on the slowest machine is finished in the end.
_GRACE = 3.0
_POLL = 0.05
_RUNS = "unfinished-runs"  # a file with a byte for each


class _Child:
    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._process: subprocess.Popen[bytes] | None = None
        self._wanted: dict[str, str] = {}  # the file of each entry that this process missed
        self._told: set[str] = set()

    def request(self, entry: str, file_name: str) -> None:
        """Have "module:function" compiled before the entries that nobody asked for."""
        with self._lock:
            if entry not in self._wanted:
                self._wanted[entry] = file_name
                self._send(entry)

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        """While this process compiles for itself, from the kernels that the child has left."""
        self._tell("waiting for the compiler. This happens once, and may take a minute.")
        self._stop()
        yield
        with self._lock:
            for entry in self._missing():
                self._send(entry)

    def finish(self) -> None:
        try:
            if self._process and (folder := cache.writable_folder()):
                self._await(self._process, folder / _RUNS)
        except (KeyboardInterrupt, OSError):
            pass  # the script's own work is done, and the next run carries on from here
        finally:
            self._stop()

    def _await(self, process: "subprocess.Popen[bytes]", runs: Path) -> None:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            with contextlib.suppress(ValueError):  # it may be closed
                stream.flush()
        with runs.open("ab") as tally:
            deadline = time.monotonic() + _GRACE * tally.tell()
            tally.write(b".")
        while process.poll() is None and self._missing():
            if time.monotonic() > deadline:
                return
            time.sleep(_POLL)
        runs.unlink(missing_ok=True)

    def _missing(self) -> list[str]:
        return [entry for entry, name in self._wanted.items() if cache.read(name) is None]

    def _send(self, entry: str) -> None:
        # Without a child, kernels run as Python until the process compiles them for itself.
        with contextlib.suppress(OSError):
            self._process = self._process or self._start()
            if self._process and self._process.stdin:
                self._process.stdin.write(f"{entry}\n".encode())

    def _start(self) -> "subprocess.Popen[bytes] | None":
        if getattr(sys, "frozen", False) or not sys.executable or not cache.writable_folder():
            self._tell("no cache can be filled, so small models run slower. Set NUMBA_CACHE_DIR.")
            return None
        self._tell(
            "compiling in the background, and briefly at exit; until then solves are slower. "
            "`python -m cvxpy_persp --compile` does it all at once."
        )
        return subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("child.py"))],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )

    def _stop(self) -> None:
        with self._lock:
            if process := self._process:
                self._process = None
                with process:  # which closes the pipe and reaps it
                    process.kill()

    def _tell(self, message: str) -> None:
        if message not in self._told and sys.stderr:
            self._told.add(message)
            print(f"cvxpy-persp: {message}", file=sys.stderr)

    def disown(self) -> None:
        """In a fork, the child is another process's. It must still see that one's pipe close."""
        if self._process and self._process.stdin:
            self._process.stdin.close()
            self._process.returncode = 0
        self._lock, self._process, self._wanted = threading.RLock(), None, {}


_child = _Child()
request, suspended = _child.request, _child.suspended
atexit.register(_child.finish)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_child.disown)
