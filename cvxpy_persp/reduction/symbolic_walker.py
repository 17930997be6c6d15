"""Reads a problem once for all values of its Parameters.

Each entry of a Parameter gets a column, as a variable's does, and so does each product of such a
column with another. Sums, matrices and atoms then work as they do on numbers.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import OutsideClassError, TooLargeError
from cvxpy_persp.core.groups import ranges, sums
from cvxpy_persp.core.program import SQUARE, Program
from cvxpy_persp.core.symbolic import ONE, Symbolic
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.jacobians import Values, evaluate
from cvxpy_persp.reduction.linear_atoms import numbering, spread
from cvxpy_persp.reduction.quoting import quote
from cvxpy_persp.reduction.sources import Source, Transform
from cvxpy_persp.reduction.walker import Walker

_MOST_COLUMNS = 20_000_000


class SymbolicWalker(Walker):
    """`values` decide only the signs that the weights of convex terms must keep.

    Until the end, inputs are numbered from 1 up, and products from -1 down.
    """

    def __init__(self, values: Values) -> None:
        super().__init__()
        self.sources: list[Source] = []
        self._values, self._inputs_so_far = values, np.zeros(0)
        self._base, self._monomial = np.zeros((2, 0), np.int64)
        self._factors, self._signs = [np.zeros((2, 0), np.int64)], [np.zeros((2, 0), np.int64)]
        self._products = 0

    def symbolic(self, program: Program) -> tuple[Symbolic, Floats]:
        """What has been read, and its inputs."""
        self._grow()
        inputs, factors, signs = (
            len(self._inputs_so_far),
            *map(np.hstack, (self._factors, self._signs)),
        )
        monomial, factors = (
            np.where(own < 0, inputs - own, own) for own in (self._monomial, factors)
        )
        return Symbolic(program, self._base, monomial, inputs, factors, signs), self._inputs_so_far

    def bound(self, expression: Any) -> Any:
        return None if expression.parameters() else super().bound(expression)

    def number(self, node: Any) -> float:
        return float(evaluate(node, self._values).item())

    def _grow(self) -> None:
        new = np.arange(len(self._base), self.columns.count)
        self._base, self._monomial = np.append(self._base, new), np.append(self._monomial, 0 * new)

    def _allocate(self, base: Ints, monomial: Ints) -> Ints:
        self._grow()
        self._base, self._monomial = (
            np.append(self._base, base),
            np.append(self._monomial, monomial),
        )
        return self.columns.allocate(len(base))

    def _source(self, node: Any, transform: Transform = Transform.NONE) -> Affine:
        pending, seen = [node], set[int]()
        while pending:
            if isinstance(atom := pending.pop(), cvx.Atom):
                _require_fixed_settings(atom)
                pending += atom.args if id(atom) not in seen else ()
                seen.add(id(atom))
            elif atom.is_complex():
                raise OutsideClassError(f"{quote(atom)} is complex")
        first = len(self._inputs_so_far)
        self.sources.append(Source(node, transform, slice(first, first + node.size)))
        self._inputs_so_far = np.append(self._inputs_so_far, self.sources[-1].inputs(self._values))
        monomials = 1 + np.arange(first, first + node.size)
        return Affine.of_columns(self._allocate(np.full(node.size, ONE), monomials))

    def _leaf(self, leaf: Any) -> Any:
        if isinstance(leaf, cp.Parameter):
            return self._source(leaf) if leaf.size else np.zeros(leaf.shape)
        if isinstance(leaf, cp.Variable):
            for bound, sign in zip(leaf.bounds or (), (-1, 1), strict=False):
                if hasattr(bound, "parameters") and bound.parameters():
                    self.epigraph_constraints.append(sign * (leaf - bound) <= 0)
        return super()._leaf(leaf)

    def _has_variables(self, value: Any) -> bool:
        if not isinstance(value, Affine):
            return False
        used = value.used_columns()
        return bool((used >= len(self._base)).any() or (self._base[used] != ONE).any())

    def _atom(self, atom: Any, arguments: list[Any]) -> Any:
        is_data = [isinstance(a, Affine) and not self._has_variables(a) for a in arguments]
        is_affine, moves = cvx.is_affine_atom(atom), any(map(self._has_variables, arguments))
        if not (is_affine or (moves and isinstance(atom, cvx.Huber))):
            _require_fixed_settings(atom)
        if not any(is_data):
            return super()._atom(atom, arguments)
        if not (moves or is_affine):
            return self._source(atom)
        if isinstance(atom, cvx.QuadForm) and is_data[1]:
            return self._quadratic_form(atom, arguments[0])
        if isinstance(atom, cvx.Divide) and is_data[1]:
            return self._product(atom, arguments, 1, Transform.RECIPROCAL)
        if isinstance(atom, cvx.PRODUCTS) and all(isinstance(a, Affine) for a in arguments):
            return self._product(atom, arguments, is_data.index(True), Transform.NONE)
        value = super()._atom(atom, arguments)
        # A long sum gets a variable of its own, and data must not turn into one.
        return self._source(atom) if not moves and self._has_variables(value) else value

    def _product(self, atom: Any, arguments: list[Any], data: int, transform: Transform) -> Affine:
        """The weight of a convex term is a single input, so that its sign can be watched."""
        arguments, other = list(arguments), arguments[1 - data]
        is_single = arguments[data].one_per_row and not arguments[data].offset.any()
        is_single = is_single and (self._monomial[arguments[data].columns] > 0).all()
        is_weight = isinstance(other, Affine) and self.columns.is_curved(other)
        if transform is not Transform.NONE or (is_weight and not is_single):
            arguments[data] = self._source(atom.args[data], transform)
        if isinstance(atom, cvx.ElementProduct | cvx.Divide):
            parts = [
                spread(self.columns.definitions, atom, at, a) for at, a in enumerate(arguments)
            ]
            return self._times(parts[data], parts[1 - data])
        if isinstance(atom, cp.kron | cp.conv | cp.convolve):
            return self._outer_product(atom, arguments, data)
        if not (isinstance(atom, cvx.MatrixProduct) and all(1 <= e.ndim <= 2 for e in atom.args)):
            raise OutsideClassError(f"{quote(atom)} is no plain product")
        return self._matrix_product(arguments[0], arguments[1], atom.args[0].shape[-1], data)

    def _outer_product(self, atom: Any, arguments: list[Any], data: int) -> Affine:
        """Each pair of entries adds to one entry of a Kronecker product or a convolution."""
        sizes = arguments[0].size, arguments[1].size
        if sizes[0] * sizes[1] > _MOST_COLUMNS:
            raise TooLargeError("a product with a Parameter is too large to write out")
        pairs = np.indices(sizes).reshape(2, -1)
        targets = pairs.sum(axis=0)
        if isinstance(atom, cp.kron):
            left, right = (numbering(e.shape) for e in atom.args)
            pairs = np.array([np.kron(left, 0 * right + 1), np.kron(0 * left + 1, right)])
            pairs, targets = pairs.reshape(2, -1), numbering(atom.shape).ravel()
        parts = arguments[0].taken(pairs[0]), arguments[1].taken(pairs[1])
        return self._times(parts[data], parts[1 - data]).merged(targets, atom.size)

    def _matrix_product(self, left: Affine, right: Affine, inner: int, data: int) -> Affine:
        rows, columns = left.size // inner, right.size // inner
        if rows * inner * columns > _MOST_COLUMNS:
            raise TooLargeError("a product with a Parameter is too large to write out")
        j, i, k = np.indices((columns, rows, inner)).reshape(3, -1)
        parts = left.taken(numbering((rows, inner))[i, k]), right.taken(j * inner + k)
        products = self._times(parts[data], parts[1 - data])
        offset = products.offset.reshape(-1, inner).sum(axis=1)
        return Affine(offset, products.rows // inner, products.columns, products.values)

    def _quadratic_form(self, atom: Any, vector: Any) -> Affine:
        """x'Qx = |Sx|^2, where S is a factor of Q."""
        diagonal = np.diagonal(np.atleast_2d(evaluate(atom.args[1], self._values)))
        is_negative = -diagonal.min() > diagonal.max()
        root = self._source(atom.args[1], Transform(2 + is_negative))
        if self.columns.is_curved(vector):
            raise OutsideClassError(f"{quote(atom)} is not convex by CVXPY's rules")
        body = self._matrix_product(root, vector, vector.size, 0)
        return self.table.add(atom, SQUARE, body).scaled(-1.0 if is_negative else 1.0)

    def _times(self, data: Affine, other: Affine) -> Affine:
        """Row by row. A pair of columns gets a column of its own."""
        (row, a, value), (other_row, b, other_value) = data.entries, other.entries
        order = other_row.argsort(kind="stable")
        starts = other_row[order].searchsorted(np.arange(other.size + 1))
        counts = np.diff(starts)[row]
        if self.columns.count + counts.sum() > _MOST_COLUMNS:
            raise TooLargeError("a product with a Parameter is too large to write out")
        first, second = ranges(starts[row], counts)
        pairs = self._pair_columns(a[first], b[order[second]])
        rows = np.concatenate([row[first], row, other_row])
        values = np.concatenate(
            [
                value[first] * other_value[order[second]],
                value * other.offset[row],
                other_value * data.offset[other_row],
            ]
        )
        kept, offset = values != 0, data.offset * other.offset
        rows, columns = rows[kept], np.concatenate([pairs, a, b])[kept]
        is_each = (
            len(rows) == data.size and (sums(rows, rows == np.arange(len(rows)), 0) == 1).all()
        )
        return Affine(offset, rows, columns, values[kept], (), bool(is_each))

    def _pair_columns(self, data: Ints, other: Ints) -> Ints:
        self._grow()
        monomial, is_new = self._monomial[data], self._monomial[other] != 0
        factors = np.array([monomial[is_new], self._monomial[other[is_new]]])
        is_curved = self.columns.curvature(other) != 0
        signs = np.where(self._inputs_so_far[monomial[is_curved] - 1] < 0, -1, 1)
        self._signs.append(np.array([monomial[is_curved], signs]))
        monomial[is_new] = -1 - self._products - np.arange(factors.shape[1])
        self._factors.append(factors)
        self._products += factors.shape[1]
        pairs = self._allocate(self._base[other], monomial)
        self.columns.imitate(pairs[is_curved], other[is_curved], signs)
        return pairs


def _require_fixed_settings(atom: Any) -> None:
    if any(e.parameters() for e in cvx.data_expressions(atom)):
        raise OutsideClassError(f"{quote(atom)} has a Parameter among its settings")
