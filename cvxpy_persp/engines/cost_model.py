"""How long each engine should take on a model, from its structure alone.

Times are seconds on the machine of the benchmarks. Only their ratios decide anything, so a choice
never depends on the clock, and a solve repeats exactly.
"""

import math
from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.model import Model

SECONDS_PER_WORK = 1.2e-9  # of the simplex engine's counted work, and of a sparse multiplication
_BLAS_SECONDS = 5e-11  # of a multiplication in a matrix product
_INTERIOR_STEPS, _NEWTON_STEPS, _WEIGHTED_QPS = 22, 15, 6
_NEWTON_MAX_ORDER = 2500  # factors and rows, of which it factorises the active ones densely
_NEWTON_MAX_RISKS = 200


@dataclass(frozen=True)
class Shape:
    """What the estimates go by."""

    n: int
    rows: int
    equalities: int
    entries: int  # of the rows
    risks: int
    depth: int  # of the dense block of L
    dense: int  # its entries
    couplings: int  # rows of L with several entries
    sparse: int  # entries of L outside the dense block
    kinks: int
    bare: int  # columns with no diagonal risk and no smooth term
    free: float  # columns that are likely to end off their bounds and kinks

    @classmethod
    def of(cls, model: Model) -> "Shape":
        p, risk = model.polyhedron, model.risk
        is_bare = (risk.diagonal_squares == 0) & (p.lo < p.hi) & ~model.is_term
        bodies = model.bodies
        is_bare[bodies.columns] = False
        return cls(
            n=model.n,
            rows=len(p.row_lo),
            equalities=int(np.count_nonzero(p.row_lo == p.row_hi)),
            entries=p.matrix.csr.nnz + len(model.costs.shares[0]),
            risks=model.risks.count,
            depth=len(risk.dense) + sum(len(block.rows) for block in bodies.blocks),
            dense=risk.dense.size + sum(block.matrix.size for block in bodies.blocks),
            couplings=risk.coupling_rows,
            sparse=risk.sparse.nnz + len(risk.diagonal_column) + len(bodies.rows),
            kinks=model.costs.count,
            bare=int(np.count_nonzero(is_bare)),
            free=_likely_free(model) + bodies.size,
        )


def _likely_free(model: Model) -> float:
    """A variable is off its bounds if its cost lies in a window that its own curvature opens."""
    p, risks, norms = model.polyhedron, model.risks, model.risk.column_norms
    if model.is_linear:
        return 0.0
    is_held = np.isfinite(p.lo) | np.isfinite(p.hi)
    is_held[model.costs.column] = True
    shares = (norms > 0).astype(float)
    spread = float(model.c[is_held].std()) if is_held.any() else 0.0
    if spread:
        diagonal = model.risk.diagonal_squares
        width = np.minimum(p.hi - p.lo, model.typical_size)
        risk = 0.5 * math.sqrt(diagonal @ width**2)
        slope = float(risks.slopes(np.full(risks.count, risk)).max())
        window = diagonal * width * (slope or 1.0) / (3 * risk * spread or 1.0)
        shares[is_held] *= np.clip(window[is_held], 1 / math.sqrt(model.n), 1.0)
    else:
        shares[is_held] /= 2
    return min(float(shares.sum()), len(risks.owner))


def simplex_seconds(shape: Shape) -> float:
    """Pivots, times the vectors, products and triangular solves of each."""
    inequalities = min(shape.rows - shape.equalities, 2 * shape.n)
    pivots = 10 + 1.5 * shape.equalities + inequalities + 2 * shape.free
    vectors = 6 * (shape.n + shape.kinks + shape.rows) + shape.entries + shape.sparse
    products = min(shape.dense, shape.n * shape.free) / 8
    return 4e-4 + SECONDS_PER_WORK * pivots * (vectors + products + shape.free**2 / 4)


