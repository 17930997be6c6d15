"""The variance that binaries do not share with any other variable. Since z^2 = z, it is linear:

    s^2 = |Rx + r|^2 + d'x + constant

at every integer point, and between them the right side is the larger.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxpy_persp.core.arrays import Floats, length
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.integer.cuts import structure
from cvxpy_persp.integer.perspective.diagonal import Spare, Split

# The share of all the variances, each over its variable's range, that must be the binaries' own.
# Below it, the bound gains less than it costs.
_LEAST_SHARE = 0.04
_BEST_OVER_UNIFORM = 2  # the usual ratio of the best hidden diagonal to a uniform one
_LEAST_WORTH = 0.05  # of a binary that is whole at the root, beside z (1 - z) for the others


class Linearised(NamedTuple):
    rest: RiskMap  # Rx + r
    weights: Floats  # d
    constant: float
    largest_risk: float


def is_large(model: Model) -> bool:
    """Whether a model with one risk gains from z^2 = z."""
    return _is_written(model) or _hidden(model) is not None


def linearised(model: Model, x: Floats, monitor: Monitor) -> Linearised | None:
    """None unless it is large. A diagonal hidden in a dense covariance is chosen to suit x."""
    written = model
    if not _is_written(model):
        if (spare := _hidden(model)) is None:
            return None
        worth = np.where(structure.binary_columns(model), x * (1 - x) + _LEAST_WORTH, 0.0)
        split = spare.weighted(worth, monitor) if spare.is_worth_optimising else spare.uniform()
        model = model.with_penalty(model.penalty, _as_map(split))
    risk, rows = model.risk, structure.binary_rows(model)
    if rows.all():
        rest = risk.emptied()
    else:
        rows[: risk.coupling_rows] = False
        kept = ~rows[risk.coupling_rows :]
        rest = replace(
            risk,
            diagonal_column=risk.diagonal_column[kept],
            diagonal_value=risk.diagonal_value[kept],
            offset=risk.offset[~rows],
            source_row=np.arange(np.count_nonzero(~rows)),
        )
    constant, columns, weights = structure.linearised(model, rows)
    weights = np.bincount(columns, weights, model.n).astype(float)
    return Linearised(rest, weights, constant, _largest_risk(written))


def _reach(model: Model) -> Floats:
    """The largest magnitude of each variable in the risk, which may be infinite."""
    lo, hi = model.polyhedron.implied_box
    return np.where(model.risk.column_norms > 0, np.maximum(-lo, hi), 0.0)


def _binaries_share(model: Model, variances: Floats) -> float:
    own = float(variances @ structure.binary_columns(model))
    return own and own / max(length(model.risk.column_norms * _reach(model)) ** 2, own)


def _is_written(model: Model) -> bool:
    return _binaries_share(model, model.risk.diagonal_squares) > _LEAST_SHARE


def _hidden(model: Model) -> Spare | None:
    """Factors that come with a diagonal for every variable hide no other."""
    risk = model.risk
    columns = np.count_nonzero(risk.column_norms)
    if risk.coupling_rows < columns or np.count_nonzero(risk.diagonal_squares) == columns:
        return None
    share = _BEST_OVER_UNIFORM * _binaries_share(model, risk.column_norms**2)
    spare = Spare.of(Split.as_written(risk)) if share > _LEAST_SHARE else None
    return spare if spare and spare.lowest * share > _LEAST_SHARE else None


def _as_map(split: Split) -> RiskMap:
    columns, depth = np.flatnonzero(split.diagonal), len(split.factor)
    roots = np.sqrt(split.diagonal[columns])
    offset = np.r_[split.offset, -roots * split.centre[columns], np.sqrt(split.constant)]
    entries = depth + np.arange(len(columns)), columns, roots
    block = np.arange(depth), 0, split.factor
    return RiskMap.from_entries(len(split.diagonal), offset, entries, block)


def _largest_risk(model: Model) -> float:
    risk = model.risk
    parts = np.abs(risk.dense), abs(risk.sparse), np.abs(risk.diagonal_value)
    magnitudes = replace(risk, dense=parts[0], sparse=parts[1], diagonal_value=parts[2])
    return length(magnitudes.linear(_reach(model)) + np.abs(risk.offset))
