"""Removes variables that only stand for a risk, as g does in `minimise g` with `norm(...) <= g`.

If one row bounds g from below, and nothing else wants g high, then that row holds with equality
and defines g. Substituting it leaves the row empty, so rows keep their numbers.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxpy_persp.core.affine import Affine, stack
from cvxpy_persp.core.arrays import Flags, Floats
from cvxpy_persp.reduction.cones import Cone
from cvxpy_persp.reduction.system import System


@dataclass(frozen=True, eq=False)
class Definition:
    """x[column] = value(x), from the given row, in which its coefficient was `pivot`."""

    column: int
    row: int
    pivot: float
    value: Affine


def cone_flags(system: System) -> Flags:
    flags = np.zeros(len(system.c), bool)
    for cone in system.cones:
        flags[cone.columns] = True
    return flags


def eliminate(system: System) -> tuple[System, list[Definition]]:
    is_cone, definitions = cone_flags(system), []
    if is_cone[system.rows.map.used_columns()].any():
        system = _tidied(system, system.rows.map)
        while definition := _find(system, is_cone):
            system = _substitute(system, definition)
            definitions.append(definition)
    return system, definitions


def _tidied(system: System, rows: Affine) -> System:
    """The system with these rows, and no repeated or zero entries in them."""
    matrix = rows.matrix(len(system.c))
    matrix.eliminate_zeros()
    coo = matrix.tocoo()
    tidy = Affine(rows.offset, coo.row.astype(np.int64), coo.col.astype(np.int64), coo.data)
    return replace(system, rows=replace(system.rows, map=tidy))


def _find(system: System, is_cone: Flags) -> Definition | None:
    rows, n = system.rows, len(system.c)
    row, column, value = rows.map.entries
    offset = rows.map.offset
    alone = (np.bincount(row, minlength=len(offset)) == 1)[row] & ~rows.is_equality[row]
    holds_up = (value < 0) | rows.is_equality[row]
    lo = rows.lo.copy()
    np.maximum.at(lo, column[alone & holds_up], (-offset[row] / value)[alone & holds_up])
    supports = np.bincount(column[holds_up & ~alone], minlength=n)
    eligible = (supports == 1) & (system.c >= 0) & ~is_cone
    eligible[rows.integer] = False
    has_cone = np.bincount(row[is_cone[column] & (value > 0)], minlength=len(offset)) > 0
    candidates = (value < 0) & ~alone & eligible[column] & has_cone[row] & ~rows.is_equality[row]
    for at in np.flatnonzero(candidates):
        others = (row == row[at]) & (column != column[at])
        pivot, g = float(value[at]), int(column[at])
        defined = Affine(
            offset[row[at], None] / -pivot, 0 * row[others], column[others], value[others] / -pivot
        )
        only_cones = is_cone[defined.columns].all()
        least = defined.offset[0] if only_cones else -np.inf
        is_multiple = only_cones and len(defined.columns) == 1 and least == 0
        users = [cone for cone in system.cones if g in cone.body.used_columns()]
        if lo[g] <= least and np.isfinite(defined.offset[0]):
            if not users or (is_multiple and all(_may_shrink(cone, g, defined) for cone in users)):
                return Definition(g, int(row[at]), pivot, defined)
    return None


def _may_shrink(cone: Cone, g: int, defined: Affine) -> bool:
    """Whether the cone falls with g, and is not the very cone that defines it."""
    row, column, _ = cone.body.entries
    mine = row[column == g]
    alone = (np.bincount(row)[mine] == 1).all() and not cone.body.offset[mine].any()
    return bool(alone and defined.columns[0] not in cone.columns)


def _substitute(system: System, definition: Definition) -> System:
    g, defined, rows = definition.column, definition.value, system.rows
    current = rows.map
    if rows.hi[g] < np.inf:
        bound = Affine(-rows.hi[g, None], np.zeros(1, np.int64), np.array([g]), np.ones(1))
        current = stack([current, bound])
        rows = replace(rows, is_equality=np.append(rows.is_equality, False))
    keep = np.ones(current.size)
    keep[definition.row] = 0.0
    c = system.c + system.c[g] * np.bincount(defined.columns, defined.values, len(system.c))
    c[g] = 0.0
    cones = tuple(
        replace(cone, body=_replaced(cone.body, g, defined))
        if g in cone.body.used_columns()
        else cone
        for cone in system.cones
    )
    offset = system.offset + float(system.c[g] * defined.offset[0])
    return _tidied(System(c, offset, rows, cones), _replaced(current.scaled(keep), g, defined))


def _replaced(target: Affine, g: int, defined: Affine) -> Affine:
    row, column, value = target.entries
    hit, count = column == g, len(defined.columns)
    offset: Floats = target.offset + np.bincount(row[hit], value[hit], target.size) * defined.offset
    return Affine(
        offset,
        np.concatenate([row[~hit], np.repeat(row[hit], count)]),
        np.concatenate([column[~hit], np.tile(defined.columns, hit.sum())]),
        np.concatenate([value[~hit], np.outer(value[hit], defined.values).ravel()]),
    )
