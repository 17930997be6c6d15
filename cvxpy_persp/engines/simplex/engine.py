"""The simplex kernels behind the engine protocol: scaling, memory and the clock."""

import contextlib
import math

import numpy as np

from cvxpy_persp.core import certificates, tolerances
from cvxpy_persp.core.arrays import Floats, Ints, peak
from cvxpy_persp.core.errors import NumericalError, TooLargeError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Status
from cvxpy_persp.engines.protocol import EXACT, MAX_SUPERBASICS, Abilities, QPSolution
from cvxpy_persp.engines.scaling import Scaling, choose_scaling
from cvxpy_persp.engines.simplex import codes, driver, sensitivity, sifting
from cvxpy_persp.engines.simplex.hessian import Hessian
from cvxpy_persp.engines.simplex.state import State, scaled_lines

_ENTRIES_PER_COMPANION = 30_000  # of the dense block, all of which each pricing reads
_MAX_COMPANIONS = 6  # more would mostly leave the face again
_WORK_SLICE = 3_000_000  # a few milliseconds between looks at the clock
_WORK_OF_A_TREE = 1e7  # what a Gram matrix saves even a small search
_MAX_PIVOTS, _MAX_PIVOTS_EACH = 20_000, 100  # in all and for each variable: more is cycling
# Rounding can make pivots cycle with steps too long to count as stalls. That shows as an objective
# that keeps this share of itself over this many pivots, and one more for each variable.
_PROGRESS, _PATIENCE = 1e-11, 1000
_FAR = 1e5  # a scaled bound beyond this is a poor start, since its rounding would stay in x
_STRICT, _TIGHT, _LOOSE = 1e-3, 0.1, 30.0  # factors on the tolerances, for the recoveries


