"""Metamorphic changes: each leaves the answer known, and makes another problem of the model."""

import math
from enum import Enum
from typing import NamedTuple

import numpy as np

from benchmarks.composed.affine import Affine
from benchmarks.composed.model import Atom, Block, Model, Row, Term
from benchmarks.composed.oracle import Answer
from cvxpy_persp.core.arrays import Floats

PROBABILITY = 0.35  # of each change
LARGEST_M = 1e12


class Change(Enum):
    PERMUTE = "permuted"
    SHIFT = "shifted"
    RESCALE = "rescaled"
    ENLARGE_M = "large M"
    SLACK_LIMIT = "slack limit"
    DEFINE = "defined variables"


class Coordinates(NamedTuple):
    """The Variable that is written for a block x equals (unit·x + shift)[order]."""

    unit: Floats
    shift: Floats
    order: np.ndarray

    def of(self, values: Floats) -> Floats:
        return (self.unit * values + self.shift)[self.order]


def draw(rng: np.random.Generator) -> list[Change]:
    return [change for change in Change if rng.random() < PROBABILITY]


def coordinates(
    model: Model, block: Block, money: float, changes: list[Change], rng: np.random.Generator
) -> Coordinates:
    lo, hi = model.lo[block.columns], model.hi[block.columns]
    size = len(lo)
    unit, shift = np.full(size, 1.0 if block.is_integer else money), np.zeros(size)
    if Change.RESCALE in changes and not block.is_integer:
        unit *= 10 ** rng.uniform(-2, 2, rng.choice([1, size]))
    if Change.SHIFT in changes and rng.random() < 0.7:
        if not block.is_integer:
            shift = unit * rng.normal(size=size) * 10 ** rng.uniform(-1, 2)
        elif (lo == 0).all() and (hi == 1).all() and rng.random() < 0.8:
            unit, shift = -unit, np.ones(size)  # the complement
        else:
            shift = np.round(rng.uniform(-1, 1, size) * 10 ** rng.integers(1, 7))
    order = rng.permutation(size) if Change.PERMUTE in changes else np.arange(size)
    return Coordinates(unit, shift, order)


def tightest_m(model: Model, row: Row, known: Answer) -> Floats:
    """What the bounds imply, or else enough for the optimum.

    The latter cuts off other points, which changes neither an optimum nor infeasibility.
    """
    implied = row.implied_m(model.lo, model.hi)
    needed = 0 if known.point is None else row.excess(known.point).max()
    return np.where(np.isinf(implied), math.ceil(max(1, 1.5 * needed)), implied)


def large_m(rng: np.random.Generator) -> float:
    return min(LARGEST_M, 10.0 ** rng.integers(3, 15))


def with_slack_limit(model: Model, known: Answer, rng: np.random.Generator) -> Model:
    """One more limit, which the optimum keeps with room to spare."""
    if known.value == -math.inf:
        return model
    block, width = model.blocks[0], len(model.lo)
    x = Affine(np.eye(width), np.zeros(width))[block.columns]
    argument = x if rng.random() < 0.5 else rng.normal(size=(2, len(x))) @ x
    term = Term((Atom.NORM, Atom.SQUARES, Atom.ABS)[rng.integers(3)], (argument,))
    used = 1 if known.point is None else term.at(known.point)
    model = model.copy()
    model.at_most(0, (used + 0.1) * 10 ** rng.uniform(0.05, 3), term)
    return model
