"""Dives from the root to a point: fix the binaries that are nearly decided, solve, and repeat.

A dive that runs into an empty node backtracks. Whole numbers with a wide range, such as lots, are
rounded last, with a margin on the rows that rounding breaks.
"""

import math

import numpy as np

from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.integer.probe import Probe, Solved
from cvxpy_persp.integer.qp.hull.relaxation import HullNodes

_WIDER = 1.3  # a point's risk may differ from the root's by this factor
_BATCH = 0.25  # share of the fractional variables that one step may fix
_CLEAR = 0.2  # each of them must be this near to its value
_MANY = 40  # fractional binaries, from which a batch need not be clear
_FEW = 4  # whole numbers, that are all rounded at once
_PROGRESS = 0.8  # a step that leaves more than this share of them fractional has stalled
_REPAIRS = 12


def dive(
    probe: Probe,
    model: Model,
    cutoff: float,
    budget: float,
    rng: np.random.Generator | None = None,
) -> Solved | None:
    """A node whose solution is whole, if one turns up within this work. `rng` varies the dive."""
    limit, root, tree = probe.work + budget, probe.root, probe.tree
    words = root.words.copy()
    low, high = words[: 2 * tree.intervals].reshape(-1, 2).T
    low[:], high[:] = low / _WIDER, np.minimum(high * _WIDER, model.risks.sigma[: len(high)])
    root = root._replace(words=words, bound=-math.inf)
    is_binary = root.hi - root.lo <= 1
    pending, small = [(root, root.lo, root.hi)], 0
    tree.keeps_intervals = True
    try:
        while pending and probe.work < limit:
            node = probe.solve(*pending.pop(), cutoff)
            if node is None or node.estimate >= cutoff:
                continue
            if tree.total in node.fractional:
                x, total = node.x[tree.total], np.array([tree.total])
                further = np.floor(x) + np.ceil(x) - np.rint(x)
                pending += [(node, *_fixed(node, total, value)) for value in (further, np.rint(x))]
            elif len(binaries := node.fractional[is_binary[node.fractional]]):
                # Small values may be what the smoothing leaves, unless they keep coming back.
                small = (small + 1) * (node.x[binaries].max() < _CLEAR)
                pending += [(node, *box) for box in _children(node, binaries, rng, small % 3 > 0)]
            elif not len(node.fractional):
                return node
            elif leaf := _round_whole_numbers(probe, node, model.integer, cutoff, limit):
                return leaf
        return None
    finally:
        tree.keeps_intervals = False


def _children(
    node: Solved, binaries: Ints, rng: np.random.Generator | None, may_clear: bool
) -> list[tuple[Floats, Floats]]:
    """Boxes, of which the last is tried first. If a batch fails its surest member goes alone."""
    x = node.x[binaries]
    doubt = 1 - x if rng is None else 1 - x * rng.uniform(0.6, 1, len(x))
    order = np.argsort(doubt, kind="stable")
    count = min(int(_BATCH * len(x)), int(np.count_nonzero(1 - x < _CLEAR)))
    boxes = [_fixed(node, binaries[order[:1]], value) for value in (0.0, 1.0)]
    if len(x) > _MANY:
        surest = np.argsort(np.minimum(x, 1 - x), kind="stable")[: int(_BATCH * len(x))]
        boxes.append(_fixed(node, binaries[surest], np.rint(x[surest])))
    elif count > 1:
        boxes.append(_fixed(node, binaries[order[:count]], 1.0))
    elif may_clear and x.max() < _CLEAR:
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
            words = solver.keep_margins(margins, node.words)
            last = _round_in_batches(probe, start._replace(words=words), limit)
            if last is None:
                return None
            solver.keep_margins(0 * margins, words)
            last.words[: 2 * probe.tree.intervals] = node.words[: 2 * probe.tree.intervals]
            box = _fixed(last, integer, np.rint(last.x[integer]))
            if leaf := probe.solve(last._replace(bound=-math.inf), *box, math.inf, False):
                return leaf if leaf.estimate < cutoff else None
            margins += solver.violations()
        return None
    finally:
        solver.keep_margins(0 * margins, node.words)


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
