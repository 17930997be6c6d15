"""The interior-point method on a Model: its answers, its certificates and its warm start."""

import math
from collections.abc import Iterator

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines.interior import search
from cvxpy_persp.engines.interior.forces import Forces, read_forces
from cvxpy_persp.engines.interior.iterate import Iterate, edges
from cvxpy_persp.engines.interior.search import DIVERGING, ENDED, FACTORISE, INSIDE, ON_FACE, Search
from cvxpy_persp.engines.interior.units import Units
from cvxpy_persp.engines.model_form import ModelForm
from cvxpy_persp.engines.protocol import EXACT, CostsTaken
from cvxpy_persp.linalg.ldl.structure import Structure

_FINE_GAP, _SMALL = 1e-11, 5000  # with this few columns and rows, further digits are worth a step


class InteriorEngine:
    name = "interior"
    accuracy = EXACT
    finds_certificates = True
    takes_costs: CostsTaken = "smooth"

    def __init__(self) -> None:
        self._form: ModelForm | None = None
        self._last: tuple[Iterate, Units, bool] | None = None

    def analyse(self, model: Model) -> Structure:
        """The pattern of the factor, which tells its cost. It is kept while the model's lasts."""
        if self._form is None or self._form.model is not model:
            before, self._form = self._form, ModelForm(model)
            size, first, second = edges(self._form.cones)
            graph = self._structure.graph if before else None
            is_same = graph and graph.size == size and np.array_equal(graph.first, first)
            if not (graph and is_same and np.array_equal(graph.second, second)):
                self._structure: Structure = Structure.of(size, first, second)
                self._last = None
        return self._structure

    def answers(self, model: Model, monitor: Monitor) -> Iterator[Result]:
        structure, last, self._last = self.analyse(model), self._last, None
        form = self._form
        assert form is not None
        if last and structure is last[0].factor.structure:
            it = Iterate(form.cones, structure, last[1])
            if it.has_shape_of(last[0]):
                it.take_over(last[0])
                yield from self._run(form, it, last[1], monitor, True, last[2])
        for natural in (False, True):
            units = Units(form.cones, form.natural_units() if natural else None)
            yield from self._run(form, Iterate(form.cones, structure, units), units, monitor)

    def _run(
        self,
        form: ModelForm,
        it: Iterate,
        units: Units,
        monitor: Monitor,
        is_warm: bool = False,
        is_on_face: bool = False,
    ) -> Iterator[Result]:
        s = Search(it, tries_early=bool(form.model.smooth) and it.is_cheap)
        s.offset, forces = form.model.offset / units.objective, Forces(form.cones, it, units)

        def answer() -> tuple[Floats, Floats]:
            read_forces(forces, it)
            return it.point[: it.n] * units.of_node[: it.n], forces.value * forces.unit

        search.begin(s, is_warm, is_on_face)
        held: list[Result] = []
        last: tuple[Floats, Floats] | None = None
        while (event := search.advance(s)) != ENDED:
            if event == FACTORISE:
                if monitor.must_stop:
                    yield Result(Status.LIMIT, form.result(*answer()).x)
                last = last if s.is_on_trial else answer()
                it.factor.factorise()
                monitor.qps += 1
                if monitor.reports_qps:
                    objective = it.objective * units.objective
                    monitor.report(form.model, math.nan, objective, -math.inf)
            elif event == DIVERGING and (verdict := form.verdict(*answer())):
                yield Result(verdict)
            elif event == ON_FACE:
                self._last = it, units, True
                yield form.result(*answer())
            elif event == INSIDE:
                self._last = it, units, False
                held.append(form.result(*answer()))
                if s.gap <= _FINE_GAP or it.total > _SMALL or s.solve_error < math.inf:
                    yield from reversed(held)
                    held.clear()
        yield from reversed(held)
        if last and not s.answers:
            verdict = form.verdict(*last)
            yield Result(verdict) if verdict else form.result(*last)
