"""Which engine solves a model, and which takes over if that one cannot."""

import math

import numpy as np

from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.errors import NumericalError, TooLargeError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.engines.protocol import MAX_SUPERBASICS, Abilities, Accuracy, Engine, QPSolution

HIGHS = "HIGHS"
HIGHS_REASON = "an integer model with no nonlinear term needs its cutting planes"

_NEWTON_MAX_DIMENSION = 600


def goes_to_highs(model: Model, options: Options) -> bool:
    """Whether HiGHS searches the whole model. Options that steer our own tree keep it there."""
    wants_our_tree = options.branching != "auto" or options.executor is not None
    is_milp = model.is_linear and len(model.integer) > 0
    return is_milp and options.qp_solver in ("auto", HIGHS) and not wants_our_tree


def choose(model: Model, requested: str) -> tuple[str, str]:
    """The engine's name, and the reason for it."""
    surely_free = _surely_free(model)
    if requested == "simplex" and surely_free > MAX_SUPERBASICS:
        raise TooLargeError(
            f"about {surely_free:,} variables will be off their bounds, and the simplex engine's "
            f'dense factor holds {MAX_SUPERBASICS:,}; use qp_solver="auto"'
        )
    if requested != "auto":
        return requested, "as asked"
    if not len(model.integer) and _suits_newton(model):
        if _likely_free(model) > _newton_threshold(model):
            return "newton", "a factor model with few rows and many variables off their bounds"
    if surely_free > MAX_SUPERBASICS // 2:
        return "OSQP", "too many variables are off their bounds for a dense factor"
    return "simplex", "it suits branching" if len(model.integer) else "the general engine"


def create(name: str, model: Model, may_switch: bool = False) -> Engine:
    """With `may_switch`, a simplex engine that outgrows its factor gives way to a better one."""
    successors = ["simplex"] if name == "newton" else []
    most = MAX_SUPERBASICS
    if may_switch and name == "simplex" and not len(model.integer):
        if _suits_newton(model):
            successors, most = ["newton", "simplex"], _newton_threshold(model)
        else:
            successors = ["OSQP"]
    return (
        Fallback([name, *successors], model, most) if successors else _construct(name, model, most)
    )


def _construct(name: str, model: Model, max_superbasics: int = MAX_SUPERBASICS) -> Engine:
    # Imported on demand, so that importing the package loads no compiler.
    if name == "simplex":
        from cvxpy_persp.engines.simplex.engine import SimplexEngine

        return SimplexEngine(model, max_superbasics)
    if name == "newton":
        from cvxpy_persp.engines.newton import NewtonEngine

        return NewtonEngine(model)
    from cvxpy_persp.engines.parameter.engine import ParameterEngine

    return ParameterEngine(model, name)


def _surely_free(model: Model) -> int:
    """How many variables with risk have no bound, beyond what the rows can pin."""
    p = model.polyhedron
    if model.n <= MAX_SUPERBASICS // 2 or model.is_linear:
        return 0
    unbounded = np.isinf(p.lo) & np.isinf(p.hi) & (model.risk.column_norms > 0)
    return min(int(unbounded.sum()) - len(p.row_lo), len(model.risk.offset))


def _newton_dimension(model: Model) -> int:
    return model.risk.coupling_rows + len(model.polyhedron.row_lo)


def _newton_threshold(model: Model) -> int:
    """With more variables than this off their bounds, Newton steps beat pivots."""
    return 150 + 2 * _newton_dimension(model)


def _suits_newton(model: Model) -> bool:
    dimension = _newton_dimension(model)
    if dimension > _NEWTON_MAX_DIMENSION or model.n <= _newton_threshold(model) or model.is_linear:
        return False
    return bool(np.count_nonzero(model.risk.diagonal_squares == 0) <= dimension + 20)


def _likely_free(model: Model) -> float:
    """A variable is off its bounds if its cost lies in a window that its diagonal term opens."""
    p, diagonal = model.polyhedron, model.risk.diagonal_squares
    width = np.minimum(p.hi - p.lo, model.typical_size)
    risk = 0.5 * math.sqrt(diagonal @ width**2)
    tau = risk / (model.penalty.slope(risk) or 1.0)
    spread = 3 * tau * float(model.c.std())
    shares = np.minimum(diagonal * width / spread, 1.0) if spread else np.ones(model.n)
    return float(np.where(np.isinf(p.lo) & np.isinf(p.hi), 1.0, shares).sum())


class Fallback:
    """An engine that passes the model on to its successors, and says so."""

    def __init__(self, names: list[str], model: Model, max_superbasics: int) -> None:
        """`max_superbasics` limits the first engine only."""
        self._names, self._model, self._max_superbasics = names, model, max_superbasics
        self._standby: Engine | None = None  # a successor that is warm from an earlier solve
        self._start()

    def _start(self) -> None:
        self._successors, self._was_outgrown = self._names[1:], False
        self._use(_construct(self._names[0], self._model, self._max_superbasics))

    def _use(self, engine: Engine) -> None:
        self._engine = engine
        self.name: str = engine.name
        self.accuracy: Accuracy = engine.accuracy
        self.abilities = Abilities(proves_bounds=engine.abilities.proves_bounds)

    def _pass_on(self, was_outgrown: bool = False) -> None:
        name, self._was_outgrown = self._successors.pop(0), was_outgrown
        if self._standby is not None and self._standby.name == name:
            self._standby.load(self._model)
            self._use(self._standby)
            self._standby = None
        else:
            self._use(_construct(name, self._model))

    def hand_back(self, model: Model, last: Floats | None) -> bool:
        """Before a re-solve, undo a hand-over unless its reason still holds. True if undone.

        A breakdown belongs to the data that caused it. But while the last solution has too many
        variables off their bounds, the first engine would only fill its factor again.
        """
        if self._successors == self._names[1:]:
            return False
        if self._was_outgrown and last is not None:
            p, margin = self._model.polyhedron, self.accuracy.optimal * peak(last)
            free = np.count_nonzero((last > p.lo + margin) & (last < p.hi - margin))
            if free > self._max_superbasics:
                return False
        self._standby, self._model = self._engine, model
        self._start()
        return True

    def load(self, model: Model) -> None:
        self._model = model
        self._engine.load(model)

    def solve(self, tau: float, monitor: Monitor) -> QPSolution:
        while True:
            try:
                return self._engine.solve(tau, monitor)
            except (TooLargeError, NumericalError) as error:
                can_recover = self.name == "simplex" and isinstance(error, NumericalError)
                if can_recover or not self._successors:
                    raise
                self._pass_on(was_outgrown=isinstance(error, TooLargeError))
                monitor.note(f"QP engine: {self.name} (because {error})")

    def rough_point(self, monitor: Monitor) -> Floats | None:
        return self._engine.rough_point(monitor)

    def tangent(self) -> Floats | None:
        return self._engine.tangent()

    def refine(self, gradient: Floats, y: Floats) -> tuple[Floats, Floats] | None:
        return self._engine.refine(gradient, y)

    def recover(self, attempt: int) -> bool:
        if self.name == "newton" and self._successors:
            self._pass_on()
            return True
        return self._engine.recover(attempt)
