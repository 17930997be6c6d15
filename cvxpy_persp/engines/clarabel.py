"""Clarabel, called directly. It needs no kernels, and is the last resort for any model."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines.cone_program import ConeProgram
from cvxpy_persp.engines.protocol import EXACT, CostsTaken

_TOLERANCE = 1e-11  # it often stops short of this, and our own check judges what it reached


class ClarabelEngine:
    name = "CLARABEL"
    accuracy = EXACT
    finds_certificates = True
    takes_costs: CostsTaken = "none"

    def answers(self, model: Model, monitor: Monitor) -> Iterator[Result]:
        """In the user's units, and then in natural ones."""
        program = ConeProgram(model)
        for is_rescaled in (False, True):
            units = np.ones(len(program.cost))
            if is_rescaled:
                units[: model.n] = model.natural_units
                units[model.n :] = peak(model.risks.magnitudes(model.natural_units)) or 1.0
            status, x, y = _solve(program, units, is_rescaled, monitor)
            if monitor.must_stop:
                yield Result(Status.LIMIT, program.result(x, y).x)
            elif "Solved" not in status and (verdict := program.verdict(x, y)):
                yield Result(verdict)
            elif "Infeasible" not in status:
                yield program.result(x, y)


def _solve(
    program: ConeProgram, units: Floats, is_rescaled: bool, monitor: Monitor
) -> tuple[str, Floats, Floats]:
    """Each row with curvature gets a column that equals it."""
    n, m = len(program.cost), len(program.h)
    rows, columns, values = program.entries
    values, row_units = values * units[columns], np.zeros(m)
    np.maximum.at(row_units, rows, np.abs(values))
    if len(program.cone_row):
        shared = np.maximum.reduceat(row_units[program.cone_row], program.cone_start[:-1])
        row_units[program.cone_row] = np.repeat(shared, np.diff(program.cone_start))
    scale = np.append(units, np.where(is_rescaled & (row_units > 0), row_units, 1.0))
    soft = n + np.flatnonzero(program.curvature[n:])
    lo, hi = program.lo / scale, program.hi / scale
    lo[soft] = hi[soft] = 0.0
    places = (
        np.concatenate([np.arange(n), n + rows, soft]),
        np.concatenate([np.arange(n), columns, n + np.arange(len(soft))]),
    )
    data = np.concatenate([np.ones(n), values / scale[n + rows], -np.ones(len(soft))])
    stacked = sp.csr_array((data, places), shape=(n + m, n + len(soft)))

    # Clarabel's rows are  b - Ax in a cone;  ours are  sign (side - v).
    equal = np.flatnonzero(lo == hi)
    upper, lower = (np.flatnonzero(np.isfinite(side) & (lo < hi)) for side in (hi, lo))
    taken = np.concatenate([equal, upper, lower, n + program.cone_row])
    sign = np.where(np.arange(len(taken)) < len(equal) + len(upper), 1.0, -1.0)
    sides = np.concatenate([hi[equal], hi[upper], lo[lower], np.zeros(len(program.cone_row))])
    b = sign * (sides - (np.append(np.zeros(n), program.h) / scale)[taken])
    a = stacked[taken]
    a.data *= np.repeat(sign, np.diff(a.indptr))
    cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(upper) + len(lower))]
    cones += map(clarabel.SecondOrderConeT, np.diff(program.cone_start).tolist())
    cost = np.append(program.cost * units, np.zeros(len(soft)))
    curvature = (program.curvature * scale**2)[np.append(np.arange(n), soft)]
    worth = (max(peak(cost), peak(curvature)) or 1.0) if is_rescaled else 1.0

    hessian = sp.diags_array(curvature / worth, format="csc")
    found = run(
        (hessian, cost / worth, a.tocsc(), b, cones),
        monitor,
        lambda value: monitor.report(program.model, np.nan, value * worth, -np.inf),
    )
    y = np.bincount(taken, sign * np.array(found.z), n + m) * worth / scale
    return str(found.status), np.array(found.x)[:n] * units, y[n:]


def run(data: tuple[Any, ...], monitor: Monitor, report: Callable[[float], None]) -> Any:
    """Clarabel's solution for P, q, A, b and the cones. `report` gets each iterate's cost."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 0.0, _TOLERANCE, _TOLERANCE
    solver = clarabel.DefaultSolver(*data, settings)

    def watch(info: Any) -> bool:
        monitor.qps += 1
        if monitor.reports_qps:
            report(info.cost_primal)
        return monitor.must_stop

    with _deferring_errors(watch) as callback:
        solver.set_termination_callback(callback)
        return solver.solve()


@contextmanager
def _deferring_errors(watch: Any) -> Iterator[Any]:
    """Clarabel swallows what a callback raises, Ctrl-C included. This stops it, and raises then."""
    errors: list[BaseException] = []

    def callback(info: Any) -> bool:
        try:
            return bool(errors or watch(info))
        except BaseException as error:
            errors.append(error)
            return True

    is_main = threading.current_thread() is threading.main_thread()
    listens = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if listens:
        signal.signal(signal.SIGINT, lambda *_: errors.append(KeyboardInterrupt()))
    try:
        yield callback
    finally:
        if listens:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if errors:
        raise errors[0]
