"""Writes every use of a norm or a square in terms of one risk s = |body(x)|."""

from typing import Any

import numpy as np

from cvxpy_persp.core.affine import Affine, stack
from cvxpy_persp.core.arrays import Floats, length
from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.reduction.cones import Cone
from cvxpy_persp.reduction.quoting import quote

_ADVICE = (
    "Only one norm can be used. If they are parts of one risk, stack them: "
    "norm(hstack([a, b])) is the root of the sum of their squares"
)


class SingleRisk:
    def __init__(self, cones: tuple[Cone, ...], is_cone: Any) -> None:
        self._cones, self._is_cone = cones, is_cone
        self.body: Affine | None = None
        self.source: Any = None

    def weights(self, coefficients: Floats) -> tuple[float, float]:
        """(alpha, beta) such that these multiples of the cone columns are alpha s + beta s^2."""
        alpha = beta = 0.0
        squares = []
        for cone in self._cones:
            own = coefficients[cone.columns]
            if not own.any():
                continue
            if cone.power == 1:
                alpha += float(own[0]) * self.ratio(self._unfolded(cone.body), cone.source)
            else:
                squares.append((cone, own))
        if squares:
            # The largest weight stays outside, so that a new risk aversion leaves the body alone.
            beta = max(float(own.max()) for _, own in squares)
            body = stack([cone.weighted_body(own / beta) for cone, own in squares])
            beta *= self.ratio(self._unfolded(body), squares[0][0].source) ** 2
        return alpha, beta

    def ratio(self, body: Affine, source: Any) -> float:
        """The k with |body(x)| = k s for every x."""
        if self.body is None:
            self.body, self.source = body, source
        if body is self.body:
            return 1.0
        # Two quadratic forms that agree at a few random points agree everywhere.
        n, generator = len(self._is_cone), np.random.default_rng(0)
        sizes = np.zeros(n)
        for _, columns, values in (body.entries, self.body.entries):
            np.maximum.at(sizes, columns, np.abs(values) / (np.abs(values).max(initial=0) or 1))
        found, known = [], []
        for with_offset in (0.0, 0.0, 1.0, 1.0):
            x = generator.standard_normal(n) / np.where(sizes > 0, sizes, 1.0)
            moved = self.body.linear(x)
            shift = with_offset * (length(moved) or 1.0) / (length(self.body.offset) or 1.0)
            found.append(length(body.linear(x) + shift * body.offset))
            known.append(length(moved + shift * self.body.offset))
        k = sum(found) / sum(known) if sum(known) else 0.0
        if not np.allclose(found, k * np.array(known), rtol=1e-9, atol=0):
            raise OutsideClassError(
                f"{quote(source)} is a second risk beside {quote(self.source)}. {_ADVICE}"
            )
        return k

    def _unfolded(self, body: Affine, depth: int = 0) -> Affine:
        """The body, with each row that is a multiple of a norm replaced by that norm's rows."""
        if not self._is_cone[body.used_columns()].any():
            return body
        row, column, value = body.entries
        counts, parts = np.bincount(row), []
        plain = np.ones(body.size, bool)
        for at in np.flatnonzero(self._is_cone[column]):
            cone = next(cone for cone in self._cones if column[at] in cone.columns)
            alone = counts[row[at]] == 1 and body.offset[row[at]] == 0
            if cone.power != 1 or not alone or depth > len(self._cones):
                raise OutsideClassError(f"{quote(cone.source)} is inside another risk. {_ADVICE}")
            inner = self._unfolded(cone.body, depth + 1)
            parts.append(inner if abs(value[at]) == 1 else inner.scaled(abs(value[at])))
            plain[row[at]] = False
        return stack(parts + [body.taken(np.flatnonzero(plain))] * bool(plain.any()))
