"""What one Problem keeps from solve to solve, and the two ways of solving it again.

The long way reads what has changed, presolves, and starts an engine warm. For a small model most of
that is Python's time, so from its second solve on it gets a compiled plan. Whatever the plan cannot
prove, such as an infeasible day or a change of structure, goes the long way.
"""

import math
import time
import weakref
from functools import partial
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.flat import Flat
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Status
from cvxpy_persp.engines.interior.plan import has_kernels
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.compiled_problem import CompiledProblem
from cvxpy_persp.reduction.jacobians import Values
from cvxpy_persp.reduction.linear_atoms import dense
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from cvxpy_persp.result import Progress, Stats, relative_gap
from cvxpy_persp.solver.dispatch import Solver
from cvxpy_persp.solver.outcome import Outcome, risks_at

# The work of one step of a plan, at which its solve takes as long as the long way's Python: a fixed
# part, and a part for each expression that a Parameter changes.
MOST_WORK, _WORK_PER_EXPRESSION = 250_000, 10_000
_WORK_PER_ENTRY = 10  # at the least
_LEAST_TIME_LIMIT = 0.1  # seconds. A small plan reads no clock
_LONGEST_WAIT = 255  # solves, before a plan that keeps failing is tried again


def allows_plan(options: Options) -> bool:
    """No option may ask for an engine, for a search, or to watch one."""
    is_free = options.qp_solver == "auto" and options.algorithm == "exact" and options.warm_start
    is_watched = options.verbose or options.callback or options.time_limit < _LEAST_TIME_LIMIT
    is_free = is_free and not options.relax
    return is_free and not is_watched and options.tol is None and options.t0 is None


class Session:
    def __init__(self, problem: Any) -> None:
        """It holds the problem's parts and not the problem, which is its weak key."""
        self.parts = SimpleNamespace(objective=problem.objective, constraints=problem.constraints)
        self.reduction, self.solver = PerspectiveReduction(), Solver()
        self.values: Values | None = None  # at the last solve
        self.answer: Any = None  # that the problem got
        self.was_interrupted = self.is_relaxed = False
        self.compiled: CompiledProblem | None = None
        self.is_compiled_answer = False  # the last answer came from it
        self._ids = list(map(id, self.parts.constraints))
        self._parameters: list[Any] = []
        self._wait, self._next_wait, self._most_work = math.inf, 0, 0.0

    def is_of(self, problem: Any) -> bool:
        is_same = problem.objective is self.parts.objective
        return is_same and list(map(id, problem.constraints)) == self._ids

    def solve_compiled(self, monitor: Monitor) -> cvx.Answer | None:
        """None if this solve must go the long way."""
        self.is_compiled_answer, started = False, time.perf_counter()
        if self.compiled is None:
            self._wait -= 1
            if self._wait >= 0 or not has_kernels() or debug.current():
                return None
        values = {parameter.id: cvx.copied_value(parameter) for parameter in self._parameters}
        compiled = self.compiled or self._compile(values)
        if compiled is None or not compiled.solve(values, lambda: monitor.must_stop):
            return None
        self.values, self.is_compiled_answer, self._next_wait = values, True, 0
        found, steps = compiled.plan.check, compiled.plan.search.factorisations
        value, bound = compiled.plan.value_and_bound
        answer = compiled.read.unpacker.answer(cp.OPTIMAL, value, found.x, found.y[1:])
        seconds, bound = time.perf_counter() - started, compiled.read.sense * bound
        gap = relative_gap(answer.opt_val, bound)
        history = (Progress(seconds, steps, 0, math.nan, answer.opt_val, bound, gap),)
        risks = partial(_risks, compiled.read.flat, compiled.plan.monomials.copy(), found.x.copy())
        stats = Stats.with_risks_on_demand(risks, "interior", steps, bound, gap, history)
        answer.attr = cvx.solver_attributes(0.0, seconds, steps, stats)
        return answer

    def _compile(self, values: Values) -> CompiledProblem | None:
        if any(value is None for value in values.values()):
            return None
        compiled = CompiledProblem.of(self.parts, values)
        if compiled is None:
            self._hold_back()
        elif compiled.plan.work > self._most_work:
            self._wait = math.inf
        else:
            self.compiled = compiled
        return self.compiled

    def _hold_back(self) -> None:
        """The next plan takes its units and signs from newer values."""
        self.compiled, self._wait = None, self._next_wait
        self._next_wait = min(2 * self._next_wait + 1, _LONGEST_WAIT)

    def note_long_way(self, outcome: Outcome, could_be_compiled: bool) -> None:
        walker, program = self.reduction.reader.walker, self.reduction.program
        is_first, self.values, self.is_compiled_answer = self.values is None, walker.values, False
        self._parameters = walker.parameters
        if is_first and self._parameters and not (len(program.rows.integer) or program.ratio):
            self._most_work = MOST_WORK + _WORK_PER_EXPRESSION * walker.changing_expressions
            if outcome.stats.qp_solver == "interior" or program.smooth_terms:
                self._most_work = math.inf
            is_small = _WORK_PER_ENTRY * program.entries < self._most_work
            self._wait = 0 if is_small and not self.solver.is_tall(program) else math.inf
        if could_be_compiled and self.compiled and outcome.status == Status.OPTIMAL:
            self._hold_back()


def _risks(flat: Flat, monomials: Floats, x: Floats) -> tuple[float, ...]:
    return risks_at(flat.program_at(monomials), x)


# They are kept beside the problems, which can then still be copied.
sessions: weakref.WeakKeyDictionary[Any, Session] = weakref.WeakKeyDictionary()


def is_current(problem: Any) -> bool:
    """Whether it holds our last answer, and its Parameters still have the values of that solve."""
    session = sessions.get(problem)
    if session is None or session.values is None or not cvx.holds(problem, session.answer):
        return False
    now = {parameter.id: cvx.parameter_value(parameter) for parameter in cvx.parameters_of(problem)}
    return session.is_of(problem) and all(
        now[key] is not None and np.array_equal(dense(now[key]), dense(value))
        for key, value in session.values.items()
        if key in now
    )


def pass_engines_on(old: Any, new: Any) -> None:
    """The new problem differs from the old in its data alone, so it starts from the old's basis."""
    if old in sessions:
        sessions[new] = Session(new)
        sessions[new].solver = sessions.pop(old).solver
