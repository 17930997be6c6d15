"""One run of HiGHS on an integer linear model, in units that suit its absolute tolerances."""

import math
import threading
from dataclasses import replace
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Flags, Floats, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.engines.scaling import Scaling, choose_scaling
from cvxpy_persp.integer.highs import shutdown
from cvxpy_persp.integer.structure import tightening

ModelStatus = highspy.HighsModelStatus
reset_scheduler = (  # under its newer name, or its older
    getattr(highspy.Highs, "resetThreadScheduler", None) or highspy.Highs.resetGlobalScheduler
)

# HiGHS has one absolute tolerance for integrality, for rows and for pruning.
TOLERANCE = tolerances.INTEGRALITY
_MAX_COST = 1e7  # scaled. The rounding of larger costs nears the tolerance on reduced costs
_MAX_ENTRY = 1e7  # scaled, in a row of integers. Likewise for the tolerance on rows
# An integer's coefficient is a big M if, times the tolerance, it is a tenth of its row's unit.
_BIG_M = 0.1 / TOLERANCE
_UNIT_SPAN = 1e3  # a variable's unit is at most this times the least size that the data gives it
_SMALL_WHOLE = 100  # a continuous variable with no larger coefficient needs no finer unit than 1
_LEAST_ENTRY = 1e-12  # HiGHS drops smaller entries, and cannot be set lower
_GAP_SHARE = 0.99  # of mip_gap. The rest is for the value to move when the point is made exact
_LEAKS = 10  # rows on each of which HiGHS may gain its tolerance before the gap counts as open
POLL_SECONDS = 0.05  # a wait is deaf to Ctrl-C on Windows
# HiGHS tells no count of its pivots during a search, so its work goes by how often it calls back.
_WORK_PER_CALL, _WORK_PER_ENTRY = 400_000, 200
_AT_ROOT, _WITH_HEURISTICS = 3, 10  # times that
_MOST_NODES = 2**31 - 1  # HiGHS holds the limit in a C int


