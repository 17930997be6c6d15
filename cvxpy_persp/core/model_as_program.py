"""A Model as a Program again: for the check, for cone solvers, and for a second presolve."""

from dataclasses import replace
from typing import Any

import numpy as np

from cvxpy_persp.core import certificates
from cvxpy_persp.core.affine import Affine, Block, stack, total
from cvxpy_persp.core.arrays import Flags, Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.program import KINK, NORM, POWER, SQUARE, Program, Rows, Terms
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.core.solution import Duals


def as_program(model: Model, merged: Any = False) -> Program:
    """The model's columns come first, then one for each column cost, then the risks'.

    For the risks that are `merged`, the epigraph variable is itself the term's column.
    """
    p, risks, costs = model.polyhedron, model.risks, model.costs
    terms, weights = [*model.smooth, *_column_costs(model)], [model.c.copy(), costs.weight]
    row, term, share = costs.shares
    rows = Affine(
        np.zeros(len(p.row_lo)),
        np.concatenate([p.matrix.entry_rows, row]),
        np.concatenate([p.matrix.csr.indices, model.n + term]),
        np.concatenate([p.matrix.csr.data, share]),
    )
    is_equality = p.row_lo == p.row_hi
    lower = np.flatnonzero(_has_lower_side(model))
    parts = [_less(rows, p.row_hi)]
    if len(lower):
        parts.append(_less(rows.taken(lower), p.row_lo[lower]).scaled(-1.0))

    body, lo = as_affine(risks.map), p.lo.copy()
    kinds = (NORM, 1, risks.omega), (SQUARE, 2, risks.gamma)
    for (kind, power, weight), uses in zip(kinds, risk_terms(model, merged), strict=True):
        is_used, epigraphs, limits = uses
        if is_used.any():
            is_merged = merged & (risks.power == power)
            is_new, first = is_used & ~is_merged, sum(map(len, weights))
            columns = np.where(is_merged, risks.epigraph, first + np.cumsum(is_new) - 1)
            lines = np.flatnonzero(is_used[risks.owner])
            owner = (np.cumsum(is_used) - 1)[risks.owner[lines]]
            terms.append(Terms(kind, columns[is_used], owner, body.taken(lines)))
            weights.append(weight[is_new])
            weights[0][columns[is_merged]] += weight[is_merged]
            lo[columns[is_merged]] = -np.inf
            if epigraphs.any():
                below = Affine.of_columns(risks.epigraph[epigraphs]).scaled(-1.0)
                parts.append(total([Affine.of_columns(columns[epigraphs]), below]))
            if limits.any():
                parts.append(_less(Affine.of_columns(columns[limits]), risks.sigma[limits]))

    c, every = np.concatenate(weights), stack(parts)
    free = np.full(len(c) - model.n, np.inf)
    is_equality = np.append(is_equality, np.zeros(every.size - len(is_equality), bool))
    limited = Rows(every, is_equality, np.append(lo, -free), np.append(p.hi, free), model.integer)
    return Program(c, model.offset, limited, tuple(terms))


def risk_terms(model: Model, merged: Any = False) -> list[tuple[Flags, Flags, Flags]]:
    """For the norms, then the squares: the risks with such a term, an epigraph row, a limit."""
    risks, found = model.risks, []
    for power, weight in ((1, risks.omega), (2, risks.gamma)):
        epigraphs = (risks.epigraph >= 0) & (risks.power == power)
        limits = (risks.sigma < np.inf) & (power == 1)
        found.append(
            ((weight > 0) | epigraphs | limits, epigraphs & np.logical_not(merged), limits)
        )
    return found


@np.errstate(all="ignore")
def as_multipliers(model: Model, x: Floats, duals: Duals) -> Floats:
    """Of the program's lines. Of each |u|, the norm takes what its weight allows."""
    risks, costs, p = model.risks, model.costs, model.polyhedron
    prices = np.maximum(duals.epigraph, 0.0) * (risks.epigraph >= 0)
    priced, norm_u = model.priced(prices), risks.norms(duals.u)
    omega, gamma = priced.risks.omega, priced.risks.gamma
    most_of_square = np.where(gamma > 0, 2 * gamma * risks.sigma, 0.0)
    of_limits = np.maximum(norm_u - omega - most_of_square, 0.0) * (risks.sigma < np.inf)
    of_norm = np.where(gamma > 0, np.minimum((omega + of_limits) / norm_u, 1.0), 1.0)
    of_norm[np.isnan(of_norm)] = 0.0

    rows, bodies = [duals.y, -duals.y[_has_lower_side(model)]], [duals.v]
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


def as_duals(model: Model, y: Floats, tau: float, merged: Any = False) -> Duals:
    """The way back."""
    risks, lower, parts = model.risks, _has_lower_side(model), risk_terms(model, merged)
    sizes = [len(lower), lower.sum(), *(own.sum() for part in parts for own in part[1:])]
    sizes += [model.bodies.size, model.costs.count, parts[0][0][risks.owner].sum()]
    rows, below, of_norms, _, of_squares, _, v, _, *in_risks = np.split(y, np.cumsum(sizes))
    rows, u, prices = rows.copy(), np.zeros(len(risks.owner)), np.zeros(risks.count)
    rows[lower] -= below
    prices[parts[0][1]], prices[parts[1][1]] = of_norms, of_squares
    for (is_used, _, _), own in zip(parts, in_risks, strict=True):
        u[is_used[risks.owner]] += own
    return Duals(u, rows, tau, prices if risks.has_epigraphs else 0.0, v)


def _has_lower_side(model: Model) -> Flags:
    p = model.polyhedron
    return np.asarray(np.isfinite(p.row_lo) & (p.row_lo != p.row_hi))


def _less(rows: Affine, sides: Floats) -> Affine:
    return replace(rows, offset=rows.offset - sides)


def _column_costs(model: Model) -> list[Terms]:
    costs, terms = model.costs, []
    for kind, own in ((KINK, costs.is_kink), (POWER, ~costs.is_kink)):
        if len(at := np.flatnonzero(own)):
            body = _less(Affine.of_columns(costs.column[at]), costs.point[at])
            each = np.arange(len(at))
            terms.append(Terms(kind, model.n + at, each, body, costs.up[at], costs.down[at]))
    return terms


def as_affine(risk: RiskMap) -> Affine:
    (depth, width), sparse = risk.dense.shape, risk.sparse
    rows = np.repeat(np.arange(depth, risk.coupling_rows), np.diff(sparse.indptr))
    block = Block(np.arange(depth), risk.first + np.arange(width), risk.dense)
    return Affine(
        risk.offset,
        np.concatenate([rows, np.arange(risk.coupling_rows, len(risk.offset))]),
        np.concatenate([sparse.indices, risk.diagonal_column]).astype(np.int64),
        np.concatenate([sparse.data, risk.diagonal_value]),
        (block,),
    ).with_blocks_if(lambda own: depth > 1 and width > 0)
