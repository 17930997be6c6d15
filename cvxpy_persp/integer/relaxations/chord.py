"""Nodes for one risk of binaries in the objective: z^2 = z, and chords of the square root."""

import math
from dataclasses import dataclass, replace

from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.integer.cuts import own_variance
from cvxpy_persp.integer.cuts.own_variance import Linearised
from cvxpy_persp.integer.relaxations import chord_loop
from cvxpy_persp.integer.relaxations.simplex import SimplexNodes, SimplexRelaxation
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.tree import Tree


@dataclass(frozen=True, eq=False)
class ChordRelaxation(SimplexRelaxation):
    """The relaxed model of its root has Rx + r for a risk."""

    risk: Linearised

    words = 2

    @staticmethod
    def describe(model: Model, options: Options) -> str | None:
        if options.branching != "auto" or not SimplexRelaxation.describe(model, options):
            return None
        if model.risks.has_limits or model.is_linear or not own_variance.is_large(model):
            return None
        return "z^2 = z for the binaries in the risk, with chords over intervals of the risk"

    @classmethod
    def at_root(
        cls, root: Root, engine: Engine | None, monitor: Monitor
    ) -> "ChordRelaxation | None":
        plain, model = SimplexRelaxation.at_root(root, engine, monitor), root.relaxed
        risk = own_variance.linearised(model, root.x[root.source], monitor) if plain else None
        if plain is None or risk is None:
            return None
        relaxed = model.with_penalty(model.penalty, risk.rest)
        root = replace(root, relaxed=relaxed, tau=root.tau if len(risk.rest.offset) else math.inf)
        return cls(root, plain.scaling, plain.root_status, risk)

    def solver(self, tree: Tree, engine: Engine | None) -> "ChordNodes":
        tree.node.status[:], tree.node.words[:] = self.root_status, (0.0, self.risk.largest_risk)
        return ChordNodes(self, tree)


class ChordNodes(SimplexNodes):
    def __init__(self, relaxation: ChordRelaxation, tree: Tree) -> None:
        super().__init__(relaxation, tree)
        root, risk, scale = relaxation.root, relaxation.risk, relaxation.scaling.column
        self._chord = chord = chord_loop.Chord()
        chord.omega, chord.gamma, _ = root.model.penalty
        chord.cost, chord.weights = root.relaxed.c * scale, risk.weights * scale
        chord.constant, chord.largest_risk = risk.constant, risk.largest_risk
        chord.gap, chord.offset = root.options.mip_gap, root.model.offset
        chord.noise = relaxation.accuracy * root.least_size

    def _loop(self) -> int:
        return chord_loop.run(self._tree, self.engine.state, self._link, self._chord)