class HighsRun:
    """Runs on a thread of its own, so that the caller's thread hears Ctrl-C.

    `bound`, `nodes` and `point` follow the search, in the model's units. With a big M, HiGHS can
    prune the optimum, so the run gives points but no bound.
    """

    def __init__(
        self, model: Model, options: Options, seconds: float, start: Floats | None, **more: Any
    ) -> None:
        """`more` holds further options of HiGHS."""
        scaling = _scaling(model)
        self.has_big_m = _has_big_m(model, scaling)
        self._column, self._offset = scaling.column, model.offset
        costs = np.abs(model.c * scaling.column)
        self.least_cost = float(costs[costs > 0].min()) if costs.any() else 1.0
        self.cost_unit = float(_power_of_two(max(self.least_cost, peak(costs) / _MAX_COST)))
        self.bound, self.nodes, self.pivots = -math.inf, 0, 0
        self.point: Floats | None = None
        self.points: list[Floats] = []  # each was the best in its time
        self.value, self.work, self._work_limit, self._may_go_on = (
            math.inf,
            0,
            math.inf,
            threading.Event(),
        )
        self._work_per_call = _WORK_PER_CALL + _WORK_PER_ENTRY * model.polyhedron.matrix.csr.nnz
        self._at_root = _WITH_HEURISTICS if more.get("mip_heuristic_run_rins", True) else _AT_ROOT
        self._thread = threading.Thread(target=self._run, name="HiGHS", daemon=True)
        self._caller = threading.current_thread()
        self.status: Any = ModelStatus.kNotset
        self._must_stop, self.has_ended, self.has_news = False, threading.Event(), threading.Event()

        self._highs = highs = highspy.Highs()
        settings = {
            "output_flag": False,
            "time_limit": max(float(seconds), 0.0),
            "mip_max_nodes": int(min(options.node_limit, _MOST_NODES)),
            "mip_rel_gap": _GAP_SHARE * float(options.mip_gap),
            "mip_abs_gap": _GAP_SHARE * float(options.mip_abs_gap) / self.cost_unit,
            "mip_feasibility_tolerance": TOLERANCE,
            "small_matrix_value": _LEAST_ENTRY,
            "threads": int(options.threads or 0),
            **more,
        }
        for name, value in settings.items():
            highs.setOptionValue(name, value)
        # A warning means that it changed the model.
        if highs.passModel(_lp(model, scaling, self.cost_unit)) != highspy.HighsStatus.kOk:
            raise NumericalError("the model's numbers span more than HiGHS takes")
        if start is not None:
            solution = highspy.HighsSolution()
            solution.col_value = start / scaling.column
            highs.setSolution(solution)

    def start(self) -> None:
        self._thread.start()

    def advance(self, work: int, monitor: Monitor) -> None:
        """Let it do this much more, and wait until it has paused or ended."""
        self._work_limit = self.work + work
        self.has_news.clear()
        if self._thread.ident is None:
            self.start()
        else:
            self._may_go_on.set()
        while not (self.has_ended.is_set() or self.has_news.wait(POLL_SECONDS)):
            monitor.check()

    def stop(self) -> None:
        """Ask it to end, which it does when it next calls back. Any thread may ask."""
        self._must_stop = True
        self._may_go_on.set()

    def close(self) -> None:
        """Stop it, and wait."""
        self.stop()
        if self._thread.ident is not None:
            self._thread.join()
        shutdown.abandon_if_exiting(self._caller)  # the exit may have cut it short

    def is_trusted(self, allowed_gap: float) -> bool:
        """Whether its tolerance resolves this gap, and the least of the costs."""
        return TOLERANCE * self.cost_unit <= max(allowed_gap, self.leaks)

    @property
    def leaks(self) -> float:
        return _LEAKS * TOLERANCE * self.least_cost

    def _run(self) -> None:
        try:
            with shutdown.searching(self._caller, self.stop):
                self._search()
        finally:
            self.has_ended.set()
            self.has_news.set()

    def _search(self) -> None:
        highs = self._highs
        try:
            highs.cbMipInterrupt.subscribe(self._on_progress)
            highs.cbMipImprovingSolution.subscribe(self._on_point)
            highs.run()
            info, solution = highs.getInfo(), highs.getSolution()
            if info.valid:
                self._record(info)
                self.pivots = max(info.simplex_iteration_count, 0)
            if solution.value_valid:
                self.point = np.array(solution.col_value) * self._column
                self.points.append(self.point)
            self.status = highs.getModelStatus()
        finally:
            del self._highs  # its callbacks hold this object, and the cycle would hold the tree
            # As highspy's own solver thread does, or it may deadlock on Windows as it ends.
            reset_scheduler(False)

    def _record(self, progress: Any) -> None:
        if not self.has_big_m:
            self.bound = progress.mip_dual_bound * self.cost_unit - self._offset
        self.nodes = max(self.nodes, progress.mip_node_count)

    def _on_progress(self, event: Any) -> None:
        self._record(event.data_out)
        self.work += self._work_per_call * (1 if self.nodes else self._at_root)
        if self.work >= self._work_limit and not self._must_stop:
            self.has_news.set()
            self._may_go_on.wait()
            self._may_go_on.clear()
        event.data_in.user_interrupt = self._must_stop

    def _on_point(self, event: Any) -> None:
        self.point = np.array(event.data_out.mip_solution) * self._column
        self.value = event.data_out.objective_function_value * self.cost_unit - self._offset
        if self._work_limit == math.inf:
            self.has_news.set()
        else:
            self.points.append(self.point)


def _power_of_two(values: Any) -> Any:
    return np.exp2(np.round(np.log2(values)))


def _scaling(model: Model) -> Scaling:
    """Integers keep their units, and a big M does not shrink the rest of its row."""
    matrix = model.polyhedron.matrix
    column = choose_scaling(replace(model, c=np.zeros(model.n))).column
    # Too large a unit hides real differences inside the tolerance, and a big M suggests one.
    column = _power_of_two(np.minimum(column, _UNIT_SPAN * _least_sizes(model)))
    is_exact = _exact_rows(model)
    column[model.integer] = column[matrix.transposed_magnitudes @ ~is_exact == 0] = 1.0
    rows, sizes = matrix.entry_rows, np.abs(matrix.csr.data) * column[matrix.csr.indices]
    is_continuous = ~np.isin(matrix.csr.indices, model.integer)
    continuous_peaks, least = np.zeros(len(matrix.row_peaks)), matrix.row_peaks.copy()
    np.maximum.at(continuous_peaks, rows[is_continuous], sizes[is_continuous])
    np.minimum.at(least, rows, sizes)
    least = np.maximum(least, matrix.row_peaks / _MAX_ENTRY)
    units = np.where(continuous_peaks > 0, continuous_peaks, least)
    is_exact &= matrix.magnitudes @ (column != 1) == 0
    return Scaling(column, 1 / _power_of_two(np.where((units > 0) & ~is_exact, units, 1.0)))


