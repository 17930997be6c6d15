"""The time spent compiling kernels, which no solve's time limit is charged with."""

import time


class _Stopwatch:
    """numba compiles one function at a time, with its callees nested inside."""

    def __init__(self) -> None:
        self._total, self._started, self._depth = 0.0, 0.0, 0

    def enter(self) -> None:
        if not self._depth:
            self._started = time.perf_counter()
        self._depth += 1

    def leave(self) -> None:
        self._depth -= 1
        if not self._depth:
            self._total += time.perf_counter() - self._started

    def time_not_compiling(self) -> float:
        return (self._started if self._depth else time.perf_counter()) - self._total


compilation = _Stopwatch()
