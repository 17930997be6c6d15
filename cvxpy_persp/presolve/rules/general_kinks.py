"""Kinks and powers that cannot be column costs get columns and rows.

A column cost is a term of one variable, which stands in the objective or in rows.
"""

import numpy as np

from cvxpy_persp.core.affine import Affine, total
from cvxpy_persp.core.arrays import Ints
from cvxpy_persp.core.program import KINK, PLAIN, POWER
from cvxpy_persp.presolve.workspace import ARGUMENT, AT_MOST, BODY, EQUAL, OPERAND, Workspace


def apply(work: Workspace) -> bool:
    if not (work.role == ARGUMENT).any():
        return False
    row, column, _ = work.triplets()
    is_argument, is_nested = work.role == ARGUMENT, work.per_line(work.kind[column] > PLAIN) > 0
    is_wide, holds_term = np.zeros((2, work.n), bool)
    is_wide[work.owner[is_argument & (work.counts > 1)]] = True
    holds_term[work.owner[is_argument & is_nested]] = True
    in_cone = work.per_column((work.role[row] == BODY) | (work.role[row] == OPERAND)) > 0
    is_kink, is_power = work.kind == KINK, work.kind == POWER
    has_two_sides = (work.up > 0) & (work.down > 0)
    for rewrite, applies in (
        (_as_inequalities, is_kink & (in_cone | holds_term | (is_wide & ~has_two_sides))),
        (_as_two_parts, is_kink & is_wide),
        (_with_own_argument, is_power & (is_wide | holds_term)),
        (_with_own_epigraph, is_power & in_cone),
    ):
        if applies.any():
            rewrite(work, np.flatnonzero(applies))
            return True
    return False


def _as_inequalities(work: Workspace, kinks: Ints) -> None:
    """k >= up r and k >= -down r, of which a flat side is a bound."""
    lines = work.arguments(kinks)
    work.kind[kinks] = PLAIN
    for slopes in (work.up[kinks], -work.down[kinks]):
        work.lo[kinks[slopes == 0]] = 0.0
        if (steep := slopes != 0).any():
            rows = work.copy_lines(lines[steep], slopes[steep], AT_MOST)
            work.add_entries(rows, kinks[steep], -1.0)
    work.drop_lines(lines)


def _as_two_parts(work: Workspace, kinks: Ints) -> None:
    """r == p - q and k = up p + down q, with p, q >= 0."""
    lines = work.arguments(kinks)
    p, q = parts = work.add_columns(2 * len(kinks), lo=0.0).reshape(2, -1)
    work.role[lines], work.owner[lines] = EQUAL, -1
    work.add_entries(np.tile(lines, 2), parts.ravel(), np.repeat([-1.0, 1.0], len(kinks)))
    sides = [
        Affine.of_columns(p).scaled(work.up[kinks]),
        Affine.of_columns(q).scaled(work.down[kinks]),
    ]
    work.substitute(kinks, total(sides))


def _with_own_argument(work: Workspace, powers: Ints) -> None:
    """r == w, or r <= w if the term only rises, and the term is of w."""
    lines, own = work.arguments(powers), work.add_columns(len(powers))
    work.stays[own] = True
    work.role[lines], work.owner[lines] = np.where(work.down[powers] == 0, AT_MOST, EQUAL), -1
    work.add_entries(lines, own, -1.0)
    work.add_lines(Affine.of_columns(own), ARGUMENT, powers)


def _with_own_epigraph(work: Workspace, powers: Ints) -> None:
    """The term's column becomes a variable, with a row that keeps it above the term."""
    lines, own = work.arguments(powers), work.add_columns(len(powers), POWER)
    work.up[own], work.down[own], work.owner[lines] = work.up[powers], work.down[powers], own
    work.kind[powers], work.stays[powers] = PLAIN, True
    work.add_lines(total([Affine.of_columns(own), Affine.of_columns(powers).scaled(-1.0)]), AT_MOST)
