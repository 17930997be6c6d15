"""The cutting-plane method on one box: solve the LP, separate, and solve it again."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.lp import basis, dual_simplex, pool, separators
from cvxpy_persp.integer.lp.dual_simplex import INFEASIBLE, NO_ROOM, OPTIMAL, PAUSED, TROUBLE
from cvxpy_persp.integer.lp.formulation import Formulation
from cvxpy_persp.integer.lp.lp import LinearProgram, is_unbounded, proved_bound, restart
from cvxpy_persp.integer.lp.pool import CutPool
from cvxpy_persp.integer.lp.separators import Separators
from cvxpy_persp.linalg.vectors import dot

_OLDEST = 8  # rounds that a cut may stay slack; to find it again costs less than to keep it
_ACTIVE, _LARGEST_DENSE = 0.25, 150  # a guess at the share of inequalities in the basis; its order
_WORTH_A_PIVOT = 5e-3  # the violation of a cut, at a node that will be branched on anyway
_MOST_ROUNDS = 1000
# A round has stalled if it gains less than these shares of the objective, and of the node's gap.
_LEAST_GAIN, _LEAST_GAIN_OF_GAP = 1e-5, 0.2
_TYPICAL_GAP = 0.01  # stands in for a wider one
_ROOT_STALLS = 5  # in a row; below the root, one is enough
_MOST_PIVOTS, _MOST_PIVOTS_EACH = 20_000, 200  # on one box, and for each row and column
# The costs' perturbation: far inside the gap, and yet above rounding.
_SHARE_OF_GAP, _PERTURBATIONS = 1e-3, (1e-9, 1e-7)


class CuttingPlanes(Record):
    lp: LinearProgram
    separators: Separators
    columns: int
    source: Ints  # the model's column for each of the LP's, after ONE
    integers: int
    integer: Ints  # of the LP's columns
    # Columns that a cone makes zero where an integer is, which no tangent can; and their bounds.
    switches: int
    switch: Ints
    switched: Ints
    lo: Floats
    hi: Floats
    least_size: float  # of the objective
    last_trouble: int  # the tree's count of nodes when the LP last failed
    # The current box. These must outlast a pause.
    is_root: bool
    rounds: int
    stalls: int
    value: float
    bound: float
    point: Floats  # the last whole solution of an LP, or else the first solution

    def __init__(self, formulation: Formulation, mip_gap: float) -> None:
        super().__init__()
        f, perturbation = formulation, float(np.clip(_SHARE_OF_GAP * mip_gap, *_PERTURBATIONS))
        cuts = CutPool(*f.rows(), f.unit)
        terms = sum(len(group.epigraphs) for group in f.squares)
        is_sparse = terms + np.where(cuts.lo == cuts.hi, 1.0, _ACTIVE).sum() > _LARGEST_DENSE
        self.lp = LinearProgram(cuts, f.cost, f.lo, f.hi, perturbation, bool(is_sparse))
        self.lp.least, self.lp.most = f.implied
        self.separators = Separators(f)
        self.columns, self.source = len(f.source), f.source
        self.integers, self.integer = len(f.integer), f.integer
        self.switches, (self.switch, self.switched) = f.switches.shape[1], f.switches.copy()
        self.lo, self.hi = f.lo, f.hi
        self.point = np.zeros(self.lp.n)

    def make_room(self) -> None:
        self.lp.pool.reserve(self.separators.cuts, self.separators.entries)
        self.lp.basis.reserve(self.lp.pool.entry_room)


@entry
def start(c: CuttingPlanes, is_root: bool) -> None:
    """Begin on the box that the LP holds."""
    restart(c.lp)
    c.is_root, c.value = is_root, -math.inf
    c.rounds = c.stalls = c.lp.pivots = 0


@entry
def solve(c: CuttingPlanes, cutoff: float, work_limit: int) -> int:
    """Call it again after PAUSED, or NO_ROOM and `make_room`. The bound holds at any time."""
    lp = c.lp
    lp.work = lp.pool.work = lp.basis.work = 0
    outcome = _add_cuts(c, cutoff, work_limit)
    is_cycling = lp.pivots > _MOST_PIVOTS + _MOST_PIVOTS_EACH * (lp.n + lp.pool.permanent)
    c.bound = math.inf if outcome == INFEASIBLE else proved_bound(lp)
    if c.bound == -math.inf and outcome != TROUBLE:  # rounding has left a free column with a cost
        restart(lp)
        dual_simplex.optimise(lp, cutoff, work_limit)
        c.bound = proved_bound(lp)
    if outcome == NO_ROOM or (outcome == PAUSED and not is_cycling):
        return outcome
    if outcome == PAUSED or outcome == TROUBLE or (c.is_root and is_unbounded(lp, c.bound)):
        basis.empty(lp.basis, lp.pool)
        return TROUBLE
    return outcome


@kernel
def _add_cuts(c: CuttingPlanes, cutoff: float, work_limit: int) -> int:
    lp, s = c.lp, c.separators
    while pool.has_room(lp.pool, s.cuts, s.entries):
        outcome = dual_simplex.optimise(lp, cutoff, work_limit)
        if outcome != OPTIMAL:
            return outcome
        is_whole = _is_whole(c)
        if c.is_root and (is_whole or c.rounds == 0):
            for j in range(lp.n):
                c.point[j] = lp.x[j]
        if (_has_tailed_off(c, cutoff) and not is_whole) or c.rounds >= _MOST_ROUNDS:
            return OPTIMAL
        pool.age_out(lp.pool, _OLDEST, lp.basis.row)
        lp.pool.least_violation = pool.LEAST_VIOLATION if is_whole or c.is_root else _WORTH_A_PIVOT
        if separators.separate(s, lp.pool, lp.x) == 0:
            return OPTIMAL
        c.rounds += 1
    return NO_ROOM


@kernel
def _is_whole(c: CuttingPlanes) -> bool:
    for k in range(c.integers):
        value = c.lp.x[c.integer[k]]
        if abs(value - np.rint(value)) > tolerances.INTEGRALITY:
            return False
    return True


@kernel
def _has_tailed_off(c: CuttingPlanes, cutoff: float) -> bool:
    """Whether the last rounds have hardly raised the bound."""
    before, c.value = c.value, dot(c.lp.cost, 0, c.lp.x, 0, c.lp.n)
    size = abs(c.value) + c.least_size
    gap = 0.0 if c.is_root else min(cutoff - c.value, _TYPICAL_GAP * size)
    has_stalled = c.value - before <= max(_LEAST_GAIN * size, _LEAST_GAIN_OF_GAP * gap)
    c.stalls = c.stalls + 1 if has_stalled else 0
    return c.stalls >= (_ROOT_STALLS if c.is_root else 1)
