"""Logarithms, exponentials and general powers, as terms of the table in `core.smooth`."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Ints
from cvxpy_persp.core.program import KINK, PERSPECTIVE, SMOOTH
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.linear_atoms import dense, spread
from cvxpy_persp.reduction.term_table import TermTable

# The atom of a is  sign * function(a + shift).
_ATOMS = {
    cp.log: (smooth.LOG, -1.0, 0.0),
    cp.log1p: (smooth.LOG, -1.0, 1.0),
    cp.entr: (smooth.ENTROPY, -1.0, 0.0),
    cp.exp: (smooth.EXP, 1.0, 0.0),
    cp.logistic: (smooth.LOGISTIC, 1.0, 0.0),
}


def apply(table: TermTable, atom: Any, arguments: list[Any]) -> Affine | None:
    """The atom in terms of columns of its own, or None if the table has no row for it."""
    argument = arguments[0]
    if isinstance(atom, cp.rel_entr | cp.kl_div) and _needs_perspective(atom, arguments[1]):
        x, y = (spread(table.columns.definitions, atom, at, a) for at, a in enumerate(arguments))
        entropy = _perspective(table, atom, x, y, function=smooth.ENTROPY)
        return total([entropy, x.scaled(-1.0), y]) if isinstance(atom, cp.kl_div) else entropy
    if type(atom) in _ATOMS:
        function, sign, shift = _ATOMS[type(atom)]
        body, each = replace(argument, offset=argument.offset + shift), np.arange(atom.size)
        return table.add(atom, SMOOTH, body, each, function=function).scaled(sign)
    if not cvx.is_general_power(atom):
        return None
    q, each = float(atom.p.value), np.arange(atom.size)
    if q < 1:
        function, sign = (smooth.ROOT, -1.0) if q > 0 else (smooth.INVERSE, 1.0)
        return table.add(atom, SMOOTH, argument, each, function=function, exponent=q).scaled(sign)
    if inner := table.under_kinks(argument):
        return table.add(atom, SMOOTH, inner.body, each, (inner.up, inner.down), exponent=q)
    if table.columns.is_curved(argument):
        slopes = (1.0, 0.0) if atom.is_incr(0) else (0.0, 1.0)
        return table.add(atom, SMOOTH, argument, each, slopes, exponent=q)
    if atom.args[0].is_nonneg() or cvx.is_even_power(atom):
        return table.add(atom, SMOOTH, argument, each, exponent=q)
    return None  # it needs a constraint for its domain


def _needs_perspective(atom: Any, prior: Any) -> bool:
    """With one constant it is an entropy or a logarithm. But x log(x / 0) is finite only at 0."""
    if isinstance(prior, Affine):
        return not any(e.is_constant() for e in atom.args)
    return bool((dense(prior) <= 0).any())


def cone_rows(table: TermTable, cone: Any, x: Affine, y: Affine, z: Affine) -> Affine:
    """An exponential or a power cone, as rows that are at most zero.

    y exp(x / y) <= z       is   x + y log(y / z) <= 0
    x^a y^(1 - a) >= |z|    is   |z| - y (x / y)^a <= 0

    The first stays as it is if z only stands for the left side, as in EVaR. Such a z may be tiny,
    and presolve can then remove it.
    """
    if isinstance(cone, cp.ExpCone):
        if _has_own_columns(z) and not _has_own_columns(x):
            return total([_perspective(table, cone, x, y, function=smooth.EXP), z.scaled(-1.0)])
        return total([x, _perspective(table, cone, y, z, function=smooth.ENTROPY)])
    rows = [table.add(cone, KINK, z, np.arange(z.size))]
    for exponent, at in exponents_of(cone):
        shape = {"function": smooth.ROOT, "exponent": exponent}
        rows.append(_perspective(table, cone, x.taken(at), y.taken(at), **shape).merged(at, z.size))
    return total(rows)


def _has_own_columns(side: Affine) -> bool:
    """Whether each entry is a multiple of a variable that no other entry has."""
    row, column, _ = side.entries
    return len(row) == len(np.unique(row)) == len(np.unique(column)) == side.size


def exponents_of(cone: Any) -> list[tuple[float, Ints]]:
    """Each alpha of a power cone, and the entries that have it."""
    alpha = np.broadcast_to(dense(cone.alpha.value).ravel("F"), cone.args[0].size)
    return [(exponent, np.flatnonzero(alpha == exponent)) for exponent in np.unique(alpha).tolist()]


def _perspective(table: TermTable, source: Any, r: Affine, s: Affine, **shape: Any) -> Affine:
    return table.add(source, PERSPECTIVE, stack([r, s]), np.tile(np.arange(r.size), 2), **shape)
