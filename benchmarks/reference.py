"""Small random models, and their answers by enumeration and Clarabel."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks.trial import TOLERANCE, Trial
from cvxpy_persp.core.arrays import Floats

FORMS = ("norm", "variance", "both", "limit", "chance", "variance chance", "linear")


@dataclass(frozen=True)
class Case:
    """Minimise c'x + omega s + gamma s^2, where s = |Lx + l|.

    The risk is limited by s <= sigma and d'x + s^power <= beta.
    """

    c: Floats
    factor: Floats
    shift: Floats
    matrix: Floats
    row_lo: Floats
    row_hi: Floats
    lo: Floats
    hi: Floats
    integers: int  # the first so many variables
    omega: float = 0.0
    gamma: float = 0.0
    sigma: float = math.inf
    d: Floats | None = None
    beta: float = 0.0
    power: int = 1

    def trial(
        self,
        expected: float,
        rng: np.random.Generator | None,
        independent: bool = False,
        label: str = "",
    ) -> Trial:
        """The problem in random units, to be judged in the case's own."""
        problem, x, weight = self.problem(rng, independent)
        allowance = weight * TOLERANCE * max(1.0, abs(expected))
        return Trial(problem, weight * expected, allowance, lambda: self.admits(x.value), label)

    def admits(self, x: Floats) -> bool:
        """Whether x meets every constraint, relative to the size of its terms."""
        rows = np.vstack([self.matrix, np.eye(len(x))])
        lo, hi = np.append(self.row_lo, self.lo), np.append(self.row_hi, self.hi)
        whole, s = x[: self.integers], np.linalg.norm(self.factor @ x + self.shift)
        errors = [
            np.maximum(lo - rows @ x, rows @ x - hi) / (1 + np.abs(rows) @ np.abs(x)),
            np.abs(whole - np.round(whole)),
            (s - self.sigma) / (1 + s),
        ]
        if self.d is not None:
            size = 1 + np.abs(self.d) @ np.abs(x) + s**self.power
            errors.append((self.d @ x + s**self.power - self.beta) / size)
        return bool(np.hstack(errors).max() <= TOLERANCE)

    def problem(
        self, rng: np.random.Generator | None = None, independent: bool = False
    ) -> tuple[cp.Problem, Any, float]:
        """The problem, its x, and the factor on its objective. With `rng`, in random units.

        The variables' units are within 1e3 of each other, or else `independent` over 1e±6.
        """
        m, n = self.matrix.shape
        units, row_units, weight = np.ones(n), np.ones(m), 1.0
        if rng is not None:
            if independent:
                units = np.power(10, rng.uniform(-6, 6, n))
            else:
                units = np.power(10, rng.uniform(-4, 6) + rng.uniform(-1.5, 1.5, n))
            units[: self.integers] = 1.0
            row_units, weight = np.power(10, rng.uniform(-4, 4, m)), 10 ** rng.uniform(-6, 6)
        variable = cp.Variable(n, integer=(np.arange(self.integers),) if self.integers else False)
        x = cp.multiply(1 / units, variable)
        residual = self.factor @ x + self.shift
        objective = self.c @ x
        if self.omega:
            objective += self.omega * cp.pnorm(residual, 2)
        if self.gamma:
            objective += self.gamma * cp.sum_squares(residual)
        constraints = []
        for expression, lo, hi in (
            (variable, self.lo * units, self.hi * units),
            (
                (row_units[:, None] * self.matrix) @ x if m else None,
                self.row_lo * row_units,
                self.row_hi * row_units,
            ),
        ):
            equal, above, below = (
                lo == hi,
                np.isfinite(lo) & (lo != hi),
                np.isfinite(hi) & (lo != hi),
            )
            if expression is not None:
                constraints += [expression[equal] == lo[equal]] if equal.any() else []
                constraints += [expression[above] >= lo[above]] if above.any() else []
                constraints += [expression[below] <= hi[below]] if below.any() else []
        if self.sigma < math.inf:
            constraints.append(cp.pnorm(residual, 2) <= self.sigma)
        if self.d is not None:
            risk = cp.pnorm(residual, 2) if self.power == 1 else cp.sum_squares(residual)
            constraints.append(self.d @ x + risk <= self.beta)
        return cp.Problem(cp.Minimize(weight * objective), constraints), x, weight


