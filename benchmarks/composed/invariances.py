"""A composed model, changed in ways that cannot matter. Its plain twin's answer is the oracle.

    units            each variable and each row in a unit of its own, from 1e-9 to 1e9
    a multiple       a further variable, defined as a multiple of the first
    an idle term     a cost of any weight that is zero at the optimum
    a penalty        a limit as an exact penalty

It is solved once, again in a loop, and in a batch. Or else its derivative is judged.
"""

import functools
import math
from dataclasses import replace
from enum import Enum
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.composed import family, oracle
from benchmarks.composed.changes import Coordinates
from benchmarks.composed.model import Block, Model, Row, Sense, Term
from benchmarks.composed.variables import Declared, declare, times
from benchmarks.composed.writer import Writer
from benchmarks.trial import TOLERANCE, Trial
from cvxpy_persp.core.arrays import Floats

WIDEST = 9  # powers of ten, for a unit
HEAVIEST = 12  # likewise, for a weight over the objective's unit
EXACT_WEIGHT = 100.0  # a limit may become a penalty if the oracle finds this weight to be exact
SHARE_OF_SMOOTH = 0.35
VARIANTS = 8  # consecutive seeds that share a model


class Invariance(Enum):
    UNITS = "units"
    MULTIPLE = "a multiple"
    IDLE = "an idle term"
    PENALTY = "a penalty"


@functools.lru_cache(maxsize=4)
def twin(number: int) -> tuple[Model, oracle.Answer, Term | None, Row | None]:
    """The model, its answer, the risk if it is a ratio, and a limit whose penalty is exact."""
    rng = np.random.default_rng([number, 4])
    is_smooth = rng.random() < SHARE_OF_SMOOTH
    model, known, risk = (
        family.answered_smooth(number) if is_smooth else (*family.answered(number), None)
    )
    limits = [row for row in model.rows if row.sense != Sense.WITHIN and row.waiver is None]
    limits = [row for row in limits if row.sense == Sense.AT_MOST or not row.terms]
    if known.point is None or not limits:
        return model, known, risk, None
    limit, soft = limits[rng.integers(len(limits))], model.copy()
    excess = soft.variable("excess", len(limit.left - limit.right), 0)
    soft.rows.remove(limit)
    soft.at_most(limit.left, limit.right + excess, *limit.terms)
    if limit.sense == Sense.EQUAL:
        soft.at_most(limit.right, limit.left + excess)
    soft.linear += EXACT_WEIGHT * excess.sum()
    found = oracle.best_ratio(soft, risk) if risk else oracle.answer(soft)
    is_exact = abs(found.value - known.value) <= TOLERANCE / 10 * max(1.0, abs(known.value))
    return model, known, risk, limit if is_exact else None


