"""A model's answer, by enumeration with pruning. It shares no code with the solver on trial."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.composed.affine import Affine
from benchmarks.composed.conic import ACCEPTED_RESIDUAL, SURELY_INFEASIBLE, Relaxation, Relaxed
from benchmarks.composed.model import Model, Term
from cvxpy_persp.core.arrays import Floats

MOST_SOLVES = 500
GAP = 3e-8  # relative to the value, or to 1 if that is more
LARGEST_ENTRY = 100  # an optimum beyond this is not at unit scale, where the tolerances apply
NEARLY_WHOLE = 1e-5
MOST_RATIOS, LEAST_RISK = 20, 0.03


class Answer(NamedTuple):
    value: float  # inf if infeasible, -inf if unbounded, and NaN if undecided
    point: Floats | None = None


UNDECIDED = Answer(math.nan)


class Node(NamedTuple):
    lo: Floats
    hi: Floats
    bound: float  # from its ancestors


def answer(model: Model) -> Answer:
    found = _Enumeration(model).run()
    if found.value == -math.inf and _needs_an_m(model):
        return UNDECIDED
    if found.point is not None and np.abs(found.point).max() > LARGEST_ENTRY:
        return UNDECIDED
    return found


def best_ratio(model: Model, risk: Term) -> Answer:
    """The least cost / risk. Each better point gives a ratio that the next must beat."""
    best = Answer(0.0)
    for _ in range(MOST_RATIOS):
        priced = model.copy()
        priced.terms.append(replace(risk, weight=-best.value or 0.1))
        if (found := answer(priced)).point is None:
            return found if found.value == math.inf else UNDECIDED
        if risk.at(found.point) < LEAST_RISK:
            return UNDECIDED
        ratio = model.value(found.point) / risk.at(found.point)
        if ratio > best.value * (1 + GAP):
            return best if best.value else UNDECIDED
        best = Answer(ratio, found.point)
    return UNDECIDED


def _needs_an_m(model: Model) -> bool:
    """Whether some switched row could stop a ray, however large its M."""
    switched = (row for row in model.rows if row.waiver is not None)
    return any(np.isinf(row.implied_m(model.lo, model.hi)).any() for row in switched)


class _Enumeration:
    def __init__(self, model: Model) -> None:
        self._model, self._relaxation, self._integers = model, Relaxation(model), model.integers
        plain = (row for row in model.rows if row.waiver is None and not row.has_smooth_terms)
        self._slacks = -Affine.stack([Affine.of(0), *(s for row in plain for s in row.sides())])
        self._best = Answer(math.inf)
        self._doubt = math.inf  # the least bound of a leaf that Clarabel could not settle
        self._solves = 0

    def run(self) -> Answer:
        stack = [Node(self._model.lo, self._model.hi, -math.inf)]
        while stack:
            if self._solves > MOST_SOLVES:
                return UNDECIDED
            stack += self._children(stack.pop())
        return self._best if self._is_beaten(self._doubt) else UNDECIDED

    def _is_beaten(self, bound: float) -> bool:
        best = self._best.value
        return bound >= (best - GAP * max(1, abs(best)) if math.isfinite(best) else best)

    def _solve(self, node: Node) -> Relaxed:
        if self._slacks.largest(node.lo, node.hi).min() < -SURELY_INFEASIBLE:
            return Relaxed(math.inf)
        self._solves += 1
        return self._relaxation.solve(node.lo, node.hi)

    def _children(self, node: Node) -> list[Node]:
        """The one to visit first is last."""
        if self._is_beaten(node.bound):
            return []
        free = self._integers[node.lo[self._integers] < node.hi[self._integers]]
        if not len(free):
            if not self._is_beaten(bound := self._try_leaf(node)):
                self._doubt = min(self._doubt, bound)
            return []
        relaxed = self._solve(node)
        node = node._replace(bound=np.fmax(node.bound, relaxed.bound))
        if self._is_beaten(node.bound):
            return []
        guide = np.zeros(len(node.lo)) if relaxed.point is None else relaxed.point
        guide = np.clip(guide, node.lo, node.hi)
        fractions = np.abs(guide - guide.round())[free]
        if fractions.max() < NEARLY_WHOLE:
            lo, hi = node.lo.copy(), node.hi.copy()
            lo[free] = hi[free] = guide[free].round()
            self._try_leaf(Node(lo, hi, node.bound))
        column = free[np.argmax(fractions > NEARLY_WHOLE)]  # in order, which suits dynamics
        split = min(math.floor(guide[column]), node.hi[column] - 1)
        down, up = node._replace(hi=node.hi.copy()), node._replace(lo=node.lo.copy())
        down.hi[column], up.lo[column] = split, split + 1
        return [down, up] if guide[column] > split + 0.5 else [up, down]

    def _try_leaf(self, leaf: Node) -> float:
        """Keeps its point if that is feasible and the best so far. Returns its bound."""
        bound, point = self._solve(leaf)
        if bound == -math.inf:
            # Rows may hold a logarithm's argument at zero, which Clarabel's point only nears.
            assert point is not None
            point = np.where(np.abs(point) < NEARLY_WHOLE, 0.0, point)
            with np.errstate(all="ignore"):
                if np.isfinite(self._model.value(point) + self._model.violation(point)):
                    self._best = Answer(-math.inf)
        elif point is not None:
            point = np.clip(point, leaf.lo, leaf.hi)  # which makes the integers exact
            value = self._model.value(point)
            if value < self._best.value and self._model.violation(point) <= ACCEPTED_RESIDUAL:
                self._best = Answer(value, point)
        return float(np.fmax(leaf.bound, bound))
