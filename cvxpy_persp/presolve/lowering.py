"""Column costs as rows and cones, or as segments, for engines that take only risks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.affine import Entries
from cvxpy_persp.core.arrays import Floats, Ints, peak
from cvxpy_persp.core.column_costs import NO_COSTS, ColumnCosts
from cvxpy_persp.core.groups import ranges
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.core.risks import Risks
from cvxpy_persp.core.solution import Result
from cvxpy_persp.engines.protocol import CostsTaken

_ON_KINK = 1e-14


@dataclass(frozen=True, eq=False)
class Lowering:
    """A model with fewer column costs, or none. Its rows and risks begin with the original's."""

    original: Model
    model: Model
    source: Ints  # the original column that each column adds to, or one past the last

    def undo(self, result: Result) -> Result:
        original, x, duals = self.original, result.x, result.duals
        if self.model is original:
            return result
        if x is not None:
            x = np.bincount(self.source, x)[: original.n].astype(float)
            kinks = original.costs  # a face holds a variable on its kink only to rounding
            is_on = np.abs(x[kinks.column] - kinks.point) <= _ON_KINK * peak(x[kinks.column])
            x[kinks.column[is_on]] = kinks.point[is_on]
            x = np.clip(x, original.polyhedron.lo, original.polyhedron.hi)
        if duals is not None:
            count, m = original.risks.count, len(original.polyhedron.row_lo)
            epigraph = duals.epigraph[:count] if np.ndim(duals.epigraph) else duals.epigraph
            u = duals.u[self.model.risks.owner < count]
            duals = replace(duals, u=u, y=duals.y[:m], epigraph=epigraph)
        bound = result.bound + (self.model.offset - original.offset)
        return replace(result, x=x, duals=duals, bound=bound)


def for_engine(model: Model, takes: CostsTaken) -> Lowering:
    if takes == "all":
        return Lowering(model, model, np.arange(model.n))
    return with_epigraphs(model, keep_smooth=takes == "smooth")


def with_epigraphs(model: Model, keep_smooth: bool = False) -> Lowering:
    """A column e >= up (x - point), down (point - x), 0 for each term, after the model's own.

    With `keep_smooth`, a power that is only in the objective stays a cost.
    """
    is_smooth = ~model.costs.is_kink & keep_smooth
    is_smooth[model.costs.shares[1]] = False
    if is_smooth.all():
        return Lowering(model, model, np.arange(model.n))
    kept, costs = (model.costs.taken(np.flatnonzero(own)) for own in (is_smooth, ~is_smooth))
    p, n = model.polyhedron, model.n
    m, e, powers = len(p.row_lo), n + np.arange(costs.count), np.flatnonzero(~costs.is_kink)
    # With a = e / unit,  a^1.5 <= top  by way of  mean^2 <= a  and  a^2 <= top mean:
    # |(2 mean, a - 1)| <= first <= a + 1,  and  |(2 a, top - mean)| <= second <= top + mean.
    top, mean, first, second = n + costs.count + np.arange(4 * len(powers)).reshape(4, -1)
    total, unit = n + costs.count + 4 * len(powers), np.ones(costs.count)
    if len(powers):
        unit[powers] = model.natural_units[costs.column[powers]]
    steepest = np.maximum(costs.up, costs.down)
    value, factor = e.copy(), steepest * unit**costs.power
    value[powers] = top

    sides = np.append(costs.up, -costs.down) / np.tile(np.where(steepest > 0, steepest, 1.0), 2)
    term = np.flatnonzero(sides) % costs.count
    sides = np.sign(sides[sides != 0]) * np.abs(sides[sides != 0]) ** (1 / costs.power[term])
    pieces = m + np.arange(len(term))
    links = m + len(term) + np.arange(2 * len(powers)).reshape(2, -1)
    row, shared, share = costs.shares
    entries = [
        (p.matrix.entry_rows, p.matrix.csr.indices, p.matrix.csr.data),
        (row, value[shared], share * factor[shared]),
        (pieces, costs.column[term], sides),
        (pieces, e[term], -1.0),
        (links[0], first, 1.0),
        (links[0], e[powers], -1 / unit[powers]),
        (links[1], second, 1.0),
        (links[1], top, -1.0),
        (links[1], mean, -1.0),
    ]
    row_hi = np.concatenate(
        [p.row_hi, sides * costs.point[term], np.repeat([1.0, 0.0], len(powers))]
    )
    polyhedron = Polyhedron(
        RowMatrix(_matrix(entries, (len(row_hi), total))),
        np.append(p.row_lo, np.full(len(row_hi) - m, -np.inf)),
        row_hi,
        np.append(p.lo, np.zeros(total - n)),
        np.append(p.hi, np.full(total - n, np.inf)),
    )
    c = np.append(model.c, np.zeros(total - n))
    c[value] = costs.weight * factor
    rows = np.arange(4 * len(powers)).reshape(4, -1)
    body = [
        (rows[0], e[powers], 1 / unit[powers]),
        (rows[1], mean, 2.0),
        (rows[2], e[powers], 2 / unit[powers]),
        (rows[3], top, 1.0),
        (rows[3], mean, -1.0),
    ]
    cones = _matrix(body, (rows.size, total)), np.repeat([-1.0, 0.0, 0.0, 0.0], len(powers))
    risks = _with_limits(model.risks, *cones, rows[[0, 0, 1, 1]].ravel(), np.append(first, second))
    lowered = replace(model, c=c, risks=risks, polyhedron=polyhedron, costs=kept)
    return Lowering(model, lowered, np.minimum(np.arange(total), n))


