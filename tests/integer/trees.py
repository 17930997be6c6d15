"""Trees and domains for the tests that drive them by hand."""

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.penalty import Penalty
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.core.risks import Risks
from cvxpy_persp.integer.plan import Plan
from cvxpy_persp.integer.root import solve_root
from cvxpy_persp.integer.search import node_queue
from cvxpy_persp.integer.search.domain import Domain
from cvxpy_persp.integer.structure import tightening
from cvxpy_persp.integer.structure.indicators import Indicators
from cvxpy_persp.integer.worker import Worker
from cvxpy_persp.presolve import lowering
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction


def domain_of(lo, hi, matrix=(), row_lo=(), row_hi=(), integer=None):
    n, none = len(lo), np.zeros(0, np.int64)
    rows = RowMatrix(sp.csr_array(np.reshape(matrix, (-1, n)).astype(float)))
    polyhedron = Polyhedron(rows, *(np.array(side, float) for side in (row_lo, row_hi, lo, hi)))
    no_risk = RiskMap.from_entries(n, np.zeros(0), (none, none, np.zeros(0)))
    integer = np.arange(n) if integer is None else np.array(integer)
    model = Model(np.zeros(n), Risks.single(no_risk, Penalty()), polyhedron, integer)
    return Domain(model, Indicators.none(model))


def worker_with(kind, problem):
    """A worker at the root, on this kind of relaxation; None if the root ends the search."""
    model = lowering.with_epigraphs(PerspectiveReduction().apply(problem)[0]).model
    tight, monitor = tightening.tightened(model), Monitor().quiet()
    if tight is None:
        return None
    root, engine = solve_root(tight, "simplex", Options(mip_gap=0), monitor)
    if root.result.duals is None:
        return None
    worker = Worker(Plan(root, kind.at_root(root, engine, monitor)), node_queue.MEMORY_CAP, monitor)
    worker.start_at_root()
    return worker
