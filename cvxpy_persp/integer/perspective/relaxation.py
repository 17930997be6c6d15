"""The perspective relaxation as the tree sees it."""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.integer.cuts import own_variance
from cvxpy_persp.integer.indicators import Indicators
from cvxpy_persp.integer.perspective import node_loop
from cvxpy_persp.integer.perspective.root_bound import SolvedRoot, strongest_root
from cvxpy_persp.integer.perspective.scales import TAU
from cvxpy_persp.integer.perspective.structure import Structure
from cvxpy_persp.integer.root import Root, given_root
from cvxpy_persp.integer.tree import Tree

# Rows for each column, beyond which the rows and not the risk make whole numbers fractional.
_ROWS_FOR_WHOLE = 0.5


@dataclass(frozen=True, eq=False)
class PerspectiveRelaxation:
    root: SolvedRoot

    statuses = 0
    accuracy = 40 * tolerances.NODE_GAP  # its multipliers are found only to NODE_GAP
    is_compiled = True

    @staticmethod
    def describe(model: Model, options: Options) -> str | None:
        is_free = options.branching == options.qp_solver == "auto" and options.algorithm == "exact"
        structure = Structure.of(model) if is_free and _may_gain(model) else None
        if structure is None:
            return None
        # A risk with fewer rows than columns has no diagonal to spare.
        risk, in_risk = model.risk, model.risk.column_norms > 0
        if len(risk.offset) < np.count_nonzero(in_risk) and not len(structure.exclusive_pairs()):
            in_risk = risk.diagonal_squares > 0
        on_off = np.count_nonzero(in_risk[structure.on_off.column])
        whole = np.count_nonzero((in_risk & (structure.hi - structure.lo > 1))[structure.whole])
        whole *= len(structure.rows) <= _ROWS_FOR_WHOLE * len(structure.columns)
        if not whole and model.risks.has_limits and own_variance.is_large(model):
            whole = np.count_nonzero(in_risk[structure.whole])  # binaries, where chords cannot go
        parts = [f"{n} {kind}" for n, kind in ((on_off, "on-off"), (whole, "whole")) if n]
        return f"the perspective of {' and '.join(parts)} variables" if parts else None

    @classmethod
    def with_own_root(
        cls, model: Model, engine_name: str, options: Options, monitor: Monitor
    ) -> "tuple[Root, PerspectiveRelaxation] | None":
        solved = strongest_root(model, monitor)
        if solved is None:
            return None
        result = Result(Status.OPTIMAL, solved.solution, bound=solved.bound)
        return given_root(model, engine_name, options, result, solved.words[TAU]), cls(solved)

    @property
    def indicators(self) -> Indicators:
        return Indicators.none(self.root.form.structure.model)

    @property
    def words(self) -> int:
        return len(self.root.words)

    def solver(self, tree: Tree, engine: Engine | None) -> "PerspectiveNodes":
        tree.node.words[:] = self.root.words
        return PerspectiveNodes(self.root, tree)


def _may_gain(model: Model) -> bool:
    """A quick test: binaries that are all in the objective's risk turn nothing on."""
    p, whole = model.polyhedron, model.integer
    is_plain = (p.hi - p.lo <= 1)[whole] & (model.risk.column_norms[whole] > 0)
    return model.risks.has_limits or not is_plain.all()


class PerspectiveNodes:
    def __init__(self, root: SolvedRoot, tree: Tree) -> None:
        self._root, self._tree, self._relaxed = root, tree, root.resume()

    def colleague(self, tree: Tree) -> "PerspectiveNodes":
        return PerspectiveNodes(self._root, tree)

    def run(self, monitor: Monitor) -> int:
        return node_loop.run(self._tree, self._relaxed)