def random_case(rng: np.random.Generator, integer: bool, form: str | None = None) -> Case:
    """Often degenerate or singular, and sometimes infeasible or unbounded."""
    n = int(rng.integers(1, 9 if integer else 13))
    m, k = int(rng.integers(0, n + 4)), int(rng.integers(1, n + 3))
    is_whole = rng.random() < 0.5  # small whole numbers make ties

    def draw(*shape: int, density: float = 1.0) -> Floats:
        values = rng.integers(-2, 3, shape) if is_whole else rng.standard_normal(shape)
        return np.asarray(values * (rng.random(shape) < density), dtype=float)

    integers = int(rng.integers(1, min(n, 4) + 1)) if integer else 0
    centre = draw(n, density=rng.choice([0.0, 0.5, 1.0], p=[0.15, 0.4, 0.45]))
    centre[:integers] = np.round(centre[:integers])
    openness = rng.choice([0.0, 0.3, 0.8])
    lo = np.where(rng.random(n) < openness, -np.inf, centre - np.abs(draw(n, density=0.6)))
    hi = np.where(rng.random(n) < openness, np.inf, centre + np.abs(draw(n, density=0.9)))
    lo[:integers] = centre[:integers] - rng.integers(0, 2, integers)
    hi[:integers] = lo[:integers] + rng.integers(1, 3, integers)

    matrix = draw(m, n, density=rng.choice([0.3, 0.7, 1.0]))
    if m >= 3 and rng.random() < 0.4:
        matrix[0] = matrix[1] + rng.choice([0.0, 2.0]) * matrix[2]
    activity = matrix @ centre
    if rng.random() < 0.15:
        activity += draw(m, density=0.4)
    kind = rng.choice(4, m, p=[0.2, 0.35, 0.35, 0.1])
    row_lo = np.where(kind == 1, -np.inf, activity - (kind > 0) * np.abs(draw(m, density=0.6)))
    row_hi = np.where(kind == 2, np.inf, activity + (kind > 0) * np.abs(draw(m, density=0.6)))

    factor = draw(k, n, density=rng.choice([0.3, 1.0]))
    if rng.random() < 0.25:
        factor = np.vstack([factor, np.diag(np.abs(draw(n)))])
    shift = [np.zeros(len(factor)), -factor @ centre, draw(len(factor))][rng.integers(3)]
    case = Case(
        draw(n, density=rng.choice([0.0, 0.6, 1.0], p=[0.05, 0.3, 0.65])),
        factor,
        shift,
        matrix,
        row_lo,
        row_hi,
        lo,
        hi,
        integers,
    )
    if integer and n >= 2 * integers and rng.random() < 0.3:
        case = _with_switches(case, rng)
    return with_form(case, centre, draw, rng, form, float(np.linalg.norm(factor @ centre + shift)))


def with_form(
    case: Case,
    centre: Floats,
    draw: Callable[[int], Floats],
    rng: np.random.Generator,
    form: str | None,
    risk: float | None = None,
) -> Case:
    """Puts the norm in the objective, or under a limit near `risk`: by default, the centre's."""
    if risk is None:
        risk = float(np.linalg.norm(case.factor @ centre + case.shift))
    weight = float(np.exp(rng.uniform(-2, 2)))
    level = (risk + 0.1) * float(np.exp(rng.uniform(-1, 1)))
    form = form or str(rng.choice(FORMS, p=[0.5, 0.08, 0.07, 0.15, 0.1, 0.05, 0.05]))
    extra = weight * (rng.random() < 0.4)
    if form.endswith("chance"):
        d, power = draw(len(centre)), 1 if form == "chance" else 2
        return replace(
            case, omega=extra, d=d * 0.77, beta=0.77 * float(d @ centre) + level**power, power=power
        )
    weights: dict[str, dict[str, Any]] = {
        "norm": {"omega": weight},
        "variance": {"gamma": weight},
        "both": {"omega": weight, "gamma": level},
        "limit": {"omega": extra, "sigma": level},
        "linear": {},
    }
    return replace(case, **weights[form])


