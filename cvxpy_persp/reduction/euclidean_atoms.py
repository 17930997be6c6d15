"""The spellings of a Euclidean norm and of its square."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.affine import Affine, stack
from cvxpy_persp.core.arrays import Ints
from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.reduction import covariance
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.columns import Columns
from cvxpy_persp.reduction.cones import Cone
from cvxpy_persp.reduction.linear_atoms import dense, reduction_targets
from cvxpy_persp.reduction.quoting import quote


class EuclideanAtoms:
    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.cones: dict[int, Cone] = {}  # inner ones first
        self._factors: dict[int, tuple[Any, Any, float]] = {}

    def apply(self, atom: Any, arguments: list[Any]) -> Affine:
        """The atom as a multiple of its own columns. Any other atom is outside the class."""
        first, fixed_rest = arguments[0], not any(isinstance(a, Affine) for a in arguments[1:])
        if isinstance(atom, cvx.Pnorm) and atom.p == 2:
            if atom.size > 1:
                raise OutsideClassError(f"{quote(atom)} is {atom.size} norms, and one is the most")
            return self.add(atom, self._monotone(atom, first), 1)
        if isinstance(atom, cvx.QuadOverLin) and fixed_rest and dense(arguments[1]).item() > 0:
            owner = reduction_targets(atom.args[0].shape, getattr(atom, "axis", None))
            squares = self.add(atom, self._monotone(atom, first), 2, owner)
            return squares.scaled(1 / dense(arguments[1]).item())
        if isinstance(atom, cvx.QuadForm) and fixed_rest and not self.columns.is_bent(first):
            factor, sign = self._factor(atom, arguments[1])
            return self.add(atom, first.premultiplied(factor), 2).scaled(sign)
        if isinstance(atom, cvx.Power) and atom.p.value == 1:
            return first.scaled(1.0)
        if isinstance(atom, cvx.Power) and atom.p.value == 2:
            return self.add(atom, self._monotone(atom, first), 2, np.arange(first.size))
        if isinstance(atom, cvx.Power) and atom.p.value == 0.5 and atom.size == 1:
            return self.add(atom, self._under_root(atom, first), 1)
        if isinstance(atom, cvx.MatrixProduct) and atom.size == 1:
            return self._inner_product(atom, *arguments)
        raise OutsideClassError(
            f"{quote(atom)} is neither piecewise linear nor a Euclidean norm or its square"
        )

    def add(self, source: Any, body: Affine, power: int, owner: Ints | None = None) -> Affine:
        if owner is None:
            owner = np.zeros(body.size, np.int64)
        if id(source) in self.cones:
            columns = self.cones[id(source)].columns
        else:
            columns = self.columns.allocate(int(owner.max(initial=0)) + 1)
            self.columns.bend(columns, 1.0)
        self.cones[id(source)] = Cone(columns, owner, body, power, source)
        return Affine.of_columns(columns)

    def _monotone(self, atom: Any, body: Affine) -> Affine:
        """A norm of convex terms is convex only if they are nonnegative, as pos(...) is."""
        if self.columns.is_bent(body):
            sign = 1.0 if atom.args[0].is_nonneg() else -1.0 if atom.args[0].is_nonpos() else 0.0
            if not sign or self.columns.offender(body, sign) is not None:
                raise OutsideClassError(f"{quote(atom)} is not convex by CVXPY's rules")
        return body

    def _factor(self, atom: Any, matrix: Any) -> tuple[Any, float]:
        """(L, sign) with matrix = sign L'L."""
        kept = self._factors.get(id(atom))
        if kept is None or kept[0] is not matrix:
            q = matrix if sp.issparse(matrix) else np.atleast_2d(dense(matrix))
            diagonal = q.diagonal()
            sign = -1.0 if diagonal.max() <= 0 and diagonal.min() < 0 else 1.0
            root = covariance.factor(q if sign > 0 else -q, cvx.is_declared_semidefinite(atom))
            kept = self._factors[id(atom)] = matrix, root, sign
        return kept[1], kept[2]

    def _under_root(self, atom: Any, argument: Affine) -> Affine:
        """The body whose squared norm is this sum of squares and a constant."""
        _, columns, values = argument.entries
        weights = np.bincount(columns, values, self.columns.count).astype(float)
        parts = []
        for cone in self.cones.values():
            own = weights[cone.columns]
            if cone.power == 2 and own.any() and (own >= 0).all():
                parts.append(cone.weighted_body(own))
                weights[cone.columns] = 0.0
        if weights.any() or argument.offset[0] < 0:
            raise OutsideClassError(f"{quote(atom)} is not the square root of a sum of squares")
        if argument.offset[0] != 0:
            parts.append(Affine.constant(np.sqrt(argument.offset)))
        return stack(parts)

    def _inner_product(self, atom: Any, left: Affine, right: Affine) -> Affine:
        """x @ (Q @ x) and its like, as a quadratic form in (x, 1)."""
        if self.columns.is_bent(left) or self.columns.is_bent(right):
            raise OutsideClassError(f"{quote(atom)} multiplies two variables")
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
        return self.add(atom, extended.premultiplied(factor), 2).scaled(sign)
