"""The hull as the tree sees it: its tables, its first multipliers, and its root."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.integer.probe import Probe
from cvxpy_persp.integer.qp.hull import node_loop
from cvxpy_persp.integer.qp.hull.state import ABSENT, Blocks, Hull, Line, Step
from cvxpy_persp.integer.qp.lagrangian import Lagrangian
from cvxpy_persp.integer.search.tree import Layout, Tree
from cvxpy_persp.integer.structure.indicators import Indicators
from cvxpy_persp.integer.structure.local import NONE
from cvxpy_persp.integer.structure.pieces import Pieces, Table
from cvxpy_persp.integer.structure.report import HULL
from cvxpy_persp.integer.structure.separable import Separable
from cvxpy_persp.integer.structure.usage import OBJECTIVE
from cvxpy_persp.linalg.compressed import Compressed

_FIRST_SMOOTHING = 1e-3  # of the objective's size
_PATIENCE = 0.1
_MORE_ROOM = 1.5  # times a violation


@dataclass(frozen=True, eq=False)
class HullRelaxation:
    """The form's factors must be dense."""

    form: Separable
    tables: "_Tables"
    least_size: float
    # At the root: a node's warm-start data and smoothing, the objective's size, the risks.
    warm: Floats
    smoothing: float
    size: float
    risks: Floats
    total: int = -1  # the column that counts the holdings

    name = HULL
    is_compiled = True

    @classmethod
    def cold(cls, form: Separable, least_size: float) -> "HullRelaxation":
        """From the cost and the risk of one typical variable."""
        model, risks, largest = form.model, form.model.risks, form.useful_risks[0]
        x = np.minimum(form.units, model.typical_size)
        s = np.sqrt(risks.sums(model.risk.squared.linear(x * x)) / max(form.blocks.count, 1))
        s = np.minimum(s + risks.norms(model.risk.offset), largest)
        s = np.where(s > 0, s, 1.0)
        linear = float(np.abs(model.c) @ x) / math.sqrt(max(form.blocks.count, 1))
        size = max(linear + risks.cost(s), least_size)
        weights = np.where(is_weight_free(form), size / s**2, risks.slopes(s) / s)
        weights = np.where(weights > 0, weights, 1.0)
        intervals = np.column_stack([0 * s, largest]).ravel()
        warm = np.concatenate([intervals, 0 * form.rows, weights, 0 * form.factors.offset])
        return cls(form, _Tables(form), least_size, warm, _FIRST_SMOOTHING * size, size, s)

    def warmed(self, solver: "HullNodes", warm: Floats, smoothing: float) -> "HullRelaxation":
        g = solver.hull.lagrangian
        return replace(self, warm=warm, smoothing=smoothing, size=g.size, risks=g.s.copy())

    @property
    def layout(self) -> Layout:
        model = self.form.model
        return Layout(
            Indicators.none(model), 0, len(self.warm), model.risks.count, True, self.total
        )

    def solver(self, tree: Tree, kept: object) -> "HullNodes":
        tree.node.warm[:], tree.node.tau, tree.patience = self.warm, self.smoothing, _PATIENCE
        # A node carries all its state, so the first worker and its probe can take turns.
        shared = cast(HullNodes, kept.solver).hull if isinstance(kept, Probe) else None
        return HullNodes(self, tree, shared or self._hull())

    def _hull(self) -> Hull:
        form, tables, h = self.form, self.tables, Hull()
        h.lagrangian = g = Lagrangian(
            form, Table(tables.pieces_with_risks(), form.model.smooth_costs)
        )
        g.table.blocks, g.is_monotone = form.blocks.count, is_monotone(form)
        g.size, g.s[:], h.least_size = self.size, self.risks, self.least_size
        blocks, pieces = form.blocks.count + g.risks, len(g.table.lo)
        h.blocks, h.line, h.step = (
            Blocks(blocks, pieces),
            Line(blocks, g.risks),
            Step(g, 2 * pieces),
        )
        h.columns, h.span = Compressed(*tables.columns), tables.span
        h.handicap, h.state, h.run_end = tables.handicap, tables.state, tables.run_end
        h.dense_place = np.full(g.n, ABSENT)
        h.dense_place[g.dense_column] = np.arange(g.width)
        h.is_weight_free = is_weight_free(form).astype(np.int64)
        h.fixed_use, h.use = np.zeros((2, len(g.price)))
        h.open_column, h.is_open = np.zeros((2, g.n), np.int64)
        h.residual = np.zeros(g.depth)
        return h


def is_monotone(form: Separable) -> bool:
    """Whether the objective is a norm, perhaps with its square, and no more."""
    model, risks = form.model, form.model.risks
    has_cost = model.c.any() or model.costs.weight.any() or risks.has_epigraphs
    return risks.count == 1 and bool(risks.omega.any()) and not has_cost


def is_weight_free(form: Separable) -> np.ndarray:
    """A plain square has the weight 2 gamma. Under a monotone objective any weight will do."""
    risks = form.model.risks
    is_free = (risks.omega > 0) | (risks.sigma < math.inf) | (risks.epigraph >= 0)
    return is_free & (not is_monotone(form))


