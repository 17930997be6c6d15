"""`explain`: what the method makes of a problem."""

import math

import cvxpy as cp
import numpy as np

from cvxpy_persp.core.errors import OutsideClassError, PerspectiveError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.options import Options
from cvxpy_persp.engines import selection
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from cvxpy_persp.reduction.quoting import quote

_ACCEPTED = (
    "The method takes linear and piecewise linear terms (abs, pos, max, norm1, ...) and one "
    "Euclidean risk, as a norm or as its square, in the objective or under a limit. Rewrite the "
    'term with those, or name a fallback: solve(method="perspective", solver="CLARABEL").'
)


class _Text(str):
    """Shows as itself at a prompt or in a notebook, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def explain(prob: cp.Problem) -> str:
    """What was recognised and which engine would run, or what is in the way. Nothing is solved."""
    try:
        model, assembly = PerspectiveReduction().apply(prob)
    except OutsideClassError as error:
        return _Text(f"Not recognised: {error}.\n{_ACCEPTED}")
    except (PerspectiveError, cp.error.ParameterError) as error:
        return _Text(f"Cannot be solved as it stands: {str(error).rstrip('.')}.")
    p, risk = model.polyhedron, model.risk
    lines = [f"Recognised: {_kind(model)}.", f"  objective  {_objective(model)}"]
    if assembly.risk.source is not None:
        parts = zip(
            (len(risk.dense), risk.sparse.shape[0], len(risk.diagonal_column)),
            ("dense", "sparse", "diagonal"),
            strict=True,
        )
        rows = " + ".join(f"{count:,} {kind}" for count, kind in parts if count) or "no"
        lines.append(f"  risk s     |Lx + l| from {quote(assembly.risk.source)}; L has {rows} rows")
    if model.penalty.sigma < math.inf:
        lines.append(f"  limit      s <= {model.penalty.sigma:.6g}")
    if model.head is not None:
        lines.append(
            f"  limit      {'s' if int(model.risks.power[0]) == 1 else 's^2'} <= an affine term"
        )
    equalities = int(np.count_nonzero(p.row_lo == p.row_hi))
    bounds = int(np.isfinite(p.lo).sum() + np.isfinite(p.hi).sum())
    lines += [
        f"  variables  {model.n:,} ({len(model.integer):,} integer), with {bounds:,} bounds",
        f"  rows       {len(p.row_lo):,} ({equalities:,} with equality)",
        f"  engine     {_engine(model)}",
    ]
    if len(model.integer) and not selection.goes_to_highs(model, Options()):
        # Imported on demand, because it loads the compiler.
        from cvxpy_persp.integer.relaxations.selection import describe

        lines.append(f"  nodes      {describe(model, Options())}")
    return _Text("\n".join(lines))


def _engine(model: Model) -> str:
    if selection.goes_to_highs(model, Options()):
        return f"{selection.HIGHS} ({selection.HIGHS_REASON})"
    engine, reason = selection.choose(model, "auto")
    return f"{engine} ({reason}){', inside branch and bound' if len(model.integer) else ''}"


def _kind(model: Model) -> str:
    if model.is_linear:
        return "a linear model"
    if model.penalty.omega:
        return "a mean-risk model"
    return "a mean-variance model" if model.penalty.gamma else "a linear model with a risk limit"


def _objective(model: Model) -> str:
    verb, sign = ("minimise", "+") if model.sense > 0 else ("maximise", "-")
    terms = [
        f" {sign} {weight:.6g} {name}"
        for weight, name in ((model.penalty.omega, "s"), (model.penalty.gamma, "s^2"))
        if weight
    ]
    return f"{verb} c'x{''.join(terms)}"
