"""The derivative of a plan's solution in its inputs, by one solve with the matrix of its face.

The optimality conditions are F(w, data) = 0, for w = (x, y). With K their Jacobian in w,

    K dw = -dF,    and a loss with the gradient g in x has the gradient  dF'(-inv(K) g).

K is symmetric. F is linear in the data, and the data are polynomials in the inputs. Where x is not
unique K is singular, and the solution of least norm is taken.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.engines.cone_form import IN_OBJECTIVE
from cvxpy_persp.engines.interior import search
from cvxpy_persp.engines.interior.search import ENDED, ON_FACE
from cvxpy_persp.linalg.compressed import gather, scatter
from cvxpy_persp.linalg.ldl import factor, solves
from cvxpy_persp.linalg.vectors import add_multiple, clear, copy, largest
from cvxpy_persp.solver.as_read.plan import Batch, Plan, Sums, set_numbers
from cvxpy_persp.solver.as_read.symbolic import ONE

_RIDGE = 1e-10  # on the columns, scaled
_SINGULAR = 1e-3  # the share of the right side that the ridge bears
_SOLVE_ERROR = 1e-12  # relative


@entry
def prepare(p: Plan, b: Batch, k: int) -> None:
    """Write the matrix at the solution of instance k. It is then to be factorised."""
    it = p.search.it
    copy(p.monomials, 1, b.inputs, k * p.inputs, p.inputs)
    set_numbers(p)
    search.exchange(it, b.states, k * b.state_size, False)
    p.is_warm, p.is_on_face = True, b.outcome[k] == ON_FACE
    search.fill_at_solution(p.search, p.is_on_face)
    for j in range(it.n):
        it.factor.diagonal[j] += _RIDGE
    it.factor.least_pivot, it.factor.balance = _RIDGE, 1.0


@kernel
def _solve(p: Plan) -> None:
    """The ridge blows up the part of the right side that K cannot reach. That is taken out."""
    f, n = p.search.it.factor, p.search.it.n
    size = largest(f.right, f.structure.size)
    solves.solve(f, _SOLVE_ERROR * size)
    if _RIDGE * largest(f.solution, n) > _SINGULAR * largest(f.right, n):
        for j in range(n):
            f.right[j] -= _RIDGE * f.solution[j]
        solves.solve(f, _SOLVE_ERROR * size)


@kernel
def _couple(
    sums: Sums, k: int, i: int, rate: float, w: Floats, m: Floats, is_forward: bool
) -> None:
    """Entry i of F moves at this rate with number k. That links w[i] and the monomials m."""
    if is_forward:
        w[i] -= rate * gather(sums.terms, k, m)
    else:
        scatter(sums.terms, k, -rate * w[i], m)


@kernel
def _through_conditions(p: Plan, w: Floats, m: Floats, is_forward: bool) -> None:
    """w -= dF m,  or else  m -= dF'w.  A row's equation is divided by its curvature."""
    it, t, diagonal = p.search.it, p.search.it.terms, p.search.it.factor.diagonal
    for k in range(p.edges.count):
        _couple(p.edges, k, p.edge_column[k], it.point[p.edge_row[k]], w, m, is_forward)
        _couple(p.edges, k, p.edge_row[k], it.point[p.edge_column[k]], w, m, is_forward)
    for k in range(p.constants.count):
        _couple(p.constants, k, p.constants.target[k], 1.0, w, m, is_forward)
    for k in range(p.sides.count):
        bound = p.sides.target[k]
        _couple(p.sides, k, it.node[bound], -it.weight[bound], w, m, is_forward)
    for k in range(p.curvatures.count):
        i = p.curvatures.target[k]
        rate = it.value[i] * (1.0 if i < it.n else -diagonal[i])
        _couple(p.curvatures, k, i, rate, w, m, is_forward)
    for k in range(p.weights.count):
        h = p.weights.target[k]
        rate = t.scale[h] * t.slope[h] * (1.0 if t.node[h] < it.n else -diagonal[t.node[h]])
        if t.row[h] != IN_OBJECTIVE:
            rate *= it.point[t.row[h]]
            _couple(p.weights, k, t.row[h], t.value[h], w, m, is_forward)
        _couple(p.weights, k, t.node[h], rate, w, m, is_forward)


@entry
def forward(p: Plan, change: Floats, dx: Floats) -> None:
    """`change` is by monomial, and only that of the inputs is given."""
    f, m, first = p.search.it.factor, p.monomials, 1 + p.inputs
    for k in range(p.products):
        left, right = p.factors[k], p.factors[p.products + k]
        change[first + k] = change[left] * m[right] + m[left] * change[right]
    clear(f.right, f.structure.size)
    _through_conditions(p, f.right, change, True)
    _solve(p)
    # A bound that moves has a vast right side, beside which the others' errors go unseen.
    first_part, product = p.search.it.shift, p.search.it.residual
    copy(first_part, 0, f.solution, 0, f.structure.size)
    solves.multiply_edges(f, first_part, product)
    for i in range(f.structure.size):
        rest = f.right[i] - product[i] - f.diagonal[i] * first_part[i]
        f.right[i] = rest if abs(f.diagonal[i]) < math.inf else 0.0
    solves.solve(f, 0.0)
    add_multiple(f.solution, 0, 1.0, first_part, 0, f.structure.size)
    for j in range(p.check.n):
        dx[j] = f.solution[p.node[j]] * p.unit[j] if p.node[j] != ONE else 0.0


@entry
def backward(p: Plan, k: int, gradients: Floats, out: Floats, scratch: Floats) -> None:
    """Row k of the gradients in the inputs, from that in x. `scratch` is by monomial."""
    f, m, first, n = p.search.it.factor, p.monomials, 1 + p.inputs, p.check.n
    clear(f.right, f.structure.size)
    for j in range(n):
        if p.node[j] != ONE:
            f.right[p.node[j]] = gradients[k * n + j] * p.unit[j]
    _solve(p)
    clear(scratch, first + p.products)
    _through_conditions(p, f.solution, scratch, False)
    for at in range(p.products - 1, -1, -1):
        left, right = p.factors[at], p.factors[p.products + at]
        scratch[left] += scratch[first + at] * m[right]
        scratch[right] += scratch[first + at] * m[left]
    copy(out, k * p.inputs, scratch, 1, p.inputs)


def backward_many(p: Plan, b: Batch, run: range, gradients: Floats, out: Floats) -> None:
    """For those of these instances that the plan solved."""
    own, scratch = p.search.it.factor, np.zeros(len(p.monomials))
    if own.is_small:
        return _backward_many_alone(p, b, run.start, run.stop, gradients, out, scratch)
    for k in run:
        if b.outcome[k] != ENDED:
            prepare(p, b, k)
            own.factorise()
            backward(p, k, gradients, out, scratch)


@entry
def _backward_many_alone(
    p: Plan, b: Batch, first: int, end: int, gradients: Floats, out: Floats, scratch: Floats
) -> None:
    for k in range(first, end):
        if b.outcome[k] != ENDED:
            prepare(p, b, k)
            factor.factorise_alone(p.search.it.factor)
            backward(p, k, gradients, out, scratch)
