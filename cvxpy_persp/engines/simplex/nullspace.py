"""Products with Z, whose columns move one superbasic variable each and keep the rows satisfied."""

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.engines.simplex import hessian
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.linalg import lu
from cvxpy_persp.linalg.compressed import gather, scatter
from cvxpy_persp.linalg.vectors import clear, largest


@kernel
def solve_column(s: State, j: int) -> None:
    """entering_column = inv(B) a_j"""
    if s.entering != j:
        clear(s.entering_column, s.m)
        scatter(s.columns, j, 1.0, s.entering_column)
        lu.solve(s.lu, s.entering_column)
        s.entering = j
        s.work += lu.entries(s.lu)


@kernel
def step_along_edge(s: State, j: int, sign: float) -> None:
    """The step that moves j by `sign`, and otherwise only basic variables."""
    solve_column(s, j)
    s.support[0], s.step[0], s.count = j, sign, 1
    _pack_basics(s, s.entering_column, -sign, tolerances.DROP)


@kernel
def step_on_face(s: State) -> None:
    """The step Z reduced."""
    clear(s.column, s.m)
    size = s.factor.size
    for k in range(size):
        s.support[k], s.step[k] = s.supers[k], s.reduced[k]
        scatter(s.columns, s.supers[k], s.reduced[k], s.column)
    s.count = size
    lu.solve(s.lu, s.column)
    _pack_basics(s, s.column, -1.0, tolerances.DROP * largest(s.reduced, size))
    s.work += lu.entries(s.lu) + size * (size + 40) // 2


@kernel
def _pack_basics(s: State, values: Floats, sign: float, negligible: float) -> None:
    count = s.count
    for i in range(s.m):
        if abs(values[i]) > negligible:
            s.support[count], s.step[count] = s.basis[i], sign * values[i]
            count += 1
    s.count = count


@kernel
def take_step(s: State, length: float) -> None:
    for at in range(s.count):
        s.x[s.support[at]] += length * s.step[at]


@kernel
def multiply_step(s: State, wanted: Floats) -> None:
    """product = Q step, correct wherever `wanted` is nonzero."""
    hessian.multiply(
        s.hessian, s.support, s.step, s.count, out=s.product, wanted=wanted, from_residual=False
    )


@kernel
def _solve_multipliers(s: State, gradient: Floats) -> None:
    for i in range(s.m):
        s.column[i] = gradient[s.basis[i]]
    lu.solve_transposed(s.lu, s.column)
    s.work += lu.entries(s.lu)


@kernel
def project(s: State, gradient: Floats) -> None:
    """reduced = Z' gradient"""
    if s.factor.size > 0:
        _solve_multipliers(s, gradient)
    for k in range(s.factor.size):
        j = s.supers[k]
        s.reduced[k] = gradient[j] - gather(s.columns, j, s.column)


@kernel
def price_out(s: State, gradient: Floats) -> None:
    """Turn a gradient into reduced costs, in place."""
    _solve_multipliers(s, gradient)
    _add_rows(s, s.column, -1.0, gradient)


@kernel
def solve_row(s: State, position: int) -> None:
    """The tableau row of a basic variable: it falls by tableau_row[j] when j rises by one."""
    clear(s.multiplier, s.m)
    s.multiplier[position] = 1.0
    lu.solve_transposed(s.lu, s.multiplier)
    clear(s.tableau_row, s.total)
    _add_rows(s, s.multiplier, 1.0, s.tableau_row)
    s.work += lu.entries(s.lu)


@kernel
def _add_rows(s: State, weights: Floats, sign: float, target: Floats) -> None:
    work = s.total
    for i in range(s.m):
        if weights[i] != 0.0:
            scatter(s.rows, i, sign * weights[i], target)
            work += s.rows.start[i + 1] - s.rows.start[i]
    s.work += work
