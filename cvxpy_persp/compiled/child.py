"""The script that `background` runs: compile the entries named on stdin, and then all others.

It ends when stdin closes, which also happens if its parent is killed.
"""

import contextlib
import importlib
import os
import signal
import sys
import threading
from collections import deque
from pathlib import Path
from types import ModuleType


def _listen(wanted: deque[str]) -> None:
    # Unbuffered, since a daemon thread must hold no lock of sys.stdin when Python shuts down.
    with open(0, "rb", buffering=0, closefd=False) as pipe:
        for line in pipe:
            wanted.append(line.decode().strip())
    os._exit(0)


def _take_turn(folder: Path) -> None:
    """Wait for other processes' children, whose work would only be repeated."""
    with contextlib.suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(os.open(folder / "lock", os.O_CREAT | os.O_RDWR, 0o666), fcntl.LOCK_EX)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a Ctrl-C is meant for the parent's solve
    wanted: deque[str] = deque()
    threading.Thread(target=_listen, args=[wanted], daemon=True).start()
    # The package's __init__ imports CVXPY, which would take all of a short script's time.
    package = sys.modules["cvxpy_persp"] = ModuleType("cvxpy_persp")
    package.__path__ = [str(Path(__file__).parents[1])]
    from cvxpy_persp.compiled import cache, parts

    def compile_wanted() -> None:
        while wanted:
            module, name = wanted.popleft().split(":")
            getattr(importlib.import_module(module), name).load()

    if folder := cache.writable_folder():
        _take_turn(folder)
        compile_wanted()
        for entry in parts.entries():
            if not entry.is_cached():
                entry.load()
            compile_wanted()


if __name__ == "__main__":
    main()
