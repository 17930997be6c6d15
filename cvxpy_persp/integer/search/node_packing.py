"""How a node is packed into a row of the queue.

A row is a header, the relaxation's warm-start data, two bits for each of its statuses, and then
both bounds of each integer variable in as few bits as its range needs.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.search import domain
from cvxpy_persp.integer.search.domain import Domain
from cvxpy_persp.integer.search.node import Node
from cvxpy_persp.integer.search.node_queue import NodeQueue

BOUND, TAU, BRANCHED, DISTANCE, PARENT, DEPTH, HEADER = range(7)

_STATUSES_PER_WORD = 31  # the sign bit stays clear
_ENDLESS_BITS = 50  # for a variable without a bound; the extreme codes mean infinity


class Packing(Record):
    width: int  # of a row
    warm_size: int
    statuses: int
    status_words: int
    field: Ints  # for each integer bound, 64 times its word plus its shift
    mask: Ints  # for each integer variable
    zero: Floats  # the value of code 0
    is_endless: Ints
    work: int  # of packing or unpacking once

    def __init__(self, root: Domain, statuses: int, warm_size: int) -> None:
        super().__init__()
        self.warm_size, self.statuses = warm_size, statuses
        self.status_words = -(-statuses // _STATUSES_PER_WORD)
        lo, hi = root.lo[root.integer], root.hi[root.integer]
        endless = hi - lo >= 2.0 ** (_ENDLESS_BITS - 2)
        self.is_endless = endless.astype(np.int64)
        bits = np.where(endless, _ENDLESS_BITS, np.frexp(np.where(endless, 0, hi - lo))[1])
        self.mask = (1 << bits.astype(np.int64)) - 1
        self.zero = np.where(endless, -(2.0 ** (_ENDLESS_BITS - 1)), lo)
        at, fields = 64 * (HEADER + warm_size + self.status_words), []
        for width in np.repeat(bits, 2).tolist():
            if at % 64 + width > 63:
                at += -at % 64
            fields.append(at)
            at += width
        self.field, self.width = np.array(fields), at // 64 + 1
        self.work = 10 * root.integers + 2 * statuses + warm_size


@kernel
def pack(p: Packing, node: Node, d: Domain, queue: NodeQueue, at: int) -> None:
    """Write the node and its bounds to the row that starts at this word."""
    words, reals, first_status = queue.words, queue.reals, at + HEADER + p.warm_size
    for word in range(first_status, at + p.width):
        words[word] = 0
    reals[at + BOUND], reals[at + TAU], reals[at + DISTANCE] = node.bound, node.tau, node.distance
    words[at + BRANCHED], words[at + PARENT] = node.branched, node.parent
    words[at + DEPTH] = node.depth
    for word in range(p.warm_size):
        reals[at + HEADER + word] = node.warm[word]
    for word in range(p.status_words):
        packed, first = 0, _STATUSES_PER_WORD * word
        for j in range(min(_STATUSES_PER_WORD, p.statuses - first)):
            packed |= min(node.status[first + j], 3) << (2 * j)
        words[first_status + word] = packed
    for k in range(d.integers):
        j, top = d.integer[k], float(p.mask[k])
        lo, hi = min(max(d.lo[j] - p.zero[k], 0.0), top), min(max(d.hi[j] - p.zero[k], 0.0), top)
        words[at + (p.field[2 * k] >> 6)] |= int(lo) << (p.field[2 * k] & 63)
        words[at + (p.field[2 * k + 1] >> 6)] |= int(hi) << (p.field[2 * k + 1] & 63)


@kernel
def unpack(p: Packing, node: Node, d: Domain, queue: NodeQueue, at: int) -> None:
    words, reals, first_status = queue.words, queue.reals, at + HEADER + p.warm_size
    node.bound, node.tau, node.distance = reals[at + BOUND], reals[at + TAU], reals[at + DISTANCE]
    node.branched, node.parent = words[at + BRANCHED], words[at + PARENT]
    node.depth = words[at + DEPTH]
    for word in range(p.warm_size):
        node.warm[word] = reals[at + HEADER + word]
    for word in range(p.status_words):
        packed, first = words[first_status + word], _STATUSES_PER_WORD * word
        for j in range(min(_STATUSES_PER_WORD, p.statuses - first)):
            node.status[first + j] = (packed >> (2 * j)) & 3
    for k in range(d.integers):
        lo = (words[at + (p.field[2 * k] >> 6)] >> (p.field[2 * k] & 63)) & p.mask[k]
        hi = (words[at + (p.field[2 * k + 1] >> 6)] >> (p.field[2 * k + 1] & 63)) & p.mask[k]
        domain.assign(
            d,
            d.integer[k],
            -math.inf if p.is_endless[k] and lo == 0 else p.zero[k] + lo,
            math.inf if p.is_endless[k] and hi == p.mask[k] else p.zero[k] + hi,
        )
