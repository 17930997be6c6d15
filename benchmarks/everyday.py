"""The gallery's models, each as a new Problem beside other solvers."""

import itertools
import math
import multiprocessing
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import datasets, gallery
from benchmarks.gallery import research
from benchmarks.gallery.common import Group
from benchmarks.gallery.kinds import DENSE
from benchmarks.timing import OURS, PEERS, Maker, Run, geometric_mean, heading, row, timed
from cvxpy_persp import SOLVER

AGREEMENT = 1e-4  # relative: a peer that comes this near has reached the value
_GAP = 1e-4
_MARGIN = 1.5  # a peer is stopped at this multiple of the best time so far
_EVERYDAY = {"one risk": gallery.ONE_RISK, "several risks": gallery.SEVERAL_RISKS}
_SIZES, _DENSE_SIZES = (10, 100, 1000, 10_000), (10, 30, 100, 400)


def clarabel(limit: float) -> dict[str, Any]:
    return PEERS["Clarabel"] | {"time_limit": limit}


def agrees(name: str, ours: Run, peer: Run) -> bool:
    has_value = peer.is_optimal and math.isfinite(peer.value)  # its point may be outside a domain
    if ours.is_optimal and not (has_value and peer.error(ours.value) > AGREEMENT):
        return True
    print(f"DISAGREEMENT on {name}: {ours.status} with {ours.value} against {peer.value}")
    return False


def _once(make: Maker, options: dict[str, Any]) -> Run:
    with threadpool_limits(1):
        return replace(timed(make, options, repeats=1), stats=None)


