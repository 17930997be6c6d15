"""A program, a point and multipliers, as the check's kernels see them."""

import numpy as np

from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.program import FlatTerms
from cvxpy_persp.core.solution import Residuals
from cvxpy_persp.core.tolerances import EPSILON

NONE = -1


class Check(Record):
    """Line 0 is the objective, the next `rows` lines are the rows, and the rest are the bodies."""

    n: int
    rows: int
    lines: int
    # A line is some runs of coefficients. The runs of a dense block share their columns.
    first_run: Ints
    run_length: Ints
    run_start: Ints
    run_columns: Ints
    coefficient: Floats
    column: Ints
    offset: Floats
    offset_size: Floats  # more than |offset| if that is itself a sum
    is_equality: Ints
    partner: Ints  # by line: for a row that is a rotated cone |(p, r)| <= q, the line of p
    lo: Floats
    hi: Floats
    terms: int
    term_column: Ints
    kind: Ints
    function: Ints
    exponent: Floats
    up: Floats
    down: Floats
    body_start: Ints
    body: Ints  # the lines of one term after another
    term_of_line: Ints
    term_of_column: Ints
    # The answer on trial. The check fills in the terms' columns.
    x: Floats
    y: Floats  # by line
    has_multipliers: bool
    tolerance: float
    # By line: its value, the sum of the magnitudes of its terms, and a bound on its rounding.
    value: Floats
    magnitude: Floats
    noise: Floats
    line_error: Floats
    # By column.
    size: Floats
    x_noise: Floats
    gradient: Floats
    gradient_magnitude: Floats
    column_error: Floats
    least: Floats  # the bounds, or those that the rows imply
    most: Floats
    own_line: Ints  # a line of a body in which the column stands alone
    own_coefficient: Floats
    term_gap: Floats  # by term
    # The findings.
    solve_rounding: float  # what a linear solve of this order leaves of a zero, relatively
    objective_magnitude: float
    objective_scale: float
    force: float  # the magnitude of the Lagrangian's terms that need not be unique
    ignored: float  # the largest relative reduced cost that was taken for rounding
    gap: float
    primal_error: float
    dual_error: float
    gap_error: float
    is_conclusive: bool
    saved_x: Floats
    saved_y: Floats

    def __init__(
        self, lines: Affine, is_equality: Flags, lo: Floats, hi: Floats, terms: FlatTerms
    ) -> None:
        """The triplets of the lines must be in the order of their rows."""
        super().__init__()
        self.n, self.rows, self.lines = n, rows, count = len(lo), len(is_equality), lines.size
        self._set_runs(lines)
        self.offset, self.offset_size = lines.offset.copy(), np.abs(lines.offset)
        self.is_equality = np.concatenate([[0], is_equality, 0 * terms.owner])
        self.partner, self.lo, self.hi = np.full(count, NONE), lo, hi
        self.terms, self.term_column, self.kind = len(terms.column), terms.column, terms.kind
        self.function, self.exponent = terms.function, terms.exponent
        self.up, self.down = terms.up, terms.down
        order = terms.owner.argsort(kind="stable")
        self.body = 1 + rows + order
        self.body_start = terms.owner[order].searchsorted(np.arange(self.terms + 1))
        self.term_of_line = np.append(np.full(1 + rows, NONE), terms.owner)
        self.term_of_column, self.own_line = np.full((2, n), NONE)
        self.term_of_column[terms.column] = np.arange(self.terms)
        self.x, self.saved_x, self.size, self.x_noise, self.own_coefficient = np.zeros((5, n))
        self.gradient, self.gradient_magnitude, self.column_error = np.zeros((3, n))
        self.least, self.most = np.zeros((2, n))
        self.y, self.saved_y, self.value, self.magnitude = np.zeros((4, count))
        self.noise, self.line_error = np.zeros((2, count))
        self.term_gap = np.zeros(self.terms)
        self.solve_rounding = 8 * EPSILON * (n + rows + count**0.5)

    def _set_runs(self, lines: Affine) -> None:
        starts = lines.rows.searchsorted(np.arange(lines.size + 1))
        runs = [
            np.array([np.arange(lines.size), starts[1:] - starts[:-1], starts[:-1], starts[:-1]])
        ]
        at = at_columns = len(lines.rows)
        for rows, columns, matrix in lines.blocks:
            each, width = np.arange(len(rows)), len(columns)
            runs.append(
                np.array([rows, 0 * each + width, at + width * each, 0 * each + at_columns])
            )
            at, at_columns = at + matrix.size, at_columns + width
        table = runs[0]
        if lines.blocks:
            table = np.concatenate(runs, axis=1)
            table = table.take(table[0].argsort(kind="stable"), axis=1)
        self.first_run = table[0].searchsorted(np.arange(lines.size + 1))
        self.run_length, self.run_start, self.run_columns = table[1:]
        self.column = lines.used_columns()
        self.coefficient = np.concatenate([lines.values, *(b.matrix.ravel() for b in lines.blocks)])

    @property
    def residuals(self) -> Residuals:
        errors = self.primal_error, self.dual_error, self.gap_error
        return Residuals(*errors, self.is_conclusive, self.gap)
