"""Turns nearly whole values into an exact solution: round them, and solve for the rest."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_persp.continuous.routing import ContinuousRoute
from cvxpy_persp.core import debug, feasibility, tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.model_as_program import as_program
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.program import Program
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.integer.qp.lagrangian import NOISE
from cvxpy_persp.integer.structure import rotated_cones
from cvxpy_persp.presolve.presolver import Presolved, presolve


@dataclass(frozen=True, eq=False)
class Incumbent:
    x: Floats
    value: float
    is_accurate: bool = True  # it meets the constraints
    loss: float = 0.0  # how much lower a point with its integers may be


def with_fixed(program: Program, columns: Ints, x: Floats) -> Presolved:
    """What is left of a program when these columns have the values in x."""
    with debug.suspended():
        return presolve(program.with_fixed(columns, x))


def _loss(result: Result) -> float:
    """How far the value may be above the optimum. An optimal one counts as exact."""
    if result.status == Status.OPTIMAL:
        return 0.0
    errors = result.residuals
    has_bound = errors is not None and errors.is_conclusive and errors.dual <= tolerances.OPTIMAL
    return errors.loss if errors and has_bound else math.inf


def _has_all_digits(result: Result) -> bool:
    return result.residuals is None or result.residuals.are_within(tolerances.OPTIMAL)


def _solved(model: Model, engine_name: str, monitor: Monitor) -> Result:
    """A value that a constant cancels has no relative gap, but a tree needs only its loss."""
    try:
        return ContinuousRoute(engine_name).solve(model, monitor)
    except NumericalError as error:
        nearest: Result | None = error.nearest
        if nearest and nearest.residuals and nearest.residuals.primal <= tolerances.OPTIMAL:
            return nearest
        if not nearest or nearest.x is None or not np.isfinite(nearest.x).all():
            raise
    # A leaf is a program like any other, so the solver that has called the tree rescales it.
    from cvxpy_persp.solver.dispatch import solve_rescaled

    program = as_program(model)
    x = program.completed(np.append(nearest.x, np.zeros(len(program.c) - model.n)))
    found = solve_rescaled(program, monitor, x)
    return replace(found.result, x=None if found.x is None else found.x[: model.n])


class FixAndSolve:
    """Presolve removes the integers and what they switch off, so no big M magnifies a tolerance."""

    def __init__(self, model: Model, engine_name: str) -> None:
        self._model, self._program = model, as_program(model)
        self._engine_name = engine_name if model.risks.count == 1 else "auto"
        z, x = rotated_cones.find(model).switches
        self._switches = np.array([z, x])[:, np.isin(z, model.integer) & ~np.isin(x, model.integer)]
        self._last: tuple[Floats, Incumbent | None] | None = None

    def complete(self, guess: Floats, monitor: Monitor) -> Incumbent | None:
        """None if these integers admit no solution. Raises LimitReached if the time runs out."""
        model, p, whole = self._model, self._model.polyhedron, self._model.integer
        x = np.zeros(model.n)
        x[whole] = np.round(guess[whole]) + 0.0  # never -0.0
        if ((x < p.lo) | (x > p.hi))[whole].any():
            return None
        if self._last is None or not np.array_equal(self._last[0], x):
            self._last = x, self._solve(x, monitor)
        return self._last[1]

    def within_rounding(self, guess: Floats, monitor: Monitor) -> Incumbent | None:
        """Sides that conflict only by rounding must not rule these integers out. No M counts."""
        model, p, x = self._model, self._model.polyhedron, np.zeros(self._model.n)
        x[model.integer] = np.round(guess[model.integer])
        sides = np.array([p.row_lo, p.row_hi])
        room = NOISE * np.minimum(np.abs(sides), np.abs(sides - p.matrix.csr @ x))
        wider = replace(p, row_lo=p.row_lo - room[0], row_hi=p.row_hi + room[1])
        return FixAndSolve(replace(model, polyhedron=wider), self._engine_name).complete(x, monitor)

    def _solve(self, x: Floats, monitor: Monitor) -> Incumbent | None:
        model, whole = self._model, self._model.integer
        if len(whole) + np.count_nonzero(model.is_term) == model.n and not model.smooth:
            x = model.risks.with_least_epigraphs(x)
            error = feasibility.residual(model, x, model.risks.values(x), 0.0)
            return Incumbent(x, model.objective(x)) if error <= tolerances.PRIMAL else None

        # A cone with a side of zero has no interior, and an engine could not tell that it is empty.
        (z, switched), p = self._switches, model.polyhedron
        off = np.unique(switched[x[z] == 0])
        if ((p.lo > 0) | (p.hi < 0))[off].any():
            return None
        rest = with_fixed(self._program, np.append(whole, off), x)
        result = _solved(rest.model, self._engine_name, monitor)
        if result.status == Status.OPTIMAL and not _has_all_digits(result):
            monitor.note(f"A point is solved again, since {self._engine_name} closes no node.")
            result = _solved(rest.model, "auto", monitor)
        if result.status == Status.LIMIT:
            monitor.check()
        if result.x is None:
            return None
        x = rest.point(result.x)[: model.n]
        is_accurate, errors = result.status == Status.OPTIMAL, result.residuals
        is_accurate = is_accurate or (errors is not None and errors.primal <= tolerances.OPTIMAL)
        return Incumbent(x, model.objective(x), is_accurate, _loss(result))
