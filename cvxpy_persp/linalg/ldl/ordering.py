"""An order of elimination: minimum degree, with a tail of nodes that are treated as dense.

The graph is a quotient graph, after George and Liu. An eliminated node becomes an element, which
stands for the clique of its neighbours. Degrees are Amestoy, Davis and Duff's upper bounds.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Ints

_VARIABLE, _ELEMENT, _GONE, _POSTPONED, _JOINT = range(5)
_LEAST_DENSE_DEGREE = 16  # below this, BLAS saves less than a call to it costs
_HUB_FACTOR = 1.5  # times the root of the order: a degree that would slow the ordering down
HIGH_DEGREE = 50
_FEWEST_JOINED = 3
_DENSE_SHARE = 0.2  # of the remaining nodes: from this degree on, BLAS on all of them is faster


class Graph(Record):
    size: int
    edges: int
    first: Ints  # the ends of each edge
    second: Ints
    start: Ints
    neighbour: Ints
    order: Ints
    lead: int  # nodes before the tail
    # The quotient graph. A variable lists its elements and then its variables; an element, those.
    kind: Ints
    at: Ints
    length: Ints
    elements: Ints
    lists: Ints
    capacity: int
    used: int
    # Variables by degree, in doubly linked lists.
    degree: Ints
    hubs: Ints  # neighbours in the tail, at the least; the lists go by the sum of the two
    head: Ints
    after: Ints
    before: Ints
    mark: Ints  # the last pivot that met this node
    outside: Ints  # how many of an element's variables that pivot's element lacks

    def __init__(self, size: int, first: Ints, second: Ints, is_eager: bool = False) -> None:
        """An eager one takes every node of a high degree for a hub, however many there are."""
        super().__init__()
        self.size, self.edges, self.first, self.second = size, len(first), first, second
        self.start, self.neighbour = (
            np.zeros(size + 1, np.int64),
            np.empty(2 * len(first), np.int64),
        )
        self.kind, self.at, self.length, self.elements = np.zeros((4, size), np.int64)
        self.degree, self.hubs, self.outside = np.zeros((3, size), np.int64)
        self.head, self.after, self.before, self.mark = np.full((4, size + 1), -1)
        _list_neighbours(self)
        self.order = np.argsort(-self.degree)
        kept = _postpone_hubs(self, is_eager)
        self.capacity = 3 * kept + 2 * size
        self.lists = np.empty(self.capacity, np.int64)
        _postpone_joints(self)
        _eliminate_all(self)
        # Joints and hubs are the two sides of one dense block, and the long side joins the lead.
        rest = [np.flatnonzero(self.kind == kind) for kind in (_JOINT, _POSTPONED, _VARIABLE)]
        if len(rest[0]):
            rest[:2] = sorted(rest[:2], key=len, reverse=True)
        self.order[self.lead :] = np.concatenate(rest)
        self.lead += len(rest[0])


@entry
def _list_neighbours(g: Graph) -> None:
    for edge in range(g.edges):
        g.degree[g.first[edge]] += 1
        g.degree[g.second[edge]] += 1
    for i in range(g.size):
        g.at[i], g.start[i + 1] = g.start[i], g.start[i] + g.degree[i]
    for edge in range(g.edges):
        i, j = g.first[edge], g.second[edge]
        g.neighbour[g.at[i]], g.neighbour[g.at[j]] = j, i
        g.at[i] += 1
        g.at[j] += 1


@entry
def _postpone_hubs(g: Graph, is_eager: bool) -> int:
    """Going down `order`, so that only the short side of a dense block goes to the tail.

    Returns how many list entries are left.
    """
    least, taken, left = max(_LEAST_DENSE_DEGREE, _HUB_FACTOR * math.sqrt(g.size)), 0, 2 * g.edges
    for k in range(g.size):
        i = g.order[k]
        if g.degree[i] > (min(least, HIGH_DEGREE) if is_eager else max(least, taken / 2)):
            g.kind[i], taken, left = _POSTPONED, taken + 1, left - 2 * g.degree[i]
            for at in range(g.start[i], g.start[i + 1]):
                g.degree[g.neighbour[at]] -= 1
                g.hubs[g.neighbour[at]] += 1
    return left


@entry
def _postpone_joints(g: Graph) -> None:
    """A joint ties nodes whose hubs differ, as a row that adds up one name over many accounts.

    Its degree is low, but to eliminate it early would give each of those nodes all of the hubs.
    """
    for i in range(g.size):
        if g.kind[i] != _VARIABLE or g.degree[i] < _FEWEST_JOINED or g.hubs[i] > 1:
            continue
        union = most = 0
        for at in range(g.start[i], g.start[i + 1]):
            j = g.neighbour[at]
            if g.kind[j] == _VARIABLE and g.hubs[j] >= _LEAST_DENSE_DEGREE // 2:
                most = max(most, g.hubs[j])
                for far in range(g.start[j], g.start[j + 1]):
                    hub = g.neighbour[far]
                    union += g.kind[hub] == _POSTPONED and g.mark[hub] != -2 - i
                    g.mark[hub] = -2 - i
        if union > (_FEWEST_JOINED - 0.5) * most:
            g.kind[i] = _JOINT


@entry
def _eliminate_all(g: Graph) -> None:
    remaining, lowest = _load(g), 0
    while remaining > 0:
        while g.head[lowest] < 0:
            lowest += 1
        pivot, before = g.head[lowest], g.lead
        if lowest - g.hubs[pivot] >= max(_LEAST_DENSE_DEGREE, _DENSE_SHARE * remaining):
            break
        _unlink(g, pivot)
        if g.used + remaining > g.capacity:
            _compact(g)
        _form_element(g, pivot)
        _update_variables(g, pivot)
        remaining -= g.lead - before
        for at in range(g.at[pivot], g.at[pivot] + g.length[pivot]):
            i = g.lists[at]
            g.hubs[i] = max(g.hubs[i], g.hubs[pivot])
            _link(g, i, min(g.degree[i] + g.length[pivot] - 1, remaining - 1))
            lowest = min(lowest, g.degree[i])


@kernel
def _load(g: Graph) -> int:
    count = 0
    for i in range(g.size - 1, -1, -1):
        if g.kind[i] == _VARIABLE:
            g.at[i] = g.used
            for at in range(g.start[i], g.start[i + 1] if g.degree[i] > 0 else 0):
                if g.kind[g.neighbour[at]] == _VARIABLE:
                    g.lists[g.used] = g.neighbour[at]
                    g.used += 1
            g.length[i] = g.used - g.at[i]
            _link(g, i, g.length[i])
            count += 1
    return count


@kernel
def _link(g: Graph, i: int, degree: int) -> None:
    degree = min(degree + g.hubs[i], g.size)
    g.degree[i], g.before[i], g.after[i] = degree, -1, g.head[degree]
    if g.head[degree] >= 0:
        g.before[g.head[degree]] = i
    g.head[degree] = i


@kernel
def _unlink(g: Graph, i: int) -> None:
    if g.before[i] < 0:
        g.head[g.degree[i]] = g.after[i]
    else:
        g.after[g.before[i]] = g.after[i]
    if g.after[i] >= 0:
        g.before[g.after[i]] = g.before[i]


@kernel
def _form_element(g: Graph, pivot: int) -> None:
    """The union of the pivot's variables and of those of its elements, which it absorbs."""
    begin, own, split = g.used, g.at[pivot], g.at[pivot] + g.elements[pivot]
    g.kind[pivot], g.order[g.lead] = _ELEMENT, pivot
    g.lead += 1
    for at in range(own, split + 1):
        first, end = split, own + g.length[pivot]
        if at < split:
            element = g.lists[at]
            first, end = g.at[element], g.at[element] + g.length[element]
            g.kind[element], g.length[element] = _GONE, 0
        for member in range(first, end):
            i = g.lists[member]
            if g.kind[i] == _VARIABLE and g.mark[i] != pivot:
                g.mark[i], g.lists[g.used] = pivot, i
                g.used += 1
                _unlink(g, i)
    g.at[pivot], g.length[pivot] = begin, g.used - begin


