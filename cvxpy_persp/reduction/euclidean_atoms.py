"""The spellings of a Euclidean norm and of its square."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.affine import Affine, stack
from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.core.groups import matches
from cvxpy_persp.core.program import NORM, SQUARE
from cvxpy_persp.reduction import covariance
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.columns import Columns
from cvxpy_persp.reduction.linear_atoms import dense, reduction_targets
from cvxpy_persp.reduction.quoting import quote
from cvxpy_persp.reduction.term_table import TermTable


class EuclideanAtoms:
    def __init__(self, columns: Columns, table: TermTable) -> None:
        self.columns, self._table = columns, table
        self._factors: dict[int, tuple[Any, Any, float]] = {}

    def apply(self, atom: Any, arguments: list[Any]) -> Affine | None:
        """The atom as a multiple of its own columns, or None if it is no norm and no square."""
        first, fixed_rest = arguments[0], not any(isinstance(a, Affine) for a in arguments[1:])
        add = self._table.add
        if isinstance(atom, cvx.Pnorm) and atom.p == 2:
            return add(atom, NORM, self._monotone(atom, first), _owner(atom))
        if isinstance(atom, cvx.QuadOverLin) and fixed_rest and dense(arguments[1]).item() > 0:
            squares = add(atom, SQUARE, self._monotone(atom, first), _owner(atom))
            return squares.scaled(1 / dense(arguments[1]).item())
        if isinstance(atom, cvx.QuadForm) and fixed_rest and not self.columns.is_curved(first):
            factor, sign = self._factor(atom, arguments[1])
            return add(atom, SQUARE, first.premultiplied(factor)).scaled(sign)
        if isinstance(atom, cvx.Power) and atom.p.value == 1:
            return first.scaled(1.0)
        if isinstance(atom, cvx.Power) and atom.p.value == 2:
            return add(atom, SQUARE, self._monotone(atom, first), np.arange(first.size))
        if isinstance(atom, cvx.Power) and atom.p.value == 0.5:
            return self._root(atom, first)
        if isinstance(atom, cvx.MatrixProduct) and atom.size == 1:
            return self._inner_product(atom, *arguments)
        return None

    def _monotone(self, atom: Any, body: Affine) -> Affine:
        """A norm of convex terms is convex only if they are nonnegative, as pos(...) is."""
        if self.columns.is_curved(body):
            sign = 1.0 if atom.args[0].is_nonneg() else -1.0 if atom.args[0].is_nonpos() else 0.0
            if not sign or self.columns.offender(body, sign) is not None:
                raise OutsideClassError(f"{quote(atom)} is not convex by CVXPY's rules")
            if (kinks := self._table.under_kinks(body)) and kinks.up == kinks.down:
                return kinks.body  # abs changes no norm
        return body

    def _factor(self, atom: Any, matrix: Any) -> tuple[Any, float]:
        """(L, sign) with matrix = sign L'L."""
        kept = self._factors.get(id(atom))
        if kept is None or kept[0] is not matrix:
            q = matrix if sp.issparse(matrix) else np.atleast_2d(dense(matrix))
            diagonal = q.diagonal()
            sign = -1.0 if -diagonal.min() > diagonal.max() else 1.0  # the less may be rounding
            root = covariance.factor(q if sign > 0 else -q, cvx.is_declared_semidefinite(atom))
            kept = self._factors[id(atom)] = matrix, root, sign
        return kept[1], kept[2]

    def _root(self, atom: Any, argument: Affine) -> Affine | None:
        """The norms that these roots are, if each is of a sum of squares and a constant."""
        if self.columns.offender(argument, -1.0) is not None:  # it holds a convex term
            argument = self.columns.definitions.written_out(argument)
        rows, columns, weights = argument.entries
        if not len(rows) or (weights < 0).any() or (argument.offset < 0).any():
            return None
        parts, owners = [], []
        for squares, own in self._table.holders(columns):
            if squares is None or squares.kind != SQUARE:
                return None
            use, lines = matches(squares.owner, columns[own] - squares.columns[0])
            parts.append(squares.body.taken(lines).scaled(np.sqrt(weights[own])[use]))
            owners.append(rows[own][use])
        is_bare = np.bincount(np.concatenate(owners), minlength=argument.size) == 0
        owners.append(np.flatnonzero((argument.offset != 0) | is_bare))
        parts.append(Affine.constant(np.sqrt(argument.offset[owners[-1]])))
        return self._table.add(atom, NORM, stack(parts), np.concatenate(owners))

    def _inner_product(self, atom: Any, left: Affine, right: Affine) -> Affine:
        """x @ (Q @ x) and its like, as a quadratic form in (x, 1)."""
        if self.columns.is_curved(left) or self.columns.is_curved(right):
            raise OutsideClassError(f"{quote(atom)} multiplies two variables")
        left, right = map(self.columns.definitions.written_out, (left, right))
        used = np.union1d(left.used_columns(), right.used_columns())
        a, b = (
            sp.hstack(
                [side.matrix(self.columns.count)[:, used], side.offset[:, None]], format="csr"
            )
            for side in (left, right)
        )
        form = a.T @ b
        if not form.diagonal().any() and form.nnz:
            raise OutsideClassError(f"{quote(atom)} multiplies two variables")
        factor, sign = self._factor(atom, form)
        extended = stack([Affine.of_columns(used), Affine.constant(np.ones(1))])
        return self._table.add(atom, SQUARE, extended.premultiplied(factor)).scaled(sign)


def _owner(atom: Any) -> Any:
    """For each entry of the argument, the entry of the result that it counts in."""
    return None if atom.size == 1 else reduction_targets(atom.args[0].shape, atom.axis)
