"""Random models with on-off and whole variables, small enough to enumerate."""

import itertools

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.penalty import Penalty
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.core.risks import Risks
from cvxpy_persp.integer.fix_and_solve import FixAndSolve

LINKS = ["cap", "minimum", "two_sided", "reversed", "equal", "pair", "whole", "continuous"]


def model_of(c, factor, offset, penalty, rows, box, integer):
    """`rows` holds (coefficients by column, lo, hi)."""
    matrix = np.zeros((len(rows), len(c)))
    for i, (terms, _, _) in enumerate(rows):
        matrix[i, list(terms)] = list(terms.values())
    row, column = np.nonzero(factor)
    risk = RiskMap.from_entries(len(c), offset, (row, column, factor[row, column]))
    sides = np.array([sides for _, *sides in rows], float).reshape(-1, 2).T.copy()
    polyhedron = Polyhedron(RowMatrix(sp.csr_array(matrix)), *sides, *np.array(box, float).T.copy())
    return Model(c, Risks.single(risk, penalty), polyhedron, np.array(integer, np.int64))


def link_rows(link, x, z, off, least, most):
    """The rows that tie x to z, and for a pair to z + 1."""
    on = {"cap": (0, most), "minimum": (least, most), "two_sided": (-most / 2, most)}
    if link in on:
        return [({x: 1, z: -on[link][0]}, off, np.inf), ({x: 2, z: -2 * most}, -np.inf, 2 * off)]
    if link == "reversed":
        return [({x: 1, z: least}, off + least, np.inf), ({x: -1, z: -most}, -off - most, np.inf)]
    if link == "equal":
        return [({x: 1, z: -most}, off, off)]
    return [
        ({x: 1, z: -most, z + 1: least}, -np.inf, off),
        ({x: 1, z: -least, z + 1: most}, off, np.inf),
        ({z: 1, z + 1: 1}, -np.inf, 1),
    ]


def random_model(seed, n=4):
    rng = np.random.default_rng(seed)
    links = rng.choice(LINKS, n) if rng.random() < 0.5 else [rng.choice(LINKS[:-1])] * n
    box, integer, rows, kinked = [(-np.inf, np.inf)] * n, [], [], rng.random() < 0.4
    for x, link in enumerate(links):
        if link in ("whole", "continuous"):
            box[x] = (-1, 1) if link == "whole" else (-np.inf, rng.choice([0.5, np.inf]))
            integer += [x] * int(link == "whole")
            continue
        off = rng.choice([0, 0, rng.uniform(-0.2, 0.2)])
        least, most = rng.uniform(0.05, 0.4), rng.uniform(0.5, 1.2)
        if x == 0 and seed % 4 == 3:  # whole, and on-off as well
            off, least, most, box[x] = round(4 * off), 4 * least, 2, (-1, 2)
            integer.append(x)
        rows += link_rows(link, x, len(box), off, least, most)
        for _ in range(1 + (link == "pair")):
            integer.append(len(box))
            box.append((0, 1))
    binaries = list(range(n, len(box)))
    budget = dict.fromkeys(range(n), 1.0) | {z: 0.02 for z in binaries if seed % 5 == 0}
    rows += [(budget, *[(1, 1), (0.5, 1.5), (-np.inf, 1)][rng.integers(3)])]
    if rng.random() < 0.3:
        rows += [(dict(enumerate(rng.normal(size=n))), -0.1, np.inf)]
    for members in (binaries, binaries[::2])[: rng.integers(3) if len(binaries) > 2 else 0]:
        most = rng.integers(1, len(members))
        rows += [(dict.fromkeys(members, 1.0), rng.choice([-np.inf, 1, most]), most)]
    c = np.zeros(len(box))
    c[:n] = rng.normal(0, 0.3, n) * (rng.random() < 0.8)
    c[n:] = rng.uniform(-0.02, 0.15, len(binaries)) * (rng.random() < 0.5)
    if kinked:
        c = np.append(c, _add_kinks(rng, n, rows, box))

    dense = rng.normal(0, 0.3, (rng.choice([0, 2, n + 2]), n))
    has_diagonal = len(dense) < n or rng.random() < 0.3
    factor = np.vstack([dense, np.diag(rng.uniform(0.4, 1.2, n))[: n * has_diagonal]])
    offset = rng.normal(0, 0.2, len(factor)) * (rng.random() < 0.5)
    factor = np.pad(factor, ((0, 0), (0, len(c) - n)))
    omega, gamma = [(1, 0), (1, 0), (0, 1), (0.5, 0.5), (0, 0)][rng.integers(5)]
    sigma = rng.uniform(0.5, 1.2) if omega == gamma == 0 or rng.random() < 0.2 else np.inf
    return model_of(c, factor, offset, Penalty(omega, gamma, sigma), rows, box, sorted(integer))


def _add_kinks(rng, n, rows, box):
    """A column above |x - a| or max(x - a, 0) for each x, with a cost, a shared limit or both."""
    first, is_one_sided = len(box), rng.random() < 0.3
    for x, at in enumerate(rng.uniform(-0.1, 0.5, n) * (rng.random() < 0.6)):
        rows.append(({len(box): 1, x: -1}, -at, np.inf))
        rows += [] if is_one_sided else [({len(box): -1, x: -1}, -np.inf, -at)]
        box.append((0 if is_one_sided else -np.inf, np.inf))
    is_limited = rng.random() < 0.6
    if is_limited:
        rows.append((dict.fromkeys(range(first, first + n), 1.0), -np.inf, rng.uniform(1, 2)))
    return rng.uniform(0.02, 0.2, n) * (not is_limited or rng.random() < 0.5)


def all_solutions(model):
    """The best solution for each value of the integers that has one."""
    p, solver, x = model.polyhedron, FixAndSolve(model, "simplex"), np.zeros(model.n)
    solutions = []
    for values in itertools.product(
        *(range(int(p.lo[j]), int(p.hi[j]) + 1) for j in model.integer)
    ):
        x[model.integer] = values
        solutions.append(solver.complete(x, Monitor()))
    return list(filter(None, solutions))
