"""A first point from the model without its awkward terms, before a root that would take long.

A term such as a largest holding, a Huber cost or an odd power brings auxiliary variables, with a
short row or a small cone for each name. Without them the hull applies. If the term is a cost, the
point that results is feasible, and if it is a limit, the same integers often admit one. Without
its limits the model is also a relaxation, which is all that a search needs while they are slack.
"""

import math
from dataclasses import replace

import numpy as np

from cvxpy_persp.continuous.routing import ContinuousRoute
from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Flags
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.model_as_program import as_program
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.integer.fix_and_solve import FixAndSolve, Incumbent, with_fixed
from cvxpy_persp.integer.gap import Gap
from cvxpy_persp.integer.heuristics.protocol import SubSearch
from cvxpy_persp.integer.search.tree import WORK_PER_SECOND
from cvxpy_persp.integer.structure.blocks import MOST_COLUMNS, NO_BLOCK, binary_columns
from cvxpy_persp.integer.structure.separable import Separable
from cvxpy_persp.presolve.presolver import Presolved

_MANY = 100  # short rows, and blocks with integers
_OF_GAP = 0.9  # the rest is for the value to move when the point is solved again
_WORK = WORK_PER_SECOND // 10


class SimplerModel:
    @classmethod
    def of(
        cls, model: Model, form: Separable, engine: str, search: SubSearch
    ) -> "SimplerModel | None":
        """None if there are no such terms."""
        if model.smooth or (is_auxiliary := _auxiliary_columns(form)) is None:
            return None
        simpler = cls(model, is_auxiliary[: model.n], engine, search)
        return simpler if len(simpler._rest.model.integer) else None

    def __init__(self, model: Model, is_auxiliary: Flags, engine: str, search: SubSearch) -> None:
        self._model, self._engine, self._search, p = model, engine, search, model.polyhedron
        without, columns = _without(model, is_auxiliary), np.flatnonzero(is_auxiliary)
        self._rest = with_fixed(as_program(without), columns, np.clip(0.0, p.lo, p.hi))
        self._shift = self._rest.model.offset - model.offset
        priced = np.append(model.c.nonzero()[0], model.costs.column[model.costs.weight != 0])
        weight = (model.risks.omega + model.risks.gamma).sum()
        weight_without = (without.risks.omega + without.risks.gamma).sum()
        self._is_relaxation = not is_auxiliary[priced].any() and weight == weight_without
        uses = np.bincount(p.matrix.csr.indices, minlength=model.n)
        self._hubs = np.flatnonzero(is_auxiliary & (uses >= _MANY))  # such as a tenth largest
        self.best: Incumbent | None = None
        self.bound = -math.inf
        self.is_slack = False  # the terms are limits, which cost the last point nothing

    def find_point(self, options: Options, monitor: Monitor) -> None:
        """Without the terms; and if they count, with their hubs where the relaxation has them."""
        model, options = self._model, replace(options, node_limit=np.inf, threads=1)
        found = self._run_briefly(self._rest, options, monitor)
        if self._is_relaxation and (best := self.best) and found.x is not None:
            cost = best.value - self._rest.model.objective(found.x) - self._shift
            self.is_slack = cost <= Gap.of(model, options).allowed(best.x, best.value)
        if len(self._hubs) and not (self.is_slack or monitor.must_stop):
            if (x := ContinuousRoute().solve(model, monitor.quiet()).x) is not None:
                self._run_briefly(with_fixed(as_program(model), self._hubs, x), options, monitor)

    def _run_briefly(self, rest: Presolved, options: Options, monitor: Monitor) -> Result:
        own = monitor.quiet()
        own.work_limit = _WORK
        found = self._run(rest, options, own)
        if own.stopped and not monitor.must_stop:
            raise KeyboardInterrupt  # it was meant for the whole search
        self._report(monitor, self.bound)
        return found

    def solve(self, options: Options, monitor: Monitor) -> Result | None:
        """A whole search, whose bound is the model's too. None if the limits turn out to bind."""
        monitor.note("Some limits seem slack, so the search first goes without them.")
        with monitor.part(lambda now: self._report(monitor, now.bound - self._model.offset)) as own:
            found = self._run(self._rest, options, own)
        best = self.best
        assert best is not None
        self._report(monitor, bound := min(self.bound, best.value))
        gap = Gap.of(self._model, options)
        if bound >= best.value - gap.allowed(best.x, best.value):
            bound = gap.reported(best.x, best.value, bound)
            return Result(Status.OPTIMAL, best.x, bound=bound, engine=found.engine)
        if found.status == Status.LIMIT:
            return Result(Status.LIMIT, best.x, bound=bound, engine=found.engine)
        return None

    def _run(self, rest: Presolved, options: Options, monitor: Monitor) -> Result:
        """A simpler model's search, from the best point. Its own is then solved in the model."""
        model, best = self._model, self.best
        padding = np.full(len(rest.program.c), np.nan)
        start = rest.in_model(np.append(best.x, padding)) if best else None
        gap, abs_gap = _OF_GAP * options.mip_gap, _OF_GAP * options.mip_abs_gap
        options = replace(options, mip_gap=gap, mip_abs_gap=abs_gap)
        with debug.suspended():
            found = self._search(rest.model, self._engine, options, monitor, start)
        if rest is self._rest and self._is_relaxation and found.x is not None:
            self.bound = max(self.bound, found.bound + self._shift)
        if found.x is not None:
            point = FixAndSolve(model, "auto").complete(rest.point(found.x), Monitor().quiet())
            if point and point.is_accurate and (best is None or point.value < best.value):
                self.best = point
        return found

    def _report(self, monitor: Monitor, bound: float) -> None:
        if best := self.best:
            risk = float(self._model.risks.values(best.x)[0])
            monitor.report(self._model, risk, best.value, min(bound, best.value))


