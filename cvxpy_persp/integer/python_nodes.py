"""Nodes through the continuous solver: for any engine and model, and for difficult nodes."""

import math
from collections import OrderedDict
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from cvxpy_persp.core import certificates
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import LimitReached, Monitor
from cvxpy_persp.core.solution import Duals, Status
from cvxpy_persp.engines.protocol import Recalling
from cvxpy_persp.integer import subproblems
from cvxpy_persp.integer.qp import lagrangian
from cvxpy_persp.integer.qp.lagrangian import Lagrangian
from cvxpy_persp.integer.relaxation import DONE, FOUND_POINT
from cvxpy_persp.integer.root import Continuous, Root
from cvxpy_persp.integer.search import node_processing
from cvxpy_persp.integer.search.tree import WORK_PER_PYTHON_QP, Layout, Tree
from cvxpy_persp.integer.structure import indicators, separable
from cvxpy_persp.integer.structure.indicators import Indicators
from cvxpy_persp.integer.structure.separable import Separable
from cvxpy_persp.presolve import lowering

_REMEMBERED_PARENTS = 2000
_WORK_PER_ENTRY = 10_000  # of the rows, for an interior-point solve


@dataclass(frozen=True, eq=False)
class PythonRelaxation:
    root: Root
    indicators: Indicators
    tau: float

    name = "the continuous relaxation, solved from Python"
    is_compiled = False

    @property
    def layout(self) -> Layout:
        return Layout(self.indicators, 0, 0)

    def solver(self, tree: Tree, kept: object) -> "PythonNodes":
        tree.node.tau = self.tau
        return PythonNodes(self.root, self.indicators, tree)


class PythonNodes:
    def __init__(self, root: Root, left_out: Indicators, tree: Tree) -> None:
        self._root, self._indicators, self._tree = root, left_out, tree
        lowered = lowering.with_epigraphs(root.model).model
        self._model, self._source = indicators.relaxation(lowered, left_out)
        self._solver = subproblems.solver_for(self._model, root.engine, root.options)
        engine = self._solver.engine
        self._recalling = cast(Recalling, engine) if engine and engine.abilities.recalls else None
        self._bound = _Bound(separable.plain(lowered), left_out, self._source, root.gap.least_size)
        self._iterates: OrderedDict[int, object] = OrderedDict()

    def copy_for(self, tree: Tree) -> "PythonNodes":
        return PythonNodes(self._root, self._indicators, tree)

    def run(self, monitor: Monitor) -> int:
        return self.solve_node(monitor, True) if node_processing.advance(self._tree) else DONE

    def solve_node(self, monitor: Monitor, keeps_tau: bool = False) -> int:
        """The node's tau may be another relaxation's, which has its own meaning for it."""
        tree, node, solver = self._tree, self._tree.node, self._solver
        tree.counters.work += (
            WORK_PER_PYTHON_QP + _WORK_PER_ENTRY * self._model.polyhedron.matrix.csr.nnz
        )
        solver.tau = (node.tau or None) if keeps_tau else solver.tau
        bound = self._relax(monitor)
        node.tau = (solver.tau or 0.0) if keeps_tau else node.tau
        if node_processing.survives(tree, bound):
            if not tree.candidates.count:
                return FOUND_POINT
            node_processing.branch(tree)
        return DONE

    def _relax(self, monitor: Monitor) -> float:
        """A valid bound for the current node. Its solution goes into the tree."""
        tree, node, p, n = (
            self._tree,
            self._tree.node,
            self._bound.model.polyhedron,
            len(self._tree.node.x),
        )
        lo, hi = np.append(tree.domain.lo, p.lo[n:]), np.append(tree.domain.hi, p.hi[n:])
        model = self._model.with_bounds(lo[self._source], hi[self._source])
        if self._recalling and not node.is_dive:
            self._recalling.recall(self._iterates.pop(node.parent, None))
        node.reduced_cost[:], node.x[:] = 0.0, np.clip(node.x, lo[:n], hi[:n])
        try:
            result = self._solver.solve(model, monitor)
        except NumericalError:
            return -math.inf  # the search branches on blindly
        if result.status == Status.LIMIT:
            raise LimitReached
        if result.x is None or result.duals is None:
            # The continuous solver has checked Farkas's multipliers on the node's own data.
            return math.inf if result.status == Status.INFEASIBLE else -math.inf
        node.x[self._source[self._source < n]] = result.x[self._source < n]
        if self._recalling:
            # Under the number that this node will get.
            self._iterates[tree.counters.nodes + 1] = self._recalling.remember()
            if len(self._iterates) > _REMEMBERED_PARENTS:
                self._iterates.popitem(last=False)
        return self._bound.at(model, result.x, result.duals, lo, hi)


def safe_bound(form: Separable, solved: Continuous, least_size: float) -> float:
    """Of the root."""
    result, own, lo, hi = solved.result, solved.model.polyhedron, form.lo.copy(), form.hi.copy()
    assert result.x is not None and result.duals is not None
    lo[solved.source], hi[solved.source] = own.lo, own.hi
    bound = _Bound(form, solved.indicators, solved.source, least_size)
    return bound.at(solved.model, result.x, result.duals, lo, hi)


class _Bound:
    """The safe bound, from the multipliers of a model that leaves these indicators out."""

    def __init__(self, form: Separable, left_out: Indicators, source: Ints, size: float) -> None:
        self.model, self._g, self._source = form.model, Lagrangian(form), source
        self._rows = np.setdiff1d(form.rows, np.flatnonzero(left_out.is_left_out))
        self._order = form.factors.source
        self._size = self._g.size = size

    def at(self, model: Model, x: Floats, duals: Duals, lo: Floats, hi: Floats) -> float:
        """If noise on an unbounded column spoils the bound, the multipliers are repaired."""
        bound = self._from(model, x, duals, lo, hi)
        is_free = (np.isinf(self._g.least) | np.isinf(self._g.most))[self._source]
        is_free[model.risks.epigraph[model.risks.epigraph >= 0]] = False
        if bound == -math.inf and is_free.any():
            duals = certificates.repaired(model, duals, is_free)
            bound = self._from(model, x, duals, lo, hi)
        return bound

    @np.errstate(all="ignore")
    def _from(self, model: Model, x: Floats, duals: Duals, lo: Floats, hi: Floats) -> float:
        g, s = self._g, model.risks.values(x)
        prices = certificates.epigraph_multipliers(model, duals.u, duals.y, duals.v)
        duals = replace(duals, epigraph=prices)
        if model.smooth:
            rows = certificates.tangents(model, duals)
            g.cost[self._source] = model.c + rows.adjoint(np.ones(rows.size), model.n)
            g.size = self._size + float(rows.magnitudes(x).sum() + np.abs(rows.offset).sum())
            g.shift = rows.offset.sum()
        u = certificates.within_norms(model.priced(duals.epigraph).risks, duals.u)
        g.x[self._source], g.s[:], g.y[self._rows] = x, s, duals.y
        g.u[:], g.w[:] = u[self._order], np.where(s > 0, model.risks.norms(u) / s, 0.0)
        return lagrangian.box_bound(g, lo, hi)
