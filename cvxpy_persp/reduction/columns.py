"""The model's columns: which belongs to which entry of which variable, with its attributes."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.errors import BadDataError, OutsideClassError
from cvxpy_persp.core.program import PLAIN
from cvxpy_persp.core.rounding import whole_sides
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.definitions import Definitions
from cvxpy_persp.reduction.linear_atoms import dense, numbering

_UNSUPPORTED = ("complex", "imag", "hermitian", "PSD", "NSD")


class Columns:
    def __init__(self) -> None:
        self.count = 0
        self.of_variable: dict[int, tuple[Any, Ints]] = {}  # -1 marks an entry that is always zero
        # +1 for a column that stands for a convex term, and so may be too high; -1 for a concave.
        self._curvature = np.zeros(0)
        self._is_whole = np.zeros(0, bool)  # at every feasible point, by declaration or definition
        self._kind = np.zeros(0, np.int8)
        self._integer: list[Ints] = []
        self._boolean: list[Ints] = []
        self.definitions = Definitions(self)

    @property
    def has_integers(self) -> bool:
        return bool(self._integer or self._boolean)

    def allocate(self, count: int, kind: int = PLAIN) -> Ints:
        self.count += count
        if len(self._curvature) < self.count:
            self._curvature = np.concatenate([self._curvature, np.zeros(self.count)])
            self._is_whole = np.concatenate([self._is_whole, np.zeros(self.count, bool)])
            self._kind = np.concatenate([self._kind, np.zeros(self.count, np.int8)])
        self._kind[self.count - count : self.count] = kind
        return np.arange(self.count - count, self.count)

    def add_variable(self, variable: Any) -> Affine:
        attributes = variable.attributes
        for name in _UNSUPPORTED:
            if attributes[name]:
                raise OutsideClassError(f"the variable {variable.name()} is declared {name}")
        places: Any = numbering(variable.shape)
        if attributes["symmetric"]:
            places = np.minimum(places, np.swapaxes(places, -1, -2))
        elif attributes["diag"]:
            places = np.where(np.eye(variable.shape[-1], dtype=bool), places, -1)
        elif variable.sparse_idx is not None:
            kept, places = places[tuple(variable.sparse_idx)], np.full(variable.shape, -1)
            places[tuple(variable.sparse_idx)] = kept
        else:
            places = None
        if places is None:
            columns = self.allocate(variable.size)
        else:
            flat = places.ravel("F")
            distinct = np.unique(flat[flat >= 0])
            first = self.count
            self.allocate(len(distinct))
            columns = np.where(flat >= 0, first + np.searchsorted(distinct, flat), -1)
        self.of_variable[variable.id] = variable, columns
        for kind, found in (("integer", self._integer), ("boolean", self._boolean)):
            if attributes[kind]:
                found.append(columns[_integer_entries(variable, kind) & (columns >= 0)])
                self.mark_whole(found[-1], True)
        return Affine.of_columns(columns)

    def set_curvature(self, columns: Ints, curvature: Any) -> None:
        self._curvature[columns] = curvature

    def curvature(self, columns: Ints) -> Floats:
        return self._curvature[columns]

    def imitate(self, columns: Ints, originals: Ints, signs: Any) -> None:
        """These stand for multiples of the originals, with these signs."""
        self._curvature[columns] = signs * self._curvature[originals]
        self._kind[columns] = self._kind[originals]

    def mark_whole(self, columns: Ints, is_whole: bool) -> None:
        self._is_whole[columns] = is_whole

    def is_whole(self, columns: Ints) -> Flags:
        return self._is_whole[columns]

    def kinds(self, columns: Ints) -> Any:
        return self._kind[columns]

    def bent_rows(self, value: Affine) -> tuple[Flags, Flags]:
        """The rows that hold a convex term, and those that hold a concave one."""
        rows, columns, values = value.entries
        signs = values * self._curvature[columns]
        convex, concave = np.zeros((2, value.size), bool)
        convex[rows[signs > 0]] = concave[rows[signs < 0]] = True
        return convex, concave

    def is_curved(self, value: Affine) -> bool:
        if not self._curvature[value.used_columns()].any():
            return False
        _, columns, values = value.entries
        return bool(self._curvature[columns[values != 0]].any())

    def offender(self, value: Affine, sign: float) -> int | None:
        """A column that keeps sign * value from being convex, if there is one."""
        if not self._curvature[value.used_columns()].any():
            return None
        _, columns, values = value.entries
        wrong = sign * values * self._curvature[columns] < 0
        return int(columns[wrong.argmax()]) if wrong.any() else None

    def bounds(self, value_of: Callable[[Any], Any]) -> tuple[Floats, Floats, Ints]:
        """lo, hi and the integer columns. `value_of` evaluates a bound that is an expression."""
        lo, hi = np.full(self.count, -np.inf), np.full(self.count, np.inf)
        integer = np.zeros(self.count, bool)
        for variable, columns in self.of_variable.values():
            if not variable.num_attributes:
                continue
            attributes, real = variable.attributes, columns >= 0
            if attributes["nonneg"] or attributes["pos"]:
                lo[columns[real]] = 0.0
            if attributes["nonpos"] or attributes["neg"]:
                hi[columns[real]] = 0.0
            for side, bound, tighten in zip(
                (lo, hi), variable.bounds or (), (np.maximum, np.minimum), strict=False
            ):
                bound = value_of(bound) if hasattr(bound, "parameters") else bound
                if bound is not None:
                    values = dense(bound)
                    tighten.at(
                        side,
                        columns[real],
                        np.broadcast_to(values, variable.shape).ravel("F")[real],
                    )
        for columns in self._boolean:
            lo[columns], hi[columns] = np.maximum(lo[columns], 0), np.minimum(hi[columns], 1)
        for columns in self._integer + self._boolean:
            integer[columns] = True
            for side in (lo, hi):  # 0.57 * 10000 means 5700
                each, ones = np.arange(side[columns].size), np.ones(side[columns].size)
                side[columns] = whole_sides(each, ones, ones > 0, side[columns])
        self.definitions.complete_bounds(lo, hi, integer)
        return lo, hi, np.flatnonzero(integer)

    def layout(self, variable: Any) -> tuple[Ints, tuple[int, ...], bool]:
        is_diagonal = bool(variable.attributes["diag"]) and variable.ndim == 2
        return self.of_variable[variable.id][1], variable.shape, is_diagonal

    def current_values(self, value_of: Callable[[Any], Any] = attrgetter("value")) -> Floats:
        """What the variables hold now, and NaN where they hold nothing."""
        x = np.full(self.count, np.nan)
        for variable, columns in self.of_variable.values():
            if variable.sparse_idx is None and (value := value_of(variable)) is not None:
                x[columns[columns >= 0]] = dense(value).ravel("F")[columns >= 0]
        self.definitions.complete_point(x)
        return x


def shaped(x: Floats, columns: Ints, shape: tuple[int, ...], is_diagonal: bool) -> Any:
    value = np.where(columns >= 0, x[columns], 0.0).reshape(shape, order="F")
    return sp.diags_array(np.diagonal(value)) if is_diagonal else value


def _integer_entries(variable: Any, kind: str) -> Flags:
    """Those that the attribute "integer" or "boolean" names, in column-major order."""
    given = variable.attributes[kind]
    chosen = np.full(variable.size, np.isscalar(given))
    if np.isscalar(given):
        return chosen
    try:
        if any(np.asarray(part).dtype.kind not in "iu" and np.size(part) for part in given):
            raise TypeError("it takes True or integer indices, and no mask of booleans")
        chosen[cvx.integer_entries(variable, kind)] = True
    except (TypeError, ValueError, IndexError) as error:
        raise BadDataError(
            f"{kind}= of the variable {variable.name()} cannot be read: {error}"
        ) from error
    return chosen
