"""The interior-point iteration: when to answer, when to give up, and the warm start."""

import math
from collections.abc import Iterator

import numpy as np

from cvxpy_persp.core.arrays import Floats, length, peak
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines.cone_program import ConeProgram
from cvxpy_persp.engines.interior import newton_system, steps
from cvxpy_persp.engines.interior.iterate import COLUMN, Iterate, edges
from cvxpy_persp.engines.interior.units import Units
from cvxpy_persp.engines.protocol import EXACT, CostsTaken
from cvxpy_persp.linalg.ldl.structure import Structure

_MAX_STEPS = 150
_GAP = 1e-8  # relative, at which the first answer is offered: inside what the check allows
_FINE_GAP, _SMALL = 1e-11, 5000  # with this few columns and rows, further digits are worth a step
_CANCELLED = 1e-3  # the share of its terms that the objective counts as, at the least
_NEGLIGIBLE_GAP = 1e-14  # scaled; where the optimum is zero, no relative gap is ever reached
_LEAST_GAP = 1e-22
_NEARLY_FEASIBLE = 1e-6  # scaled; from here one more solve removes the residuals
_MAX_ANSWERS = 5  # from one run: by then rounding has the last word
_PATIENCE = 12  # steps in which the error must halve
_DIVERGED = 1e5  # a scaled x or y this large is tried as a certificate, and again at each 100-fold
_INEXACT = 0.01  # a step's residual, beside the error that it should remove
_RETUNING, _WORSE, _PIVOT_RANGE = 0.01, 3.0, (1e-17, 1e-7)
_WARM_MARGIN = 0.03  # how far back from the last solution a re-solve starts


class InteriorEngine:
    name = "interior"
    accuracy = EXACT
    finds_certificates = True
    takes_costs: CostsTaken = "smooth"

    def __init__(self) -> None:
        self._program: ConeProgram | None = None
        self._last: tuple[Iterate, Units] | None = None

    def analyse(self, model: Model) -> Structure:
        """The pattern of the factor, which tells its cost. It is kept while the model's lasts."""
        if self._program is None or self._program.model is not model:
            before, self._program = self._program, ConeProgram(model)
            size, first, second = edges(self._program)
            graph = self._structure.graph if before else None
            is_same = graph and graph.size == size and np.array_equal(graph.first, first)
            if not (graph and is_same and np.array_equal(graph.second, second)):
                self._structure: Structure = Structure(size, first, second)
                self._last = None
        return self._structure

    def answers(self, model: Model, monitor: Monitor) -> Iterator[Result]:
        structure, last, self._last = self.analyse(model), self._last, None
        program = self._program
        assert program is not None
        if last and structure is last[0].factor.structure:
            it = Iterate(program, structure, last[1])
            if np.array_equal(it.kind, last[0].kind) and np.array_equal(it.node, last[0].node):
                _start_from(it, last[0])
                yield from self._run(program, it, last[1], monitor)
        for natural in (False, True):
            units = Units(program, natural)
            it = Iterate(program, structure, units)
            steps.prepare_start(it)
            newton_system.measure(it)
            _factorise(it)
            steps.start(it)
            yield from self._run(program, it, units, monitor)

    def _run(
        self, program: ConeProgram, it: Iterate, units: Units, monitor: Monitor
    ) -> Iterator[Result]:
        def solution() -> tuple[Floats, Floats]:
            x, y = it.point[: it.n], it.point[it.n : it.total]
            return x * units.of_node[: it.n], y * (units.objective / units.of_node[it.n :])

        least, deadline, runaway, regulariser = math.inf, _PATIENCE, _DIVERGED, _Regulariser()
        held: list[Result] = []
        gap_before = math.inf
        answers, last, offset = 0, None, program.model.offset / units.objective
        for count in range(_MAX_STEPS):
            newton_system.measure(it)
            if monitor.must_stop:
                yield Result(Status.LIMIT, program.result(*solution()).x)
            if not it.gap >= 0 or count > deadline or answers == _MAX_ANSWERS:
                break
            last, gap = solution(), _relative_gap(it, offset) if count else math.inf
            # A square that ends at zero needs twice the digits, and gets them while they come.
            if gap == 0 and _LEAST_GAP < it.gap < gap_before / 2 and not answers:
                gap = math.inf
            gap_before = it.gap
            if gap <= _GAP:
                steps.restore_feasibility(it)
                newton_system.measure(it)
                answers, self._last = answers + 1, (it, units)
                held.append(program.result(*solution()))
                if gap <= _FINE_GAP or it.total > _SMALL or regulariser.is_struggling:
                    yield from reversed(held)
                    held.clear()
            if (reach := peak(it.point)) > runaway:
                runaway = 100 * reach
                if verdict := program.verdict(*last):
                    yield Result(verdict)
            error = max(it.primal_error, it.dual_error, it.gap / (it.constraints + 1))
            if error < least / 2:
                least, deadline = error, count + _PATIENCE
            _factorise(it)
            steps.step(it)
            regulariser.adapt(it, error)
            monitor.qps += 1
            if monitor.reports_qps:
                monitor.report(program.model, math.nan, it.objective * units.objective, -math.inf)
        yield from reversed(held)
        if last and not answers:
            verdict = program.verdict(*last)
            yield Result(verdict) if verdict else program.result(*last)


def _relative_gap(it: Iterate, offset: float) -> float:
    if max(it.primal_error, it.dual_error) > _NEARLY_FEASIBLE:
        return math.inf
    size = min(abs(it.objective), abs(it.objective + offset))
    size += _CANCELLED * it.objective_terms * (not offset)
    return 0.0 if it.gap <= _NEGLIGIBLE_GAP else it.gap / (size + _NEGLIGIBLE_GAP)


class _Regulariser:
    """Too large a least pivot hides small eigenvalues, and too small a one rounds badly.

    When steps become inexact it moves one way, and turns round if that made them worse.
    """

    def __init__(self) -> None:
        self._factor, self._before = _RETUNING, math.inf

    @property
    def is_struggling(self) -> bool:
        return self._before < math.inf

    def adapt(self, it: Iterate, error: float) -> None:
        if it.solve_error <= max(_INEXACT * error, _NEGLIGIBLE_GAP):
            self._before = math.inf
            return
        if it.solve_error > _WORSE * self._before:
            self._factor = 1 / self._factor
        self._before = it.solve_error
        it.factor.least_pivot = float(np.clip(it.factor.least_pivot * self._factor, *_PIVOT_RANGE))


def _factorise(it: Iterate) -> None:
    newton_system.fill(it)
    # Costs are about one, so a column's pivot goes with one over the size of x.
    it.factor.balance = math.sqrt(it.n) / (length(it.point[: it.n]) or math.sqrt(it.n))
    it.factor.factorise()


def _start_from(it: Iterate, last: Iterate) -> None:
    stays = np.flatnonzero(it.kind[: it.n] != COLUMN)
    fixed = it.point[stays]
    it.point[:], it.slack[:], it.dual[:] = last.point, last.slack, last.dual
    it.point[stays], it.usual_slack, it.usual_dual = fixed, last.usual_slack, last.usual_dual
    steps.recentre(it, _WARM_MARGIN)