def _exact_rows(model: Model) -> Flags:
    """Those of whole numbers. As they are, HiGHS can tell which other variables must be whole."""
    p, csr = model.polyhedron, model.polyhedron.matrix.csr
    is_whole = np.isin(csr.indices, model.integer)
    is_odd = (csr.data % 1 != 0) | (np.abs(csr.data) > np.where(is_whole, _BIG_M, _SMALL_WHOLE))
    sides = np.nan_to_num([p.row_lo, p.row_hi], posinf=0.0, neginf=0.0)
    is_exact = ((sides % 1 == 0) & (np.abs(sides) <= _MAX_ENTRY)).all(axis=0)
    return np.asarray(is_exact & (np.bincount(p.matrix.entry_rows, is_odd, len(is_exact)) == 0))


def _least_sizes(model: Model) -> Floats:
    """For each variable, the least value that meets a bound or a row's side or integer term."""
    p, csr = model.polyhedron, model.polyhedron.matrix.csr
    rows, is_integer = p.matrix.entry_rows, np.isin(csr.indices, model.integer)
    terms = np.zeros(len(p.row_lo))
    np.maximum.at(terms, rows[is_integer], np.abs(csr.data[is_integer]))
    sizes = np.abs(
        np.concatenate([p.lo, p.hi, *(v[rows] / csr.data for v in (p.row_lo, p.row_hi, terms))])
    )
    columns = np.concatenate([*[np.arange(model.n)] * 2, *[csr.indices] * 3])
    columns, sizes = columns[sizes < np.inf], sizes[sizes < np.inf]
    largest, least = np.zeros(model.n), np.full(model.n, np.inf)
    np.maximum.at(largest, columns, sizes)
    is_meant = sizes > np.finfo(float).eps * largest[columns]  # data has 1e-17 where 0 is meant
    np.minimum.at(least, columns[is_meant], sizes[is_meant])
    return least


def _has_big_m(model: Model, scaling: Scaling) -> bool:
    """Presolve cuts a coefficient down to the most by which its row can fail, so that counts."""
    p, csr = model.polyhedron, model.polyhedron.matrix.csr
    lo, hi = tightening.implied_bounds(model)
    rows, excess = p.matrix.entry_rows, np.zeros(len(p.row_lo))
    for values, side in ((csr.data, p.row_hi), (-csr.data, -p.row_lo)):
        terms = values * np.where(values > 0, hi[csr.indices], lo[csr.indices])
        most, limited = np.bincount(rows, terms, len(side)), side < np.inf
        excess[limited] = np.maximum(excess[limited], most[limited] - side[limited])
    sizes = np.minimum(np.abs(csr.data), excess[rows]) * scaling.row[rows]
    return bool((sizes[np.isin(csr.indices, model.integer)] > _BIG_M).any())


def _lp(model: Model, scaling: Scaling, cost_unit: float) -> Any:
    p, lp = model.polyhedron, highspy.HighsLp()
    matrix = sp.csc_array(
        sp.diags_array(scaling.row) @ p.matrix.csr @ sp.diags_array(scaling.column)
    )
    lp.num_row_, lp.num_col_ = matrix.shape
    # The offset counts, because the gap is relative to the user's value.
    lp.col_cost_, lp.offset_ = model.c * scaling.column / cost_unit, model.offset / cost_unit
    lp.col_lower_, lp.col_upper_ = p.lo / scaling.column, p.hi / scaling.column
    lp.row_lower_, lp.row_upper_ = p.row_lo * scaling.row, p.row_hi * scaling.row
    lp.a_matrix_.format_ = highspy.MatrixFormat.kColwise
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
    lp.integrality_ = [kinds[k] for k in np.isin(np.arange(model.n), model.integer).tolist()]
    return lp
