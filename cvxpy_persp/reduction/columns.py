"""The model's columns: which belongs to which entry of which variable, with its attributes."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.reduction.linear_atoms import dense, numbering

_UNSUPPORTED = ("complex", "imag", "hermitian", "PSD", "NSD")


class Columns:
    def __init__(self) -> None:
        self.count = 0
        self.of_variable: dict[int, tuple[Any, Ints]] = {}  # -1 marks an entry that is always zero
        # +1 for a column that stands for a convex term, and so may be too high; -1 for a concave.
        self._curvature = np.zeros(0)

    def allocate(self, count: int) -> Ints:
        self.count += count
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
            places = np.where(_mask(variable, variable.sparse_idx), places, -1)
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
        return Affine.of_columns(columns)

    def bend(self, columns: Ints, curvature: Any) -> None:
        self._curvature_of(columns)
        self._curvature[columns] = curvature

    def _curvature_of(self, columns: Ints) -> Floats:
        if len(self._curvature) < self.count:
            self._curvature = np.concatenate([self._curvature, np.zeros(self.count)])
        return self._curvature[columns]

    def is_bent(self, value: Affine) -> bool:
        if not self._curvature_of(value.used_columns()).any():
            return False
        _, columns, values = value.entries
        return bool(self._curvature_of(columns[values != 0]).any())

    def offender(self, value: Affine, sign: float) -> int | None:
        """A column that keeps sign * value from being convex, if there is one."""
        if not self._curvature_of(value.used_columns()).any():
            return None
        _, columns, values = value.entries
        wrong = sign * values * self._curvature_of(columns) < 0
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
                if bound is not None:
                    values = dense(value_of(bound) if hasattr(bound, "parameters") else bound)
                    tighten.at(
                        side,
                        columns[real],
                        np.broadcast_to(values, variable.shape).ravel("F")[real],
                    )
            for kind in ("integer", "boolean"):
                if attributes[kind]:
                    chosen = columns[_mask(variable, attributes[kind]).ravel("F") & real]
                    integer[chosen] = True
                    if kind == "boolean":
                        lo[chosen], hi[chosen] = (
                            np.maximum(lo[chosen], 0),
                            np.minimum(hi[chosen], 1),
                        )
        return lo, hi, np.flatnonzero(integer)

    def value(self, variable: Any, x: Floats) -> Any:
        """The variable's value in the form that CVXPY stores it."""
        return shaped(x, *self.layout(variable))

    def layout(self, variable: Any) -> tuple[Ints, tuple[int, ...], bool]:
        is_diagonal = bool(variable.attributes["diag"]) and variable.ndim == 2
        return self.of_variable[variable.id][1], variable.shape, is_diagonal

    def current_values(self, value_of: Callable[[Any], Any] = attrgetter("value")) -> Floats:
        """What the variables hold now, and NaN where they hold nothing."""
        x = np.full(self.count, np.nan)
        for variable, columns in self.of_variable.values():
            if variable.sparse_idx is None and (value := value_of(variable)) is not None:
                x[columns[columns >= 0]] = dense(value).ravel("F")[columns >= 0]
        return x


def shaped(x: Floats, columns: Ints, shape: tuple[int, ...], is_diagonal: bool) -> Any:
    value = np.where(columns >= 0, x[columns], 0.0).reshape(shape, order="F")
    return sp.diags_array(np.diagonal(value)) if is_diagonal else value


def _mask(variable: Any, indices: Any) -> Any:
    """The entries that an attribute names: all of them, or one index array for each axis."""
    is_whole = np.isscalar(indices)
    mask = np.full(variable.shape or (1,), is_whole)
    if not is_whole:
        axes = [np.asarray(axis, dtype=int) for axis in indices]
        mask[
            tuple(axes) if len(axes) == mask.ndim else tuple(np.reshape(axes, (-1, mask.ndim)).T)
        ] = True
    return mask
