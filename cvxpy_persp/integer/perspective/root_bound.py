"""Solves the perspective relaxation at the root, and chooses the diagonal that bounds it best."""

import math
from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.arrays import Floats, length, peak
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.integer.domain import Domain
from cvxpy_persp.integer.indicators import Indicators
from cvxpy_persp.integer.perspective import bounding
from cvxpy_persp.integer.perspective.diagonal import Spare, Split
from cvxpy_persp.integer.perspective.form import Form, separable_form
from cvxpy_persp.integer.perspective.relaxed import (
    CUT_OFF,
    SOLVED,
    UNFINISHED,
    Relaxed,
)
from cvxpy_persp.integer.perspective.scales import TAU, Scales
from cvxpy_persp.integer.perspective.state import State
from cvxpy_persp.integer.perspective.structure import MAX_COUNTS, Structure

# The work between readings of the clock, which starts small for kernels that run as Python.
_SLICES = [2_000_000 * 2 ** min(k, 6) for k in range(30)]
_VANISHED = 1e-7  # share of the usual risk
_NARROW_GAP = 0.01  # the tree closes it sooner than a better diagonal is found
_SLACK = 0.95  # share of a limit
_CHEAP = 0.3  # share of the objective's size, for a limit times its multiplier
_CONTENDERS = 1.5  # times the root's support: about so many columns will matter in the tree
_LEAST_WEIGHT = 0.005  # without some diagonal, any column would become a contender


@dataclass(frozen=True, eq=False)
class SolvedRoot:
    form: Form
    scales: Scales
    words: Floats
    x: Floats  # by the form's columns
    solution: Floats  # by the model's, apart from epigraphs
    bound: float
    estimate: float  # of the relaxation's optimum
    risk: float  # with the perspective
    worth: Floats  # of a unit of diagonal, by the model's columns

    @property
    def is_risk_idle(self) -> bool:
        """It has vanished, or it is free and within its limit. The relaxation is then an LP."""
        model = self.form.structure.model
        usual = length(model.risk.offset) or peak(model.risk.column_norms) * model.typical_size
        if self.risk <= _VANISHED * usual:
            return True
        # At a kink of the dual the last solution may lie well inside a limit that has a high price.
        sigma = model.penalty.sigma
        is_cheap = sigma**2 / (2 * self.words[TAU]) < _CHEAP * self.scales.size
        is_slack = (self.risk < _SLACK * sigma and is_cheap) or not model.c.any()
        return is_slack and not model.penalty.has_cost

    def own_scales(self, form: Form) -> Scales | None:
        return Scales.of(form, self.solution, self.words[TAU], self.risk)

    def rounding_gap(self) -> float:
        """How much worse it is to open only the largest binaries, as a share of the objective."""
        relaxed, items, model = self.resume(), self.form.items, self.form.structure.model
        x = np.round(self.solution)
        z = np.abs(items.is_reversed - self.solution[items.binary])
        order = (-z).argsort(kind="stable")[: round(z.sum())]
        used = items.usage[self.form.rows :][:MAX_COUNTS][:, order].toarray().cumsum(axis=1)
        is_over = (used > np.maximum(items.count_hi[:MAX_COUNTS, None], 0.0)).any(axis=0)
        is_on = np.isin(np.arange(len(z)), order[~is_over])
        x[items.binary] = is_on != items.is_reversed
        domain = Domain(model, Indicators.none(model))
        domain.lo[:] = domain.hi[:] = x
        relaxed.state.work_limit = _SLICES[-1]
        if bounding.relax(relaxed, domain, math.inf) != SOLVED:
            return math.inf
        return (relaxed.estimate - self.estimate) / (abs(self.estimate) or math.ulp(1.0))

    def resume(self) -> Relaxed:
        relaxed = Relaxed(State(self.form), self.scales, len(self.worth))
        relaxed.words[:], relaxed.state.x[:] = self.words, self.x
        return relaxed


def strongest_root(model: Model, monitor: Monitor) -> SolvedRoot | None:
    """None unless the discrete columns have a diagonal, the solve converges and the risk counts."""
    structure = Structure.of(model)
    if structure is None:
        return None
    written = Split.as_written(model.risk).without_products(structure.exclusive_pairs())
    spare = Spare.of(written)
    split = spare.uniform() if spare else written
    if not split.diagonal[np.concatenate([structure.on_off.column, structure.whole])].any():
        return None
    form = separable_form(structure, split)
    rough = _solve(form, Scales.guessed(form), None, monitor)
    if rough is None or rough.bound == math.inf:  # then the tree finds the model infeasible at once
        return rough
    first = _solve(form, rough.own_scales(form), rough, monitor)
    if first is None or (first.bound < math.inf and first.is_risk_idle):
        return None
    if spare is None or first.bound == math.inf or not spare.is_worth_optimising:
        return first
    if first.rounding_gap() < _NARROW_GAP:
        return first
    form = separable_form(structure, spare.weighted(first.worth, monitor))
    second = _solve(form, first.own_scales(form), None, monitor)
    return second if second and second.estimate > first.estimate else first


def _solve(
    form: Form, scales: Scales | None, start: SolvedRoot | None, monitor: Monitor
) -> SolvedRoot | None:
    if scales is None:
        return None
    model = form.structure.model
    relaxed = Relaxed(State(form), scales, model.n)
    state, domain = relaxed.state, Domain(model, Indicators.none(model))
    if start:
        relaxed.words[TAU:], state.x[:] = start.words[TAU:], start.x
    for work in _SLICES:
        monitor.check()
        state.work, state.work_limit = 0, work
        outcome = bounding.relax(relaxed, domain, math.inf)
        if outcome != UNFINISHED or state.work <= work:
            break
    monitor.qps, monitor.pivots = monitor.qps + state.qps, monitor.pivots + state.pivots
    is_bounded = max(relaxed.bound, scales.least_linear) > -math.inf
    if outcome not in (SOLVED, CUT_OFF) or not is_bounded:
        return None
    values = relaxed.x, relaxed.bound, relaxed.estimate, relaxed.risk
    return SolvedRoot(form, scales, relaxed.words, state.x, *values, _worth(form, relaxed))


def _worth(form: Form, relaxed: Relaxed) -> Floats:
    """A diagonal entry d adds d x (knee - x) to s^2, in columns that are near to changing state."""
    state, options = relaxed.state, relaxed.lagrangian
    column = options.column[: options.choices]
    costs = np.sort(options.cost.reshape(-1, 3)[: options.choices], axis=1)
    rank = (costs[:, 1] - costs[:, 0]).argsort(kind="stable").argsort()
    contenders = _CONTENDERS * max(int(np.count_nonzero(state.x[column])), 1)
    knee = np.maximum(state.columns.knee.reshape(-1, 2).max(axis=1), np.abs(state.x))[column]
    knee = np.where(state.columns.is_grid[column], 1.0, knee)
    worth = np.zeros(len(relaxed.x))
    worth[form.source[column]] = knee**2 * (_LEAST_WEIGHT + 1 / (1 + (rank / contenders) ** 4))
    return worth
