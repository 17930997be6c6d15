"""Keeps HiGHS and the end of the program apart.

Once Python is finalising, it ends any other thread that asks for the GIL by unwinding its stack.
If that stack is in HiGHS, the process aborts. So every search is stopped and awaited before then.
The wait can have no limit: even with its callbacks off, HiGHS takes the GIL to copy them into each
sub-MIP.
"""

import atexit
import contextlib
import os
import threading
from collections.abc import Callable, Iterator


class _Searches:
    def __init__(self) -> None:
        self.forget_all()

    def forget_all(self) -> None:
        """A fork has none of its parent's threads."""
        self._changed, self._is_exiting = threading.Condition(), False
        self._stops: set[Callable[[], None]] = set()

    def abandon_if_exiting(self, solver: threading.Thread) -> None:
        """Silently ends a daemon thread's solve. The program's exit handlers may still solve."""
        if self._is_exiting and solver.daemon:
            raise SystemExit

    @contextlib.contextmanager
    def searching(self, solver: threading.Thread, stop: Callable[[], None]) -> Iterator[None]:
        """Around a search on behalf of the thread `solver`. `stop` asks it to end soon."""
        with self._changed:
            self.abandon_if_exiting(solver)
            self._stops.add(stop)
        try:
            yield
        finally:
            with self._changed:
                self._stops.discard(stop)
                self._changed.notify_all()

    def stop_all(self) -> None:
        with self._changed:
            self._is_exiting = True
            for stop in self._stops:
                stop()
            self._changed.wait_for(lambda: not self._stops)


_searches = _Searches()
abandon_if_exiting, searching = _searches.abandon_if_exiting, _searches.searching
atexit.register(_searches.stop_all)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_searches.forget_all)
