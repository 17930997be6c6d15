"""What `explain` adds after a solve that ended infeasible or unbounded."""

import contextlib
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api.conflict import System, is_known_infeasible, shape_of_rows
from cvxpy_persp.core.arrays import Ints, peak
from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.core.monitor import LimitReached, Monitor
from cvxpy_persp.core.program import NORM, SQUARE, Program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.program_reader import ProgramReader
from cvxpy_persp.reduction.quoting import quote
from cvxpy_persp.solver import auxiliary_programs, infeasibility
from cvxpy_persp.solver.giving_way import Least
from cvxpy_persp.solver.proofs import Proofs
from cvxpy_persp.solver.rescaling import Rescaling

SECONDS = 3.5  # that `explain` gives itself
_SOLVES = 3  # of the time that is left, one may have this part
_MOST_CONSTRAINTS, _MOST_ENTRIES = 20, 8  # that are listed
_NOISE = 1e-3  # of a ray's largest entry: an interior point is good to about the root of its gap
_LEAST = 1e-8  # of the cost: a shorter ray is rounding


def diagnose(prob: cp.Problem, monitor: Monitor) -> list[str]:
    """Lines about the Parameters' present values, which may have changed since that solve."""
    status = prob.status or ""
    try:
        if status.startswith(cp.INFEASIBLE) and (lines := _infeasible(prob, monitor)):
            return lines
        return _unbounded(prob, monitor) if cp.UNBOUNDED in status else []
    except PerspectiveError as error:
        return [f"The last solve ended {status}: {error}."]
    except LimitReached:
        return [f"The last solve ended {status}, and there was no time to find out why."]


def named(prob: cp.Problem, constraints: list[Any]) -> str:
    """Those that conflict, among some of the problem's that are known to."""
    system = System(constraints, prob.objective, Monitor(SECONDS / 2))
    names = [name(prob, system.constraints[k]) for k in system.irreducible(is_infeasible=True)]
    more = len(names) - _MOST_CONSTRAINTS
    return ", ".join(names[:_MOST_CONSTRAINTS]) + f" and {more:,} more" * (more > 0)


def name(prob: cp.Problem, constraint: Any, gap: str = " ") -> str:
    place = next(k for k, own in enumerate(prob.constraints) if own is constraint)
    return f"constraints[{place}]{gap}{quote(constraint)}"


def _infeasible(prob: cp.Problem, monitor: Monitor) -> list[str]:
    """Half of the time is for the conflict, and the rest for how far each member would move."""
    with monitor.share(2) as own:
        whole = System(prob.constraints, prob.objective, own)
        if not (members := whole.irreducible(is_known_infeasible(prob))):
            return []
    culprits = whole.subsystem(members, monitor)
    lines, listed = [_heading(culprits, whole.is_sure)], culprits.members[:_MOST_CONSTRAINTS]
    rows, moves = culprits.rows_that_matter(), {}
    # A single limit is the likeliest to be moved, and the quickest.
    for done, k in enumerate(sorted(listed, key=lambda k: len(culprits.rows_of(k)))):
        with monitor.share(min(len(listed) - done, _SOLVES)) as own:
            moves[k] = _move(whole, members[k], culprits, k, own)
    for k in listed:
        constraint, is_one = culprits.constraints[k], len(culprits.rows_of(k)) == 1
        where = "" if is_one else f", at {entries(rows[k], shape_of_rows(constraint))}"
        lines += [f"  {name(prob, constraint, '  ')}{where}", *moves[k]]
    if (more := len(members) - len(listed)) > 0:
        lines.append(f"  and {more:,} more; `conflict` returns them all")
    return lines


def _heading(culprits: System, is_sure: bool) -> str:
    given = ""
    with contextlib.suppress(LimitReached), culprits.monitor.share(_SOLVES) as own:
        if len(culprits.program.rows.integer):
            given = " with whole numbers" * (
                not infeasibility.is_infeasible(culprits.program.relaxed(), own)
            )
    if len(culprits.members) == 1:
        return f"Infeasible{given}: this constraint cannot hold."
    spare = "none of them is spare" if is_sure else "some of them may be spare"
    return f"Infeasible{given}: these constraints conflict, and {spare}."


