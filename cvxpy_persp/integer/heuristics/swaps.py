"""Improves a choice of holdings by turning one on-off variable off and another on.

With H the Hessian on the face, B its inverse, and v = B H[:, j], closing x_i costs x_i^2 / 2 B_ii.
It changes the slope of a resting column j by -v_i x_i / B_ii, and its curvature by v_i^2 / B_ii.
That ranks every swap at once, and the best are then solved exactly.
"""

import math

import numpy as np

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.integer.domain import Domain
from cvxpy_persp.integer.fix_and_solve import Incumbent
from cvxpy_persp.integer.heuristics.protocol import Call, Occasion
from cvxpy_persp.integer.indicators import Indicators
from cvxpy_persp.integer.perspective import bounding
from cvxpy_persp.integer.perspective.diagonal import Split
from cvxpy_persp.integer.perspective.form import Form, separable_form
from cvxpy_persp.integer.perspective.on_off import NONE
from cvxpy_persp.integer.perspective.relaxed import (
    SOLVED,
    Relaxed,
)
from cvxpy_persp.integer.perspective.scales import TAU, Scales
from cvxpy_persp.integer.perspective.state import State
from cvxpy_persp.integer.perspective.structure import MAX_COUNTS, Structure
from cvxpy_persp.integer.root import Root

_LEAST_NODES = 200  # a search that ends sooner gains nothing
_TRIES = 3  # moves that are solved, before a descent gives up
_REST_OFF, _REST_ON = (5, 30), (1, 5)  # moves for which a variable stays as it was just put
_LEAST_GAIN = 1e-6  # of the objective's size
_RIDGE = 1e-8  # share of the diagonal: it keeps a flat face invertible beside the rows' penalty
_SOLVE_WORK = 100_000_000  # at most
_WORK_PER_MOVE, _WORK_PER_PAIR = 300_000, 20


class Swaps:
    """Builds its tables at the first call that needs them."""

    def __init__(self, root: Root) -> None:
        self._root, self._is_built = root, False
        self._walker: Walker | None = None

    def run(self, call: Call) -> int:
        is_hard = call.occasion == Occasion.HARD_SEARCH
        if call.start is None or (call.nodes < _LEAST_NODES and not is_hard):
            return 0
        if not self._is_built:
            self._walker, self._is_built = Walker.near(self._root, call.start), True
        if self._walker is None:
            return 0
        best = self._walker.walk(call, goes_uphill=is_hard)
        if best is not None:
            call.submit(best)
        return self._walker.work


