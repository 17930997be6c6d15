"""Which engine solves a model, and which takes over if that one cannot."""

import math
from typing import NamedTuple

import numpy as np

from cvxpy_persp.compiled import failure, parts
from cvxpy_persp.core.errors import TooLargeError
from cvxpy_persp.core.model import Model
from cvxpy_persp.engines import cost_model
from cvxpy_persp.engines.protocol import (
    EXACT,
    ITERATIVE,
    MAX_SUPERBASICS,
    Accuracy,
    Engine,
    ModelEngine,
)

CLARABEL = "CLARABEL"
HIGHS = "HIGHS"

WHOLE_MODEL_ENGINES = ("newton", "interior", CLARABEL)

_KERNELS = {
    "simplex": ("engines.simplex",),
    "newton": ("engines.newton",),
    "interior": ("engines.interior", "linalg.ldl"),
}
_PYTHON_SLOWDOWN = 300  # of a kernel that has no machine code yet
_CAUTION, _WORTH_A_TRIAL = 1.5, 0.02  # a factor, and seconds
_COMPILE_SECONDS = 30.0
_NEGLIGIBLE_SECONDS = 1.5e-3  # such a model is quick in plain Python too, and stays exact


class Candidate(NamedTuple):
    name: str
    reason: str
    seconds: float = math.inf  # as predicted


def accuracy_of(name: str) -> Accuracy:
    """Of the engine that was asked for. CVXPY's other solvers run as Parameter engines."""
    return EXACT if name.islower() or name in (HIGHS, CLARABEL) else ITERATIVE


def is_qp_family(model: Model) -> bool:
    """Whether one t makes the model a QP."""
    return model.risks.count == 1 and model.has_only_kinks


def has_weighted_qps(model: Model) -> bool:
    """Whether one weight for each risk makes the model a QP."""
    return not model.risks.has_epigraphs and model.has_only_kinks


def rank(model: Model) -> list[Candidate]:
    """Our engines that can take a continuous model, the fastest first, and then Clarabel."""
    shape = cost_model.Shape.of(model)
    is_dense = shape.dense + shape.entries > 20 * (shape.n + shape.rows + shape.couplings)
    cause = "a cost on each variable" if model.smooth else "a diagonal risk"
    suits = "dense data suits matrix products" if is_dense else "a sparse factorisation is cheap"
    found = [
        Candidate(
            "newton",
            f"{cause} leaves a system of order {shape.couplings + shape.rows:,}",
            cost_model.newton_seconds(model, shape),
        ),
        Candidate(
            "interior",
            "it takes smooth terms as they are" if model.smooth else suits,
            cost_model.interior_seconds(shape),
        ),
    ]
    if is_qp_family(model) and _surely_free(model) <= MAX_SUPERBASICS:
        reason = "few pivots are expected"
        found.append(Candidate("simplex", reason, cost_model.simplex_seconds(shape)))
    elif has_weighted_qps(model) and _surely_free(model) <= MAX_SUPERBASICS:
        # It gives up on a norm that ends at zero, so it counts as slower than it is. Only a large,
        # dense model repays a trial that is predicted to lose.
        seconds, rival = _CAUTION * cost_model.weighted_simplex_seconds(shape), found[1].seconds
        if seconds < rival or (is_dense and rival > _WORTH_A_TRIAL):
            found.append(Candidate("simplex", "few pivots are expected, and few risks", seconds))
    found = [candidate for candidate in found if candidate.seconds < math.inf]
    found.sort(key=lambda candidate: candidate.seconds)
    return [*found, Candidate(CLARABEL, "the last resort", cost_model.clarabel_seconds(shape))]


def without_waiting(ranked: list[Candidate]) -> list[Candidate]:
    """Clarabel goes first while it beats both the best engine's plain Python and the compiler."""
    best, clarabel = ranked[0], ranked[-1]
    missing = [part for part in _KERNELS[best.name] if not parts.is_at_hand(part)]
    if not missing:
        return ranked
    if best.seconds <= _NEGLIGIBLE_SECONDS or _PYTHON_SLOWDOWN * best.seconds < clarabel.seconds:
        return ranked
    if clarabel.seconds >= _COMPILE_SECONDS and not failure.reason:
        return ranked
    return [clarabel._replace(reason=f"the {best.name} engine is not compiled yet"), *ranked[:-1]]


def wait_for_kernels(name: str, model: Model) -> None:
    """Compile now if plain Python, which cannot be cut short, would take longer."""
    missing = [part for part in _KERNELS.get(name, ()) if not parts.is_at_hand(part)]
    if missing:
        seconds = next((c.seconds for c in rank(model) if c.name == name), math.inf)
        for part in missing if _PYTHON_SLOWDOWN * seconds > _COMPILE_SECONDS else ():
            parts.load(part)


def for_tree(model: Model, requested: str) -> Candidate:
    """The engine for the QPs of branch and bound."""
    require_room(model, requested)
    if requested != "auto":
        return Candidate(requested, "as asked")
    if _surely_free(model) > MAX_SUPERBASICS // 2:
        return Candidate("interior", "too many variables are off their bounds for a dense factor")
    return Candidate("simplex", "it suits branching")


def require_room(model: Model, name: str) -> None:
    if name == "simplex" and (count := _surely_free(model)) > MAX_SUPERBASICS:
        raise TooLargeError(
            f"about {count:,} variables will be off their bounds, and the simplex engine's "
            f'dense factor holds {MAX_SUPERBASICS:,}; use qp_solver="auto"'
        )


def _surely_free(model: Model) -> int:
    """How many variables with risk have no bound or kink, beyond what the rows can pin."""
    p = model.polyhedron
    if model.n <= MAX_SUPERBASICS // 2 or model.is_linear:
        return 0
    unbounded = np.isinf(p.lo) & np.isinf(p.hi) & (model.risk.column_norms > 0)
    unbounded[model.costs.column] = False
    return min(int(unbounded.sum()) - len(p.row_lo), len(model.risk.offset))


# Engines are imported on demand, so that importing the package stays quick.


def create(name: str, model: Model) -> Engine:
    """An engine for the QPs of a model with one risk and no column costs."""
    if name == "simplex":
        from cvxpy_persp.engines.simplex.engine import SimplexEngine

        return SimplexEngine(model)
    if name in _KERNELS:
        from cvxpy_persp.engines.as_qp import AsQPEngine

        return AsQPEngine(create_whole(name), model)
    from cvxpy_persp.engines.parameter.engine import ParameterEngine

    return ParameterEngine(model, name)


def create_whole(name: str) -> ModelEngine:
    if name == "newton":
        from cvxpy_persp.engines.newton.engine import NewtonEngine

        return NewtonEngine()
    if name == "interior":
        from cvxpy_persp.engines.interior.engine import InteriorEngine

        return InteriorEngine()
    from cvxpy_persp.engines.clarabel import ClarabelEngine

    return ClarabelEngine()
