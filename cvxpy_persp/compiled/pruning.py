"""Deletes the files in the cache that no installation can use.

Each installation keeps a manifest there, of where it is and which kernels it loads. Those stay for
as long as it does. Any other file stays until nobody has read it for a month: it may belong to
another machine, or to an environment that has never filled the cache.
"""

import contextlib
import json
import os
import sys
import time
from collections.abc import Iterable
from pathlib import Path

from cvxpy_persp.compiled import cache, fingerprint

_IDLE_SECONDS = 30 * 24 * 3600
_OURS = (".kernel", ".scratch", ".lease", ".log", ".wanted")  # the folder may hold bytecode too
_DAMAGED = (ValueError, KeyError, TypeError)


def prune(folder: Path, needed: Iterable[str]) -> None:
    """`needed` names the files of this installation."""
    places = [sys.prefix, str(fingerprint.PACKAGE)]
    manifest = json.dumps({"places": places, "kernels": list(needed)})
    try:
        cache.replace(folder / f"{fingerprint.installation()}.manifest", manifest.encode())
        kept = {name for path in folder.glob("*.manifest") for name in _claimed_by(path)}
    except (OSError, *_DAMAGED):
        return  # a manifest that cannot be read may claim any file
    for path in folder.iterdir():
        with contextlib.suppress(OSError):
            if path.suffix in _OURS and path.name not in kept and _is_idle(path):
                path.unlink()


def _claimed_by(path: Path) -> list[str]:
    is_old = time.time() > path.stat().st_mtime + _IDLE_SECONDS
    try:
        manifest = json.loads(path.read_bytes())
        if not (is_old and any(map(_is_gone, manifest["places"]))):
            return list(manifest["kernels"])
    except _DAMAGED:
        if not is_old:
            raise
    path.unlink()
    return []


def _is_gone(place: str) -> bool:
    try:
        os.stat(place)
    except OSError as error:  # it may be inside an archive, or in another user's folder
        return isinstance(error, FileNotFoundError)
    return False


def _is_idle(path: Path) -> bool:
    status = path.stat()
    return time.time() > max(status.st_atime, status.st_mtime) + _IDLE_SECONDS
