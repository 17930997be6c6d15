"""What each risk has: a weight in the objective, a constant limit, or else an epigraph variable."""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.program import NORM, SQUARE
from cvxpy_persp.presolve import proportional
from cvxpy_persp.presolve.workspace import AT_MOST, Workspace

_NONE = np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Limits:
    """Rows  alpha s + beta s^2 <= room  of one risk s."""

    rows: Ints
    risk: Ints
    sigma: Floats
    slope: Floats  # in s, at sigma


@dataclass(frozen=True, eq=False)
class RiskUses:
    """Column cones[k] stands for (ratio[k] s)^power[k], where s is risk number risk[k]."""

    cones: Ints
    risk: Ints
    ratio: Floats
    power: Ints
    leaders: Ints  # for each risk, the place in `cones` of the one whose body it has
    omega: Floats
    gamma: Floats
    limits: Limits
    epigraph_power: Ints  # 0 for a risk with no epigraph variable


def find(work: Workspace) -> RiskUses:
    """Norms in the objective come first, then its square, and then the rest as they were read."""
    row, column, _ = work.triplets()
    cones = ((work.kind == NORM) | (work.kind == SQUARE)).nonzero()[0]
    if len(cones) > 1:
        rank = np.full(work.n, SQUARE + 1)
        rank[column[row == 0]] = work.kind[column[row == 0]]
        cones = cones[np.argsort(rank[cones], kind="stable")]
    if not work.simplifies:
        return _classify(work, cones, np.arange(len(cones)), np.ones(len(cones)))
    return _classify(work, cones, *proportional.find(work, cones))


def _classify(work: Workspace, cones: Ints, leader: Ints, scale: Floats) -> RiskUses:
    leaders = (leader == np.arange(len(cones))).nonzero()[0]
    risk, count = leaders.searchsorted(leader), len(leaders)
    ratio = np.divide(scale, scale[leader], out=np.ones(len(cones)), where=scale > 0)
    power = np.where(work.kind[cones] == SQUARE, 2, 1)
    place = np.full(work.n, -1)
    place[cones] = np.arange(len(cones))
    row, column, value = work.triplets()
    at = (place[column] >= 0).nonzero()[0]
    row, k = row[at], place[column[at]]
    # Each use of a risk, or of its square, has a slot: 2 risk + power - 1.
    slot, weight = (2 * risk + power - 1)[k], value[at] * (ratio**power)[k]
    omega, gamma = sums(slot, weight * (row == 0), 2 * count).reshape(-1, 2).T.copy()
    limits, epigraph_power = (
        Limits(_NONE, _NONE, np.zeros(0), np.zeros(0)),
        np.zeros(count, np.int64),
    )
    if row.any():
        owner = np.zeros(work.lines.size, np.int64)
        owner[row] = risk[k]
        is_own = np.bincount(row[owner[row] == risk[k]], minlength=len(owner)) == work.counts
        is_limit = (is_own & (work.role == AT_MOST))[row]
        needs = np.bincount(slot[~is_limit & (row > 0)], minlength=2 * count).reshape(-1, 2) > 0
        if (apart := (needs[:, 0] & needs[:, 1])[risk] & (power != power[leader])).any():
            # A risk has one epigraph variable, so its square becomes a risk of its own.
            first = np.full(count, len(cones))
            np.minimum.at(first, risk[apart], np.flatnonzero(apart))
            return _classify(work, cones, np.where(apart, first[risk], leader), scale)
        epigraph_power = needs @ np.array([1, 2])
        if is_limit.any():
            rows, use = np.unique(row[is_limit], return_inverse=True)
            parts = sums(2 * use + slot[is_limit] % 2, weight[is_limit], 2 * len(rows))
            limits = _limits(rows, owner[rows], parts.reshape(-1, 2), -work.lines.offset[rows])
    return RiskUses(cones, risk, ratio, power, leaders, omega, gamma, limits, epigraph_power)


def _limits(rows: Ints, risk: Ints, weights: Floats, room: Floats) -> Limits:
    alpha, beta = weights.T
    slope = np.sqrt(alpha * alpha + 4 * beta * np.maximum(room, 0.0))
    sigma = np.divide(2 * room, alpha + slope, out=np.where(room < 0, -1.0, 0.0), where=room > 0)
    return Limits(rows, risk, sigma, slope)
