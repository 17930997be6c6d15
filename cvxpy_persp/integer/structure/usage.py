"""What a block uses of the things that have a price, as a function of one parameter t.

Those things, the features, are numbered in this order: the objective; each long row; half the
square of each risk; and each column that is in many rows, for which they are priced together.
Along a segment the use of a feature is

    c0 + c1 t + c2 t^2 + c3 curve(t)

where the curve is a 3/2 power or a smooth term. That term's own column is a feature.
"""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.structure.local import CANCELLED
from cvxpy_persp.linalg.compressed import Compressed

OBJECTIVE = 0  # the first feature
UNUSED = -1


class Usage(Record):
    n: int
    of_column: Compressed  # its coefficient in the objective and in each long row
    # Column costs, in the order of their columns.
    first_term: Ints
    point: Floats
    up: Floats
    down: Floats
    power: Floats
    has_smooth_term: Ints  # by column
    has_power: Ints  # that, or a smooth term
    of_term: Compressed
    # By feature: 1 if more of it can only do harm, -1 if less can, and else 0.
    harm: Floats
    # Random combinations of the risks' factors and the two-sided rows, by column. Columns that are
    # proportional in these are proportional in all of them.
    fingerprints: int
    fingerprint: Floats
    # The sum so far: four coefficients for each feature that it has.
    count: int
    feature: Ints
    sum: Floats
    slot: Ints  # by feature, or UNUSED


@kernel
def add(u: Usage, feature: int, c0: float, c1: float, c2: float, c3: float) -> None:
    if c0 == 0.0 and c1 == 0.0 and c2 == 0.0 and c3 == 0.0:
        return
    if u.slot[feature] == UNUSED:
        u.slot[feature], u.feature[u.count], u.count = u.count, feature, u.count + 1
    at = 4 * u.slot[feature]
    slope = u.sum[at + 1] + c1
    u.sum[at + 1] = slope if abs(slope) > CANCELLED * abs(c1) else 0.0
    u.sum[at], u.sum[at + 2], u.sum[at + 3] = u.sum[at] + c0, u.sum[at + 2] + c2, u.sum[at + 3] + c3


@kernel
def add_column(u: Usage, j: int, value: float, slope: float) -> None:
    lines = u.of_column
    for at in range(lines.start[j], lines.start[j + 1]):
        add(u, lines.index[at], lines.value[at] * value, lines.value[at] * slope, 0.0, 0.0)


@kernel
def add_term(u: Usage, h: int, value: float, slope: float, power: float) -> None:
    for at in range(u.of_term.start[h], u.of_term.start[h + 1]):
        share = u.of_term.value[at]
        add(u, u.of_term.index[at], share * value, share * slope, 0.0, share * power)


@kernel
def term_side(u: Usage, h: int, lo: float, hi: float) -> float:
    """The term's coefficient, with the sign of its slope, on a range that is all to one side."""
    return u.up[h] if hi == math.inf or hi - u.point[h] > u.point[h] - lo else -u.down[h]


@kernel
def forget(u: Usage) -> None:
    for k in range(u.count):
        u.slot[u.feature[k]] = UNUSED
        u.sum[4 * k] = u.sum[4 * k + 1] = u.sum[4 * k + 2] = u.sum[4 * k + 3] = 0.0
    u.count = 0
