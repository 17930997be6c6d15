"""Smooth terms, each on an argument s of its own, which meets its node's value only at the end.

So no term is ever taken outside its domain. A term also keeps the slope v that the last step
predicted. Its second derivative is that of the chord from s to the point whose slope is v. For a
logarithm that is the primal-dual equation  s v = -1,  and for any f it tempers a step that
overshot.

For a perspective d f(r / d), s stands for the ratio. Around it the term is

    f'(s) r + (f(s) - s f'(s)) d  +  f''(s) (r - s d)^2 / 2d

so its Hessian is one more node, for r - s d. As d falls to zero that becomes an equation, and s
its multiplier.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import smooth
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.engines.cone_form import IN_OBJECTIVE, SmoothTerms

_KEPT = 0.05  # of its distance from the end of its range, by s or v in one step
_LONGEST_RISE = 4.0  # of an exponential's s, past that which goes with its v
_MOST_FALL = 100.0  # of a price in one step, as a factor
_SAME = 1e-5  # the relative length of a chord that is a tangent
_LEAST_BEND, _MOST_BEND = 1e-14, 1e14  # scaled


class Terms(Record):
    """s, v and f are in the units of f itself. The rest is scaled."""

    count: int
    node: Ints
    function: Ints
    exponent: Floats
    scale: Floats
    shift: Floats
    up: Floats
    down: Floats
    weight: Floats  # in the objective, or in its row
    row: Ints  # as a node
    place: Ints  # of its slope in the matrix
    price: Floats  # the multiplier of its row, or one
    first_exponent: Floats
    s: Floats
    v: Floats
    anchor: Floats  # a point of the chord that is on the curve
    value: Floats  # f there
    slope: Floats
    chord: Floats
    lag: Floats  # of the anchor behind the node's value
    intercept: Floats  # of the tangent there
    curvature: Floats  # the chord's, with the term's price
    stretch: Floats  # from the chord's curvature to that along the node
    # The perspectives.
    divisors: int
    divisor_of: Ints  # by term, or -1
    divisor: Ints  # its column
    divisor_scale: Floats
    divisor_shift: Floats
    divisor_place: Ints
    first_node: int
    own_place: Ints  # of r and of d, in the perspective's own node
    length: Floats  # of the gradient of r - s d

    def __init__(
        self, terms: SmoothTerms, n: int, units: Floats, objective: float, place: Ints
    ) -> None:
        super().__init__()
        self.count, self.node, self.function = len(terms.node), terms.node, terms.function
        self.exponent, self.up, self.down = terms.exponent, terms.up, terms.down
        self.scale, self.shift = terms.scale * units[terms.node], terms.shift
        in_row = terms.row != IN_OBJECTIVE
        self.row = np.where(in_row, n + terms.row, IN_OBJECTIVE)
        self.weight = terms.weight / np.where(in_row, units[self.row], objective)
        self.divisors = divisors = len(terms.divided)
        self.place, self.divisor_place = np.zeros(self.count, np.int64), 0 * terms.divided
        slopes, self.own_place = np.split(place, [len(place) - 2 * divisors])
        self.place[in_row], self.divisor_place[in_row[terms.divided]] = np.split(
            slopes, [np.count_nonzero(in_row)]
        )
        self.s, self.v, self.anchor, self.value, self.intercept = np.zeros((5, self.count))
        self.price, self.stretch = np.ones(self.count), self.scale**2
        self.slope, self.chord, self.lag, self.curvature = np.zeros((4, self.count))
        self.divisor_of, self.divisor = np.full(self.count, -1), terms.divisor
        self.divisor_of[terms.divided] = np.arange(divisors)
        self.divisor_scale = terms.divisor_scale * units[terms.divisor]
        self.divisor_shift, self.length = terms.divisor_shift, np.ones(divisors)


def edges(terms: SmoothTerms, n: int, first_node: int) -> tuple[Ints, Ints]:
    """The slopes of the terms that are in rows, and then the perspectives' own nodes."""
    in_row, rows = terms.row != IN_OBJECTIVE, terms.row[terms.divided]
    own = np.repeat(first_node + np.arange(len(rows)), 2)
    operands = np.column_stack([terms.node[terms.divided], terms.divisor]).ravel()
    first = terms.node[in_row], terms.divisor[rows != IN_OBJECTIVE], operands
    second = n + terms.row[in_row], n + rows[rows != IN_OBJECTIVE], own
    return np.concatenate(first), np.concatenate(second)