class HullNodes:
    def __init__(self, relaxation: HullRelaxation, tree: Tree, hull: Hull) -> None:
        self._relaxation, self._tree, self.hull = relaxation, tree, hull
        self._sides = hull.lagrangian.row_lo.copy(), hull.lagrangian.row_hi.copy()

    def copy_for(self, tree: Tree) -> "HullNodes":
        return self._relaxation.solver(tree, None)

    def run(self, monitor: Monitor) -> int:
        return node_loop.run(self._tree, self.hull)

    def ranks(self) -> Ints:
        """By column: how many blocks were nearer to changing at the last node than its own."""
        form, values = self._relaxation.form, self.hull.lagrangian.piece_value
        first, state = form.pieces.first, self._relaxation.tables.conditions
        block, values = np.repeat(np.arange(form.blocks.count), np.diff(first)), values[: first[-1]]
        best = np.lexsort((values, block))[first[:-1]]
        rise = np.where(state == state[best][block], np.inf, values - values[best][block])
        rank = np.minimum.reduceat(rise, first[:-1]).argsort(kind="stable").argsort()
        return np.append(rank, len(rank))[form.blocks.of_column]

    def violations(self) -> Floats:
        """Of the last node, with room to spare: below each row, above it, above each interval."""
        h, g, (lo, hi) = self.hull, self.hull.lagrangian, self._sides
        node_loop.read_risks(h)
        use = h.use[OBJECTIVE + 1 : OBJECTIVE + 1 + g.m]
        return _MORE_ROOM * np.maximum(np.concatenate([lo - use, use - hi, g.s - g.high]), 0.0)

    def keep_margins(self, margins: Floats, warm: Floats) -> Floats:
        """Move the sides inwards by these, as in `violations`, and the intervals in a copy."""
        g, (lo, hi), warm = self.hull.lagrangian, self._sides, warm.copy()
        below, above, risks = np.split(margins, [g.m, 2 * g.m])
        g.row_lo[:] = lo + np.minimum(below, 0.45 * (hi - lo))
        g.row_hi[:] = hi - np.minimum(above, 0.45 * (hi - lo))
        low, high = warm[: 2 * g.risks].reshape(-1, 2).T
        high -= np.minimum(risks, 0.5 * (high - low))
        return warm


class _Tables:
    """What every solver on one form shares."""

    def __init__(self, form: Separable) -> None:
        self._form, pieces, count = form, form.pieces, form.model.risks.count
        self._owner = np.repeat(np.arange(len(pieces.lo)), np.diff(pieces.first_condition))
        csc, owner = form.priced_rows.tocsc(), form.factors.owner
        self.columns = csc.indptr, csc.indices + OBJECTIVE + 1, csc.data
        ends = np.append(np.flatnonzero(np.diff(owner)) + 1, len(owner))
        self.run_end: Ints = ends[ends.searchsorted(np.arange(len(owner)), "right")]
        avoided = form.avoided_values[pieces.column] == pieces.value
        self.handicap = sums(self._owner, avoided, len(pieces.lo) + count)

        # Pieces with the same conditions get the same random number.
        self._marks = np.random.default_rng(0).random(form.model.n + 1)
        marked = self._marks[pieces.column] * pieces.value
        self.conditions = sums(self._owner, marked, len(pieces.lo))

    @cached_property
    def state(self) -> Ints:
        """Likewise for those that also have the same lead."""
        lead = self._form.pieces.lead
        keys = np.where(lead == NONE, np.arange(len(lead)), self.conditions + self._marks[lead])
        return np.append(keys, np.zeros(self._form.model.risks.count)).view(np.int64)

    @cached_property
    def span(self) -> Floats:
        """The most that one piece changes the use of each row."""
        form, pieces = self._form, self._form.pieces
        length = np.minimum(pieces.hi - pieces.lo, form.units[pieces.lead])
        length = np.repeat(length, np.diff(pieces.first_use))
        curve = np.where(
            np.repeat(pieces.term, np.diff(pieces.first_use)) == NONE, length**1.5, 1.0
        )
        c = np.abs(pieces.coefficients.reshape(-1, 4).T)
        span = np.zeros(form.first_column + form.model.n)
        np.maximum.at(span, pieces.feature, c[0] + (c[1] + c[2] * length) * length + c[3] * curve)
        epigraphs = form.model.risks.epigraph[form.model.risks.epigraph >= 0]
        span[form.first_column + epigraphs] = form.units[epigraphs]
        rows = form.priced_rows
        entries = np.abs(rows.data) * span[form.first_column + rows.indices]
        np.maximum.at(
            span, OBJECTIVE + 1 + np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr)), entries
        )
        span[: form.first_weight][span[: form.first_weight] == 0] = 1.0
        return span

    def pieces_with_risks(self) -> Pieces:
        """A block for each risk, whose coefficients each node writes."""
        form, p, risks = self._form, self._form.pieces, self._form.model.risks
        each, zeros = np.arange(risks.count), np.zeros(risks.count)
        epigraphs = np.where(risks.epigraph >= 0, form.first_column + risks.epigraph, OBJECTIVE)
        uses = np.column_stack([OBJECTIVE + 0 * each, form.first_weight + each, epigraphs]).ravel()
        further = Pieces(
            first=p.first[-1] + 1 + each,
            lead=NONE + 0 * each,
            lo=zeros,
            hi=1.0 * is_weight_free(form),
            pivot=zeros,
            term=NONE + 0 * each,
            scale=zeros,
            first_use=p.first_use[-1] + 3 * (1 + each),
            feature=uses,
            coefficients=np.zeros(4 * len(uses)),
            first_condition=p.first_condition[-1] + 0 * each,
            column=each[:0],
            value=zeros[:0],
        )
        return Pieces._make(map(np.append, p, further))
