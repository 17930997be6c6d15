"""Keeps HiGHS and the end of the program apart.

Once Python is finalising, it ends any other thread that asks for the GIL by unwinding its stack.
If that stack is in HiGHS, the process aborts. So every search is stopped and awaited before then.
HiGHS can stop only when it calls back. One that is long in doing so loses its callbacks and is left
running, so it asks for the GIL only if it ends by itself in the very moment that Python does.
"""

import atexit
import contextlib
import os
import threading
from collections.abc import Iterator
from typing import Protocol

_WAIT_SECONDS, _LAST_CALLBACK_SECONDS = 2.0, 0.1


class Search(Protocol):
    def stop(self) -> None: ...

    def drop_callbacks(self) -> None: ...


class _Searches:
    def __init__(self) -> None:
        self.forget_all()

    def forget_all(self) -> None:
        """A fork has none of its parent's threads."""
        self._changed, self._is_exiting = threading.Condition(), False
        self._running: set[Search] = set()

    def abandon_if_exiting(self, solver: threading.Thread) -> None:
        """Silently ends a daemon thread's solve. The program's exit handlers may still solve."""
        if self._is_exiting and solver.daemon:
            raise SystemExit

    @contextlib.contextmanager
    def searching(self, solver: threading.Thread, search: Search) -> Iterator[None]:
        """Around a search on behalf of the thread `solver`."""
        with self._changed:
            self.abandon_if_exiting(solver)
            self._running.add(search)
        try:
            yield
        finally:
            with self._changed:
                self._running.discard(search)
                self._changed.notify_all()

    def stop_all(self) -> None:
        with self._changed:
            self._is_exiting = True
            for search in self._running:
                search.stop()
            self._changed.wait_for(lambda: not self._running, _WAIT_SECONDS)
            for search in self._running:
                search.drop_callbacks()
            self._changed.wait_for(lambda: not self._running, _LAST_CALLBACK_SECONDS)


_searches = _Searches()
abandon_if_exiting, searching = _searches.abandon_if_exiting, _searches.searching
atexit.register(_searches.stop_all)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_searches.forget_all)
