"""Where the entries of a symmetric matrix and of its factor are kept, in elimination order.

The lead columns are sparse. A heavy one reaches so many rows of the tail that it keeps that part
as a dense row, and the heavy rows together update the tail in one matrix product.
"""

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Ints
from cvxpy_persp.linalg.ldl.ordering import HIGH_DEGREE, Graph

_HEAVY_SHARE = 0.15  # of the tail's rows: where a dense product overtakes scalar updates
_COSTLY, _FEW_HUBS = 20, 0.05  # work for each edge, and a share of the nodes
_LEAST_HEAVY = 6
_BLAS_ADVANTAGE = 25  # multiplications in a matrix product, for the time of one in a sparse loop


class Structure(Record):
    graph: Graph
    size: int
    lead: int
    tail: int
    order: Ints
    rank: Ints  # the inverse of order
    parent: Ints  # in the elimination tree of the lead
    lead_count: Ints  # entries in each lead column of the factor: above the tail, and in it
    tail_count: Ints
    heavy: Ints  # each lead column's dense row, or -1
    heavies: int
    # The factor's sparse part. A column's rows ascend, and those in the tail start at `split`.
    start: Ints
    split: Ints
    row: Ints
    # The matrix: its sparse part by columns, then the heavy rows, then the tail, in one array.
    matrix_start: Ints
    matrix_row: Ints
    heavy_at: int
    tail_at: int
    place: Ints  # of each edge in that array
    is_early: Ints  # whether a column comes before one of its neighbours
    mark: Ints
    cursor: Ints

    def __init__(self, graph: Graph, is_dense: bool = False) -> None:
        """Enough to tell the cost. `lay_out` does the rest. A dense factor pivots freely."""
        super().__init__()
        self.graph, size = graph, graph.size
        self.size, self.lead = size, 0 if is_dense else graph.lead
        self.tail = size - self.lead
        self.order, self.rank = graph.order, np.empty(size, np.int64)
        self.rank[graph.order] = np.arange(size)
        self.parent, self.mark = np.full((2, self.lead), -1)
        self.lead_count, self.tail_count = np.zeros((2, self.lead), np.int64)
        _count_entries(self)
        is_heavy = self.tail_count >= max(_HEAVY_SHARE * self.tail, _LEAST_HEAVY)
        self.heavy, self.heavies = np.where(is_heavy, np.cumsum(is_heavy) - 1, -1), is_heavy.sum()
        self.tail_count[is_heavy] = 0

    @classmethod
    def of(cls, size: int, first: Ints, second: Ints) -> "Structure":
        """Many blocks, each with a few hubs of its own, do far better under the eager ordering."""
        plain = cls(Graph(size, first, second))
        hubs = np.count_nonzero(np.diff(plain.graph.start) > HIGH_DEGREE)
        if plain.work < _COSTLY * len(first) or not 0 < hubs < _FEW_HUBS * size:
            return plain
        return min(plain, cls(Graph(size, first, second, is_eager=True)), key=lambda own: own.work)

    @property
    def entries(self) -> int:
        """Of the factor."""
        sparse = int(self.lead_count.sum() + self.tail_count.sum())
        return sparse + (self.heavies + self.tail) * self.tail

    @property
    def work(self) -> float:
        """Of one factorisation, in multiplications of a sparse loop."""
        counts = (self.lead_count + self.tail_count).astype(float)
        dense_updates = self.tail * int(self.lead_count[self.heavy >= 0].sum()) / 4
        products = self.tail**2 * (self.heavies / 2 + self.tail / 2) / _BLAS_ADVANTAGE
        return float(counts @ counts) / 2 + dense_updates + products

    def lay_out(self) -> None:
        self.start = np.append(0, np.cumsum(self.lead_count + self.tail_count))
        self.split, self.cursor = self.start[:-1] + self.lead_count, self.start[:-1].copy()
        self.row = np.empty(self.start[-1], np.int64)
        self.matrix_start = np.zeros(self.lead + 1, np.int64)
        self.matrix_row, self.place = np.empty((2, self.graph.edges), np.int64)
        self.mark[:], self.is_early = -1, np.zeros(self.size, np.int64)
        _list_rows(self)
        _place_edges(self)


@entry
def _count_entries(s: Structure) -> None:
    """Row i of the factor has an entry on each path up the tree from the entries of row i."""
    g = s.graph
    for i in range(s.size):
        node, end = s.order[i], min(i, s.lead)
        counts = s.lead_count if i < s.lead else s.tail_count
        for at in range(g.start[node], g.start[node + 1]):
            j = s.rank[g.neighbour[at]]
            while 0 <= j < end and s.mark[j] != i:
                s.mark[j] = i
                counts[j] += 1
                if s.parent[j] < 0 and i < s.lead:
                    s.parent[j] = i
                j = s.parent[j]


@entry
def _list_rows(s: Structure) -> None:
    """The same paths. The ancestors of a heavy column are heavy too."""
    g = s.graph
    for i in range(s.size):
        node, end = s.order[i], min(i, s.lead)
        for at in range(g.start[node], g.start[node + 1]):
            j = s.rank[g.neighbour[at]]
            while 0 <= j < end and _is_sparse(s, i, j) and s.mark[j] != i:
                s.mark[j], s.row[s.cursor[j]] = i, i
                s.cursor[j] += 1
                j = s.parent[j]


@kernel
def _is_sparse(s: Structure, i: int, j: int) -> bool:
    return i < s.lead or (j < s.lead and s.heavy[j] < 0)


@entry
def _place_edges(s: Structure) -> None:
    g = s.graph
    for edge in range(g.edges):
        a, b = s.rank[g.first[edge]], s.rank[g.second[edge]]
        if _is_sparse(s, max(a, b), min(a, b)):
            s.matrix_start[min(a, b) + 1] += 1
    for j in range(s.lead):
        s.cursor[j] = s.matrix_start[j]
        s.matrix_start[j + 1] += s.matrix_start[j]
    s.heavy_at = s.matrix_start[s.lead]
    s.tail_at = s.heavy_at + s.heavies * s.tail
    for edge in range(g.edges):
        a, b = s.rank[g.first[edge]], s.rank[g.second[edge]]
        i, j = max(a, b), min(a, b)
        s.is_early[j] = 1
        if _is_sparse(s, i, j):
            s.place[edge], s.matrix_row[s.cursor[j]] = s.cursor[j], i
            s.cursor[j] += 1
        elif j < s.lead:
            s.place[edge] = s.heavy_at + s.heavy[j] * s.tail + i - s.lead
        else:
            s.place[edge] = s.tail_at + (j - s.lead) * s.tail + i - s.lead
