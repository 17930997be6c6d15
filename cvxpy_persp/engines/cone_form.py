"""The form that interior-point methods take."""

from dataclasses import dataclass

from cvxpy_persp.core.affine import Entries
from cvxpy_persp.core.arrays import Floats, Ints

IN_OBJECTIVE = -1


@dataclass(frozen=True, eq=False)
class SmoothTerms:
    """With r = scale v[node] + shift, a term is f(r) times `up` where r > 0, and else `down`.

    Times its weight, it counts in the objective or else in one row. Then its node is a column
    that has no entry and no other term in that row.

    The terms that are `divided` are s f(r / s), where s is a multiple of a column plus a shift.
    Their r is on another column.
    """

    node: Ints
    function: Ints  # of `core.smooth`
    exponent: Floats
    scale: Floats
    shift: Floats
    up: Floats
    down: Floats
    weight: Floats
    row: Ints
    divided: Ints
    divisor: Ints
    divisor_scale: Floats
    divisor_shift: Floats


class ConeForm:
    """Nodes are the columns and then the rows, and v = [x; Gx + h] has a value for each.

        minimise    cost'x + sum curvature_i v_i^2 / 2 + the smooth terms
        subject to  lo <= v <= hi,  and each cone's rows in the second-order cone

    A row has sides, or curvature, or a cone, or nothing.
    """

    entries: Entries  # of G
    h: Floats
    cost: Floats
    curvature: Floats
    lo: Floats
    hi: Floats
    cone_start: Ints
    cone_row: Ints  # cone after cone, each with its head first
    smooth: SmoothTerms
