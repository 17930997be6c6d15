"""A model as an LP with epigraph variables, and the constraints on them that cuts enforce."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.affine import stack
from cvxpy_persp.core.arrays import Flags, Floats, Ints, length
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.integer.lp import structure
from cvxpy_persp.integer.lp.benders import Allocations
from cvxpy_persp.integer.lp.perspective import Squares
from cvxpy_persp.integer.lp.polymatroid import Root
from cvxpy_persp.integer.lp.pool import ONE
from cvxpy_persp.integer.lp.structure import ALWAYS_ON
from cvxpy_persp.integer.lp.tangents import Curves
from cvxpy_persp.integer.structure import rotated_cones, tightening

_DECADES = 3  # from the median slope. A tangent further off would spoil the LP's scaling


class Formulation:
    """The columns are ONE, then the model's columns `source`, then epigraph variables."""

    def __init__(
        self, model: Model, x: Floats, monitor: Monitor, has_only_tangents: bool = False
    ) -> None:
        """Smooth terms get their first tangents at x."""
        self._model, p = model, model.polyhedron
        self._bounds = structure.variable_bounds(model)
        allocating = structure.allocation_rows(model, self._bounds)[
            : 0 if has_only_tangents else None
        ]
        is_allocated = structure.are_allocated(model, allocating)
        cones, is_out = rotated_cones.find(model), is_allocated.copy()
        is_out[model.risks.epigraph[cones.risks]] = True
        self.source = np.flatnonzero(~is_out)
        # The last entry answers for ALWAYS_ON.
        self._place = np.append(np.cumsum(~is_out), ONE)
        self.integer = self._place[model.integer]
        switches = np.array(cones.switches)
        self.switches = self._place[switches[:, np.isin(switches[0], model.integer)]]
        self._units = _units(model)
        self.cost, self.unit = np.r_[0.0, model.c[self.source]], np.r_[0, self._units[self.source]]
        self.lo, self.hi = np.r_[1.0, p.lo[self.source]], np.r_[1.0, p.hi[self.source]]
        # A box around the points at which each epigraph variable is on its term.
        self.implied = tuple(
            np.r_[1.0, end[self.source]] for end in tightening.implied_bounds(model)
        )
        self._largest = tightening.largest_risks(model, *tightening.implied_bounds(model))
        self._has_roots = not has_only_tangents
        self._blocks: list[tuple[Any, Floats, Floats]] = []
        self._sides: list[tuple[Ints, Any]] = []  # columns, and the forms that define them
        self.roots: list[Root] = []
        self.squares: list[Squares] = []

        kept = p.matrix.magnitudes @ is_out == 0
        rows = self._with_one(p.matrix.csr[kept], np.zeros(kept.sum()))
        self._blocks.append((rows, p.row_lo[kept], p.row_hi[kept]))
        self._single = structure.single_columns(model)
        is_left = (self._single < 0) | ~is_allocated[self._single]
        self.allocations = self._allocate(allocating, ~is_left)
        self._forms = self._with_one(model.risk.matrix(), model.risk.offset)
        self._is_binary = structure.binary_rows(model)
        if len(cones.risks):
            self._add_rotated_cones(cones, cones.slopes(model, monitor))
        for k in np.setdiff1d(np.arange(model.risks.count), cones.risks).tolist():
            self._add_risk(k, is_left & (model.risks.owner == k))
        self.curves = self._add_smooth_terms(x) if model.smooth else None

    def rows(self) -> tuple[Any, Floats, Floats]:
        """The matrix and its sides."""
        blocks, lo, hi = zip(*self._blocks, strict=True)
        shape = len(self.cost)
        wide = [sp.csr_array((b.data, b.indices, b.indptr), (b.shape[0], shape)) for b in blocks]
        return sp.vstack(wide, format="csr"), np.concatenate(lo), np.concatenate(hi)

    def point(self, x: Floats) -> Floats:
        """A point of the model, with zero for the terms' epigraph variables."""
        point = np.zeros(len(self.cost))
        point[: 1 + len(self.source)] = np.append(1.0, x[self.source])
        for columns, forms in self._sides:
            point[columns] = forms @ point[: forms.shape[1]]
        return point

    def _with_one(self, matrix: Any, constants: Floats) -> Any:
        return sp.hstack([sp.csr_array(constants[:, None]), matrix[:, self.source]], format="csr")

    def _add_columns(self, units: Any, most: Any, cost: float = 0.0, lo: Any = 0.0) -> Ints:
        first, count = len(self.cost), len(units)
        self.unit, self.cost = np.r_[self.unit, units], np.r_[self.cost, np.full(count, cost)]
        self.lo, self.hi = np.r_[self.lo, np.full(count, lo)], np.r_[self.hi, [math.inf] * count]
        self.implied = (
            np.r_[self.implied[0], self.lo[first:]],
            np.r_[self.implied[1], np.full(count, most)],
        )
        return np.arange(first, first + count)

    def _add_sum(self, columns: Any, weights: Any, epigraph: int) -> None:
        """weights'x[columns] <= x[epigraph]"""
        row = sp.csr_array((np.r_[weights, -1.0], np.r_[columns, epigraph], [0, len(columns) + 1]))
        self._blocks.append((row, np.array([-math.inf]), np.zeros(1)))

    def _add_smooth_terms(self, x: Floats) -> Curves:
        """Their first tangents stay as rows, and so does any domain that the box does not keep."""
        model = self._model
        curves = Curves.of(model, x, self._units).on_columns(np.append(0, 1 + self.source))
        columns, each = self._place[curves.terms.column], np.arange(len(curves.unit))
        self.unit[columns] = curves.unit
        ends = stack([terms.domain for terms in model.smooth])
        ends = ends.taken(
            np.flatnonzero(ends.ranges(model.polyhedron.lo, model.polyhedron.hi)[1] > 0)
        )
        rows = [self._with_one(ends.matrix(model.n), ends.offset)]
        rows += [curves.tangents(each, slopes, len(self.cost)) for slopes in curves.first_slopes]
        for own in rows:
            own = own[np.isfinite(own @ np.ones(own.shape[1]))]
            self._blocks.append((own, np.full(own.shape[0], -math.inf), np.zeros(own.shape[0])))
        return curves

    def _add_rotated_cones(self, cones: rotated_cones.RotatedCones, slopes: Floats) -> None:
        """The root's tangents stay as rows. Their slopes tell the size of e, as no bound does."""
        r, e, z = (form[:, np.append(0, 1 + self.source)] for form in (cones.r, cones.e, cones.z))
        (epigraphs, e_scale), (divisors, z_scale) = self._as_columns(e), self._as_columns(z)
        r = sp.csr_array(r.multiply(1 / np.sqrt(e_scale * z_scale)[:, None]))
        self.squares.append(squares := Squares(epigraphs, r, divisors, False))
        if slopes.any():
            slopes = slopes * np.sqrt(z_scale / e_scale)
            typical = float(np.median(np.abs(slopes[slopes != 0])))
            is_usual = np.abs(np.log10(np.abs(slopes) / typical + 1e-100)) < _DECADES
            sizes = np.maximum(np.abs(slopes) * is_usual, typical) ** 2 * self.unit[divisors]
            self.unit[epigraphs[sizes > 0]] = sizes[sizes > 0]
            at = np.flatnonzero(is_usual)
            rows = squares.tangents(at, slopes[at], len(self.cost))
            self._blocks.append((rows, np.full(len(at), -math.inf), np.zeros(len(at))))

    def _as_columns(self, forms: Any) -> tuple[Ints, Floats]:
        """Each nonnegative form as a multiple of a column, which is a new one if need be."""
        columns, scales = forms.indices[forms.indptr[:-1]], forms.data[forms.indptr[:-1]]
        if (is_new := (np.diff(forms.indptr) > 1) | (scales < 0)).any():
            forms, (lo, hi) = forms[is_new], (end[: forms.shape[1]] for end in self.implied)
            units = abs(forms) @ np.append(1.0, self.unit[1 : forms.shape[1]])
            new = self._add_columns(units, forms.maximum(0) @ hi + forms.minimum(0) @ lo)
            wide = sp.csr_array((forms.data, forms.indices, forms.indptr), (len(new), new[0]))
            rows = sp.hstack([wide, -sp.eye_array(len(new))], format="csr")
            self._blocks.append((rows, *np.zeros((2, len(new)))))
            self._sides.append((new, forms))
            columns[is_new], scales[is_new] = new, 1.0
        for lo in (self.lo, self.implied[0]):
            lo[columns] = np.maximum(lo[columns], 0.0)
        return columns.astype(np.int64), scales

    def _add_risk(self, k: int, rows: Flags) -> None:
        risks = self._model.risks
        power = risks.power[k] if risks.epigraph[k] >= 0 else 0
        sizes = np.sqrt(self._forms[rows].power(2) @ self.unit[: self._forms.shape[1]] ** 2)
        # A typical column's share of the risk, so that the entries of a cut are of one size.
        spread = len(np.unique(self._forms[rows].indices)) or 1
        unit = length(sizes) / math.sqrt(spread) + length(risks.map.offset[rows]) / spread or 1.0

        def epigraph(of_power: int, cost: float) -> int:
            is_epigraph = of_power == power
            j = (
                self._place[risks.epigraph[k]]
                if is_epigraph
                else self._add_columns([1.0], self._largest[k] ** of_power)[0]
            )
            self.cost[j] += cost
            self.unit[j], self.hi[j] = unit**of_power, min(self.hi[j], risks.sigma[k] ** of_power)
            return int(j)

        has_norm, has_limit = risks.omega[k] > 0 or power == 1, risks.sigma[k] < math.inf
        if has_norm:
            self._add_norm(rows, epigraph(1, risks.omega[k]))
        if power == 2 or has_limit or (risks.gamma[k] > 0 and rows.any()):
            self._add_square(rows, epigraph(2, risks.gamma[k]))

    def _add_norm(self, rows: Flags, epigraph: int) -> None:
        """t >= |(w, the other rows)|, where w is the root of the binary rows' squares."""
        is_binary, most = self._is_binary & self._has_roots, self.implied[1][epigraph]
        constant, columns, weights = structure.linearised(self._model, rows & is_binary)
        # Ties keep this order, which gives the steepest slopes to the likeliest binaries.
        order = np.argsort(self._model.c[columns] / weights, kind="stable")
        columns, weights = columns[order], weights[order]
        forms, unit = self._forms[rows & ~is_binary], self.unit[epigraph]
        if not forms.shape[0]:
            self.roots.append(Root(epigraph, constant, self._place[columns], weights))
            return
        if constant or len(columns):
            (w,) = self._add_columns([unit], most)
            self.roots.append(Root(w, constant, self._place[columns], weights))
            parts = np.r_[forms.data, 1.0], np.r_[forms.indices, w]
            forms = sp.csr_array((*parts, np.r_[forms.indptr, forms.nnz + 1]))
        terms = self._add_columns(np.full(forms.shape[0], unit / math.sqrt(forms.shape[0])), most)
        self.squares.append(Squares(terms, forms, np.full(len(terms), epigraph), True))
        self._add_sum(terms, np.ones(len(terms)), epigraph)

    def _add_square(self, rows: Flags, epigraph: int) -> None:
        """The binary rows' squares are linear, and each other row gets a term of its own."""
        constant, columns, weights = structure.linearised(self._model, rows & self._is_binary)
        others = np.flatnonzero(rows & ~self._is_binary)
        terms = self._add_columns(
            np.full(len(others), self.unit[epigraph]), self.implied[1][epigraph]
        )
        if len(others):
            single, is_centred = self._single[others], self._model.risk.offset[others] == 0
            indicator = np.where(
                (single >= 0) & is_centred, self._bounds.indicator[single], ALWAYS_ON
            )
            self.squares.append(Squares(terms, self._forms[others], self._place[indicator], False))
        columns = np.r_[ONE, self._place[columns], terms]
        self._add_sum(columns, np.r_[constant, weights, np.ones(len(terms))], epigraph)

    def _allocate(self, rows: Ints, risk_rows: Flags) -> Allocations:
        """An epigraph variable for each row's cost, and rows that keep enough indicators on."""
        model, bounds, p = self._model, self._bounds, self._model.polyhedron
        weights, offset = model.risks.gamma[model.risks.owner] * risk_rows, model.risk.offset
        self.cost[ONE] += weights @ offset**2
        block = p.matrix.csr[rows]
        x, a, start = block.indices, block.data, block.indptr
        q = model.risk.squared.adjoint(weights)[x]
        c = (model.c + 2 * model.risk.adjoint(weights * offset))[x]
        lo, hi, indicator = bounds.lo[x], bounds.hi[x], self._place[bounds.indicator[x]]
        endless = np.full(len(rows), math.inf)
        for reach, sides in (
            (np.maximum(a * lo, a * hi), (p.row_lo[rows], endless)),
            (np.minimum(a * lo, a * hi), (-endless, p.row_hi[rows])),
        ):
            matrix = sp.csr_array((reach, indicator, start), (len(rows), len(self.cost)), copy=True)
            matrix.sum_duplicates()
            self._blocks.append((matrix, *sides))
        owner, size = np.repeat(np.arange(len(rows)), np.diff(start)), self._units[x]
        typical = np.bincount(owner, (np.abs(c) + q * size) * size, len(rows)) / np.diff(start)
        least = np.bincount(owner, np.minimum(np.minimum(c * lo, c * hi), 0.0), len(rows))
        most = np.bincount(
            owner, np.maximum((c + q * lo) * lo, (c + q * hi) * hi).clip(0), len(rows)
        )
        epigraph = self._add_columns(np.where(typical > 0, typical, 1.0), most, 1.0, least)
        return Allocations(
            epigraph, start, p.row_lo[rows], p.row_hi[rows], indicator, a=a, c=c, q=q, lo=lo, hi=hi
        )


def _units(model: Model) -> Floats:
    lo, hi = model.polyhedron.implied_box
    reach = np.maximum(-lo, hi)
    units = np.minimum(model.natural_units, np.where(reach > 0, reach, math.inf))
    units[model.integer] = 1.0
    return units
