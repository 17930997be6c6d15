"""Each separator's cuts hold at every integer point, and are as deep as theory says."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from cvxpy_persp.integer.lp import benders, perspective, polymatroid
from cvxpy_persp.integer.lp.pool import CutPool

N = 5
CORNERS = np.array(list(itertools.product([0.0, 1.0], repeat=N)))
# The columns are ONE, then N binaries, then epigraph variables.
BINARIES, EPIGRAPH = 1 + np.arange(N), N + 1


def cuts_at(module, separator, x):
    """As rows of a dense matrix."""
    cuts = CutPool(sp.csr_array((0, len(x))), np.zeros(0), np.zeros(0), np.ones(len(x)))
    cuts.reserve(separator.cuts, separator.entries)
    module.separate(separator, cuts, x)
    rows, end = cuts.rows, cuts.end
    parts = rows.value[:end], rows.index[:end], rows.start[: cuts.count + 1]
    return sp.csr_array(parts, (cuts.count, len(x))).toarray()


def plane_at(module, separator, z):
    """The function of the binaries that the cut at z puts below the epigraph variable."""
    (cut,) = cuts_at(module, separator, np.r_[1.0, z, -1e3])
    return lambda points: -(cut[0] + points @ cut[BINARIES]) / cut[EPIGRAPH]


@pytest.mark.parametrize("seed", range(20))
def test_polymatroid_cuts_give_the_convex_envelope(seed):
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(size=N) * rng.choice([1, 1, -1], N)
    constant = rng.choice([0.0, 2.0]) - weights.clip(max=0).sum()
    roots = np.sqrt((constant + CORNERS @ weights).clip(0))
    root = polymatroid.Root(EPIGRAPH, constant, BINARIES, weights)
    separator = polymatroid.PolymatroidSeparator([root])
    for z in rng.uniform(-0.5, 1.5, (3, N)).clip(0, 1):
        plane = plane_at(polymatroid, separator, z)
        assert (plane(CORNERS) <= roots + 1e-7).all()
        envelope = linprog(roots, A_eq=np.vstack([CORNERS.T, np.ones(2**N)]), b_eq=np.r_[z, 1]).fun
        assert plane(z) == pytest.approx(envelope, abs=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_benders_cuts_touch_the_perspective(seed):
    rng = np.random.default_rng(seed)
    a, c, q = rng.choice([1, 2, -0.5], N), rng.normal(size=N), rng.choice([0, 0.5, 3], N)
    lo, hi = rng.choice([0, 0.1, -1], N), rng.uniform(1, 3, N)
    inside = rng.uniform(0.2, 1, N)
    row_lo = a @ (inside * rng.uniform(lo, hi))
    row_hi = row_lo + rng.choice([0, 1, 100])
    sides = np.array([[row_lo], [row_hi]])
    rows = benders.Allocations([EPIGRAPH], [0, N], *sides, BINARIES, a, c, q, lo, hi)

    def least_cost(z):
        v = cp.Variable(N, bounds=[lo, hi])
        share = (a * z) @ v
        cost = cp.Minimize((q * z) @ v**2 + (c * z) @ v)
        return cp.Problem(cost, [share >= row_lo, share <= row_hi]).solve("CLARABEL")

    plane = plane_at(benders, benders.BendersSeparator(rows), inside)
    assert plane(inside) == pytest.approx(least_cost(inside), abs=1e-6)
    assert all(plane(z) <= least_cost(z) + 1e-6 for z in CORNERS[1::4])


@pytest.mark.parametrize("is_norm", [False, True])
def test_perspective_cuts_hold_on_the_cone_and_cut_off_the_rest(is_norm):
    rng = np.random.default_rng(0)
    forms, terms = sp.csr_array(rng.normal(size=(3, 3))), np.arange(4, 7)
    separator = perspective.PerspectiveSeparator(
        [perspective.Squares(terms, forms, np.full(3, 3), is_norm)]
    )

    def on_cone(z):
        x = np.r_[1.0, rng.normal(size=2)]
        return np.r_[x, z, (forms @ x) ** 2 / z]

    points = np.array([on_cone(z) for z in rng.lognormal(size=50)])
    for point in points[:10]:
        assert not len(cuts_at(perspective, separator, point))
        for z in (point[3], 0.0):
            cuts = cuts_at(perspective, separator, np.r_[point[:3], z, 0, 0, 0])
            assert len(cuts) == 3 and (cuts @ points.T <= 1e-9).all()
