"""Follows a debug solution through the tree. It costs nothing unless a test supplies one."""

import math
from collections.abc import Callable

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.integer.search.tree import Tree

_KEPT, _BOUND, _PROPAGATION, _FIXING = range(4)
_STEPS = {_BOUND: "a node's bound", _PROPAGATION: "propagation", _FIXING: "fixing"}


def start(t: Tree, model: Model, extended: Callable[[Floats, float], Floats]) -> None:
    if (watch := debug.current()) and watch.in_model is not None:
        known, x = t.known, extended(watch.in_model, np.nan)
        risks = model.risks.values(model.completed(x))
        known.is_given, known.x, known.risk = True, x, np.minimum(risks, model.risks.sigma)
        known.value, known.tolerance = watch.value - model.offset, watch.tolerance


def report(t: Tree, relaxation: str) -> None:
    if t.known.lost != _KEPT and (watch := debug.current()):
        watch.blame(f"{_STEPS[t.known.lost]}, under {relaxation}")


@kernel
def is_inside(t: Tree) -> bool:
    """Whether the current node holds the solution. It does not if any part of it is unknown."""
    known, d = t.known, t.domain
    if not known.is_given:
        return False
    for k in range(d.integers):
        j = d.integer[k]
        if not d.lo[j] <= known.x[j] <= d.hi[j]:
            return False
    for k in range(t.intervals):
        if not t.node.warm[2 * k] <= known.risk[k] <= t.node.warm[2 * k + 1]:
            return False
    return True


@kernel
def check_bound(t: Tree, bound: float) -> None:
    if bound > t.known.value + t.known.tolerance and is_inside(t):
        _blame(t, _BOUND)


@kernel
def check_propagation(t: Tree, was_inside: bool, is_feasible: bool) -> None:
    if was_inside and not (is_feasible and is_inside(t)):
        _blame(t, _PROPAGATION)


@kernel
def check_fixing(t: Tree, was_inside: bool) -> None:
    """Fixing may lose a solution that is no better than the cutoff."""
    if was_inside and t.known.value + t.known.tolerance < t.cutoff < math.inf and not is_inside(t):
        _blame(t, _FIXING)


@kernel
def _blame(t: Tree, step: int) -> None:
    if t.known.lost == _KEPT:
        t.known.lost = step
