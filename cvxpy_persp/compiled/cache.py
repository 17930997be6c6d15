"""Machine code on disk, in folders that processes and environments may share.

`tempfile` is avoided. On Windows it takes a refusal for a clash of names, and retries almost
without end (CPython issue 66305).
"""

import contextlib
import os
import zlib
from pathlib import Path

_CHECKSUM_BYTES = 4


def folders() -> list[Path]:
    """All are read, and the first that can be is written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "cvxpy_persp"]
    home = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return [Path(__file__).with_name("__pycache__"), Path(os.path.expanduser(home), "cvxpy_persp")]


def writable_folder() -> Path | None:
    for folder in folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            probe = _scratch_file(folder)
            probe.touch(exist_ok=False)
            probe.unlink()
            return folder.absolute()
    return None


def read(name: str) -> bytes | None:
    """A damaged file counts as a missing one."""
    for folder in folders():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            payload = stored[_CHECKSUM_BYTES:]
            if payload and stored[:_CHECKSUM_BYTES] == _checksum(payload):
                return payload
    return None


def write(name: str, payload: bytes) -> None:
    if folder := writable_folder():
        with contextlib.suppress(OSError):  # a full disk costs only another compilation
            replace(folder / name, _checksum(payload) + payload)


def replace(path: Path, contents: bytes) -> None:
    """Another process sees the whole file or none."""
    scratch = _scratch_file(path.parent)
    try:
        scratch.write_bytes(contents)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _scratch_file(folder: Path) -> Path:
    return folder / f"{os.urandom(8).hex()}.scratch"


def _checksum(payload: bytes) -> bytes:
    return zlib.crc32(payload).to_bytes(_CHECKSUM_BYTES)
