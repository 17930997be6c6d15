"""Random expression trees over CVXPY's atoms, each beside a twin that CVXPY evaluates reliably.

The twin has dense constants at its leaves, and at each step its value is put in the shape that
CVXPY declares. So its value is that of CVXPY's own atoms, one at a time.
"""

import pickle

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

SHAPES = [(), (1,), (3,), (4,), (3, 3), (3, 3), (2, 3), (3, 1), (1, 3), (2, 3, 2)]
# Older versions have no empty expressions, and no LP form for some atoms along some axes.
IS_RECENT = tuple(map(int, cp.__version__.split(".")[:2])) >= (1, 9)
LEAST_SIZE = 0 if IS_RECENT else 1


class Trees:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.variables = []

    def pick(self, items):
        return items[self.rng.integers(len(items))]

    def numbers(self, shape):
        return self.rng.integers(-8, 9, shape) / 4

    def variable(self, shape):
        if same := [v for v in self.variables if v.shape == shape and self.rng.random() < 0.5]:
            return self.pick([same[0], pickle.loads(pickle.dumps(same[0]))]), same[0].value
        value, attributes = self.numbers(shape), {}
        if shape == (3, 3) and self.rng.random() < 0.3:
            value, attributes = value + value.T, {"symmetric": True}
        self.variables.append(cp.Variable(shape, value=value, **attributes))
        return self.variables[-1], value

    def constant(self, shape):
        value, kinds = np.asarray(self.numbers(shape)), ["float", "int", "bool", "parameter"]
        kinds += ["sparse", "sparse value", "sparsity"] * bool(len(shape) == 2 and value.any())
        kind = self.pick(kinds + ["diag", "symmetric"] * (shape == (3, 3)))
        if kind in ("float", "int", "bool"):
            value = value.astype(kind)
            return cp.Constant(value), value.astype(float)
        if kind == "sparse":
            form = self.pick([sp.csr_array, sp.coo_matrix, sp.csc_array])
            return cp.Constant(form(value)), value
        if kind == "sparsity":
            parameter = cp.Parameter(shape, sparsity=np.nonzero(value))
            parameter.value_sparse = sp.coo_array(value)
        elif kind == "diag":
            value = np.diag(np.diag(value))
            parameter = cp.Parameter(shape, diag=True, value=sp.csc_array(value))
        elif kind == "symmetric":
            value = value + value.T
            parameter = cp.Parameter(shape, symmetric=True, value=value)
        else:
            parameter = cp.Parameter(shape, value=sp.csr_array(value) if " " in kind else value)
        return parameter, value

    def tree(self, depth, moving=True):
        """An expression and its value."""
        if depth == 0:
            return (self.variable if moving else self.constant)(self.pick(SHAPES))
        first = self.tree(depth - 1, moving)
        for _ in range(20):
            try:
                function, *others = self.step(first[0].shape, moving)
                operands = [first, *others]
                expression = function(*(e for e, _ in operands))
                twin = function(*(cp.Constant(value) for _, value in operands))
                value = np.reshape(evaluated(twin), expression.shape, order="F")
            except Exception:  # CVXPY does not take this atom on this shape
                continue
            is_dcp = not moving or expression.is_convex() or expression.is_concave()
            # CVXPY gives a multiple of zero every sign and curvature, where we go by the atom.
            if moving and expression.size and expression.is_zero():
                continue
            if is_dcp and LEAST_SIZE <= expression.size <= 100 and np.isfinite(value).all():
                return expression, value
        return first

    def step(self, shape, moving):
        """An atom, and its operands after the first."""
        rng, ndim = self.rng, len(shape)
        axis = self.pick([None, *range(-ndim, ndim)])
        along = {"axis": axis, "keepdims": bool(rng.integers(2))}
        k, order, length = self.pick([1, 2, 1.5, 5]), self.pick("CF"), max(shape[:1], default=1)
        indices = rng.integers(length or 1, size=rng.integers(4))
        mask = rng.random(shape) < 0.5

        def data(shape):
            if rng.random() < 0.3:
                candidates = (self.tree(rng.integers(1, 3), False) for _ in range(4))
                if found := next((c for c in candidates if c[0].shape == shape), None):
                    return found
            return self.constant(shape)

        def other(shape):
            return self.variable(shape) if moving and rng.random() < 0.5 else data(shape)

        spread = self.pick([shape, shape, (), shape[-1:]])
        unary = [
            *(cp.abs, cp.pos, cp.neg, cp.trace, cp.upper_tri, cp.diag, cp.diff),
            lambda e: -e,
            lambda e: e.T,
            lambda e: e[::-1],
            lambda e: e[1:],
            lambda e: e[..., -1],
            lambda e: e[None],
            lambda e: e[indices],
            lambda e: e[mask],
            lambda e: cp.diag(e, 1),
            lambda e: cp.vec(e, order=order),
            lambda e: cp.reshape(e, shape[::-1], order=order),
            lambda e: cp.broadcast_to(e, (2, *shape)),
            lambda e: cp.sum(e, **along),
            lambda e: cp.mean(e, **along),
            lambda e: cp.max(e, **along),
            lambda e: cp.min(e, **along),
            lambda e: cp.ptp(e, **along),
            lambda e: cp.norm1(e, **along),
            lambda e: cp.norm_inf(e, **along),
            lambda e: cp.cumsum(e, axis),
            lambda e: cp.cummax(e if ndim else e[None], axis),
            lambda e: cp.tv(cp.vec(e, order=order)),
            lambda e: cp.sum_largest(e, k),
            lambda e: cp.sum_smallest(e, k, **along),
            lambda e: cp.cvar(e, 0.6),
        ]
        if not moving:
            unary += [cp.square, cp.exp, cp.sum_squares, cp.norm, cp.huber, cp.lambda_max]
        binary = [
            lambda: (lambda e, f: e + f, other(spread)),
            lambda: (lambda e, f: f - e, other(spread)),
            lambda: (cp.multiply, data(spread)),
            lambda: (lambda e, f: cp.multiply(f, e), data(spread)),
            lambda: (lambda e, f: e / f, data(spread)),
            lambda: (lambda e, f: f @ e, data(self.pick([(), (2,)]) + shape[-2:][:1])),
            lambda: (lambda e, f: e @ f, data(shape[-1:] + self.pick([(), (3,)]))),
            lambda: (cp.maximum, other(spread)),
            lambda: (cp.minimum, other(spread)),
            lambda: (lambda e, f: cp.hstack([e, f]), other(shape)),
            lambda: (lambda e, f: cp.vstack([f, e]), other(shape)),
            lambda: (lambda e, f: cp.concatenate([e, f], axis=axis), other(shape)),
            lambda: (cp.kron, data((2, 2))),
            lambda: (lambda e, f: cp.kron(f, e), data((2, 2))),
            lambda: (lambda e, f: cp.convolve(f, e), data((2,))),
            lambda: (cp.dotsort, data((2,))),
        ]
        return (self.pick(unary),) if rng.random() < 0.6 else self.pick(binary)()


def evaluated(expression):
    if not expression.args:
        return np.asarray(expression.value, dtype=float)
    if expression.size == 0:
        return np.zeros(expression.shape)
    value = expression.numeric([evaluated(argument) for argument in expression.args])
    return np.reshape(value, expression.shape, order="F")
