"""A model at unit scale, in which a switched row is a logical condition and has no big M."""

import math
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import numpy as np
from scipy.special import xlogy

from benchmarks.composed.affine import Affine
from cvxpy_persp.core.arrays import Floats

HUBER_THRESHOLD = 0.1
_NOISE = 1e-10  # by which Clarabel may pass the end of a domain


class Atom(Enum):
    NORM = "norm"
    SQUARES = "sum of squares"
    ABS = "abs"
    POS = "pos"
    POWER = "3/2 power"
    HUBER = "huber"
    LOG = "minus log"
    ENTROPY = "r log r"
    EXP = "exp"
    LOGISTIC = "logistic"
    GENERAL_POWER = "power"  # of |r| above 1, and with a minus sign between 0 and 1


SMOOTH_ATOMS = (Atom.LOG, Atom.ENTROPY, Atom.EXP, Atom.LOGISTIC, Atom.GENERAL_POWER)


class Sense(Enum):
    AT_MOST = "left <= right"
    EQUAL = "left == right"
    WITHIN = "abs(left) <= right"


@dataclass(frozen=True, eq=False)
class Block:
    """The columns of one CVXPY Variable."""

    name: str
    columns: slice
    is_integer: bool


@dataclass(frozen=True, eq=False)
class Term:
    """A convex cost of the stacked parts. An elementwise atom has a weight for each entry."""

    atom: Atom
    parts: tuple[Affine, ...]
    weight: Any = 1.0
    quadratic_form: tuple[Affine, Floats] | None = None  # (x, Σ), if the squares add up to x'Σx
    exponent: float = 1.0

    @property
    def argument(self) -> Affine:
        return Affine.stack(self.parts)

    @np.errstate(all="ignore")
    def entries(self, point: Floats) -> Floats:
        """Before they are weighted."""
        size = np.abs(value := np.concatenate([part.at(point) for part in self.parts]))
        match self.atom:
            case Atom.NORM:
                return np.array([math.sqrt(size @ size)])
            case Atom.SQUARES:
                return np.array([size @ size])
            case Atom.ABS:
                return size
            case Atom.POS:
                return np.maximum(value, 0)
            case Atom.POWER:
                return size**1.5
            case Atom.HUBER:
                return size**2 - np.maximum(size - HUBER_THRESHOLD, 0) ** 2
            case Atom.LOG:
                return -np.log(np.maximum(value, 0))
            case Atom.ENTROPY:
                return np.where(value > -_NOISE, xlogy(size, size), math.inf)
            case Atom.EXP:
                return np.exp(value)
            case Atom.LOGISTIC:
                return np.logaddexp(0, value)
            case Atom.GENERAL_POWER:
                power = math.copysign(1, self.exponent * (self.exponent - 1)) * size**self.exponent
                return np.where((self.exponent > 1) | (value > -_NOISE), power, math.inf)

    def at(self, point: Floats) -> float:
        return float(np.sum(self.weight * self.entries(point)))


@dataclass(frozen=True, eq=False)
class Row:
    """left + terms, compared with right. An entry holds only where `waiver` is 0.

    At every feasible point a waiver is a whole number, and not negative.
    """

    left: Affine
    sense: Sense
    right: Affine
    terms: tuple[Term, ...] = ()
    waiver: Affine | None = None

    @property
    def has_smooth_terms(self) -> bool:
        """Unlike the others, these may be negative."""
        return any(term.atom in SMOOTH_ATOMS for term in self.terms)

    def sides(self) -> list[Affine]:
        """Without the terms and the waiver, the row says that none of these is positive."""
        above = self.left - self.right
        if self.sense == Sense.AT_MOST:
            return [above]
        return [above, -above if self.sense == Sense.EQUAL else -self.left - self.right]

    def excess(self, point: Floats) -> Floats:
        """Of each entry, waived or not."""
        linear = np.max([side.at(point) for side in self.sides()], axis=0)
        return linear + sum(term.at(point) for term in self.terms)

    def implied_m(self, lo: Floats, hi: Floats) -> Floats:
        """The largest excess that the bounds allow, which may be infinite."""
        linear = np.max([side.largest(lo, hi) for side in self.sides()], axis=0)
        return np.maximum(linear, math.inf if self.terms else 0)

    def violation(self, point: Floats) -> float:
        holds = True if self.waiver is None else self.waiver.at(point) < 0.5
        return float(np.where(holds, self.excess(point), 0).max())


@dataclass(eq=False)
class Model:
    """Minimise linear + terms."""

    blocks: list[Block] = field(default_factory=list)
    lo: Floats = field(default_factory=lambda: np.zeros(0))
    hi: Floats = field(default_factory=lambda: np.zeros(0))
    rows: list[Row] = field(default_factory=list)
    linear: Affine = field(default_factory=lambda: Affine.of(0))
    terms: list[Term] = field(default_factory=list)
    traits: list[str] = field(default_factory=list)  # what was drawn, for the report

    def variable(
        self, name: str, size: int, lo: Any = -math.inf, hi: Any = math.inf, integer: bool = False
    ) -> Affine:
        start = len(self.lo)
        self.blocks.append(Block(name, slice(start, start + size), integer))
        self.lo, self.hi = (
            np.append(self.lo, np.full(size, lo)),
            np.append(self.hi, np.full(size, hi)),
        )
        return Affine(np.eye(size, start + size, start), np.zeros(size))

    def binary(self, name: str, size: int) -> Affine:
        return self.variable(name, size, 0, 1, integer=True)

    def at_most(self, left: Any, right: Any, *terms: Term, unless: Affine | None = None) -> None:
        self.rows.append(Row(Affine.of(left), Sense.AT_MOST, Affine.of(right), terms, unless))

    def within(self, left: Affine, right: Any, unless: Affine | None = None) -> None:
        self.rows.append(Row(left, Sense.WITHIN, Affine.of(right), (), unless))

    def equal(self, left: Affine, right: Any) -> None:
        self.rows.append(Row(left, Sense.EQUAL, Affine.of(right)))

    def copy(self) -> "Model":
        lists: dict[str, Any] = {k: [*v] for k, v in vars(self).items() if isinstance(v, list)}
        return replace(self, **lists)

    @property
    def integers(self) -> Any:
        """Their columns."""
        columns = np.arange(len(self.lo))
        return np.concatenate(
            [columns[:0], *(columns[b.columns] for b in self.blocks if b.is_integer)]
        )

    def value(self, point: Floats) -> float:
        return float(self.linear.at(point)[0]) + sum(term.at(point) for term in self.terms)

    def violation(self, point: Floats) -> float:
        of_bounds = float(np.maximum(self.lo - point, point - self.hi).max())
        return max([of_bounds, *(row.violation(point) for row in self.rows)])