@kernel
def _update_variables(g: Graph, pivot: int) -> None:
    """Leave in `degree` how many neighbours each has outside the new element.

    One that has none causes no fill, and is eliminated at once.
    """
    begin, end = g.at[pivot], g.at[pivot] + g.length[pivot]
    for member in range(begin, end):
        i = g.lists[member]
        for at in range(g.at[i], g.at[i] + g.elements[i]):
            element = g.lists[at]
            if g.mark[element] != pivot:
                g.mark[element], g.outside[element] = pivot, g.length[element]
            g.outside[element] -= 1
    g.used = begin
    for member in range(begin, end):
        i = g.lists[member]
        g.degree[i] = _prune_list(g, i, pivot)
        if g.degree[i] == 0 and g.hubs[i] <= g.hubs[pivot]:
            g.kind[i], g.order[g.lead] = _GONE, i
            g.lead += 1
        else:
            g.lists[g.used] = i
            g.used += 1
    g.length[pivot] = g.used - begin


@kernel
def _prune_list(g: Graph, i: int, pivot: int) -> int:
    """Drop what the new element covers, and add the element. Returns the degree outside it."""
    begin, end, degree = g.at[i], g.at[i], 0
    for at in range(begin, begin + g.elements[i]):
        element = g.lists[at]
        if g.kind[element] == _ELEMENT and g.outside[element] > 0:
            g.lists[end], end, degree = element, end + 1, degree + g.outside[element]
        else:
            g.kind[element], g.length[element] = _GONE, 0
    split = end
    for at in range(begin + g.elements[i], begin + g.length[i]):
        j = g.lists[at]
        if g.kind[j] == _VARIABLE and g.mark[j] != pivot:
            g.lists[end], end, degree = j, end + 1, degree + 1
    g.lists[end] = g.lists[split]  # there is room, since the pivot or one of its elements has left
    g.lists[split] = pivot
    g.elements[i], g.length[i] = split - begin + 1, end - begin + 1
    return degree


@kernel
def _compact(g: Graph) -> None:
    """Close the gaps that absorbed elements have left. The rest never outgrow the graph."""
    g.used = (g.capacity - 2 * g.size) // 3
    for k in range(g.lead):
        element = g.order[k]
        if g.kind[element] == _ELEMENT:
            for member in range(g.length[element]):
                g.lists[g.used + member] = g.lists[g.at[element] + member]
            g.at[element] = g.used
            g.used += g.length[element]
