"""Checks of an answer against the user's own, unscaled data. They trust no engine.

Each error is relative to the terms of its own row or column, so that units do not matter. `floor`
is the share of the largest term that every row and column is granted besides: without it, a row
whose terms are all rounding errors would fail.
"""

import math

import numpy as np

from cvxpy_persp import tolerances
from cvxpy_persp.arrays import Floats, length, peak
from cvxpy_persp.model import Model, Polyhedron
from cvxpy_persp.result import Duals, Evidence
from cvxpy_persp.search.face import conjugate

_TINY = 1e-300


def bound_multipliers(model: Model, duals: Duals) -> Floats:
    """z = -(c + L'u + A'y)"""
    return -(model.c + model.risk.adjoint(duals.u) + model.polyhedron.matrix.transposed @ duals.y)


def primal_error(model: Model, x: Floats, floor: float) -> float:
    """The worst relative violation of the polyhedron."""
    p = model.polyhedron
    size = np.abs(x) + floor * max(peak(x), floor * model.typical_size)
    activity = p.matrix.csr @ x
    rows = np.maximum(p.row_lo - activity, activity - p.row_hi)
    rows /= p.matrix.magnitudes @ size + _TINY
    bounds = np.maximum(p.lo - x, x - p.hi) / size
    return float(np.maximum(rows.max(initial=0.0), bounds.max(initial=0.0)))


def limit_error(model: Model, x: Floats, risk: float, floor: float) -> float:
    """The relative violation of the limits on the risk."""
    limit = model.sigma
    if model.head is not None:
        limit = min(limit, max(x[model.head], 0.0) ** (1 / model.head_power))
    if risk <= limit:
        return 0.0
    least = floor * model.typical_size * peak(model.risk.column_norms)
    return (risk - limit) / (risk + floor * (model.risk.uncancelled(x) + least))


def feasibility_error(model: Model, x: Floats, risk: float, floor: float) -> float:
    """The worst relative violation of any constraint but integrality."""
    return max(primal_error(model, x, floor), limit_error(model, x, risk, floor))


def assess(model: Model, x: Floats, duals: Duals, floor: float) -> Evidence:
    """How far (x, duals) is from meeting the optimality conditions."""
    residual = model.risk.residual(x)
    risk = length(residual)
    primal = feasibility_error(model, x, risk, floor)
    gap = 0.0
    if model.head is not None:
        gap = duals.head * (x[model.head] - risk**model.head_power)
        model = model.priced(duals.head)
    p, norms = model.polyhedron, model.risk.column_norms

    # The risk term: u must be a subgradient of the penalty.
    pull, terms = length(duals.u), model.risk.uncancelled(x)
    dual = 0.0
    if model.gamma == 0 and model.sigma == math.inf:
        dual = max(pull - model.omega, 0.0) / (pull + _TINY)
    else:
        gap += conjugate(pull, model.omega, model.gamma, model.sigma)
    gap += model.penalty(risk) - float(duals.u @ residual)

    # The polyhedron: a multiplier is either negligible, or is charged its distance to the bound.
    usual = terms + floor * model.typical_size * peak(norms)
    pull = max(pull, model.omega, 2 * model.gamma * floor**2 * usual)
    # u = r / tau inherits the rounding error of r.
    blur = min(1e-15 * terms / duals.tau, 1e-3 * pull) / tolerances.OPTIMAL
    scale = np.abs(model.c) + (pull + blur) * norms
    scale += p.matrix.transposed_magnitudes @ np.abs(duals.y)
    largest = peak(scale)
    scale += floor * largest + _TINY
    z = bound_multipliers(model, duals)
    size = max(peak(x), model.typical_size)
    worth = float(np.abs(model.c) @ np.abs(x)) + pull * risk + _TINY
    worth += 0.1 * floor * (pull * terms + floor * size * largest)

    y, activity = duals.y, p.matrix.csr @ x
    as_residual = np.concatenate(
        [np.abs(z) / scale, np.abs(y) * p.matrix.row_peaks / (largest + _TINY)]
    )
    distance = np.abs(
        np.concatenate(
            [np.where(z > 0, p.hi, p.lo) - x, np.where(y > 0, p.row_hi, p.row_lo) - activity]
        )
    )
    as_gap = np.abs(np.concatenate([z, y])) * np.minimum(distance, 1e100)
    charged = as_gap < as_residual * worth
    dual = max(dual, float(as_residual.max(initial=0.0, where=~charged)))
    gap = abs(gap) + float(as_gap.sum(where=charged))
    return Evidence(primal, dual, gap / worth)


