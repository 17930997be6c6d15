"""Sifting: pivot on a working set of columns, and price all of them only between rounds.

Each pivot prices every column against the dense block of L. On a wide model that is nearly all of
the work, and nearly all of it is spent on columns that never leave their bounds.
"""

from dataclasses import replace

import numpy as np

from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.engines.simplex.codes import UPPER
from cvxpy_persp.engines.simplex.hessian import Hessian
from cvxpy_persp.engines.simplex.state import State

MAX_ROUNDS = 50  # for one QP, which takes a handful unless the working sets go round in circles
# A round costs about as much as a few pivots on a dense block of this many entries, at any size.
_LEAST_ENTRIES = 1_000_000
_LEAST_WRONG = 8  # fewer wrong reduced costs are put right sooner than a round is set up
# The working set has this share of the columns, and at least this many, beside those that are free.
_SHARE, _LEAST_COLUMNS = 1 / 16, 400
_MOST = 1 / 4  # of the columns: a larger working set saves too little
_LEAST_LENGTH = 0.1  # of the mean, since a column without risk still feels the rows


def suits(s: State) -> bool:
    h = s.hessian
    return s.curved and h.depth * h.width >= _LEAST_ENTRIES and not (h.has_gram or h.is_weighted)


def working_set(s: State) -> Ints | None:
    """The columns that are free or may become so, or None if a round would not pay."""
    if s.shifted or s.widened or s.stale_prices:
        return None
    n, free = s.n, np.flatnonzero(s.status[: s.n] > UPPER)
    size = max(int(_SHARE * n), _LEAST_COLUMNS)
    gain = np.where(s.can_rise > 0, -s.reduced_cost, s.reduced_cost)[:n]
    gain[s.lo[:n] == s.hi[:n]] = -np.inf
    wrong = np.count_nonzero(gain > s.dual_tolerance)
    if len(free) + size + s.m > _MOST * n or wrong < _LEAST_WRONG:
        return None
    # A step changes each reduced cost in proportion to the length of its column.
    lengths = s.hessian.column_norm
    gain /= lengths + _LEAST_LENGTH * (lengths.mean() or 1.0)
    # The most wrong ones alone would overshoot. Those near zero are where the optimum is settled.
    worst = np.argpartition(-gain, size // 4)[: size // 4]
    nearest = np.argpartition(np.abs(gain), size - len(worst))[: size - len(worst)]
    return np.unique(np.concatenate([free, worst, nearest]))


def restricted(model: Model, h: Hessian, kept: Ints, x: Floats) -> tuple[Model, Floats]:
    """The QP's data with the other columns fixed at x, and what those add to each row."""
    p, fixed = model.polyhedron, x.copy()
    fixed[kept] = 0.0
    activity = p.matrix.csr @ fixed
    rows = RowMatrix(p.matrix.transposed[kept].T.tocsr())
    polyhedron = Polyhedron(rows, p.row_lo - activity, p.row_hi - activity, p.lo[kept], p.hi[kept])
    narrow = replace(model, c=model.c[kept], polyhedron=polyhedron, integer=model.integer[:0])
    risk = replace(model.risk, dense=h.dense.reshape(h.width, h.depth).T)  # quicker to pick from
    return narrow.with_penalty(model.penalty, _restricted_risk(risk, kept, fixed)), activity


def _restricted_risk(risk: RiskMap, kept: Ints, fixed: Floats) -> RiskMap:
    """Diagonal rows of the other columns are constant, so they go."""
    stays = np.isin(risk.diagonal_column, kept)
    rows = np.concatenate([np.ones(risk.coupling_rows, bool), stays])
    return replace(
        risk,
        diagonal_column=risk.diagonal_column[stays],
        diagonal_value=risk.diagonal_value[stays],
        offset=risk.residual(fixed)[rows],
        source_row=risk.source_row[rows],
    ).on_columns(kept)
