"""How soon a search has a good point, and how soon a proof; beside SCIP, and CPLEX if installed."""

import math
from functools import partial
from typing import Any

import cvxpy as cp

from benchmarks import datasets
from benchmarks.gallery.common import Group
from benchmarks.timing import OURS, Maker, Run, heading, row, timed

_GAP = 1e-4


def peers(limit: float) -> dict[str, dict[str, Any]]:
    scip = {"scip_params": {"limits/gap": _GAP, "limits/time": limit}}
    cplex = {"cplex_params": {"threads": 1, "timelimit": limit}}
    known = {"SCIP": scip, "CPLEX": cplex}
    return {
        name: {"solver": name} | known[name] for name in known if name in cp.installed_solvers()
    }


def is_refuted(make: Maker, ours: Run, value: float) -> bool:
    """Whether another's value is better than our bound."""
    sense = 1 if isinstance(make().objective, cp.Minimize) else -1
    return bool(ours.stats and sense * (ours.stats.bound - value) > 10 * _GAP * abs(value))


def _seconds(run: Run, limit: float) -> str:
    return (
        "-" if run.status == "failed" else "open" if run.seconds > limit else f"{run.seconds:.3g}"
    )


def _until_within(run: Run, value: float, share: float) -> str:
    records = run.stats.history if run.stats else ()
    near = (
        h for h in records if math.isfinite(h.value) and abs(h.value - value) <= share * abs(value)
    )
    return next((f"{record.seconds:.2f}" for record in near), "-")


def _ours(run: Run, limit: float) -> str:
    return f"gap {run.stats.gap:.2%}" if run.stats and not run.is_optimal else _seconds(run, limit)


def measure(models: Group, only: str, seed: int, limit: float, with_peers: bool) -> bool:
    others, is_right = peers(limit) if with_peers else {}, True
    heading("model", "proof", "value", "within 5% of it", *others)
    for name in (name for name in models if only in name):
        make = partial(models[name], seed)
        ours = timed(make, OURS | {"time_limit": limit}, repeats=2)
        runs = [timed(make, options, repeats=1) for options in others.values()]
        is_right &= not any(is_refuted(make, ours, run.value) for run in runs)
        found = _ours(ours, limit), f"{ours.value:.6g}", _until_within(ours, ours.value, 0.05)
        row(f"`{name}`", *found, *(_seconds(run, limit) for run in runs))
    return is_right


def minlplib(only: str, limit: float) -> bool:
    heading("instance", "proof", "first point", "within 1% of the best known", "published, to 1%")
    is_right = True
    for name in (name for name in datasets.names("minlplib") if only in name):
        data = datasets.load("minlplib", name)
        make, facts = partial(datasets.minlp, data), datasets.facts(data)
        ours = timed(make, OURS | {"time_limit": limit}, repeats=1)
        is_right &= not is_refuted(make, ours, facts["best"])
        times = (_until_within(ours, facts["best"], share) for share in (math.inf, 0.01))
        row(
            name, _ours(ours, limit), *times, f"{facts['seconds']:.3g}" if facts["seconds"] else "-"
        )
    return is_right
