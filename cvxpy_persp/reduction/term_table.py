"""The convex terms read so far. Each atom keeps its columns from one solve to the next."""

import bisect
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Ints
from cvxpy_persp.core.program import KINK, PERSPECTIVE, Terms
from cvxpy_persp.reduction.columns import Columns


class TermTable:
    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.terms: list[Terms] = []  # in the order of their columns
        self._places: dict[tuple[Any, ...], int] = {}

    def add(
        self,
        source: Any,
        kind: int,
        body: Affine,
        owner: Ints | None = None,
        slopes: tuple[Any, Any] = (1.0, 1.0),
        **shape: Any,
    ) -> Affine:
        """The terms' columns. With no `owner` the whole body is one term's.

        A smooth term's `shape` is its function and its exponent.
        """
        count = 1 if owner is None else int(owner.max(initial=0)) + 1
        owner = np.zeros(body.size, np.int64) if owner is None else owner
        key = id(source), kind, count, kind == PERSPECTIVE and shape.get("exponent")
        at = self._places.setdefault(key, len(self.terms))
        if at < len(self.terms):
            columns = self.terms[at].columns
        else:
            columns = self.columns.allocate(count, kind)
            self.columns.set_curvature(columns, 1.0)
        self.terms[at : at + 1] = [Terms(kind, columns, owner, body, *slopes, source, **shape)]
        return Affine.of_columns(columns)

    def holder(self, column: int) -> Terms | None:
        at = bisect.bisect_right(self.terms, column, key=lambda terms: terms.columns[0])
        return self.terms[at - 1] if at and column <= self.terms[at - 1].columns[-1] else None

    def under_kinks(self, value: Affine) -> Terms | None:
        """If each row is a nonnegative multiple of a kink of one atom, those multiples."""
        if not value.one_per_row or value.offset.any() or (value.values < 0).any():
            return None
        kinks, own = next(self.holders(value.columns))
        if kinks is None or kinks.kind != KINK or len(own) < value.size:
            return None
        return replace(
            kinks, body=kinks.body.taken(value.columns - kinks.columns[0]).scaled(value.values)
        )

    def holders(self, columns: Ints) -> Iterator[tuple[Terms | None, Ints]]:
        """Each atom among these columns, and the places of its own. None, a variable, is last."""
        order, first = columns.argsort(kind="stable"), 0
        ascending = columns[order]
        while first < len(order):
            terms = self.holder(int(ascending[first]))
            end = int(ascending.searchsorted(terms.columns[-1], "right")) if terms else len(order)
            yield terms, np.sort(order[first:end])
            first = end
