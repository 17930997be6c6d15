"""Smooth terms, each on an argument s of its own, which meets its node's value only at the end.

So no term is ever taken outside its domain. A term also keeps the slope v that the last step
predicted. Its second derivative is that of the chord from s to the point whose slope is v. For a
logarithm that is the primal-dual equation  s v = -1,  and for any f it tempers a step that
overshot.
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
    s: Floats
    v: Floats
    anchor: Floats  # a point of the chord that is on the curve
    value: Floats  # f there
    slope: Floats
    chord: Floats
    lag: Floats  # of the anchor behind the node's value
    curvature: Floats  # the chord's, with the term's price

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
        self.place = np.zeros(self.count, np.int64)
        self.place[in_row] = place
        self.s, self.v, self.anchor, self.value = np.zeros((4, self.count))
        self.price = np.ones(self.count)
        self.slope, self.chord, self.lag, self.curvature = np.zeros((4, self.count))


@kernel
def start(t: Terms, k: int, value: float) -> None:
    """At this value of its node, or else one unit inside the domain."""
    s, function = t.shift[k] + t.scale[k] * value, t.function[k]
    if function == smooth.EXP or function == smooth.LOGISTIC:
        s = 0.0
    elif function == smooth.POWER or s <= 0.0:
        s = abs(s) + abs(t.scale[k])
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
def move(t: Terms, k: int, change: float, share: float, price: float) -> None:
    """Go this share of the way to the point of the chord that is `change` from the anchor.

    Neither s nor v leaves its range. The step is linear in  price v,  for this new price.
    """
    function, step = t.function[k], t.scale[k] * change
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
    unit = 1.0 / (t.scale[k] * t.scale[k] * max(t.weight[k], _LEAST_BEND))
    if not (abs(s - other) > _SAME * abs(s) and abs(slope - v) > _SAME * abs(v) and chord > 0.0):
        chord = _side(t, k, s) * smooth.curvature(function, q, s)
    elif chord * t.price[k] > unit:
        s, slope = other, v
    t.anchor[k], t.slope[k], t.value[k] = s, slope, _side(t, k, s) * smooth.value(function, q, s)
    t.chord[k] = min(chord, _MOST_BEND * unit) if chord > _LEAST_BEND * unit else _LEAST_BEND * unit
