"""Second-order cones, each a run of a vector from its head to `end`.

Nesterov and Todd's scaling is  W = eta [w0 w1'; w1 I + w1 w1' / (1 + w0)],  with W z = inv(W) s.
"""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.engines.interior.iterate import Iterate
from cvxpy_persp.linalg.vectors import dot


@kernel
def tail_product(a: Floats, b: Floats, head: int, end: int) -> float:
    return dot(a, head + 1, b, head + 1, end - head - 1)


@kernel
def _root_determinant(v: Floats, head: int, end: int) -> float:
    tail = math.sqrt(tail_product(v, v, head, end))
    return math.sqrt((v[head] - tail) * (v[head] + tail))


@kernel
def update_scaling(it: Iterate, k: int) -> None:
    """w1 and eta."""
    head, end, w = it.cone_start[k], it.cone_start[k + 1], it.weight
    of_slack, of_dual = (
        _root_determinant(it.slack, head, end),
        _root_determinant(it.dual, head, end),
    )
    twice = math.sqrt(2 + 2 * dot(it.slack, head, it.dual, head, end - head) / (of_slack * of_dual))
    for i in range(head + 1, end):
        w[i] = (it.slack[i] / of_slack - it.dual[i] / of_dual) / twice
    it.eta[k] = math.sqrt(of_slack / of_dual)


@kernel
def write_scaling(it: Iterate, k: int) -> None:
    """Write -W^2 = -eta^2 (I + uu' - vv') into the system, with a node for u and for v."""
    head, end, w, f = it.cone_start[k], it.cone_start[k + 1], it.weight, it.factor
    square = tail_product(w, w, head, end)
    w[head], eta = math.sqrt(1 + square), it.eta[k]
    # W / eta has the eigenvalues w0 +- |w1| along (1, +-w1 / |w1|), and otherwise one.
    tail = math.sqrt(square) + 1e-300
    u, v = eta * math.sqrt(tail * (w[head] + tail)), eta * math.sqrt(tail / (w[head] + tail))
    place, first = f.structure.place, it.cone_edges - it.bounds
    second = first + it.constraints - it.bounds
    for i in range(head + 1, end):
        f.diagonal[it.node[i]] = -eta * eta
        f.matrix[place[first + i]], f.matrix[place[second + i]] = u * w[i] / tail, -v * w[i] / tail
    f.diagonal[it.node[head]] = -eta * eta
    f.matrix[place[first + head]], f.matrix[place[second + head]] = u, v
    f.diagonal[it.total + 2 * k], f.diagonal[it.total + 2 * k + 1] = 1.0, -1.0


@kernel
def read_step(it: Iterate, k: int) -> None:
    """ds = target + W^2 dy, with u'dy and v'dy as solved, so that rounding spares the rows."""
    f, own, eta = it.factor, it.total + 2 * k, it.eta[k]
    place, first = f.structure.place, it.cone_edges - it.bounds
    second = first + it.constraints - it.bounds
    for i in range(it.cone_start[k], it.cone_start[k + 1]):
        dy = f.solution[it.node[i]]
        along = f.matrix[place[first + i]] * f.solution[own]
        along += f.matrix[place[second + i]] * f.solution[own + 1]
        it.dual_step[i], it.slack_step[i] = -dy, it.target[i] + eta * eta * dy - along


@kernel
def scale(it: Iterate, k: int, v: Floats, out: Floats, power: float) -> None:
    """out = W v for a power of 1, and inv(W) v for -1. They may be one array."""
    head, end, w = it.cone_start[k], it.cone_start[k + 1], it.weight
    along, eta = power * tail_product(w, v, head, end), it.eta[k] if power > 0 else 1 / it.eta[k]
    multiple = power * (v[head] + along / (1 + w[head]))
    for i in range(head + 1, end):
        out[i] = eta * (v[i] + multiple * w[i])
    out[head] = eta * (w[head] * v[head] + along)


@kernel
def aim_at_centre(it: Iterate, k: int, mu: float) -> None:
    """target = W q - s,  where  (W z) o q = mu e - (inv(W) ds) o (W dz).  Spoils the steps."""
    head, end = it.cone_start[k], it.cone_start[k + 1]
    a, b, q, z = it.slack_step, it.dual_step, it.target, it.scratch
    scale(it, k, a, a, -1.0)
    scale(it, k, b, b, 1.0)
    scale(it, k, it.dual, z, 1.0)
    for i in range(head + 1, end):
        q[i] = -(a[head] * b[i] + b[head] * a[i])
    q[head] = mu - dot(a, head, b, head, end - head)
    determinant = _root_determinant(it.slack, head, end) * _root_determinant(it.dual, head, end)
    q[head] = (z[head] * q[head] - tail_product(z, q, head, end)) / determinant
    for i in range(head + 1, end):
        q[i] = (q[i] - q[head] * z[i]) / z[head]
    scale(it, k, q, q, 1.0)
    for i in range(head, end):
        q[i] -= it.slack[i]


@kernel
def crowding(v: Floats, step: Floats, head: int, end: int) -> float:
    """One over the length at which v + length step leaves the cone; at most 0 if never."""
    root = _root_determinant(v, head, end)
    along = (v[head] * step[head] - tail_product(v, step, head, end)) / root
    multiple, square = (along + step[head]) / (v[head] + root), 0.0
    for i in range(head + 1, end):
        square += (step[i] - multiple * v[i]) ** 2
    return (math.sqrt(square) - along) / root