def _with_switches(case: Case, rng: np.random.Generator) -> Case:
    """The integers become binaries that switch the next variables on, a limited number at once."""
    k, n = case.integers, len(case.c)
    is_other = np.arange(n) >= k
    z, x = np.eye(n)[:k], np.eye(n)[k : 2 * k]
    least, most = rng.choice([0.0, 0.3]), rng.choice([1.0, 5.0])
    count = float(rng.integers(1, k + 1))
    rows = np.vstack([case.matrix * is_other, x - most * z, least * z - x, z.sum(axis=0)])
    row_lo = np.concatenate(
        [case.row_lo - 1, np.full(2 * k, -np.inf), [rng.choice([-np.inf, count])]]
    )
    row_hi = np.concatenate([case.row_hi + 1, np.zeros(2 * k), [count]])
    lo, hi = case.lo.copy(), case.hi.copy()
    lo[: 2 * k], hi[:k], hi[k : 2 * k] = 0.0, 1.0, np.inf
    return replace(
        case,
        c=case.c * is_other,
        factor=case.factor * is_other,
        matrix=rows,
        row_lo=row_lo,
        row_hi=row_hi,
        lo=lo,
        hi=hi,
    )


def answer(case: Case) -> float:
    """The optimum: inf if infeasible, -inf if unbounded, and NaN if Clarabel cannot tell."""
    ranges = [range(int(case.lo[j]), int(case.hi[j]) + 1) for j in range(case.integers)]
    values = []
    for point in itertools.product(*ranges):
        lo, hi = case.lo.copy(), case.hi.copy()
        lo[: case.integers] = hi[: case.integers] = point
        fixed = replace(case, lo=lo, hi=hi)
        value = continuous_answer(fixed)
        if value == -math.inf:  # which it also says of some infeasible models
            feasibility = continuous_answer(replace(fixed, c=0 * case.c, omega=0.0, gamma=0.0))
            value = value if math.isfinite(feasibility) else feasibility
        values.append(value)
    return float(np.min(values))


def continuous_answer(case: Case) -> float:
    """By Clarabel, ignoring integrality. It works over (x, s), with s at least the risk."""
    n = len(case.c)
    stacked = np.pad(np.vstack([case.matrix, np.eye(n)]), ((0, 0), (0, 1)))
    lo, hi = np.append(case.row_lo, case.lo), np.append(case.row_hi, case.hi)
    equal, above, below = lo == hi, np.isfinite(lo) & (lo != hi), np.isfinite(hi) & (lo != hi)
    s = np.eye(n + 1)[n:]
    blocks: list[tuple[Any, Any, Any]] = [
        (clarabel.ZeroConeT, stacked[equal], hi[equal]),
        (
            clarabel.NonnegativeConeT,
            np.vstack([stacked[below], -stacked[above]]),
            np.append(hi[below], -lo[above]),
        ),
        (
            clarabel.SecondOrderConeT,
            -np.vstack([s, np.pad(case.factor, ((0, 0), (0, 1)))]),
            np.append(0.0, case.shift),
        ),
    ]
    if case.sigma < math.inf:
        blocks.append((clarabel.NonnegativeConeT, s, [case.sigma]))
    if case.d is not None:
        d = np.append(case.d, 0.0)[None]
        if case.power == 1:
            blocks.append((clarabel.NonnegativeConeT, d + s, [case.beta]))
        else:  # s^2 <= w is |(w - 1, 2s)| <= w + 1
            blocks.append(
                (
                    clarabel.SecondOrderConeT,
                    np.vstack([d, d, -2 * s]),
                    [case.beta + 1, case.beta - 1, 0.0],
                )
            )
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
    solution = clarabel.DefaultSolver(
        sp.csc_matrix(2 * case.gamma * s.T @ s),
        np.append(case.c, case.omega),
        sp.csc_matrix(np.vstack([block[1] for block in blocks])),
        np.concatenate([block[2] for block in blocks]),
        [cone(len(side)) for cone, _, side in blocks if len(side)],
        settings,
    ).solve()
    verdicts = {
        # On data of size one, a value like -1e18 is Clarabel running away.
        "Solved": solution.obj_val if abs(solution.obj_val) < 1e12 else math.nan,
        "PrimalInfeasible": math.inf,
        "DualInfeasible": -math.inf,
    }
    return float(verdicts.get(str(solution.status), math.nan))