def _ecos(make: Maker, limit: float) -> Run:
    """ECOS has no time limit, so it is first tried in a process that can be ended."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(_once, (partial(gallery.KINDS["projection"], 0, 10), PEERS["ECOS"]))
        try:
            run = pool.apply_async(_once, (make, PEERS["ECOS"])).get(limit + 1)
        except multiprocessing.TimeoutError:
            return Run(limit, cp.USER_LIMIT, math.nan, None)
    return timed(make, PEERS["ECOS"]) if run.seconds < 1 else run


def _fastest(runs: list[Run], value: float, limit: float) -> float:
    return min((run.seconds for run in runs if run.error(value) <= AGREEMENT), default=limit)


def continuous(only: str, seed: int, limit: float, groups: dict[str, Group] = _EVERYDAY) -> bool:
    """Beside the fastest peer that reaches the value. A peer stops once it is clearly not that."""
    is_right = True
    for title, group in groups.items():
        ratios = []
        heading(title, "engine", "ours", "Clarabel", "SCS", "ECOS", "ratio")
        for name in (name for name in group if only in name):
            make = partial(group[name], seed)
            ours, peers = timed(make, OURS | {"time_limit": limit}), [timed(make, clarabel(limit))]
            is_right &= agrees(name, ours, peers[0])
            if not ours.is_optimal:
                row(name, ours.engine, ours, *peers)
                continue
            cap = _MARGIN * _fastest(peers, ours.value, limit)
            peers.append(timed(make, PEERS["SCS"] | {"time_limit_secs": cap}, repeats=2))
            peers.append(_ecos(make, _MARGIN * _fastest(peers, ours.value, limit)))
            cells = [run if run.error(ours.value) <= AGREEMENT else "-" for run in peers]
            if has_peer := any(isinstance(cell, Run) for cell in cells):
                ratios.append(_fastest(peers, ours.value, limit) / ours.seconds)
            row(name, ours.engine, ours, *cells, f"{ratios[-1]:.3g}×" if has_peer else "-")
        if ratios:
            row("geometric mean", *[""] * 5, f"{geometric_mean(ratios):.3g}×")
    return is_right


def kinds(only: str, seed: int, limit: float) -> bool:
    heading("kind", "n", "engine", "ours", "Clarabel", "ours over Clarabel")
    ratios, is_right = [], True
    for name in (name for name in gallery.KINDS if only in name):
        for n in _DENSE_SIZES if name in DENSE else _SIZES:
            make = partial(gallery.KINDS[name], seed, n)
            ours, peer = timed(make, OURS | {"time_limit": limit}), timed(make, clarabel(limit))
            is_right &= agrees(f"{name} n={n}", ours, peer)
            ratios.append(ours.seconds / peer.seconds)
            row(name, f"{n:,}", ours.engine, ours, peer, f"{ratios[-1]:.2f}")
    if ratios:
        row("geometric mean", *[""] * 4, f"{geometric_mean(ratios):.2f}")
        row("worst", *[""] * 4, f"{max(ratios):.2f}")
    return is_right


def many_cones(seed: int, limit: float) -> bool:
    models: dict[str, Maker] = {
        f"pooled_accounts, {count}": partial(research.pooled_accounts, seed, count)
        for count in (5, 10, 20, 40)
    }
    for count, in_a_loop in itertools.product((100, 500), (False, True)):
        name = f"tiny_cones, {count}{', in a loop' * in_a_loop}"
        models[name] = partial(research.tiny_cones, seed, count, in_a_loop)
    heading("model", "engine", "ours", "Clarabel", "ratio")
    is_right = True
    for name, make in models.items():
        ours, peer = timed(make, OURS), timed(make, clarabel(limit))
        is_right &= agrees(name, ours, peer)
        ratio = f"{'over ' * (not peer.is_optimal)}{peer.seconds / ours.seconds:.3g}×"
        row(name, ours.engine, ours, peer, ratio)
    return is_right


def ratios(seed: int) -> bool:
    """Beside our own solve of the mean-risk model whose Ω is the best ratio."""
    heading("model", "ratio", "ours", "one solve at that Ω", "times as long")
    is_right = True
    for name, make in gallery.RATIOS.items():
        whole = timed(partial(make, seed), OURS)
        one = timed(partial(make, seed, whole.value), OURS)
        is_right &= whole.is_optimal and abs(one.value - research.RATE) < _GAP * whole.value
        row(name, f"{whole.value:.6g}", whole, one, f"{whole.seconds / one.seconds:.3g}")
    return is_right


def _buy_in(name: str, as_norm: bool) -> cp.Problem:
    data = datasets.load("buy_in", name)
    x, held = cp.Variable(len(data["mean"])), cp.Variable(len(data["mean"]), boolean=True)
    rows = [cp.sum(x) == 1, data["mean"] @ x >= data["target"]]
    rows += [x >= cp.multiply(data["least"], held), x <= cp.multiply(data["most"], held)]
    if as_norm:
        return cp.Problem(cp.Minimize(cp.norm(np.linalg.cholesky(data["cov"]).T @ x)), rows)
    return cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(data["cov"]))), rows)


def integer(only: str, seed: int, limit: float) -> bool:
    """Beside SCIP, whose point must not pass our bound."""
    models: dict[str, Maker] = {name: partial(make, seed) for name, make in gallery.INTEGER.items()}
    for name, form in itertools.product(datasets.names("buy_in"), ("variance", "norm")):
        models[f"buy_in/{name}, {form}"] = partial(_buy_in, name, form == "norm")
    scip = {"solver": "SCIP", "scip_params": {"limits/gap": _GAP, "limits/time": limit}}
    heading("model", "ours", "nodes", "gap", "value", "SCIP", "SCIP's value")
    is_right = True
    for name, make in ((name, make) for name, make in models.items() if only in name):
        ours = timed(make, OURS | {"time_limit": limit, "mip_gap": _GAP}, repeats=2)
        peer = timed(make, scip, repeats=1)
        if ours.stats is None:
            is_right = False
            row(name, ours)
            continue
        sense = 1 if isinstance(make().objective, cp.Minimize) else -1
        if sense * (ours.stats.bound - peer.value) > 10 * _GAP * abs(peer.value):
            is_right = False
            print(f"DISAGREEMENT on {name}: a bound of {ours.stats.bound} against {peer.value}")
        search = f"{ours.stats.nodes:,}", f"{ours.stats.gap:.2%}"
        row(name, ours, *search, f"{ours.value:.7g}", f"{peer.seconds:.3g}", f"{peer.value:.7g}")
    return is_right


def as_a_solver(seed: int) -> bool:
    """`solver=SOLVER` beside CVXPY's compilation and `method="perspective"` together."""
    heading("model", "method", "CVXPY's compilation", "SOLVER", "ratio")
    is_right, options = True, {"solver": SOLVER, "threads": 1}
    for model in (gallery.ONE_RISK["long_short"], gallery.INTEGER["few_of_500"]):
        make = partial(model, seed)
        ours, plugged = timed(make, OURS), timed(make, options)
        (problem := make()).get_problem_data(SOLVER)
        times = ours.seconds, problem.compilation_time, plugged.seconds
        row(model.__name__, *(f"{t:.3g}" for t in times), f"{times[2] / sum(times[:2]):.2f}")
        is_right &= agrees(model.__name__, plugged, ours)
    return is_right
