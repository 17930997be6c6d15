"""A continuous model from start to finish: search, check the optimality conditions, recover."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count, takewhile

import numpy as np

from cvxpy_persp.continuous.bisection import bisection
from cvxpy_persp.continuous.coordinate import coordinate
from cvxpy_persp.continuous.exact import exact
from cvxpy_persp.continuous.multiplier import MultiplierSearch
from cvxpy_persp.continuous.parametric_qp import Finished, ParametricQP
from cvxpy_persp.core import certificates, kkt, tolerances
from cvxpy_persp.core.arrays import Floats, length
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import LimitReached, Monitor
from cvxpy_persp.core.solution import Duals, Residuals, Result, Status
from cvxpy_persp.engines import qr
from cvxpy_persp.engines.protocol import EXACT, Engine

ALGORITHMS: dict[str, Callable[[ParametricQP, float | None], Result]] = {
    "exact": exact,
    "coordinate": coordinate,
    "bisection": bisection,
}
_REPAIR_ROUNDS = 5
_SMALL = 50  # variables


class ContinuousSolver:
    """Solves a run of related models on one engine, each from the last one's solution."""

    def __init__(self, engine: Engine, algorithm: str = "exact", tol: float | None = None) -> None:
        self.engine, self.algorithm, self.tol = engine, algorithm, tol
        self.first_engine = engine  # `engine` is the one that finished the last solve
        self.tau: float | None = None
        self._price: float | None = None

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
                with np.errstate(all="ignore"):  # the residuals judge what comes of an overflow
                    result = self._checked(model, self._attempt(model, monitor, algorithm))
            except NumericalError as error:
                trouble, self.tau = str(error), None
                continue
            found = result.residuals
            if found is None or found.are_within(self._tolerance):
                return result
            if best is None or best.residuals is None or _is_better(found, best.residuals):
                best, finisher = result, self.engine
            if found.worst > tolerances.INACCURATE:
                self.tau = None
            trouble = f"the best point has a relative error of {found.worst:.1e} or more"
        if best and best.residuals and best.residuals.worst <= tolerances.INACCURATE:
            self.engine = finisher
            return replace(best, status=Status.INACCURATE)
        raise NumericalError(f"no reliable answer on {self.first_engine.name}: {trouble}")

    @property
    def _tolerance(self) -> float:
        return max(self.engine.accuracy.optimal, 10 * (self.tol or 0.0))

    def _attempts(self, model: Model) -> Iterator[None]:
        """The engine's own recoveries, and orthogonal factors: on a small model, those first."""
        self.engine = first = self.first_engine
        yield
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
        """The result with its residuals, and better multipliers if its own prove too little."""
        x, duals, floor = result.x, result.duals, self.engine.accuracy.floor
        if x is None or duals is None:
            return result
        found = kkt.residuals(model, x, duals, floor)
        # A small model on an exact engine is solved again sooner than it is repaired.
        repairs = _REPAIR_ROUNDS * (model.n > _SMALL or self.engine.accuracy is not EXACT)
        if not found.are_within(self._tolerance) and found.primal <= tolerances.INACCURATE:
            for other in _other_multipliers(model, x, duals, floor, repairs):
                if _is_better(again := kkt.residuals(model, x, other, floor), found):
                    duals, found = other, again
                if found.are_within(self._tolerance):
                    break
        bound = min(result.bound, model.objective(x)) if found.is_conclusive else -math.inf
        return Result(result.status, x, duals, bound, found)

    def _attempt(self, model: Model, monitor: Monitor, algorithm: str) -> Result:
        if model.head is None:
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
        self._price = result.duals.head if result.duals else None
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


def _is_better(found: Residuals, other: Residuals) -> bool:
    def rank(residuals: Residuals) -> tuple[bool, bool, float]:
        return residuals.worst > tolerances.INACCURATE, not residuals.is_conclusive, residuals.worst

    return rank(found) < rank(other)


def _other_multipliers(
    model: Model, x: Floats, duals: Duals, floor: float, repairs: int
) -> Iterator[Duals]:
    """Zero, which proves a point of no cost optimal, and then the engine's own, repaired."""
    if not model.c.any():
        yield Duals(0 * duals.u, 0 * duals.y, duals.tau)
    columns = np.zeros(model.n, bool)
    for _ in range(repairs):
        found, offenders = kkt.examine(model, x, duals, floor, thorough=True)
        if not offenders.any() or not found.dual <= tolerances.INACCURATE:
            return
        columns |= offenders
        yield (duals := certificates.repaired(model, duals, columns))
