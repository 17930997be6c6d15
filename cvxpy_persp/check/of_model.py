"""The check on a Model, which is a Program in the form that engines take."""

import math
from dataclasses import replace

import numpy as np

from cvxpy_persp.check import verdict
from cvxpy_persp.core import certificates, tolerances
from cvxpy_persp.core.arrays import Flags, Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.model_as_program import as_program, risk_terms
from cvxpy_persp.core.solution import Duals, Residuals, Result, Status


def residuals(model: Model, x: Floats, duals: Duals) -> Residuals:
    """Of an answer on the way to another, for which no linear solve is worth while."""
    return _judge(model, x, duals, tolerances.OPTIMAL, verdict.SWEEP).residuals


def verified(model: Model, result: Result, tolerance: float, may_polish: bool) -> Result:
    """The result on its face, with its residuals. It is optimal, or else inaccurate."""
    if result.x is None or result.duals is None:
        return result
    effort = verdict.POLISH if may_polish else verdict.SWEEP
    found = _judge(model, result.x, result.duals, tolerance, effort)
    assert found.y is not None
    x, duals = found.x[: model.n], _duals(model, found.y, result.duals)
    status = Status.OPTIMAL if found.is_optimal(tolerance) else Status.INACCURATE
    bound = model.objective(x) - found.loss if found.loss < math.inf else -math.inf
    return Result(status, x, duals, bound, found.residuals)


@np.errstate(all="ignore")
def _judge(model: Model, x: Floats, duals: Duals, tolerance: float, effort: int) -> verdict.Verdict:
    program = as_program(model).relaxed()
    x, y = np.append(x, np.zeros(len(program.c) - model.n)), _multipliers(model, x, duals)
    return verdict.judge(program, x, y, tolerance, effort, has_cones=False)


def _has_lower_side(model: Model) -> Flags:
    p = model.polyhedron
    return np.asarray(np.isfinite(p.row_lo) & (p.row_lo != p.row_hi))


def _multipliers(model: Model, x: Floats, duals: Duals) -> Floats:
    """In the order of `as_program`. Of each |u|, the norm takes what its weight allows."""
    risks, costs, p = model.risks, model.costs, model.polyhedron
    prices = np.maximum(duals.epigraph, 0.0) * (risks.epigraph >= 0)
    priced, norm_u = model.priced(prices), risks.norms(duals.u)
    omega, gamma = priced.risks.omega, priced.risks.gamma
    most_of_square = np.where(gamma > 0, 2 * gamma * risks.sigma, 0.0)
    of_limits = np.maximum(norm_u - omega - most_of_square, 0.0) * (risks.sigma < math.inf)
    of_norm = np.where(gamma > 0, np.minimum((omega + of_limits) / norm_u, 1.0), 1.0)
    of_norm = np.nan_to_num(of_norm)

    rows, bodies = [duals.y, -duals.y[_has_lower_side(model)]], []
    if costs.count:
        wanted = -certificates.gradient(priced, duals)
        slopes = costs.subgradient(x, duals.y, wanted, p.lo, p.hi)[0]
        bodies += [slopes[costs.is_kink], slopes[~costs.is_kink]]
    for share, (is_used, epigraphs, limits) in zip(
        (of_norm, 1 - of_norm), risk_terms(model), strict=True
    ):
        rows += [prices[epigraphs], of_limits[limits]]
        bodies.append((share[risks.owner] * duals.u)[is_used[risks.owner]])
    return np.concatenate(rows + bodies)


def _duals(model: Model, y: Floats, given: Duals) -> Duals:
    """The way back."""
    risks, lower, parts = model.risks, _has_lower_side(model), risk_terms(model)
    sizes = [len(lower), lower.sum(), *(own.sum() for part in parts for own in part[1:])]
    sizes += [model.costs.count, parts[0][0][risks.owner].sum()]
    rows, below, of_norms, _, of_squares, _, _, in_norms, in_squares = np.split(y, np.cumsum(sizes))
    rows, u, prices = rows.copy(), np.zeros(len(risks.owner)), np.zeros(risks.count)
    rows[lower] -= below
    prices[parts[0][1]], prices[parts[1][1]] = of_norms, of_squares
    u[parts[0][0][risks.owner]] += in_norms
    u[parts[1][0][risks.owner]] += in_squares
    return replace(given, u=u, y=rows, epigraph=prices if risks.has_epigraphs else 0.0)
