"""Clarabel, called directly. It needs no kernels, and is the last resort for any model."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core import smooth
from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Floats, Ints, peak
from cvxpy_persp.core.groups import largest, sums
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines.cone_form import IN_OBJECTIVE, SmoothTerms
from cvxpy_persp.engines.model_form import ModelForm
from cvxpy_persp.engines.protocol import EXACT, CostsTaken

_TOLERANCE = 1e-11  # it often stops short of this, and our own check judges what it reached
# An entry of a cone is a sum of multiples of a term t, its r and s, and a new variable w.
_T, _R, _S, _W = np.eye(4)


class ClarabelEngine:
    name = "CLARABEL"
    accuracy = EXACT
    finds_certificates = True
    takes_costs: CostsTaken = "none"

    def answers(self, model: Model, monitor: Monitor) -> Iterator[Result]:
        """In the user's units, and then in natural ones."""
        form = ModelForm(model)
        for is_rescaled in (False, True):
            units = form.natural_units() if is_rescaled else np.ones(form.cones.n)
            status, x, forces = _solve(form, units, is_rescaled, monitor)
            if monitor.must_stop:
                yield Result(Status.LIMIT, form.result(x, forces).x)
            elif "Solved" not in status and (verdict := form.verdict(x, forces)):
                yield Result(verdict)
            elif "Infeasible" not in status:
                yield form.result(x, forces)


def _solve(
    form: ModelForm, units: Floats, is_rescaled: bool, monitor: Monitor
) -> tuple[str, Floats, Floats]:
    """After the form's columns come one for each row with curvature, and the smooth terms' own."""
    cones, terms = form.cones, form.cones.smooth
    n, m, (rows, columns, values) = cones.n, len(cones.h), cones.entries
    row_units = largest(rows, np.abs(values * units[columns]), m)
    if len(cones.cone_row):
        shared = np.maximum.reduceat(row_units[cones.cone_row], cones.cone_start[:-1])
        row_units[cones.cone_row] = np.repeat(shared, np.diff(cones.cone_start))
    scale = np.append(units, np.where(is_rescaled & (row_units > 0), row_units, 1.0))
    soft = n + np.flatnonzero(cones.curvature[n:])
    t, in_row = n + len(soft) + np.arange(len(terms.node)), terms.row != IN_OBJECTIVE
    nodes = Affine(
        np.append(np.zeros(n), cones.h),
        np.concatenate([np.arange(n), n + rows, soft, n + terms.row[in_row]]),
        np.concatenate([np.arange(n), columns, n + np.arange(len(soft)), t[in_row]]),
        np.concatenate([units, values * units[columns], -scale[soft], terms.weight[in_row]]),
    )
    lo, hi = cones.lo.copy(), cones.hi.copy()
    lo[soft] = hi[soft] = 0.0

    # Clarabel's rows are slacks in a cone, and ours are  sign (side - v).
    equal = np.flatnonzero(lo == hi)
    upper, lower = (np.flatnonzero(np.isfinite(side) & (lo < hi)) for side in (hi, lo))
    taken = np.concatenate([equal, upper, lower, n + cones.cone_row])
    sign = np.where(np.arange(len(taken)) < len(equal) + len(upper), 1.0, -1.0) / scale[taken]
    sides = np.concatenate([hi[equal], hi[upper], lo[lower], np.zeros(len(cones.cone_row))])
    kinds = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(upper) + len(lower))]
    kinds += map(clarabel.SecondOrderConeT, np.diff(cones.cone_start).tolist())
    of_terms = _SmoothCones(terms, nodes, t)
    slacks = total([nodes.taken(taken).scaled(-sign), Affine.constant(sign * sides)])
    slacks, size = stack([slacks, *of_terms.slacks]), n + len(soft) + len(t) + of_terms.further

    cost, curvature = np.zeros((2, size))
    cost[:n], cost[t] = cones.cost * units, terms.weight * ~in_row
    curvature[: n + len(soft)] = (cones.curvature * scale**2)[np.append(np.arange(n), soft)]
    worth = (max(peak(cost), peak(curvature)) or 1.0) if is_rescaled or len(t) else 1.0
    hessian, matrix = sp.diags_array(curvature / worth, format="csc"), -slacks.matrix(size).tocsc()
    found = _run(
        (hessian, cost / worth, matrix, slacks.offset, kinds + of_terms.kinds),
        monitor,
        lambda value: monitor.report(form.model, np.nan, value * worth, -np.inf),
    )
    z, of_smooth = np.split(worth * np.array(found.z), [len(taken)])
    y, operands = sums(taken, sign * z, n + m), of_terms.multipliers(of_smooth)
    of_bounds = np.maximum(np.sign(cones.bound_slopes) * y[cones.bound_columns], 0.0)
    y += sums(terms.node, operands[: len(t)] * (terms.node >= n), n + m)
    return (
        str(found.status),
        np.array(found.x)[:n] * units,
        np.concatenate([y, of_bounds, operands]),
    )


