"""Small rebalances under every combination of a desk's rules, risks and costs.

Each is held against a plain branch and bound on Clarabel, whose optimum is then the debug solution.

    python -m benchmarks.desk_enumeration [seed]
"""

import contextlib
import io
import itertools
import math
import sys
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import cvxpy_persp  # noqa: F401 - registers the method
from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.integer.structure.report import HULL

RULES = ("names", "least holding", "trades", "least trade", "fees", "lots")
RISKS = ("variance", "deviation", "limit", "two limits", "limit and robust mean")
CAP, LEAST_HOLDING, LEAST_TRADE, FEE, MOST_TRADES = 0.6, 0.14, 0.09, 1e-3, 3
_ROOM = 1.05  # of each limit, beyond a book that is known to keep every rule
OFF_THE_HULL = "it is right, but the nodes are not on the hull"
_TOLERANCE = 1e-7  # on values, which are about 0.1
_WHOLE = 1e-6
_CLARABEL_TOLERANCES = (1e-11, 1e-10, 1e-9, 1e-8, 1e-7)
# A node with fixed integers has no interior, and the defaults do not always finish it.
_CLARABEL_WAYS: tuple[dict[str, Any], ...] = (
    {},
    {"equilibrate_enable": False},
    {"max_step_fraction": 0.8},
    {"static_regularization_constant": 1e-11},
)


class Case(NamedTuple):
    rules: tuple[str, ...]
    risk: str
    has_impact: bool

    def __str__(self) -> str:
        return ", ".join([*self.rules, self.risk] + ["impact"] * self.has_impact)


CASES = [
    Case(rules, risk, has_impact)
    for count in range(1, len(RULES) + 1)
    for rules in itertools.combinations(RULES, count)
    for risk in RISKS
    for has_impact in (False, True)
]


class Rebalance:
    """The book holds all names but one, which is one too many under the rule `names`."""

    def __init__(self, case: Case, seed: int, is_relaxed: bool = False) -> None:
        self._is_relaxed, self._rng = is_relaxed, np.random.default_rng(seed)
        self.n = n = int(self._rng.integers(4, 7))
        self.variables: list[cp.Variable] = []
        self.integers: list[cp.Variable] = []
        self._lot = self._rng.uniform(0.02, 0.05, n)
        weights = np.concatenate([[0.0, 0.14], np.full(n - 2, 0.86 / (n - 2))])
        self._before = self._lot * np.floor(weights / self._lot)
        self._known = self._before.copy()  # the second name is sold, to buy more of the third
        self._known[2] += self._lot[2] * np.floor(
            (1 - self._before.sum() + self._before[1]) / self._lot[2]
        )
        self._known[1] = 0.0

        w = self._variable()
        self._rows = [w >= 0, w <= CAP, cp.sum(w) <= 1, cp.sum(w) >= 0.93]
        self._rows.append(cp.norm1(w - self._before) <= 0.7)
        gain = self._gain(w, case) - self._fees_under_rules(w, case.rules)
        self.problem = cp.Problem(cp.Maximize(0.1 + gain), self._rows)

    def _variable(self, **attributes: bool) -> cp.Variable:
        self.variables.append(cp.Variable(self.n, **attributes))
        return self.variables[-1]

    def _whole(self, kind: str = "boolean") -> cp.Variable:
        self.integers.append(z := self._variable(**{kind: not self._is_relaxed}))
        self._rows += [z >= 0, z <= 1] * (self._is_relaxed and kind == "boolean")
        return z

    def _gain(self, w: cp.Variable, case: Case) -> Any:
        """Also adds the limits on risks and on exposures."""
        rng, n, known, trade = self._rng, self.n, self._known, w - self._before
        factors = np.vstack([rng.normal(0.16, 0.04, n), rng.normal(0, 0.05, n)])
        specific, index = rng.uniform(0.15, 0.4, n), rng.dirichlet(np.full(n, 6.0))
        sectors = np.arange(n) % 2 == np.arange(2)[:, None]

        def parts(x: Any) -> list[Any]:
            return [factors @ x, cp.multiply(specific, x)]

        def limit(centre: Floats) -> Any:
            most = _ROOM * cp.norm(cp.hstack(parts(known - centre))).value
            return cp.norm(cp.hstack(parts(w - centre))) <= most

        most = np.maximum(0.1, _ROOM * np.abs(sectors @ (known - index)))
        self._rows.append(cp.abs(1.0 * sectors @ (w - index)) <= most)
        gain = rng.normal(0, 0.1 * specific) @ w - rng.uniform(1e-3, 5e-3, n) @ cp.abs(trade)
        if case.has_impact:
            gain -= 0.1 * specific @ cp.abs(trade) ** 1.5
        if case.risk == "variance":
            return gain - 2 * sum(map(cp.sum_squares, parts(w - index)))
        if case.risk == "deviation":
            return gain - 0.3 * cp.norm(cp.hstack(parts(w - index)))
        self._rows.append(limit(index))
        if case.risk == "two limits":
            self._rows.append(limit(0 * index))
        if case.risk == "limit and robust mean":
            gain -= cp.norm(cp.multiply(0.2 * specific, w))
        return gain

    def _fees_under_rules(self, w: cp.Variable, rules: tuple[str, ...]) -> Any:
        trade, rows, traded = w - self._before, self._rows, np.zeros(self.n)
        if "names" in rules or "least holding" in rules:
            held = self._whole()
            rows.append(w <= CAP * held)
            rows += [cp.sum(held) <= self.n - 2] * ("names" in rules)
            rows += [w >= LEAST_HOLDING * held] * ("least holding" in rules)
        if "least trade" in rules:
            bought, sold = self._variable(nonneg=True), self._variable(nonneg=True)
            buys, sells = self._whole(), self._whole()
            traded = buys + sells
            rows += [trade == bought - sold, traded <= 1]
            rows += [bought >= LEAST_TRADE * buys, bought <= CAP * buys]
            rows += [sold >= LEAST_TRADE * sells, sold <= cp.multiply(self._before, sells)]
        elif "trades" in rules or "fees" in rules:
            traded = self._whole()
            rows.append(cp.abs(trade) <= CAP * traded)
        if "trades" in rules:
            rows.append(cp.sum(traded) <= MOST_TRADES)
        if "lots" in rules:
            rows.append(trade == cp.multiply(self._lot, self._whole("integer")))
        return FEE * cp.sum(traded) if "fees" in rules else 0.0


