"""A Model as a Program again: for the check, and for presolve once its bounds have changed."""

from dataclasses import replace

import numpy as np

from cvxpy_persp.core.affine import Affine, Block, stack, total
from cvxpy_persp.core.arrays import Flags, Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.program import KINK, NORM, POWER, SQUARE, Program, Rows, Terms
from cvxpy_persp.core.risk_map import RiskMap


def as_program(model: Model) -> Program:
    """The model's columns come first, then one for each column cost, then the risks'."""
    p, risks, costs = model.polyhedron, model.risks, model.costs
    terms, weights = _column_costs(model), [model.c, costs.weight]
    row, term, share = costs.shares
    rows = Affine(
        np.zeros(len(p.row_lo)),
        np.concatenate([p.matrix.entry_rows, row]),
        np.concatenate([p.matrix.csr.indices, model.n + term]),
        np.concatenate([p.matrix.csr.data, share]),
    )
    is_equality = p.row_lo == p.row_hi
    lower = np.flatnonzero(np.isfinite(p.row_lo) & ~is_equality)
    parts = [_less(rows, p.row_hi)]
    if len(lower):
        parts.append(_less(rows.taken(lower), p.row_lo[lower]).scaled(-1.0))

    body, kinds = _as_affine(risks.map), ((NORM, risks.omega), (SQUARE, risks.gamma))
    for (kind, weight), (is_used, epigraphs, limits) in zip(kinds, risk_terms(model), strict=True):
        if is_used.any():
            number, first = np.cumsum(is_used) - 1, sum(map(len, weights))
            lines, columns = np.flatnonzero(is_used[risks.owner]), first + number
            owner = number[risks.owner[lines]]
            terms.append(Terms(kind, columns[is_used], owner, body.taken(lines)))
            weights.append(weight[is_used])
            if epigraphs.any():
                below = Affine.of_columns(risks.epigraph[epigraphs]).scaled(-1.0)
                parts.append(total([Affine.of_columns(columns[epigraphs]), below]))
            if limits.any():
                parts.append(_less(Affine.of_columns(columns[limits]), risks.sigma[limits]))

    c, every = np.concatenate(weights), stack(parts)
    free = np.full(len(c) - model.n, np.inf)
    is_equality = np.append(is_equality, np.zeros(every.size - len(is_equality), bool))
    limited = Rows(every, is_equality, np.append(p.lo, -free), np.append(p.hi, free), model.integer)
    return Program(c, model.offset, limited, tuple(terms))


def risk_terms(model: Model) -> list[tuple[Flags, Flags, Flags]]:
    """For the norms and then the squares: the risks with such a term, an epigraph and a limit."""
    risks, found = model.risks, []
    for power, weight in ((1, risks.omega), (2, risks.gamma)):
        epigraphs = (risks.epigraph >= 0) & (risks.power == power)
        limits = (risks.sigma < np.inf) & (power == 1)
        found.append(((weight > 0) | epigraphs | limits, epigraphs, limits))
    return found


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


def _as_affine(risk: RiskMap) -> Affine:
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
