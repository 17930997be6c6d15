"""The compiled node loop for binaries under a norm.

A node holds the points whose risk s lies in an interval [a, b]. There the root is above its chord,

    s >= (s^2 + ab) / (a + b),   with an error of (s - a)(b - s) / (a + b),

so the penalty is at least a multiple of s^2 plus a constant, and the node is one QP or LP. The
interval is split where the error matters, as in Falk and Soland's method.
"""

import math

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.engines.simplex import codes, point, snapshots
from cvxpy_persp.engines.simplex.dual import model_bound
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.integer import node_processing
from cvxpy_persp.integer.node import TO_LOAD
from cvxpy_persp.integer.relaxations import simplex_loop
from cvxpy_persp.integer.relaxations.protocol import DONE, FOUND_POINT
from cvxpy_persp.integer.relaxations.simplex_loop import GOES_ON, Link
from cvxpy_persp.integer.tree import Tree
from cvxpy_persp.linalg.vectors import dot

LOW, HIGH = range(2)  # the node's words

# The error that a fractional node may keep: these shares of its gap, and of its objective.
_ERROR_OF_GAP, _ERROR_OF_OBJECTIVE = 0.5, 0.1
_TO_MIDDLE = 0.4  # a split moves this share from the node's risk, so that both parts shrink
_FINEST = 1e-6  # of the largest risk; the square of a smaller one is mostly rounding


class Chord(Record):
    omega: float
    gamma: float
    # By the engine's columns: c, and the linear part of s^2.
    cost: Floats
    weights: Floats
    constant: float
    largest_risk: float
    # A bound is good enough within gap * |bound + offset|, or the noise.
    gap: float
    offset: float
    noise: float
    # The current node minimises c'x + slope s^2, and adds the intercept to the engine's value.
    slope: float
    intercept: float


@entry
def run(t: Tree, s: State, link: Link, chord: Chord) -> int:
    """Solve nodes until the tree, the work or the node limit runs out, or Python is needed."""
    while node_processing.advance(t):
        if t.node.phase == TO_LOAD:
            simplex_loop.load(t, s, link)
            _set_objective(t, s, chord)
        simplex_loop.start_slice(t, s, link)
        s.cutoff = t.cutoff - chord.intercept
        outcome = simplex_loop.solve_qp(t, s, link)
        link.bound = math.inf
        if outcome == codes.CUT_OFF:
            link.bound = max(model_bound(s) + chord.intercept, t.cutoff)  # despite rounding
        if outcome == codes.OPTIMAL:
            reason = _conclude(t, s, link, chord)
        else:
            reason = simplex_loop.conclude(t, s, link, outcome)
        if reason != GOES_ON:
            return reason
    return DONE


@kernel
def _set_objective(t: Tree, s: State, chord: Chord) -> None:
    a, b = t.node.words[LOW], t.node.words[HIGH]
    slope = chord.gamma + chord.omega / (a + b)
    chord.intercept = slope * chord.constant + chord.omega * a * b / (a + b)
    if s.curved:
        simplex_loop.set_tau(s, 0.5 / slope)
    if slope != chord.slope:
        chord.slope, s.omega, s.gamma, s.cost_peak, s.stale_prices = slope, 0.0, slope, 0.0, True
        for k in range(s.n):
            s.cost[k] = chord.cost[k] + slope * chord.weights[k]
            s.cost_peak = max(s.cost_peak, abs(s.cost[k]))


@kernel
def _conclude(t: Tree, s: State, link: Link, chord: Chord) -> int:
    """Prune a solved node, split its interval, or branch on a variable."""
    t.counters.work += s.work + s.hessian.work
    simplex_loop.read(t, s, link)
    if not node_processing.survives(t, model_bound(s) + chord.intercept):
        return GOES_ON
    square = point.risk_squared(s) + dot(chord.weights, 0, s.x, 0, s.n) + chord.constant
    a, b, risk = t.node.words[LOW], t.node.words[HIGH], math.sqrt(max(square, 0.0))
    error = chord.omega * (risk - a) * (b - risk) / (a + b)
    if error > _allowed_error(t, chord, risk) and b - a > _FINEST * chord.largest_risk:
        middle = 0.5 * (a + b)
        node_processing.split(t, LOW, risk + _TO_MIDDLE * (middle - risk), risk > middle)
    elif t.candidates.count == 0:
        return FOUND_POINT
    else:
        if s.factor.size > 0:
            simplex_loop.measure_curvature(t, s, link)
        node_processing.branch(t)
    snapshots.save(link.snapshots, s, t.node.depth, t.node.parent)
    return GOES_ON


@kernel
def _allowed_error(t: Tree, chord: Chord, risk: float) -> float:
    """A split doubles the subtree. So at a fractional point, it must promise a large gain."""
    bound = t.node.bound
    allowed = 0.25 * max(chord.gap * abs(bound + chord.offset), chord.noise)
    if t.candidates.count == 0:
        return allowed
    size = abs(bound) + chord.omega * risk
    return max(allowed, min(_ERROR_OF_GAP * (t.cutoff - bound), _ERROR_OF_OBJECTIVE * size))
