"""`explain`: what the method makes of a problem."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api.diagnosis import diagnose
from cvxpy_persp.core.errors import OutsideClassError, PerspectiveError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.options import Options
from cvxpy_persp.engines import selection
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from cvxpy_persp.reduction.quoting import quote
from cvxpy_persp.reduction.user_names import UserNames

_ACCEPTED = (
    "The method takes what CVXPY can write with linear rows and second-order cones: piecewise "
    "linear terms (abs, pos, max, norm1, ...), norms, squares, huber and powers. Rewrite the term "
    'with those, or name a fallback: solve(method="perspective", solver="CLARABEL").'
)
_MOST_LISTED = 8  # risks


class _Text(str):
    """Shows as itself at a prompt or in a notebook, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def explain(prob: cp.Problem) -> str:
    """What was recognised and which engine would run, or what is in the way.

    After a solve that ended infeasible or unbounded it also says why, which takes a few solves.
    """
    try:
        model, presolved = (reduction := PerspectiveReduction()).apply(prob)
    except OutsideClassError as error:
        return _Text(f"Not recognised: {error}.\n{_ACCEPTED}")
    except (PerspectiveError, cp.error.ParameterError) as error:
        return _Text(f"Cannot be solved as it stands: {str(error).rstrip('.')}.")
    p = model.polyhedron
    lines = [f"Recognised: {_kind(model)}.", f"  objective  {_objective(model)}"]
    lines += _risks(model, presolved.sources()) + _column_costs(model)
    equalities = int(np.count_nonzero(p.row_lo == p.row_hi))
    bounds = int(np.isfinite(p.lo).sum() + np.isfinite(p.hi).sum())
    lines += [
        f"  variables  {model.n:,} ({len(model.integer):,} integer), with {bounds:,} bounds",
        f"  rows       {len(p.row_lo):,} ({equalities:,} with equality)",
    ]
    names = UserNames(reduction.reader, presolved)
    lines += [f"  {heading:11}{line}" for heading, line in _method(model, names)]
    return _Text("\n".join(lines + diagnose(prob)))


def _method(model: Model, names: UserNames) -> list[tuple[str, str]]:
    """Headings and their lines."""
    if selection.goes_to_highs(model, Options()):
        return [("engine", f"{selection.HIGHS} ({selection.HIGHS_REASON})")]
    if not len(model.integer):
        return [("engine", "{} ({})".format(*selection.rank(model)[0]))]
    # Imported on demand, because it loads the compiler.
    from cvxpy_persp.integer.branch_and_bound import describe

    return describe(model, names)


def _kind(model: Model) -> str:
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
        if risks.head[k] >= 0:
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