class Disguise(Writer):
    def __init__(
        self, model: Model, known: oracle.Answer, drawn: list[Invariance], rng: np.random.Generator
    ) -> None:
        self._drawn, self._span = drawn, rng.uniform(0, WIDEST) * (Invariance.UNITS in drawn)
        self._span = WIDEST if self._span > 0.7 * WIDEST else self._span
        super().__init__(model, known, [], 1.0, rng)
        self._has_rounding_errors = False
        self._definitions: list[Any] = []

    @property
    def first(self) -> cp.Variable:
        return self._declared[0].variable

    def unit(self, count: int | None = None) -> Any:
        return 10 ** self._rng.uniform(-self._span, self._span, count)

    def _declare(self, block: Block) -> Declared:
        size = block.columns.stop - block.columns.start
        unit = np.ones(size) * (
            1.0 if block.is_integer else self.unit(self._rng.choice([1, 1, size]))
        )
        return declare(
            self._model, block, Coordinates(unit, np.zeros(size), np.arange(size)), self._rng
        )

    def _scale_of(self, row: Row) -> float:
        return float(self.unit())

    def _weight(self, least: float) -> float:
        return float(10 ** self._rng.uniform(math.log10(least), HEAVIEST))

    def written(
        self, worth: float, risk: Term | None, limit: Row | None
    ) -> tuple[cp.Problem, cp.Parameter, Floats]:
        """With a Parameter that adds to the first variable's cost, and a value that changes it."""
        model, first = self._model, self._declared[0]
        if Invariance.MULTIPLE in self._drawn and not first.block.is_integer:
            self._define_multiple()
        tilt = cp.Parameter(first.variable.size, "tilt", value=np.zeros(first.variable.size))
        parts = [self._affine(model.linear, worth), *(self._term(t, worth) for t in model.terms)]
        parts.append(tilt @ first.variable)
        if Invariance.IDLE in self._drawn and self._known.point is not None:
            parts.append(worth * self._weight(1e-3) * self._idle_term())
        is_soft = Invariance.PENALTY in self._drawn and limit is not None
        soft: list[Any] = []
        for row in model.rows:
            self._add_row(row)
            if is_soft and row is limit:
                soft.append(self._constraints[-1][0])
                parts.append(
                    worth * self._weight(2 * EXACT_WEIGHT) * self._penalty(*self._constraints[-1])
                )
        cost = cp.sum(functools.reduce(lambda a, b: a + b, parts))
        cost = cost if risk is None else self._quotient(cost, risk)
        rows = [bound for declared in self._declared for bound in declared.bounds]
        rows += [row for row, _ in self._constraints if not any(row is own for own in soft)]
        objective = cp.Maximize(-cost) if self._chance(0.3) else cp.Minimize(cost)
        change = worth * self._rng.normal(0, 0.05, tilt.size) / first.coordinates.unit
        return cp.Problem(objective, rows + self._definitions), tilt, change

    def _define_multiple(self) -> None:
        """Some of the rows, such as the budget, are then written on it."""
        first, factor = self._declared[0], 10 ** self._rng.uniform(-WIDEST, WIDEST)
        held = cp.Variable(first.variable.size, "held")
        self._definitions.append(held == factor * first.variable)
        where = first.coordinates._replace(unit=factor * first.coordinates.unit)
        self._spellings = first, first._replace(coordinates=where, scaled=held)

    def _add_row(self, row: Row) -> None:
        spellings = getattr(self, "_spellings", None)
        if spellings:
            self._declared[0] = spellings[self._rng.integers(2)]
        super()._add_row(row)
        if spellings:
            self._declared[0] = spellings[0]

    def _idle_term(self) -> Any:
        first, count = self._declared[0], self._rng.choice([1, 3])
        rows = self._rng.normal(size=(count, first.variable.size))
        levels = rows @ self._point[first.block.columns] + 10 ** self._rng.uniform(-2, 3, count)
        excess = cp.pos((rows / first.coordinates.unit) @ first.variable - levels)
        return (cp.sum, cp.sum_squares, cp.norm)[self._rng.choice(3, p=[0.6, 0.2, 0.2])](excess)

    def _penalty(self, row: Any, scale: float) -> Any:
        """In the model's own units. It is written with a kink, or with a variable."""
        if isinstance(row, cp.constraints.Equality):
            return cp.sum(cp.abs(row.expr)) / scale
        if self._chance(0.6):
            return cp.sum(cp.pos(times(1 / scale, row.expr)))
        excess = cp.Variable(row.shape, "excess", nonneg=True)
        self._definitions.append(row.expr <= excess)
        return cp.sum(excess) / scale


def trial(seed: int, is_differentiated: bool = False) -> Trial:
    model, known, risk, limit = twin(seed // VARIANTS)
    rng = np.random.default_rng([seed, 5])
    drawn = [own for own in Invariance if rng.random() < (0.6 if own == Invariance.UNITS else 0.4)]
    if not math.isfinite(known.value):
        drawn = [own for own in drawn if own in (Invariance.UNITS, Invariance.MULTIPLE)]
    writer = Disguise(model, known, drawn, rng)
    worth = float(writer.unit())
    problem, tilt, change = writer.written(worth, risk, limit)
    label = ", ".join([*model.traits, *(own.value for own in drawn), *writer.traits])
    allowance = worth * TOLERANCE * max(1.0, abs(known.value))
    found = Trial(problem, worth * known.value, allowance, writer.is_feasible, label)
    return replace(found, tilt=(tilt, change), tilted=writer.first if is_differentiated else None)
