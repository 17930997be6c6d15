"""A problem as a Program: linear rows, and a column for each convex term."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.program import NORM, Program, Ratio, Rows, Terms
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction import smooth_atoms
from cvxpy_persp.reduction.constraint_forms import SMOOTH_CONES, Form, form_of
from cvxpy_persp.reduction.linear_atoms import reduction_targets
from cvxpy_persp.reduction.quotient import quotient_of
from cvxpy_persp.reduction.quoting import quote
from cvxpy_persp.reduction.walker import Walker


class ProgramReader:
    """Reads one problem, again and again. Rows that have not changed stay the same object."""

    def __init__(
        self, objective: Any, constraints: list[Any], walker: Walker | None = None
    ) -> None:
        self.objective, self.constraints = objective, constraints
        self.sense = -1.0 if isinstance(objective, cp.Maximize) else 1.0
        self.walker = walker or Walker()
        self.forms: list[Form] = []  # of each of the user's constraints
        self._quotient = quotient_of(objective.expr)
        self.first_rows: list[int] = []  # likewise
        self._sources: list[Any] = []
        self._rows: Rows | None = None
        self._checked: set[Terms] = set()

    @np.errstate(all="ignore")
    def read(self) -> Program:
        walker = self.walker
        walker.notice_changes()
        goal, risk, outside = self._read_objective()
        rows = self._read_rows()
        c, offset = self._as_cost(goal)
        ratio = None if risk is None else Ratio(*self._as_cost(risk), *outside)
        terms = tuple(walker.table.terms)
        bodies = [own.body for own in terms if own not in self._checked]
        is_finite = all(
            body.has_finite_coefficients() and np.isfinite(body.offset.sum()) for body in bodies
        )
        numbers = c.sum() + offset + (ratio.d.sum() + ratio.offset + ratio.constant if ratio else 0)
        if not (is_finite and np.isfinite(numbers)):
            raise walker.blame_bad_number()
        self._checked = set(terms)
        return Program(c, offset, rows, terms, self.sense, ratio)

    def _read_objective(self) -> tuple[Affine, Affine | None, tuple[Any, ...]]:
        """What is to be minimised. For a ratio: minus its gain, its risk, and the rest of it."""
        walker, quotient = self.walker, self._quotient
        if quotient is None:
            goal = walker.affine(self.objective.expr)
            walker.require_convex(goal, self.sense, self.objective.expr)
            return goal.scaled(self.sense), None, ()
        above, below = walker.affine(quotient.numerator), walker.affine(quotient.denominator)
        walker.require_convex(above, self.sense, quotient.numerator)
        above, constant = above.scaled(self.sense), self.sense * walker.number(quotient.constant)
        # Minimising a risk over a gain is maximising that gain over that risk.
        is_signed = _keeps_sign(quotient.numerator, self.sense)
        is_concave = walker.columns.is_curved(below) and walker.columns.offender(below, -1) is None
        is_inverted = is_signed or is_concave
        walker.require_convex(below, -1.0 if is_inverted else 1.0, quotient.denominator)
        if is_inverted:
            return below.scaled(-1.0), above, (constant, True, is_signed)
        return above, below, (constant, False, _keeps_sign(quotient.denominator, 1.0))

    def _as_cost(self, function: Affine) -> tuple[Floats, float]:
        _, columns, values = function.entries
        return sums(columns, values, self.walker.columns.count), float(function.offset[0])

    def _read_rows(self) -> Rows:
        walker = self.walker
        if not self.forms:
            self.forms = [form_of(constraint) for constraint in self.constraints]
            walker.epigraph_constraints += [c for form in self.forms for c in form.others]
        sources = [walker.value(e) for form in self.forms for e in _expressions(form.main)]
        # Reading an epigraph's constraints can append more of them.
        sources += [walker.value(e) for c in walker.epigraph_constraints for e in _expressions(c)]
        for variable, _ in list(walker.columns.of_variable.values()):
            sources += [walker.value(b) for b in variable.bounds or () if hasattr(b, "parameters")]
        sources += walker.columns.definitions.current()
        unchanged = len(sources) == len(self._sources) and all(
            now is before for now, before in zip(sources, self._sources, strict=True)
        )
        # A Parameter can turn a term of the objective into another, which gets a new column.
        if self._rows is None or not unchanged or len(self._rows.lo) != walker.columns.count:
            self._rows, self._sources = self._build_rows(), sources
        return self._rows

    def _build_rows(self) -> Rows:
        walker = self.walker
        constraints = [form.main for form in self.forms] + walker.epigraph_constraints
        parts = [_forgiven(self._row_map(constraint)) for constraint in constraints]
        equalities = [isinstance(c, cvx.Equality | cvx.Zero) for c in constraints]
        written = zip(self.constraints, constraints, parts, equalities, strict=False)
        for constraint, main, part, is_equality in written:
            walker.require_convex(part, 1.0, constraint)
            if isinstance(main, cp.SOC) and walker.columns.is_curved(walker.affine(main.args[1])):
                raise OutsideClassError(f"{quote(constraint)} is not a cone over affine terms")
            if is_equality and walker.columns.offender(part, -1.0) is not None:
                raise OutsideClassError(f"the equality {quote(constraint)} is not linear")
        sizes = [part.size for part in parts]
        self.first_rows = np.cumsum([0, *sizes]).tolist()
        definitions = walker.columns.definitions.current()
        joined = stack(parts + [own.rows() for own in definitions])
        are_equal = [np.repeat(np.array(equalities, bool), sizes)]
        are_equal += [own.is_equality for own in definitions]
        lo, hi, integer = walker.columns.bounds(walker.bound)
        numbers = np.concatenate([joined.offset, lo, hi])
        if np.isnan(numbers).any() or not joined.has_finite_coefficients():
            raise walker.blame_bad_number()
        return Rows(joined, np.concatenate(are_equal), lo, hi, integer, tuple(self.first_rows))

    def _row_map(self, constraint: Any) -> Affine:
        walker = self.walker
        if isinstance(constraint, cp.SOC):
            head, body = (walker.affine(argument) for argument in constraint.args)
            shape = constraint.args[1].shape
            owner = reduction_targets(shape, constraint.axis) if head.size > 1 else None
            if not (head.size and body.size):
                return head.scaled(-1.0)
            return total([walker.table.add(constraint, NORM, body, owner), head.scaled(-1.0)])
        if isinstance(constraint, SMOOTH_CONES):
            sides = [walker.affine(argument) for argument in constraint.args]
            if any(map(walker.columns.is_curved, sides)):
                raise OutsideClassError(f"{quote(constraint)} is not a cone over affine terms")
            if not sides[0].size:
                return sides[0]
            return smooth_atoms.cone_rows(walker.table, constraint, *sides)
        value = walker.affine(constraint.expr)
        return value.scaled(-1.0) if isinstance(constraint, cvx.NonNeg) else value


def _forgiven(rows: Affine) -> Affine:
    """A constraint on data alone holds if CVXPY says that it does."""
    if len(rows.rows) or rows.blocks:
        return rows
    is_rounding = np.abs(rows.offset) <= cvx.CONSTRAINT_TOLERANCE
    return replace(rows, offset=np.where(is_rounding, 0.0, rows.offset))


def _keeps_sign(expression: Any, sign: float) -> bool:
    return bool(expression.is_nonneg() if sign > 0 else expression.is_nonpos())


def _expressions(constraint: Any) -> list[Any]:
    is_cone = isinstance(constraint, (cp.SOC, *SMOOTH_CONES))
    return list(constraint.args) if is_cone else [constraint.expr]
