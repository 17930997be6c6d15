"""Smooth terms of the objective: a quadratic model in the node's QP, and exact in the bound.

A term p f(r), with r = y + b and y linear, is modelled around a point a as

    p f(a) + p f'(a) (r - a) + h (r - a)^2 / 2   =   constant + d y + h y^2 / 2

h stays as it was at the root, so the QP's factor lasts. Only d follows a, which moves towards the
QP's solution until the two agree. The model's slope there is v = d + h y, and  v r - (p f)*(v)  is
below the term wherever r is.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import smooth
from cvxpy_persp.core.affine import stack
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.model_as_program import as_affine
from cvxpy_persp.core.program import SMOOTH, FlatTerms
from cvxpy_persp.core.risks import Risks
from cvxpy_persp.integer.qp import lagrangian
from cvxpy_persp.integer.qp.lagrangian import Lagrangian
from cvxpy_persp.integer.structure.separable import Separable
from cvxpy_persp.linalg.vectors import clear, copy
from cvxpy_persp.presolve.matrices import as_risk_map

_CURVATURES = 0.3, 10.0  # the range of h, as multiples of the median in its atom
_KEPT = 0.1  # of its distance from the end of a domain, by a in one move
_LONGEST_RISE = 2.0  # of an exponential's a
_LEAST_SHARE = 0.02  # of the way to the QP's solution


def suits(model: Model) -> bool:
    """Whether each smooth term is a cost and no more, and of the variables alone."""
    terms, matrix = FlatTerms.of(model.smooth), model.polyhedron.matrix
    uses = np.bincount(matrix.csr.indices, minlength=model.n) + model.risk.column_norms
    is_cost = (terms.kind == SMOOTH) & (model.c[terms.column] > 0) & (uses[terms.column] == 0)
    return bool(is_cost.all()) and not model.body_norms[model.is_term].any()


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Its model has the rows  root y  in one risk that is a plain square, and no smooth term."""

    original: Model
    model: Model
    risk: int
    root: Floats  # of h / (2 gamma)
    anchor: Floats

    @classmethod
    @np.errstate(all="ignore")
    def at(cls, model: Model, x: Floats) -> "Surrogate":
        risks, bodies, curvatures = model.risks, model.bodies, []
        for terms in model.smooth:
            r = terms.body.at(x)
            h = max(terms.up, terms.down) * smooth.curvature(terms.function, terms.exponent, r)
            usual = (
                float(np.median(h[(0 < h) & (h < np.inf)]))
                if ((0 < h) & (h < np.inf)).any()
                else 1.0
            )
            h = np.nan_to_num(h).clip(*(usual * own for own in _CURVATURES))
            curvatures.append(model.c[terms.columns] * h)
        is_plain = (risks.omega == 0) & (risks.sigma == np.inf) & (risks.epigraph < 0)
        k = int(is_plain.argmax()) if is_plain.any() else risks.count
        gamma = np.append(risks.gamma, 0.0)
        gamma[k] = gamma[k] or 0.5
        root = np.sqrt(np.concatenate(curvatures) / (2 * gamma[k]))
        rows = replace(bodies, offset=0 * bodies.offset).scaled(root)
        every = as_risk_map(stack([rows, as_affine(model.risk)]).tidied(), model.n)
        owner = np.append(np.full(rows.size, k), risks.owner)[every.source_row]
        count = max(risks.count, k + 1)
        fields = (risks.omega, 0.0), (risks.sigma, np.inf), (risks.epigraph, -1), (risks.power, 1)
        omega, sigma, epigraph, power = (np.append(*pair)[:count] for pair in fields)
        risks = Risks(every, owner, omega, gamma[:count], sigma, epigraph, power)
        found = cls(model, replace(model, risks=risks, smooth=()), k, root, bodies.at(x))
        return replace(found, model=replace(found.model, c=found.cost_at(x)))

    @property
    def holders(self) -> Ints:
        """The terms' columns, which its model does not use."""
        return np.concatenate([terms.columns for terms in self.original.smooth])

    @np.errstate(all="ignore")
    def cost_at(self, x: Floats) -> Floats:
        """The linear cost that gives its model the true gradient at x."""
        model, bodies = self.original, self.original.bodies
        slopes = [model.c[own.columns] * own.gradient(own.body.at(x)) for own in model.smooth]
        h = 2 * self.model.risks.gamma[self.risk] * self.root**2
        c = model.c + bodies.adjoint(np.concatenate(slopes) - h * bodies.linear(x), model.n)
        c[self.holders] = 0.0
        return c


