"""Binaries under one norm. Since z^2 = z, the variance that each has to itself is linear:

    s^2 = |Rx + r|^2 + d'x + constant

at every integer point. That is the hull of each binary, and it leaves the simplex engine a QP.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from cvxpy_persp.core.arrays import Flags, Floats, length
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.integer.structure import separable, tightening
from cvxpy_persp.integer.structure.blocks import binary_columns
from cvxpy_persp.integer.structure.diagonal import Spare
from cvxpy_persp.integer.structure.separable import Separable
from cvxpy_persp.integer.structure.split_risks import SplitRisks

# The share of all the variances, each over its variable's range, that must be the binaries' own.
# Below it, the bound gains less than it costs.
_LEAST_SHARE = 0.04
_BEST_OVER_UNIFORM = 2  # the typical ratio of the best hidden diagonal to a uniform one
_LEAST_WORTH = 0.05  # of a binary that is whole at the root, beside z (1 - z) for the others

_verdicts: WeakKeyDictionary[Model, bool] = WeakKeyDictionary()


class Linearised(NamedTuple):
    rest: RiskMap  # Rx + r
    weights: Floats  # d
    constant: float


def are_large(model: Model) -> bool:
    """Whether a model with one risk gains from z^2 = z. It may take an eigenvalue to tell."""
    if model not in _verdicts:
        _verdicts[model] = _are_written(model) or _hidden(model) is not None
    return _verdicts[model]


def separated(model: Model, x: Floats, monitor: Monitor) -> Separable | None:
    """A diagonal that is hidden in a dense covariance is chosen to suit x."""
    risks, is_binary = SplitRisks.of(model.risks), _binaries(model)
    if not _are_written(model) and (spare := _hidden(model)):
        worth = np.where(is_binary, x * (1 - x) + _LEAST_WORTH, 0.0)
        is_best = spare.is_worth_optimising
        risks = spare.weighted(risks, worth, monitor) if is_best else spare.uniform(risks)
    return separable.separated(model, risks, only=is_binary & (model.risk.column_norms > 0))


def linearised(form: Separable) -> Linearised:
    """Each block is a binary with a piece for each of its values."""
    factors, pieces, n, depth = form.factors, form.pieces, form.model.n, form.factors.depth
    piece = np.repeat(np.arange(len(pieces.lo)), np.diff(pieces.first_use))
    squares = sums(piece, 2 * pieces.coefficients[::4] * (pieces.feature == form.first_weight), 0)
    squares = np.append(squares, np.zeros(len(pieces.lo) - len(squares)))
    first, last = pieces.first[:-1], pieces.first[1:] - 1
    slopes = (squares[last] - squares[first]) * (pieces.value[last] - pieces.value[first])
    constant = float((squares[first] - slopes * pieces.value[first]).sum() + factors.constant[0])

    start = int(factors.columns.min(initial=n))
    dense = np.zeros((depth, int(factors.columns.max(initial=start - 1)) + 1 - start))
    dense[:, factors.columns - start], coo = factors.dense.T, factors.sparse.tocoo()
    entries = depth + coo.row.astype(np.int64), coo.col.astype(np.int64), coo.data
    block = (np.arange(depth), start, dense) if depth else None
    rest = RiskMap.from_entries(n, factors.offset, entries, block)
    return Linearised(rest, sums(pieces.column[first], slopes, n), constant)


def _binaries(model: Model) -> Flags:
    return binary_columns(model.polyhedron.lo, model.polyhedron.hi, model.integer)


def _binaries_share(model: Model, variances: Floats) -> float:
    if not (own := float(variances @ _binaries(model))):
        return 0.0
    lo, hi = tightening.implied_bounds(model)
    reach = np.where(model.risk.column_norms > 0, np.maximum(-lo, hi), 0.0)
    return own / max(length(model.risk.column_norms * reach) ** 2, own)


def _are_written(model: Model) -> bool:
    return _binaries_share(model, model.risk.diagonal_squares) > _LEAST_SHARE


def _hidden(model: Model) -> Spare | None:
    share = _BEST_OVER_UNIFORM * _binaries_share(model, model.risk.column_norms**2)
    has_rank = model.risk.coupling_rows >= np.count_nonzero(model.risk.column_norms) // 2
    spare = Spare.of(SplitRisks.of(model.risks), 0) if share > _LEAST_SHARE and has_rank else None
    return spare if spare and spare.lowest * share > _LEAST_SHARE else None