def weighted_simplex_seconds(shape: Shape) -> float:
    """With several risks each QP has a Hessian of its own, and so a new factor."""
    order = shape.dense / max(shape.depth, 1) + shape.kinks
    grams = _BLAS_SECONDS * shape.depth * order**2
    factor = shape.free**3 / 12 + shape.free * (shape.sparse + shape.entries + shape.n)
    responses = shape.risks * (order**2 + shape.dense + shape.sparse + 40_000)
    each = 3e-4 + SECONDS_PER_WORK * (factor + responses)
    return 2 * simplex_seconds(shape) + grams + (_WEIGHTED_QPS + shape.risks) * each


def newton_seconds(model: Model, shape: Shape) -> float:
    """Infinite unless nearly every column has a diagonal risk, so that its steps are few."""
    order = shape.couplings + shape.rows
    if (
        (model.is_linear and not model.smooth)
        or not newton_takes(model)
        or shape.bare > 20 + order / 4
    ):
        return math.inf
    is_curved = shape.free >= shape.couplings / 2 + 2 * shape.equalities
    if shape.n < 2 * order or not is_curved:  # as on a linear model, every step changes the face
        return math.inf
    crowding = (shape.entries + shape.sparse) / shape.n
    columns = shape.n * (30 + crowding**2 / 2) + 20 * shape.kinks + shape.dense * (2 + crowding / 4)
    products = shape.dense * shape.depth / 4 + (shape.couplings + shape.rows / 2) ** 3 / 2
    copies = 25 * shape.couplings**2  # the matrix is gathered anew for each factorisation
    step = 2e-4 + SECONDS_PER_WORK * (columns + copies) + _BLAS_SECONDS * products
    return 5e-4 + _NEWTON_STEPS * step


def newton_takes(model: Model) -> bool:
    """It needs a small system, no risk inside another, and at most one power for each column."""
    risks, costs = model.risks, model.costs
    order = model.risk.coupling_rows + len(model.polyhedron.row_lo)
    is_nested = model.risk.column_norms[risks.epigraph[risks.epigraph >= 0]].any()
    has_two_powers = (np.diff(costs.column[~costs.is_kink]) == 0).any()
    is_small = order <= _NEWTON_MAX_ORDER and risks.count <= _NEWTON_MAX_RISKS
    return is_small and not (is_nested or has_two_powers) and _has_plain_smooth_terms(model)


def _has_plain_smooth_terms(model: Model) -> bool:
    """Whether each is a cost on one variable, which has no power beside it."""
    if not model.smooth or (own := model.smooth_costs) is None:
        return not model.smooth
    has_power = np.isin(own.column, model.costs.column[~model.costs.is_kink])
    is_nested = model.is_term[own.column] | (model.risk.column_norms[own.holder] > 0)
    return bool(((model.c[own.holder] > 0) & ~has_power & ~is_nested).all())


def interior_seconds(shape: Shape, work: float | None = None) -> float:
    """Without the `work` of a factorisation, it counts only what the dense parts must take."""
    nodes = shape.n + shape.rows + shape.couplings + shape.sparse / 2 + 3 * shape.kinks
    nodes += 3 * shape.risks
    entries = shape.entries + shape.dense + shape.sparse + 4 * shape.kinks
    if work is None:
        work = _dense_products(shape) * _BLAS_SECONDS / SECONDS_PER_WORK
    step = 4e-5 + SECONDS_PER_WORK * (120 * nodes + 6 * entries + work)
    return 1.2e-3 + 4e-8 * entries + _INTERIOR_STEPS * step


def clarabel_seconds(shape: Shape) -> float:
    """It treats dense parts as sparse ones."""
    return 3 * interior_seconds(shape, _dense_products(shape) / 2)


def _dense_products(shape: Shape) -> float:
    """Of eliminating the long side of the dense block, and of the rows as if they were one."""
    width = shape.dense / max(shape.depth, 1)
    short = min(shape.depth, width)
    in_rows = shape.entries * min(shape.entries / max(shape.rows, shape.n), shape.rows, shape.n)
    return (shape.dense * short + short**3 + in_rows) / 2
