"""Prints Markdown tables of wall seconds. Exits with 1 if any values disagree."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import (
    backtest,
    cblib,
    continuous,
    datasets,
    days,
    discrete,
    everyday,
    fuzz,
    gallery,
    loops,
    paper,
    parallel,
    rules,
    scaling,
    searches,
    startup,
    tall,
    timing,
)
from benchmarks.gallery import fieldwork, operations
from benchmarks.gallery.common import Group

_NEED_DATA = {
    "startup",
    "cblib",
    "cblib-more",
    "everyday-integer",
    "repeated",
    "polyhedra",
    "public",
    "smooth-integer",
    "searches",
    "scenario-rules",
    "minlplib",
}


def main() -> int:
    tables: dict[str, Callable[[], None]] = {
        "tolerance": paper.tolerance,
        "omega": lambda: paper.nonlinearity(given.seeds),
        "dimension": lambda: paper.dimension(given.seeds),
        "discrete": lambda: paper.integer(given.seeds),
    }

    def papers_tables() -> None:
        for name in given.tables:
            tables[name]()

    def search(models: Group) -> bool:
        return searches.measure(models, given.only, given.seed, short_limit, not given.no_scip)

    suites: dict[str, Callable[[], bool | None]] = {
        "continuous": lambda: continuous.compare(given.plot, given.only),
        "repeated": continuous.repeated,
        "engines": continuous.engines,
        "everyday": lambda: everyday.continuous(*selection),
        "kinds": lambda: everyday.kinds(*selection),
        "logs": lambda: everyday.continuous(
            *selection, {"logarithms": gallery.LOGS, "perspectives": gallery.PERSPECTIVES}
        ),
        "ratios": lambda: everyday.ratios(given.seed),
        "many-cones": lambda: everyday.many_cones(given.seed, short_limit),
        "tall": lambda: tall.measure(given.seed),
        "solver": lambda: everyday.as_a_solver(given.seed),
        "loops": lambda: loops.measure(given.only, given.seed),
        "layer": lambda: loops.layer(given.seed),
        "days": lambda: days.measure(*selection),
        "backtest": lambda: backtest.measure(given.seed),
        "everyday-integer": lambda: everyday.integer(*selection),
        "scaling": lambda: scaling.measure(*selection),
        "polyhedra": continuous.polyhedra,
        "integer": discrete.against_peers,
        "families": lambda: discrete.papers_instances(given.seeds),
        "public": discrete.public_instances,
        "cblib": lambda: cblib.measure(given.only, given.limit or 60, not given.no_scip),
        "cblib-more": lambda: cblib.measure(
            given.only, short_limit, not given.no_scip, "cblib_more"
        ),
        "desk": lambda: rules.rebalances(
            given.seed, given.names, given.models, short_limit, not given.no_scip
        ),
        "operations": lambda: search(operations.MODELS),
        "smooth-integer": lambda: search(fieldwork.SMOOTH_INTEGER),
        "searches": lambda: search(fieldwork.SEARCHES),
        "scenario-rules": lambda: search(fieldwork.SCENARIO_RULES),
        "minlplib": lambda: searches.minlplib(given.only, short_limit),
        "paper": papers_tables,
        "parallel": parallel.measure,
        "replay": parallel.replay,
        "startup": startup.measure,
        "fuzz": lambda: fuzz.run(
            given.count, given.first_seed, given.family, given.jobs, qp_solver=given.qp_solver
        ),
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites", nargs="+", choices=suites, metavar="suite", help=", ".join(suites)
    )
    parser.add_argument("--plot", type=Path, help="continuous: save a chart of the ratios here")
    parser.add_argument("--only", default="", help="the models whose name has this text")
    parser.add_argument("--seed", type=int, default=1, help="of the gallery's models")
    parser.add_argument("--limit", type=float, help="seconds for one solve; 10 to 60 by suite")
    parser.add_argument(
        "--no-scip", action="store_true", help="integer suites: leave the peers out"
    )
    parser.add_argument("--names", type=int, default=500, help="desk: assets")
    parser.add_argument("--models", type=int, default=40, help="desk: how many of the 630")
    parser.add_argument("--seeds", type=int, default=5, help="families, paper: instances a setting")
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables), help="paper")
    parser.add_argument("--count", type=int, default=20_000, help="fuzz: number of models")
    parser.add_argument("--first-seed", type=int, default=0, help="fuzz")
    parser.add_argument("--family", choices=fuzz.FAMILIES, help="fuzz: by default, a mix of all")
    parser.add_argument("--jobs", type=int, default=1, help="fuzz: number of processes")
    parser.add_argument("--qp-solver", default="auto", help="fuzz")
    given = parser.parse_args()
    selection, short_limit = (given.only, given.seed, given.limit or 30), given.limit or 10
    if _NEED_DATA & set(given.suites) and not datasets.DATA.is_dir():
        parser.error(f"no public data in {datasets.DATA}; set CVXPY_PERSP_DATA")
    if given.suites != ["fuzz"]:  # which times nothing, and needs no peer
        timing.warm_up()
    with threadpool_limits(1):
        outcomes = [suites[name]() for name in given.suites]
    return int(False in outcomes)


if __name__ == "__main__":
    sys.exit(main())
