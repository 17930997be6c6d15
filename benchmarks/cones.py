"""Random models with up to 20 second-order cones, against Clarabel through CVXPY."""

import copy
import math
import warnings

import cvxpy as cp
import numpy as np

from benchmarks.trial import TOLERANCE, Trial
from cvxpy_persp.core.arrays import Floats

_MAX_CONES = 20
_DECADES = 6  # of a unit, either way
_FAR = 1e4  # an optimum this far from the data's size may be a supremum that Clarabel gave up on


class _Draw:
    """Convex terms of x. It holds a point of its own, around which the constraints are set."""

    def __init__(self, rng: np.random.Generator, decades: float) -> None:
        self.rng, self.n = rng, int(rng.integers(2, 13))
        self.variable = cp.Variable(self.n)
        units = 10 ** copy.deepcopy(rng).uniform(-decades, decades, self.n)
        self.x = cp.multiply(1 / units, self.variable) if decades else self.variable
        self.point = rng.normal(size=self.n) * (rng.random(self.n) < 0.8)
        self.variable.value = self.point * units
        self.kinds: set[str] = set()

    def choose(self, **weights: float) -> str:
        shares = np.array(list(weights.values()))
        kind = str(self.rng.choice(list(weights), p=shares / shares.sum()))
        self.kinds.add(kind)
        return kind

    def matrix(self, rows: int) -> Floats:
        shape = rows, self.n
        return self.rng.normal(size=shape) * (self.rng.random(shape) < self.rng.uniform(0.4, 1))

    def body(self) -> cp.Expression:
        """An affine vector. Many are zero at a common point, so that norms can end at zero."""
        rng = self.rng
        moved = self.x - [0, self.point, rng.normal(size=self.n)][rng.integers(3)]
        match self.choose(dense=4, group=3, factor=2, offset=2):
            case "group":
                return moved[rng.choice(self.n, rng.integers(1, min(self.n, 3) + 1), replace=False)]
            case "factor":
                return cp.hstack([self.matrix(2) @ moved, cp.multiply(rng.random(self.n), moved)])
            case "offset":
                return self.matrix(3) @ moved + rng.normal(size=3)
        return self.matrix(int(rng.integers(1, self.n + 2))) @ moved

    def separable(self) -> cp.Expression:
        """A sum over entries: mostly of single variables, and sometimes of rows."""
        rng = self.rng
        u = (
            self.x - rng.normal(size=self.n) * rng.integers(2)
            if rng.random() < 0.7
            else self.body()
        )
        match self.choose(abs=3, pos=2, huber=2, power=2, maximum=1):
            case "abs":
                return cp.norm1(u)
            case "pos":
                return cp.sum(cp.pos(u))
            case "huber":
                return cp.sum(cp.huber(u, rng.uniform(0.1, 2)))
            case "power":
                return cp.sum(cp.abs(u) ** float(rng.choice([1.5, 1.5, 1.25, 3])))
        return cp.sum(cp.maximum(-u, 0.3 * u, 2 * u - 1))

    def term(self) -> cp.Expression:
        kind = self.choose(
            norm=10, square=3, separable=3, worst=1, nested=1, excess=1, axis=1, ratio=1
        )
        match kind:
            case "square":
                return cp.sum_squares(self.body())
            case "separable":
                return self.separable()
            case "worst":
                return cp.maximum(cp.norm(self.body()), cp.norm(self.body()))
            case "nested":
                return cp.norm(cp.hstack([cp.norm(self.body()), cp.norm1(self.body())]))
            case "excess":
                return cp.pos(cp.norm(self.body()) - self.rng.random())
            case "axis":
                pairs = cp.vstack([self.matrix(3) @ self.x, self.matrix(3) @ self.x + 1])
                return cp.sum(cp.norm(pairs, 2, axis=0))
            case "ratio":
                return cp.quad_over_lin(self.body(), 1 + self.x[0] - self.point[0])
        return cp.norm(self.body())

    def limits(self) -> list[cp.Constraint]:
        """All but the conflicting kind hold strictly at the point."""
        rng, room = self.rng, 10 ** self.rng.uniform(-2, 0.5)
        kind = self.choose(limit=10, chance=4, cone=3, slack=3, parallel=2, conflict=0.4)
        slope = self.matrix(1)[0] @ (self.x - self.point)
        if kind == "cone":
            body = self.body()
            return [cp.SOC(slope + np.linalg.norm(body.value) + room, body)]
        if kind == "conflict":
            shift, radius = np.eye(self.n)[0] * (2 + room), rng.uniform(0.1, 1.9)
            ball = self.x - self.point
            return [cp.norm(ball) <= radius, cp.norm(ball - shift) <= 2 - radius]
        term = self.term() + slope if kind == "chance" else self.term()
        level = float(np.sum(term.value)) + room * (100 if kind == "slack" else 1)
        twins = [2 * term <= 2 * level + rng.choice([0, 0.01])] if kind == "parallel" else []
        return [term <= level, *twins]

    def rows(self) -> list[cp.Constraint]:
        rng, moved = self.rng, self.x - self.point
        choices = [
            cp.abs(moved) <= rng.uniform(0.1, 3, self.n),
            moved >= -rng.uniform(0.1, 1, self.n),
            cp.sum(moved) == 0,
            self.matrix(3) @ moved <= rng.uniform(0.1, 1, 3),
        ]
        return [row for row in choices if rng.random() < 0.35]


def _reference(problem: cp.Problem, x: cp.Variable) -> float:
    """NaN unless Clarabel is sure. It may call a model unbounded that has no point at all."""

    def status(twin: cp.Problem) -> str:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                twin.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
            except cp.SolverError:
                return cp.SOLVER_ERROR
        return str(twin.status)

    twin = cp.Problem(problem.objective, problem.constraints)
    found = status(twin)
    if found == cp.UNBOUNDED:
        feasibility = status(cp.Problem(cp.Minimize(0 * cp.sum(x)), problem.constraints))
        return {cp.OPTIMAL: -math.inf, cp.INFEASIBLE: math.inf}.get(feasibility, math.nan)
    if found == cp.INFEASIBLE or (found == cp.OPTIMAL and np.abs(x.value).max() < _FAR):
        return float(twin.value)
    return math.nan


def trial_in_units(rng: np.random.Generator) -> Trial:
    """Each variable has a unit of its own. Clarabel's answer is for the model without them."""
    return trial(copy.deepcopy(rng), _DECADES, trial(rng).expected)


def trial(rng: np.random.Generator, decades: float = 0, expected: float | None = None) -> Trial:
    draw = _Draw(rng, decades)
    count = min(int(rng.geometric(0.3)) + 1, _MAX_CONES) if rng.random() < 0.93 else _MAX_CONES
    weighted = rng.binomial(count, rng.random())
    objective = (rng.normal(size=draw.n) * (rng.random() < 0.9)) @ draw.x
    for weight in 10 ** rng.uniform(-1.5, 0.7, weighted):
        objective += weight * draw.term()
    constraints = draw.rows() + [c for _ in range(count - weighted) for c in draw.limits()]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    expected = _reference(problem, draw.variable) if expected is None else expected
    draw.variable.value = None

    def is_feasible() -> bool:
        size = 1 + np.abs(draw.x.value).max()
        # quad_over_lin has no value where both of its arguments are zero.
        with np.errstate(all="ignore"):
            return not any(
                np.max(c.violation()) > TOLERANCE * (size + np.abs(c.args[1].value).max())
                for c in constraints
            )

    allowance = TOLERANCE * (1 + abs(expected))
    return Trial(problem, expected, allowance, is_feasible, ", ".join(sorted(draw.kinds)))
