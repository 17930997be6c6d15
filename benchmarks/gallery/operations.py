"""Integer models from operations and statistics, whose difficulty is in their rows."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

Builder = Callable[[int], cp.Problem]
MODELS: dict[str, Builder] = {}


def listed(build: Builder) -> Builder:
    return MODELS.setdefault(build.__name__, build)


@listed
def one_item(seed: int, periods: int = 60) -> cp.Problem:
    """Lot sizing with set-up costs and a slight curvature. The stock is a cumsum."""
    rng = np.random.default_rng(seed)
    demand = rng.integers(10, 60, periods)
    made, running = cp.Variable(periods, nonneg=True), cp.Variable(periods, boolean=True)
    stock = cp.cumsum(made - demand)
    cost = rng.uniform(100, 250, periods) @ running + cp.sum(stock) + 0.001 * cp.sum_squares(made)
    return cp.Problem(
        cp.Minimize(cost), [stock >= 0, made <= cp.multiply(np.cumsum(demand[::-1])[::-1], running)]
    )


@listed
def lot_sizing(seed: int, items: int = 4, periods: int = 16) -> cp.Problem:
    """Items share a capacity, and their production costs are uncertain."""
    rng, shape = np.random.default_rng(seed), (items, periods)
    demand = rng.integers(10, 60, shape)
    capacity = 1.7 * demand.sum(0).mean()
    made, stock, running = (
        cp.Variable(shape, nonneg=True),
        cp.Variable(shape, nonneg=True),
        cp.Variable(shape, boolean=True),
    )
    rows = [cp.sum(made, axis=0) <= capacity]
    for i, t in np.ndindex(shape):
        rows.append((stock[i, t - 1] if t else 0) + made[i, t] - demand[i, t] == stock[i, t])
        rows.append(made[i, t] <= min(capacity, demand[i, t:].sum()) * running[i, t])
    cost = cp.sum(
        cp.multiply(rng.uniform(80, 200, shape), running)
        + stock
        + cp.multiply(rng.uniform(2, 4, shape), made)
    )
    return cp.Problem(
        cp.Minimize(cost + 1.645 * cp.norm(cp.multiply(rng.uniform(0.2, 0.8, shape), made), "fro")),
        rows,
    )


@listed
def network_design(seed: int, nodes: int = 20, arcs: int = 90, goods: int = 5) -> cp.Problem:
    rng = np.random.default_rng(seed)
    pairs = {(i, (i + 1) % nodes) for i in range(nodes)}
    while len(pairs) < arcs:
        pairs.add(tuple(rng.choice(nodes, 2, replace=False).tolist()))
    tail, head = np.array(sorted(pairs)).T
    incidence, supply = np.eye(nodes)[:, tail] - np.eye(nodes)[:, head], np.zeros((nodes, goods))
    for k, amount in enumerate(rng.uniform(5, 20, goods)):
        supply[rng.choice(nodes, 2, replace=False), k] = amount, -amount
    flow, built = cp.Variable((arcs, goods), nonneg=True), cp.Variable(arcs, boolean=True)
    load = cp.sum(flow, axis=1)
    cost = rng.uniform(1, 5, arcs) @ load + rng.uniform(40, 120, arcs) @ built
    rows = [incidence @ flow == supply, load <= cp.multiply(rng.uniform(20, 60, arcs), built)]
    return cp.Problem(
        cp.Minimize(cost + 1.645 * cp.norm(cp.multiply(rng.uniform(0.5, 2, arcs), load))), rows
    )


@listed
def unit_commitment(seed: int, units: int = 8, hours: int = 24) -> cp.Problem:
    """Quadratic fuel costs, start-ups, least times up and down, ramps and a reserve."""
    rng, shape = np.random.default_rng(seed), (units, hours)
    most = rng.uniform(80, 450, units)
    load = most.sum() * (
        0.55 + 0.25 * np.sin(np.arange(hours) * np.pi / 12 - 2) + rng.normal(0, 0.02, hours)
    )
    power, on, start = (
        cp.Variable(shape, nonneg=True),
        cp.Variable(shape, boolean=True),
        cp.Variable(shape, nonneg=True),
    )
    rows, cost = [cp.sum(power, axis=0) == load, most @ on >= 1.1 * load], 0
    for g in range(units):
        a, b, c, d, least = rng.uniform([0.0005, 16, 350, 300, 0.25], [0.008, 27, 1000, 4000, 0.4])
        cost += a * cp.sum_squares(power[g]) + cp.sum(b * power[g] + c * on[g] + d * start[g])
        rows += [power[g] <= most[g] * on[g], power[g] >= least * most[g] * on[g]]
        rows += [start[g, 1:] >= cp.diff(on[g]), cp.abs(cp.diff(power[g])) <= 0.45 * most[g]]
        up, down = rng.integers(2, 7, 2)
        rows += [cp.sum(start[g, t - up + 1 : t + 1]) <= on[g, t] for t in range(up, hours)]
        rows += [
            cp.sum(start[g, t - down + 1 : t + 1]) <= 1 - on[g, t - down]
            for t in range(down, hours)
        ]
    return cp.Problem(cp.Minimize(cost), rows)


@listed
def switched_control(seed: int, steps: int = 12) -> cp.Problem:
    """The dynamics turn one way or the other with the sign of the first state."""
    turn = [
        0.8 * np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]])
        for a in (np.pi / 3, -np.pi / 3)
    ]
    x, u, mode = cp.Variable((steps + 1, 2)), cp.Variable(steps), cp.Variable(steps, boolean=True)
    rows, cost = (
        [x[0] == np.random.default_rng(seed).uniform(-6, 6, 2), cp.abs(u) <= 1, cp.abs(x) <= 10],
        0,
    )
    for t in range(steps):
        rows += [x[t, 0] <= 10 * mode[t], x[t, 0] >= -10 * (1 - mode[t])]
        for A, off in zip(turn, (1 - mode[t], mode[t]), strict=True):
            rows.append(cp.abs(x[t + 1] - A @ x[t] - np.array([0, 1.0]) * u[t]) <= 30 * off)
        cost += cp.sum_squares(x[t + 1] - np.array([1, 0])) + 0.1 * cp.square(u[t])
    return cp.Problem(cp.Minimize(cost), rows)


@listed
def clusters(seed: int, points: int = 16, count: int = 3) -> cp.Problem:
    """Least squared distances to centres that are all alike, by big M."""
    rng = np.random.default_rng(seed)
    P = (
        0.7 * rng.normal(size=(points, 2))
        + rng.uniform(-3, 3, (count, 2))[rng.integers(count, size=points)]
    )
    M = ((P[:, None] - P) ** 2).sum(2).max()
    centre, belongs, miss = (
        cp.Variable((count, 2)),
        cp.Variable((points, count), boolean=True),
        cp.Variable(points, nonneg=True),
    )
    rows = [
        cp.sum_squares(P[i] - centre[k]) <= miss[i] + M * (1 - belongs[i, k])
        for i, k in np.ndindex(belongs.shape)
    ]
    return cp.Problem(cp.Minimize(cp.sum(miss)), [*rows, cp.sum(belongs, axis=1) == 1])


@listed
def even_groups(seed: int, items: int = 12, count: int = 3) -> cp.Problem:
    """The relaxation has no risk at all."""
    size, belongs = (
        np.random.default_rng(seed).integers(5, 60, items),
        cp.Variable((items, count), boolean=True),
    )
    return cp.Problem(
        cp.Minimize(1 + cp.sum_squares(size @ belongs - size.sum() / count)),
        [cp.sum(belongs, axis=1) == 1],
    )


@listed
def few_features(seed: int, samples: int = 150, n: int = 30) -> cp.Problem:
    """A classifier on five features. Here the perspective costs more than it gains."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(samples, n)) + 0.5 * rng.normal(size=(samples, 1))
    label = np.sign(X[:, :8].sum(1) + 1.5 * rng.normal(size=samples))
    w, b, used, miss = (
        cp.Variable(n),
        cp.Variable(),
        cp.Variable(n, boolean=True),
        cp.Variable(samples, nonneg=True),
    )
    rows = [
        cp.multiply(label, X @ w + b) >= 1 - miss,
        w <= 3 * used,
        -w <= 3 * used,
        cp.sum(used) <= 5,
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 + cp.sum(miss)), rows)


@listed
def lattice(seed: int, n: int = 30) -> cp.Problem:
    """The nearest lattice point. The same is true here."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    return cp.Problem(
        cp.Minimize(cp.sum_squares(A @ cp.Variable(n, integer=True) - A @ rng.uniform(-5, 5, n)))
    )
