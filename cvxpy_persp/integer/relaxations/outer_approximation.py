"""Nodes as LPs, with every risk enforced by cuts from the pool."""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.integer.cuts import node_loop, structure
from cvxpy_persp.integer.cuts.formulation import Formulation
from cvxpy_persp.integer.indicators import Indicators
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.tree import Tree

# Tangents converge slowly. They beat a QP only on this share of the risks' rows, or on many cones
# of a few rows each, up to a total.
_TANGENT_SHARE = 0.05
_MANY_CONES, _SMALL_CONE, _MOST_TANGENTS = 8, 3, 300
_LARGEST_BASIS = 1500  # its inverse is dense
# Of the costs: far inside the gap, and yet above rounding.
_PERTURBATION_OF_GAP, _PERTURBATIONS = 1e-3, (1e-9, 1e-7)


@dataclass(frozen=True, eq=False)
class OuterApproximation:
    root: Root
    formulation: Formulation

    statuses = words = 0
    accuracy = tolerances.OPTIMAL
    is_compiled = True

    @staticmethod
    def describe(model: Model, options: Options) -> str | None:
        if options.branching != "auto" or options.algorithm != "exact" or model.is_linear:
            return None
        risks, p = model.risks, model.polyhedron
        if risks.count == 1 and risks.omega.any() and not risks.has_limits:
            return None  # chords give a better bound
        allocating = structure.allocation_rows(model, structure.variable_bounds(model))
        is_allocated = structure.are_allocated(model, allocating)
        benders = np.count_nonzero(is_allocated[model.risk.diagonal_column])
        polymatroid = np.count_nonzero(structure.binary_rows(model))
        tangent = len(risks.owner) - benders - polymatroid
        if np.count_nonzero(p.row_lo == p.row_hi) + risks.count + 2 * tangent > _LARGEST_BASIS:
            return None
        are_small = risks.count >= _MANY_CONES and tangent <= _SMALL_CONE * risks.count
        if tangent > (_MOST_TANGENTS if are_small else _TANGENT_SHARE * len(risks.owner)):
            return None
        if benders and len(allocating) == 1:
            return None  # a single epigraph variable learns too slowly
        cuts = {"polymatroid": polymatroid, "Benders": benders, "tangent": tangent}
        return f"outer approximation, with {' and '.join(k for k in cuts if cuts[k])} cuts"

    @classmethod
    def at_root(
        cls, root: Root, engine: Engine | None, monitor: Monitor
    ) -> "OuterApproximation | None":
        if root.options.qp_solver not in ("auto", "simplex"):
            return None
        return cls(root, Formulation(root.model))

    @property
    def indicators(self) -> Indicators:
        return Indicators.none(self.root.model)

    def solver(self, tree: Tree, engine: Engine | None) -> "CuttingPlaneNodes":
        return CuttingPlaneNodes(self, tree)


class CuttingPlaneNodes:
    """Each worker has a pool of its own, so a search repeats whatever the others do."""

    def __init__(self, relaxation: OuterApproximation, tree: Tree) -> None:
        self._relaxation, self._tree, root = relaxation, tree, relaxation.root
        perturbation = float(np.clip(_PERTURBATION_OF_GAP * root.options.mip_gap, *_PERTURBATIONS))
        self.state = node_loop.CuttingPlanes(relaxation.formulation, root.least_size, perturbation)

    def colleague(self, tree: Tree) -> "CuttingPlaneNodes":
        return CuttingPlaneNodes(self._relaxation, tree)

    def run(self, monitor: Monitor) -> int:
        self.state.make_room()
        return node_loop.run(self._tree, self.state)
