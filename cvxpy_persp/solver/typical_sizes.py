"""A typical size for each column of a program, beside which its rounding errors are judged."""

import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.equilibration import equilibrate
from cvxpy_persp.presolve.program import Program

_SLACK = 0.5  # of a row's terms
_MOST = 1e4  # times the largest entry of x, however uneven the data is
_LEAST = 1e-2  # in the equilibrated units, for a point at which everything is zero


def typical_sizes(program: Program, x: Floats) -> Floats:
    """Each continuous variable at the size of the largest in x, in units that even out the data.

    Integer variables are exact and get no size, and rows that are far from binding are left out.
    So neither a big M nor a slack limit has any say.
    """
    n, is_continuous = len(x), np.ones(len(x), bool)
    is_continuous[program.rows.integer] = False
    for terms in program.terms:
        is_continuous[terms.columns] = False

    # The objective and the bodies count as one row each, beside the program's own.
    lines, (row, column, value) = program.rows.map, program.rows.map.entries
    is_slack = ~program.rows.is_equality & (lines.at(x) < -_SLACK * lines.magnitudes(x))
    rows, columns, sizes = [row], [column], [np.abs(value) * ~is_slack[row]]
    bodies = (t.body.adjoint_magnitudes(np.ones(t.body.size), n) for t in program.terms)
    for at, line in enumerate((np.abs(program.c), *bodies), program.rows.map.size):
        columns.append(np.flatnonzero(line))
        rows.append(np.full(len(columns[-1]), at))
        sizes.append(line[columns[-1]])
    row, column, size = np.concatenate(rows), np.concatenate(columns), np.concatenate(sizes)
    kept = is_continuous[column] & (size > 0)
    units = equilibrate(row[kept], column[kept], size[kept], n)

    typical = is_continuous * units * max(peak((x / units)[is_continuous]), _LEAST)
    typical = np.minimum(typical, _MOST * max(peak(x[is_continuous]), 1.0))
    for terms in program.terms:
        body = terms.body.magnitudes(np.maximum(typical, np.abs(x))) + np.abs(terms.body.offset)
        if terms.function == smooth.POWER:
            typical[terms.columns] = np.maximum(terms.of_body(body), terms.of_body(-body))
        else:  # these do not scale with their argument
            typical[terms.columns] = 1.0 + np.nan_to_num(np.abs(x[terms.columns]), posinf=0.0)
    return typical
