"""Takes a continuous model to one engine after another, until an answer passes the check."""

from collections.abc import Iterator

from cvxpy_persp.continuous import direct, verification
from cvxpy_persp.continuous.solver import ContinuousSolver
from cvxpy_persp.core.errors import NumericalError, TooLargeError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines import selection
from cvxpy_persp.engines.protocol import ModelEngine
from cvxpy_persp.presolve import lowering


class ContinuousRoute:
    """Solves a run of related models, each from where the last one ended. Ignores integrality."""

    def __init__(self, qp_solver: str = "auto") -> None:
        self.qp_solver, self.name = qp_solver, qp_solver  # `name` finished the last solve
        self.algorithm = "exact"
        self.tol: float | None = None
        self.t0: float | None = None
        self._shape: object = None
        self._searches: dict[str, ContinuousSolver] = {}
        self._engines: dict[str, ModelEngine] = {}
        self._segments: lowering.Lowering | None = None

    def solve(self, model: Model, monitor: Monitor) -> Result:
        """Raises NumericalError if there is no answer at all."""
        p = model.polyhedron
        if (p.lo > p.hi).any() or (p.row_lo > p.row_hi).any() or model.risks.sigma.min() < 0:
            return Result(Status.INFEASIBLE)
        shape = p.matrix.csr.shape, len(model.risks.owner), model.risks.count, model.costs.count
        if shape != self._shape:
            self._shape, self._searches, self._engines = shape, {}, {}
        best, failure = None, None
        for name, reason in self._candidates(model):
            monitor.note(f"QP engine: {name} ({f'because {failure}' if failure else reason})")
            try:
                result, finisher = self._solve_on(name, model, monitor)
            except (NumericalError, TooLargeError) as error:
                failure = error
                continue
            if result.status != Status.INACCURATE:
                self.name = finisher
                return result
            if verification.is_better(result.residuals, best.residuals if best else None):
                best, self.name = result, finisher
            failure = NumericalError(f"the answer of {finisher} is inaccurate")
        if best is None:
            assert failure is not None
            raise failure
        return best

    def _candidates(self, model: Model) -> Iterator[tuple[str, str]]:
        if model.risks.count == 1 and model.costs.is_kink.all():
            yield selection.choose(model, self.qp_solver)
        else:
            yield "CLARABEL", "it takes several risks"

    def _solve_on(self, name: str, model: Model, monitor: Monitor) -> tuple[Result, str]:
        if model.risks.count > 1 or not model.costs.is_kink.all():
            from cvxpy_persp.engines.clarabel import ClarabelEngine

            return direct.solve(ClarabelEngine(), model, monitor, self.tol), name
        form = self._segments = lowering.with_segments(model, self._segments)
        if name not in self._searches:
            engine = selection.create(name, form.model, may_switch=self.qp_solver == "auto")
            self._searches[name] = ContinuousSolver(engine)
        search = self._searches[name]
        search.algorithm, search.tol = self.algorithm, self.tol
        if self.t0 is not None:
            search.tau = self.t0 / model.penalty.t_per_tau
        return form.undo(search.solve(form.model, monitor)), search.engine.name
