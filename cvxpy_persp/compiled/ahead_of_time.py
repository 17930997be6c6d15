"""`python -m cvxpy_persp --compile`: fills the cache now, on several cores."""

import contextlib
import io
import multiprocessing
import os
import signal
import threading
import warnings
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

from cvxpy_persp.compiled import cache, failure, jit, parts, pruning
from cvxpy_persp.compiled.cores import count_cores

_MOST_PROCESSES = 4  # more would mostly repeat each other's kernels, at 0.5 GB each


def fill_cache() -> None:
    """Exits with the reason if an entry is still missing."""
    missing = [entry for entry in parts.entries() if not entry.is_cached()]
    if missing and jit.is_disabled():
        raise SystemExit("cvxpy-persp: nothing can be compiled while numba's JIT is off")
    if (folder := cache.writable_folder()) is not None:
        pruning.prune(folder, [entry.file_name for entry in parts.entries()])
    if folder and missing:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "cvxpy-persp")  # here a failure is an error
            missing[0].load()
            if missing[0].is_cached():  # so the compiler works
                _share_out(missing[1:])
            for entry in missing:  # this process finds out why a worker failed
                if not entry.is_cached():
                    entry.load()
    if not all(entry.is_cached() for entry in missing):
        folders = " or ".join(map(str, cache.folders()))
        reason = failure.reason or f"could not write the kernels to {folders}"
        raise SystemExit(f"cvxpy-persp: {reason}")
    print(f"Compiled into {folder}." if missing else "The cache is already full.")


def _share_out(entries: list[jit.Entry]) -> None:
    """A folder at a time, since its entries share most of their kernels."""
    packages = (entry.py_func.__module__.split(".")[1:-1] for entry in entries)
    folders = list(dict.fromkeys(map(".".join, packages)))
    count = min(len(folders), count_cores(), _MOST_PROCESSES)
    if count > 1:
        with (
            contextlib.suppress(OSError, NotImplementedError, BrokenExecutor),
            ProcessPoolExecutor(
                count, multiprocessing.get_context("spawn"), _follow_parent
            ) as pool,
        ):
            list(pool.map(_compile_quietly, folders))


def _follow_parent() -> None:
    """A worker ends at once with Ctrl-C, and with the process that started it."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


def _compile_quietly(folder: str) -> None:
    with contextlib.redirect_stderr(io.StringIO()):
        for entry in parts.entries(folder):
            if entry.py_func.__module__.rpartition(".")[0].endswith(folder):  # not a subfolder's
                entry.load()
