"""The iteration, from a start or from the last face to an answer, one factorisation at a time.

`advance` returns whenever it needs its matrix factorised or has something to report, and carries on
when it is called again. So Python can drive it with LAPACK, and a kernel with no Python at all.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.engines.interior import face, newton_system, smooth_terms, steps
from cvxpy_persp.engines.interior.iterate import COLUMN, Iterate
from cvxpy_persp.linalg.vectors import copy, dot, largest

# What `advance` reports. After the three in the middle it goes on, if the caller wants more.
FACTORISE, ON_FACE, INSIDE, DIVERGING, ENDED = range(5)
# What it does next.
_BEGIN, _START, _MEASURE, _CROSS, _JUDGE, _PREPARE, _STEP, _FACE, _FACE_STEP, _LEAVE = range(10)

_MAX_STEPS = 150
_GAP = 1e-8  # relative, at which an interior answer is offered: inside what the check allows
_CANCELLED = 1e-3  # the share of its terms that the objective counts as, at the least
_NEGLIGIBLE_GAP = 1e-14  # scaled; where the optimum is zero, no relative gap is ever reached
_LEAST_GAP = 1e-22
_NEARLY_FEASIBLE = 1e-6  # scaled; from here one more solve removes the residuals
_MAX_ANSWERS = 5  # from one run: by then rounding has the last word
_PATIENCE = 12  # steps in which the error must halve
_DIVERGED = 1e5  # a scaled x or y this large is tried as a certificate, and again at each 100-fold
_INEXACT = 0.01  # a step's residual, beside the error that it should remove
_RETUNING, _WORSE, _LEAST_PIVOT, _MOST_PIVOT = 0.01, 3.0, 1e-17, 1e-7
_WARM_MARGIN = 0.03  # how far back from the last solution a re-solve starts
_EARLY_GAP = 3e-4  # relative, at which a small model first tries its face
_SOLVED, _ROUNDING, _LOST = 2e-12, 1e-9, 1e2  # scaled errors on a face
_FACE_STEPS, _SETBACKS, _PROGRESS = 12, 2, 0.3  # a step that leaves more of the error is a setback


class Search(Record):
    it: Iterate
    offset: float  # of the objective, scaled
    tries_early: bool  # whether a factorisation is so cheap that a face is worth trying early
    phase: int
    steps: int
    factorisations: int
    answers: int
    gap: float  # relative
    crossing: float  # the gap at which to try the face
    gap_before: float
    least_error: float
    last_error: float
    deadline: int
    runaway: float
    retuning: float  # the factor by which the least pivot moves while steps are inexact
    solve_error: float  # of the last step, if it was inexact
    face_steps: int
    setbacks: int
    face_error: float
    is_from_face: bool  # the saved point is the last model's solution, and not an interior one
    saved: Floats  # the point, the slacks, the duals, and the smooth terms' s

    def __init__(self, it: Iterate, tries_early: bool) -> None:
        super().__init__()
        self.it, self.tries_early = it, tries_early
        self.saved = np.zeros(it.total + 2 * it.constraints + it.terms.count)

    @property
    def is_on_trial(self) -> bool:
        """Whether the iterate is on a face that may yet be given up."""
        return self.phase == _FACE_STEP


@entry
def begin(s: Search, is_warm: bool, is_on_face: bool) -> None:
    """If it is warm, the iterate holds the solution of a model with the same shape."""
    it = s.it
    s.steps, s.factorisations, s.answers, s.deadline, s.runaway = 0, 0, 0, _PATIENCE, _DIVERGED
    s.least_error = s.last_error = s.gap_before = s.solve_error = math.inf
    s.crossing, s.retuning = _EARLY_GAP if s.tries_early else _GAP, _RETUNING
    s.phase, s.is_from_face = _BEGIN, is_warm
    for j in range(it.n):
        if it.kind[j] != COLUMN:
            it.point[j] = it.equal_to[j]
    if is_warm:
        face.adopt_curvature(it)
        _try_face(s)
        s.phase = _FACE if is_on_face else _LEAVE


@entry
def advance(s: Search) -> int:
    it = s.it
    while True:
        phase = s.phase
        if phase == _BEGIN:
            steps.prepare_start(it)
            newton_system.measure(it)
            return _fill(s, _START)
        if phase == _PREPARE:
            newton_system.update_scaling(it)
            return _fill(s, _STEP)
        if phase == _START:
            steps.start(it)
            s.phase = _MEASURE
        elif phase == _STEP:
            _interior_step(s)
        elif phase == _MEASURE:
            if not _measure(s):
                return ENDED
        elif phase == _CROSS:
            s.crossing = _GAP if s.gap > _GAP else -1.0
            _try_face(s)
            face.project(it)
        elif phase == _FACE_STEP:
            face.step(it)
            s.phase, s.face_steps = _FACE, s.face_steps + 1
        elif phase == _LEAVE:
            _leave_face(s)
        elif (event := _judge_face(s) if phase == _FACE else _judge(s)) != ENDED:
            return event


@kernel
def _fill(s: Search, then: int) -> int:
    it = s.it
    newton_system.fill(it)
    # Costs are about one, so a column's pivot goes with one over the size of x.
    size = dot(it.point, 0, it.point, 0, it.n)
    it.factor.balance = math.sqrt(it.n / size) if size > 0.0 else 1.0
    s.phase, s.factorisations = then, s.factorisations + 1
    return FACTORISE


@kernel
def _error(it: Iterate) -> float:
    return max(it.primal_error, it.dual_error, it.gap / (it.constraints + 1))


@kernel
def _measure(s: Search) -> bool:
    """False if there is no use in going on."""
    it = s.it
    newton_system.measure(it)
    if _error(it) < s.least_error / 2:
        s.least_error, s.deadline = _error(it), s.steps + _PATIENCE
    elif _error(it) < s.last_error / 2:  # it is on its way back from a detour
        s.deadline = max(s.deadline, s.steps)
    s.last_error = _error(it)
    if not it.gap >= 0.0 or s.steps > min(s.deadline, _MAX_STEPS) or s.answers == _MAX_ANSWERS:
        return False
    size = min(abs(it.objective), abs(it.objective + s.offset))
    size += _CANCELLED * it.objective_terms * (s.offset == 0.0)
    error = max(it.primal_error, it.dual_error)
    s.gap = it.gap / (size + _NEGLIGIBLE_GAP) if it.gap > _NEGLIGIBLE_GAP else 0.0
    # A square that ends at zero needs twice the digits, and gets them while they come.
    is_gaining = s.gap == 0.0 and _LEAST_GAP < it.gap < s.gap_before / 2 and s.answers == 0
    if s.steps == 0 or is_gaining or error > max(_NEARLY_FEASIBLE, s.crossing):
        s.gap = math.inf
    elif error > _NEARLY_FEASIBLE:
        s.gap = max(s.gap, error)
    s.gap_before = it.gap
    if s.gap <= _GAP:
        steps.restore_feasibility(it)
        newton_system.measure(it)
    s.phase = _CROSS if s.gap <= s.crossing else _JUDGE
    return True


@kernel
def _judge(s: Search) -> int:
    """What there is to report about an interior point, or ENDED if there is nothing."""
    s.phase = _PREPARE
    if s.gap <= _GAP:
        s.answers += 1
        return INSIDE
    reach = largest(s.it.point, s.it.total)
    if reach > s.runaway:
        s.runaway = 100 * reach
        return DIVERGING
    return ENDED


@kernel
def _interior_step(s: Search) -> None:
    """Too large a least pivot hides small eigenvalues, and too small a one rounds badly.

    So when steps become inexact it moves one way, and turns round if that made them worse.
    """
    it = s.it
    error = _error(it)
    steps.step(it)
    s.phase, s.steps = _MEASURE, s.steps + 1
    if it.solve_error <= max(_INEXACT * error, _NEGLIGIBLE_GAP):
        s.solve_error = math.inf
        return
    if it.solve_error > _WORSE * s.solve_error:
        s.retuning = 1 / s.retuning
    s.solve_error = it.solve_error
    it.factor.least_pivot = min(max(it.factor.least_pivot * s.retuning, _LEAST_PIVOT), _MOST_PIVOT)


@kernel
def _try_face(s: Search) -> None:
    _exchange(s.it, s.saved, True)
    s.phase, s.face_steps, s.setbacks, s.face_error = _FACE, 0, 0, math.inf


@kernel
def _judge_face(s: Search) -> int:
    it = s.it
    newton_system.measure(it)
    error = max(it.primal_error, it.dual_error)
    is_slow = s.face_steps > 1 and not error <= _PROGRESS * s.face_error
    s.phase, s.face_error, s.setbacks = _LEAVE, error, s.setbacks + is_slow
    if it.gap != it.gap or (s.face_steps > 0 and error > _LOST):
        return ENDED
    # Beside a vast penalty, new data may look like no change. So one step is always taken.
    if (error <= _SOLVED and s.face_steps > 0) or (is_slow and error <= _ROUNDING):
        face.land(it)
        return ON_FACE
    if s.face_steps == _FACE_STEPS or s.setbacks > _SETBACKS * s.tries_early:
        return ENDED
    return _fill(s, _FACE_STEP)


@kernel
def _leave_face(s: Search) -> None:
    _exchange(s.it, s.saved, False)
    if s.is_from_face:
        steps.recentre(s.it, _WARM_MARGIN)
        s.phase, s.is_from_face = _MEASURE, False
    else:
        newton_system.measure(s.it)
        s.phase = _JUDGE


@kernel
def _exchange(it: Iterate, saved: Floats, saves: bool) -> None:
    """Save the iterate, or restore it."""
    t, count = it.terms, it.constraints
    at = _exchange_run(it.point, it.total, saved, 0, saves)
    at = _exchange_run(it.slack, count, saved, at, saves)
    at = _exchange_run(it.dual, count, saved, at, saves)
    _exchange_run(t.s, t.count, saved, at, saves)
    for k in range(0 if saves else t.count):
        smooth_terms.settle(t, k, t.s[k])


@kernel
def _exchange_run(own: Floats, count: int, saved: Floats, at: int, saves: bool) -> int:
    if saves:
        copy(saved, at, own, 0, count)
    else:
        copy(own, 0, saved, at, count)
    return at + count
