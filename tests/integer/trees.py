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
from cvxpy_persp.integer.branch_and_bound import branch_and_bound
from cvxpy_persp.integer.plan import Plan, Planner
from cvxpy_persp.integer.qp.simplex.relaxation import SimplexRelaxation
from cvxpy_persp.integer.search import node_queue
from cvxpy_persp.integer.search.domain import Domain
from cvxpy_persp.integer.structure import preparation
from cvxpy_persp.integer.structure.indicators import Indicators
from cvxpy_persp.integer.worker import Worker
from tests.support import model_of


def integer_model(lo, hi, matrix=(), row_lo=(), row_hi=(), integer=None):
    n, none = len(lo), np.zeros(0, np.int64)
    rows = RowMatrix(sp.csr_array(np.reshape(matrix, (-1, n)).astype(float)))
    polyhedron = Polyhedron(rows, *(np.array(side, float) for side in (row_lo, row_hi, lo, hi)))
    no_risk = RiskMap.from_entries(n, np.zeros(0), (none, none, np.zeros(0)))
    integer = np.arange(n) if integer is None else np.array(integer)
    return Model(np.zeros(n), Risks.single(no_risk, Penalty()), polyhedron, integer)


def domain_of(*parts, **named):
    model = integer_model(*parts, **named)
    return Domain(model, Indicators.none(model))


def worker_on(plan, kept=None):
    worker = Worker(plan, node_queue.MEMORY_CAP, Monitor().quiet(), kept, None, branch_and_bound)
    worker.start_at_root()
    return worker


def worker_with(kind, problem, **options):
    """A worker at the root, which must have this kind of relaxation; None if there is none."""
    if (prepared := preparation.prepare(model_of(problem))) is None:
        return None
    options = Options(mip_gap=0, **options)
    plan, kept = Planner(prepared.model, "simplex", options, Monitor().quiet()).plan()
    if not isinstance(plan, Plan):
        return None
    assert isinstance(plan.relaxation, kind)
    return worker_on(plan, kept)


def simplex_worker(problem):
    return worker_with(SimplexRelaxation, problem, qp_solver="simplex")
