"""Newton's method on the dual of a separable program, whose order is the number of couplings.

For multipliers y, each variable minimises its own part of the Lagrangian. The dual's gradient is
Ax + h - y / 2p,  and its Hessian is minus  A diag(1 / curvature) A' + diag(1 / 2p),  over the
variables that are off their bounds. A row has no p, and an inequality's y stays nonnegative.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cvxpy_persp.core import smooth
from cvxpy_persp.core.arrays import Flags, Floats
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.solver.smooth.separable import Separable

_MAX_STEPS, _MAX_HALVINGS = 60, 30
_SUFFICIENT = 1e-4  # of the rise that the gradient promises
_SHORT, _LONGER = 0.58, 2.5  # a step that rises by more of that, and its factor. A parabola: half
_SOLVED, _NEARLY = 1e-14, 1e-8  # a line's residual over its terms. One more step squares the last
_HELD = 0.1
_RIDGE = 1e-13  # relative, for rows that depend on each other
_NOISE = 1e-13  # of the dual's terms


class _Point(NamedTuple):
    y: Floats
    x: Floats
    g: Floats
    curvature: Floats
    value: float  # NaN or infinite where some variable's part has no minimum
    terms: float


class DualNewton:
    def __init__(self, form: Separable) -> None:
        self._form, self._matrix = form, form.matrix()
        price = form.price[form.couplings]
        self._softness = np.divide(0.5, price, out=np.zeros(len(price)), where=price > 0)
        self._row_norms = np.sqrt(np.einsum("ij,ij->i", self._matrix, self._matrix))

    def solve(self, monitor: Monitor) -> tuple[Floats, Floats] | None:
        """The program's point and multipliers, or None if the steps do not converge."""
        form, point = self._form, self._at(np.zeros(len(self._softness)))
        if not math.isfinite(point.value):
            point = self._at(1.0 * (self._softness == 0))
        is_last = False
        for _ in range(_MAX_STEPS):
            if not math.isfinite(point.value) or monitor.must_stop:
                return None
            gradient = self._matrix @ point.x + form.h - self._softness * point.y
            is_free = ~form.is_inequality | (point.y > 0) | (gradient > 0)
            terms = self._row_norms * math.sqrt(point.x @ point.x) + np.abs(form.h)
            error = (np.abs(gradient) / (terms + 1e-300))[is_free].max(initial=0.0)
            if error <= _SOLVED or (is_last and error <= _NEARLY):
                x = np.zeros(len(form.program.c))
                x[form.variables] = point.x
                return x, form.multipliers(point.x, point.y, point.g)
            point, is_last = self._step(point, gradient, is_free, error), error <= _NEARLY
            monitor.pivots += 1
        return None

    def _step(self, point: _Point, gradient: Floats, is_free: Flags, error: float) -> _Point:
        """A variable on its bound counts a little while the error lasts, in case all are."""
        is_inside = (self._form.lo < point.x) & (point.x < self._form.hi)
        rows = self._matrix if is_free.all() else self._matrix[is_free]
        scaled = rows * np.sqrt(np.where(is_inside, 1.0, min(error, _HELD) ** 2) / point.curvature)
        hessian = scaled @ scaled.T
        diagonal = hessian.diagonal() + self._softness[is_free]
        np.fill_diagonal(hessian, diagonal + _RIDGE * (diagonal + _RIDGE * diagonal.max()))
        _, solution, failed = lapack.dposv(hessian, gradient[is_free])
        step = np.zeros(len(gradient))
        step[is_free] = solution
        for _ in range(0 if failed else _MAX_HALVINGS):
            trial = self._at(point.y + step)
            promised = gradient @ (trial.y - point.y)
            if (
                _SUFFICIENT * promised - _NOISE * point.terms
                <= trial.value - point.value
                < math.inf
            ):
                break
            step /= 2
        else:
            return point._replace(value=math.nan)
        # Far from the optimum the curvature fades along the step, and a longer one rises further.
        is_short = trial.value - point.value > _SHORT * promised + _NOISE * point.terms
        for _ in range(_MAX_HALVINGS if is_short else 0):
            step *= _LONGER
            if not trial.value < (further := self._at(point.y + step)).value < math.inf:
                break
            trial = further
        return trial

    def _at(self, y: Floats) -> _Point:
        form = self._form
        y = np.where(form.is_inequality, np.maximum(y, 0.0), y)
        g = form.c + y @ self._matrix
        x, curvature, value = -g / form.q, form.q.copy(), 0.0
        for terms, at, weight in form.costs:
            function, exponent, w = terms.function, terms.exponent, weight * terms.up
            a, b, q = terms.body.values, terms.body.offset, form.q[at]
            # In r = a x + b, the part is  w f(r) + square r^2 / 2 - pull r.
            square = q / (a * a)
            pull = square * b - g[at] / a
            if function == smooth.LOG:  # the positive root of  square r^2 - pull r - w
                root = np.sqrt(pull * pull + 4 * square * w)
                r = np.where(pull > 0, (root + pull) / (2 * square), 2 * w / (root - pull))
            else:
                least, most = smooth.slopes(function)
                r = smooth.argument(function, exponent, pull / w)
                r = np.where(pull <= least * w, -math.inf, np.where(pull >= most * w, math.inf, r))
            x[at] = np.minimum(np.maximum((r - b) / a, form.lo[at]), form.hi[at])
            r = a * x[at] + b
            value += w @ smooth.value(function, exponent, r)
            curvature[at] += w * a * a * smooth.curvature(function, exponent, r)
        x = np.minimum(np.maximum(x, form.lo), form.hi)
        parts = np.array([value, x @ (g + form.q * x / 2), y @ (form.h - self._softness * y / 2)])
        return _Point(y, x, g, curvature, float(parts.sum()), float(np.abs(parts).sum()))
