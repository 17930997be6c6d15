"""Integer models with several rules at once, beside SCIP."""

import math
import resource
from functools import partial

import numpy as np

from benchmarks.gallery import desk
from benchmarks.searches import is_refuted, peers
from benchmarks.timing import OURS, Maker, Run, geometric_mean, heading, row, timed

_GAP = 1e-4


def _scip(make: Maker, limit: float) -> Run:
    return timed(make, peers(limit)["SCIP"], repeats=1)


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
        is_right &= not is_refuted(make, ours, peer.value)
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
