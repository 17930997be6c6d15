"""Integer models on one thread, at a gap of 1e-4, beside SCIP and, if it is installed, CPLEX."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks import datasets, families
from benchmarks.timing import OURS, Maker, Run, heading, row, timed

SETTINGS = list(itertools.product((100, 200), (0.1, 0.5)))  # the paper's (rank, density)


def _peers(seconds: float) -> dict[str, dict[str, Any]]:
    peers: dict[str, dict[str, Any]] = {
        "SCIP": {"solver": "SCIP", "scip_params": {"limits/gap": 1e-4, "limits/time": seconds}},
        "CPLEX": {"solver": "CPLEX", "cplex_params": {"threads": 1, "timelimit": seconds}},
    }
    return {name: options for name, options in peers.items() if name in cp.installed_solvers()}


def against_peers() -> bool:
    peers, agrees = _peers(300), True
    heading(
        "model", "ours", "nodes", *(f"{peer}{part}" for peer in peers for part in ("", " / ours"))
    )
    for name, instance in (
        ("cardinality n=200, r=100", families.cardinality(200)),
        ("path 10×10, r=50", families.path(10, 50)),
    ):
        make = partial(instance.problem, 2, integer=True)
        ours, cells = timed(make, OURS), []
        for options in peers.values():
            run = timed(make, options, repeats=1)
            # CVXPY calls SCIP's stop at the gap inaccurate.
            agrees &= run.status == "failed" or run.error(ours.value) <= 2e-4
            cells += (
                [f"{run.seconds:.3g}", f"{run.seconds / ours.seconds:,.0f}×"]
                if run.status != "failed"
                else ["failed", ""]
            )
        row(name, ours, ours.stats.nodes, *cells)
    return agrees


def summarise(label: list[object], makers: list[Maker], options: dict[str, Any]) -> list[Run]:
    runs = [timed(make, options, repeats=1) for make in makers]
    done = [run for run in runs if run.stats]
    seconds = [run.seconds for run in runs]
    open_gaps = ", ".join(f"{100 * run.stats.gap:.2f}%" for run in done if not run.is_optimal)
    row(
        *label,
        f"{sum(run.is_optimal for run in runs)} of {len(runs)}",
        f"{np.median(seconds):.3g}",
        f"{max(seconds):.3g}",
        f"{np.median([run.stats.nodes for run in done]):,.0f}",
        open_gaps or "-",
    )
    return runs


SUMMARY = ("proved", "median seconds", "longest", "median nodes", "gaps left")


def _family(
    make: Callable[..., families.Instance], size: int, omega: float, seeds: int
) -> list[Maker]:
    return [
        partial(make(size, rank, density, seed).problem, omega, integer=True)
        for rank, density in SETTINGS
        for seed in range(seeds)
    ]


def papers_instances(seeds: int = 5, **options: Any) -> None:
    heading("family", "Ω", "limit", *SUMMARY)
    for name, make, size, omega, count, limit in [
        *(
            ("cardinality n=200", families.cardinality, 200, omega, seeds, 60)
            for omega in (1, 2, 3, 4)
        ),
        ("path 30×30", families.path, 30, 1, seeds, 60),
        *(("path 30×30", families.path, 30, omega, 1, 300) for omega in (2, 3)),
    ]:
        summarise(
            [name, omega, f"{limit} s"],
            _family(make, size, omega, count),
            OURS | {"time_limit": limit} | options,
        )


def public_instances() -> bool:
    options = OURS | {"time_limit": 60}
    heading("set", *SUMMARY)
    markets: list[Maker] = [
        partial(datasets.portfolio, *datasets.market(name), omega, holdings=10)
        for name in datasets.MARKETS
        for omega in (0.5, 1.645)
    ]
    summarise(["port1 to port5, 10 holdings"], markets, options)
    cases = [datasets.load("miplib", name) for name in datasets.names("miplib")]
    makers: list[Maker] = [partial(datasets.mean_risk, d, datasets.risk_factor(d)) for d in cases]
    runs = summarise(["MIPLIB 3"], makers, options)
    return all(
        abs(run.value - d["optimum"]) <= 1e-4 * abs(d["optimum"]) + 1e-9
        for run, d in zip(runs, cases, strict=True)
    )
