"""Writes a model in CVXPY, with a spelling drawn for each of its parts."""

import functools
import operator
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.composed import changes
from benchmarks.composed.affine import Affine
from benchmarks.composed.changes import Change
from benchmarks.composed.model import (
    HUBER_THRESHOLD,
    SMOOTH_ATOMS,
    Atom,
    Block,
    Model,
    Row,
    Sense,
    Term,
)
from benchmarks.composed.oracle import Answer
from benchmarks.composed.variables import Declared, declare, product, times
from benchmarks.trial import TOLERANCE
from cvxpy_persp.core.arrays import Floats

ROUNDING_ERRORS = (1 - 0.9 - 0.1, 0.3 - 0.1 - 0.2, 0.1 + 0.2 - 0.3)
DEGREES = {Atom.SQUARES: 2, Atom.HUBER: 2, Atom.POWER: 1.5}  # of homogeneity; the others have 1
DEGREES |= dict.fromkeys(SMOOTH_ATOMS, 0)  # their arguments have no unit


class Writer:
    """A `scale` is the size, as written, of what is 1 in the model."""

    def __init__(
        self,
        model: Model,
        known: Answer,
        changed: list[Change],
        money: float,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._known, self._changed, self._rng = model, known, changed, rng
        self._money = money
        self._point = np.zeros(len(model.lo)) if known.point is None else known.point
        self._has_rounding_errors, self._has_epigraphs = rng.random(2) < 0.25
        self._large_m = changes.large_m(rng) if Change.ENLARGE_M in changed else 0
        self._constraints: list[tuple[Any, Any]] = []  # each with its scale
        self._declared = [self._declare(block) for block in self._ordered(model.blocks)]
        self.solution = {
            d.variable: d.coordinates.of(self._point[d.block.columns]) for d in self._declared
        }
        self._largest_m = 0.0

    def _declare(self, block: Block) -> Declared:
        where = changes.coordinates(self._model, block, self._money, self._changed, self._rng)
        return declare(self._model, block, where, self._rng)

    @property
    def traits(self) -> list[str]:
        """Of the problem, once it is written."""
        spellings = {
            "rounding errors": self._has_rounding_errors,
            "epigraphs": self._has_epigraphs,
            f"a budget of {self._money:.0e}": self._money > 1,
            f"M = {self._largest_m:.2g}": self._largest_m > 0,
        }
        changed = [change.value for change in self._changed]
        return changed + [name for name, is_drawn in spellings.items() if is_drawn]

    def problem(
        self, worth: float, constant: float, maximize: bool, risk: Term | None = None
    ) -> cp.Problem:
        """With the cost worth·(the model's cost + constant), divided by any risk."""
        parts = [self._affine(self._model.linear + constant, worth)]
        parts += [self._term(term, worth) for term in self._model.terms]
        cost = cp.sum(_total(self._ordered(parts)))
        cost = cost if risk is None else self._quotient(cost, risk)
        for row in self._model.rows:
            self._add_row(row)
        constraints = [bound for declared in self._declared for bound in declared.bounds]
        constraints += [constraint for constraint, _ in self._constraints]
        objective = cp.Maximize(-cost) if maximize else cp.Minimize(cost)
        return cp.Problem(objective, self._ordered(constraints))

    def is_feasible(self) -> bool:
        """Of the variables' values. It rounds the integers, so that no M multiplies an error."""
        for block, where, variable, _, lo, hi, _ in self._declared:
            value = variable.value
            if value is None:
                continue  # the problem does not mention it
            tolerance = TOLERANCE * np.abs(where.unit[where.order])
            if not (np.maximum(lo - value, value - hi) <= tolerance).all():
                return False
            if block.is_integer:
                if np.abs(value - np.round(value)).max() > TOLERANCE:
                    return False
                variable.save_value(np.round(value))
        return all(
            np.max(np.abs(c.residual) / scale) <= TOLERANCE for c, scale in self._constraints
        )

    def _quotient(self, cost: Any, risk: Term) -> Any:
        below = self._term(risk, self._money)
        if self._chance(0.2):
            return self._money * cost * cp.inv_pos(below)
        return self._money * (cost / below) if self._chance(0.5) else cost / (below / self._money)

    def _ordered(self, items: list[Any]) -> list[Any]:
        if Change.PERMUTE not in self._changed:
            return items
        return [items[i] for i in self._rng.permutation(len(items))]

    def _chance(self, probability: float) -> bool:
        return self._rng.random() < probability

    def _auxiliary(self, name: str, optimum: Floats) -> cp.Variable:
        variable = cp.Variable(len(optimum), name=name)
        self.solution[variable] = optimum
        return variable

    def _affine(self, affine: Affine, scale: float) -> Any:
        """An expression, or an array if it has no variable."""
        matrix, parts = affine.padded(len(self._model.lo)), []
        for declared in self._declared:
            if (part := matrix[:, declared.block.columns]).any():
                parts.append(product(part * (scale / declared.coordinates.unit), declared.scaled))
        if affine.constant.any() or not parts:
            parts.append(scale * affine.constant)
        return _total(parts)

    def _argument(self, affine: Affine, scale: float) -> Any:
        """The same, or a new variable that is defined to equal it."""
        expression = self._affine(affine, scale)
        if Change.DEFINE not in self._changed or not affine.matrix.any() or self._chance(0.6):
            return expression
        defined = self._auxiliary("defined", scale * affine.at(self._point))
        self._constraints.append((defined == expression, scale))
        return defined

    def _term(self, term: Term, scale: float) -> Any:
        size = self._money ** DEGREES.get(term.atom, 1)
        entries, optimum = (
            self._atom(term),
            size * np.nan_to_num(term.entries(self._point), posinf=0),
        )
        if self._has_epigraphs and self._chance(0.7):
            above = self._auxiliary("epigraph", optimum)
            self._constraints.append((entries <= above, np.maximum(size, optimum)))
            entries = above
        weights = np.broadcast_to(term.weight * scale / size, len(optimum))
        if (weights == weights[0]).all():
            return times(weights[0], cp.sum(entries) if entries.ndim else entries)
        return weights @ entries

    def _atom(self, term: Term) -> Any:
        if term.atom == Atom.SQUARES and term.quadratic_form and self._chance(0.6):
            vector, covariance = term.quadratic_form
            return cp.quad_form(self._argument(vector, self._money), covariance)
        if term.atom in SMOOTH_ATOMS:
            return self._smooth(term, self._argument(term.argument, 1.0))
        parts = [self._argument(part, self._money) for part in term.parts]
        is_usual = self._chance(0.7)
        if term.atom == Atom.SQUARES and is_usual:
            return _total([cp.sum_squares(part) for part in parts])
        argument = cp.hstack(parts) if len(parts) > 1 else parts[0]
        match term.atom:
            case Atom.NORM:
                return cp.norm(argument)
            case Atom.SQUARES:
                return cp.sum(cp.square(argument))
            case Atom.ABS:
                return cp.abs(argument) if is_usual else cp.maximum(argument, -argument)
            case Atom.POS:
                return cp.pos(argument) if is_usual else cp.neg(-argument)
            case Atom.POWER:
                return cp.abs(argument) ** 1.5
        return cp.huber(argument, HUBER_THRESHOLD * self._money)

    def _smooth(self, term: Term, r: Any) -> Any:
        is_usual, q = self._chance(0.6), term.exponent
        match term.atom:
            case Atom.LOG:
                return -cp.log(r) if is_usual else cp.rel_entr(1, r)
            case Atom.ENTROPY:
                return -cp.entr(r) if is_usual else cp.kl_div(r, 2) + (1 + np.log(2)) * r - 2
            case Atom.EXP:
                return cp.exp(r)
            case Atom.LOGISTIC:
                return cp.logistic(r)
        return cp.abs(r) ** q if q > 1 else -(r**q) if q > 0 else r**q

    def _scale_of(self, row: Row) -> float:
        used = np.flatnonzero((row.left - row.right).matrix.any(axis=0))
        is_count = not row.terms and set(used) <= set(self._model.integers)
        scale = 1.0 if is_count else self._money
        if Change.RESCALE in self._changed:
            scale *= 10 ** self._rng.uniform(-2, 2)
        return scale

    def _add_row(self, row: Row) -> None:
        scale = self._scale_of(row)
        left, right = self._argument(row.left, scale), self._affine(row.right, scale)
        if row.terms:
            terms = [self._term(term, scale) for term in row.terms]
            left = _total(terms if _is_zero(left) else [left, *terms])
        if self._has_rounding_errors and _is_zero(right) and self._chance(0.7):
            right = right + scale * self._rng.choice(ROUNDING_ERRORS)
        if row.waiver is not None:
            allowed = times(self._m(row, scale), self._affine(row.waiver, 1))
            right = allowed if _is_zero(right) else allowed + right
        if row.sense == Sense.EQUAL:
            written = [left == right]
        elif row.sense == Sense.AT_MOST:
            written = [left <= right]
        elif self._chance(0.5):
            written = [cp.abs(left) <= right]
        else:
            written = [left <= right, left >= -right]
        size = max([1.0, *(np.nan_to_num(term.at(self._point), posinf=0) for term in row.terms)])
        self._constraints += [(constraint, scale * size) for constraint in written]

    def _m(self, row: Row, scale: float) -> Floats:
        m = scale * changes.tightest_m(self._model, row, self._known)
        m = np.maximum(m, self._large_m if self._chance(0.8) else 0)
        self._largest_m = max(self._largest_m, m.max())
        return m if self._chance(0.5) else m.max(keepdims=True)


def _total(parts: list[Any]) -> Any:
    return functools.reduce(operator.add, parts)


def _is_zero(side: Any) -> bool:
    return isinstance(side, np.ndarray) and not side.any()
