"""An integer model with no nonlinear term: HiGHS searches, and its answers are checked here."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from cvxpy_persp.continuous.solver import ContinuousSolver
from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats, length
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import LimitReached, Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines import selection
from cvxpy_persp.integer.fix_and_solve import FixAndSolve, Incumbent
from cvxpy_persp.integer.gap import Gap
from cvxpy_persp.integer.highs.run import POLL_SECONDS, HighsRun, ModelStatus
from cvxpy_persp.integer.structure import preparation, tightening
from cvxpy_persp.presolve import lowering

_REPORT_SECONDS = 0.25
_LIMITS = (ModelStatus.kTimeLimit, ModelStatus.kSolutionLimit, ModelStatus.kInterrupt)
# Its presolve does not always tell these apart, even where it names one.
_NO_OPTIMUM = (ModelStatus.kInfeasible, ModelStatus.kUnbounded, ModelStatus.kUnboundedOrInfeasible)


class UnprovedError(Exception):
    """HiGHS gave no answer that passes our checks. `best` is a point that did, if any."""

    def __init__(self, reason: str, best: Floats | None = None) -> None:
        super().__init__(reason)
        self.best = best


def solve(model: Model, options: Options, monitor: Monitor, start: Floats | None) -> Result:
    """`start` may hold NaN. Its integers, if they are all there, give the first incumbent."""
    monitor.reports_qps = False
    with debug.suspended():  # the tree follows it, if that takes over
        prepared = preparation.prepare(model)
    if prepared is None:
        return Result(Status.INFEASIBLE)
    form = lowering.with_epigraphs(prepared.model)
    search, padding = _Search(form.model, options, monitor), np.zeros(form.model.n - model.n)

    def undone(result: Result) -> Result:
        return prepared.undo(form.undo(result))

    try:
        return undone(
            search.run(None if start is None else np.append(prepared.in_model(start), padding))
        )
    except NumericalError as error:
        raise UnprovedError(str(error), undone(Result(Status.LIMIT, search.best_point)).x) from None
    except KeyboardInterrupt:
        monitor.interrupt()
        return undone(Result(Status.LIMIT, search.best_point, bound=search.bound))


class _Search:
    def __init__(self, model: Model, options: Options, monitor: Monitor) -> None:
        self._model, self._options, self._monitor = model, options, monitor
        self._linear = model.without_risks()
        self._fix_and_solve = FixAndSolve(self._linear, "simplex")
        self._best: Incumbent | None = None
        self.bound = -math.inf

    @property
    def best_point(self) -> Floats | None:
        return self._best.x if self._best else None

    def run(self, start: Floats | None) -> Result:
        monitor = self._monitor
        if start is not None and np.isfinite(start[self._model.integer]).all():
            self._offer(start, Monitor().quiet())  # off the clock: never worse than the start
        options = replace(self._options, node_limit=self._options.node_limit - monitor.nodes)
        if monitor.must_stop or options.node_limit < 1:
            return Result(Status.LIMIT, self.best_point)
        run = HighsRun(self._linear, options, monitor.seconds_left, self.best_point)
        try:
            self._follow(run)
        except KeyboardInterrupt:
            run.stop()  # a second Ctrl-C does not wait for HiGHS to notice the first
            raise
        except BaseException:
            run.close()
            raise
        run.close()
        monitor.pivots += run.pivots
        if run.status == ModelStatus.kTimeLimit and not monitor.must_stop:
            return self.run(None)  # its clock ran on while ours stood still for the compiler
        if run.has_big_m and run.status not in _LIMITS:
            raise NumericalError("a big M is too large for HiGHS's tolerances to prove anything")
        if run.status in _NO_OPTIMUM:
            return self._without_optimum(run)
        if run.status != ModelStatus.kOptimal and run.status not in _LIMITS:
            raise NumericalError(f"HiGHS ended with the status {run.status.name}")
        self.bound, doubt = run.bound, self._doubt(run)
        if doubt and run.status == ModelStatus.kOptimal:
            raise NumericalError(doubt)
        if best := self._best:
            self.bound = Gap.of(self._model, self._options).reported(best.x, best.value, self.bound)
        self._report()
        return Result(Status.LIMIT if doubt else Status.OPTIMAL, self.best_point, bound=self.bound)

    def _follow(self, run: HighsRun) -> None:
        """Check and report the run's points until it ends."""
        monitor, earlier_nodes, last_point = self._monitor, self._monitor.nodes, None
        next_report, has_ended = monitor.seconds + _REPORT_SECONDS, False
        run.start()
        while not has_ended:
            try:
                run.has_news.wait(POLL_SECONDS)
                run.has_news.clear()
                is_last, point, before = run.has_ended.is_set(), run.point, self._best
                monitor.nodes = earlier_nodes + run.nodes
                if point is not None and point is not last_point:
                    # Off the clock, or a point found just before the limit would be lost.
                    self._offer(point, Monitor().quiet())
                has_ended, last_point = is_last, point
                if not has_ended and (self._best is not before or monitor.seconds > next_report):
                    self.bound = run.bound if run.bound < math.inf else self.bound
                    next_report = monitor.seconds + _REPORT_SECONDS
                    self._report()
            except KeyboardInterrupt:
                if monitor.stopped:
                    raise
                monitor.interrupt()
            if monitor.must_stop:
                run.stop()

    def _offer(self, guess: Floats, clock: Monitor) -> None:
        with contextlib.suppress(NumericalError, LimitReached):
            found = self._fix_and_solve.complete(guess, clock)
            if found and (self._best is None or found.value < self._best.value):
                self._best = found
        self._monitor.qps += clock.qps
        self._monitor.pivots += clock.pivots

    def _report(self) -> None:
        if self._monitor.stopped:
            return
        best = self._best
        t = length(self._model.risk.residual(best.x)) if best else math.nan
        value = best.value if best else math.inf
        self._monitor.report(self._model, t, value, min(self.bound, value))

    def _doubt(self, run: HighsRun) -> str | None:
        """Why the run's bound does not prove the best point optimal. A refuted bound is dropped."""
        model, best = self._model, self._best
        if best is None or not best.is_accurate:
            return "HiGHS's point is not feasible once its integers are whole"
        allowed = Gap.of(model, self._options).allowed(best.x, best.value)
        if run.bound > best.value + max(allowed, run.leaks):
            self.bound = -math.inf
            return "a feasible point is better than HiGHS's bound"
        if not run.is_trusted(allowed):
            self.bound = -math.inf
            return "the costs span more than HiGHS resolves"
        if not best.value - run.bound <= allowed:
            return "HiGHS's point misses its bound once its integers are whole"
        return None

    def _without_optimum(self, run: HighsRun) -> Result:
        """Unbounded, if the relaxation is and there is an integer point: the data are rational."""
        model, monitor, point = self._linear, self._monitor, self.best_point
        self.bound = -math.inf
        if not model.c.any():
            if point is not None or run.status == ModelStatus.kUnbounded:
                raise NumericalError("HiGHS found no optimum, though any feasible point is one")
            return Result(Status.INFEASIBLE)
        if point is None:
            with monitor.hiding_values():
                found = _Search(tightening.without_objective(model), self._options, monitor).run(
                    None
                )
            if found.x is None:
                return Result(found.status)
            point = found.x
            self._best = Incumbent(point, model.objective(point))
        relaxed = ContinuousSolver(selection.create("simplex", model)).solve(model, monitor)
        if relaxed.status == Status.LIMIT:
            return Result(Status.LIMIT, point)
        if relaxed.status != Status.UNBOUNDED:
            raise NumericalError("HiGHS found no optimum, though there is one")
        return Result(Status.UNBOUNDED)
