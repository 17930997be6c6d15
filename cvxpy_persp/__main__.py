"""Runs a demo that needs no data."""

import argparse
import sys
import time
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

import cvxpy_persp
from cvxpy_persp.compiled import ahead_of_time, parts

_ASSETS, _FACTORS, _HOLDINGS = 500, 20, 10
_ENGINE = "engines.simplex"  # without its machine code a timing would mislead
_OMEGA = 1.645  # the 95% quantile of the normal distribution


def _portfolio(holdings: int | None = None) -> tuple[cp.Problem, cp.Variable]:
    """Maximise the return that a simulated market beats in 95% of years."""
    rng = np.random.default_rng(0)
    mean = rng.normal(0.08, 0.04, _ASSETS)
    exposures = rng.normal(0, 0.02, (_FACTORS, _ASSETS))
    exposures[0] = rng.uniform(0.08, 0.22, _ASSETS)
    specific = rng.uniform(0.05, 0.25, _ASSETS)
    x = cp.Variable(_ASSETS, nonneg=True, name="x")
    risk = cp.norm(cp.hstack([exposures @ x, cp.multiply(specific, x)]))
    constraints = [cp.sum(x) == 1]
    if holdings:
        held = cp.Variable(_ASSETS, boolean=True)
        constraints += [x <= held, cp.sum(held) <= holdings]
    return cp.Problem(cp.Maximize(mean @ x - _OMEGA * risk), constraints), x


def _timed(**options: Any) -> str:
    problem, _ = _portfolio()
    started = time.perf_counter()
    problem.solve(**options)
    return f"{problem.value:.8f} in {1000 * (time.perf_counter() - started):.1f} ms"


def _demonstrate() -> None:
    problem, x = _portfolio()
    print(f"A value-at-risk portfolio of {_ASSETS} simulated assets\n")
    print(cvxpy_persp.explain(problem), end="\n\n")
    problem.solve(method="perspective", verbose=True)
    if parts.is_at_hand(_ENGINE):
        print("\nAgain, from scratch, beside CVXPY's default solver:")
        print(f"  perspective  {_timed(method='perspective')}")
        print(f"  Clarabel     {_timed(solver='CLARABEL')}")
    else:
        print("\nOnce the kernels are compiled, this demo also times itself beside Clarabel.")

    print(f"\nIt holds {np.count_nonzero(x.value > 1e-6)} assets. With at most {_HOLDINGS}:\n")
    problem, x = _portfolio(_HOLDINGS)
    problem.solve(method="perspective", verbose=True, time_limit=120)
    print()
    for asset in np.argsort(-x.value)[:_HOLDINGS]:
        print(f"  asset {asset:>3}  {x.value[asset]:6.1%}")


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(prog="python -m cvxpy_persp", description=__doc__)
    parser.add_argument("--compile", action="store_true", help="fill the kernel cache and exit")
    if parser.parse_args(arguments).compile:
        ahead_of_time.fill_cache()
    else:
        _demonstrate()


if __name__ == "__main__":
    main(sys.argv[1:])
