"""Nodes through the continuous solver: for any engine and model, and for difficult nodes."""

import math
from collections import OrderedDict
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from cvxpy_persp.core import certificates, tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import LimitReached, Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Duals, Status
from cvxpy_persp.engines.protocol import Engine, Recalling
from cvxpy_persp.integer import indicators, node_processing, subproblems, tightening
from cvxpy_persp.integer.indicators import Indicators
from cvxpy_persp.integer.relaxations.protocol import DONE, FOUND_POINT
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.tree import WORK_PER_PYTHON_QP, Tree

_REMEMBERED_PARENTS = 2000


@dataclass(frozen=True, eq=False)
class GeneralRelaxation:
    root: Root
    indicators: Indicators

    statuses = words = 0
    accuracy = tolerances.OPTIMAL
    is_compiled = False

    @staticmethod
    def describe(model: Model, options: Options) -> str:
        return "the continuous relaxation, solved from Python"

    @classmethod
    def at_root(cls, root: Root, engine: Engine | None, monitor: Monitor) -> "GeneralRelaxation":
        return cls(root, root.indicators)

    def solver(self, tree: Tree, engine: Engine | None) -> "GeneralNodes":
        return GeneralNodes(self, tree)


class GeneralNodes:
    def __init__(self, relaxation: GeneralRelaxation, tree: Tree) -> None:
        self._relaxation, self._tree, root = relaxation, tree, relaxation.root
        self._model, self._source = indicators.relaxation(root.model, relaxation.indicators)
        self._solver = subproblems.solver_for(self._model, root.engine, root.options)
        engine = self._solver.engine
        self._recalling = cast(Recalling, engine) if engine and engine.abilities.recalls else None
        self._box = tightening.implied_bounds(self._model)
        self._iterates: OrderedDict[int, object] = OrderedDict()

    def colleague(self, tree: Tree) -> "GeneralNodes":
        return GeneralNodes(self._relaxation, tree)

    def run(self, monitor: Monitor) -> int:
        return self.solve_node(monitor) if node_processing.advance(self._tree) else DONE

    def solve_node(self, monitor: Monitor) -> int:
        tree = self._tree
        tree.counters.work += WORK_PER_PYTHON_QP
        if node_processing.survives(tree, self._relax(monitor)):
            if not tree.candidates.count:
                return FOUND_POINT
            node_processing.branch(tree)
        return DONE

    def _relax(self, monitor: Monitor) -> float:
        """A valid bound for the current node. Its solution goes into the tree."""
        tree, node, source, solver = self._tree, self._tree.node, self._source, self._solver
        lo, hi = tree.domain.lo[source], tree.domain.hi[source]
        model = self._model.with_bounds(lo, hi)
        solver.tau = node.tau or None
        if self._recalling and not node.is_dive:
            self._recalling.recall(self._iterates.pop(node.parent, None))
        node.reduced_cost[:] = 0.0
        node.x[source] = np.clip(node.x[source], lo, hi)
        try:
            result = solver.solve(model, monitor)
        except NumericalError:
            return -math.inf  # the search branches on blindly
        if result.status == Status.LIMIT:
            raise LimitReached
        if result.x is None or result.duals is None:
            return math.inf if result.status == Status.INFEASIBLE else -math.inf

        node.x[source], node.tau = result.x, solver.tau or 0.0
        if self._recalling:
            # Under the number that this node will get.
            self._iterates[tree.counters.nodes + 1] = self._recalling.remember()
            if len(self._iterates) > _REMEMBERED_PARENTS:
                self._iterates.popitem(last=False)
        if result.status == Status.OPTIMAL and solver.proves_bounds:
            return result.bound
        box = np.maximum(lo, self._box[0]), np.minimum(hi, self._box[1])
        return _safe_bound(model, result.duals, *box)


def _safe_bound(model: Model, duals: Duals, lo: Floats, hi: Floats) -> float:
    """By weak duality. If noise on an unbounded column spoils it, the multipliers are repaired."""
    bound = certificates.dual_bound(model, duals, lo, hi)
    if bound > -math.inf:
        return bound
    is_free = np.isinf(lo) | np.isinf(hi)
    is_free[model.risks.head[model.risks.head >= 0]] = False
    if is_free.any():
        duals = certificates.repaired(model, duals, is_free)
    duals = replace(duals, head=certificates.head_multipliers(model, duals.u, duals.y))
    return certificates.dual_bound(model, duals, lo, hi)
