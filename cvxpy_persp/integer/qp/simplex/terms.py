"""The risks as the search for their weights sees them, and how far those are from right."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import penalty
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.engines.simplex import point
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.linalg.compressed import Compressed, scatter
from cvxpy_persp.linalg.vectors import clear, dot

_conjugate = kernel(penalty.conjugate)

_LEAST_RISK = 1e-12  # of the typical one, so that nothing divides by zero
_NOISE = 1e-14  # of the terms in the QP, which large weights make far larger than the objective
SMALL_WEIGHT = 1e-2  # of the typical one: a violated limit is worth at least this


class Terms(Record):
    """Arrays are by risk. A node's warm-start data are all the w, and then all the lambda."""

    count: int
    depth: int
    columns: Compressed  # of L, in the engine's units
    offset: Floats
    owner: Ints
    omega: Floats
    gamma: Floats
    sigma: Floats
    largest: Floats  # that the risk can be
    epigraph: Ints  # or -1
    epigraph_cost: Floats
    power: Ints
    rho: Floats
    typical_risk: Floats
    typical_weight: Floats
    # At the last solution.
    residual: Floats
    risk: Floats
    epigraph_value: Floats
    mu: Floats
    error: Floats  # how far the risk's own optimality conditions are off, in the objective's units
    loss: float  # the part of the errors that the bound loses outright
    size: float  # of the terms in the objective

    def __init__(self, model: Model, scale: Floats) -> None:
        super().__init__()
        risks, columns = model.risks, model.risk.matrix().tocsc()
        values = columns.data * np.repeat(scale, np.diff(columns.indptr))
        self.count, self.depth = risks.count, len(risks.owner)
        self.columns = Compressed(columns.indptr, columns.indices, values)
        self.offset, self.owner, self.residual = (
            model.risk.offset,
            risks.owner,
            np.zeros(self.depth),
        )
        self.omega, self.gamma, self.sigma = risks.omega, risks.gamma, risks.sigma
        self.epigraph, self.epigraph_cost, self.power = (
            risks.epigraph,
            model.c[risks.epigraph],
            risks.power,
        )
        self.risk, self.epigraph_value, self.mu, self.error = np.zeros((4, risks.count))


@kernel
def raised(r: Terms, k: int, risk: float) -> float:
    """What the epigraph variable must cover."""
    return risk if r.power[k] == 1 else risk * risk


@kernel
def rate(r: Terms, k: int) -> float:
    """The derivative of that, or 0 without an epigraph variable."""
    if r.epigraph[k] < 0:
        return 0.0
    return 1.0 if r.power[k] == 1 else 2 * r.risk[k]


@kernel
def _measure_risks(r: Terms, s: State) -> None:
    for i in range(r.depth):
        r.residual[i] = r.offset[i]
    for j in range(s.n):
        if s.x[j] != 0.0:
            scatter(r.columns, j, s.x[j], r.residual)
            s.work += r.columns.start[j + 1] - r.columns.start[j]
    clear(r.risk, r.count)
    for i in range(r.depth):
        r.risk[r.owner[i]] += r.residual[i] * r.residual[i]
    for k in range(r.count):
        r.risk[k] = max(math.sqrt(r.risk[k]), _LEAST_RISK * r.typical_risk[k])
    s.work += 4 * r.depth + s.n


@kernel
def evaluate(r: Terms, s: State, warm: Floats) -> float:
    """Nearly the bound:  c'x + sum_k  w s^2 - mu h - max_t (w s t - penalty(t) - mu t^power).

    Nothing is lost by holding each epigraph variable on its risk, so mu may have either sign.
    """
    _measure_risks(r, s)
    bound, r.size, r.loss = dot(s.cost, 0, s.x, 0, s.n), 0.0, 0.0
    linear = bound
    for k in range(r.count):
        w, risk, omega, gamma = warm[k], r.risk[k], r.omega[k], r.gamma[k]
        cost, limit, slack = (omega + gamma * risk) * risk, r.sigma[k], 0.0
        r.size += cost
        if r.epigraph[k] >= 0:
            epigraph_value = r.epigraph_value[k] = (
                s.x[r.epigraph[k]] * s.hessian.scale[r.epigraph[k]]
            )
            mu = r.mu[k] = warm[r.count + k] - w * r.rho[k] * epigraph_value
            linear += warm[r.count + k] * epigraph_value
            bound += w * r.rho[k] * epigraph_value * epigraph_value
            if r.power[k] == 1:
                omega += mu
            elif mu >= 0.0:
                gamma += mu
            else:
                omega += mu * r.largest[k]  # the chord, as mu t^2 is concave
            cost, slack = cost + mu * raised(r, k, risk), mu * (epigraph_value - raised(r, k, risk))
            limit = min(
                limit, epigraph_value if r.power[k] == 1 else math.sqrt(max(epigraph_value, 0.0))
            )
        gain = w * risk * risk - _conjugate(w * risk, omega, gamma, r.largest[k])
        bound += gain
        binds = w * risk > omega + 2 * gamma * risk and r.sigma[k] == r.largest[k]
        r.loss += 0.0 if binds else cost - gain
        excess = max(risk - limit, 0.0) * risk * max(w, SMALL_WEIGHT * r.typical_weight[k])
        r.error[k] = max(abs(cost - gain) + abs(slack), excess)
    r.size += abs(linear)
    return bound - _NOISE * point.uncancelled_risk(s) ** 2 / s.tau


@kernel
def gradients(r: Terms, s: State, out: Floats) -> None:
    """Each L_k'(L_k x + l_k), and then each -e_epigraph, on the face. Their length is `total`."""
    clear(out, 2 * r.count * s.total)
    columns = r.columns
    for place in range(s.m + s.factor.size):
        j = s.basis[place] if place < s.m else s.supers[place - s.m]
        if j >= s.n:
            continue
        at, end = columns.start[j], columns.start[j + 1]
        s.work += end - at
        while at < end:  # a run of one risk's rows at a time
            k, total = r.owner[columns.index[at]], 0.0
            while at < end and r.owner[columns.index[at]] == k:
                total += columns.value[at] * r.residual[columns.index[at]]
                at += 1
            out[k * s.total + j] += total
    for k in range(r.count):
        if r.epigraph[k] >= 0:
            out[(r.count + k) * s.total + r.epigraph[k]] = -s.hessian.scale[r.epigraph[k]]
