"""A node's relaxation: its inputs, its workspace and its result."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.integer.perspective.lagrangian import Lagrangian
from cvxpy_persp.integer.perspective.multipliers import Newton
from cvxpy_persp.integer.perspective.risk_cells import RiskCells
from cvxpy_persp.integer.perspective.scales import Scales
from cvxpy_persp.integer.perspective.state import State

# How a solve ends. An UNDECIDED node has no solution below the cutoff, and no bound above it.
SOLVED, CUT_OFF, UNDECIDED, UNFINISHED = range(4)


class Relaxed(Record):
    """A node's relaxation, and the fields of `Scales`."""

    state: State
    newton: Newton
    lagrangian: Lagrangian
    cells: RiskCells
    size: float
    root_tau: float
    ceiling: float
    least_linear: float
    most_risk: float
    is_monotone: bool
    omega: float  # the model's own penalty
    gamma: float
    # What a node inherits: the interval of its risk, tau, and the multipliers.
    inherited: int
    words: Floats
    moved: Floats  # the last change in each row's multiplier
    # The last solve, in the cells' units.
    anchor: float  # the risk at which its bound is best
    value: float  # that bound
    risk: float  # of its solution, with the perspective
    # Its result, by the model's columns and in its units.
    x: Floats
    bound: float
    estimate: float  # of the relaxation's optimum
    cutoff_at_point: float  # before the last whole point went to the tree

    def __init__(self, state: State, scales: Scales, n: int) -> None:
        super().__init__()
        self.state, self.newton = state, Newton(scales.usual, state.capacity)
        self.lagrangian, self.cells = Lagrangian(state.columns.count), RiskCells(scales.searched)
        self.size, self.root_tau, self.ceiling = scales.size, scales.tau, scales.ceiling
        self.least_linear, self.most_risk = scales.least_linear, scales.most_risk
        self.is_monotone, (self.omega, self.gamma, _) = scales.is_monotone, scales.penalty
        state.tolerance, self.cutoff_at_point = scales.tolerance, -math.inf
        self.words, self.x = scales.first_words.copy(), np.zeros(n)
        self.inherited, self.moved = len(self.words), np.zeros(state.prices.rows)


@kernel
def risk_costing(p: Relaxed, cost: float) -> float:
    """The inverse of the penalty."""
    if cost <= 0.0 or cost == math.inf:
        return max(cost, 0.0)
    slope = 0.5 * (p.omega + math.sqrt(p.omega**2 + 4 * p.gamma * cost))
    return cost / slope if slope > 0.0 else math.inf


@kernel
def as_objective(p: Relaxed, bound: float) -> float:
    """From the cells' units."""
    if bound >= p.ceiling:
        return math.inf
    if not p.is_monotone:
        return bound
    risk = math.sqrt(max(2 * bound, 0.0))
    return (p.omega + p.gamma * risk) * risk
