"""The files through which the processes of one installation share one background compiler.

The lease is a file that its holder keeps touching. Unlike a lock of the operating system, it can be
taken by one process for another on every platform, and over a network.
"""

import contextlib
import time
from pathlib import Path

from cvxpy_persp.compiled import fingerprint

_LAPSE_SECONDS = 60.0  # long enough for a child to start on a busy machine
RETRY_SECONDS = 3600.0  # after a failure, which may have been a full disk


class Lease:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.path = folder / f"{fingerprint.installation()}-{fingerprint.toolchain()[:8]}.lease"
        self.log = self.path.with_suffix(".log")  # the child's standard error
        self.wanted = self.path.with_suffix(".wanted")  # a kernel's file on each line

    def is_held(self) -> bool:
        return _is_younger(self.path, _LAPSE_SECONDS)

    def take(self) -> bool:
        if self.path.exists() and not self.is_held():  # its holder was killed
            self.path.unlink(missing_ok=True)
        try:
            self.path.touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    def release(self) -> None:
        for path in (self.wanted, self.path):
            with contextlib.suppress(OSError):
                path.unlink()

    def last_error(self) -> str:
        """Of a child that has lately failed. One that succeeds leaves nothing in its log."""
        with contextlib.suppress(FileNotFoundError):
            if not self.is_held() and _is_younger(self.log, RETRY_SECONDS):
                return self.log.read_text(encoding="utf-8", errors="replace").strip()
        return ""


def _is_younger(path: Path, seconds: float) -> bool:
    try:
        return abs(time.time() - path.stat().st_mtime) < seconds  # a clock may have been set back
    except FileNotFoundError:
        return False
