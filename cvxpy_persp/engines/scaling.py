"""Units in which a model's rows and variables are all of size about one."""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.arrays import Floats, Ints, peak
from cvxpy_persp.core.model import Model

_PASSES = 4
_TRUST = 1e18  # a point further than this factor from the expected size has run away
_HARMLESS_BITS = 8
_WELL_SCALED = 64.0  # a ratio between entries that is not worth evening out
_NEGLIGIBLE = 1e-9  # an entry this small beside its row must not drag its column's scale


@dataclass(frozen=True, eq=False)
class Scaling:
    """x = column * scaled x, and scaled row = row * row. All are powers of two, so exact."""

    column: Floats
    row: Floats


def choose_scaling(model: Model, balance: bool = True, point: Floats | None = None) -> Scaling:
    """Geometric scaling of A, unless `balance` is false, then one common unit for x.

    The unit comes from the point if one is given, and else from the right-hand sides.
    """
    polyhedron = model.polyhedron
    matrix = polyhedron.matrix
    m, n = matrix.csr.shape
    rows, columns, sizes = matrix.entry_rows, matrix.csr.indices, np.abs(matrix.csr.data)
    column = np.ones(n)
    relative = sizes / matrix.row_peaks[rows]
    if balance and len(sizes) and relative.min() * _WELL_SCALED < 1:
        column = _balance(np.log2(np.maximum(relative, _NEGLIGIBLE)), rows, columns, m, n)
        column = _spare_objective(column, model)

    def equilibrate() -> Floats:
        peaks = np.zeros(m)
        np.maximum.at(peaks, rows, sizes * column[columns])
        return _power_of_two(1 / np.where(peaks > 0, peaks, 1.0))

    unit = model.size_of_points(column, equilibrate())
    if point is not None and unit / _TRUST < peak(point / column) < unit * _TRUST:
        unit = peak(point / column) / 100
    column *= _power_of_two(np.array(unit))
    # A unit far above a variable's whole range would make the tolerances meaningless for it.
    reach = np.maximum(np.abs(polyhedron.lo), np.abs(polyhedron.hi))
    reach[model.integer] = 1.0
    narrow = (reach > 0) & (reach < column / 16)
    column[narrow] = 16 * _power_of_two(reach[narrow])
    return Scaling(column, equilibrate())


def _balance(logs: Floats, rows: Ints, columns: Ints, m: int, n: int) -> Floats:
    """Logarithms of column scales that bring those of the entries near zero, in least squares."""
    in_row = np.maximum(np.bincount(rows, minlength=m), 1)
    in_column = np.maximum(np.bincount(columns, minlength=n), 1)
    column = np.zeros(n)
    for _ in range(_PASSES):
        row = -np.bincount(rows, logs + column[columns], m) / in_row
        column = -np.bincount(columns, logs + row[rows], n) / in_column
    return column


def _spare_objective(logs: Floats, model: Model) -> Floats:
    """The column scales, damped until they no longer pull the objective's terms far apart.

    Tiny entries of A can ask for scales that leave some reduced costs below the tolerance.
    """
    terms = [np.abs(model.c), model.risk.column_norms]
    present = [(np.log2(term[term > 0]), term > 0) for term in terms if term.any()]
    for damping in (1.0, 0.5, 0.25, 0.125):
        harm = [np.ptp(own + damping * logs[at]) - np.ptp(own) for own, at in present]
        if max(harm, default=0.0) <= _HARMLESS_BITS:
            break
    return np.exp2(np.round(damping * logs))


def _power_of_two(values: Floats) -> Floats:
    return np.exp2(np.round(np.log2(values)))
