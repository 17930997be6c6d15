"""Logarithms, exponentials and general powers, as terms of the table in `core.smooth`."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.program import SMOOTH
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.term_table import TermTable

# The atom of a is  sign * function(a + shift).
_ATOMS = {
    cp.log: (smooth.LOG, -1.0, 0.0),
    cp.log1p: (smooth.LOG, -1.0, 1.0),
    cp.entr: (smooth.ENTROPY, -1.0, 0.0),
    cp.exp: (smooth.EXP, 1.0, 0.0),
    cp.logistic: (smooth.LOGISTIC, 1.0, 0.0),
}


def apply(table: TermTable, atom: Any, argument: Any) -> Affine | None:
    """The atom in terms of columns of its own, or None if the table has no row for it."""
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