class Walker:
    @classmethod
    def near(cls, root: Root, start: Incumbent) -> "Walker | None":
        structure = Structure.of(root.model)
        if structure is None or not len(structure.on_off.column):
            return None
        form = separable_form(structure, Split.as_written(root.model.risk))
        scales = Scales.of(form, start.x, root.tau, root.model.risks.values(start.x).item())
        return cls(form, scales) if scales else None

    def __init__(self, form: Form, scales: Scales) -> None:
        self._form, self._scales, model = form, scales, form.structure.model
        self._relaxed = Relaxed(State(form), scales, model.n)
        self._domain = Domain(model, Indicators.none(model))
        self._diagonal = form.diagonal + _RIDGE * form.unit**2
        self._curvature = np.square(form.matrix).sum(axis=0) + self._diagonal
        # The ways to turn a column on, one for each open side.
        self._column, side = np.nonzero(form.opener != NONE)
        self._item, outward = form.opener[self._column, side], 2.0 * side - 1.0
        ends = [outward * end[self._column, side] for end in (form.near, form.far)]
        self._least, self._most = np.sort(ends, axis=0)
        items, counts = form.items, form.items.usage.tocsr()[form.rows :]
        pure = np.flatnonzero(self._relaxed.state.prices.is_pure[form.rows :])
        self._counts = counts[pure][:, : len(items.binary)]
        self._count_lo, self._count_hi = items.count_lo[pure], items.count_hi[pure]
        # One more item, with no terms, lets a move close or open a single column.
        self._usage = np.pad(self._counts[:MAX_COUNTS].toarray(), ((0, 0), (0, 1)))
        self._fee = np.append(items.fee[: len(items.binary)], 0.0)
        self.work = 0

    def walk(self, call: Call, goes_uphill: bool) -> Floats | None:
        """A better point, if a descent finds one; or a tabu search, which uses the whole budget."""
        assert call.start is not None
        items, rng, self.work = self._form.items, np.random.default_rng(call.nodes), 0
        self._domain.lo[:] = self._domain.hi[:] = call.start.x  # whole variables stay as they are
        is_on = (call.start.x[items.binary] == 1) != items.is_reversed
        best, best_value = None, self._solve(is_on)
        rests_until, move = np.zeros(len(is_on) + 1), 0
        while best_value < math.inf and self.work < call.budget and not call.monitor.must_stop:
            move, goal = move + 1, best_value - _LEAST_GAIN * abs(best_value)
            for closed, opened in self._best_moves(is_on, rests_until < move):
                moved = np.append(is_on, False)
                moved[closed], moved[opened] = False, True
                value = self._solve(moved[:-1])
                if value < (math.inf if goes_uphill else goal):
                    break
            else:
                break
            is_on = moved[:-1]
            if goes_uphill:
                rests_until[closed] = move + rng.integers(*_REST_OFF)
                rests_until[opened] = move + rng.integers(*_REST_ON)
            if value < goal:
                best, best_value = self._domain.lo.copy(), value
        return best

    def _solve(self, is_on: Flags) -> float:
        """The objective with these binaries, or infinity."""
        relaxed, state, items = self._relaxed, self._relaxed.state, self._form.items
        activity = self._counts @ is_on
        margin = tolerances.PRIMAL * np.abs(activity)
        if ((activity < self._count_lo - margin) | (activity > self._count_hi + margin)).any():
            return math.inf
        self._domain.lo[items.binary] = self._domain.hi[items.binary] = is_on != items.is_reversed
        relaxed.words[:TAU] = self._scales.first_words[:TAU]
        state.work, state.work_limit = 0, _SOLVE_WORK
        outcome = bounding.relax(relaxed, self._domain, math.inf)
        self.work += state.work
        return relaxed.estimate if outcome == SOLVED else math.inf

    def _best_moves(self, is_on: Flags, may_move: Flags) -> list[tuple[int, int]]:
        """Pairs of items to close and to open. The last item stands for none."""
        state, form, none = self._relaxed.state, self._form, len(is_on)
        x = state.x
        slope = state.gradient + form.diagonal * (x - form.centre)
        held, at = np.unique(self._column[is_on[self._item]], return_index=True)
        closing = np.append(self._item[is_on[self._item]][at], none)
        face = np.append(held, np.setdiff1d(state.member[: state.factor.size], held, True))
        is_resting = np.bincount(held, minlength=len(x))[self._column] == 0
        ways = np.flatnonzero(is_resting & may_move[self._item])
        resting, opening = self._column[ways], np.append(self._item[ways], none)

        rows = form.matrix[:, face].T @ form.matrix
        inverse = np.linalg.inv(rows[:, face] + np.diag(self._diagonal[face]))
        coupling = rows[:, resting]
        response = inverse @ coupling
        curvature = self._curvature[resting] - np.einsum("ij,ij->j", coupling, response)
        stiffness = np.append(1 / np.diag(inverse)[: len(held)], 0.0)[:, None]
        response = np.vstack([response[: len(held)], np.zeros(len(ways))])
        position = np.append(x[held], 0.0)[:, None]
        pull = slope[resting] - response * (stiffness * position)
        curvature = (
            np.maximum(curvature, _RIDGE * form.unit[resting] ** 2) + stiffness * response**2
        )
        entry = np.clip(-pull / curvature, self._least[ways], self._most[ways])
        change = np.zeros((len(closing), len(opening)))
        change[:, :-1] = entry * (pull + 0.5 * curvature * entry)
        change += position * (0.5 * stiffness * position - np.append(slope[held], 0.0)[:, None])
        change += state.tau * (self._fee[opening] - self._fee[closing, None])
        change[:-1][~may_move[closing[:-1]]] = change[-1, -1] = np.inf
        self._forbid_by_counts(change, is_on, closing, opening)
        self.work += _WORK_PER_MOVE + change.size * (
            _WORK_PER_PAIR + (len(face) + len(form.matrix)) // 16
        )
        moves: list[tuple[int, int]] = []
        while len(moves) < _TRIES and change.flat[choice := change.argmin()] < np.inf:
            moves.append((closing[choice // len(opening)], opening[choice % len(opening)]))
            change.flat[choice] = np.inf
        return moves

    def _forbid_by_counts(self, change: Floats, is_on: Flags, closing: Ints, opening: Ints) -> None:
        sides = self._count_lo, self._count_hi
        for usage, lo, hi in zip(self._usage, *sides, strict=False):
            moved = (usage[:-1] @ is_on - usage[closing, None]) + usage[opening]
            change[(moved < lo) | (moved > hi)] = np.inf
