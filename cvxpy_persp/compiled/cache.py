"""Machine code on disk, filed under a fingerprint of everything that went into it.

numba's own cache watches only a function's own file. Kernels work on raw pointers, so stale code
in a callee would corrupt memory, and not merely give an old answer.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core import caching, compiler, serialize

_HERE = Path(__file__).parent
_CHECKSUM_BYTES = 4


def folders() -> list[Path]:
    """All are read, and the first that can be is written."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR) / "cvxpy_persp"]
    home = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return [_HERE / "__pycache__", Path(os.path.expanduser(home)) / "cvxpy_persp"]


def _ingredients(function: Any, seen: set[Any]) -> Iterator[object]:
    """The code of the function and of each kernel that it reaches, with their constants."""
    seen.add(function)
    code, scope = function.__code__, function.__globals__
    yield function.__module__, function.__qualname__, function.__defaults__
    yield code.co_code, code.co_consts, code.co_names
    values = [scope.get(name) for name in code.co_names]
    modules = [value for value in values if isinstance(value, ModuleType)]
    values += [vars(module).get(name) for module in modules for name in code.co_names]
    for value in values:
        if isinstance(value, int | float | tuple):
            yield value
        elif (callee := getattr(value, "py_func", None)) and callee not in seen:
            yield from _ingredients(callee, seen)


def fingerprint(function: Any) -> bytes:
    tools = [(_HERE / name).read_bytes() for name in ("jit.py", "record.py")]
    versions = numba.__version__, sys.version_info[:2], numba.config.BOUNDSCHECK
    return repr([versions, tools, *_ingredients(function, set())]).encode()


class KernelCache(caching.NullCache):
    """A damaged file counts as a missing one. A record's layout is part of the signature."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def _name(self, signature: Any, codegen: Any) -> str:
        target = repr([tuple(map(str, signature)), codegen.magic_tuple()]).encode()
        digest = hashlib.sha256(fingerprint(self._function) + target).hexdigest()
        return f"{self._function.__name__}-{digest[:24]}.kernel"

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        target_context.refresh()
        name = self._name(signature, target_context.codegen())
        for folder in folders():
            with contextlib.suppress(OSError):
                stored = (folder / name).read_bytes()
                payload = stored[_CHECKSUM_BYTES:]
                if payload and stored[:_CHECKSUM_BYTES] == _checksum(payload):
                    return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        name, payload = self._name(signature, compiled.codegen), serialize.dumps(compiled._reduce())
        for folder in folders():
            with contextlib.suppress(OSError):  # a full disk costs only another compilation
                folder.mkdir(parents=True, exist_ok=True)
                # Renamed into place, so that another process sees the whole file or none.
                with tempfile.TemporaryDirectory(dir=folder) as staging:
                    Path(staging, name).write_bytes(_checksum(payload) + payload)
                    Path(staging, name).replace(folder / name)
                return


def _checksum(payload: bytes) -> bytes:
    return zlib.crc32(payload).to_bytes(_CHECKSUM_BYTES)
