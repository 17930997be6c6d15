"""The simplex back end as the tree sees it: when it suits a model, and what it starts from."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Status
from cvxpy_persp.engines import selection
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.engines.scaling import Scaling
from cvxpy_persp.engines.simplex.engine import SimplexEngine
from cvxpy_persp.integer import subproblems
from cvxpy_persp.integer.qp.lagrangian import Lagrangian
from cvxpy_persp.integer.qp.simplex import (
    binary_squares,
    one_risk,
    several_risks,
    stacking,
    surrogate,
)
from cvxpy_persp.integer.qp.simplex.binary_squares import Linearised
from cvxpy_persp.integer.qp.simplex.link import NEEDS_ROOM, Link
from cvxpy_persp.integer.qp.simplex.surrogate import Quadratics, Surrogate
from cvxpy_persp.integer.relaxation import DONE
from cvxpy_persp.integer.root import Continuous, Root
from cvxpy_persp.integer.search.tree import Layout, Tree
from cvxpy_persp.integer.structure.separable import Separable

SMOOTH = "a quadratic model of the smooth terms, by warm simplex pivots"
_MAX_RISKS = 40  # a Newton step in their weights is cubic in their number
_LEAST_SIZE = 1e-3  # of the terms in the root's objective


@dataclass(frozen=True, eq=False)
class SimplexRelaxation:
    root: Root
    form: Separable
    solved: Continuous
    largest_risks: Floats
    root_status: Ints
    scaling: Scaling  # under which the engine passed the checks at the root
    linearised: Linearised | None = None
    surrogate: Surrogate | None = None  # whose model the root has

    is_compiled = True

    @staticmethod
    def describe(model: Model, options: Options) -> str | None:
        """None if the model does not suit it."""
        is_ours = options.qp_solver in ("auto", "simplex") and options.algorithm == "exact"
        if not is_ours or model.risks.count > _MAX_RISKS:
            return None
        if model.smooth:
            return SMOOTH if surrogate.suits(model) else None
        if SimplexRelaxation.takes_chords(model, options):
            return "the hull of each binary in the risk, by warm simplex pivots under a chord"
        return "the continuous relaxation, by warm simplex pivots"

    @staticmethod
    def takes_chords(model: Model, options: Options) -> bool:
        is_one_cost = model.risks.count == 1 and not (model.risks.has_limits or model.is_linear)
        is_one_cost = is_one_cost and not model.smooth
        return is_one_cost and options.branching == "auto" and binary_squares.are_large(model)

    @property
    def name(self) -> str:
        return SMOOTH if self.surrogate else self.describe(self.root.model, self.root.options) or ""

    @classmethod
    def at_root(
        cls,
        root: Root,
        form: Separable,
        solved: Continuous,
        engine: Engine | None,
        monitor: Monitor,
    ) -> "SimplexRelaxation | None":
        """`engine` is the one that finished the root."""
        if engine and not engine.abilities.has_kernels:
            return None
        model, largest = solved.model, form.largest_risks.copy()
        if not _has_several(model):
            simplex = cast(SimplexEngine, engine)
            linearised = binary_squares.linearised(form) if form.blocks.count else None
            return cls(
                root,
                form,
                solved,
                largest,
                simplex.state.status.copy(),
                simplex.scaling,
                linearised,
            )
        for k in np.flatnonzero((largest == math.inf) & (model.risks.epigraph >= 0)):
            largest[k] = _highest(root, model, model.risks.epigraph[k], monitor) ** (
                1 / model.risks.power[k]
            )
            if largest[k] == math.inf:
                return None  # then a weight that is the least bit too high proves nothing
        stacked = stacking.Stacked(solved).model
        if not selection.create(root.engine, stacked).abilities.has_kernels:
            return None
        simplex = SimplexEngine(stacked)
        with contextlib.suppress(NumericalError):
            simplex.rough_point(monitor)
            return cls(root, form, solved, largest, simplex.state.status.copy(), simplex.scaling)
        return None

    @property
    def layout(self) -> Layout:
        model, intervals = self.solved.model, int(self.linearised is not None)
        warm = 2 * model.risks.count if _has_several(model) else 2 * intervals
        return Layout(self.solved.indicators, len(self.root_status), warm, intervals, True)

    def solver(self, tree: Tree, kept: object) -> "SimplexNodes":
        tree.node.status[:] = self.root_status
        return SimplexNodes(self, tree, cast(SimplexEngine | None, kept))


def _has_several(model: Model) -> bool:
    return model.risks.count > 1 or model.risks.has_epigraphs


def _highest(root: Root, model: Model, epigraph: int, monitor: Monitor) -> float:
    """A value that the epigraph variable stays well below in the relaxation, or infinity."""
    model = replace(model.without_objective(), c=-np.eye(1, model.n, epigraph)[0])
    with contextlib.suppress(NumericalError):
        result = subproblems.solver_for(model, root.engine).solve(model, monitor.quiet())
        if result.status == Status.OPTIMAL:
            return 2 * abs(result.bound)
    return math.inf


class SimplexNodes:
    def __init__(
        self, relaxation: SimplexRelaxation, tree: Tree, engine: SimplexEngine | None
    ) -> None:
        self._relaxation, self._tree, solved = relaxation, tree, relaxation.solved
        model, tau, stacked = solved.model, solved.tau, None
        if _has_several(model):
            stacked = stacking.Stacked(solved)
            model, tau, engine = stacked.model, 1.0, None
        elif squares := relaxation.linearised:
            rest = squares.rest.on_columns(solved.source)
            model, engine = model.with_penalty(model.penalty, rest), None
            tau = tau if len(rest.offset) else math.inf
        self.engine = engine or SimplexEngine(model, scaling=relaxation.scaling)
        self.engine.prepare_for_branching(tau)
        link, tree.node.tau = self._link(tau), tau
        self._loop: Callable[[Tree, Any, Any], int] = several_risks.run if stacked else one_risk.run
        self._search = stacked.search(self.engine, link, tree) if stacked else self._for_one(link)

    def _link(self, tau: float) -> Link:
        relaxation, solved, g = (
            self._relaxation,
            self._relaxation.solved,
            Lagrangian(self._relaxation.form),
        )
        g.high[:], g.size = relaxation.largest_risks, relaxation.root.gap.least_size
        if relaxation.surrogate:  # its rows must not be cut short, or they could not be taken out
            g.high[relaxation.surrogate.risk] = math.inf
        quadratics = Quadratics(relaxation.surrogate, relaxation.form)
        link = Link(self.engine.state, g, quadratics, solved.source)
        link.row, link.row_scale = (
            np.flatnonzero(~solved.indicators.is_left_out),
            self.engine.scaling.row,
        )
        link.root_tau, link.least_size = tau, _LEAST_SIZE * solved.size
        return link

    def _for_one(self, link: Link) -> one_risk.Search:
        search, solved = one_risk.Search(), self._relaxation.solved
        search.link = link
        if squares := self._relaxation.linearised:
            search.cost, search.constant = solved.model.c * link.scale, squares.constant
            search.weights = squares.weights[solved.source] * link.scale
            self._tree.node.warm[:] = 0.0, self._relaxation.largest_risks[0]
        return search

    def copy_for(self, tree: Tree) -> "SimplexNodes":
        """It shares the Gram matrix, which may be large."""
        other = self._relaxation.solver(tree, None)
        ours, theirs = self.engine.state.hessian, other.engine.state.hessian
        if ours.has_gram and not ours.is_weighted:
            theirs.gram, theirs.has_gram = ours.gram, True
        return other

    def run(self, monitor: Monitor) -> int:
        reason = self._loop(self._tree, self.engine.state, self._search)
        if reason == NEEDS_ROOM:
            self.engine.make_room()
            reason = DONE
        self.engine.state.hessian.form_gram_if_it_pays()
        return reason
