"""How much of a residual is put down to rounding.

A residual is judged as  error / scale <= tolerance.  A sum of doubles is off by a share of the
magnitudes of its terms, however small the sum is, so the scale has two parts:

    scale = size of the quantity + floor * sum of the magnitudes of its terms

The error that rounding may explain is then tolerance * floor of those magnitudes: 1e-15 on an exact
engine, whose floor is 1e-8.
"""

import math

import numpy as np

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Flags, Floats, Ints, peak
from cvxpy_persp.core.model import Model

# A residual below this passes on every engine, so the costly parts of its scale are left out.
CLEARLY_SMALL = 3e-8
_BIG_M = 1e6
_LAST_PLACES, _MOST_NOISE = 4 * tolerances.EPSILON, 1e-4  # of a side, and beside a big M


def relative_error(model: Model) -> float:
    """The rounding error of a sum, as a share of its terms. It grows with the model's order."""
    order = model.n + len(model.polyhedron.row_lo) + math.sqrt(len(model.risk.offset))
    return tolerances.EPSILON * max(16.0, order)


def floor_for(model: Model, engine_floor: float) -> float:
    """The engine's floor, or more if the model is so large that its sums round more."""
    return max(engine_floor, 0.25 * relative_error(model) / tolerances.OPTIMAL)


def largest_sizes(model: Model, x: Floats) -> Floats:
    """Each variable at the size of the largest, in natural units.

    A linear solve spreads the rounding of its largest entry over all the others.
    """
    units = model.natural_units
    return np.asarray(units * max(peak(x / units), 1.0))


def noise_of_whole_rows(rows: Ints, values: Floats, is_whole: Flags, count: int) -> Floats:
    """For each row of integer variables alone, the largest side that is rounding error; else 0.

    That goes by the row's smallest coefficient, up to a size at which it would be a big M.
    """
    least = np.full(count, _BIG_M)
    np.minimum.at(least, rows, np.where(values == 0, _BIG_M, is_whole * np.abs(values)))
    return tolerances.NOUGHT * least * (np.bincount(rows, minlength=count) > 0)


def whole_sides(rows: Ints, values: Floats, is_whole: Flags, sides: Floats) -> Floats:
    """The sides, with the whole number that was meant in place of one such as 0.58 * 1000.

    Only rows with an integer variable need that. A row of nothing else is forgiven more, since no
    continuous variable can take up the difference, or be lost in it.
    """
    count, size = len(sides), np.abs(sides)
    least = np.ones(count)
    np.minimum.at(least, rows, np.where(values == 0, 1.0, is_whole * np.abs(values)))
    alone = np.minimum(tolerances.PRIMAL * np.maximum(size, least), tolerances.INTEGRALITY * least)
    noise = np.maximum(alone, np.minimum(_LAST_PLACES * size, _MOST_NOISE))
    noise *= np.bincount(rows, is_whole, count) > 0
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(sides - np.rint(sides)) <= noise, np.rint(sides), sides)
