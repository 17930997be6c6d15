"""Holds BLAS to one thread for as long as any search runs threads of its own."""

import threading
from contextlib import ExitStack


class _SharedLimit:
    """The setting belongs to the process, so the first to enter saves it and the last restores it.

    With a limit each, a search that started second would save 1, and might restore it last.
    """

    def __init__(self) -> None:
        self._lock, self._holders, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._holders:
                self._limit.enter_context(threadpool_limits(1, "blas"))
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.close()


single_thread = _SharedLimit()
