"""How a problem depends on one scalar Parameter w, proved from its expression trees."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.reduction import cvxpy_internals as cvx

# The node is a sum of terms  w^e f(x),  one for each exponent e. NaN stands for any other use of w.
Exponents = frozenset[float]
_FREE, _OTHER = frozenset([0.0]), frozenset([math.nan])


class Dependence:
    def __init__(self, problem: Any, parameter: Any) -> None:
        self._parameter = parameter
        self._known: dict[int, Exponents] = {}
        self.needs_nonnegative = False
        """Whether a power of w was taken: the root of w^2 is w only where w is nonnegative."""
        roots = [problem.objective.expr, *(e for c in problem.constraints for e in c.args)]
        found = _FREE.union(*map(self._exponents, roots)) - _FREE
        bounds = [b for v in problem.variables() for b in v.bounds or () if hasattr(b, "args")]
        if any(self._exponents(bound) != _FREE for bound in bounds):  # it meets a min or a max
            found = _OTHER
        self.exponent = next(iter(found)) if len(found) == 1 else math.nan
        """The e for which all data is affine in w^e, or NaN if there is none."""

    def _exponents(self, node: Any) -> Exponents:
        if id(node) not in self._known:
            is_leaf = isinstance(node, cvx.Leaf)
            self._known[id(node)] = self._of_leaf(node) if is_leaf else self._of_atom(node)
        return self._known[id(node)]

    def _of_leaf(self, leaf: Any) -> Exponents:
        if isinstance(leaf, cp.CallbackParam):  # only its values can show that it reads w
            with cvx.trying(self._parameter, 1.0):
                first = np.array(leaf.value)
            with cvx.trying(self._parameter, math.pi):
                return _FREE if np.array_equal(first, leaf.value) else _OTHER
        is_own = isinstance(leaf, cp.Parameter) and leaf.id == self._parameter.id
        return frozenset([float(is_own)])

    def _of_atom(self, atom: Any) -> Exponents:
        if not isinstance(atom, cvx.Atom):  # the reader names it
            return _FREE
        if any(self._exponents(e) != _FREE for e in cvx.data_expressions(atom)):
            return _OTHER
        parts = [self._exponents(e) for e in atom.args]
        if all(part == _FREE for part in parts):
            return _FREE
        if isinstance(atom, cvx.Divide):
            parts[1] = self._raised(parts[1], -1.0)
        if isinstance(atom, cvx.PRODUCTS):
            return frozenset(a + b for a in parts[0] for b in parts[1])
        if isinstance(atom, (cvx.Add, cvx.Negate, cvx.Sum, *cvx.REARRANGEMENTS)):
            return frozenset().union(*parts)
        if isinstance(atom, cvx.Power) and not atom.variables():
            return self._raised(parts[0], float(atom.p.value))
        return _OTHER

    def _raised(self, base: Exponents, power: float) -> Exponents:
        self.needs_nonnegative |= base != _FREE
        return frozenset(e * power for e in base) if len(base) == 1 else _OTHER