def _matrix(entries: list[Any], shape: tuple[int, int]) -> Any:
    rows, columns, values = zip(*(np.broadcast_arrays(*part) for part in entries), strict=True)
    places = np.concatenate(rows), np.concatenate(columns)
    matrix = sp.csr_array((np.concatenate(values), places), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def _with_limits(risks: Risks, body: Any, offset: Floats, owner: Ints, epigraphs: Ints) -> Risks:
    """Further risks, on more columns, with these epigraph variables and no cost."""
    old, at, none = risks.map, risks.map.coupling_rows, np.zeros(len(epigraphs))
    shape = old.sparse.shape[0], body.shape[1]
    wider = sp.csr_array((old.sparse.data, old.sparse.indices, old.sparse.indptr), shape=shape)
    offset = np.insert(old.offset, at, offset)
    return Risks(
        replace(old, sparse=sp.vstack([wider, body], format="csr"), offset=offset),
        np.insert(risks.owner, at, risks.count + owner),
        omega=np.append(risks.omega, none),
        gamma=np.append(risks.gamma, none),
        sigma=np.append(risks.sigma, none + np.inf),
        epigraph=np.append(risks.epigraph, epigraphs),
        power=np.append(risks.power, np.ones(len(epigraphs), np.int64)),
    )


def with_segments(model: Model, before: Lowering | None = None) -> Lowering:
    """Each kinked column ends at its first kink, and is followed by a column for each segment.

    No row is added, and a variable on a kink has every segment on a bound. Matrices that are
    equal to those `before` are the same objects. The model's costs must all be kinks.
    """
    costs, p, n = model.costs, model.polyhedron, model.n
    if not costs.count:
        return Lowering(model, model, np.arange(n))
    source = np.sort(np.append(np.arange(n), costs.column))
    place = np.searchsorted(source, np.arange(n + 1))
    segment = costs.column + 1 + np.arange(costs.count)
    start = np.clip(costs.point, p.lo[costs.column], p.hi[costs.column])
    lo, hi = p.lo[source], p.hi[source]
    hi[segment - 1], lo[segment] = start, 0.0
    hi[segment] -= start

    constant = costs.down * start + _values_at(costs, start)
    matrix, m = p.matrix.csr[:, source], len(p.row_lo)
    if len(costs.shares[0]):
        matrix = matrix + _matrix([_slopes(costs, place, *costs.shares)], matrix.shape)
    matrix.sort_indices()

    old = before.model if before and np.array_equal(before.source, source) else None
    same_rows = old and old.polyhedron.matrix.csr.shape == matrix.shape
    rows = old.polyhedron.matrix if old and same_rows else None
    if rows is None or (rows.csr != matrix).nnz:
        rows = RowMatrix(matrix)
    same_risk = old and before and before.original.risk is model.risk
    risk = old.risk if old and same_risk else _repeated(model.risk, source)
    epigraphs = np.where(model.risks.epigraph >= 0, place[model.risks.epigraph], -1)
    every = np.arange(costs.count)
    _, columns, slopes = _slopes(costs, place, 0 * every, every, costs.weight)
    lowered = replace(
        model,
        c=model.c[source] + np.bincount(columns, slopes, len(source)),
        risks=replace(model.risks, map=risk, epigraph=epigraphs),
        polyhedron=Polyhedron(rows, p.row_lo, p.row_hi - costs.in_rows(constant, m), lo, hi),
        costs=NO_COSTS,
        offset=model.offset + float(costs.weight @ constant),
    )
    return Lowering(model, lowered, source)


def _slopes(costs: ColumnCosts, place: Ints, row: Ints, term: Ints, weight: Floats) -> Entries:
    """Of these weighted terms in these rows: -down on the segments before a point, and up after."""
    pairs, pair = np.unique(row * len(place) + costs.column[term], return_inverse=True)
    pair_row, pair_column = np.divmod(pairs, len(place))
    counts = np.diff(place)[pair_column]
    owner, columns = ranges(place[pair_column], counts)
    first_after = (
        (np.cumsum(counts) - counts)[pair] + term + 1 + (costs.column - place[costs.column])[term]
    )
    rising = np.bincount(first_after, weight * costs.up[term], len(owner))
    falling = np.bincount(first_after - 1, weight * costs.down[term], len(owner))
    # Running totals within each pair, by doubling, so that no pair rounds another's.
    for step in 2 ** np.arange(int(counts.max(initial=1) - 1).bit_length()):
        is_same = owner[step:] == owner[:-step]
        rising[step:] += is_same * rising[:-step]
        falling[:-step] += is_same * falling[step:]
    return pair_row[owner], columns, np.asarray(rising - falling, float)


def _values_at(costs: ColumnCosts, points: Floats) -> Floats:
    return replace(costs, column=np.arange(costs.count)).values(points)


def _repeated(risk: RiskMap, source: Ints) -> RiskMap:
    """The map of columns that add up to the original ones. Rows keep their order."""
    first, end = np.searchsorted(source, [risk.first, risk.first + risk.dense.shape[1]])
    count = len(risk.diagonal_column)
    parts = risk.diagonal_value, risk.diagonal_column, np.arange(count + 1)
    rest = sp.vstack([risk.sparse, sp.csr_array(parts, shape=(count, risk.n))], format="csr")
    return replace(
        risk,
        dense=risk.dense[:, source[first:end] - risk.first],
        first=int(first),
        sparse=rest[:, source],
        diagonal_column=source[:0],
        diagonal_value=np.zeros(0),
    )
