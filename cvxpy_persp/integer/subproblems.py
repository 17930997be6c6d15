"""The continuous models of a search: its root, its difficult nodes, and its whole points."""

from cvxpy_persp.continuous.routing import ContinuousRoute
from cvxpy_persp.continuous.solver import ContinuousSolver
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result
from cvxpy_persp.engines import selection
from cvxpy_persp.engines.protocol import Engine

_DEFAULTS = Options()


class SearchOnEngine:
    """One risk: the search for t, on the engine that was chosen for the tree."""

    def __init__(self, model: Model, engine_name: str, algorithm: str) -> None:
        self._solver = ContinuousSolver(selection.create(engine_name, model), algorithm)
        self.tau: float | None = None  # where the next solve starts

    @property
    def engine(self) -> Engine:
        """The one that finished the last solve."""
        return self._solver.engine

    @property
    def name(self) -> str:
        return self._solver.first_engine.name

    def solve(self, model: Model, monitor: Monitor) -> Result:
        self._solver.tau = self.tau
        try:
            return self._solver.solve(model, monitor)
        finally:
            self.tau = self._solver.tau


class Routed:
    """Several risks, or smooth terms: whichever engine takes the whole model."""

    engine = None

    def __init__(self, qp_solver: str) -> None:
        self._route = ContinuousRoute(qp_solver)
        self.tau: float | None = None  # unused

    @property
    def name(self) -> str:
        return self._route.name

    def solve(self, model: Model, monitor: Monitor) -> Result:
        return self._route.solve(model, monitor)


Solver = SearchOnEngine | Routed


def solver_for(model: Model, engine_name: str, options: Options = _DEFAULTS) -> Solver:
    if model.risks.count == 1 and not model.smooth:
        return SearchOnEngine(model, engine_name, options.algorithm)
    return Routed(options.qp_solver)
