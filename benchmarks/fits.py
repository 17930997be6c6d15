"""Random least-squares models on badly scaled, ill-conditioned and raw columns."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np

from benchmarks import exact
from benchmarks.exact import Fit
from benchmarks.trial import TOLERANCE, Trial
from cvxpy_persp.core.arrays import Floats

FORMS = ("square", "norm", "feasibility", "cost under limit", "cost and norm", "chance")
REGIONS = ("free", "active bounds", "slack bounds", "wide bounds", "rows")
ZERO_RESIDUAL = 1e-7  # of the target's length: an exact fit has no relative error
SCALE_DECADES = 6
CONDITION_DECADES = 11


def trial(rng: np.random.Generator) -> Trial:
    source = str(rng.choice(["spectrum", "dependent", "raw"], p=[0.6, 0.12, 0.28]))
    factor = {"spectrum": spectrum, "dependent": _dependent, "raw": _raw}[source](rng)
    return trial_on(factor, rng, source)


def spectrum(
    rng: np.random.Generator, condition: float = CONDITION_DECADES, scale: float = SCALE_DECADES
) -> Floats:
    """Tall, square or wide, with a condition number and column scales of up to so many decades."""
    n = int(rng.integers(1, 9))
    heights = [int(rng.integers(n + 1, 31)), n, int(rng.integers(1, n + 1))]
    m = int(rng.choice(heights, p=[0.76, 0.12, 0.12]))
    rank = min(m, n)
    left, right = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (m, n))
    values = np.power(10, -rng.uniform(0, condition) * np.linspace(0, 1, rank))
    return np.asarray((left * values) @ right.T * np.power(10, rng.uniform(-scale, scale, n)))


def _dependent(rng: np.random.Generator) -> Floats:
    """One column is exactly a multiple of another, or the sum of two."""
    if rng.random() < 0.5:
        columns = spectrum(rng)[:, :7]
        return np.column_stack([columns, columns[:, 0] * 2.0 ** rng.integers(-20, 21)])
    whole = rng.integers(1, 100, (rng.integers(4, 31), rng.integers(2, 8)))
    columns = np.column_stack([whole, whole[:, 0] + whole[:, 1]])
    return np.asarray(columns * 2.0 ** rng.integers(-20, 21, columns.shape[1]))


def _raw(rng: np.random.Generator) -> Floats:
    m = int(rng.integers(2, 31))
    ticks, kind = np.arange(float(m)), rng.integers(5)
    if kind == 0:
        return np.vander(rng.integers(1950, 2021) + ticks, int(rng.integers(2, 6)))
    seconds = 1.7e9 + rng.choice([1, 60, 3600, 86400]) * ticks
    dollars, rates = np.round(rng.lognormal(16, 1, m), 2), rng.normal(0.03, 0.005, m)
    main = [seconds, 1e9 * seconds, 20240301 + ticks, dollars][kind - 1]
    others = [rates] if kind == 4 else [dollars, rates][: rng.integers(3)]
    return np.column_stack([main, np.ones(m), *others])


def trial_on(factor: Floats, rng: np.random.Generator, source: str = "") -> Trial:
    fit, label = _random_fit(factor, rng)
    best = exact.answer(fit)
    if fit.c.any() and best.x is not None and rng.random() < 0.4:  # these keep the optimum
        rows, sides = _region(str(rng.choice(["slack bounds", "wide bounds"])), fit, best.x, rng)
        fit, label = replace(fit, rows=rows, sides=sides), f"{label}, loose bounds"
    x = cp.Variable(factor.shape[1])

    def is_feasible() -> bool:
        sizes = np.abs(fit.rows) @ (np.abs(x.value) + _units(fit))
        if (fit.rows @ x.value - fit.sides > TOLERANCE * sizes).any():
            return False
        s, noise = fit.risk(x.value), fit.noise(x.value if best.x is None else best.x)
        return bool(fit.d @ x.value + s <= fit.limit + TOLERANCE * s + noise)

    allowance = TOLERANCE * abs(best.value) + best.loss
    if abs(best.value) <= best.loss:
        allowance += fit.omega * (ZERO_RESIDUAL * float(np.linalg.norm(fit.shift))) ** fit.power
    return Trial(_problem(fit, x), best.value, allowance, is_feasible, f"{source}, {label}")


def _random_fit(factor: Floats, rng: np.random.Generator) -> tuple[Fit, str]:
    m, n = factor.shape
    lengths = np.linalg.norm(factor, axis=0)
    signal = factor @ (rng.standard_normal(n) / lengths)
    if rng.random() < 0.5:  # along the weak directions too, which takes large coefficients
        signal = np.linalg.qr(factor / lengths)[0] @ rng.standard_normal(min(m, n))
    scatter = rng.choice([0.0, 1e-4, 0.1, 1.0], p=[0.15, 0.1, 0.4, 0.35])
    shift = -(signal + scatter * rng.standard_normal(m)) * 10 ** rng.uniform(-3, 3)
    fit = Fit(factor, shift, np.zeros((0, n)), np.zeros(0), np.zeros(n), np.zeros(n), omega=1.0)
    form = str(rng.choice(FORMS, p=[0.25, 0.25, 0.15, 0.12, 0.12, 0.11]))

    def slope(length: float) -> Floats:
        """L'u, which changes by at most `length` for each unit of the norm."""
        u = factor @ (rng.standard_normal(n) / lengths)
        if rng.random() < 0.6:
            u = np.linalg.qr(factor / lengths)[0] @ rng.standard_normal(min(m, n))
        return np.asarray((factor * (length * u / np.linalg.norm(u))[:, None]).sum(axis=0))

    def limit_near(least: Fit) -> float:
        best, size = exact.answer(least), float(np.linalg.norm(shift))
        if not math.isfinite(best.value) or abs(best.value) <= exact.CLEAR * best.loss:
            return size * 10 ** rng.uniform(-3, 0)
        margin = rng.choice([-1, 1], p=[0.3, 0.7]) * 10 ** rng.uniform(-4, -0.1)
        return float(best.value + margin * abs(best.value))

    if form in ("square", "norm", "feasibility"):
        region = str(rng.choice(REGIONS, p=[0.35, 0.2, 0.12, 0.13, 0.2]))
        if region != "free" and (centre := exact.answer(fit).x) is not None:
            rows, sides = _region(region, fit, centre, rng)
            fit = replace(fit, rows=rows, sides=sides)
        if form == "feasibility":
            fit = replace(fit, omega=0.0, limit=limit_near(fit))
        return replace(fit, power=2 if form == "square" else 1), f"{form}, {region}"

    weight = 10 ** rng.uniform(-3, 3)
    is_generic = m < n or rng.random() < 0.25
    c = weight * (lengths * rng.standard_normal(n) if is_generic else slope(rng.uniform(0.1, 1.3)))
    if form == "cost and norm":
        return replace(fit, c=c, omega=weight), form
    d = slope(rng.uniform(0.1, 0.9)) if form == "chance" and m >= n else fit.d
    return replace(fit, c=c, d=d, omega=0.0, limit=limit_near(replace(fit, c=d))), form


