"""The interior-point method on a Model: its answers, its certificates and its warm start."""

import math
from collections.abc import Iterator

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines.cone_program import ConeProgram
from cvxpy_persp.engines.interior import search
from cvxpy_persp.engines.interior.iterate import Iterate, edges
from cvxpy_persp.engines.interior.search import DIVERGING, ENDED, FACTORISE, INSIDE, ON_FACE, Search
from cvxpy_persp.engines.interior.units import Units
from cvxpy_persp.engines.protocol import EXACT, CostsTaken
from cvxpy_persp.linalg.ldl.structure import Structure

_FINE_GAP, _SMALL = 1e-11, 5000  # with this few columns and rows, further digits are worth a step


class InteriorEngine:
    name = "interior"
    accuracy = EXACT
    finds_certificates = True
    takes_costs: CostsTaken = "smooth"

    def __init__(self) -> None:
        self._program: ConeProgram | None = None
        self._last: tuple[Iterate, Units, bool] | None = None

    def analyse(self, model: Model) -> Structure:
        """The pattern of the factor, which tells its cost. It is kept while the model's lasts."""
        if self._program is None or self._program.model is not model:
            before, self._program = self._program, ConeProgram(model)
            size, first, second = edges(self._program)
            graph = self._structure.graph if before else None
            is_same = graph and graph.size == size and np.array_equal(graph.first, first)
            if not (graph and is_same and np.array_equal(graph.second, second)):
                self._structure: Structure = Structure.of(size, first, second)
                self._last = None
        return self._structure

    def answers(self, model: Model, monitor: Monitor) -> Iterator[Result]:
        structure, last, self._last = self.analyse(model), self._last, None
        program = self._program
        assert program is not None
        if last and structure is last[0].factor.structure:
            it = Iterate(program, structure, last[1])
            if np.array_equal(it.kind, last[0].kind) and np.array_equal(it.node, last[0].node):
                it.take_over(last[0])
                yield from self._run(program, it, last[1], monitor, True, last[2])
        for natural in (False, True):
            units = Units(program, model.natural_units if natural else None)
            yield from self._run(program, Iterate(program, structure, units), units, monitor)

    def _run(
        self,
        program: ConeProgram,
        it: Iterate,
        units: Units,
        monitor: Monitor,
        is_warm: bool = False,
        is_on_face: bool = False,
    ) -> Iterator[Result]:
        s = Search(it, tries_early=False)
        s.offset = program.model.offset / units.objective
        search.begin(s, is_warm, is_on_face)
        held: list[Result] = []
        last: tuple[Floats, Floats] | None = None
        while (event := search.advance(s)) != ENDED:
            point = units.solution(it.point)
            if event == FACTORISE:
                if monitor.must_stop:
                    yield Result(Status.LIMIT, program.result(*point).x)
                last = last if s.is_on_trial else point
                it.factor.factorise()
                monitor.qps += 1
                if monitor.reports_qps:
                    objective = it.objective * units.objective
                    monitor.report(program.model, math.nan, objective, -math.inf)
            elif event == DIVERGING and (verdict := program.verdict(*point)):
                yield Result(verdict)
            elif event == ON_FACE:
                self._last = it, units, True
                yield program.result(*point)
            elif event == INSIDE:
                self._last = it, units, False
                held.append(program.result(*point))
                if s.gap <= _FINE_GAP or it.total > _SMALL or s.solve_error < math.inf:
                    yield from reversed(held)
                    held.clear()
        yield from reversed(held)
        if last and not s.answers:
            verdict = program.verdict(*last)
            yield Result(verdict) if verdict else program.result(*last)
