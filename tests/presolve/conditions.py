"""The optimality conditions of a Program, checked with nothing from presolve."""

import numpy as np
import pytest

from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import KINK, NORM, SQUARE
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from cvxpy_persp.solver.model_solver import ModelSolver
from tests.support import clarabel


def reduced(problem):
    """The problem's Model, once its answer and all its multipliers have proved right."""
    model, presolved = PerspectiveReduction().apply(problem)
    value = assert_optimal(model, presolved, presolved.program)
    assert value == pytest.approx(clarabel(problem), rel=1e-5, abs=1e-6)
    return model


def assert_optimal(model, presolved, program, tolerance=2e-6):
    result, _ = ModelSolver().solve(model, Options(), Monitor(), None)
    assert result.status.startswith("optimal")
    tolerance *= 1 if result.status == "optimal" else 100
    everything = presolved.point(result.x)
    y = presolved.multipliers(result.x, everything, result.duals)
    x, rows, n = everything[: len(program.c)], program.rows, len(program.c)
    tolerance *= (1 + np.abs(x).max()) * (1 + np.abs(y).max(initial=0))
    assert (
        abs(program.c @ x + program.offset - model.objective(result.x) - model.offset) <= tolerance
    )

    values, own = rows.map.at(x), y[: rows.map.size]
    assert (np.where(rows.is_equality, np.abs(values), values) <= tolerance).all()
    assert (own[~rows.is_equality] >= -tolerance).all()
    assert (np.abs(own[own != 0] * values[own != 0]) <= tolerance).all()
    assert (rows.lo - tolerance <= x).all() and (x <= rows.hi + tolerance).all()

    ends = np.cumsum([rows.map.size, *(terms.body.size for terms in program.terms)])
    bodies = list(zip(program.terms, np.split(y, ends)[1:], strict=False))
    costs = program.c + rows.map.adjoint(own, n) + sum(t.body.adjoint(u, n) for t, u in bodies)
    for terms, u in bodies:
        assert (terms.values(x) <= x[terms.columns] + tolerance).all()
        _assert_subgradient(terms, x, u, costs[terms.columns], tolerance)
        costs[terms.columns] = 0.0
    slack = np.where(costs > 0, x - rows.lo, rows.hi - x)
    assert (np.abs(costs) * np.minimum(slack, 1) <= tolerance).all()
    return model.sense * (program.c @ x + program.offset)


def _assert_subgradient(terms, x, u, price, tolerance):
    """Fenchel's equation: price T(r) + (price T)*(u) = u'r, and a priced column is at T."""
    assert (price >= -tolerance).all()
    price = np.maximum(price, 0) + tolerance / 100
    size = np.sqrt(np.bincount(terms.owner, u * u, len(price)))
    steepest = price * (np.where(u > 0, terms.up, terms.down) if terms.kind >= KINK else 1)
    if terms.kind in (NORM, KINK):
        assert (size <= steepest + tolerance).all()
        conjugate = 0
    elif terms.kind == SQUARE:
        conjugate = size**2 / (4 * price)
    else:
        conjugate = 4 * size**3 / (27 * np.maximum(steepest, tolerance / 100) ** 2)
    product = np.bincount(terms.owner, u * terms.body.at(x), len(price))
    gap = np.maximum(price - tolerance / 100, 0) * x[terms.columns] + conjugate - product
    assert (np.abs(gap) <= 10 * tolerance).all()


def shape(model):
    """(rows, columns)"""
    return model.polyhedron.matrix.csr.shape