def support(lo: Floats, hi: Floats, multipliers: Floats) -> float:
    """The largest value of multipliers'x on the box."""
    used = multipliers != 0
    return float(multipliers[used] @ np.where(multipliers > 0, hi, lo)[used])


def usable_multipliers(p: Polyhedron, y: Floats) -> Floats:
    """y without the entries that point at a side which the row does not have."""
    return np.where(np.isfinite(np.where(y > 0, p.row_hi, p.row_lo)), y, 0.0)


def dual_bound(model: Model, duals: Duals, lo: Floats, hi: Floats) -> float:
    """A lower bound from any multipliers, however inexact, given a box around the polyhedron."""
    if model.head is not None:
        model = model.priced(max(duals.head, 0.0))
    p, u, pull = model.polyhedron, duals.u, length(duals.u)
    if model.gamma == 0 and model.sigma == math.inf and pull > model.omega:
        u, pull = u * (model.omega / pull), model.omega
    y = usable_multipliers(p, duals.y)
    z = bound_multipliers(model, Duals(u, y, duals.tau))
    # On a side without a bound, only what rounding could have left of a zero is forgiven.
    terms = np.abs(model.c) + pull * model.risk.column_norms
    terms += p.matrix.transposed_magnitudes @ np.abs(y)
    z[np.isinf(np.where(z > 0, hi, lo)) & (np.abs(z) <= tolerances.DUAL * terms)] = 0.0
    value = float(u @ model.risk.offset) - conjugate(pull, model.omega, model.gamma, model.sigma)
    return value - support(lo, hi, z) - support(p.row_lo, p.row_hi, y)


def proves_infeasible(p: Polyhedron, y: Floats, tolerance: float = 1e-8) -> bool:
    """Whether the rows, added up with weights y, contradict the bounds (Farkas's lemma)."""
    y = usable_multipliers(p, y)
    z = -(p.matrix.transposed @ y)
    terms = p.matrix.transposed_magnitudes @ np.abs(y)
    negligible = np.abs(z) <= tolerance * (terms + 1e-4 * peak(terms))
    z[negligible & (np.abs(np.where(z > 0, p.hi, p.lo)) > 1e12)] = 0.0
    return support(p.lo, p.hi, z) + support(p.row_lo, p.row_hi, y) < 0


def proves_unbounded(model: Model, ray: Floats, tolerance: float) -> bool:
    """Whether the objective falls without end along the ray, from any feasible point."""
    p = model.polyhedron
    blocked = np.isfinite(np.where(ray > 0, p.hi, p.lo))
    ray = np.where(blocked | (np.abs(ray) <= 1e-4 * tolerance * peak(ray)), 0.0, ray)
    drift = p.matrix.csr @ ray
    blocked = np.isfinite(np.where(drift > 0, p.row_hi, p.row_lo))
    if (blocked & (np.abs(drift) > tolerance * (p.matrix.magnitudes @ np.abs(ray)))).any():
        return False
    growth = length(model.risk.linear(ray))
    flat = growth <= tolerance * length(model.risk.column_norms * ray)
    if not flat and (model.gamma > 0 or model.sigma < math.inf):
        return False
    slope = float(model.c @ ray) + (0.0 if flat else model.omega * growth)
    return slope < -tolerance * float(np.abs(model.c) @ np.abs(ray))
