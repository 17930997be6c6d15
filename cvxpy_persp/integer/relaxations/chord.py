"""Nodes for one risk of binaries in the objective. Since z^2 = z,

    s^2 = |Rx + r|^2 + d'x + constant

at every integer point, and between them the right side is the larger. `chord_loop` takes its root.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_persp.core.arrays import Floats, length
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.integer.cuts import structure
from cvxpy_persp.integer.relaxations import chord_loop
from cvxpy_persp.integer.relaxations.simplex import SimplexNodes, SimplexRelaxation
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.tree import Tree

# The share of the columns' variances, each over its range, that must be the binaries' own. Below
# it, the bound gains less than the intervals cost.
_LEAST_SHARE = 0.04


@dataclass(frozen=True, eq=False)
class ChordRelaxation(SimplexRelaxation):
    """The relaxed model of its root has Rx + r for a risk."""

    weights: Floats  # d
    constant: float
    largest_risk: float

    words = 2

    @staticmethod
    def describe(model: Model, options: Options) -> str | None:
        if options.branching != "auto" or not SimplexRelaxation.describe(model, options):
            return None
        if model.risks.has_limits or not model.penalty.has_cost:
            return None
        own = model.risk.diagonal_squares @ structure.binary_columns(model)
        if own <= _LEAST_SHARE * length(model.risk.column_norms * _reach(model)) ** 2:
            return None
        return "z^2 = z for the binaries in the risk, with chords over intervals of the risk"

    @classmethod
    def at_root(
        cls, root: Root, engine: Engine | None, monitor: Monitor
    ) -> "ChordRelaxation | None":
        plain, model = SimplexRelaxation.at_root(root, engine, monitor), root.relaxed
        if plain is None:
            return None
        rest, weights, constant = _split(model)
        relaxed = model.with_penalty(model.penalty, rest)
        root = replace(root, relaxed=relaxed, tau=root.tau if len(rest.offset) else math.inf)
        largest = _largest_risk(root.model)
        return cls(root, plain.scaling, plain.root_status, weights, constant, largest)

    def solver(self, tree: Tree, engine: Engine | None) -> "ChordNodes":
        tree.node.status[:], tree.node.words[:] = self.root_status, (0.0, self.largest_risk)
        return ChordNodes(self, tree)


class ChordNodes(SimplexNodes):
    def __init__(self, relaxation: ChordRelaxation, tree: Tree) -> None:
        super().__init__(relaxation, tree)
        root, scale = relaxation.root, relaxation.scaling.column
        self._chord = chord = chord_loop.Chord()
        chord.omega, chord.gamma, _ = root.model.penalty
        chord.cost, chord.weights = root.relaxed.c * scale, relaxation.weights * scale
        chord.constant, chord.largest_risk = relaxation.constant, relaxation.largest_risk
        chord.gap, chord.offset = root.options.mip_gap, root.model.offset
        chord.noise = relaxation.accuracy * root.least_size

    def _loop(self) -> int:
        return chord_loop.run(self._tree, self.engine.state, self._link, self._chord)


def _split(model: Model) -> tuple[RiskMap, Floats, float]:
    """Rx + r, d and the constant."""
    risk, rows = model.risk, structure.binary_rows(model)
    if rows.all():
        rest = risk.emptied()
    else:
        rows[: risk.coupling_rows] = False
        kept = ~rows[risk.coupling_rows :]
        rest = replace(
            risk,
            diagonal_column=risk.diagonal_column[kept],
            diagonal_value=risk.diagonal_value[kept],
            offset=risk.offset[~rows],
            source_row=np.arange(np.count_nonzero(~rows)),
        )
    constant, columns, weights = structure.linearised(model, rows)
    return rest, np.bincount(columns, weights, model.n).astype(float), constant


def _reach(model: Model) -> Floats:
    """The largest magnitude of each variable in the risk, which may be infinite."""
    lo, hi = model.polyhedron.implied_box
    return np.where(model.risk.column_norms > 0, np.maximum(-lo, hi), 0.0)


def _largest_risk(model: Model) -> float:
    risk = model.risk
    parts = np.abs(risk.dense), abs(risk.sparse), np.abs(risk.diagonal_value)
    magnitudes = replace(risk, dense=parts[0], sparse=parts[1], diagonal_value=parts[2])
    return length(magnitudes.linear(_reach(model)) + np.abs(risk.offset))