def _units(fit: Fit) -> Floats:
    """The coefficient at which each column is as long as the target."""
    return np.asarray(np.linalg.norm(fit.shift) / np.linalg.norm(fit.factor, axis=0))


def _region(kind: str, fit: Fit, centre: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Rows and sides that some point satisfies. An equality is a row followed by its negative."""
    n, size = len(centre), np.abs(centre) + _units(fit)
    inside = centre + size * rng.standard_normal(n) * 10 ** rng.uniform(-3, 0)
    if kind == "rows":
        rows = rng.standard_normal((rng.integers(1, 4), n)) / size
        rows *= np.power(10, rng.uniform(-3, 3, (len(rows), 1)))
        sides = rows @ inside
        sides[1:] += (np.abs(rows) @ size)[1:] * rng.uniform(1e-3, 0.1)
        if rng.random() < 0.6:
            return np.vstack([rows[0], -rows[0], rows[1:]]), np.r_[sides[0], -sides[0], sides[1:]]
        return rows, sides
    rows = np.vstack([np.eye(n), -np.eye(n)])
    if kind == "active bounds":
        is_kept = (rng.random(2 * n) < 0.7) | (np.arange(2 * n) == 0)
        sides = rows @ inside + np.tile(np.abs(inside - centre), 2) * rng.uniform(0.1, 1.5, 2 * n)
        if rng.random() < 0.25:
            return -np.eye(n), np.zeros(n)
        return rows[is_kept], sides[is_kept]
    if kind == "slack bounds":
        return rows, rows @ centre + np.tile(size, 2) * rng.uniform(0.1, 3, 2 * n)
    return rows, np.full(2 * n, size.max() * 10 ** rng.uniform(1, 6))


def _problem(fit: Fit, x: cp.Variable) -> cp.Problem:
    residual = fit.factor @ x + fit.shift
    objective = fit.c @ x if fit.c.any() else 0
    if fit.omega:
        objective += fit.omega * (cp.norm(residual) if fit.power == 1 else cp.sum_squares(residual))
    rows, sides, constraints = fit.rows, fit.sides, []
    if len(rows) > 1 and sides[0] == -sides[1] and (rows[0] == -rows[1]).all():
        constraints.append(rows[0] @ x == sides[0])
        rows, sides = rows[2:], sides[2:]
    if len(rows):
        constraints.append(rows @ x <= sides)
    if fit.limit < math.inf:
        risk = fit.d @ x + cp.norm(residual) if fit.d.any() else cp.norm(residual)
        constraints.append(risk <= fit.limit)
    return cp.Problem(cp.Minimize(objective), constraints)
