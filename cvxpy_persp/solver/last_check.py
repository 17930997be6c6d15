"""The last check: an answer, held against the program as it was read.

It shares no code with presolve or with an engine. The program is

    minimise c'x   subject to   R(x) <= 0 or == 0,   lo <= x <= hi,   x[t] = f_t(B_t(x))

with affine rows R, and a convex term f_t of an affine body B_t in each column t. With multipliers y
of the rows and u of the bodies, the Lagrangian has the gradient

    g = c + R'y + B'u

At an optimum g_t is the price of term t, and u_t is a subgradient of g_t f_t. For a variable, g_j
is zero unless x_j is at a bound.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxpy_persp.core import smooth, tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.rounding import noise_of_whole_rows, whole_sides
from cvxpy_persp.presolve.program import INFINITE, KINK, SMOOTH, Program, Terms
from cvxpy_persp.solver.typical_sizes import typical_sizes

_AT_ZERO = 1e3  # times the allowance for rounding: a search only nears an optimum of zero
_AT_ONE = 1e-6  # of a smooth term's argument, which counts for its rounding
_FAR = 1e6  # times their typical sizes: so far must a proof of infeasibility hold for the variables
MOST_WORTH = 3.0  # of the convex terms at their prices, over the objective's, where it is capped
UNEXPLAINED = 1e-2  # of the terms of a gradient: no engine that has converged leaves more
LEAST_PRICE = 1e-100  # of a smooth term. With none at all, it still confines its argument


@dataclass(frozen=True)
class Tolerance:
    """An error passes below  relative * its own quantity + rounding * that at typical sizes."""

    relative: float
    rounding: float


class Point:
    """Values of the variables. The terms are evaluated here, and not taken from the solver."""

    def __init__(self, program: Program, values: Floats) -> None:
        self.program, self.x = program, values[: len(program.c)].copy()
        self.bodies: list[Floats] = []
        self.is_in_domain = True
        for terms in program.terms:  # an inner term comes before the one that holds it
            self.bodies.append(terms.body.at(self.x))
            self.x[terms.columns] = terms.of_body(self.bodies[-1])
            if terms.kind == SMOOTH:
                self.is_in_domain &= _is_defined(terms, self.x, self.bodies[-1])

    @cached_property
    def sizes(self) -> Floats:
        """Finding them takes longer than all the rest, so each test first does without."""
        return typical_sizes(self.program, self.x)

    @cached_property
    def rows(self) -> tuple[Floats, Floats]:
        """R(x), and the sum of the magnitudes of its terms.

        Integer variables are constants, and join the offset first. So M (1 - z) at z = 1 is an
        exact zero, which neither rounds the rest of its row nor widens its tolerance.
        """
        rows, x = self.program.rows, self.x.copy()
        constant, inexact = rows.map.offset, np.zeros(rows.map.size)
        if len(rows.integer):
            integers = np.zeros(len(x))
            integers[rows.integer], x[rows.integer] = x[rows.integer], 0.0
            constant, inexact = rows.map.at(integers), rows.map.inexact_magnitudes(integers)
        return constant + rows.map.linear(x), np.abs(constant) + inexact + rows.map.magnitudes(x)

    @property
    def violations(self) -> Floats:
        """Signed, for an equality."""
        values = self.rows[0]
        return np.where(self.program.rows.is_equality, values, np.maximum(values, 0.0))

    def allowed_violations(self, tolerance: Tolerance) -> Floats:
        rows = self.program.rows
        row, column, value = rows.map.entries
        noise = noise_of_whole_rows(row, value, self.sizes[column] == 0, rows.map.size)
        if len(rows.integer):
            meant = whole_sides(row, value, np.isin(column, rows.integer), rows.map.offset)
            noise += np.nan_to_num(np.abs(meant - rows.map.offset))
        sizes = self.sizes.copy()
        for terms in self.program.terms:
            if terms.function == smooth.POWER and (q := terms.degree) > 1:
                # An error in r moves |r|^q by its slope, which is small where r is.
                at = terms.columns
                share = (self.x[at] / sizes[at]) ** (1 / q)  # of r in its own typical size
                sizes[at] *= q * (share + math.sqrt(tolerance.rounding)) ** (q - 1)
        noise += tolerance.rounding * rows.map.magnitudes(np.fmin(sizes, self.sizes))
        return tolerance.relative * self.rows[1] + noise

    def is_feasible(self, tolerance: Tolerance) -> bool:
        rows, x, violations = self.program.rows, self.x, np.abs(self.violations)
        is_in_box = ((rows.lo <= x) & (x <= rows.hi)).all() and not (x[rows.integer] % 1).any()
        if not (is_in_box and self.is_in_domain and np.isfinite(violations).all()):
            return False
        if (violations <= tolerance.relative * self.rows[1]).all():
            return True
        return bool((violations <= self.allowed_violations(tolerance)).all())

    @property
    def value(self) -> float:
        return float(self.program.c @ self.x) + self.program.offset

    def has_value(self, claimed: float, tolerance: Tolerance) -> bool:
        c, error = np.abs(self.program.c), abs(self.value - claimed)
        allowed = tolerance.relative * (c @ np.abs(self.x) + abs(self.program.offset))
        return bool(error <= allowed or error <= allowed + tolerance.rounding * (c @ self.sizes))


class Lagrangian:
    """The program's Lagrangian for some multipliers, seen from a point."""

    def __init__(self, point: Point, c: Floats, multipliers: Floats) -> None:
        """The multipliers are those of the rows, and then of each body in turn."""
        self.point, self.c, program, n = point, c, point.program, len(c)
        rows, first = program.rows, program.rows.map.size
        # Any multipliers of the right signs give a valid bound, so those of a wrong one are zeroed.
        y = multipliers[:first]
        self.y = np.where(rows.is_equality | ((y > 0) & (rows.map.offset > -INFINITE)), y, 0.0)
        self.gradient = c + rows.map.adjoint(self.y, n)
        self.magnitudes = np.abs(c) + rows.map.adjoint_magnitudes(self.y, n)
        self.u: list[Floats] = []
        for terms in program.terms:
            u, first = multipliers[first : first + terms.body.size], first + terms.body.size
            self.u.append(u * (terms.slopes(u) > 0) if terms.kind >= KINK else u)
            self.gradient += terms.body.adjoint(self.u[-1], n)
            self.magnitudes += terms.body.adjoint_magnitudes(self.u[-1], n)

    @cached_property
    def worth(self) -> float:
        """The size of the objective's terms, and of the convex terms at their prices."""
        point = self.point
        size = float(np.abs(self.c) @ np.abs(point.x))
        for terms, r, u in zip(point.program.terms, point.bodies, self.u, strict=True):
            size += float(np.abs(self.gradient[terms.columns]) @ np.abs(point.x[terms.columns]))
            if terms.kind == SMOOTH:  # it may be zero where its slope is not
                size += float(np.abs(u) @ (np.abs(r - terms.body.offset) + _AT_ONE * np.abs(r)))
        return size

    def proved_gap(self, tolerance: Tolerance) -> float | None:
        """The duality gap,  sum |y_i R_i(x)| + the descent,  if it is negligible."""
        point, used = self.point, self.y != 0
        if not self.worth + self.magnitudes.sum() < math.inf:
            return None
        slackness = float(np.abs(self.y[used] * point.rows[0][used]).sum())
        allowed, anywhere = tolerance.relative * self.worth, np.full(len(self.c), math.inf)
        if (gap := slackness + self._descent(anywhere, tolerance)) <= allowed:
            return gap
        rows = point.program.rows  # a variable that a large cost holds on its bound has no error
        is_held = np.where(self.gradient > 0, rows.lo, rows.hi) == point.x
        is_held &= np.abs(self.gradient) > 0.5 * self.magnitudes
        noise = _AT_ZERO * tolerance.rounding * float(self.magnitudes @ (point.sizes * ~is_held))
        # Vast multipliers may not earn their own allowance.
        typical_cost = float(np.abs(self.c) @ point.sizes)
        allowed += min(noise, tolerances.INACCURATE * typical_cost or math.inf)
        gap = slackness + self._descent(point.sizes, tolerance)
        return gap if gap <= allowed else None

    def unexplained_costs(self) -> float:
        """A variable's own cost is no rounding. If nothing offsets it, it counts to the bound."""
        program, x, g = self.point.program, self.point.x, self.gradient
        counts = (self.c != 0) & ~program.is_term & (np.abs(g) > UNEXPLAINED * self.magnitudes)
        distance = np.where(g > 0, x - program.rows.lo, program.rows.hi - x)
        return float(np.abs(g[counts]) @ distance[counts])

    def proves_infeasible(self, tolerance: Tolerance) -> bool:
        """Farkas's lemma, for c = 0:  y'R is above what any feasible point allows, everywhere."""
        point, used = self.point, self.y != 0
        allowed = np.abs(self.y[used]) @ point.allowed_violations(tolerance)[used]
        excess = float(self.y[used] @ point.rows[0][used] - allowed)
        if excess > self._descent(np.full(len(self.c), math.inf), tolerance):
            return True
        # It is convex, so over k times the reach it falls by at most k times as much.
        return excess > _FAR * self._descent(point.sizes, tolerance)

    def _descent(self, reach: Floats, tolerance: Tolerance) -> float:
        """How far the Lagrangian can fall from the point, if no x_j moves by more than reach_j.

        That is  sum |g_j| * (distance to the bound downhill)  and the terms' Fenchel gaps.
        """
        program, x, g, total = self.point.program, self.point.x, self.gradient.copy(), 0.0
        for terms, r, u in zip(program.terms, self.point.bodies, self.u, strict=True):
            own = g[terms.columns], reach[terms.columns]
            gap, price = (_of_smooth if terms.kind == SMOOTH else _of_power)(terms, x, r, u, *own)
            total += gap
            g[terms.columns] -= price  # what is left counts as a variable's gradient does
        distance = np.minimum(np.where(g > 0, x - program.rows.lo, program.rows.hi - x), reach)
        counts = ~(np.abs(g) <= tolerance.relative * self.magnitudes)
        return total + float(np.abs(g[counts]) @ distance[counts])


