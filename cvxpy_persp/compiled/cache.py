"""Machine code on disk, filed under a fingerprint of everything that went into it.

numba's own cache watches only a function's own file. Kernels work on raw pointers, so stale code
in a callee would corrupt memory, and not merely give an old answer.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

_HERE = Path(__file__).parent
_CHECKSUM_BYTES = 4
_NUMBA_SETTINGS = ("BOUNDSCHECK", "CPU_FEATURES", "CPU_NAME", "ENABLE_AVX", "OPT")


def folders() -> list[Path]:
    """All are read, and the first that can be is written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "cvxpy_persp"]
    home = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return [_HERE / "__pycache__", Path(os.path.expanduser(home)) / "cvxpy_persp"]


def writable_folder() -> Path | None:
    for folder in folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder):
                return folder
    return None


def file_name(function: Any, argument_types: Iterable[str]) -> str:
    """A record's layout is part of the name of its type."""
    contents = repr([_toolchain(), *argument_types, *_ingredients(function, set())])
    return f"{function.__name__}-{hashlib.sha256(contents.encode()).hexdigest()[:24]}.kernel"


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
    if (folder := writable_folder()) is None:
        return
    # A full disk costs only another compilation.
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=folder) as staging:
        # Renamed into place, so that another process sees the whole file or none.
        Path(staging, name).write_bytes(_checksum(payload) + payload)
        Path(staging, name).replace(folder / name)


def _checksum(payload: bytes) -> bytes:
    return zlib.crc32(payload).to_bytes(_CHECKSUM_BYTES)


def _ingredients(function: Any, seen: set[Any]) -> Iterator[object]:
    """The code of the function and of each kernel that it reaches, with their constants."""
    seen.add(function)
    code, scope = function.__code__, function.__globals__
    yield function.__module__, function.__qualname__, function.__defaults__
    yield code.co_code, code.co_consts, code.co_names
    values = [scope.get(name) for name in code.co_names]
    modules = [value for value in values if isinstance(value, ModuleType)]
    values += [vars(module).get(name) for module in modules for name in code.co_names]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    for value in values:
        if isinstance(value, int | float | tuple):
            yield value
        elif (callee := getattr(value, "py_func", None)) and callee not in seen:
            yield from _ingredients(callee, seen)


@functools.cache
def _toolchain() -> str:
    """The compiler, our use of it, and the processor, all without importing numba."""
    import llvmlite.binding as llvm

    numba = importlib.util.find_spec("numba")
    assert numba and numba.origin
    sources = Path(numba.origin).with_name("_version.py"), _HERE / "lowering.py"
    settings = [os.environ.get(f"NUMBA_{name}") for name in _NUMBA_SETTINGS]
    parts = [sys.version_info[:2], llvm.get_process_triple(), settings]
    if os.environ.get("NUMBA_CPU_NAME") != "generic":
        with contextlib.suppress(RuntimeError):  # LLVM cannot list the features of every processor
            parts += [llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()]
    return repr([parts, *(zlib.crc32(source.read_bytes()) for source in sources)])
