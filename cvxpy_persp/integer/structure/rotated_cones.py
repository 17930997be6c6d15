"""Finds the cones of two rows that were written as a product of two sides:

    |(p, r)| <= q   is   r^2 <= (q - p)(q + p),   with both sides nonnegative

That is one term  e >= r^2 / z.  It needs no epigraph variables, and its cuts have three entries.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.continuous.routing import ContinuousRoute
from cvxpy_persp.core.affine import CANCELLED
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import NumericalError, TooLargeError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor


class RotatedCones(NamedTuple):
    """Each form is a row of a CSR matrix: its constant, and then the model's columns."""

    risks: Ints
    r: Any
    e: Any
    z: Any  # the side with more integer variables
    lines: Ints  # of the risks: p and r
    signs: Floats  # z = q + sign p

    @property
    def switches(self) -> tuple[Ints, Ints]:
        """Columns z and x, where the side is a multiple of z, and r of x. So z = 0 makes x zero."""
        is_single = (np.diff(self.z.indptr) == 1) & (np.diff(self.r.indptr) == 1)
        z, x = (form.indices[form.indptr[:-1][is_single]] - 1 for form in (self.z, self.r))
        return z[(z >= 0) & (x >= 0)].astype(np.int64), x[(z >= 0) & (x >= 0)].astype(np.int64)

    def slopes(self, model: Model, monitor: Monitor) -> Floats:
        """Of the tangents that prove the continuous relaxation's bound; zero where there is none.

        The multipliers point along the cone, at (p, r, q) = (u_p, u_r, |u|), even at its tip.
        """
        with contextlib.suppress(NumericalError, TooLargeError):
            if duals := ContinuousRoute().solve(model, monitor.quiet()).duals:
                p, r = duals.u[self.lines]
                z = np.hypot(p, r) + self.signs * p
                return np.asarray(np.divide(r, z, out=0 * r, where=z > 0))
        return np.zeros(len(self.risks))


def find(model: Model) -> RotatedCones:
    risks, q = _limits(model)
    if not len(risks):
        return RotatedCones(risks, q, q, q, np.zeros((2, 0), np.int64), np.zeros(0))
    lines = sp.hstack([sp.csr_array(model.risk.offset[:, None]), model.risk.matrix()], format="csr")
    order = np.argsort(model.risks.owner, kind="stable")
    first = model.risks.owner[order].searchsorted(risks)
    pairs, count = order[np.append(first, first + 1)], len(risks)
    # Either line may be p. It is the one that leaves the two sides no variable in common.
    p, q = lines[pairs], sp.vstack([q, q], format="csr")
    less, more = _sum(q, -p), _sum(q, p)
    fits = np.diff(less[:, 1:].multiply(more[:, 1:]).tocsr().indptr) == 0
    fits &= (np.diff(less.indptr) > 0) & (np.diff(more.indptr) > 0)
    fits[count:] &= ~fits[:count]
    at = np.flatnonzero(fits)
    sides, is_integer = sp.vstack([less[at], more[at]], format="csr"), np.zeros(1 + model.n)
    is_integer[1 + model.integer] = 1.0
    integers, each = ((sides != 0) @ is_integer).reshape(2, -1), np.arange(len(at))
    z = each + len(at) * (integers[1] > integers[0])
    cone, own = at % count, np.array([pairs, np.roll(pairs, count)])[:, at]
    forms = lines[own[1]], sides[2 * each + len(at) - z], sides[z]
    return RotatedCones(risks[cone], *forms, own, np.where(z == each, -1.0, 1.0))


def _limits(model: Model) -> tuple[Ints, Any]:
    """The norms of two rows that count only in one row  a t + b'x <= side,  and their q."""
    risks, p, csr = model.risks, model.polyhedron, model.polyhedron.matrix.csr
    is_plain = (risks.omega == 0) & (risks.gamma == 0) & (risks.sigma == np.inf)
    is_plain &= (risks.power == 1) & (np.bincount(risks.owner, minlength=risks.count) == 2)
    if not (is_plain := is_plain & (risks.epigraph >= 0)).any():
        return np.zeros(0, np.int64), sp.csr_array((0, 1 + model.n))
    risk_of = np.full(model.n + 1, -1)
    risk_of[risks.epigraph] = np.arange(risks.count)
    is_epigraph, rows = risk_of[csr.indices] >= 0, p.matrix.entry_rows
    is_alone = np.bincount(rows, is_epigraph, len(p.row_lo)) == 1
    is_alone &= (p.row_lo == -np.inf) & (p.row_hi < np.inf)
    is_idle = (model.c == 0) & (p.hi == np.inf) & (model.risk.column_norms + model.body_norms == 0)
    is_idle &= np.bincount(csr.indices, minlength=model.n) == 1
    is_limit = is_epigraph & is_plain[risk_of[csr.indices]] & (csr.data > 0)
    at = np.flatnonzero(is_limit & is_idle[csr.indices] & is_alone[rows])
    rest = sp.csr_array((csr.data * ~is_epigraph, csr.indices, csr.indptr), csr.shape)[rows[at]]
    q = sp.hstack([sp.csr_array(p.row_hi[rows[at], None]), -rest], format="csr")
    return risk_of[csr.indices[at]], sp.csr_array(q.multiply(1 / csr.data[at, None]))


def _sum(one: Any, other: Any) -> Any:
    """Without the entries that cancel."""
    total = one + other
    return sp.csr_array(total.multiply(abs(total) > CANCELLED * abs(one)))
