"""The end of one solve, in the terms of the program as it was read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_persp.check.verdict import Verdict
from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import NORM, SQUARE, Program
from cvxpy_persp.core.solution import Residuals, Result, Status
from cvxpy_persp.core.tolerances import ROUNDING
from cvxpy_persp.presolve.presolver import presolve
from cvxpy_persp.result import Stats, relative_gap

_UNKNOWN: tuple[float, ...] = (math.nan,)


@dataclass(frozen=True, eq=False)
class Outcome:
    """`result` is the presolved model's, where there is one."""

    result: Result
    stats: Stats
    value: float  # with the offset, to be minimised
    x: Floats | None = None
    multipliers: Floats | None = None  # of the rows, and then of the terms' bodies
    verdict: Verdict | None = None  # if it has passed the check on the way
    may_differ: bool = False  # presolve removed variables, so fixed integers give a second opinion

    @classmethod
    def of(
        cls,
        program: Program,
        status: Status,
        engine: str,
        monitor: Monitor,
        x: Floats | None = None,
        value: float = math.nan,
        bound: float = -math.inf,
        multipliers: Floats | None = None,
    ) -> "Outcome":
        """For a program with no Model. x has the values of its terms too."""
        risks, gap = _UNKNOWN, math.nan
        if x is None:
            value = math.inf if status == Status.INFEASIBLE else -math.inf
            bound = bound if status == Status.LIMIT else value
        else:
            risks, bound = _norms(program, x), min(bound, value)
            gap = relative_gap(value, bound)
        counts, history = (monitor.qps, monitor.pivots, monitor.nodes), tuple(monitor.history)
        bound *= program.sense
        stats = Stats(engine, "exact", risks[0], *counts, bound, gap, history, risks)
        return cls(Result(status, x), stats, value, x, multipliers)

    @property
    def status(self) -> Status:
        return self.result.status

    def with_status(self, status: Status) -> "Outcome":
        return replace(self, result=replace(self.result, status=status), multipliers=None)

    def without_bound(self, sense: float) -> "Outcome":
        return replace(self, stats=replace(self.stats, bound=-sense * math.inf, gap=math.inf))

    def judged(
        self,
        sense: float,
        status: Status,
        x: Floats,
        multipliers: Floats | None,
        value: float,
        bound: float,
        residuals: Residuals,
    ) -> "Outcome":
        """With what the check has made of it."""
        is_closed = self.stats.gap == 0 and multipliers is None and status == Status.OPTIMAL
        bound = (
            value
            if is_closed and abs(value - self.value) <= ROUNDING * abs(value)
            else min(bound, value)
        )
        stats = replace(self.stats, bound=sense * bound, gap=relative_gap(value, bound))
        result = replace(self.result, status=status, residuals=residuals)
        return Outcome(result, stats, value, x, multipliers)


def _norms(program: Program, x: Floats) -> tuple[float, ...]:
    own = (terms for terms in program.terms if terms.kind in (NORM, SQUARE))
    norms = np.concatenate([x[:0], *(x[t.columns] ** (1 / t.degree) for t in own)])
    return tuple(norms.tolist()) or (0.0,)


@debug.suspended()
def risks_at(program: Program, x: Floats) -> tuple[float, ...]:
    """In the order of `explain`. Only presolve can tell which terms are one risk."""
    presolved = presolve(program)
    return tuple(presolved.model.risks.values(np.nan_to_num(presolved.in_model(x))).tolist())


# The last argument is a start: values of the program's columns, with NaN where there are none.
Solve = Callable[[Program, Options, Monitor, Floats | None], Outcome]
