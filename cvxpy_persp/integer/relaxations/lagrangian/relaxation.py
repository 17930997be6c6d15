"""When the Lagrangian loop suits a model, and what it starts from."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_persp.core import certificates, tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Status
from cvxpy_persp.engines import selection
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.engines.simplex.engine import SimplexEngine
from cvxpy_persp.engines.simplex.weighting import Weighting
from cvxpy_persp.integer import subproblems, tightening
from cvxpy_persp.integer.indicators import Indicators
from cvxpy_persp.integer.relaxations import simplex_loop
from cvxpy_persp.integer.relaxations.lagrangian import loop, stacking
from cvxpy_persp.integer.relaxations.lagrangian.line_search import LineSearch
from cvxpy_persp.integer.relaxations.lagrangian.newton import Newton
from cvxpy_persp.integer.relaxations.lagrangian.terms import Terms
from cvxpy_persp.integer.relaxations.protocol import DONE
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.tree import Tree

_MAX_RISKS = 40  # a Newton step is cubic in their number
_LEAST_WEIGHT = 1e-4  # of the usual one, for a risk that the root leaves slack


@dataclass(frozen=True, eq=False)
class LagrangianRelaxation:
    root: Root
    usual_risk: Floats
    largest_risk: Floats
    ceiling: float
    root_status: Ints

    accuracy = tolerances.OPTIMAL
    is_compiled = True

    @staticmethod
    def describe(model: Model, options: Options) -> str | None:
        risks = model.risks
        suits = (risks.count > 1 or risks.has_heads) and risks.count <= _MAX_RISKS
        if suits and options.algorithm == "exact":
            return "a Lagrangian QP of the cones, by warm simplex pivots"
        return None

    @classmethod
    def at_root(
        cls, root: Root, engine: Engine | None, monitor: Monitor
    ) -> "LagrangianRelaxation | None":
        model, risks, x = root.relaxed, root.relaxed.risks, root.result.x
        assert x is not None
        if engine and not engine.abilities.has_kernels:
            return None
        lo, hi = tightening.implied_bounds(model)
        largest = _largest_risks(model, lo, hi)
        for k in np.flatnonzero((largest == math.inf) & (risks.head >= 0)):
            largest[k] = _highest(root, risks.head[k], monitor) ** (1 / risks.power[k])
            if largest[k] == math.inf:
                return None  # then a weight that is the least bit too high proves nothing
        usual = stacking.usual_risks(model, x)
        stacked = stacking.stacked(model, usual)[0]
        if not selection.create(root.engine, stacked).abilities.has_kernels:
            return None
        simplex = SimplexEngine(stacked)
        try:
            simplex.rough_point(monitor)
        except NumericalError:
            return None
        heads = risks.head >= 0
        hi[risks.head[heads]] = (largest**risks.power)[heads]
        ceiling = math.inf
        if np.isfinite(largest).all():
            ceiling = certificates.support(lo, hi, model.c) + risks.cost(largest)
            ceiling += abs(ceiling) + root.least_size + 1.0  # far beyond any rounding
        return cls(root, usual, largest, ceiling, simplex.state.status.copy())

    @property
    def indicators(self) -> Indicators:
        return self.root.indicators

    @property
    def statuses(self) -> int:
        return len(self.root_status)

    @property
    def words(self) -> int:
        return 2 * len(self.usual_risk)

    def solver(self, tree: Tree, engine: Engine | None) -> "LagrangianNodes":
        return LagrangianNodes(self, tree)


class LagrangianNodes:
    def __init__(self, relaxation: LagrangianRelaxation, tree: Tree) -> None:
        self._relaxation, self._tree, root = relaxation, tree, relaxation.root
        model, usual = root.relaxed, relaxation.usual_risk
        stacked, owner = stacking.stacked(model, usual)
        self.engine = SimplexEngine(stacked)
        self.engine.prepare_for_branching(1.0)
        state, search = self.engine.state, loop.Search()
        search.terms = Terms(model, self.engine.scaling.column, usual, relaxation.largest_risk)
        search.newton = Newton(model.risks.count, state.total)
        search.line = LineSearch()
        search.weighting = Weighting(state.hessian, stacked.risk, owner, model.risks.count)
        search.terms.usual_weight[:], search.root_words = _start(root, search.terms)
        tau = 1 / search.root_words[: model.risks.count].sum()
        search.link = simplex_loop.Link(state, replace(root, tau=tau))
        search.ceiling, self._search = relaxation.ceiling, search
        tree.node.status[:], tree.node.words[:] = relaxation.root_status, search.root_words

    def colleague(self, tree: Tree) -> "LagrangianNodes":
        return LagrangianNodes(self._relaxation, tree)

    def run(self, monitor: Monitor) -> int:
        state = self.engine.state
        reason = loop.run(self._tree, state, self._search)
        if reason == simplex_loop.NEEDS_ROOM:
            self.engine.make_room()
            reason = DONE
        state.hessian.form_gram_if_it_pays()
        return reason


def _largest_risks(model: Model, lo: Floats, hi: Floats) -> Floats:
    """Over the box, and within each risk's own limits."""
    risks, magnitudes = model.risks, abs(model.risk.matrix())
    magnitudes.eliminate_zeros()
    reach = magnitudes @ np.maximum(np.abs(lo), np.abs(hi)) + np.abs(model.risk.offset)
    return np.minimum(np.sqrt(risks.sums(reach * reach)), risks.limits(hi))


def _highest(root: Root, head: int, monitor: Monitor) -> float:
    """A value that the head stays well below in the relaxation, or infinity."""
    model = root.relaxed.without_objective()
    model = replace(model, c=-np.eye(1, model.n, head)[0])
    solver = subproblems.solver_for(model, root.engine)
    with contextlib.suppress(NumericalError):
        result = solver.solve(model, monitor.quiet())
        if result.status == Status.OPTIMAL and solver.proves_bounds:
            return 2 * abs(result.bound)
    return math.inf


def _start(root: Root, r: Terms) -> tuple[Floats, Floats]:
    """A usual size for each weight, and the words that give the root's multipliers."""
    model, x, duals = root.relaxed, root.result.x, root.result.duals
    assert x is not None and duals is not None
    risks = model.risks
    size = float(np.abs(model.c) @ np.abs(x)) + abs(model.objective(x))
    size = size or float(np.abs(model.c) @ model.natural_units) or 1.0
    usual, risk = size / r.usual_risk**2, risks.values(x)
    least = _LEAST_WEIGHT * usual
    weight = np.maximum(
        risks.norms(duals.u) / np.maximum(risk, stacking.SMALL_RISK * r.usual_risk), least
    )
    price = duals.head + weight * r.rho * risk**risks.power
    return usual, np.append(weight, price * (risks.head >= 0))
