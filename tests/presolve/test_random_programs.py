"""Random mixtures of all that the rules look for. PRESOLVE_SEEDS=3000 runs more of them."""

import os

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from tests.presolve.conditions import assert_optimal, reduced

SEEDS = int(os.environ.get("PRESOLVE_SEEDS", 80))


class Mixture:
    """Every constraint holds strictly at the values that the variables are made with."""

    def __init__(self, seed):
        self.rng, self.constraints, self.seen = np.random.default_rng(seed), [], []
        self.x = cp.Variable(5, bounds=[-3, 3], value=self.rng.uniform(-1, 1, 5))
        self.held, self.weight = (
            cp.Parameter(3, value=np.zeros(3)),
            cp.Parameter(nonneg=True, value=1),
        )
        self.cost = cp.Parameter(5, value=self.rng.normal(size=5))

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]()

    def named(self, expression):
        """A variable that an equality defines."""
        own = cp.Variable(expression.shape, value=expression.value)
        self.constraints.append(-2 * own == -2 * expression)
        return own

    def vector(self):
        x, normal = self.x, self.rng.normal
        if self.seen and self.rng.random() < 0.3:
            return self.seen[self.rng.integers(len(self.seen))] * self.pick(lambda: 1, lambda: -2)
        found = self.pick(
            lambda: x[:3],
            lambda: cp.multiply(normal(size=3), x[2:]) - normal(size=3),
            lambda: normal(size=(3, 5)) @ x + normal(size=3),
            lambda: cp.diff(x[1:]),
            lambda: x[:3] + 4,
            lambda: x[:3] - self.held,
            lambda: cp.hstack([x[4], self.named(normal(size=2) + self.held[:2])]),
            lambda: self.named(self.vector()),
        )
        self.seen.append(found)
        return found

    def nonnegative(self, depth):
        """Three convex terms."""
        v = self.vector()
        return self.pick(
            lambda: cp.abs(v),
            lambda: cp.pos(v),
            lambda: cp.neg(v),
            lambda: cp.square(v),
            lambda: cp.abs(v) ** 1.5,
            lambda: cp.neg(v) ** 1.5,
            lambda: cp.huber(v, 0.7),
            lambda: cp.maximum(v, -2 * v - 1, 0.1, 3 * v - 2),
            lambda: cp.norm(cp.vstack([v, self.vector()]), 2, axis=0),
            lambda: cp.pos(self.nonnegative(depth + 1) - 0.3),
            lambda: cp.hstack([self.term(depth + 1) for _ in range(3)]) if depth < 1 else cp.abs(v),
        )

    def term(self, depth=0):
        return self.pick(
            lambda: cp.norm(self.vector()),
            lambda: cp.norm(self.vector()),
            lambda: cp.sum_squares(self.vector()),
            lambda: self.rng.uniform(0.2, 1, 3) @ self.nonnegative(depth),
            lambda: self.rng.uniform(0.2, 1, 3) @ self.nonnegative(depth),
            lambda: cp.norm(self.nonnegative(depth)),
            lambda: cp.max(self.nonnegative(depth)),
            lambda: self.above(self.term(depth + 1)),
            lambda: cp.quad_over_lin(self.vector(), self.named(cp.Constant(2.0))),
            self.head,
        )

    def above(self, term):
        own = cp.Variable(nonneg=True, value=term.value + 0.1)
        self.constraints.append(term <= own)
        return own

    def head(self):
        v = self.vector()
        own = cp.Variable(nonneg=True, value=2 * np.sum(v.value**2) + 3)
        body = self.pick(
            lambda: v, lambda: cp.hstack([v, own / 2]), lambda: cp.hstack([own - 1, v])
        )
        self.constraints.append(cp.SOC(own, body))
        return self.pick(lambda: own, lambda: cp.square(own) / 10)

    def problem(self):
        normal, x = self.rng.normal, self.x
        objective = self.cost @ x + sum(
            self.weight * self.term() for _ in range(self.rng.integers(4))
        )
        for _ in range(self.rng.integers(4)):
            left = self.pick(self.term, lambda: self.nonnegative(0), self.vector)
            left = left + self.pick(lambda: 0, lambda: 0, lambda: x[0], lambda: normal(size=5) @ x)
            self.constraints.append(left <= left.value + 0.2)
        for _ in range(self.rng.integers(3)):
            left = self.pick(lambda: x[1], lambda: x[0] - 2 * x[3], lambda: cp.sum(x))
            self.constraints.append(left == left.value)
        return cp.Problem(cp.Minimize(objective), self.constraints)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(SEEDS))
def test_the_answer_and_every_multiplier(seed):
    reduced(Mixture(seed).problem())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(SEEDS, SEEDS + SEEDS // 4))
def test_re_solves_are_optimal_for_the_new_numbers(seed):
    mixture, reduction = Mixture(seed), PerspectiveReduction()
    problem, cost = mixture.problem(), mixture.cost
    reduction.apply(problem)
    changes = (
        (cost, -cost.value),
        (mixture.held, [1e-4, 0, -2e-4]),
        (mixture.weight, 0),
        (mixture.weight, 2),
    )
    for parameter, value in changes:
        parameter.value = value
        model, presolved = reduction.apply(problem)
        assert_optimal(model, presolved, reduction.reader.read())
