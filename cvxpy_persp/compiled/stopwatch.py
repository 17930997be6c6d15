"""The time lost for want of machine code, which no solve's time limit is charged with."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """It runs while kernels are compiled, loaded or run as plain Python. These may be nested."""

    def __init__(self) -> None:
        self.seconds, self._started, self._depth = 0.0, 0.0, 0

    @contextmanager
    def running(self) -> Iterator[None]:
        if not self._depth:
            self._started = time.perf_counter()
        self._depth += 1
        try:
            yield
        finally:
            if self._depth == 1:
                self.seconds += time.perf_counter() - self._started
            self._depth -= 1

    def time_not_compiling(self) -> float:
        return (self._started if self._depth else time.perf_counter()) - self.seconds


compilation = Stopwatch()  # of the whole process
_threads = threading.local()


def of_this_thread() -> Stopwatch:
    """One thread's compiling does not stop the clock of another's solve."""
    if not hasattr(_threads, "stopwatch"):
        _threads.stopwatch = Stopwatch()
    own: Stopwatch = _threads.stopwatch
    return own
