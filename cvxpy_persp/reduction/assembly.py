"""From a system of rows and cones to a Model."""

import math
from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.penalty import Penalty
from cvxpy_persp.core.polyhedron import Polyhedron
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.core.risks import Risks
from cvxpy_persp.reduction import epigraphs
from cvxpy_persp.reduction.polyhedra import RowMap, build_polyhedron
from cvxpy_persp.reduction.quoting import quote
from cvxpy_persp.reduction.single_risk import SingleRisk
from cvxpy_persp.reduction.system import Rows, System


@dataclass(frozen=True, eq=False)
class Limit:
    """The row that limits the risk to sigma, and its slope in s there."""

    sigma: float = math.inf
    row: int = -1
    slope: float = 0.0


@dataclass(frozen=True, eq=False)
class Layout:
    """Everything about a model that depends on the rows alone."""

    rows: Rows
    polyhedron: Polyhedron
    row_map: RowMap
    kept: Ints  # the system's column for each of the model's, the head aside
    place: Ints  # the reverse, with -1 for a column that is gone
    integer: Ints
    limit: Limit
    head_power: int  # 0 if there is no head
    has_risk: bool


@dataclass(frozen=True, eq=False)
class Assembly:
    """A model, with what it takes to carry its solution back."""

    model: Model
    original: System
    reduced: System
    definitions: list[epigraphs.Definition]
    layout: Layout
    risk: SingleRisk


def assemble(system: System, sense: float, before: Assembly | None) -> Assembly:
    """Parts of the model `before` that have not changed are used again, as the same objects."""
    reduced, definitions = epigraphs.eliminate(system)
    is_cone = epigraphs.cone_flags(reduced)
    single = SingleRisk(reduced.cones, is_cone)
    omega, gamma = single.weights(reduced.c)
    if before and before.layout.rows is reduced.rows and not before.layout.has_risk:
        layout = before.layout
    else:
        gone = is_cone.copy()
        gone[[definition.column for definition in definitions]] = True
        layout = _lay_out(reduced.rows, is_cone, gone, single, before)
    n = len(layout.polyhedron.lo)
    same_columns = (
        before
        and before.model.n == n
        and (layout is before.layout or np.array_equal(layout.kept, before.layout.kept))
    )
    if before and same_columns and _same_map(single.body, before.risk.body):
        risk = before.model.risk
    else:
        risk = _as_risk(single.body or Affine.constant(np.zeros(0)), layout.place, n)
    c = np.zeros(n)
    c[: len(layout.kept)] = reduced.c[layout.kept]
    head = n - 1 if layout.head_power else None
    penalty = Penalty(omega, gamma, layout.limit.sigma)
    risks = Risks.single(risk, penalty, head, layout.head_power or 1)
    model = Model(c, risks, layout.polyhedron, layout.integer, offset=reduced.offset, sense=sense)
    return Assembly(model, system, reduced, definitions, layout, single)


def _same_map(a: Affine | None, b: Affine | None) -> bool:
    if a is b or a is None or b is None:
        return a is b
    ours, theirs = (
        [m.offset, m.rows, m.columns, m.values, *(part for block in m.blocks for part in block)]
        for m in (a, b)
    )
    return len(ours) == len(theirs) and all(
        p is q or np.array_equal(p, q) for p, q in zip(ours, theirs, strict=True)
    )


def _lay_out(
    rows: Rows, is_cone: Flags, gone: Flags, single: SingleRisk, before: Assembly | None
) -> Layout:
    row, column, value = rows.map.entries
    offset, on_cone = rows.map.offset.copy(), is_cone[column]
    kept = np.flatnonzero(~gone)
    place = np.where(gone, -1, np.cumsum(~gone) - 1)
    has_others = np.bincount(row[~on_cone], minlength=len(offset)) > 0
    limit, powers = Limit(), set()
    head_rows, head_values = [], []
    for i in np.unique(row[on_cone]):
        mine = on_cone & (row == i)
        if (value[mine] <= 0).all() or offset[i] == -np.inf:
            continue  # what is left of an epigraph variable's lower bound, or no limit at all
        alpha, beta = single.weights(
            np.bincount(column[mine], value[mine], len(gone)).astype(float)
        )
        if has_others[i]:
            powers |= {power for power, weight in ((1, alpha), (2, beta)) if weight}
            head_rows.append(i)
            head_values.append(alpha + beta)
        elif alpha or beta:
            room, offset[i] = -float(offset[i]), 0.0
            slope = math.sqrt(alpha * alpha + 4 * beta * max(room, 0.0))
            sigma = -1.0 if room < 0 else 2 * room / (alpha + slope) if room else 0.0
            if sigma < limit.sigma:
                limit = Limit(sigma, int(i), slope)
    if len(powers) > 1:
        raise OutsideClassError(
            f"{quote(single.source)} and its square are both limited by terms that depend on "
            "the variables; only one of the two can be"
        )
    lo, hi = rows.lo[kept], rows.hi[kept]
    entries = row[~on_cone], place[column[~on_cone]], value[~on_cone]
    if powers or not len(kept):  # a model needs a column, even if it is fixed
        lo, hi = np.append(lo, 0.0), np.append(hi, np.inf if powers else 0.0)
    if powers:
        entries = (
            np.append(entries[0], head_rows),
            np.append(entries[1], np.full(len(head_rows), len(kept))),
            np.append(entries[2], head_values),
        )
    previous = before.model.polyhedron.matrix if before else None
    polyhedron, row_map = build_polyhedron(entries, offset, rows.is_equality, (lo, hi), previous)
    power = powers.pop() if powers else 0
    integer = place[rows.integer]
    return Layout(
        rows, polyhedron, row_map, kept, place, integer, limit, power, bool(on_cone.any())
    )


def _as_risk(body: Affine, place: Ints, n: int) -> RiskMap:
    entries = body.rows, place[body.columns], body.values
    blocks = [block._replace(columns=place[block.columns]) for block in body.blocks]
    if not blocks or not all(block.matrix.size for block in blocks):
        rows, columns, values = body.entries
        return RiskMap.from_entries(n, body.offset, (rows, place[columns], values))
    is_dense = np.zeros(body.size, bool)
    for first_row, _, matrix in blocks:
        is_dense[first_row : first_row + len(matrix)] = True
    shared = is_dense[body.rows]
    columns = np.concatenate([entries[1][shared], *(block.columns for block in blocks)])
    first, end = int(columns.min()), int(columns.max()) + 1
    dense: Floats = blocks[0].matrix
    if len(blocks) > 1 or shared.any() or not np.array_equal(columns, np.arange(first, end)):
        at = np.cumsum(is_dense) - 1
        dense = np.zeros((at[-1] + 1, end - first), order="F")
        for first_row, block_columns, matrix in blocks:
            target = dense[at[first_row] : at[first_row] + len(matrix)]
            if len(np.unique(block_columns)) == len(block_columns):
                target[:, block_columns - first] += matrix
            else:
                np.add.at(target.T, block_columns - first, matrix.T)
        np.add.at(dense, (at[body.rows[shared]], entries[1][shared] - first), body.values[shared])
        entries = entries[0][~shared], entries[1][~shared], entries[2][~shared]
    return RiskMap.from_entries(n, body.offset, entries, (np.flatnonzero(is_dense), first, dense))