class _SmoothCones:
    """s f(r / s) <= t,  for each term."""

    def __init__(self, terms: SmoothTerms, nodes: Affine, t: Ints) -> None:
        count, self._count = len(t), len(t) + len(terms.divided)
        self.kinds: list[Any] = []
        self.slacks: list[Affine] = []
        self._uses: list[tuple[Ints, Floats]] = []  # for each slack: r and s, and their multiples
        self.further = 0
        scale, shift = (
            np.r_[terms.scale, terms.divisor_scale],
            np.r_[terms.shift, terms.divisor_shift],
        )
        moving = nodes.taken(np.append(terms.node, terms.divisor)).scaled(scale)
        operands = stack([total([moving, Affine.constant(shift)]), Affine.constant(np.ones(1))])
        divisor = np.full(count, self._count)
        divisor[terms.divided] = count + np.arange(len(terms.divided))
        shapes = np.column_stack([terms.function, terms.exponent, terms.up, terms.down])
        for shape in np.unique(shapes, axis=0):
            own, table = np.flatnonzero((shapes == shape).all(axis=1)), _cones(*shape)
            w = t[-1] + 1 + self.further + np.arange(len(own))
            self.further += len(own) * any(entry @ _W for _, cone in table for entry in cone)
            for kind, cone in table:
                each = np.repeat(np.arange(len(own)), len(cone))
                of_t, of_r, of_s, of_w = np.tile(np.transpose(cone), len(own))
                r, s = own[each], divisor[own[each]]
                parts = [operands.taken(r).scaled(of_r), operands.taken(s).scaled(of_s)]
                parts += [
                    Affine.of_columns(t[r]).scaled(of_t),
                    Affine.of_columns(w[each]).scaled(of_w),
                ]
                self.slacks.append(total(parts).tidied())
                self._uses.append((np.array([r, s]), np.array([of_r, of_s])))
                self.kinds += [kind] * len(own)

    def multipliers(self, z: Floats) -> Floats:
        """Of each r, and then of each s that is not 1."""
        if not self._uses:
            return z
        operand, multiple = map(np.hstack, zip(*self._uses, strict=True))
        return sums(operand.ravel(), -(multiple * z).ravel(), self._count + 1)[:-1]


def _cones(function: float, q: float, up: float, down: float) -> list[tuple[Any, list[Floats]]]:
    """Exp(a, b, c) is  b exp(a / b) <= c,  and Pow(a, b, c) is  a^p b^(1-p) >= |c|."""
    exp, power = clarabel.ExponentialConeT(), clarabel.PowerConeT
    if function == smooth.POWER:
        sides = [_W - up ** (1 / q) * _R, _W + down ** (1 / q) * _R]
        return [(clarabel.NonnegativeConeT(2), sides), (power(1 / q), [_T, _S, _W])]
    if function == smooth.ROOT:
        return [(power(q), [_R, _S, _T])]
    if function == smooth.INVERSE:
        return [(power(1 / (1 - q)), [_T, _R, _S])]
    entries = {
        smooth.LOG: [[-_T, _S, _R]],
        smooth.ENTROPY: [[-_T, _R, _S]],
        smooth.EXP: [[_R, _S, _T]],
        smooth.LOGISTIC: [[-_T, _S, _W], [_R - _T, _S, _S - _W]],
    }
    return [(exp, own) for own in entries[int(function)]]


def _run(data: tuple[Any, ...], monitor: Monitor, report: Callable[[float], None]) -> Any:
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