def _auxiliary_columns(form: Separable) -> Flags | None:
    """The continuous columns that short rows tie to the blocks with integers, from outside."""
    model, matrix, blocks = form.model, form.model.polyhedron.matrix, form.blocks
    discrete = np.unique(blocks.of_column[model.integer])
    is_outside = ~np.isin(blocks.of_column, discrete)
    is_short = (blocks.of_row == NO_BLOCK) & (np.diff(matrix.csr.indptr) <= MOST_COLUMNS)
    has_binary = matrix.magnitudes @ binary_columns(form.lo, form.hi, model.integer) > 0
    is_awkward = is_short & ~has_binary & (matrix.magnitudes @ is_outside > 0)
    if min(len(discrete), int(is_awkward.sum())) < _MANY:
        return None
    return np.asarray(is_outside & (matrix.transposed_magnitudes @ is_awkward > 0))


def _without(model: Model, is_auxiliary: Flags) -> Model:
    """Every row and risk that has such a column is void."""
    p, risks = model.polyhedron, model.risks
    is_void = risks.sums(model.risk.squared.linear(is_auxiliary.astype(float))) > 0
    is_void |= (risks.epigraph >= 0) & is_auxiliary[risks.epigraph]
    in_costs = model.costs.in_rows(is_auxiliary[model.costs.column].astype(float), len(p.row_lo))
    is_free = p.matrix.magnitudes @ is_auxiliary + in_costs > 0
    row_lo, row_hi = np.where(is_free, -np.inf, p.row_lo), np.where(is_free, np.inf, p.row_hi)
    sigma, epigraph = np.where(is_void, np.inf, risks.sigma), np.where(is_void, -1, risks.epigraph)
    omega, gamma = risks.omega * ~is_void, risks.gamma * ~is_void
    risks = replace(risks, omega=omega, gamma=gamma, sigma=sigma, epigraph=epigraph)
    return replace(model, polyhedron=replace(p, row_lo=row_lo, row_hi=row_hi), risks=risks)
