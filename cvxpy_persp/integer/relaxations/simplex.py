"""Nodes as QPs on the simplex engine, each warm from its parent."""

from dataclasses import dataclass
from typing import cast

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.engines.scaling import Scaling
from cvxpy_persp.engines.simplex.engine import SimplexEngine
from cvxpy_persp.integer.indicators import Indicators
from cvxpy_persp.integer.relaxations import simplex_loop
from cvxpy_persp.integer.relaxations.protocol import DONE
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.tree import Tree


@dataclass(frozen=True, eq=False)
class SimplexRelaxation:
    root: Root
    scaling: Scaling  # under which the engine passed the checks at the root
    root_status: Ints

    words = 0
    accuracy = 4 * tolerances.NODE_GAP
    is_compiled = True

    @staticmethod
    def describe(model: Model, options: Options) -> str | None:
        suits = model.risks.count == 1 and not model.risks.has_heads
        if suits and options.algorithm == "exact":
            return "the continuous relaxation, by warm simplex pivots"
        return None

    @classmethod
    def at_root(
        cls, root: Root, engine: Engine | None, monitor: Monitor
    ) -> "SimplexRelaxation | None":
        if not engine or not engine.abilities.has_kernels:
            return None
        simplex = cast(SimplexEngine, engine)
        return cls(root, simplex.scaling, simplex.state.status.copy())

    @property
    def indicators(self) -> Indicators:
        return self.root.indicators

    @property
    def statuses(self) -> int:
        return len(self.root_status)

    def solver(self, tree: Tree, engine: Engine | None) -> "SimplexNodes":
        tree.node.status[:] = self.root_status
        return SimplexNodes(self, tree, cast(SimplexEngine | None, engine))


class SimplexNodes:
    def __init__(
        self, relaxation: SimplexRelaxation, tree: Tree, engine: SimplexEngine | None = None
    ) -> None:
        self._relaxation, self._tree, root = relaxation, tree, relaxation.root
        self.engine = engine or SimplexEngine(root.relaxed, scaling=relaxation.scaling)
        self.engine.prepare_for_branching(root.tau)
        self._link = simplex_loop.Link(self.engine.state, root)

    def colleague(self, tree: Tree) -> "SimplexNodes":
        """It shares the Gram matrix, which may be large."""
        other = type(self)(self._relaxation, tree)
        ours, theirs = self.engine.state.hessian, other.engine.state.hessian
        if ours.has_gram:
            theirs.gram, theirs.has_gram = ours.gram, True
        return other

    def run(self, monitor: Monitor) -> int:
        reason = self._loop()
        if reason == simplex_loop.NEEDS_ROOM:
            self.engine.make_room()
            reason = DONE
        self.engine.state.hessian.form_gram_if_it_pays()
        return reason

    def _loop(self) -> int:
        return simplex_loop.run(self._tree, self.engine.state, self._link)
