"""Improves a choice of holdings by turning one on-off variable off and another on.

With H the Hessian on the face, B its inverse, and v = B H[:, j], closing x_i costs x_i^2 / 2 B_ii.
It changes the slope of a resting column j by -v_i x_i / B_ii, and its curvature by v_i^2 / B_ii.
That ranks every swap at once, and the best are then solved exactly.
"""

import math

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.integer.heuristics.protocol import Call, Occasion
from cvxpy_persp.integer.plan import Plan
from cvxpy_persp.integer.probe import Probe, Solved
from cvxpy_persp.integer.qp.simplex.relaxation import SimplexRelaxation

_LEAST_NODES = 200  # a search that ends sooner gains nothing
_MOST_ENTRIES = 5e6  # of the Hessian and the rows, as dense matrices
_TRIES = 3  # moves that are solved, before a descent gives up
_REST_OFF, _REST_ON = (5, 30), (1, 5)  # moves for which a variable stays as it was just put
_LEAST_GAIN = 1e-6  # of the objective's size
_PENALTY, _RIDGE = 1e4, 1e-8  # on the rows that bind, and on each column; beside the curvature
_WORK_PER_MOVE, _WORK_PER_PAIR = 300_000, 20


class Swaps:
    """For nodes on the continuous relaxation, whose bound says little about which names to hold."""

    @classmethod
    def at_root(cls, plan: Plan) -> "Swaps | None":
        if not isinstance(plan.relaxation, SimplexRelaxation):
            return None
        model, found = plan.relaxation.solved.model, plan.relaxation.layout.indicators
        size = model.n * (model.n + len(model.polyhedron.row_lo))
        has_one_risk = model.risks.count == 1 and not (model.risks.has_epigraphs or model.is_linear)
        is_on_off = len(found.binary) > 0 and ((found.lo == found.hi)[:, 0] & found.is_couple).all()
        suits = size <= _MOST_ENTRIES and has_one_risk and is_on_off
        return cls(plan, plan.relaxation) if suits else None

    def __init__(self, plan: Plan, relaxation: SimplexRelaxation) -> None:
        self._model, self._source = relaxation.solved.model, relaxation.solved.source
        self._surrogate = relaxation.surrogate
        self._plan, self._indicators = plan, plan.relaxation.layout.indicators
        self._probe: Probe | None = None

    def _start(self, call: Call) -> Probe:
        if self._probe is None:
            factor, p = self._model.risk.matrix(), self._model.polyhedron
            factor = factor.toarray() if self._model.risk.dense.size else factor
            self._hessian, self._rows = (
                sp.csr_array(factor.T @ factor).toarray(),
                p.matrix.csr.toarray(),
            )
            self._sides = p.row_lo, p.row_hi
            self._probe = Probe(self._plan.root, self._plan.relaxation, call.monitor)
        self._probe.monitor = call.monitor
        return self._probe

    def run(self, call: Call) -> int:
        """A descent; or, in a hard search, a tabu search that uses the whole budget."""
        goes_uphill, binary = call.occasion == Occasion.HARD_SEARCH, self._indicators.binary
        # From no holdings at all, a descent is greedy selection, which a fit's tree needs first.
        is_greedy = self._surrogate is not None and call.occasion == Occasion.ROOT
        is_due = call.nodes >= _LEAST_NODES and call.occasion != Occasion.FIRST_LOOK
        if call.start is None or not (is_due or goes_uphill or is_greedy):
            return 0
        probe, rng = self._start(call), np.random.default_rng(call.nodes)
        before, rests_until, move = probe.work, np.zeros(len(binary) + 1), 0
        first = best = node = _solve(probe, probe.root, call.start.x)
        while node and best and probe.work - before < call.budget and not call.monitor.must_stop:
            move, goal = move + 1, best.estimate - _LEAST_GAIN * abs(best.estimate)
            here, node = node, None
            for closed, opened in self._best_moves(probe, here, rests_until < move):
                x = np.append(here.x, 0.0)  # the last entry takes a move of none
                x[np.append(binary, -1)[[closed, opened]]] = 0.0, 1.0
                node = _solve(probe, here, x[:-1])
                if node and (goes_uphill or node.estimate < goal):
                    rests_until[closed] = move + goes_uphill * rng.integers(*_REST_OFF)
                    rests_until[opened] = move + goes_uphill * rng.integers(*_REST_ON)
                    best = node if node.estimate < goal else best
                    break
                node = None
        if best and best is not first:
            call.submit(best.x)
        return probe.work - before

    def _best_moves(self, probe: Probe, node: Solved, may_move: Flags) -> list[tuple[int, int]]:
        """Pairs of indicators to close and to open. One past the last stands for none."""
        found, x, none = self._indicators, node.x[self._source], len(self._indicators.binary)
        is_on, linked = node.x[found.binary] == 1, self._source.searchsorted(found.linked)
        closing, opening = np.flatnonzero(is_on), np.flatnonzero(~is_on & may_move[:-1])
        held, resting = linked[closing], linked[opening]
        is_free = ((node.lo < node.x) & (node.x < node.hi))[self._source]
        face = np.append(held, np.setdiff1d(np.flatnonzero(is_free), held))
        binding, slope = self._on_face(node, is_free)

        rows = self._hessian[face] + binding[:, face].T @ binding
        curvature = self._hessian.diagonal() + np.einsum("ij,ij->j", binding, binding)
        ridge = _RIDGE * curvature + tolerances.TINY
        inverse = np.linalg.pinv(rows[:, face] + np.diag(ridge[face]), hermitian=True)
        response = inverse @ rows[:, resting]
        curvature = curvature[resting] - np.einsum("ij,ij->j", rows[:, resting], response)
        stiffness = np.append(1 / (np.diag(inverse)[: len(held)] + tolerances.TINY), 0.0)[:, None]
        response = np.vstack([response[: len(held)], np.zeros(len(resting))])
        position = np.append(x[held] - found.lo[closing, 0], 0.0)[:, None]
        pull = slope[resting] - response * (stiffness * position)
        curvature = np.maximum(curvature, ridge[resting]) + stiffness * response**2
        ends = (end[opening, 1] - x[resting] for end in (found.lo, found.hi))
        entry = np.clip(-pull / curvature, *ends)
        change = np.pad(entry * (pull + 0.5 * curvature * entry), ((0, 0), (0, 1)))
        change += position * (0.5 * stiffness * position - np.append(slope[held], 0.0)[:, None])
        change[:-1][~may_move[closing]] = change[-1, -1] = np.inf
        if not self._has_room(node.x, found.binary[opening[:1]]):
            change[-1] = np.inf
        probe.work += _WORK_PER_MOVE + change.size * (_WORK_PER_PAIR + len(face))

        closing, opening = np.append(closing, none), np.append(opening, none)
        best = np.argpartition(change, min(_TRIES, change.size - 1), axis=None)[:_TRIES]
        best = best[change.flat[best].argsort()]
        best = best[change.flat[best] < np.inf]
        return [
            (closing[k // len(opening)], opening[k % len(opening)])
            for k in best
            if change.flat[k] < np.inf
        ]

    def _on_face(self, node: Solved, is_free: Flags) -> tuple[Floats, Floats]:
        """M, such that H + M'M holds the binding rows by a penalty, and the reduced costs."""
        model, x = self._model, node.x[self._source]
        activity = self._rows @ x
        slack = np.minimum(activity - self._sides[0], self._sides[1] - activity)
        rows = self._rows[slack <= tolerances.OPTIMAL * (np.abs(self._rows) @ np.abs(x))]
        c = self._surrogate.cost_at(node.x)[self._source] if self._surrogate else model.c
        slope = node.tau * c + model.risk.adjoint(model.risk.residual(x))
        slope -= np.linalg.lstsq(rows[:, is_free].T, slope[is_free], rcond=None)[0] @ rows
        lengths = np.linalg.norm(rows, axis=1, keepdims=True) + tolerances.TINY
        weight = math.sqrt(_PENALTY) * np.linalg.norm(model.risk.column_norms)
        return weight * rows / lengths, slope

    def _has_room(self, x: Floats, opened: Ints) -> bool:
        """Whether the rows of binaries allow one more holding."""
        p, more = self._plan.root.model.polyhedron, x.copy()
        more[opened] = 1.0
        return bool((p.matrix.csr @ more <= p.row_hi)[self._indicators.is_count_row].all())


def _solve(probe: Probe, start: Solved, x: Floats) -> Solved | None:
    """With the integers of x."""
    return probe.solve(start._replace(bound=-math.inf), x, x, math.inf)
