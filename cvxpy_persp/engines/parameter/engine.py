"""The family as a CVXPY problem with Parameters, for any CVXPY solver that takes QPs."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.check.of_model import residuals
from cvxpy_persp.core import certificates, feasibility, tolerances
from cvxpy_persp.core.arrays import Floats, length, peak
from cvxpy_persp.core.errors import NumericalError, PerspectiveError, TooLargeError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.penalty import HALF_SQUARE, Penalty
from cvxpy_persp.core.solution import Duals, Status
from cvxpy_persp.engines.parameter.auxiliary import nearest_point_model, steepest_ray_model
from cvxpy_persp.engines.parameter.polish import Polished, Polisher
from cvxpy_persp.engines.parameter.programs import Program
from cvxpy_persp.engines.parameter.warm_problem import WarmProblem
from cvxpy_persp.engines.protocol import ITERATIVE, Abilities, QPSolution
from cvxpy_persp.engines.scaling import choose_scaling

# A loose solve is usually enough to find the active set, and polishing then makes it exact. The
# tolerance tightens only while the QP's own optimality conditions fail.
_TOLERANCES = (1e-3, 1e-5, 1e-7, 1e-9, 1e-11)
_GOOD_ENOUGH = 1e-8


def _settings(solver: str, eps: float, effort: int, seconds: float) -> dict[str, Any] | None:
    """A solver's own names for a tolerance and its limits. None if we know of none."""
    seconds = min(max(seconds, 1e-3), 1e9)
    if solver == "OSQP":
        return {
            "eps_abs": eps,
            "eps_rel": eps,
            "eps_prim_inf": 1e-6 / effort,
            "eps_dual_inf": 1e-6 / effort,
            "max_iter": 10_000 * effort,
            "polishing": eps < _TOLERANCES[1],  # ours comes first
            "polish_refine_iter": 10,
            "time_limit": seconds,
        }
    if solver == "SCS":
        return {"eps": eps / 10, "max_iters": 20_000 * effort, "time_limit_secs": seconds}
    if solver == "CLARABEL":
        eps = min(eps, 1e-11)
        return {"tol_gap_abs": eps, "tol_gap_rel": eps, "tol_feas": eps, "time_limit": seconds}
    return None


