"""Units in which a model's rows and variables are all of size about one."""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.arrays import Floats, Ints, peak
from cvxpy_persp.core.model import Model

_PASSES = 4  # of geometric scaling, after which the powers of two hardly change
_TRUST = 1e18  # a point further than this factor from the expected size has run away
_HARMLESS_BITS = 8  # by which scaling may widen the range of the objective's terms
_WELL_SCALED = 64.0  # a ratio between entries that is not worth evening out
_NEGLIGIBLE = 1e-9  # an entry this small beside its row must not drag its column's scale
_UNEXPLAINED_BITS = 3  # a spread that balancing leaves, beyond which it was not due to units
_DENSE = 8  # entries in a line, below which that spread is an accident of a few
_PEAK_IN_UNITS = 100.0  # a point's largest entry, since most of the others are far smaller
_NARROW = 16  # a unit is at most this multiple of its variable's range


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
        logs = np.log2(np.maximum(relative, _NEGLIGIBLE))
        column = _spare_objective(_balance(logs, rows, columns, (m, n)), model)

    def equilibrate() -> Floats:
        peaks = np.zeros(m)
        np.maximum.at(peaks, rows, sizes * column[columns])
        return _power_of_two(1 / np.where(peaks > 0, peaks, 1.0))

    unit = model.size_of_points(column, equilibrate())
    if point is not None and unit / _TRUST < peak(point / column) < unit * _TRUST:
        unit = peak(point / column) / _PEAK_IN_UNITS
    column *= _power_of_two(np.array(unit))
    # A unit far above a variable's whole range would make the tolerances meaningless for it.
    reach = np.maximum(np.abs(polyhedron.lo), np.abs(polyhedron.hi))
    reach[model.integer] = 1.0
    narrow = (reach > 0) & (reach < column / _NARROW)
    column[narrow] = _NARROW * _power_of_two(reach[narrow])
    return Scaling(column, equilibrate())


def _balance(logs: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Floats:
    """Logarithms of column scales that bring those of the entries near zero, in least squares."""
    m, n = shape
    in_row = np.maximum(np.bincount(rows, minlength=m), 1)
    in_column = np.maximum(np.bincount(columns, minlength=n), 1)
    column = np.zeros(n)
    for _ in range(_PASSES):
        row = -np.bincount(rows, logs + column[columns], m) / in_row
        column = -np.bincount(columns, logs + row[rows], n) / in_column
    unexplained = logs + row[rows] + column[columns]
    if len(logs) < _DENSE * max(m, n) or unexplained.std() <= _UNEXPLAINED_BITS:
        return column
    # The entries decay, as powers or kernels do. Their tails say nothing about units, and scales
    # that follow them make every basis ill-conditioned, so only each column's peak counts.
    peaks = np.full(n, -np.inf)
    np.maximum.at(peaks, columns, logs)
    return np.where(np.isfinite(peaks), -peaks, 0.0)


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
