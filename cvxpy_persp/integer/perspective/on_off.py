"""Finds the variables that rest at one value unless a binary turns them on."""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.model import Model

NONE = -1
# The values of a variable's first and second binary in each state.
_STATES = np.array([[0.0, 1.0, 0.0, 1.0], [0.0, 0.0, 1.0, 1.0]])


@dataclass(frozen=True, eq=False)
class OnOff:
    """x[column[k]] is off[k], or is between near[k, side] and far[k, side] away from it.

    Side 0 lies below and side 1 above. Each needs its binary to be on, or is closed and has NONE.
    The sides share a binary, or have two that exclude each other, as for long and short positions.
    """

    column: Ints
    off: Floats
    binary: Ints
    near: Floats
    far: Floats
    is_reversed: Flags  # the binary is on at 0
    is_link_row: Flags  # it says nothing beyond the above

    @property
    def binaries(self) -> Ints:
        return np.unique(self.binary[self.binary != NONE])


def find_on_off(model: Model, lo: Floats, hi: Floats) -> OnOff:
    """`lo` and `hi` must hold at every integer-feasible point."""
    column, pair = _partners(model)
    group = np.full(model.n + 1, NONE)  # the last entry takes the missing second binaries
    group[column] = group[pair[:, 0]] = group[pair[:, 1]] = np.arange(len(column))
    row_group = _row_groups(model, group[:-1])
    least, most = _ranges(model, column, pair, row_group)
    is_single = pair[:, 1] == NONE
    noise = tolerances.ROUNDING * np.nan_to_num(np.abs([least, most]), posinf=0.0).max(axis=(0, 2))
    least, most = np.maximum(least, lo[column, None]), np.minimum(most, hi[column, None])
    is_whole = np.isin(column, model.integer)[:, None]
    least = np.where(is_whole, np.ceil(least - tolerances.INTEGRALITY), least)
    most = np.where(is_whole, np.floor(most + tolerances.INTEGRALITY), most)
    is_possible = least <= most + noise[:, None]
    is_point = is_possible & (most - least <= noise[:, None])

    is_reversed = is_single & ~is_point[:, 0]
    each = np.arange(len(column))
    off_state = is_reversed.astype(np.int64)
    off = np.where(is_point, least, 0.0)[each, off_state]  # a range may be infinite
    # The state that opens each side.
    is_first_above = most[:, 1] > most[:, 2]
    of_pair = np.stack([1 + is_first_above, 2 - is_first_above], axis=1)
    state = np.where(is_single[:, None], 1 - off_state[:, None], of_pair)
    outward = np.array([-1.0, 1.0])
    ends = [outward * (end[each[:, None], state] - off[:, None]) for end in (least, most)]
    near, far = np.minimum(*ends), np.maximum(*ends)
    is_open = far > noise[:, None]
    is_apart = (near >= -noise[:, None]).all(axis=1) & is_open.all(axis=1) & ~is_possible[:, 3]
    kept = is_point[each, off_state] & is_possible[each[:, None], state].all(axis=1)
    kept &= np.where(is_single, is_open.any(axis=1), is_apart) & np.isfinite(far).all(axis=1)
    binary = np.where(is_open, pair[each[:, None], (state == 2).astype(np.int64)], NONE)
    far = np.where(is_open, far, 0.0)
    near = np.where(near > noise[:, None], np.minimum(near, far), 0.0)
    parts = (column, off, binary, near, far, is_reversed)
    return OnOff(*(part[kept] for part in parts), np.append(kept, False)[row_group])  # type: ignore[call-arg]


def _partners(model: Model) -> tuple[Ints, Ints]:
    """The other variables that share short rows with one or two binaries of their own."""
    p, n = model.polyhedron, model.n
    columns, rows, lengths = p.matrix.csr.indices, p.matrix.entry_rows, np.diff(p.matrix.csr.indptr)
    is_integer = np.bincount(model.integer, minlength=n) > 0
    is_binary = is_integer & (p.lo >= 0) & (p.hi <= 1) & (model.risk.column_norms == 0)
    binaries = np.bincount(rows, is_binary[columns], len(lengths))
    is_short = (binaries == lengths - 1) & (lengths <= 3)
    other = np.full(len(lengths), NONE)
    other[rows[~is_binary[columns]]] = columns[~is_binary[columns]]
    is_link = is_short[rows] & is_binary[columns] & (~is_integer | (p.hi - p.lo > 1))[other[rows]]
    x, z = np.divmod(np.unique(other[rows[is_link]] * n + columns[is_link]), n)
    is_own = np.bincount(z, minlength=n)[z] == 1
    x, z = x[is_own], z[is_own]
    column, first, count = np.unique(x, return_index=True, return_counts=True)
    pair = np.stack([z[first], np.where(count == 2, z[first + count - 1], NONE)], axis=1)
    return column[count <= 2], pair[count <= 2]


def _row_groups(model: Model, group: Ints) -> Ints:
    """For each row, the group that holds all its variables, or NONE."""
    matrix = model.polyhedron.matrix
    rows, groups, m = matrix.entry_rows, group[matrix.csr.indices], matrix.csr.shape[0]
    some = np.full(m, NONE)
    some[rows] = groups
    return np.where(np.bincount(rows, groups != some[rows], m) == 0, some, NONE)


def _ranges(model: Model, column: Ints, pair: Ints, row_group: Ints) -> tuple[Floats, Floats]:
    """What its own rows leave for each variable in each state. Empty if they forbid the state."""
    p, rows = model.polyhedron, np.flatnonzero(row_group != NONE)
    group, csr = row_group[rows], p.matrix.csr[rows]

    def coefficients(columns: Ints) -> Floats:
        chosen = np.bincount(columns[columns != NONE], minlength=model.n).astype(float)
        return np.asarray(csr @ chosen)[:, None]

    slope = coefficients(column)
    taken = coefficients(pair[:, 0]) * _STATES[0] + coefficients(pair[:, 1]) * _STATES[1]
    below, above = p.row_lo[rows, None] - taken, p.row_hi[rows, None] - taken
    ends = [side / np.where(slope == 0, 1.0, slope) for side in (below, above)]
    margin = tolerances.PRIMAL * np.abs(taken)
    leeway = np.where((below <= margin) & (above >= -margin), np.inf, -np.inf)
    least, most = np.full((len(column), 4), -np.inf), np.full((len(column), 4), np.inf)
    np.maximum.at(least, group, np.where(slope == 0, -leeway, np.minimum(*ends)))
    np.minimum.at(most, group, np.where(slope == 0, leeway, np.maximum(*ends)))
    return least, most
