"""What `explain` adds after a solve that ended infeasible or unbounded."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api.conflict import System
from cvxpy_persp.core.arrays import Ints, peak
from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.program import NORM, SQUARE, Program
from cvxpy_persp.reduction.program_reader import ProgramReader
from cvxpy_persp.reduction.quoting import quote
from cvxpy_persp.solver import auxiliary_programs, infeasibility
from cvxpy_persp.solver.proofs import Proofs
from cvxpy_persp.solver.rescaling import Rescaling

_MOST_CONSTRAINTS, _MOST_ENTRIES = 20, 8  # that are listed
_NOISE = 1e-3  # of a ray's largest entry: an interior point is good to about the root of its gap
_LEAST = 1e-8  # of the cost: a shorter ray is rounding


def diagnose(prob: cp.Problem) -> list[str]:
    """Lines about the Parameters' present values, which may have changed since that solve."""
    status = prob.status or ""
    try:
        if status.startswith(cp.INFEASIBLE) and (lines := _infeasible(prob)):
            return lines
        return _unbounded(prob) if cp.UNBOUNDED in status else []
    except PerspectiveError as error:
        return [f"The last solve ended {status}: {error}."]


def _infeasible(prob: cp.Problem) -> list[str]:
    whole = System(prob.constraints)
    if not (members := whole.irreducible()):
        return []
    culprits = System([whole.constraints[k] for k in members])
    places = {id(c): k for k, c in reversed(list(enumerate(prob.constraints)))}
    given = " with whole numbers" * (not infeasibility.is_infeasible(culprits.program.relaxed()))
    if len(members) == 1:
        lines = [f"Infeasible{given}: this constraint cannot hold."]
    else:
        lines = [f"Infeasible{given}: these constraints conflict, and none of them is spare."]
    has_risk = infeasibility.has_risk(culprits.program)
    for k, rows in enumerate(culprits.rows_that_matter()[:_MOST_CONSTRAINTS]):
        constraint, own = culprits.constraints[k], culprits.rows_of(k)
        shape = constraint.args[0].shape if isinstance(constraint, cp.SOC) else constraint.shape
        where = f", at {_entries(rows, shape)}" if len(own) > 1 else ""
        lines.append(f"  constraints[{places[id(constraint)]}]  {quote(constraint)}{where}")
        if len(own) == 1 and has_risk[own[0]]:
            others, excess = "the other constraints", whole.least_excess(members[k])
            if excess is None:
                others, excess = "the others in this list", culprits.least_excess(k)
            if excess is not None:
                kind = _measure(culprits.program, own[0])
                lines.append(f"    under {others}, {_least_risk(constraint, excess, kind)}")
    if len(members) > _MOST_CONSTRAINTS:
        lines.append(
            f"  and {len(members) - _MOST_CONSTRAINTS:,} more; `conflict` returns them all"
        )
    return lines


def _measure(program: Program, row: int) -> str:
    """A limit on a square is in other units than one on a norm."""
    used = program.rows.map.taken(np.array([row])).used_columns()
    kinds = {terms.kind for terms in program.terms if np.isin(terms.columns, used).any()}
    return "variance (the squared risk)" if SQUARE in kinds and NORM not in kinds else "risk"


def _least_risk(constraint: Any, excess: float, measure: str) -> str:
    limit = constraint.args[0 if isinstance(constraint, cp.SOC) else -1]
    if limit.is_constant():
        return f"the least {measure} is {float(np.sum(limit.value)) + excess:.6g}"
    return f"the {measure} passes its limit by at least {excess:.6g}"


def _unbounded(prob: cp.Problem) -> list[str]:
    reader = ProgramReader(prob.objective, prob.constraints)
    program = reader.read()
    columns = reader.walker.columns.of_variable
    owned = [columns[v.id] for v in prob.variables() if v.id in columns]
    variables = np.unique(np.concatenate([own[own >= 0] for _, own in owned]))
    ray = np.zeros(len(program.c) + 1)  # the last stands for entries that are always zero
    cone = Proofs(Rescaling.of(program), Monitor()).recession_cone()
    if (
        found := infeasibility.solve(auxiliary_programs.steepest_ray(cone, variables)).x
    ) is not None:
        ray[variables] = found[variables]
    ray[np.abs(ray) <= max(_NOISE * peak(ray), _LEAST)] = 0.0
    lines = []
    for variable, own in owned:
        for verb, moves in (("rises", ray[own] > 0), ("falls", ray[own] < 0)):
            if moves.any():
                where = f" at {_entries(moves.nonzero()[0], variable.shape)}" * (variable.size > 1)
                lines.append(f"  {quote(variable)} {verb}{where}")
    return ["Unbounded: the objective improves without end as", *lines] if lines else []


def _entries(chosen: Ints, shape: tuple[int, ...]) -> str:
    """Places in CVXPY's column-major order, as the user would index them."""
    if len(chosen) == np.prod(shape):
        return f"all {len(chosen):,} entries"
    indices = np.transpose(np.unravel_index(chosen[:_MOST_ENTRIES], shape, order="F")).tolist()
    more = len(chosen) - _MOST_ENTRIES
    return ", ".join(map(str, indices)) + f" and {more:,} more" * (more > 0)