def by_clarabel(relaxed: Rebalance) -> tuple[float, list[Floats]]:
    """The optimum and the value of each variable, by a depth-first search with no other device."""
    z = cp.hstack(relaxed.integers)
    lo, hi = cp.Parameter(z.size), cp.Parameter(z.size)
    node = cp.Problem(relaxed.problem.objective, [*relaxed.problem.constraints, lo <= z, z <= hi])

    def solve(box: Floats) -> float:
        lo.value, hi.value = box
        for tolerance, way in itertools.product(_CLARABEL_TOLERANCES, _CLARABEL_WAYS):
            with contextlib.suppress(cp.SolverError), warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # the status says the same
                settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
                node.solve("CLARABEL", warm_start=False, **settings, **way)
                if node.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
                    return float(node.value)
        raise cp.SolverError("Clarabel fails at every tolerance")

    best, point, boxes = -math.inf, [], [np.outer([-40.0, 40.0], np.ones(z.size))]
    while boxes:
        if solve(box := boxes.pop()) <= best + _TOLERANCE / 100:
            continue
        x = z.value
        fractional = np.flatnonzero(np.abs(x - np.rint(x)) > _WHOLE)
        if not len(fractional):
            best = max(best, solve(np.rint([x, x])))
            assert node.value > best - _TOLERANCE
            point = [
                np.rint(v.value) if any(v is own for own in relaxed.integers) else v.value
                for v in relaxed.variables
            ]
            continue
        j, down, up = fractional[0], box.copy(), box.copy()
        down[1, j], up[0, j] = np.floor(x[j]), np.ceil(x[j])
        boxes += [down, up] if x[j] % 1 > 0.5 else [up, down]
    return best, point


def flaw(number: int, seed: int = 0) -> str | None:
    """What is wrong with our answer to this case. Each case has a market of its own."""
    case, seed = CASES[number], seed * len(CASES) + number
    expected, point = by_clarabel(Rebalance(case, seed, is_relaxed=True))
    if not point:
        return "Clarabel finds no point"
    ours, log = Rebalance(case, seed), io.StringIO()
    problem, solution = ours.problem, dict(zip(ours.variables, point, strict=True))
    try:
        with debug.watching(solution) as watch, contextlib.redirect_stdout(log):
            value = problem.solve(method="perspective", mip_gap=0, threads=1, verbose=True)
    except cp.SolverError as error:
        return str(error)
    if problem.status != cp.OPTIMAL or abs(value - expected) > _TOLERANCE:
        return f"{problem.status} with {value:.9g}, where Clarabel has {expected:.9g}"
    if max(np.max(row.violation()) for row in problem.constraints) > _TOLERANCE:
        return "the point violates a constraint"
    if watch.lost:
        return f"the debug solution is lost by {watch.lost}"
    if watch.second_solves:
        return "the check asked for a second solve"
    return None if f"Nodes: {HULL}" in log.getvalue() else OFF_THE_HULL


def main(seed: int = 0) -> bool:
    """Whether all are right."""
    flaws = []
    for number, case in enumerate(CASES):
        if found := flaw(number, seed):
            print(f"case {number} ({case}): {found}", flush=True)
            flaws.append(found)
    wrong = len(flaws) - flaws.count(OFF_THE_HULL)
    print(f"{len(CASES) - wrong} of {len(CASES)} agree; {len(CASES) - len(flaws)} are on the hull.")
    return not wrong


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
