"""Dives from the root to a point: fix the binaries that are nearly decided, solve, and repeat.

A dive that runs into an empty node backtracks. Whole numbers with a wide range, such as lots, are
rounded last, with a margin on the rows that rounding breaks.
"""

import math

import numpy as np

from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.integer.probe import Probe, Solved
from cvxpy_persp.integer.qp.hull.relaxation import HullNodes

_WIDER = 1.3  # a point's risk may differ from the root's by this factor
_CONTENDERS = 60  # blocks that may switch on in the first dive, beside those that are fractional
_NOISE = 0.4  # in the values that later dives go by
_MANY, _BATCH = 40, 0.25  # of so many fractional binaries, this share is rounded at once
_CHEAP = 1e-4  # of the objective: after a step that costs less, the next fixes twice as many
_CLEAR = 0.2  # a binary below this is nearly off
_FEW = 4  # whole numbers, that are all rounded at once
_PROGRESS = 0.8  # a step that leaves more than this share of them fractional has stalled
_REPAIRS = 12


def dive(
    probe: Probe, model: Model, cutoff: float, budget: float, number: int = 0
) -> Solved | None:
    """A node whose solution is whole, if one turns up within this work. `number` varies it."""
    limit, tree, rng = probe.work + budget, probe.tree, np.random.default_rng(number)
    is_binary, noise = probe.root.hi - probe.root.lo <= 1, _NOISE * (number > 0)
    # Under a cost a wide chord only misprices a point, but under a limit it hides a violation.
    tree.keeps_intervals, batch, small = not model.risks.has_epigraphs, 1, 0
    try:
        pending = [_start(probe, model, is_binary, _CONTENDERS * 3 ** (number % 3))]
        while pending and probe.work < limit:
            parent, lo, hi = pending.pop()
            node = probe.solve(parent, lo, hi, cutoff)
            if node is None or node.estimate >= cutoff:
                batch = 1
                continue
            is_cheap = node.bound - parent.bound < _CHEAP * abs(node.bound + model.offset)
            batch = 2 * batch if is_cheap else 1
            if tree.total in node.fractional:
                x, total = node.x[tree.total], np.array([tree.total])
                further = np.floor(x) + np.ceil(x) - np.rint(x)
                pending += [(node, *_fixed(node, total, value)) for value in (further, np.rint(x))]
            elif len(binaries := node.fractional[is_binary[node.fractional]]):
                # Small values may be what the smoothing leaves, unless they keep coming back.
                small = (small + 1) * (node.x[binaries].max() < _CLEAR)
                x = node.x[binaries] * rng.uniform(1 - noise, 1, len(binaries))
                pending += [
                    (node, *box) for box in _children(node, binaries, x, batch, small % 3 > 0)
                ]
            elif not len(node.fractional):
                return node
            elif leaf := _round_whole_numbers(probe, node, model.integer, cutoff, limit):
                return leaf
        return None
    finally:
        tree.keeps_intervals = False


def _start(
    probe: Probe, model: Model, is_binary: Flags, contenders: int
) -> tuple[Solved, Floats, Floats]:
    """The root with wider intervals, and a box that fixes the blocks furthest from changing.

    Among thousands of names another always takes the place of one that was rounded away.
    """
    root, warm = probe.root, probe.root.warm.copy()
    low, high = warm[: 2 * probe.tree.intervals].reshape(-1, 2).T
    low[:], high[:] = low / _WIDER, np.minimum(high * _WIDER, model.risks.sigma[: len(high)])
    wider, binaries = root._replace(warm=warm, bound=-math.inf), model.integer
    binaries = binaries[is_binary[binaries]]
    contenders += 2 * int(np.count_nonzero(is_binary[root.fractional]))
    if len(binaries) <= 2 * contenders or not probe.solve(root, root.lo, root.hi, math.inf):
        return wider, root.lo, root.hi
    assert isinstance(probe.solver, HullNodes)
    settled = binaries[(probe.solver.ranks()[binaries] >= contenders) & (root.x[binaries] == 0)]
    return wider, *_fixed(root, settled, 0.0)


def _children(
    node: Solved, binaries: Ints, x: Floats, batch: int, may_clear: bool
) -> list[tuple[Floats, Floats]]:
    """Boxes, of which the last is tried first. If a batch fails the largest binary goes alone."""
    order = np.argsort(-x, kind="stable")
    boxes = [_fixed(node, binaries[order[:1]], value) for value in (0.0, 1.0)]
    if len(x) > _MANY:
        surest = np.argsort(np.minimum(x, 1 - x), kind="stable")[: int(_BATCH * len(x))]
        boxes.append(_fixed(node, binaries[surest], np.rint(x[surest])))
    elif (count := min(batch, int(np.count_nonzero(x > 2 * _CLEAR)))) > 1:
        boxes.append(_fixed(node, binaries[order[:count]], 1.0))
    elif may_clear:
        boxes.append(_fixed(node, binaries, 0.0))
    return boxes


def _fixed(node: Solved, columns: Ints, values: Floats | float) -> tuple[Floats, Floats]:
    lo, hi = node.lo.copy(), node.hi.copy()
    lo[columns] = hi[columns] = np.clip(values, lo[columns], hi[columns])
    return lo, hi


def _round_whole_numbers(
    probe: Probe, node: Solved, integer: Ints, cutoff: float, limit: float
) -> Solved | None:
    """With the binaries fixed. Those left free make up for the ones rounded before them."""
    solver, binaries = probe.solver, integer[(probe.root.hi - probe.root.lo)[integer] <= 1]
    assert isinstance(solver, HullNodes)
    lo, hi = _fixed(node, binaries, np.rint(node.x[binaries]))
    start, margins = node._replace(lo=lo, hi=hi), 0 * solver.violations()
    try:
        for _ in range(_REPAIRS):
            warm = solver.keep_margins(margins, node.warm)
            last = _round_in_batches(probe, start._replace(warm=warm), limit)
            if last is None:
                return None
            solver.keep_margins(0 * margins, warm)
            last.warm[: 2 * probe.tree.intervals] = node.warm[: 2 * probe.tree.intervals]
            box = _fixed(last, integer, np.rint(last.x[integer]))
            if leaf := probe.solve(last._replace(bound=-math.inf), *box, math.inf, False):
                return leaf if leaf.estimate < cutoff else None
            margins += solver.violations()
        return None
    finally:
        solver.keep_margins(0 * margins, node.warm)


def _round_in_batches(probe: Probe, start: Solved, limit: float) -> Solved | None:
    node, before = probe.solve(start, start.lo, start.hi, math.inf), math.inf
    while node and _FEW < len(node.fractional) < _PROGRESS * before and probe.work < limit:
        x, before = node.x[node.fractional], len(node.fractional)
        nearest = node.fractional[np.argsort(np.abs(x - np.rint(x)), kind="stable")[: before // 2]]
        child = probe.solve(node, *_fixed(node, nearest, np.rint(node.x[nearest])), math.inf)
        if child is None:
            break
        node = child
    return node if probe.work < limit else None
