"""A variable that only stands for a kink, as CVXPY's conic form writes abs, pos and maximum.

If k >= r1 and k >= r2, and nothing else wants k high, then k = max(r1, r2). For any share θ that is

    (1 - θ) r1 + θ r2  +  θ pos(r1 - r2) + (1 - θ) neg(r1 - r2)

θ is 1/2, which gives abs for r2 = -r1. Where r2 is the variable's own bound, θ is 1.
"""

import numpy as np

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.program import KINK, PLAIN
from cvxpy_persp.presolve.postsolve import Combination
from cvxpy_persp.presolve.workspace import ARGUMENT, AT_MOST, OBJECTIVE, Workspace


def apply(work: Workspace) -> bool:
    row, _, value = work.triplets()
    role = work.role[row]
    if not (
        is_floor := (role == AT_MOST) & (value < 0) & np.isfinite(work.lines.offset[row])
    ).any():
        return False
    wants_low = (value > 0) & ((role == AT_MOST) | (role == OBJECTIVE))
    floors, has_bound = work.per_column(is_floor), work.lo > -np.inf
    eligible = (floors + has_bound == 2) & (work.per_column(~is_floor & ~wants_low) == 0)
    eligible &= (work.kind == PLAIN) & ~(work.is_integer | work.is_in_block | work.stays)
    if not eligible.any():
        return False

    # With nothing to want it low either, it may as well stand at its cap.
    is_capped = eligible & ~has_bound & (work.per_column(wants_low) == 0) & (work.hi < np.inf)
    if is_capped.any():
        work.substitute(np.flatnonzero(is_capped), Affine.constant(work.hi[is_capped]))
        return True
    if not (is_kink := _is_of_one_variable(work, eligible, is_floor)).any():
        return False
    kinks, first_new = np.flatnonzero(is_kink), work.lines.size
    work.bounds_to_rows(kinks)
    work.lo[kinks], work.hi[kinks] = -np.inf, np.inf
    _replace(work, kinks, first_new)
    return True


def _is_of_one_variable(work: Workspace, eligible: Flags, is_floor: Flags) -> Flags:
    """Whether its floors are all in one other variable. Only then does it become a column cost."""
    row, column, _ = work.triplets()
    at = np.flatnonzero(is_floor & eligible[column])
    is_pair = (work.counts[row[at]] == 2) & (work.per_line(row >= 0)[row[at]] == 2)
    other = (sums(row, 1.0 * column, work.lines.size)[row[at]] - column[at]).astype(int) * is_pair
    fits = is_pair & (work.kind[other] == PLAIN) & ~(eligible | work.is_integer)[other]
    partner = np.full(work.n, -1)
    partner[column[at]] = other
    fits &= partner[column[at]] == other
    return eligible & (np.bincount(column[at[~fits]], minlength=work.n) == 0)


def _replace(work: Workspace, kinks: Ints, first_bound: int) -> None:
    row, column, value = work.triplets()
    at = np.flatnonzero(np.isin(column, kinks) & (value < 0))
    pairs = at[np.argsort(column[at], kind="stable")].reshape(-1, 2)
    floors, scales = row[pairs], -1 / value[pairs]
    share = np.where(floors[:, 1] >= first_bound, 1.0, 0.5)
    terms = work.add_columns(len(kinks), KINK)
    work.up[terms], work.down[terms] = share, 1 - share
    _combine(work, floors, scales * [1, -1], ARGUMENT, terms)
    definitions = _combine(work, floors, scales * np.column_stack([1 - share, share]), AT_MOST)
    work.add_entries(definitions, terms, 1.0)
    work.drop_lines(floors.ravel())
    row, column, _ = work.triplets()
    work.eliminate(np.flatnonzero((row >= definitions[0]) & np.isin(column, kinks)))


def _combine(
    work: Workspace, pairs: Ints, weights: Floats, role: int, owner: Ints | int = -1
) -> Ints:
    """A new line for each pair of lines: their weighted sum."""
    pair = np.repeat(np.arange(len(pairs)), 2)
    mixed = work.lines.taken(pairs.ravel()).scaled(weights.ravel()).merged(pair, len(pairs))
    lines = work.add_lines(mixed, role, owner)
    work.stack.append(Combination(pairs.ravel(), lines[pair], weights.ravel()))
    return lines