class Quadratics(Record):
    count: int
    function: Ints
    exponent: Floats
    up: Floats  # with the term's price
    down: Floats
    offset: Floats
    root: Floats
    gamma: float
    risk: int
    place: Ints  # among the Lagrangian's factors
    plain_cost: Floats
    columns: int
    column: Ints  # those that the terms have
    first_anchor: Floats
    anchor: Floats
    linear: Floats  # d
    constant: float
    argument: Floats  # at the last solution
    scratch: Floats
    error: float  # by how much the terms are above the bound's tangents there

    def __init__(self, surrogate: Surrogate | None, form: Separable) -> None:
        super().__init__()
        if surrogate is None:
            return
        model, terms = surrogate.original, FlatTerms.of(surrogate.original.smooth)
        self.count, self.function, self.exponent = len(terms.column), terms.function, terms.exponent
        self.up, self.down = model.c[terms.column] * [terms.up, terms.down]
        self.offset, self.root, self.risk = model.bodies.offset, surrogate.root, surrogate.risk
        self.gamma = surrogate.model.risks.gamma[self.risk]
        written = surrogate.model.risk.source_row[form.factors.source]
        self.place = written.argsort()[: self.count]
        self.plain_cost, self.column = model.c.copy(), np.flatnonzero(model.body_norms)
        self.plain_cost[terms.column], self.columns = 0.0, len(self.column)
        self.first_anchor, self.anchor = surrogate.anchor, surrogate.anchor.copy()
        self.linear, self.argument = np.zeros((2, self.count))
        self.scratch = np.zeros(len(written))


@kernel
def _slope(m: Quadratics, k: int, r: float) -> float:
    side = m.up[k] if r > 0.0 else m.down[k]
    return float(side * smooth.slope(m.function[k], m.exponent[k], r))


@kernel
def _value(m: Quadratics, k: int, r: float) -> float:
    side = m.up[k] if r > 0.0 else m.down[k]
    return float(side * smooth.value(m.function[k], m.exponent[k], r))


@kernel
def _within_reach(m: Quadratics, k: int, r: float) -> float:
    """Of the anchor."""
    if smooth.needs_positive(m.function[k]):
        return max(r, _KEPT * m.anchor[k])
    return min(r, m.anchor[k] + _LONGEST_RISE) if m.function[k] == smooth.EXP else r


@kernel
def restart(m: Quadratics) -> None:
    copy(m.anchor, 0, m.first_anchor, 0, m.count)


@kernel
def expand(m: Quadratics, g: Lagrangian) -> None:
    """Around the anchors. It writes the costs."""
    m.constant = 0.0
    clear(m.scratch, g.depth)
    for k in range(m.count):
        y, h = m.anchor[k] - m.offset[k], 2 * m.gamma * m.root[k] ** 2
        slope = _slope(m, k, m.anchor[k])
        m.linear[k] = slope - h * y
        m.constant += _value(m, k, m.anchor[k]) - (slope - 0.5 * h * y) * y
        m.scratch[m.place[k]] = m.linear[k] / m.root[k]
    copy(g.cost, 0, m.plain_cost, 0, g.n)
    lagrangian.add_factor_prices(g, m.scratch, g.cost)
    g.work += 50 * m.count


@kernel
def set_shift(m: Quadratics, g: Lagrangian) -> None:
    """From the model's bound to the true one, given the QP's multipliers u = w root y."""
    g.shift = m.error = 0.0
    for k in range(m.count):
        function, i = m.function[k], m.place[k]
        r = m.argument[k] = m.offset[k] + g.u[i] / (g.w[m.risk] * m.root[k])
        v, (least, most) = m.linear[k] + m.root[k] * g.u[i], smooth.slopes(function)
        side = m.up[k] if v > 0.0 else m.down[k]
        if not (side > 0.0 and least < v / side < most):  # the reduced costs take up the change
            v = _slope(m, k, _within_reach(m, k, r))
            g.u[i], side = (v - m.linear[k]) / m.root[k], m.up[k] if v > 0.0 else m.down[k]
        conjugate = (
            side * smooth.conjugate(function, m.exponent[k], v / side) if side > 0.0 else 0.0
        )
        g.shift += v * m.offset[k] - conjugate + g.u[i] ** 2 / (4 * m.gamma)
        gap = _value(m, k, r) + conjugate - v * r
        m.error += gap if gap == gap else math.inf
    g.work += 70 * m.count


@kernel
def move(m: Quadratics, is_first: bool) -> None:
    """Where the terms bend more than the model along the way, only as far as makes up for that."""
    modelled = true = 0.0
    for k in range(0 if is_first else m.count):
        step = _within_reach(m, k, m.argument[k]) - m.anchor[k]
        h = 2 * m.gamma * m.root[k] ** 2
        before = m.linear[k] + h * (m.anchor[k] - m.offset[k])
        modelled += h * step * step
        true += (_slope(m, k, m.anchor[k] + step) - before) * step
    share = max(modelled / true, _LEAST_SHARE) if true > modelled else 1.0
    for k in range(m.count):
        m.anchor[k] += share * (_within_reach(m, k, m.argument[k]) - m.anchor[k])
