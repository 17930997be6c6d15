"""Newton's method on a face. Its system is the interior one, at the limit of its scalings.

Each slack and its dual are projected onto a complementary pair. An active constraint then has a
vast weight, and an inactive one next to none. From near the optimum, or from the face of a similar
model, a step or a few end exactly on the optimal face.
"""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.engines.interior import cones, newton_system, smooth_terms, steps
from cvxpy_persp.engines.interior.iterate import CURVED, Iterate
from cvxpy_persp.linalg.vectors import clear

_ACTIVE = 1e13  # the weight of an active constraint, and one over that of an inactive one
_TILT = 1e4  # |w1| on a cone's boundary. Its square must leave half the digits
_SOLVE_ERROR = 1e-13


@kernel
def project(it: Iterate) -> None:
    """With w = dual - weight slack, the dual becomes the part of w in the cone.

    The last scaling supplies the weights. After an interior step, a constraint is therefore active
    if its slack has shrunk by more than its dual, which is Tapia's test.
    """
    for b in range(it.bounds):
        rate = it.weight[b] if 1 / _ACTIVE < it.weight[b] < _ACTIVE else 1.0
        if it.dual[b] > rate * it.slack[b]:
            it.slack[b], it.dual[b], it.weight[b] = 0.0, max(it.dual[b], 0.0), _ACTIVE
        else:
            it.slack[b], it.dual[b], it.weight[b] = max(it.slack[b], 0.0), 0.0, 1 / _ACTIVE
    for k in range(it.cones):
        _project_cone(it, k)


@kernel
def _project_cone(it: Iterate, k: int) -> None:
    head, end, w = it.cone_start[k], it.cone_start[k + 1], it.weight
    rate = 1.0 / (it.eta[k] * it.eta[k])
    if not 10 / _ACTIVE < rate < _ACTIVE / 10:
        rate = it.usual_dual / it.usual_slack
    for i in range(head, end):
        w[i] = it.dual[i] - rate * it.slack[i]
    tail = math.sqrt(cones.tail_product(w, w, head, end))
    if tail <= abs(w[head]):  # the slack is at the apex, or else the cone is inactive
        is_apex = w[head] > 0.0
        for i in range(head, end):
            it.slack[i], it.dual[i] = (0.0, w[i]) if is_apex else (-w[i] / rate, 0.0)
            w[i] = 0.0
        it.eta[k] = math.sqrt(1 / _ACTIVE if is_apex else _ACTIVE)
        return
    dual, slack = (tail + w[head]) / 2, (tail - w[head]) / (2 * rate)
    it.dual[head], it.slack[head], it.eta[k] = dual, slack, math.sqrt(slack / dual)
    for i in range(head + 1, end):
        along = w[i] / tail
        it.dual[i], it.slack[i], w[i] = dual * along, -slack * along, -_TILT * along


@kernel
def step(it: Iterate) -> None:
    """A whole step that keeps each pair complementary, and the projection of where it ends."""
    clear(it.target, it.constraints)
    newton_system.find_step(it, _SOLVE_ERROR)
    steps.move(it, 1.0, 1.0)
    project(it)


@kernel
def land(it: Iterate) -> None:
    """Put each column with an active bound exactly on it."""
    for b in range(it.bounds):
        if it.node[b] < it.n and it.slack[b] == 0.0:
            it.point[it.node[b]] = it.side[b]


@kernel
def adopt_curvature(it: Iterate) -> None:
    """Before a step on new data: a square's multiplier follows its weight, and v its curve."""
    for i in range(it.n, it.total):
        if it.kind[i] == CURVED:
            it.point[i] = it.curvature[i] * it.value[i]
    for k in range(it.terms.count):
        smooth_terms.settle(it.terms, k, it.terms.s[k])
