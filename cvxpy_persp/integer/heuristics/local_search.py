"""Improves a solution of a pure integer model by moving one unit from one variable to another."""

import numpy as np

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Flags, Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.integer.heuristics.protocol import Call, Occasion
from cvxpy_persp.integer.plan import Plan

_MAX_VARIABLES = 1000
_MAX_ROWS = 10  # with more, hardly any such move is feasible
_PATIENCE = 250  # moves; each long walk adds a few, which also gives it another random seed
_WORK_PER_MOVE = 150_000  # of calling NumPy
_WORK_PER_PAIR = 20


class LocalSearch:
    @classmethod
    def at_root(cls, plan: Plan) -> "LocalSearch | None":
        model = plan.root.model
        is_small = model.n <= _MAX_VARIABLES and len(model.polyhedron.row_lo) <= _MAX_ROWS
        suits = is_small and len(model.integer) == model.n and model.risks.count == 1
        return cls(model) if suits and not (model.costs.count or model.smooth) else None

    def __init__(self, model: Model) -> None:
        # One more variable, with no terms, lets a move raise or lower a single variable.
        self._model, risk = model, model.risk
        coupling = risk.coupling_matrix().toarray()
        self._q = np.pad(coupling.T @ coupling + np.diag(risk.diagonal_squares), (0, 1))
        self._c = np.append(model.c, 0.0)
        self._rows = np.pad(model.polyhedron.matrix.csr.toarray(), ((0, 0), (0, 1)))
        self._work = 0

    def run(self, call: Call) -> int:
        self._work = 0
        if call.start and call.occasion not in (Occasion.FIRST_LOOK, Occasion.HARD_SEARCH):
            is_long = call.occasion == Occasion.LONG_SEARCH
            patience = _PATIENCE + call.nodes.bit_length() if is_long else 0
            call.submit(self.improve(call.start.x, patience, call.monitor))
        return self._work

    def improve(self, x: Floats, patience: int = 0, monitor: Monitor | None = None) -> Floats:
        """Descend, and then go on through this many moves that find nothing better.

        A variable that has just moved rests for a while, so that the walk does not turn back.
        """
        n, rng = self._model.n, np.random.default_rng(patience)
        x, best = np.append(x, 0.0), x
        rests_until, above_best, fruitless = np.zeros(n + 1), 0.0, 0
        least_gain = tolerances.INTEGRALITY * abs(self._model.objective(best))
        for move in range(n + 10 * patience):
            if monitor and monitor.must_stop:
                break
            down, up, change = self._best_move(x[:n], rests_until[:n] <= move)
            above_best += change
            fruitless = 0 if above_best < -least_gain else fruitless + 1
            if fruitless > patience or change == np.inf:
                break
            x[down] -= 1
            x[up] += 1
            if fruitless:
                rests_until[[down, up]] = move + rng.integers(1, 4, 2)
            else:
                best, above_best = x[:n].copy(), 0.0
        return best

    def _best_move(self, x: Floats, may_move: Flags) -> tuple[int, int, float]:
        """The variable to lower, the one to raise, and the change in the objective."""
        model, p, q = self._model, self._model.polyhedron, self._q
        down = np.flatnonzero(np.append((x > p.lo) & may_move, True))[:, None]
        up = np.flatnonzero(np.append((x < p.hi) & may_move, True))
        self._work += _WORK_PER_MOVE + _WORK_PER_PAIR * len(down) * len(up)
        residual = model.risk.residual(x)
        slope, square = np.append(2 * model.risk.adjoint(residual), 0.0), float(residual @ residual)
        squares = square + (q[up, up] + slope[up]) + (q[down, down] - slope[down])
        risks = np.sqrt(np.maximum(squares - 2 * q[down, up], 0.0))
        change = self._c[up] - self._c[down] + model.penalty.value(risks)
        allowed = (risks <= model.penalty.sigma) & (up != down)
        activities = p.matrix.csr @ x
        for row, activity, lo, hi in zip(self._rows, activities, p.row_lo, p.row_hi, strict=True):
            moved = activity + (row[up] - row[down])
            allowed &= (lo <= moved) & (moved <= hi)
        change[~allowed] = np.inf
        i, j = np.unravel_index(change.argmin(), change.shape)
        return int(down[i, 0]), int(up[j]), float(change[i, j]) - model.penalty.value(square**0.5)
