"""The CVXPY variables of a model's blocks, and their products with data."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from benchmarks.composed.changes import Coordinates
from benchmarks.composed.model import Block, Model
from cvxpy_persp.core.arrays import Floats


class Declared(NamedTuple):
    block: Block
    coordinates: Coordinates
    variable: cp.Variable
    scaled: Any  # the expression unit·x, in the block's own order
    lo: Floats
    hi: Floats
    bounds: list[Any]  # the constraints for those that are not attributes


def declare(model: Model, block: Block, where: Coordinates, rng: np.random.Generator) -> Declared:
    lo, hi = np.sort([where.of(side[block.columns]) for side in (model.lo, model.hi)], axis=0)
    attributes: dict[str, Any] = {"integer": True} if block.is_integer else {}
    left_lo, left_hi = np.isfinite(lo), np.isfinite(hi)
    if block.is_integer and (lo == 0).all() and (hi == 1).all() and rng.random() < 0.9:
        attributes, left_lo[:], left_hi[:] = {"boolean": True}, False, False
    elif (lo == 0).all() and not block.is_integer and rng.random() < 0.4:
        attributes["nonneg"], left_lo[:] = True, False
    elif left_lo.all() and left_hi.all() and rng.random() < 0.3:
        attributes["bounds"], left_lo[:], left_hi[:] = [lo, hi], False, False
    variable = cp.Variable(len(lo), name=block.name, **attributes)
    bounds = [_entries(variable, left_lo) >= lo[left_lo]] if left_lo.any() else []
    bounds += [_entries(variable, left_hi) <= hi[left_hi]] if left_hi.any() else []
    is_permuted = (np.diff(where.order) < 0).any()
    scaled = variable[np.argsort(where.order)] if is_permuted else variable
    scaled = scaled - where.shift if where.shift.any() else scaled
    return Declared(block, where, variable, scaled, lo, hi, bounds)


def product(matrix: Floats, vector: Any) -> Any:
    """matrix @ vector, written with an index, a sum or a factor if one will do."""
    rows, columns = np.nonzero(matrix)
    entries = matrix[rows, columns]
    if np.array_equal(rows, np.arange(len(matrix))):
        is_whole = np.array_equal(columns, np.arange(vector.size))
        return times(entries, vector if is_whole else vector[columns])
    if len(matrix) == 1 and (matrix == entries[0]).all():
        return times(entries[:1], cp.sum(vector))
    return matrix @ vector


def times(factors: Any, expression: Any) -> Any:
    factors = np.atleast_1d(factors)
    if (factors != factors[0]).any():
        return cp.multiply(factors, expression)
    if abs(factors[0]) == 1:
        return expression if factors[0] > 0 else -expression
    return float(factors[0]) * expression


def _entries(variable: cp.Variable, chosen: np.ndarray) -> Any:
    return variable if chosen.all() else variable[np.flatnonzero(chosen)]