class ParameterEngine:
    accuracy = ITERATIVE
    abilities = Abilities(recalls=True)

    def __init__(self, model: Model, solver: str, proves: bool = True) -> None:
        self.name, self.model = solver, model
        self._proves = proves  # false for the engines that solve the proofs themselves
        self._effort = 1
        self._last: WarmProblem | None = None
        self._reset()

    def _reset(self, balance: bool = True, point: Floats | None = None) -> None:
        self._scaling = choose_scaling(self.model, balance, point)
        self._programs: dict[bytes, tuple[Program, WarmProblem]] = {}
        self._elastic: ParameterEngine | None = None
        self._x = point
        self._polisher: Polisher | None = None
        self._tangent: Floats | None = None

    def load(self, model: Model) -> None:
        before, self.model = self.model, model
        if not model.has_matrices_of(before):
            self._reset()

    def rough_point(self, monitor: Monitor) -> Floats | None:
        return self._x

    def tangent(self) -> Floats | None:
        return self._tangent

    def refine(self, gradient: Floats, y: Floats) -> None:
        return None

    def recover(self, attempt: int) -> bool:
        if attempt >= 2:
            return False
        self._effort = 10
        self._reset(balance=attempt == 1, point=self._x)
        return True

    def remember(self) -> object:
        """The solver's last iterate, for `recall`."""
        return self._last and (self._last, self._last.iterate())

    def recall(self, memory: Any) -> None:
        if memory:
            memory[0].start_from(memory[1])

    def _program(self, curved: bool) -> tuple[Program, WarmProblem]:
        """One compilation serves every model with the same finite sides."""
        key = Program.signature(self.model.polyhedron) + bytes([curved])
        if key not in self._programs:
            if len(self._programs) >= 64:
                self._programs.pop(next(iter(self._programs)))
            program = Program(self.model, self._scaling, curved)
            self._programs[key] = program, WarmProblem(program.problem, self.name)
        return self._programs[key]

    def solve(self, tau: float, monitor: Monitor) -> QPSolution:
        program, warm = self._program(bool(tau < math.inf))
        program.set_values(self.model, tau)
        self._last, self._tangent = warm, None
        best, least_error = None, math.inf
        tried = None
        for eps in _TOLERANCES:
            settings = _settings(self.name, eps, self._effort, math.inf)
            if settings == tried and eps != _TOLERANCES[0]:
                continue
            tried = settings
            try:
                found = warm.solve(_settings(self.name, eps, self._effort, monitor.seconds_left))
            except cp.SolverError as error:
                if not warm.is_compiled:
                    raise PerspectiveError(f"{self.name} cannot solve the QPs: {error}") from error
                break
            if found.status not in cp.settings.SOLUTION_PRESENT or not found.primal_vars:
                break
            x, y = program.read(found, self.model)
            if tau == math.inf and not self.model.c.any():
                y = np.zeros_like(y)  # any feasible point is optimal, and the solver's y is noise
            for point in self._candidates(program, tau, x, y):
                y = certificates.usable_multipliers(self.model.polyhedron, point.y)
                error_size = self._error(tau, point.x, y)
                if error_size < least_error or least_error > tolerances.INACCURATE:
                    best, least_error = QPSolution(Status.OPTIMAL, point.x, y), error_size
                    self._tangent = point.tangent
                if least_error <= _GOOD_ENOUGH:
                    break
            if least_error <= _GOOD_ENOUGH or found.status == cp.USER_LIMIT:
                break
        if monitor.seconds_left < 0:
            return QPSolution(Status.LIMIT, best.x if best else None)
        if self._proves and least_error > self.accuracy.optimal:
            if verdict := self._find_verdict(tau, monitor):
                return verdict
        if best is None:
            raise NumericalError(f"{self.name} did not converge")
        self._x = best.x
        return best

    def _candidates(self, program: Program, tau: float, x: Floats, y: Floats) -> Iterator[Polished]:
        """The exact solution on the face that the solver has found, and then the solver's own."""
        if tau < math.inf:
            self._polisher = self._polisher or Polisher(self.model, self._scaling, program.unit)
            with contextlib.suppress(TooLargeError):
                if polished := self._polisher.polish(self.model, tau, x, y):
                    yield polished
        yield Polished(x, y, None)

    def _error(self, tau: float, x: Floats, y: Floats) -> float:
        """How far the point is from solving the QP."""
        model, residual = self.model, self.model.risk.residual(x)
        qp = model.with_penalty(Penalty())
        if tau == math.inf:
            return residuals(qp, x, Duals(0 * residual, y, tau)).worst
        qp = replace(qp, c=tau * model.c).with_penalty(HALF_SQUARE)
        return residuals(qp, x, Duals(residual, y, 1.0)).worst

    def _find_verdict(self, tau: float, monitor: Monitor) -> QPSolution | None:
        """Infeasible or unbounded, if that can be proved. A solver's own word is not proof."""
        model, p, tolerance = self.model, self.model.polyhedron, self.accuracy.optimal
        floor, feasible = self.accuracy.floor, np.clip(0.0, p.lo, p.hi)
        if len(p.row_lo):
            elastic = nearest_point_model(p)
            if self._elastic is None:
                self._elastic = ParameterEngine(elastic, self.name, proves=False)
            kept = self._elastic.model
            sides = replace(elastic.polyhedron, matrix=kept.polyhedron.matrix)
            self._elastic.load(replace(kept, polyhedron=sides))
            nearest = self._elastic.solve(1.0, monitor)
            if nearest.x is None or nearest.y is None:
                return QPSolution(Status.LIMIT)
            feasible = nearest.x[: model.n]
            if feasibility.polyhedron_residual(model, feasible, floor) > tolerance:
                proved = certificates.proves_infeasible(model, nearest.y)
                return QPSolution(Status.INFEASIBLE) if proved else None
        if tau == 0 or not model.c.any() or (np.isfinite(p.lo) & np.isfinite(p.hi)).all():
            return None
        if tau == math.inf:
            model = model.without_risks()
        rays = ParameterEngine(steepest_ray_model(model), self.name, proves=False)
        ray = rays.solve(1.0, monitor).x
        if ray is not None and length(ray) > tolerance * peak(model.c):
            if certificates.proves_unbounded(model.with_penalty(HALF_SQUARE), ray):
                return QPSolution(Status.UNBOUNDED, feasible, ray=ray)
        return None
