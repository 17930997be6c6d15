"""The master problem of outer approximation: the model's rows, and tangents to its risks.

Each row r of a risk has an epigraph variable e >= r^2 / z, where z is the norm's own epigraph
variable, or in a sum of squares r's indicator or 1. Its tangents are  e >= 2 a r - a^2 z.  The
smooth terms are numbered after those, and have the tangents of `lp.tangents`.
"""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import highspy
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Flags, Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.penalty import Penalty
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.core.risks import Risks
from cvxpy_persp.integer.highs.run import reset_scheduler
from cvxpy_persp.integer.lp.formulation import Formulation
from cvxpy_persp.integer.lp.perspective import STEEPER, Squares
from cvxpy_persp.integer.lp.pool import ONE
from cvxpy_persp.integer.lp.tangents import TangentSeparator, choose_slopes
from cvxpy_persp.integer.structure import tightening

_LEAST_VIOLATION = 1e-8  # in units of the epigraph variable
_SLOPES = 1e-4, 1e4  # a tangent outside these, in the terms' units, would spoil the LP's scaling
_SAME_SLOPE = 1e-4  # relative
_ROOT_ROUNDS = 30
_STALLED, _STALLS = 1e-4, 2  # rounds end once so many have gained less than this share
_FIRST_CUTS, _MOST_EACH = 400, 24  # tangents that are spread over the terms before any solve
_FEWEST_EACH = 5  # unless those would outnumber the model's rows
_WORK_PER_PIVOT, _WORK_PER_SOLVE = 12, 1_500_000  # for each row and column; and of Python


