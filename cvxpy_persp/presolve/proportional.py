"""Cones whose bodies have proportional norms are one risk, however each was written."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.affine import Affine, Entries
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.groups import matches, sums
from cvxpy_persp.presolve.postsolve import PrimalDual, Record
from cvxpy_persp.presolve.workspace import Workspace

# Two quadratic forms that agree this well at a few random points agree everywhere.
_POINTS, _AGREEMENT = 4, 1e-13
_FEW_GROUPS = (
    4  # each takes a pass over the dense blocks, which is faster than listing their entries
)
# Multipliers this near to the residual's direction are off the cone's tip.
_PARALLEL = 1e-9


def find(work: Workspace, cones: Ints) -> tuple[Ints, Floats]:
    """For each cone, the first that it is proportional to, and its norm at a point of that group.

    A column that is too small to show at one point may be all that tells two cones apart. So a
    group stands only once it has agreed at points drawn in its own units.
    """
    count = len(cones)
    leader, scale = np.zeros(count, np.int64), np.ones(count)
    if count <= 1:
        return leader, scale
    owner, lines = work.bodies(cones)
    body = work.lines.taken(lines)
    offsets = np.sqrt(sums(owner, body.offset**2, count))
    while (is_shared := np.bincount(leader)[leader] > 1).any():
        images = _images(body, np.where(is_shared, leader, -1)[owner], work.n)
        norms = np.sqrt([sums(owner, part * part, count) for part in images])
        scale = np.where(is_shared, norms.sum(axis=0), scale)
        cosine = sums(owner, images[0] * body.offset, count) / (scale * offsets + 1e-300)
        marks = np.vstack([norms / scale, np.log(offsets / scale + 1e-300), cosine])
        order = np.lexsort((np.linspace(1, 2, len(marks)) @ marks, leader))
        steps = np.abs(np.diff(np.vstack([marks, leader])[:, order]))
        is_new = np.append(True, ~(steps <= _AGREEMENT).all(axis=0))
        before, leader = leader, np.empty(count, np.int64)
        leader[order] = np.minimum.reduceat(order, np.flatnonzero(is_new))[np.cumsum(is_new) - 1]
        if (leader == before).all():
            break
    return leader, scale


def _images(body: Affine, group: Ints, n: int) -> Floats:
    """Of random points, for which each group of lines has columns of length one. -1 is no group."""
    points = np.random.default_rng(0).standard_normal((_POINTS, n))
    groups = np.unique(group[group >= 0])
    if len(groups) > _FEW_GROUPS:
        flat = body.with_blocks_if(lambda block: group[block.rows].max() < 0)
        rows, columns, values = flat.rows, flat.columns, flat.values
        _, place = np.unique(group[rows] * n + columns, return_inverse=True)
        values = values / (np.sqrt(np.bincount(place, values**2))[place] + 1e-300)
        return np.array([sums(rows, values * x[columns], body.size) for x in points])
    blocks = tuple(block._replace(matrix=np.square(block.matrix)) for block in body.blocks)
    squared = Affine(body.offset, body.rows, body.columns, body.values**2, blocks)
    images = np.zeros((_POINTS, body.size))
    for is_own in group == groups[:, None]:
        sizes = np.sqrt(squared.adjoint(1.0 * is_own, n))
        images += [is_own * body.linear(x) for x in points / np.where(sizes > 0, sizes, 1.0)]
    return images


@dataclass(frozen=True, eq=False)
class Sharing(Record):
    """A risk's multipliers u, held by its first cone, are shared out by each cone's slope."""

    lines: Affine
    line_owner: Ints
    cones: Ints
    leader: Ints  # as a place in `cones`
    ratio: Floats
    power: Ints

    def restore_multipliers(self, point: PrimalDual) -> None:
        count, leader, y = len(self.cones), self.leader, point.y
        owner, lines = matches(self.line_owner, self.cones)
        r, u = self.lines.at(point.x)[lines], y[lines]
        s, size = (np.sqrt(sums(owner, part * part, count)) for part in (r, u))
        prices = np.maximum(point.reduced_costs(self.lines)[self.cones], 0.0)
        slopes = prices * self.ratio * np.where(self.power == 2, 2 * s, 1.0)
        is_leader = leader == np.arange(count)
        slopes[is_leader & (sums(leader, slopes, count) == 0)] = 1.0
        share = slopes / sums(leader, slopes, count)[leader] / self.ratio
        direction = r / np.where(s > 0, s, 1.0)[owner]
        aside = np.sqrt(sums(owner, (u - size[owner] * direction) ** 2, count))
        turned = np.where(is_leader[owner], u, size[leader][owner] * direction)
        if (is_at_tip := ~is_leader & (share > 0) & (aside > _PARALLEL * size)[leader]).any():
            own, tips = is_at_tip[owner], np.flatnonzero(is_at_tip)
            pair, first = matches(owner, leader[tips])
            source, target = self.lines.taken(lines[first]), self.lines.taken(lines[own])
            unit = u[first] / size[leader[tips]][pair]
            solved = _turned(source, unit, pair, target, np.searchsorted(tips, owner[own]))
            turned[own] = solved * (size[leader] * self.ratio)[owner[own]]
        y[lines] = share[owner] * turned


def _turned(source: Affine, u: Floats, pair: Ints, target: Affine, target_pair: Ints) -> Floats:
    """For each pair of cones, the least multipliers of the target that do what u does."""
    from scipy.sparse.linalg import lsqr

    def entries(body: Affine) -> Entries:
        """The offset is column 0."""
        rows, columns, values = body.entries
        every = np.arange(body.size)
        return np.append(rows, every), np.append(columns + 1, 0 * every), np.r_[values, body.offset]

    (i, j, a), (k, column, b) = entries(source), entries(target)
    keys = np.append((pair[i] << 32) + j, (target_pair[k] << 32) + column)
    _, equation = np.unique(keys, return_inverse=True)
    first, second, count = equation[: len(i)], equation[len(i) :], equation.max() + 1
    scales = 1 / np.maximum(np.sqrt(sums(second, b * b, count)), 1e-150)
    matrix = sp.csr_array((b * scales[second], (second, k)), shape=(count, target.size))
    wanted = sums(first, a * u[i], count) * scales * (scales < 1e150)
    return np.asarray(lsqr(matrix, wanted, atol=1e-14, btol=1e-14, conlim=0)[0])