def _move(whole: System, member: int, culprits: System, place: int, monitor: Monitor) -> list[str]:
    """How far it alone would have to give way. If the rest conflict anyway, beside its own list."""
    constraint, program, rows = (
        culprits.constraints[place],
        culprits.program,
        culprits.rows_of(place),
    )
    cases = (whole, member, "the other constraints"), (culprits, place, "the others in this list")
    for system, k, others in cases:
        if monitor.must_stop:
            break
        with contextlib.suppress(PerspectiveError):
            found = infeasibility.least_violation(system.program, system.rows_of(k), monitor)
            if found.status == Status.INFEASIBLE:
                continue
            if found.amount and (found.x is not None or found.bound > 0):
                if len(rows) == 1 and infeasibility.has_risk(program)[rows[0]]:
                    text = _least_risk(constraint, found, _measure(program, rows[0]))
                else:
                    text = _least_move(constraint, found, len(rows))
                return [f"    under {others}, {text}"]
        break
    return []


def _amount(found: Least, side: float = 0.0, sign: float = 1.0) -> str:
    """Without a proof, what is known of it."""
    ends = [f"{side + sign * end:.5g}" for end in (max(found.bound, 0.0), found.amount)]
    if found.status != Status.LIMIT:
        return ends[1]
    return f"{ends[0]} or beyond" if found.x is None else f"between {ends[0]} and {ends[1]}"


def _least_move(constraint: Any, found: Least, count: int) -> str:
    text = f"it would have to give way by {_amount(found)}" + " in all" * (count > 1)
    if count == 1 and isinstance(constraint, cvx.Inequality):
        for side, sign in zip(constraint.args, (-1.0, 1.0), strict=True):
            if side.is_constant() and found.status != Status.LIMIT:
                return f"{text}, to {_amount(found, float(np.sum(side.value)), sign)}"
    return text


def _measure(program: Program, row: int) -> str:
    """A limit on a square is in other units than one on a norm."""
    used = program.rows.map.taken(np.array([row])).used_columns()
    kinds = {terms.kind for terms in program.terms if np.isin(terms.columns, used).any()}
    return "variance (the squared risk)" if SQUARE in kinds and NORM not in kinds else "risk"


def _least_risk(constraint: Any, found: Least, measure: str) -> str:
    limit = constraint.args[0 if isinstance(constraint, cp.SOC) else -1]
    if limit.is_constant():
        if not isinstance(constraint, cp.SOC) and constraint.args[0].is_atom_affine():
            return _least_move(constraint, found, 1)  # a multiple of a risk, or a sum
        return f"the least {measure} is {_amount(found, float(np.sum(limit.value)))}"
    return f"the {measure} passes its limit by at least {_amount(found)}"


def _unbounded(prob: cp.Problem, monitor: Monitor) -> list[str]:
    reader = ProgramReader(prob.objective, prob.constraints)
    program = reader.read()
    columns = reader.walker.columns.of_variable
    owned = [columns[v.id] for v in prob.variables() if v.id in columns]
    variables = np.unique(np.concatenate([own[own >= 0] for _, own in owned]))
    ray = np.zeros(len(program.c) + 1)  # the last stands for entries that are always zero
    cone = Proofs(Rescaling.of(program), monitor).recession_cone()
    if (
        found := infeasibility.solve(auxiliary_programs.steepest_ray(cone, variables), monitor).x
    ) is not None:
        ray[variables] = found[variables]
    ray[np.abs(ray) <= max(_NOISE * peak(ray), _LEAST)] = 0.0
    lines = []
    for variable, own in owned:
        for verb, moves in (("rises", ray[own] > 0), ("falls", ray[own] < 0)):
            if moves.any():
                where = f" at {entries(moves.nonzero()[0], variable.shape)}" * (variable.size > 1)
                lines.append(f"  {quote(variable)} {verb}{where}")
    return ["Unbounded: the objective improves without end as", *lines] if lines else []


def entries(chosen: Ints, shape: tuple[int, ...]) -> str:
    """Places in CVXPY's column-major order, as the user would index them."""
    if len(chosen) == np.prod(shape):
        return f"all {len(chosen):,} entries"
    indices = np.transpose(np.unravel_index(chosen[:_MOST_ENTRIES], shape, order="F")).tolist()
    more = len(chosen) - _MOST_ENTRIES
    return ", ".join(map(str, indices)) + f" and {more:,} more" * (more > 0)
