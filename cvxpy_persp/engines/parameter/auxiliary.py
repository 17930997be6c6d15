"""QPs whose solutions prove a model infeasible or unbounded, for engines that give no proof."""

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.model import Model
from cvxpy_persp.core.penalty import HALF_SQUARE
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.core.risks import Risks


def nearest_point_model(p: Polyhedron) -> Model:
    """Minimise |e|^2 subject to Ax + e in the rows' ranges and x in its bounds.

    The multipliers of the rows are Farkas's weights if the minimum is positive.
    """
    m, n = p.matrix.csr.shape
    weights = np.where(p.matrix.row_peaks > 0, p.matrix.row_peaks, 1.0)
    matrix = RowMatrix(sp.hstack([p.matrix.csr, sp.diags_array(weights)], format="csr"))
    free = np.full(m, np.inf)
    elastic = Polyhedron(matrix, p.row_lo, p.row_hi, np.append(p.lo, -free), np.append(p.hi, free))
    risk = RiskMap.from_entries(n + m, np.zeros(m), (np.arange(m), n + np.arange(m), np.ones(m)))
    return Model(np.zeros(n + m), Risks.single(risk, HALF_SQUARE), elastic, np.zeros(0, np.int64))


def steepest_ray_model(model: Model) -> Model:
    """Minimise c'p + |p|^2 / 2 over the directions of recession that have Lp = 0."""
    p, n = model.polyhedron.recession_cone(), model.n
    risk_rows = np.zeros(len(model.risk.offset))
    stacked = sp.vstack([p.matrix.csr, model.risk.matrix()], format="csr")
    stacked.eliminate_zeros()
    cone = Polyhedron(
        RowMatrix(stacked),
        np.append(p.row_lo, risk_rows),
        np.append(p.row_hi, risk_rows),
        p.lo,
        p.hi,
    )
    identity = RiskMap.from_entries(n, np.zeros(n), (np.arange(n), np.arange(n), np.ones(n)))
    return Model(model.c, Risks.single(identity, HALF_SQUARE), cone, np.zeros(0, np.int64))
