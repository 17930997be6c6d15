"""The name of a kernel's file: a hash of everything that goes into its machine code.

numba's own cache watches only a function's own file. Kernels work on raw pointers, so stale code
in a callee would corrupt memory, and not merely give an old answer. Nothing here imports numba, or
needs the package to be source files in a folder.
"""

import contextlib
import functools
import hashlib
import importlib.util
import opcode
import os
import sys
from collections.abc import Iterable, Iterator
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

PACKAGE = Path(__file__).absolute().parents[1]
_NUMBA_SETTINGS = ("BOUNDSCHECK", "CPU_FEATURES", "CPU_NAME", "ENABLE_AVX", "OPT")
_NOP, _RESUME = opcode.opmap["NOP"], opcode.opmap["RESUME"]
_TAKE_CONSTANT = frozenset(opcode.hasconst)


def file_name(function: Any, argument_types: Iterable[str]) -> str:
    """A record's layout is part of the name of its type."""
    digest = _digest(toolchain(), *argument_types, *_ingredients(function, set()))
    return f"{function.__name__}-{digest}.kernel"


def installation() -> str:
    """This environment on this kind of processor. An upgrade in place does not change it."""
    return _digest(sys.prefix, str(PACKAGE), _target())


@functools.cache
def toolchain() -> str:
    """The compiler, our use of it, and the processor."""
    # numba refuses a NumPy that is too new. An empty cache finds that out before a solve does.
    versions = sys.version_info[:2], np.__version__.split(".")[:2], _numba_version()
    lowering = importlib.util.find_spec(f"{__package__}.lowering")
    return _digest(versions, _contents(lowering), _target())


def _digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:24]


def _ingredients(function: Any, seen: set[Any]) -> Iterator[object]:
    """The code of the function and of each kernel that it reaches, with their constants."""
    seen.add(function)
    code, scope = function.__code__, function.__globals__
    yield function.__module__, function.__qualname__, function.__defaults__, code_digest(code)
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
def code_digest(code: CodeType) -> str:
    """The same under `python -OO`, where a docstring becomes a NOP and constants are renumbered."""
    operations, arguments = bytearray(code.co_code[::2]), bytearray(code.co_code[1::2])
    constants = []
    for at in [at for at, operation in enumerate(operations) if operation in _TAKE_CONSTANT]:
        high_byte = arguments[at - 1] if operations[at - 1] == opcode.EXTENDED_ARG else 0
        constants.append(_comparable(code.co_consts[256 * high_byte + arguments[at]]))
        arguments[at] = 0
    first = operations.index(_RESUME) + 1
    while operations[first] == _NOP:
        del operations[first], arguments[first]
    return _digest(operations.hex(), arguments.hex(), constants, code.co_names)


def _comparable(constant: object) -> object:
    """With the same `repr` in every process."""
    if isinstance(constant, frozenset):
        return sorted(map(repr, constant))
    return code_digest(constant) if isinstance(constant, CodeType) else constant


def _contents(spec: Any) -> str:
    """Of a module, which may be in an archive, or have no source."""
    return spec.loader.get_source(spec.name) or code_digest(spec.loader.get_code(spec.name))


def _numba_version() -> str | None:
    if (numba := importlib.util.find_spec("numba")) is None:
        return None
    # This module belongs to the very numba that will be imported. Metadata may be another's.
    if spec := PathFinder.find_spec("numba._version", numba.submodule_search_locations or []):
        return _contents(spec)
    from importlib import metadata

    return next((found.version for found in metadata.distributions(name="numba")), None)


@functools.cache
def _target() -> list[str | None]:
    """The processor, numba's settings for it, and the interpreter's binary interface."""
    found = [os.environ.get(f"NUMBA_{name}") for name in _NUMBA_SETTINGS]
    found.append(getattr(sys, "abiflags", EXTENSION_SUFFIXES[0]))  # Windows has only the suffix
    # Without LLVM nothing is compiled. And it cannot list the features of every processor.
    with contextlib.suppress(ImportError, OSError, RuntimeError):
        import llvmlite.binding as llvm

        found.append(llvm.get_process_triple())
        if os.environ.get("NUMBA_CPU_NAME") != "generic":
            found.append(llvm.get_host_cpu_name())
            found.append(llvm.get_host_cpu_features().flatten())
    return found