class SimplexEngine:
    name = "simplex"
    accuracy = EXACT
    abilities = Abilities(has_kernels=True)

    def __init__(
        self, model: Model, max_superbasics: int = MAX_SUPERBASICS, scaling: Scaling | None = None
    ) -> None:
        self.model, self.max_superbasics = model, max_superbasics
        # Past this much `work`, `solve` raises TooLargeError. With more it carries on from there.
        self.work_budget = math.inf
        self._earlier_work = 0  # of states other than the present one
        self._build(scaling or choose_scaling(model))

    @property
    def work(self) -> int:
        """Counted since the engine was made."""
        return self._earlier_work + self.state.work + self.state.hessian.work

    def _rebuild(self, scaling: Scaling) -> None:
        self._earlier_work = self.work
        self._build(scaling)

    def _build(self, scaling: Scaling) -> None:
        self.scaling = scaling
        lines = scaled_lines(self.model.polyhedron.matrix, scaling)
        self.state = State(*lines, Hessian(self.model.risk, scaling.column))
        self.state.companions = min(
            self.model.risk.dense.size // _ENTRIES_PER_COMPANION, _MAX_COMPANIONS
        )
        self._is_cold, self._has_start = True, False
        self._set_cost()
        self._set_bounds()

    def _set_cost(self) -> None:
        s = self.state
        s.cost[: s.n] = self.model.c * self.scaling.column
        s.cost_peak, s.stale_prices = peak(s.cost), True

    def _set_bounds(self) -> None:
        s, p, scaling = self.state, self.model.polyhedron, self.scaling
        s.true_lo[: s.n], s.true_lo[s.n :] = p.lo / scaling.column, p.row_lo * scaling.row
        s.true_hi[: s.n], s.true_hi[s.n :] = p.hi / scaling.column, p.row_hi * scaling.row
        driver.adopt_bounds(s)

    def load(self, model: Model) -> None:
        before, self.model = self.model, model
        same_rows = model.polyhedron.matrix is before.polyhedron.matrix
        if not (same_rows and model.risk.has_matrix_of(before.risk)):
            status, x, was_cold = self.state.status, self._point(), self._is_cold
            self._rebuild(choose_scaling(model))
            if not was_cold:
                slacks = model.polyhedron.matrix.csr @ x * self.scaling.row
                self._start_from(status, np.concatenate([x / self.scaling.column, slacks]))
            return
        if model.risk is not before.risk:
            self.state.hessian.set_offset(model.risk)
            self.state.stale_point = True
        if model.c is not before.c:
            self._set_cost()
        if model.polyhedron is not before.polyhedron:
            self._set_bounds()

    def rough_point(self, monitor: Monitor) -> Floats | None:
        if self._is_cold:
            with contextlib.suppress(TooLargeError):  # `solve` will say so
                self._find_vertex(monitor)
        return self._point()

    def solve(self, tau: float, monitor: Monitor) -> QPSolution:
        s = self.state
        outcome = self._find_vertex(monitor) if self._is_cold else codes.OPTIMAL
        if outcome == codes.OPTIMAL:
            self.set_tau(tau)
            outcome = self._run(driver.SOLVE, monitor)
        if outcome == codes.OPTIMAL:
            return QPSolution(Status.OPTIMAL, self._point(), self._multipliers(s.reduced_cost))
        if outcome == codes.PAUSED:
            return QPSolution(Status.LIMIT, self._point())
        if outcome == codes.UNBOUNDED:
            return QPSolution(Status.UNBOUNDED, self._point(), ray=self._step())
        if outcome == codes.INFEASIBLE:
            if certificates.proves_infeasible(self.model, s.multiplier * self.scaling.row):
                return QPSolution(Status.INFEASIBLE)
        raise NumericalError("the simplex method lost accuracy")

    def tangent(self) -> Floats:
        driver.tangent(self.state)
        return self._step()

    def refine(self, gradient: Floats, y: Floats) -> tuple[Floats, Floats]:
        s = self.state
        s.rate[: s.n], s.rate[s.n :] = gradient * self.scaling.column, -y / self.scaling.row
        driver.cancel_gradient(s)
        return self._step(), self._multipliers(s.rate)

    def edge(self, column: int) -> Floats:
        """The step that moves this nonbasic variable by one, and otherwise only basic ones."""
        sensitivity.along_edge(self.state, column)
        return self._step() / self.scaling.column[column]

    def follow_face(self, sign: float) -> tuple[Floats, float]:
        """The tangent, and how far tau can move this way along it."""
        return self.tangent(), sensitivity.face_end(self.state, sign)

    def recover(self, attempt: int) -> bool:
        """Fresh factors; then afresh in the last point's units, unbalanced, and at last loosely."""
        if attempt == 0:
            s = self.state
            s.stale_factors, s.careful = True, True
            s.primal_tolerance, s.dual_share = (
                tolerances.PRIMAL * _STRICT,
                tolerances.DUAL * _STRICT,
            )
        elif attempt <= 3:
            point = None if attempt == 2 else self._point()
            self._rebuild(choose_scaling(self.model, balance=attempt == 1, point=point))
            self.state.seed = 1 + attempt
            looseness = _LOOSE if attempt == 3 else _TIGHT
            self.state.primal_tolerance *= looseness
            self.state.dual_share *= looseness
        return attempt <= 3

    def set_tau(self, tau: float) -> None:
        s, curved = self.state, tau < math.inf
        if curved != s.curved:
            s.curved, s.stale_point = curved, True
            s.stale_factors |= s.factor.size > 0
        s.tau, s.stale_prices = tau if curved else 1.0, True

    def prepare_for_branching(self, tau: float) -> None:
        """Many cheap solves follow, and whole points are checked elsewhere."""
        s, model = self.state, self.model
        self.set_tau(tau)
        (s.omega, s.gamma, s.sigma), s.careful = model.penalty, False
        s.primal_tolerance, s.dual_share, s.pivots = tolerances.PRIMAL, tolerances.DUAL, 0
        s.companions = 0
        s.hessian.form_gram_if_it_pays(foreseen=_WORK_OF_A_TREE)

    def make_room(self) -> None:
        """Enlarge whichever factor the kernels have filled."""
        s = self.state
        if s.factor.size < s.factor.stride:
            s.lu.reserve(3 * s.lu.capacity)
            s.stale_factors = True
        elif s.factor.stride < self.max_superbasics:
            s.factor.reserve(min(2 * s.factor.stride, self.max_superbasics, s.n + 1))
        else:
            raise TooLargeError(
                f"more than {self.max_superbasics:,} variables are off their bounds, which is "
                "too many for the simplex engine's dense factor"
            )

    def _find_vertex(self, monitor: Monitor) -> int:
        self.set_tau(math.inf)
        if not self._has_start:
            self._start_from_slacks()
        self._has_start = True  # in case the budget runs out
        outcome = self._run(driver.FIND_VERTEX, monitor)
        self._is_cold, self._has_start = outcome != codes.OPTIMAL, False
        return outcome

    def _start_from_slacks(self) -> None:
        """Put each variable on the bound that its cost prefers."""
        s = self.state
        s.use_slack_basis()
        lo, hi, cost = s.lo[: s.n], s.hi[: s.n], s.cost[: s.n]
        start = np.clip(0.0, lo, hi)
        preferred = np.where(cost < 0, hi, lo)
        near = (np.abs(preferred - start) < _FAR) & ((cost != 0) | (lo == start))
        s.x[: s.n] = np.where(near, preferred, start)
        driver.adopt_bounds(s)

    def _run(self, purpose: int, monitor: Monitor) -> int:
        s = self.state
        s.pivots = s.stalled = checked_at = 0
        value = math.nan
        rounds = sifting.MAX_ROUNDS if purpose == driver.SOLVE and sifting.suits(s) else 0
        portion = -1 if rounds else _WORK_SLICE  # with none, the kernel only prices
        try:
            while s.pivots < _MAX_PIVOTS + _MAX_PIVOTS_EACH * s.total:
                if (left := self.work_budget - self.work) < 0:
                    raise TooLargeError("the simplex method has used up its budget of work")
                s.work_limit = s.work + s.hessian.work + int(min(left, portion))
                outcome = driver.optimise(s, purpose)
                if outcome == codes.NO_ROOM:
                    self.make_room()
                elif outcome != codes.PAUSED or monitor.must_stop:
                    return outcome
                if rounds and (kept := sifting.working_set(s)) is not None:
                    rounds = rounds - 1 if self._solve_on(kept, monitor) else 0
                    continue
                portion = _WORK_SLICE
                s.hessian.form_gram_if_it_pays()
                if s.pivots > checked_at + _PATIENCE + s.total:
                    before, value, checked_at = value, self._objective(), s.pivots
                    if purpose == driver.SOLVE and abs(value - before) < _PROGRESS * abs(value):
                        break
            return codes.TROUBLE
        finally:
            monitor.pivots += s.pivots

    def _solve_on(self, kept: Ints, monitor: Monitor) -> bool:
        """Move to the optimum over these columns. False if that got nowhere."""
        s, scaling = self.state, Scaling(self.scaling.column[kept], self.scaling.row)
        model, activity = sifting.restricted(self.model, s.hessian, kept, self._point())
        narrow = SimplexEngine(model, self.max_superbasics, scaling)
        narrow.work_budget = self.work_budget - self.work
        places = np.concatenate([kept, np.arange(s.n, s.total)])
        shift = np.concatenate([np.zeros(len(kept)), activity * scaling.row])
        narrow._start_from(s.status[places], s.x[places] - shift)
        narrow.set_tau(s.tau)
        outcome = codes.PAUSED  # if it outgrows a limit, which this engine then meets too
        with contextlib.suppress(TooLargeError):
            outcome = narrow._run(driver.SOLVE, monitor)
        self._earlier_work += narrow.work
        if outcome not in (codes.OPTIMAL, codes.PAUSED) or not narrow.state.pivots:
            return False
        s.status[places], s.x[places] = narrow.state.status, narrow.state.x + shift
        self._start_from(s.status, s.x)
        s.pivots += 1
        return outcome == codes.OPTIMAL

    def _start_from(self, status: Ints, x: Floats) -> None:
        s = self.state
        s.status[:], s.x[:], s.stale_factors, self._is_cold = status, x, True, False
        driver.adopt_bounds(s)

    def _objective(self) -> float:
        s = self.state
        r = self.model.risk.residual(self._point())
        return float(s.tau * (s.cost @ s.x) + s.curved * (r @ r) / 2)

    def _point(self) -> Floats:
        s, p = self.state, self.model.polyhedron
        return np.minimum(np.maximum(_denoised(s.x[: s.n]) * self.scaling.column, p.lo), p.hi)

    def _multipliers(self, reduced_costs: Floats) -> Floats:
        s = self.state
        y = np.where(s.status[s.n :] <= codes.UPPER, -reduced_costs[s.n :], 0.0)
        return _denoised(y) * self.scaling.row

    def _step(self) -> Floats:
        s = self.state
        step = np.zeros(s.total)
        step[s.support[: s.count]] = s.step[: s.count]
        return step[: s.n] * self.scaling.column


def _denoised(values: Floats) -> Floats:
    """Without the entries that rounding left of zeros."""
    sizes = np.abs(values)
    return np.where(sizes > tolerances.DROP * sizes.max(initial=0.0), values, 0.0)
