"""CBLIB's integer cone programs, read in standard form, beside SCIP and the published results."""

import math
from functools import partial

import cvxpy as cp

from benchmarks import datasets
from benchmarks.timing import OURS, heading, row, timed

# Seconds for CPLEX and for SCIP on another machine, from the supplement to Coey, Lubin and
# Vielma's paper on Pajarito. "open" is not proved within an hour. By the start of the name.
PUBLISHED = {
    "classical_50": "36 / 681",
    "classical_200": "open",
    "robust_100": "47 / 168",
    "shortfall_50": "23 / 68",
    "shortfall_100": "876 / open",
    "ck_n75": "1.5 to 12 / 29 to 628",
    "uflquad-nopsc-20": "26 / 2,441",
}
ACCURACY = 1e-4  # of a published value
NEAR = 5e-3


def measure(
    only: str = "", limit: float = 60, with_scip: bool = True, folder: str = "cblib"
) -> bool:
    """Whether every value is near the published one, and no bound cuts that off."""
    scip = {"solver": "SCIP", "scip_params": {"limits/gap": 1e-4, "limits/time": limit}}
    with_scip = with_scip and "SCIP" in cp.installed_solvers()
    heading(
        *("instance", "ours", "nodes", "gap", "from the published value", "SCIP"),
        "published: CPLEX / SCIP, on another machine",
    )
    agrees, proved = True, []
    for name in (name for name in datasets.names(folder) if only in name):
        data = datasets.load(folder, name)
        make, best = partial(datasets.conic, data), float(data["best"])
        ours = timed(make, OURS | {"time_limit": limit}, repeats=1)
        bound = ours.stats.bound if ours.stats else -math.inf
        is_near = ours.error(best) <= NEAR or (folder == "cblib_more" and not ours.is_optimal)
        agrees &= is_near and bound <= best + ACCURACY * abs(best)
        proved.append(ours.is_optimal)
        peer = "-"
        if with_scip:
            # CVXPY calls SCIP's stop inaccurate, whether at the gap or at the time limit.
            run = timed(make, scip, repeats=1)
            peer = "failed" if run.status == "failed" else f"{run.seconds:.3g}"
            peer = f"over {limit:g}" if run.seconds >= limit else peer
        fastest = f"fastest: {float(data['seconds']):.3g}" if folder == "cblib_more" else "-"
        row(
            name,
            ours,
            *((f"{ours.stats.nodes:,}", f"{ours.stats.gap:.2%}") if ours.stats else ("", "")),
            f"{(ours.value - best) / abs(best):+.3%}",
            peer,
            next((times for start, times in PUBLISHED.items() if name.startswith(start)), fastest),
        )
    print(f"\nProved {sum(proved)} of {len(proved)} within {limit:g} s each.")
    return agrees
