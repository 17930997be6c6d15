"""Nodes as LPs, with every risk enforced by cuts from the pool."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.integer.lp import cutting_planes, node_loop, structure
from cvxpy_persp.integer.lp.cutting_planes import CuttingPlanes
from cvxpy_persp.integer.lp.dual_simplex import NO_ROOM, PAUSED, TROUBLE
from cvxpy_persp.integer.lp.formulation import Formulation
from cvxpy_persp.integer.qp.simplex.relaxation import SimplexRelaxation
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.search.tree import Layout, Tree
from cvxpy_persp.integer.structure import cuttable
from cvxpy_persp.integer.structure.indicators import Indicators

# Tangents converge slowly. They beat a QP only on this share of the risks' rows, or on many cones
# of a few rows each, up to a total.
_TANGENT_SHARE = 0.05
_MANY_CONES, _SMALL_CONE, _MOST_TANGENTS = 8, 3, 300
_MANY_ROWS, _FOR_PERSPECTIVE = 250, 0.5  # tangents that each strengthened square is worth
_LEAST_SIZE = 1e-3  # of the terms in the root's objective
_ROOT_SLICE = 20_000_000  # work between looks at the clock
_ROOT_SLICES = 15  # a longer root is left for the tree to finish, so that heuristics come first
_FIRST_LP_SLICES = 60


class CutRelaxation:
    is_compiled = True

    def __init__(
        self, root: Root, name: str, formulation: Formulation, planes: CuttingPlanes | None
    ) -> None:
        """The first worker takes over the `planes` that solved the root."""
        self.root, self.name, self.formulation, self._planes = root, name, formulation, planes

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.root, self.name, self.formulation, None)

    @staticmethod
    def describe(model: Model, options: Options, is_last_resort: bool = False) -> str | None:
        is_free = options.branching == "auto" and options.qp_solver in ("auto", "simplex")
        if not is_free or options.algorithm != "exact":
            return None
        if model.smooth:
            return "outer approximation, with tangents to the smooth terms"
        if model.is_linear:  # its root may be left unfinished, so that HiGHS need not wait
            is_shared = options.qp_solver == "auto" and cuttable.is_mostly_so(model)
            return "the linear relaxation" if is_shared else None
        risks = model.risks
        if risks.count == 1 and risks.omega.any() and not (risks.has_limits or is_last_resort):
            return None  # chords give a better bound
        bounds = structure.variable_bounds(model)
        allocating = structure.allocation_rows(model, bounds)
        is_allocated = structure.are_allocated(model, allocating)
        columns = model.risk.diagonal_column
        benders = np.count_nonzero(is_allocated[columns])
        polymatroid = np.count_nonzero(structure.binary_rows(model))
        tangent = len(risks.owner) - benders - polymatroid
        # Where the rows are too many for the hull's own search, only cuts can give its bound.
        has_many_rows = np.count_nonzero(~bounds.is_link_row) > _MANY_ROWS
        is_switched = structure.switched_squares(model, bounds)
        switched = has_many_rows * np.count_nonzero(is_switched & ~is_allocated[columns])
        tangent -= switched
        is_last_resort |= SimplexRelaxation.describe(model, options) is None
        are_small = risks.count >= _MANY_CONES and tangent <= min(
            _SMALL_CONE * risks.count, _MOST_TANGENTS
        )
        most = max(_TANGENT_SHARE * len(risks.owner), _FOR_PERSPECTIVE * switched)
        if not (are_small or is_last_resort) and tangent > most:
            return None
        if benders and len(allocating) == 1 and not is_last_resort:
            return None  # a single epigraph variable learns too slowly
        cuts = {
            "polymatroid": polymatroid,
            "Benders": benders,
            "perspective": switched,
            "tangent": tangent,
        }
        return f"outer approximation, with {' and '.join(k for k in cuts if cuts[k])} cuts"

    @classmethod
    def with_own_root(
        cls, root: Root, name: str, monitor: Monitor
    ) -> "tuple[Root, CutRelaxation] | None":
        """None if the LP gives no bound, as when the model is unbounded."""
        model, formulation = root.model, Formulation(root.model, root.x, monitor)
        planes = CuttingPlanes(formulation, root.options.mip_gap)
        cutting_planes.start(planes, True)
        for slices in itertools.count(1):
            monitor.check()
            planes.make_room()
            outcome = cutting_planes.solve(planes, math.inf, _ROOT_SLICE)
            is_finished = outcome not in (PAUSED, NO_ROOM)
            # A finite bound proves that there is no ray. A first solution is worth a longer wait.
            has_start = planes.bound > -math.inf and (
                planes.rounds > 0 or slices > _FIRST_LP_SLICES
            )
            if is_finished or (slices >= _ROOT_SLICES and has_start and outcome == PAUSED):
                break
        monitor.qps += planes.rounds + 1
        monitor.pivots += planes.lp.pivots
        if outcome == TROUBLE:
            return None
        x = np.zeros(model.n)
        x[formulation.source] = (planes.lp.x if is_finished else planes.point)[
            1 : planes.columns + 1
        ]
        root = replace(root, x=x, bound=planes.bound)
        return root, cls(root, name, formulation, planes)

    @property
    def layout(self) -> Layout:
        return Layout(Indicators.none(self.root.model), 0, 0, tries_children=True)

    def solver(self, tree: Tree, kept: object) -> "CuttingPlaneNodes":
        planes, self._planes = self._planes, None
        planes = planes or CuttingPlanes(self.formulation, self.root.options.mip_gap)
        model, x = self.root.model, self.root.x
        planes.least_size = _LEAST_SIZE * (np.abs(model.c) @ np.abs(x) + abs(model.objective(x)))
        return CuttingPlaneNodes(self, tree, planes)


class CuttingPlaneNodes:
    """Each worker has a pool of its own, so a search repeats whatever the others do."""

    def __init__(self, relaxation: CutRelaxation, tree: Tree, planes: CuttingPlanes) -> None:
        self._relaxation, self._tree, self._planes = relaxation, tree, planes

    def copy_for(self, tree: Tree) -> "CuttingPlaneNodes":
        return self._relaxation.solver(tree, None)

    def run(self, monitor: Monitor) -> int:
        self._planes.make_room()
        return node_loop.run(self._tree, self._planes)