@kernel
def start(t: Terms, k: int, value: float) -> None:
    """At this value of its node, or else one unit inside the domain."""
    s, function = t.shift[k] + t.scale[k] * value, t.function[k]
    if function == smooth.EXP or function == smooth.LOGISTIC:
        s = t.first_exponent[k]
    elif function == smooth.POWER or s <= 0.0:
        s = abs(s) + abs(t.scale[k])
    if t.divisor_of[k] >= 0:
        s /= abs(t.divisor_shift[t.divisor_of[k]]) + abs(t.divisor_scale[t.divisor_of[k]])
    settle(t, k, -s if t.up[k] == 0.0 else s)


@kernel
def settle(t: Terms, k: int, s: float) -> None:
    """Put s here, and v on the curve."""
    if t.function[k] == smooth.LOG or t.function[k] == smooth.INVERSE:
        t.weight[k] = max(t.weight[k], _LEAST_BEND)  # with none, it still keeps its domain
    t.s[k] = s
    t.v[k] = _side(t, k, s) * smooth.slope(t.function[k], t.exponent[k], s)
    _linearise(t, k)


@kernel
def move(t: Terms, k: int, step: float, share: float, price: float) -> None:
    """Go this share of the way to the point of the chord that is `step` from the anchor.

    Neither s nor v leaves its range. The step is linear in  price v,  for this new price.
    """
    function = t.function[k]
    least, most = smooth.slopes(function)
    least, most = 0.0 if t.down[k] == 0.0 else least, 0.0 if t.up[k] == 0.0 else most
    fall = min(t.price[k] / price, _MOST_FALL) if min(t.price[k], price) > 0.0 else 1.0
    v = t.slope[k] + fall * ((1.0 - share) * (t.v[k] - t.slope[k]) + share * t.chord[k] * step)
    v = v if least == -math.inf else max(v, least + _KEPT * (t.v[k] - least))
    v = v if most == math.inf else min(v, most - _KEPT * (most - t.v[k]))
    s = t.s[k] + share * (t.anchor[k] + step - t.s[k])
    s = max(s, _KEPT * t.s[k]) if smooth.needs_positive(function) else s
    if function == smooth.EXP:
        s = min(s, max(t.s[k], math.log(v)) + _LONGEST_RISE)
    t.s[k], t.v[k], t.price[k] = s, v, price
    _linearise(t, k)


@kernel
def _side(t: Terms, k: int, r: float) -> float:
    return t.up[k] if r > 0.0 else t.down[k]


@kernel
def _linearise(t: Terms, k: int) -> None:
    """The chord's ends differ in s and in slope. The anchor is the end with the smaller error."""
    function, q, s, v = t.function[k], t.exponent[k], t.s[k], t.v[k]
    slope = _side(t, k, s) * smooth.slope(function, q, s)
    other = smooth.argument(function, q, v / _side(t, k, v))
    chord = (slope - v) / (s - other)
    unit = 1.0 / (t.stretch[k] * max(t.weight[k], _LEAST_BEND))
    if not (abs(s - other) > _SAME * abs(s) and abs(slope - v) > _SAME * abs(v) and chord > 0.0):
        chord = _side(t, k, s) * smooth.curvature(function, q, s)
    elif chord * t.price[k] > unit:
        s, slope = other, v
    t.anchor[k], t.slope[k], t.value[k] = s, slope, _side(t, k, s) * smooth.value(function, q, s)
    t.intercept[k] = t.value[k] - slope * s
    t.chord[k] = min(chord, _MOST_BEND * unit) if chord > _LEAST_BEND * unit else _LEAST_BEND * unit


@kernel
def measure_lag(t: Terms, k: int, value: Floats, doubt: float) -> None:
    """At these values of the nodes. A divisor may be this far from the slack of its bound."""
    r, d = t.shift[k] + t.scale[k] * value[t.node[k]], t.divisor_of[k]
    if d < 0:
        t.lag[k] = value[t.node[k]] + (t.shift[k] - t.anchor[k]) / t.scale[k]
        return
    divisor = t.divisor_shift[d] + t.divisor_scale[d] * value[t.divisor[d]]
    t.length[d] = math.hypot(t.scale[k], t.anchor[k] * t.divisor_scale[d])
    t.lag[k] = (r - t.anchor[k] * divisor) / t.length[d]
    least = abs(t.divisor_scale[d]) * max(doubt, _LEAST_BEND)
    t.stretch[k] = t.length[d] ** 2 / (max(divisor, 0.0) + least)
