"""The clock, the counters and the audience of one solve."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from cvxpy_persp.compiled import stopwatch
from cvxpy_persp.core.model import Model
from cvxpy_persp.result import Progress, relative_gap


class LimitReached(Exception):  # noqa: N818 - it ends a search in good order
    """The time is up, or the callback asked to stop."""


class Log(Protocol):
    def note(self, message: str) -> None: ...

    def line(self, now: Progress, of_tree: bool) -> None: ...


class Names:
    """What messages call the parts of a presolved model. The user's own names are better."""

    def renewed(self, presolved: Any) -> "Names":
        """For another presolve of the same columns and rows."""
        return self

    def of_column(self, column: int) -> str | None:
        return None

    def of_row(self, row: int) -> str | None:
        return None

    def of_risk(self, risk: int) -> str:
        return f"risk {risk + 1}"


class Monitor:
    def __init__(
        self,
        time_limit: float = math.inf,
        callback: Callable[[Progress], object] | None = None,
        log: Log | None = None,
    ) -> None:
        self._lost = stopwatch.of_this_thread()
        self.started = self._lost.time_not_compiling()
        self.time_limit, self.callback, self.log = time_limit, callback, log
        self.qps = self.pivots = self.nodes = 0
        self.work, self.work_limit = 0, math.inf  # of a tree, in its own units
        self.history: list[Progress] = []
        self.reports_qps = True  # branch and bound reports on its tree instead
        self.stopped, self.was_interrupted, self.names = False, False, Names()
        self._hides_values = False
        self._unit = 1.0  # of the values that are reported to it

    @property
    def seconds(self) -> float:
        return self._lost.time_not_compiling() - self.started

    @property
    def seconds_left(self) -> float:
        return self.time_limit - self.seconds

    @property
    def must_stop(self) -> bool:
        return self.stopped or self.seconds > self.time_limit

    def quiet(self) -> "Monitor":
        """A monitor on the same clock, with counters of its own and no audience."""
        other = Monitor(self.time_limit)
        other._lost, other.started, other.reports_qps = self._lost, self.started, False
        return other

    @contextmanager
    def part(self, watch: Callable[[Progress], None] | None = None) -> Iterator["Monitor"]:
        """A quiet monitor for one solve out of several, whose counts then become this one's."""
        own = self.quiet()
        own.stopped = self.stopped
        if watch and (self.callback or self.log):
            own.callback = lambda now: watch(now) or self.stopped
        try:
            yield own
        finally:
            self.qps, self.pivots = self.qps + own.qps, self.pivots + own.pivots
            self.nodes += own.nodes
            if own.was_interrupted:
                self.interrupt()

    @contextmanager
    def share(self, solves: float) -> Iterator["Monitor"]:
        """For the first of so many solves, with its share of the time that is left."""
        with self.part() as own:
            own.time_limit, own.log = self.seconds + self.seconds_left / solves, self.log
            yield own

    @contextmanager
    def hiding_values(self) -> Iterator[None]:
        """For a search on another objective than the user's, who may still watch and stop it."""
        before, self._hides_values = self._hides_values, True
        try:
            yield
        finally:
            self._hides_values = before

    @contextmanager
    def in_units_of(self, unit: float) -> Iterator[None]:
        """For a solve of the objective over this unit."""
        before, self._unit = self._unit, self._unit * unit
        try:
            yield
        finally:
            self._unit = before

    def interrupt(self) -> None:
        """Ctrl-C ends the search, and whatever loop it is part of."""
        self.stopped = self.was_interrupted = True
        self.note("Interrupted.")

    def check(self) -> None:
        if self.must_stop:
            raise LimitReached

    def note(self, message: str) -> None:
        if self.log:
            self.log.note(message)

    def shown(self, model: Model, value: float) -> float:
        return self._unit * model.as_user_sees(value)

    def report(self, model: Model, t: float, value: float, bound: float) -> None:
        if self._hides_values:
            t, value, bound = math.nan, math.inf, -math.inf
        self.record(t, model.as_user_sees(value), model.as_user_sees(bound))

    def record(self, t: float, value: float, bound: float) -> None:
        """Of values in the user's sense."""
        value, bound = self._unit * value, self._unit * bound
        gap = relative_gap(value, bound)
        progress = Progress(self.seconds, self.qps, self.nodes, t, value, bound, gap)
        self.history.append(progress)
        if self.log:
            self.log.line(progress, of_tree=not self.reports_qps)
        if self.callback and self.callback(progress):
            self.stopped = True
