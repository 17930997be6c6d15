"""The open nodes, each a self-contained row of words.

They wait in a heap by lower bound, or on a stack, which is emptied first. Past a cap on memory the
heap takes no more: the search turns depth-first, and the queue stops growing.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints

MEMORY_CAP = 3_500_000_000  # bytes, over all threads
_BOOKKEEPING_WORDS = 2  # for each node: a heap key, and its place in the heap or the free list


class NodeQueue(Record):
    width: int  # words in a node, of which the first is its bound
    capacity: int
    heap_cap: int
    words: Ints
    reals: Floats  # the same memory
    # Slots are listed in `order`: the heap, then the stack, then the free ones.
    order: Ints
    key: Floats
    heaped: int
    size: int
    python_only = ("_owned",)

    def __init__(self, width: int, memory: int, room: int = 64) -> None:
        super().__init__()
        self.width, self.heap_cap = width, max(memory // (8 * (width + _BOOKKEEPING_WORDS)), 1)
        self._owned = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
        self.reserve(room)

    def reserve(self, nodes: int) -> None:
        before = self.capacity
        if nodes <= before:
            return
        self.capacity = max(nodes, min(before + before // 2, max(before, self.heap_cap) + 4096))
        words, order, key = self._owned
        # In place, because a copy would need twice the memory.
        words.resize(self.capacity * self.width, refcheck=False)
        order.resize(self.capacity, refcheck=False)
        key.resize(self.capacity, refcheck=False)
        order[before:] = np.arange(before, self.capacity)
        self.words, self.reals, self.order, self.key = words, words.view(np.float64), order, key

    def lowest_bound(self) -> float:
        stacked = self.key[self.heaped : self.size].min(initial=math.inf)
        return float(min(stacked, self.key[0] if self.heaped else math.inf))

    def take(self, count: int) -> Ints:
        """Remove the next nodes, and return them as rows."""
        size = self.size
        count = min(count, size)
        _pop_many(self, count)
        return self.words.reshape(-1, self.width)[self.order[size - count : size][::-1]]

    def put(self, nodes: Ints) -> None:
        self.reserve(self.size + len(nodes))
        self.words.reshape(-1, self.width)[self.order[self.size : self.size + len(nodes)]] = nodes
        _push_many(self, len(nodes))


def bounds_of(nodes: Ints) -> Floats:
    return nodes[:, 0].view(np.float64)


@kernel
def free_slot(p: NodeQueue) -> int:
    """Where to write the node that `push` will add."""
    return p.order[p.size] * p.width


@kernel
def push(p: NodeQueue) -> None:
    """Add a node to the stack."""
    p.key[p.size] = p.reals[free_slot(p)]
    p.size += 1


@kernel
def heap_up(p: NodeQueue) -> None:
    """Move the stack into the heap, as far as the cap allows."""
    while p.heaped < min(p.size, p.heap_cap):
        at, slot, bound = p.heaped, p.order[p.heaped], p.key[p.heaped]
        while at > 0 and p.key[(at - 1) >> 1] >= bound:
            p.key[at], p.order[at] = p.key[(at - 1) >> 1], p.order[(at - 1) >> 1]
            at = (at - 1) >> 1
        p.key[at], p.order[at] = bound, slot
        p.heaped += 1


@kernel
def pop(p: NodeQueue) -> int:
    """Where the next node is. It stays readable until another is pushed."""
    p.size -= 1
    if p.size < p.heaped:
        p.heaped -= 1
        best, slot, bound, at = p.order[0], p.order[p.size], p.key[p.size], 0
        while 2 * at + 1 < p.size:
            child = 2 * at + 1
            if child + 1 < p.size and p.key[child + 1] < p.key[child]:
                child += 1
            if p.key[child] >= bound:
                break
            p.key[at], p.order[at] = p.key[child], p.order[child]
            at = child
        p.key[at], p.order[at] = bound, slot
        p.order[p.size] = best
    return free_slot(p)


@entry
def _push_many(p: NodeQueue, count: int) -> None:
    for _ in range(count):
        push(p)
    heap_up(p)


@entry
def _pop_many(p: NodeQueue, count: int) -> None:
    heap_up(p)
    for _ in range(count):
        pop(p)
