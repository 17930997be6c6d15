"""The tables of Atamtürk and Gómez's section 4, on our engines and the open peers."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks import discrete, families
from benchmarks.timing import OURS, PEERS, Maker, heading, row, timed

# The paper stops when t changes by less than 1e-5.
METHODS: dict[str, dict[str, Any]] = {
    "coordinate": OURS | {"algorithm": "coordinate", "tol": 1e-5},
    "bisection": OURS | {"algorithm": "bisection", "tol": 1e-5},
    "exact": OURS,
    **PEERS,
}
# Mean numbers of QPs that the paper reports for Algorithms 1 and 2.
PUBLISHED: dict[str, dict[int, Any]] = {
    "cardinality": {1: (21, 14), 2: (24, 15), 3: (29, 15), 4: (27, 15)},
    "path": {1: (13, 12), 2: (17, 13), 3: (18, 13), 4: (20, 14)},
    "dimension": {400: (20, 14), 800: (19, 14), 1600: (25, 15), 3200: (25, 15)},
    "tolerance": dict(enumerate((4, 6, 8, 10, 12, 13, 15, 17, 19, 21, 23, 25), start=1)),
}
_COLUMNS = ("method", "seconds", "QPs", "paper's QPs", "pivots", "error")


def _compare(label: object, makers: list[Maker], published: Any) -> None:
    """Means over the instances, and the largest error beside the exact search."""
    runs = {name: [timed(make, o, repeats=1) for make in makers] for name, o in METHODS.items()}
    for (name, own), count in zip(runs.items(), [*published, "", "", "", ""], strict=True):
        error = max(run.error(exact.value) for run, exact in zip(own, runs["exact"], strict=True))
        qps, pivots = (
            "" if name in PEERS else f"{np.mean([getattr(run.stats, field) for run in own]):.0f}"
            for field in ("qps", "pivots")
        )
        row(
            label,
            name,
            f"{np.mean([run.seconds for run in own]):.3g}",
            qps,
            count,
            pivots,
            f"{error:.0e}",
        )


def tolerance() -> None:
    make = partial(families.path(30, 200).problem, 1)
    exact = timed(make, OURS).value
    heading(
        "tolerance", "seconds", "QPs", "paper's QPs", "pivots", "error", "Clarabel", "its error"
    )
    for digits, count in PUBLISHED["tolerance"].items():
        tol = 10.0**-digits
        ours = timed(make, METHODS["coordinate"] | {"tol": tol})
        peer = timed(
            make,
            PEERS["Clarabel"] | dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol),
            repeats=1,
        )
        row(
            f"{tol:.0e}",
            ours,
            ours.stats.qps,
            count,
            ours.stats.pivots,
            f"{ours.error(exact):.0e}",
            peer,
            f"{peer.error(exact):.0e}",
        )


def nonlinearity(seeds: int) -> None:
    for name, make, size in (
        ("cardinality", families.cardinality, 1000),
        ("path", families.path, 30),
    ):
        instances = [
            make(size, *setting, seed) for setting in discrete.SETTINGS for seed in range(seeds)
        ]
        heading(f"{name}: Ω", *_COLUMNS)
        for omega, published in PUBLISHED[name].items():
            _compare(omega, [partial(i.problem, omega) for i in instances], published)


def dimension(seeds: int) -> None:
    heading("cardinality: n", *_COLUMNS)
    for n, published in PUBLISHED["dimension"].items():
        instances = [families.cardinality(n, 200, seed=seed) for seed in range(seeds)]
        _compare(n, [partial(i.problem, 2) for i in instances], published)


def integer(seeds: int) -> None:
    """With the paper's branching rule, then with ours."""
    for rule in ("most_fractional", "auto"):
        print(f"\nbranching={rule}")
        discrete.papers_instances(seeds, branching=rule)
    discrete.against_peers()
