"""A problem as linear rows and cones over all columns, before the risk is singled out."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Flags, Floats, Ints, length
from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.cones import Cone
from cvxpy_persp.reduction.quoting import quote
from cvxpy_persp.reduction.walker import Walker

_LINEAR = (cvx.Equality, cvx.Zero, cvx.Inequality, cvx.NonPos, cvx.NonNeg)


@dataclass(frozen=True, eq=False)
class Rows:
    """map(x) == 0 where is_equality, and <= 0 elsewhere; lo <= x <= hi."""

    map: Affine
    is_equality: Flags
    lo: Floats
    hi: Floats
    integer: Ints


@dataclass(frozen=True, eq=False)
class System:
    """Minimise c'x + offset over the rows and cones."""

    c: Floats
    offset: float
    rows: Rows
    cones: tuple[Cone, ...]


class SystemReader:
    """Reads one problem, again and again. Rows that have not changed stay the same object."""

    def __init__(self, objective: Any, constraints: list[Any], direct: bool = True) -> None:
        self.objective, self.constraints = objective, constraints
        self.sense = -1.0 if isinstance(objective, cp.Maximize) else 1.0
        self.walker = Walker(direct)
        self.first_rows: list[int] = []  # of each of the user's constraints
        self._sources: list[Any] = []
        self._rows: Rows | None = None

    def read(self) -> System:
        walker = self.walker
        walker.notice_changes()
        goal = walker.affine(self.objective.expr)
        walker.require_convex(goal, self.sense, self.objective.expr)
        rows = self._read_rows()
        _, columns, values = goal.entries
        c = np.bincount(columns, self.sense * values, walker.columns.count).astype(float)
        offset = self.sense * float(goal.offset[0])
        if not np.isfinite(c.sum() + offset):
            raise walker.blame_bad_number()
        return System(c, offset, rows, tuple(walker.euclidean.cones.values()))

    def _read_rows(self) -> Rows:
        walker = self.walker
        sources = [walker.value(e) for c in self.constraints for e in _expressions(c)]
        # Reading an epigraph's constraints can append more of them.
        sources += [walker.value(c.expr) for c in walker.epigraph_constraints]
        for variable, _ in list(walker.columns.of_variable.values()):
            sources += [walker.value(b) for b in variable.bounds or () if hasattr(b, "parameters")]
        unchanged = len(sources) == len(self._sources) and all(
            now is before for now, before in zip(sources, self._sources, strict=True)
        )
        if self._rows is None or not unchanged:
            self._rows, self._sources = self._build_rows(), sources
        return self._rows

    def _build_rows(self) -> Rows:
        walker = self.walker
        constraints = self.constraints + walker.epigraph_constraints
        parts = [_forgiven(self._row_map(constraint)) for constraint in constraints]
        equalities = [isinstance(c, cvx.Equality | cvx.Zero) for c in constraints]
        for constraint, part, is_equality in zip(self.constraints, parts, equalities, strict=False):
            walker.require_convex(part, 1.0, constraint)
            if is_equality and walker.columns.offender(part, -1.0) is not None:
                raise OutsideClassError(f"the equality {quote(constraint)} is not linear")
        sizes = [part.size for part in parts]
        self.first_rows = np.cumsum([0, *sizes]).tolist()
        joined = stack(parts)
        lo, hi, integer = walker.columns.bounds(walker.value)
        numbers = np.concatenate([joined.offset, lo, hi])
        if np.isnan(numbers).any() or not np.isfinite(joined.entries[2]).all():
            raise walker.blame_bad_number()
        return Rows(joined, np.repeat(np.array(equalities, bool), sizes), lo, hi, integer)

    def _row_map(self, constraint: Any) -> Affine:
        walker = self.walker
        if isinstance(constraint, cp.SOC):
            head, body = (walker.affine(argument) for argument in constraint.args)
            if walker.columns.is_bent(body):
                raise OutsideClassError(f"{quote(constraint)} is not a cone over affine terms")
            if not isinstance(
                walker.value(constraint.args[1]), Affine
            ):  # no risk, and so it must not take the place of the one risk
                norm = Affine.constant(np.array([length(body.offset)]))
            else:
                norm = walker.euclidean.add(constraint, body, 1)
            return total([norm, head.scaled(-1.0)])
        value = walker.affine(constraint.expr)
        return value.scaled(-1.0) if isinstance(constraint, cvx.NonNeg) else value


def _forgiven(rows: Affine) -> Affine:
    """A constraint on data alone holds if CVXPY says that it does."""
    if len(rows.rows) or rows.blocks:
        return rows
    is_rounding = np.abs(rows.offset) <= cvx.CONSTRAINT_TOLERANCE
    return replace(rows, offset=np.where(is_rounding, 0.0, rows.offset))


def _expressions(constraint: Any) -> list[Any]:
    if isinstance(constraint, _LINEAR):
        return [constraint.expr]
    if not isinstance(constraint, cp.SOC):
        kind = type(constraint).__name__
        raise OutsideClassError(f"{quote(constraint)} is a {kind} constraint, not a linear one")
    if constraint.args[0].size != 1:
        raise OutsideClassError(f"{quote(constraint)} is several cones, and one is the most")
    return list(constraint.args)
