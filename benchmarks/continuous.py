"""Continuous models beside Clarabel, ECOS and SCS."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxpy_persp
from benchmarks import datasets, families
from benchmarks.timing import OURS, PEERS, Maker, geometric_mean, heading, row, timed

# What each peer's default tolerances should deliver, with room to spare.
_AGREEMENT = {"Clarabel": 1e-4, "ECOS": 1e-4, "SCS": 1e-2}


def _models() -> Iterator[tuple[str, Maker]]:
    small, grid = families.cardinality(1000), families.path(30)
    yield "cardinality n=1000, factor form", partial(small.problem, 2)
    yield (
        "cardinality n=3200, r=200, factor form",
        partial(families.cardinality(3200, 200).problem, 2),
    )
    yield (
        "cardinality n=1000, dense Cholesky factor",
        partial(small.problem, 2, dense=small.cholesky()),
    )
    risk = timed(partial(small.problem, 2), OURS).stats.t
    yield "cardinality n=1000, risk limit", partial(small.problem, 0, limit=risk)
    yield "path 30×30, factor form", partial(grid.problem, 2)
    yield "path 30×30, dense Cholesky factor", partial(grid.problem, 2, dense=grid.cholesky())
    yield "active fund n=20,000", families.fund(20_000).problem
    if datasets.DATA.is_dir():
        # The public market has 290 weeks, so 700 are drawn from them with replacement.
        weeks = np.random.default_rng(0).choice(
            datasets.load("markets", "indtrack6")["returns"], 700
        )[:, :85]
        mean = weeks.mean(axis=0)
        yield (
            "85 stocks, 700 weeks",
            partial(datasets.portfolio, mean, (weeks - mean) / 700**0.5, 1.645),
        )
        yield "port1", partial(datasets.portfolio, *datasets.market("port1"), 1.645)
    yield "square-root lasso 200×1000", partial(families.lasso, 200, 1000)
    yield "smoothing n=3000", partial(families.smoothing, 3000)


def compare(plot: Path | None = None, only: str = "") -> bool:
    """Returns whether all values agree."""
    heading("model", "engine", "ours", *PEERS, "ratio")
    ratios, agrees = {}, True
    for name, make in _models():
        if only not in name:
            continue
        ours, peers = timed(make, OURS), {peer: timed(make, o) for peer, o in PEERS.items()}
        for peer, run in peers.items():
            if not ours.is_optimal or (run.is_optimal and run.error(ours.value) > _AGREEMENT[peer]):
                agrees = False
                print(f"DISAGREEMENT on {name}: {ours.value} against {peer}'s {run.value}")
        ratios[name] = (
            min(run.seconds for run in peers.values() if run.status != "failed") / ours.seconds
        )
        row(name, ours.stats.qp_solver, ours, *peers.values(), f"{ratios[name]:.3g}×")
    if plot:
        _plot(ratios, plot)
    return agrees


def _plot(ratios: dict[str, float], path: Path) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(figsize=(8, 4), layout="constrained")
    values = np.array(list(ratios.values()))
    bars = axes.barh(list(ratios), values - 1, left=1, color=np.where(values > 1, "C0", "C3"))
    axes.bar_label(bars, [f"{value:.3g}×" for value in values], padding=3)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(
        xscale="log",
        xlabel="fastest peer's time over ours",
        xlim=(min(values.min() / 10, 0.5), 3 * values.max()),
    )
    axes.invert_yaxis()
    figure.savefig(path, dpi=110)


def engines() -> None:
    names = ("simplex", "newton", "interior", "OSQP", "SCS", "CLARABEL")
    heading("model", *names, "Clarabel as a cone solver")
    models: dict[str, Maker] = {
        "cardinality n=1000": partial(families.cardinality(1000).problem, 2),
        "path 20×20": partial(families.path(20).problem, 2),
        "active fund n=2000": families.fund(2000).problem,
    }
    if datasets.DATA.is_dir():
        models["port5"] = partial(datasets.portfolio, *datasets.market("port5"), 1.645)
    for name, make in models.items():
        runs = [timed(make, OURS | {"qp_solver": engine, "time_limit": 30}) for engine in names]
        cells = [
            f"{run}"
            + f" (on {run.stats.qp_solver})" * (run.is_optimal and run.stats.qp_solver != e)
            for run, e in zip(runs, names, strict=True)
        ]
        row(name, *cells, timed(make, PEERS["Clarabel"]))


def repeated() -> bool:
    """A back-test and a frontier on port5, beside Clarabel re-solving one Problem."""
    mean, factor = datasets.market("port5")
    forecast, omega = cp.Parameter(len(mean)), cp.Parameter(nonneg=True)

    def sweep(
        problem: cp.Problem, parameter: cp.Parameter, values: np.ndarray, options: dict
    ) -> tuple[float, list[float]]:
        """The first value only compiles the problem, and is not timed."""
        seconds, found = [], []
        for parameter.value in values:
            started = time.perf_counter()
            found.append(problem.solve(**options))
            seconds.append(time.perf_counter() - started)
        return sum(seconds[1:]), found[1:]

    forecasts = mean * (1 + 0.05 * np.random.default_rng(0).standard_normal((61, len(mean))))
    results = {
        "60 re-solves, forecast moved by 5%": [
            sweep(datasets.portfolio(forecast, factor, 1.645), forecast, forecasts, options)
            for options in (OURS, PEERS["Clarabel"])
        ]
    }
    weights = np.linspace(0.1, 3, 51)
    cvxpy_persp.frontier(datasets.portfolio(*datasets.market("port1"), omega), omega)
    problem, started = datasets.portfolio(mean, factor, omega), time.perf_counter()
    values = cvxpy_persp.frontier(problem, omega).value(weights[1:])
    results["the frontier and 50 values"] = [
        (time.perf_counter() - started, values),
        sweep(problem, omega, weights, PEERS["Clarabel"]),
    ]
    heading("port5", "ours", "Clarabel", "ratio", "largest difference")
    differences = []
    for name, (ours, theirs) in results.items():
        differences.append(np.abs(np.subtract(ours[1], theirs[1])).max())
        row(
            name,
            f"{ours[0]:.3g}",
            f"{theirs[0]:.3g}",
            f"{theirs[0] / ours[0]:.3g}×",
            f"{differences[-1]:.0e}",
        )
    return bool(max(differences) < 1e-6)


def polyhedra() -> bool:
    heading("case", "ours", "Clarabel", "our error")
    summary = {}
    for collection in ("netlib", "maros_meszaros"):
        results = []
        for name in datasets.names(collection):
            data = datasets.load(collection, name)
            make = partial(datasets.mean_risk, data, datasets.risk_factor(data))
            ours, peer, optimum = (
                timed(make, OURS),
                timed(make, PEERS["Clarabel"]),
                float(data["optimum"]),
            )
            error = (
                abs(ours.value - optimum) / max(abs(optimum), 1.0) if ours.is_optimal else np.inf
            )
            results.append((ours.seconds / peer.seconds, name, ours.seconds, error))
            row(name, ours, peer, f"{error:.0e}")
        summary[collection] = results
    heading(
        "set",
        "cases",
        "our time over Clarabel's, geometric mean",
        "worst",
        "longest",
        "largest error",
    )
    for collection, results in summary.items():
        ratios, _, seconds, errors = zip(*results, strict=True)
        worst = "{:.3g} ({})".format(*max(results))
        row(
            collection,
            len(results),
            f"{geometric_mean(ratios):.2f}",
            worst,
            f"{max(seconds):.3g}",
            f"{max(errors):.0e}",
        )
    return all(result[3] <= 1e-6 for results in summary.values() for result in results)
