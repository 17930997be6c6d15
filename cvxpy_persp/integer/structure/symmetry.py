"""Identical bins, machines or clusters: finds the swaps that keep a model, and orders them.

The model is a graph of columns, rows and risks. Colour refinement proposes a swap p, which is then
checked on every entry. Of the solutions that the swaps turn into each other, the lexicographically
largest has  x >= x[p]  for each of them, which on its first binaries is a linear row.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix
from cvxpy_persp.integer.structure.blocks import binary_columns

Hashes = np.ndarray  # of uint64, whose sums wrap around and so do not depend on their order

_ROUNDS = 12
_MOST_SWAPS, _MOST_FAILURES = 50, 3
_COMPARED = 8  # binaries in a row; each doubles its range of coefficients


@dataclass(frozen=True, eq=False)
class Ordered:
    """Its model has one more row for each swap."""

    model: Model
    swaps: list[Ints]

    @classmethod
    def of(cls, model: Model) -> "Ordered":
        if model.smooth or not (swaps := _find_swaps(model)):
            return cls(model, [])
        p, count = model.polyhedron, len(swaps)
        matrix = sp.vstack([p.matrix.csr, *(_row(model, swap) for swap in swaps)], format="csr")
        sides = np.append(p.row_lo, np.full(count, -np.inf)), np.append(p.row_hi, np.zeros(count))
        return cls(
            replace(model, polyhedron=Polyhedron(RowMatrix(matrix), *sides, p.lo, p.hi)), swaps
        )

    def sorted(self, x: Floats) -> Floats:
        """The point that is as good as x, and meets those rows."""
        if self.swaps:
            rows = self.model.polyhedron.matrix.csr[-len(self.swaps) :]
            while (is_broken := rows @ np.rint(x) > 0).any():
                x = x[self.swaps[is_broken.argmax()]]
        return x


def _row(model: Model, swap: Ints) -> Any:
    """sum 2^-k (x[p[j_k]] - x[j_k]) <= 0.  Binaries rank before other integers."""
    moved = model.integer[swap[model.integer] > model.integer]
    is_binary = binary_columns(model.polyhedron.lo, model.polyhedron.hi, model.integer)[moved]
    first = moved[is_binary][:_COMPARED] if is_binary.any() else moved[:1]
    weights, columns = 2.0 ** np.arange(len(first))[::-1], np.append(swap[first], first)
    return sp.csr_array((np.append(weights, -weights), (0 * columns, columns)), (1, model.n))


def _find_swaps(model: Model) -> list[Ints]:
    whole, swaps, failures = model.integer, list[Ints](), 0
    # Most models end here, before the risks' entries are looked at.
    if _are_distinct(_refined(*_graph(model, False), whole)[whole]):
        return []
    edges, first_colours = _graph(model, True)
    colours, orbit = _refined(edges, first_colours, whole), np.arange(model.n)
    alike = whole[np.argsort(colours[whole], kind="stable")]
    pairs = np.column_stack([alike[:-1], alike[1:]])[colours[alike[:-1]] == colours[alike[1:]]]
    for a, b in sorted(pairs.tolist()):
        if len(swaps) == _MOST_SWAPS or failures == _MOST_FAILURES:
            break
        if orbit[a] == orbit[b]:
            continue
        p = _swap_of(edges, colours, a, b)
        is_swap = (p[p] == np.arange(len(p))).all() and (first_colours[p] == first_colours).all()
        if is_swap and p[a] == b and not (edges[p][:, p] != edges).nnz:
            swaps.append(p[: model.n])
            orbit = np.minimum(orbit, orbit[swaps[-1]])
        else:
            failures += 1
    return swaps


def _swap_of(edges: Any, colours: Hashes, a: int, b: int) -> Ints:
    """Mark a and b one way and then the other, and match the nodes whose colours then differ."""
    one, other = colours.copy(), colours.copy()
    one[[a, b]] = other[[b, a]] = 1, 2
    one, other, p = _refined(edges, one), _refined(edges, other), np.arange(len(colours))
    moved = np.flatnonzero(one != other)
    p[moved[one[moved].argsort(kind="stable")]] = moved[other[moved].argsort(kind="stable")]
    return p


def _refined(edges: Any, colours: Hashes, enough: Ints | None = None) -> Hashes:
    """Each round mixes in the neighbours' colours. It stops once `enough` are all distinct."""
    count = 0
    for _ in range(_ROUNDS):
        colours = _mixed(colours + edges @ colours)
        before, count = count, len(np.unique(colours))
        if count == before or (enough is not None and _are_distinct(colours[enough])):
            break
    return colours


def _are_distinct(colours: Hashes) -> bool:
    return len(np.unique(colours)) == len(colours)


def _graph(model: Model, has_risks: bool) -> tuple[Any, Hashes]:
    """The edges' labels and the nodes' colours: columns, rows, and then risks' rows and risks."""
    p, costs, risks, n = model.polyhedron, model.costs, model.risks, model.n
    is_integer, (row, term, share) = np.bincount(model.integer, minlength=n), costs.shares
    of_terms = _hashed(costs.point, costs.up, costs.down, costs.power, costs.weight)
    # Standardised data has equal norms, so the entries' sum tells those columns apart.
    in_risks = np.array([model.risk.column_norms, _dense_sizes(model)], "f4")
    of_columns = _hashed(model.c, p.lo, p.hi, is_integer, *in_risks)
    np.add.at(of_columns, costs.column, of_terms)
    colours = [of_columns, _hashed(p.row_lo, p.row_hi)]
    edges = [
        (n + p.matrix.entry_rows, p.matrix.csr.indices, _hashed(p.matrix.csr.data)),
        (n + row, costs.column[term], _mixed(of_terms[term] + _hashed(share))),
    ]
    if has_risks:
        first, depth = n + len(p.row_lo), len(risks.owner)
        row, column, value = model.risk.entries()
        of_risks = _hashed(risks.omega, risks.gamma, risks.sigma, risks.power)
        colours += [_hashed(model.risk.offset), of_risks]
        with_epigraph = np.flatnonzero(risks.epigraph >= 0)
        edges += [
            (first + row, column, _hashed(value)),
            (first + depth + risks.owner, first + np.arange(depth), _hashed(np.ones(depth))),
            (
                first + depth + with_epigraph,
                risks.epigraph[with_epigraph],
                _hashed(np.ones(len(with_epigraph))),
            ),
        ]
    tails, heads, labels = (np.concatenate(part) for part in zip(*edges, strict=True))
    size, ends = sum(map(len, colours)), (np.append(tails, heads), np.append(heads, tails))
    return sp.csr_array((np.tile(labels, 2), ends), (size, size)), np.concatenate(colours)


def _dense_sizes(model: Model) -> Floats:
    risk, sizes = model.risk, np.zeros(model.n)
    sizes[risk.first : risk.first + risk.dense.shape[1]] = np.abs(risk.dense).sum(axis=0)
    return sizes


def _hashed(*columns: Any) -> Hashes:
    total = np.zeros(len(columns[0]), np.uint64)
    for values in columns:
        total = _mixed(total + (np.asarray(values, float) + 0.0).view(np.uint64) + np.uint64(1))
    return total


def _mixed(z: Hashes) -> Hashes:
    """The finaliser of Steele, Lea and Flood's SplitMix64."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(z ^ (z >> np.uint64(31)))
