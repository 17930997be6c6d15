"""Solves the perspective relaxation at the root, and chooses the diagonal that bounds it best."""

import math
from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.integer.domain import Domain
from cvxpy_persp.integer.indicators import Indicators
from cvxpy_persp.integer.perspective import bounding
from cvxpy_persp.integer.perspective.bounding import Relaxed
from cvxpy_persp.integer.perspective.diagonal import Spare, Split
from cvxpy_persp.integer.perspective.form import WHOLE, Form, separable_form
from cvxpy_persp.integer.perspective.scales import Scales
from cvxpy_persp.integer.perspective.state import State
from cvxpy_persp.integer.perspective.structure import Structure
from cvxpy_persp.integer.root import Root

_SLICES, _SLICE_WORK = 30, 100_000_000  # the clock is read between slices
_CONTENDERS = 1.5  # times the root's support: about so many columns will matter in the tree
_LEAST_WEIGHT = 0.005  # without some diagonal, any column would become a contender


@dataclass(frozen=True, eq=False)
class SolvedRoot:
    form: Form
    scales: Scales
    words: Floats
    x: Floats  # by the form's columns
    estimate: float  # of the relaxation's optimum
    worth: Floats  # of a unit of diagonal, by the model's columns

    def resume(self) -> Relaxed:
        relaxed = Relaxed(State(self.form), self.scales, len(self.worth))
        relaxed.words[:], relaxed.state.x[:] = self.words, self.x
        return relaxed


def strongest_root(root: Root, monitor: Monitor) -> SolvedRoot | None:
    """None if the risk has no diagonal on the discrete columns, or the solve does not converge."""
    structure = Structure.of(root.model)
    if structure is None:
        return None
    written = Split.as_written(root.model.risk).without_products(structure.exclusive_pairs())
    spare = Spare.of(written)
    split = spare.uniform() if spare else written
    if not split.diagonal[np.concatenate([structure.on_off.column, structure.whole])].any():
        return None
    first = solve(separable_form(structure, split), root, monitor)
    if first is None or spare is None or not spare.is_worth_optimising:
        return first
    second = solve(separable_form(structure, spare.weighted(first.worth, monitor)), root, monitor)
    return second if second and second.estimate > first.estimate else first


def solve(form: Form, root: Root, monitor: Monitor) -> SolvedRoot | None:
    model, scales = root.model, Scales.of(form, root.x, root.tau)
    if scales is None:
        return None
    relaxed = Relaxed(State(form), scales, model.n)
    state, domain = relaxed.state, Domain(model, Indicators.none(model))
    for _ in range(_SLICES):
        monitor.check()
        state.work, state.work_limit = 0, _SLICE_WORK
        outcome = bounding.relax(relaxed, domain, math.inf)
        if outcome != bounding.UNFINISHED or state.work <= _SLICE_WORK:
            break
    monitor.qps, monitor.pivots = monitor.qps + state.qps, monitor.pivots + state.pivots
    if outcome != bounding.SOLVED:
        return None
    return SolvedRoot(form, scales, relaxed.words, state.x, relaxed.estimate, _worth(form, relaxed))


def _worth(form: Form, relaxed: Relaxed) -> Floats:
    """A diagonal entry d adds d x (knee - x) to s^2, in columns that are near to changing state."""
    state, options = relaxed.state, relaxed.lagrangian
    column = options.column[: options.choices]
    costs = np.sort(options.cost.reshape(-1, 3)[: options.choices], axis=1)
    rank = (costs[:, 1] - costs[:, 0]).argsort(kind="stable").argsort()
    contenders = _CONTENDERS * max(int(np.count_nonzero(state.x[column])), 1)
    knee = np.maximum(state.columns.knee.reshape(-1, 2).max(axis=1), np.abs(state.x))[column]
    knee = np.where(form.kind[column] == WHOLE, 1.0, knee)
    worth = np.zeros(len(relaxed.x))
    worth[form.source[column]] = knee**2 * (_LEAST_WEIGHT + 1 / (1 + (rank / contenders) ** 4))
    return worth
