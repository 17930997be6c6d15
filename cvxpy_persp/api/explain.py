"""`explain`: what the method makes of a problem."""

import math
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api import diagnosis, hand_over, prices
from cvxpy_persp.api.call import PLAIN_CALL
from cvxpy_persp.core.errors import OutsideClassError, PerspectiveError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.program import Program, Terms
from cvxpy_persp.engines import selection
from cvxpy_persp.presolve.presolver import Presolved
from cvxpy_persp.reduction.cvxpy_chains import RealForm, default_solver
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from cvxpy_persp.reduction.quoting import quote
from cvxpy_persp.reduction.user_names import UserNames
from cvxpy_persp.solver.scenarios.structure import Structure

_ACCEPTED = (
    "The method takes piecewise linear terms (abs, pos, max, norm1, ...), norms, squares, huber, "
    "powers, logarithms and exponentials, and a gain divided by a risk."
)
_FUNCTIONS = ("power", "root", "inverse", "log", "entropy", "exp", "logistic")  # of `core.smooth`
_MOST_LISTED = 8  # risks


class _Text(str):
    """Shows as itself at a prompt or in a notebook, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def explain(prob: cp.Problem) -> str:
    """What was recognised and which engine would run, or what is in the way.

    After a solve it also says which constraints bind, or why there is no optimum. It gives itself a
    few seconds.
    """
    monitor = Monitor(diagnosis.SECONDS)
    try:
        program = (reduction := PerspectiveReduction()).read(prob)
        presolved = None if program.ratio else reduction.presolve(program)
    except OutsideClassError as error:
        return _Text(_outside(prob, str(error)))
    except (PerspectiveError, cp.error.ParameterError) as error:
        return _Text(f"Cannot be solved as it stands: {str(error).rstrip('.')}.")
    with monitor.share(3) as own:
        lines = _of_model(reduction, presolved, own) if presolved else _of_ratio(program)
    return _Text("\n".join(lines + prices.binding(prob) + diagnosis.diagnose(prob, monitor)))


def _outside(prob: cp.Problem, reason: str) -> str:
    if real := RealForm.of(prob):
        return f"Complex numbers are split into their two parts.\n{explain(real.problem)}"
    fate = hand_over.cvxpy_refusal(prob, PLAIN_CALL)
    if fate is None and hand_over.needs_other_cones(prob):
        fate = "Its exponential or power cones go to Clarabel."
    fate = fate or f"`solve` hands it to {default_solver(prob)}, or to the `solver` that you name."
    return f"Not recognised: {reason}.\n{_ACCEPTED}\n{fate}"


def _of_ratio(program: Program) -> list[str]:
    """Presolve sees only the models that it is solved by."""
    rows, smooth = program.rows, program.smooth_terms
    return [
        f"Recognised: a ratio{' with smooth terms' * bool(smooth)}.",
        *_smooth_terms(smooth),
        f"  variables  {len(program.variables):,} ({len(rows.integer):,} integer)",
        f"  rows       {rows.map.size:,} ({rows.is_equality.sum():,} with equality)",
        "  method     Dinkelbach's: a few warm solves of  risk - gain / ratio",
    ]


def _smooth_terms(every: Sequence[Terms]) -> list[str]:
    return [
        f"  {_FUNCTIONS[terms.function]:11}{len(terms.columns):,} from {quote(terms.source)}"
        for terms in every[:_MOST_LISTED]
    ]


def _of_model(reduction: PerspectiveReduction, presolved: Presolved, monitor: Monitor) -> list[str]:
    model = presolved.model
    p = model.polyhedron
    lines = [f"Recognised: {_kind(model)}.", f"  objective  {_objective(model)}"]
    lines += _risks(model, presolved.sources()) + _column_costs(model) + _smooth_terms(model.smooth)
    variables = model.n - sum(len(terms.columns) for terms in model.smooth)
    equalities = int(np.count_nonzero(p.row_lo == p.row_hi))
    bounds = int(np.isfinite(p.lo).sum() + np.isfinite(p.hi).sum())
    lines += [
        f"  variables  {variables:,} ({len(model.integer):,} integer), with {bounds:,} bounds",
        f"  rows       {len(p.row_lo):,} ({equalities:,} with equality)",
    ]
    if tall := Structure.of(presolved.program):
        return [
            *lines,
            f"  method     summaries of {tall.count:,} scenarios, with a band near the kinks",
        ]
    names = UserNames(reduction.reader, presolved)
    return lines + [f"  {heading:11}{line}" for heading, line in _method(model, names, monitor)]


def _method(model: Model, names: UserNames, monitor: Monitor) -> list[tuple[str, str]]:
    """Headings and their lines."""
    if not len(model.integer):
        return [("engine", "{} ({})".format(*selection.rank(model)[0]))]
    # Imported on demand, because it loads the compiler.
    from cvxpy_persp.integer.branch_and_bound import describe

    return describe(model, names, monitor)


def _kind(model: Model) -> str:
    if model.smooth:
        return "a model with smooth terms"
    if model.is_linear:
        return "a linear model" + " with column costs" * bool(model.costs.count)
    if model.risks.count > 1:
        return f"a model with {model.risks.count:,} risks"
    if model.penalty.omega:
        return "a mean-risk model"
    return "a mean-variance model" if model.penalty.gamma else "a linear model with a risk limit"


def _name(model: Model, k: int) -> str:
    return "s" if model.risks.count == 1 else f"s{k + 1}"


def _objective(model: Model) -> str:
    verb, sign = ("minimise", "+") if model.sense > 0 else ("maximise", "-")
    risks = model.risks
    terms = [
        f"{weights[k]:.6g} {_name(model, k)}{power}"
        for k in range(min(risks.count, _MOST_LISTED))
        for weights, power in ((risks.omega, ""), (risks.gamma, "^2"))
        if weights[k]
    ]
    terms += ["..."] * bool((risks.omega + risks.gamma)[_MOST_LISTED:].any())
    terms += ["column costs"] * bool(model.costs.weight.any())
    terms += ["smooth terms"] * any(model.c[own.columns].any() for own in model.smooth)
    return f" {sign} ".join([f"{verb} c'x", *terms])


def _risks(model: Model, sources: list[Any]) -> list[str]:
    risks, lines = model.risks, []
    owners = np.split(risks.owner, [len(model.risk.dense), model.risk.coupling_rows])
    for k, source in enumerate(sources[:_MOST_LISTED]):
        counts, name = [np.count_nonzero(own == k) for own in owners], _name(model, k)
        parts = zip(counts, ("dense", "sparse", "diagonal"), strict=True)
        rows = " + ".join(f"{count:,} {kind}" for count, kind in parts if count) or "no"
        origin = "" if source is None else f" from {quote(source)}"
        lines.append(f"  risk {name:6}|Lx + l|{origin}; L has {rows} rows")
        if risks.sigma[k] < math.inf:
            lines.append(f"  limit      {name} <= {risks.sigma[k]:.6g}")
        if risks.epigraph[k] >= 0:
            lines.append(f"  limit      {name}{'^2' * int(risks.power[k] == 2)} <= an affine term")
    if len(sources) > _MOST_LISTED:
        lines.append(f"  risks      and {len(sources) - _MOST_LISTED:,} more")
    return lines


def _column_costs(model: Model) -> list[str]:
    costs, lines = model.costs, []
    row, term, _ = costs.shares
    for label, own in (("kinks", costs.is_kink), ("3/2 powers", ~costs.is_kink)):
        if own.any():
            columns, rows = len(np.unique(costs.column[own])), len(np.unique(row[own[term]]))
            counted = f", counted in {rows:,} of the rows" * bool(rows)
            lines.append(f"  {label:11}{own.sum():,} on {columns:,} variables{counted}")
    return lines