class Master:
    """Its columns are the Formulation's. It keeps their LP on HiGHS, warm, to find tangents."""

    def __init__(self, model: Model, x: Floats, monitor: Monitor) -> None:
        self._f = f = Formulation(model, x, monitor, has_only_tangents=True)
        self._monitor, self._offset, self.work, n = monitor, model.offset, 0, len(f.cost)
        self._unit = np.where(f.unit > 0, f.unit, 1.0)
        none = np.zeros(0, np.int64)
        groups = f.squares or [Squares(none, sp.csr_array((0, n)), none, False)]
        self._columns, self._smooth = model.n, TangentSeparator(f.curves)
        parts = [(g.forms.data, g.forms.indices, g.forms.indptr) for g in groups]
        wide = [sp.csr_array(part, (len(part[2]) - 1, n)) for part in parts]
        self._forms = sp.vstack(wide, format="csr")
        self._epigraph = np.concatenate([g.epigraphs for g in groups])
        self._divisor = np.concatenate([g.divisors for g in groups])
        self._group = np.repeat(np.arange(len(groups)), [len(g.epigraphs) for g in groups])
        self._is_norm = np.array([g.is_norm for g in groups])[self._group]
        self._typical = np.sqrt(self._unit[self._epigraph] / self._unit[self._divisor])  # slope
        self._rows, self._terms, self._slopes = f.rows(), np.zeros(0, np.int64), np.zeros(0)

        # HiGHS keeps a scheduler for each thread, and the caller's may be set up differently.
        self._thread = ThreadPoolExecutor(1, "HiGHS")
        self._lp = lp = highspy.Highs()
        lp.setOptionValue("output_flag", False)
        lp.setOptionValue("threads", 1)
        self._cost_unit = float(np.abs(f.cost * self._unit).max()) or 1.0
        lp.addVars(n, f.lo / self._unit, f.hi / self._unit)
        lp.changeColsCost(n, np.arange(n, dtype=np.int32), f.cost * self._unit / self._cost_unit)
        self._add_rows(*self._rows)
        if f.squares:
            self._spread_tangents()
        self._first_cuts, self._value, self._rounds, self._stalls = self.cuts, -np.inf, 0, 0

    @property
    def cuts(self) -> int:
        return len(self._terms)

    def close(self) -> None:
        with contextlib.suppress(RuntimeError):  # as in `_run`
            self._thread.submit(reset_scheduler, False)
        self._thread.shutdown()

    def as_model(self, cutoff: float) -> Model:
        """An integer model with no risk. It need only hold the points that cost no more than this.

        Those lie in a box, which cuts down a big M where the variables have no bounds of their own.
        """
        f, (matrix, lo, hi), none = self._f, self._rows, np.zeros(0, np.int64)
        parts = matrix, self._tangents(self._terms, self._slopes), sp.csr_array(f.cost[None])
        lo, hi = np.r_[lo, [-np.inf] * (self.cuts + 1)], np.r_[hi, [0.0] * self.cuts, cutoff]
        no_risk = RiskMap.from_entries(len(f.cost), np.zeros(0), (none, none, np.zeros(0)))
        polyhedron = Polyhedron(RowMatrix(sp.vstack(parts, format="csr")), lo, hi, f.lo, f.hi)
        model = Model(f.cost, Risks.single(no_risk, Penalty()), polyhedron, f.integer)
        model = (cutoff < np.inf and tightening.tightened(model)) or model
        p = model.polyhedron
        rows = RowMatrix(p.matrix.csr[:-1]), p.row_lo[:-1], p.row_hi[:-1]
        return replace(model, polyhedron=Polyhedron(*rows, p.lo, p.hi), offset=self._offset)

    def point_of_model(self, x: Floats) -> Floats:
        point = np.zeros(self._columns)
        point[self._f.source] = x[ONE + 1 : ONE + 1 + len(self._f.source)]
        return point

    def cut_at(self, point: Floats) -> int:
        """Add the tangents at a point of the model, and count them."""
        return self.separate(self._f.point(point), is_feasible=True)

    def separate(self, x: Floats, is_feasible: bool = False) -> int:
        """Add the tangents that a point of the master violates, and count them."""
        r, z = self._forms @ x, x[self._divisor]
        # Where t is below |r|, even at zero, the cuts at t = |r| add up to the cone's tangent.
        norms = np.sqrt(sums(self._group, r * r, 0))[self._group]
        a = r / np.maximum(z, np.where(self._is_norm, norms + tolerances.TINY, tolerances.OPTIMAL))
        e, steepest = x[self._epigraph] * (not is_feasible), _SLOPES[1] * self._typical
        if not is_feasible:
            near = STEEPER * np.maximum(self._typical, e / np.maximum(np.abs(r), tolerances.TINY))
            steepest = np.where(self._divisor == ONE, steepest, np.minimum(steepest, near))
        a = a.clip(-steepest, steepest)
        violation = (a * (2 * r - a * z) - e) / self._unit[self._epigraph]
        is_wanted = violation > _LEAST_VIOLATION
        if (curves := self._f.curves) is None:
            return self._add(is_wanted, a)
        choose_slopes(self._smooth, x, is_feasible)
        least = -np.inf if is_feasible else _LEAST_VIOLATION * curves.unit
        is_wanted = np.append(is_wanted, self._smooth.violation > least)
        return self._add(is_wanted, np.append(a, self._smooth.slope))

    def improve_root(self) -> bool:
        """One round on the continuous relaxation. After the last, idle tangents go."""
        x, before, self._rounds = self.solve(None, 0), self._value, self._rounds + 1
        if x is None:
            return False
        self._value = float(self._f.cost @ x)
        self._stalls = (self._stalls + 1) * (self._value - before <= _STALLED * abs(self._value))
        if self._stalls < _STALLS and self._rounds < _ROOT_ROUNDS and self.separate(x):
            return True
        is_idle = np.array(self._lp.getSolution().row_dual)[len(self._rows[1]) :] == 0
        is_idle[: self._first_cuts] = False
        idle = len(self._rows[1]) + np.flatnonzero(is_idle).astype(np.int32)
        self._lp.deleteRows(len(idle), idle)
        self._terms, self._slopes = self._terms[~is_idle], self._slopes[~is_idle]
        return False

    def solve(self, integers: Floats | None, rounds: int) -> Floats | None:
        """With the integers fixed or free, and rounds of tangents. None if there is no optimum."""
        f, lp = self._f, self._lp
        box = (f.lo[f.integer], f.hi[f.integer]) if integers is None else (integers, integers)
        lp.changeColsBounds(len(f.integer), f.integer.astype(np.int32), *box)
        while True:
            self._monitor.check()
            lp.setOptionValue("time_limit", lp.getRunTime() + max(self._monitor.seconds_left, 0.0))
            self._run()
            pivots = max(lp.getInfo().simplex_iteration_count, 0)
            self.work += _WORK_PER_SOLVE + _WORK_PER_PIVOT * pivots * (lp.getNumRow() + len(f.cost))
            if lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return None
            x, rounds = np.array(lp.getSolution().col_value) * self._unit, rounds - 1
            if rounds < 0 or not self.separate(x):
                return x

    def _run(self) -> None:
        try:
            running = self._thread.submit(self._lp.run)
        except RuntimeError as error:  # once the main thread has ended, Python refuses new tasks
            raise NumericalError("the program is ending, so the tree goes on alone") from error
        running.result()

    def _spread_tangents(self) -> None:
        """Over the range of a = r / z: from -1 to 1 under a norm, and else that of r."""
        forms, (lo, hi) = self._forms, self._f.implied
        rising, falling = forms.maximum(0), forms.minimum(0)
        reach, each = 10 * self._typical, min(_FIRST_CUTS // len(self._group), _MOST_EACH)
        least, most = rising @ lo + falling @ hi, rising @ hi + falling @ lo
        spread = np.minimum(2 / np.sqrt(np.bincount(self._group))[self._group], 1.0)
        least = np.where(
            self._is_norm, -spread * (least < 0), np.nan_to_num(least).clip(-reach, reach)
        )
        most = np.where(self._is_norm, spread * (most > 0), np.nan_to_num(most).clip(-reach, reach))
        fewest = _FEWEST_EACH if len(least) * _FEWEST_EACH <= len(self._rows[1]) else 2
        for share in np.linspace(0, 1, max(each, fewest)):
            self._add(np.ones(len(least), bool), least + share * (most - least))

    def _add(self, is_wanted: Flags, slopes: Floats) -> int:
        """Tangents that are new, and not too flat."""
        count, is_wanted = len(self._typical), is_wanted.copy()
        is_wanted[:count] &= np.abs(slopes[:count]) > _SLOPES[0] * self._typical
        is_same = np.abs(self._slopes - slopes[self._terms]) <= _SAME_SLOPE * np.abs(self._slopes)
        is_wanted[self._terms[is_same]] = False
        terms = np.flatnonzero(is_wanted)
        self._terms, self._slopes = (
            np.append(self._terms, terms),
            np.append(self._slopes, slopes[terms]),
        )
        self._add_rows(
            self._tangents(terms, slopes[terms]), np.full(len(terms), -np.inf), np.zeros(len(terms))
        )
        return len(terms)

    def _tangents(self, terms: np.ndarray, a: Floats) -> sp.csr_array:
        squares = Squares(self._epigraph, self._forms, self._divisor, False)
        n, is_smooth = len(self._unit), terms >= len(self._epigraph)
        rows = squares.tangents(terms[~is_smooth], a[~is_smooth], n)
        if (curves := self._f.curves) is None:
            return rows
        smooth = curves.tangents(terms[is_smooth] - len(self._epigraph), a[is_smooth], n)
        return sp.vstack([rows, smooth], format="csr")[is_smooth.argsort(kind="stable").argsort()]

    def _add_rows(self, matrix: sp.csr_array, lo: Floats, hi: Floats) -> None:
        if not len(lo):
            return
        scaled = sp.csr_array(matrix.multiply(self._unit))
        scale = 1 / np.maximum(abs(scaled).max(axis=1).toarray().ravel(), tolerances.TINY)
        values = scaled.data * np.repeat(scale, np.diff(scaled.indptr))
        parts = scaled.indptr[:-1].astype(np.int32), scaled.indices.astype(np.int32), values
        status = self._lp.addRows(len(lo), lo * scale, hi * scale, len(values), *parts)
        if status == highspy.HighsStatus.kError:
            raise NumericalError("the model's numbers span more than HiGHS takes")