def _is_defined(terms: Terms, x: Floats, r: Floats) -> bool:
    """An argument may pass the closed end of a domain by its own rounding, and no more."""
    if terms.needs_positive and (r < 0).any():
        rounding = tolerances.ROUNDING * (terms.body.magnitudes(x) + np.abs(terms.body.offset))
        if (r < -rounding).any():
            return False
    return bool(np.isfinite(x[terms.columns]).all())


# A term with the price p has the Fenchel gap  p f(r) + (p f)*(u) - u'r,  which is zero where u is a
# subgradient of p f. The next two functions return the sum of those gaps, and the prices.


def _of_power(
    terms: Terms, x: Floats, r: Floats, u: Floats, gradient: Floats, reach: Floats
) -> tuple[float, Floats]:
    """a |r|^q has the conjugate  (1 - 1/q) |u| (|u| / (q p a))^(1 / (q - 1)),  or 0 if q = 1.

    The price is at least that at which p f has the slope |u| by the time that f is at its reach.
    """
    a, q, size = terms.slopes(u), terms.degree, _norms(terms, u)
    slope = q * a ** (1 / q) * reach ** (1 - 1 / q)
    price = np.maximum(gradient, size / np.where(slope > 0, slope, math.inf))
    gaps = price * x[terms.columns] - sums(terms.owner, u * r, len(price))
    if q > 1:
        weight = np.maximum(q * price * a, tolerances.TINY)
        gaps += (1 - 1 / q) * size * (size / weight) ** (1 / (q - 1))
    return float(np.abs(gaps).sum()), price


def _of_smooth(
    terms: Terms, x: Floats, r: Floats, u: Floats, gradient: Floats, reach: Floats
) -> tuple[float, Floats]:
    """At the price u / f'(r) there is no gap. That is taken if it leaves less of a gradient."""
    function, q, price = terms.function, terms.exponent, np.maximum(gradient, LEAST_PRICE)
    weight = price * np.where(u != 0, terms.slopes(u), 1.0)
    gaps = np.abs(
        price * x[terms.columns] + weight * smooth.conjugate(function, q, u / weight) - u * r
    )
    gaps[np.isnan(gaps)] = math.inf
    exact = np.where(u != 0, u / (terms.slopes(r) * smooth.slope(function, q, r)), 0.0)
    is_exact = (exact >= 0) & (np.abs(gradient - exact) * reach < gaps)
    return float(gaps[~is_exact].sum()), np.where(is_exact, exact, price)


def _norms(terms: Terms, u: Floats) -> Floats:
    return np.sqrt(sums(terms.owner, u * u, len(terms.columns)))
