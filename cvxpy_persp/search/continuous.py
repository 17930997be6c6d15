"""A continuous model from start to finish: search, check the evidence, recover."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np

from cvxpy_persp import evidence, tolerances
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.errors import NumericalError
from cvxpy_persp.model import Model
from cvxpy_persp.monitor import LimitReached, Monitor
from cvxpy_persp.result import Result, Status
from cvxpy_persp.search.bisection import bisection
from cvxpy_persp.search.coordinate import coordinate
from cvxpy_persp.search.exact import exact
from cvxpy_persp.search.family import Family, Finished
from cvxpy_persp.search.head import HeadSearch

ALGORITHMS: dict[str, Callable[[Family, float | None], Result]] = {
    "exact": exact,
    "coordinate": coordinate,
    "bisection": bisection,
}


class ContinuousSolver:
    """Solves a run of related models on one engine, each from the last one's solution."""

    def __init__(self, engine: Engine, algorithm: str = "exact", tol: float | None = None) -> None:
        self.engine, self.algorithm, self.tol = engine, algorithm, tol
        self.tau: float | None = None
        self._price: float | None = None

    def solve(self, model: Model, monitor: Monitor) -> Result:
        """Integer restrictions are ignored. Raises NumericalError if there is no answer at all."""
        p = model.polyhedron
        if (p.lo > p.hi).any() or (p.row_lo > p.row_hi).any() or model.sigma < 0:
            return Result(Status.INFEASIBLE)
        algorithm, best, trouble = self.algorithm, None, ""
        for attempt in count():
            try:
                with np.errstate(all="ignore"):  # the evidence judges what comes of an overflow
                    result = self._attempt(model, monitor, algorithm)
            except NumericalError as error:
                trouble, self.tau = str(error), None
            else:
                if result.x is None or result.duals is None:
                    return result
                accuracy = self.engine.accuracy
                found = evidence.assess(model, result.x, result.duals, accuracy.floor)
                result = replace(result, evidence=found)
                if found.worst <= max(accuracy.optimal, 10 * (self.tol or 0.0)):
                    return result
                if best is None or best.evidence is None or found.worst < best.evidence.worst:
                    best = result
                if found.worst > tolerances.INACCURATE:
                    self.tau = None
                trouble = f"the best point has a relative error of {found.worst:.1e}"
            if not self.engine.recover(attempt):
                break
            monitor.note(f"Recovering, because {trouble}.")
            algorithm = "exact"
        if best and best.evidence and best.evidence.worst <= tolerances.INACCURATE:
            return replace(best, status=Status.INACCURATE)
        raise NumericalError(f"no reliable answer on {self.engine.name}: {trouble}")

    def _attempt(self, model: Model, monitor: Monitor, algorithm: str) -> Result:
        if model.head is None:
            return self._search(model, monitor, algorithm)

        def solve_priced(priced: Model) -> Result:
            # Nested in another search, one that converges linearly would be far too slow.
            result = self._search(priced, monitor, "exact")
            if result.status == Status.LIMIT:
                raise LimitReached
            return result

        search = HeadSearch(model, solve_priced, self.engine.accuracy)
        try:
            result = search.run(self._price)
        except Finished as finished:
            return finished.result
        except LimitReached:
            return Result(Status.LIMIT, search.best)
        self._price = result.duals.head if result.duals else None
        return result

    def _search(self, model: Model, monitor: Monitor, algorithm: str) -> Result:
        family = Family(model, self.engine, monitor, self.tol or self.engine.accuracy.search)
        tau = self.tau
        if model.omega == 0 and model.gamma > 0 and model.sigma == math.inf:
            tau = 0.5 / model.gamma
        try:
            result = ALGORITHMS[algorithm](family, tau)
        except Finished as finished:
            result = finished.result
        except LimitReached:
            return Result(Status.LIMIT, family.best, bound=family.bound)
        if result.duals is not None:
            # A tau that was driven towards zero is a poor start for the next model.
            pull = float(result.duals.u @ result.duals.u)
            usable = result.duals.tau < 1e100 and pull >= 0.25 * model.omega**2
            self.tau = result.duals.tau if usable else None
        return result
