"""Integer models with several rules at once, and those that are hard for their rows; and SCIP."""

import math
import resource
from functools import partial

import numpy as np

from benchmarks.gallery import desk, operations
from benchmarks.timing import OURS, Maker, Run, geometric_mean, heading, row, timed

_GAP = 1e-4


def _scip(make: Maker, limit: float) -> Run:
    options = {"solver": "SCIP", "scip_params": {"limits/gap": _GAP, "limits/time": limit}}
    return timed(make, options, repeats=1)


def _is_refuted(make: Maker, ours: Run, peer: Run) -> bool:
    sense = 1 if type(make().objective).__name__ == "Minimize" else -1
    return bool(
        ours.stats and sense * (ours.stats.bound - peer.value) > 10 * _GAP * abs(peer.value)
    )


def rebalances(seed: int, names: int, count: int, limit: float, with_scip: bool) -> bool:
    """A sample of the 630 combinations, and then `tax_lots` and `market_neutral`."""
    cases = desk.combinations()
    models: dict[str, Maker] = {}
    for k in np.random.default_rng(seed).permutation(len(cases))[:count]:
        rules, risk, impact = cases[k]
        label = f"{', '.join(rules)}; {risk}" + "; impact" * impact
        models[label] = partial(desk.rebalance, seed, rules, risk, impact, names)
    for build in (desk.tax_lots, desk.market_neutral):
        models[build.__name__] = partial(build, seed, names)
    heading("model", "first point", "ours", "gap", "value", "SCIP", "SCIP's value")
    firsts, gaps, seconds, is_right = [], [], [], True
    for label, make in models.items():
        ours = timed(make, OURS | {"time_limit": limit}, repeats=1)
        history = ours.stats.history if ours.stats else ()
        firsts.append(next((h.seconds for h in history if math.isfinite(h.value)), math.inf))
        gaps.append(ours.stats.gap if ours.stats else math.inf)
        seconds.append(ours.seconds)
        peer = _scip(make, limit) if with_scip else Run(math.nan, "-", math.nan, None)
        is_right &= not _is_refuted(make, ours, peer)
        found = f"{firsts[-1]:.2f}", ours, f"{gaps[-1]:.2%}", f"{ours.value:.6g}"
        row(label, *found, peer, f"{peer.value:.6g}")
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"\n{len(gaps)} models: {sum(gap <= _GAP for gap in gaps)} proved, "
        f"{sum(gap <= 0.005 for gap in gaps)} within 0.5%, and the widest gap is {max(gaps):.2%}. "
        f"The slowest first point takes {max(firsts):.2f} s. The geometric mean is "
        f"{geometric_mean(seconds):.2f} s, and the process peaks at {megabytes:.0f} MB."
    )
    return is_right


def hard_rows(only: str, seed: int, limit: float) -> bool:
    heading("model", "ours", "finished by", "value", "SCIP", "SCIP's value", "SCIP / ours")
    is_right = True
    for name, build in operations.MODELS.items():
        if only in name:
            make = partial(build, seed)
            ours, peer = timed(make, OURS | {"time_limit": limit}, repeats=2), _scip(make, limit)
            is_right &= not _is_refuted(make, ours, peer)
            theirs = (
                f"{peer.seconds:.3g}",
                f"{peer.value:.7g}",
                f"{peer.seconds / ours.seconds:.1f}×",
            )
            row(name, ours, ours.engine, f"{ours.value:.7g}", *theirs)
    return is_right
