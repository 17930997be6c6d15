"""A continuous model from start to finish: search, check the optimality conditions, recover."""

from collections.abc import Callable, Iterator
from itertools import count, takewhile

import numpy as np

from cvxpy_persp.check.of_model import Shortcut, verified
from cvxpy_persp.check.verdict import is_nearer
from cvxpy_persp.continuous.bisection import bisection
from cvxpy_persp.continuous.coordinate import coordinate
from cvxpy_persp.continuous.exact import exact
from cvxpy_persp.continuous.multiplier import MultiplierSearch
from cvxpy_persp.continuous.parametric_qp import Finished, ParametricQP
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import length
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import LimitReached, Monitor
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.engines.qr import engine as qr

ALGORITHMS: dict[str, Callable[[ParametricQP, float | None], Result]] = {
    "exact": exact,
    "coordinate": coordinate,
    "bisection": bisection,
}
_SMALL = 50  # variables


class ContinuousSolver:
    """Solves a run of related models on one engine, each from the last one's solution."""

    def __init__(self, engine: Engine, algorithm: str = "exact", tol: float | None = None) -> None:
        self.engine, self.algorithm, self.tol = engine, algorithm, tol
        self.first_engine = engine  # `engine` is the one that finished the last solve
        self.tau: float | None = None
        self.may_recover = True
        self.shortcut: Shortcut | None = None
        self._price: float | None = None

    @np.errstate(all="ignore")  # the residuals judge what comes of an overflow
    def solve(self, model: Model, monitor: Monitor) -> Result:
        """Integer restrictions are ignored. Raises NumericalError if there is no answer at all."""
        p = model.polyhedron
        if (p.lo > p.hi).any() or (p.row_lo > p.row_hi).any() or model.penalty.sigma < 0:
            return Result(Status.INFEASIBLE)
        algorithm, best, trouble = self.algorithm, None, ""
        for _ in self._attempts(model):
            if trouble:
                monitor.note(f"Trying again on {self.engine.name}, because {trouble}.")
                algorithm = "exact"
            try:
                result = self._checked(model, self._attempt(model, monitor, algorithm))
            except NumericalError as error:
                trouble, self.tau = str(error), None
                continue
            found = result.residuals
            if found is None or result.status == Status.OPTIMAL:
                return result
            if is_nearer(found, best.residuals if best else None):
                best, finisher = result, self.engine
            if found.worst > tolerances.INACCURATE:
                self.tau = None
            trouble = f"the best point has a relative error of {found.worst:.1e} or more"
        if best and best.is_usable:
            self.engine = finisher
            return best
        raise NumericalError(f"no reliable answer on {self.first_engine.name}: {trouble}", best)

    def _attempts(self, model: Model) -> Iterator[None]:
        """The engine's own recoveries, and orthogonal factors: on a small model, those first."""
        self.engine = first = self.first_engine
        yield
        if not self.may_recover:
            return
        if model.n <= _SMALL:
            yield from self._orthogonal_attempts(model)
            self.engine = first
        yield from self._recoveries()
        if model.n > _SMALL:
            yield from self._orthogonal_attempts(model)

    def _recoveries(self) -> Iterator[None]:
        return (None for _ in takewhile(self.engine.recover, count()))

    def _orthogonal_attempts(self, model: Model) -> Iterator[None]:
        if self.engine.name != qr.QREngine.name and qr.is_affordable(model):
            self.engine, self.tau, self._price = qr.QREngine(model), None, None
            yield
            yield from self._recoveries()

    def _checked(self, model: Model, result: Result) -> Result:
        tolerance = self.engine.accuracy.tolerance(self.tol)
        return verified(model, result, tolerance, True, self.shortcut)

    def _attempt(self, model: Model, monitor: Monitor, algorithm: str) -> Result:
        if model.epigraph is None:
            return self._search(model, monitor, algorithm)

        def solve_priced(priced: Model) -> Result:
            # Nested in another search, one that converges linearly would be far too slow.
            result = self._search(priced, monitor, "exact")
            if result.status == Status.LIMIT:
                raise LimitReached
            return result

        search = MultiplierSearch(model, solve_priced, self.engine.accuracy)
        try:
            result = search.run(self._price)
        except Finished as finished:
            return finished.result
        except LimitReached:
            return Result(Status.LIMIT, search.best)
        self._price = result.duals.epigraph if result.duals else None
        return result

    def _search(self, model: Model, monitor: Monitor, algorithm: str) -> Result:
        family = ParametricQP(model, self.engine, monitor, self.tol or self.engine.accuracy.search)
        tau = model.penalty.known_tau or self.tau
        try:
            result = ALGORITHMS[algorithm](family, tau)
        except Finished as finished:
            result = finished.result
        except LimitReached:
            return Result(Status.LIMIT, family.best, bound=family.bound)
        if result.duals is not None:
            # A tau that was driven towards zero is a poor start for the next model.
            usable = result.duals.tau < 1e100 and length(result.duals.u) >= model.penalty.omega / 2
            self.tau = result.duals.tau if usable else None
        return result
