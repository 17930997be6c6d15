"""Takes a continuous model to one engine after another, until an answer passes the check."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

from cvxpy_persp.check.of_model import Shortcut
from cvxpy_persp.check.verdict import is_nearer
from cvxpy_persp.continuous import direct, vector_t
from cvxpy_persp.continuous.solver import ContinuousSolver
from cvxpy_persp.core.errors import NumericalError, TooLargeError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.core.tolerances import OPTIMAL
from cvxpy_persp.engines import cost_model, selection
from cvxpy_persp.engines.protocol import ModelEngine
from cvxpy_persp.engines.schedule import Schedule
from cvxpy_persp.engines.selection import Candidate
from cvxpy_persp.presolve import lowering


class ContinuousRoute:
    """Solves a run of related models, each from where the last one ended. Ignores integrality."""

    def __init__(self, qp_solver: str = "auto") -> None:
        self.qp_solver, self.name = qp_solver, qp_solver  # `name` finished the last solve
        self.algorithm = "exact"
        self.patience = math.inf  # an answer with a larger error ends it, to go on in other units
        self.tol: float | None = None
        self.t0: float | None = None
        self.shortcut: Shortcut | None = None
        self._shape: object = None
        self._searches: dict[str, ContinuousSolver] = {}
        self._engines: dict[str, ModelEngine] = {}
        self._forms: dict[str, lowering.Lowering] = {}
        self._on_faces: Any = None
        self._segments: lowering.Lowering | None = None
        self._schedule: Schedule | None = None

    def solve(self, model: Model, monitor: Monitor) -> Result:
        """Raises NumericalError if there is no answer at all."""
        p = model.polyhedron
        if (p.lo > p.hi).any() or (p.row_lo > p.row_hi).any() or model.risks.sigma.min() < 0:
            self.name = "simplex" if self.name == "auto" else self.name  # none has to run
            return Result(Status.INFEASIBLE)
        terms = len(model.risks.owner), model.risks.count, model.costs.count, model.bodies.size
        shape = p.matrix.csr.shape, terms
        if not (is_warm := shape == self._shape):
            self._shape, self._searches, self._engines, self._schedule = shape, {}, {}, None
            self._on_faces = None
        best, nearest, failure, last = None, None, None, self.name
        for candidate, budget in self._candidates(model):
            name = candidate.name
            reason = "warm from the last solve" if is_warm and name == last else candidate.reason
            monitor.note(f"QP engine: {name} ({f'because {failure}' if failure else reason})")
            try:
                result, finisher = self._solve_on(name, model, monitor, budget)
            except (NumericalError, TooLargeError) as error:
                failure, nearest = error, nearest or getattr(error, "nearest", None)
                if self._schedule and isinstance(error, TooLargeError):
                    self._schedule.has_run_out(name)
                if nearest and self.patience < math.inf and not best:
                    self.name = name
                    break
                continue
            if result.status != Status.INACCURATE:
                self.name = finisher
                return result
            if is_nearer(result.residuals, best.residuals if best else None):
                best, self.name = result, finisher
            if best and best.residuals and best.residuals.worst > self.patience:
                break
            failure = NumericalError(f"the answer of {finisher} is inaccurate")
        if best is None and isinstance(failure, TooLargeError):
            raise TooLargeError(f"no reliable answer: {failure}")
        if best is None:
            raise NumericalError(f"no reliable answer: {failure}", nearest)
        return best

    def _candidates(self, model: Model) -> Iterator[tuple[Candidate, float]]:
        """Each with the predicted seconds that it may spend."""
        if self.qp_solver != "auto":
            selection.require_room(model, self.qp_solver)
            is_whole = self.qp_solver in selection.WHOLE_MODEL_ENGINES
            takes = selection.has_weighted_qps if self.qp_solver == "simplex" else vector_t.takes
            if is_whole or selection.is_qp_family(model) or takes(model):
                yield Candidate(self.qp_solver, "as asked"), math.inf
            if not is_whole and selection.is_qp_family(model):
                return
        self._schedule = self._schedule or Schedule(selection.rank(model))
        for candidate, budget in self._schedule.turns(lambda: self._interior_seconds(model)):
            if candidate.name != self.qp_solver:
                yield candidate, budget

    def _whole(self, name: str) -> ModelEngine:
        if name not in self._engines:
            self._engines[name] = selection.create_whole(name)
        return self._engines[name]

    def _lowered(self, name: str, model: Model) -> lowering.Lowering:
        """The same object for the same model, so that an engine's analysis of it still holds."""
        if name not in self._forms or self._forms[name].original is not model:
            self._forms[name] = lowering.for_engine(model, self._whole(name).takes_costs)
        return self._forms[name]

    def _interior_seconds(self, model: Model) -> float:
        selection.wait_for_kernels("interior", model)
        engine: Any = self._whole("interior")
        work = engine.analyse(self._lowered("interior", model).model).work
        return cost_model.interior_seconds(cost_model.Shape.of(model), work)

    def _solve_on(
        self, name: str, model: Model, monitor: Monitor, budget: float
    ) -> tuple[Result, str]:
        """The result, and the engine that finished it."""
        selection.wait_for_kernels(name, model)
        needs_qps = self.algorithm != "exact" and selection.is_qp_family(model)
        if name in selection.WHOLE_MODEL_ENGINES and not needs_qps:
            form = self._lowered(name, model)
            return direct.solve(self._whole(name), form, monitor, self.tol, self.shortcut), name
        form = self._segments = lowering.with_segments(model, self._segments)
        if model.risks.count > 1 and name == "simplex":
            return form.undo(self._solve_on_faces(form.model, monitor, budget)), name
        if model.risks.count > 1:
            return form.undo(vector_t.solve(name, form.model, monitor, self.tol)), name
        if name not in self._searches:
            self._searches[name] = ContinuousSolver(selection.create(name, form.model))
        search = self._searches[name]
        search.algorithm, search.tol = self.algorithm, self.tol
        search.shortcut = self.shortcut and partial(_through, form, self.shortcut)
        search.may_recover = self.patience > OPTIMAL
        if self.t0 is not None:
            search.tau = self.t0 / model.penalty.t_per_tau
        engine: Any = search.first_engine
        if engine.abilities.has_kernels:
            engine.work_budget = engine.work + budget / cost_model.SECONDS_PER_WORK
        try:
            return form.undo(search.solve(form.model, monitor)), search.engine.name
        except NumericalError as error:
            raise NumericalError(str(error), error.nearest and form.undo(error.nearest)) from None

    def _solve_on_faces(self, model: Model, monitor: Monitor, budget: float) -> Result:
        from cvxpy_persp.continuous.face_newton import FaceNewton  # it loads the kernels

        search = self._on_faces = self._on_faces or FaceNewton(model)
        search.engine.work_budget = search.engine.work + budget / cost_model.SECONDS_PER_WORK
        try:
            return cast(Result, search.solve(model, monitor, self.tol))
        except NumericalError:
            self._on_faces = None  # its weights would be a poor start for the next model
            raise


def _through(form: lowering.Lowering, shortcut: Shortcut, result: Result) -> Result | None:
    """The shortcut, for an answer to the lowered model."""
    if (passed := shortcut(form.undo(result))) is None:
        return None
    bound = passed.bound - (form.model.offset - form.original.offset)
    return replace(result, status=passed.status, bound=bound, residuals=passed.residuals)
