"""One program tested again and again with some rows left out, each time from the last basis."""

from dataclasses import replace

import numpy as np

from cvxpy_persp.core.affine import Affine, total
from cvxpy_persp.core.arrays import Flags, Ints
from cvxpy_persp.core.monitor import LimitReached, Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import Program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.presolve.presolver import presolve
from cvxpy_persp.solver.model_solver import ModelSolver


def can_switch(program: Program) -> Flags:
    """Of each row: whether it is linear in some variables, so that presolve leaves it a row."""
    rows = program.rows.map
    row, column, value = rows.entries
    has_entry = np.bincount(row[value != 0], minlength=rows.size) > 0
    has_term = np.bincount(row[program.is_term[column]], minlength=rows.size) > 0
    return has_entry & ~has_term & np.isfinite(rows.offset)


class RowSwitches:
    """Each switched row gets a column of its own. The row holds while that is fixed at zero."""

    def __init__(self, program: Program, switched: Ints) -> None:
        rows, ones = program.rows, np.ones(len(switched))
        columns = len(program.c) + np.arange(len(switched))
        slack = Affine(np.zeros(rows.map.size), switched, columns, ones)
        # Presolve can conclude nothing from a column that is neither fixed nor free.
        lo, hi = np.append(rows.lo, -ones), np.append(rows.hi, ones)
        rows = replace(rows, map=total([rows.map, slack]), lo=lo, hi=hi)
        with np.errstate(all="ignore"):
            presolved = presolve(
                Program(0 * np.append(program.c, ones), 0.0, rows, program.terms),
                keep_variables=True,
            )
        self._model, self._columns = presolved.model, presolved.kept.searchsorted(columns)
        # One dual pivot or two settle most re-solves of an LP, whichever engine is best cold.
        model = self._model
        is_lp = model.is_linear and model.has_only_kinks and not len(model.integer)
        self._solver, self._options = (
            ModelSolver(),
            Options(qp_solver="simplex" if is_lp else "auto"),
        )

    def is_infeasible(self, is_on: Flags, monitor: Monitor) -> bool:
        p = self._model.polyhedron
        lo, hi = p.lo.copy(), p.hi.copy()
        hi[self._columns] = np.where(is_on, 0.0, np.inf)
        lo[self._columns] = np.where(is_on, 0.0, -np.inf)
        result, _ = self._solver.solve(
            self._model.with_bounds(lo, hi), self._options, monitor.quiet(), None
        )
        if result.status == Status.LIMIT:
            raise LimitReached
        return result.status == Status.INFEASIBLE
