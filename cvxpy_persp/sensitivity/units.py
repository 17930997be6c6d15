"""Units for K, taken from the point alone, so that neither the model's nor an engine's matter."""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core.tolerances import NOUGHT, ON_FACE, TINY
from cvxpy_persp.sensitivity.conditions import FIRST_ROW, Conditions

_LINKS = 3  # through which a variable that is zero, or an engine's noise, may get its unit
_LIFT = 100.0  # a unit that grows by more must be passed on to its neighbours


@kernel
def set_columns(s: Conditions) -> None:
    """A column's unit is the move at which its forces would amount to the whole objective.

    That is kept between the least and the most that would match the peak of one of its lines.
    """
    forces = terms = s.unit[s.n] = 0.0
    for j in range(s.n):
        s.unit[j] = abs(s.x[j])
        forces += s.force[j] * s.unit[j]
    for at in range(s.matrix.start[1]):
        terms += abs(s.matrix.value[at]) * s.unit[s.matrix.index[at]]
    s.objective_size = s.worth = terms if terms > NOUGHT * forces else forces
    for _ in range(_LINKS):
        _set_ranges(s)
        is_known = True
        for j in range(s.n):
            before = s.unit[j]
            if s.most_unit[j] > 0.0:
                own = s.worth / s.force[j] if s.force[j] > 0.0 else 0.0
                s.unit[j] = max(min(own, s.most_unit[j]), s.least_unit[j])
            is_known = is_known and not 0.0 < before < s.unit[j] / _LIFT and s.unit[j] > 0.0
        if is_known:
            break
    for j in range(s.n):
        if s.unit[j] == 0.0:
            s.unit[j] = s.worth / s.force[j] if s.force[j] * s.worth > 0.0 else 1.0
    for t in range(s.terms):  # the inner ones first
        steepest = 0.0
        for line in range(s.body_start[t], s.body_start[t + 1]):
            s.peak[line] = _peak(s, line)
            slope = 1.0 if s.is_at_apex[t] else abs(s.slope[line])
            steepest = max(steepest, slope * s.peak[line])
            # A perspective's r may be a constant, and its equation then has only the s.
            s.peak[line - 1] = max(s.peak[line - 1], abs(s.mix[line]) * s.peak[line])
        if 0.0 < steepest < math.inf:
            s.unit[s.term_column[t]] = steepest
    for line in range(s.first_body):
        s.peak[line] = _peak(s, line)
    s.worth = s.worth if s.worth > 0.0 else max(s.peak[0], TINY**0.25)


@kernel
def _peak(s: Conditions, line: int) -> float:
    peak = 0.0
    for at in range(s.matrix.start[line], s.matrix.start[line + 1]):
        peak = max(peak, abs(s.matrix.value[at]) * s.unit[s.matrix.index[at]])
    return peak


@kernel
def _set_ranges(s: Conditions) -> None:
    for j in range(s.n + 1):
        s.least_unit[j], s.most_unit[j] = math.inf, 0.0
    for line in range(s.lines):
        first, end, peak = s.matrix.start[line], s.matrix.start[line + 1], _peak(s, line)
        is_lone = end - first == 1 or (end - first == 2 and s.matrix.index[end - 1] == s.n)
        for at in range(first, end if peak > 0.0 and not is_lone else first):
            if s.matrix.value[at] != 0.0:
                j, reach = s.matrix.index[at], peak / abs(s.matrix.value[at])
                s.least_unit[j] = min(s.least_unit[j], reach)
                s.most_unit[j] = max(s.most_unit[j], reach)


@kernel
def set_multipliers(s: Conditions) -> None:
    """In the objective's unit, the geometric mean of the columns' curvatures is one."""
    curvature, logarithm, count = s.least_unit, 0.0, 0.0
    for j in range(s.n + 1):
        curvature[j] = 0.0
    for t in range(s.terms):
        for line in range(s.body_start[t], s.body_start[t + 1]):
            weight = s.price[t] * s.bend[line]
            for at in range(s.matrix.start[line], s.matrix.start[line + 1]):
                j = s.matrix.index[at]
                entry = s.matrix.value[at] * s.unit[j]
                curvature[j] += weight * entry * entry if weight < math.inf else 0.0
    for j in range(s.n):
        if 0.0 < curvature[j] < math.inf:
            share = ON_FACE + abs(s.x[j]) / s.unit[j]
            logarithm, count = logarithm + share * math.log(curvature[j]), count + share
    if count > 0.0:
        s.worth = math.exp(logarithm / count)
    for line in range(s.lines):
        is_in = line >= FIRST_ROW and s.peak[line] > 0.0
        s.unit[s.n + 1 + line] = s.worth / s.peak[line] if is_in else 0.0
    for t in range(s.terms):
        s.unit[s.size - s.terms + t] = s.worth / s.unit[s.term_column[t]]
        for line in range(s.body_start[t], s.body_start[t + 1]):  # no diagonal entry is above one
            root = math.sqrt(s.worth * s.price[t] * s.bend[line])
            if 0.0 < root < s.unit[s.n + 1 + line] and not s.is_at_apex[t]:
                s.unit[s.n + 1 + line] = root
