"""A node's relaxation through the general search, for whatever the compiled loop cannot take."""

import math
from collections import OrderedDict

import numpy as np

from cvxpy_persp.continuous.solver import ContinuousSolver
from cvxpy_persp.core import certificates
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import LimitReached, Monitor
from cvxpy_persp.core.solution import Status
from cvxpy_persp.engines import selection
from cvxpy_persp.engines.parameter.engine import ParameterEngine
from cvxpy_persp.integer import tightening
from cvxpy_persp.integer.root import Plan
from cvxpy_persp.integer.tree import Tree

_REMEMBERED_PARENTS = 2000


class GeneralNodeSolver:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._solver = ContinuousSolver(
            selection.create(plan.engine, plan.relaxation), plan.algorithm
        )
        self._box = tightening.implied_bounds(plan.relaxation)
        self._iterates: OrderedDict[int, object] = OrderedDict()

    def relax(self, tree: Tree, monitor: Monitor) -> float:
        """A valid bound for the current node. Its solution goes into the tree."""
        source, solver, engine = self._plan.source, self._solver, self._solver.engine
        lo, hi = tree.domain.lo[source], tree.domain.hi[source]
        node = self._plan.relaxation.with_bounds(lo, hi)
        solver.tau = tree.tau or None
        if isinstance(engine, ParameterEngine) and not tree.is_dive:
            engine.recall(self._iterates.pop(tree.parent, None))
        tree.price[:] = 0.0
        tree.x[source] = np.clip(tree.x[source], lo, hi)
        try:
            result = solver.solve(node, monitor)
        except NumericalError:
            return -math.inf  # the search branches on blindly
        if result.status == Status.LIMIT:
            raise LimitReached
        if result.x is None or result.duals is None:
            return math.inf if result.status == Status.INFEASIBLE else -math.inf

        tree.x[source], tree.tau = result.x, solver.tau or 0.0
        if isinstance(engine, ParameterEngine):
            self._iterates[tree.nodes + 1] = engine.remember()  # the number this node will get
            if len(self._iterates) > _REMEMBERED_PARENTS:
                self._iterates.popitem(last=False)
        elif result.status == Status.OPTIMAL:
            return result.bound
        box = np.maximum(lo, self._box[0]), np.minimum(hi, self._box[1])
        return certificates.dual_bound(node, result.duals, *box)
