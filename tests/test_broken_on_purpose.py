"""With a step broken on purpose the answer stays right, and a debug solution names the step."""

import contextlib
import itertools
import warnings
from functools import cache, partial

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp.compiled import interpreter, parts
from cvxpy_persp.core import debug
from cvxpy_persp.engines.simplex import codes, driver
from cvxpy_persp.integer.heuristics import schedule
from cvxpy_persp.integer.qp import lagrangian, piece_fixing
from cvxpy_persp.integer.qp.hull import line_search, newton
from cvxpy_persp.integer.qp.simplex import one_risk, terms
from cvxpy_persp.integer.search import domain, propagation
from cvxpy_persp.presolve.rules import fixed_columns, singleton_rows
from cvxpy_persp.presolve.workspace import AT_MOST
from tests.support import clarabel, solve

N, HELD = 6, 2


def portfolio(held=None, risks=1):
    """With `held`, the continuous model on that support. A fixed deposit gives presolve work."""
    rng, w, deposit = np.random.default_rng(0), cp.Variable(N), cp.Variable()
    z = cp.Variable(N, boolean=True) if held is None else held
    cost = -rng.uniform(0.05, 0.15, N) @ w - 0.02 * deposit
    for _ in range(risks):
        factor = np.vstack([rng.normal(0, 0.1, (2, N)), np.diag(rng.uniform(0.2, 0.4, N))])
        cost += cp.norm(factor @ w)
    rows = [
        deposit == 0.1,
        cp.sum(w) + deposit == 1,
        w >= 0,
        w <= 0.8 * z,
        w[:3] @ [1, 2, 3] <= 0.7,
    ]
    return cp.Problem(cp.Minimize(cost), rows + ([cp.sum(z) <= HELD] if held is None else []))


@cache
def optimum(risks=1):
    """By enumeration: the value, and those of the weights, the deposit and the binaries."""
    found = []
    for pair in itertools.combinations(range(N), HELD):
        held = 1.0 * np.isin(np.arange(N), pair)
        problem = portfolio(held, risks)
        found.append((clarabel(problem), *(v.value for v in problem.variables()), held))
    return min(found, key=lambda entry: entry[0])


def watched(problem, point, **options):
    """What the debug solution saw. The answer may be wrong, flagged or missing."""
    with debug.watching(dict(zip(problem.variables(), point, strict=True))) as watch:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            problem.solve(method="perspective", mip_gap=0, threads=1, **options)
    return watch


# Presolve


def drop_a_cost(work):
    work.lines.values[np.flatnonzero(work.lines.rows == 0)[:N]] = 0.0


def move_the_objective(work):
    work.lines.offset[0] += 0.5


def loosen_the_rows(work):
    work.lines.offset[work.role == AT_MOST] -= 0.5


def tighten_the_bounds(work):
    work.hi[:N] = 0.4 / HELD


def cut_off_the_optimum(work):
    work.hi[optimum()[1].argmax()] = 0.05


def break_presolve(monkeypatch, damage, everywhere=True):
    """Or else not in the presolves that complete an integer point, or that gather evidence."""
    apply = fixed_columns.apply

    def broken(work):
        has_applied = apply(work)
        if has_applied and work.n > N and (everywhere or debug.current()):
            damage(work)
        return has_applied

    monkeypatch.setattr(fixed_columns, "apply", broken)


DAMAGES = [
    drop_a_cost,
    move_the_objective,
    loosen_the_rows,
    tighten_the_bounds,
    cut_off_the_optimum,
]


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_continuous_answer_survives_a_broken_rule(damage, monkeypatch):
    problem = portfolio(np.full(N, 0.4))
    expected, point = clarabel(problem), [v.value for v in problem.variables()]
    break_presolve(monkeypatch, damage)
    if damage is tighten_the_bounds:
        problem = portfolio(optimum()[-1])
        expected, *point, _ = optimum()
    # The check evaluates the objective itself, so a wrong constant needs no second solve.
    assert watched(problem, point).second_solves == (damage is not move_the_objective)
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(expected, abs=1e-7)


# Only a second search could tell that feasible integer points are missing, so the last damage is
# for the debug solution to find.
@pytest.mark.parametrize("damage", DAMAGES[:-1])
def test_an_integer_answer_survives_a_broken_rule(damage, monkeypatch):
    (expected, *point), problem = optimum(), portfolio()
    break_presolve(monkeypatch, damage, everywhere=False)
    assert watched(problem, point).second_solves == 1
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("damage", DAMAGES[:-1])
def test_an_integer_answer_is_right_or_flagged_if_every_presolve_is_broken(damage, monkeypatch):
    (expected, *point), problem = optimum(), portfolio()
    break_presolve(monkeypatch, damage)
    with contextlib.suppress(cp.SolverError):
        watched(problem, point, node_limit=500)
    if problem.status not in (None, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT):
        assert problem.value == pytest.approx(expected, abs=1e-7)


def test_the_debug_solution_names_a_rule_that_cuts_off_the_integer_optimum(monkeypatch):
    (_, *point), problem = optimum(), portfolio()
    break_presolve(monkeypatch, cut_off_the_optimum)
    assert watched(problem, point, node_limit=500).lost == "presolve: fixed_columns"


def test_a_broken_rule_that_no_solve_can_do_without_is_an_error(monkeypatch):
    apply = singleton_rows.apply

    def broken(work):
        move_the_objective(work)
        return apply(work)

    monkeypatch.setattr(singleton_rows, "apply", broken)
    with pytest.raises(cp.SolverError, match="no reliable answer"):
        solve(problem := portfolio())
    assert problem.status is None


@pytest.mark.parametrize("damage", [drop_a_cost, tighten_the_bounds, cut_off_the_optimum])
def test_the_debug_solution_names_a_presolve_rule(damage, monkeypatch):
    point = optimum()[1:]
    break_presolve(monkeypatch, damage, everywhere=False)
    assert watched(portfolio(), point).lost == "presolve: fixed_columns"


# The tree


@pytest.fixture
def replace_kernel(monkeypatch):
    """The tree's kernels run as Python, and see the replacements. No heuristic hides a loss."""
    for entry in parts.entries("integer"):
        monkeypatch.setattr(entry, "_ready", partial(interpreter.run, entry.py_func))
    monkeypatch.setattr(interpreter, "_copies", {})
    monkeypatch.setattr(schedule, "HEURISTICS", [])
    calls = []

    def replace(module, name, broken):
        """`broken` takes the real kernel, and then its arguments. Returns a list of the calls."""
        real = partial(interpreter.run, getattr(module, name).py_func)
        monkeypatch.setattr(module, name, lambda *given: calls.append(name) or broken(real, *given))
        return calls

    return replace


def claim_now_and_then(monkeypatch, claim):
    """Every third call from the tree ends in it. The root and the points call the engine too."""
    real, calls = driver.optimise, []

    def optimise(*given):
        outcome = real(*given)
        if not interpreter.in_kernel.get():
            return outcome
        calls.append(outcome)
        return claim if outcome == codes.OPTIMAL and len(calls) % 3 == 2 else outcome

    monkeypatch.setattr(driver, "optimise", optimise)
    return calls


@pytest.mark.parametrize("risks", [1, 2])
@pytest.mark.parametrize("claim", [codes.CUT_OFF, codes.INFEASIBLE], ids=["cut off", "infeasible"])
def test_a_false_claim_of_the_engine_closes_no_node(claim, risks, replace_kernel, monkeypatch):
    (expected, *point), problem = optimum(risks), portfolio(risks=risks)
    calls = claim_now_and_then(monkeypatch, claim)
    assert watched(problem, point, qp_solver="simplex").lost is None and len(calls) > 3
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("module", "name", "wrong", "risks", "engine"),
    [
        (one_risk, "model_bound", lambda value: value + 1.0, 1, "simplex"),
        (terms, "evaluate", lambda value: value + 1.0, 2, "simplex"),
        (line_search, "take_step", lambda gain: 100 * gain + 1.0, 1, "auto"),
        (newton, "find_step", lambda slope: slope * (hash(slope) % 3 > 0), 1, "auto"),
    ],
    ids=["bound of one risk", "bound of two", "gain of a step", "convergence"],
)
def test_a_false_bound_closes_no_node(module, name, wrong, risks, engine, replace_kernel):
    (expected, *point), problem = optimum(risks), portfolio(risks=risks)
    calls = replace_kernel(module, name, lambda real, *given: wrong(real(*given)))
    assert watched(problem, point, qp_solver=engine).lost is None and calls
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("engine", ["auto", "simplex"])
def test_the_debug_solution_blames_no_sound_search(engine):
    watch = watched(portfolio(), optimum()[1:], qp_solver=engine)
    assert watch.lost is None and watch.second_solves == 0


@pytest.mark.parametrize(("engine", "under"), [("auto", "hull"), ("simplex", "simplex pivots")])
def test_the_debug_solution_names_a_bound(engine, under, replace_kernel):
    replace_kernel(lagrangian, "lower_bound", lambda real, *given: real(*given) + 0.1)
    lost = watched(portfolio(), optimum()[1:], qp_solver=engine).lost
    assert lost.startswith("a node's bound, under") and under in lost


def test_the_debug_solution_names_propagation(replace_kernel):
    def drops_a_name(real, d):
        j = d.integer[optimum()[-1].argmax()]
        if d.lo[j] == 0:
            domain.assign(d, j, 0.0, 0.0)
        return real(d)

    replace_kernel(propagation, "propagate", drops_a_name)
    assert watched(portfolio(), optimum()[1:], qp_solver="simplex").lost.startswith("propagation")


def test_the_debug_solution_names_a_fixing(replace_kernel):
    """A poor first point gives the cutoff, and one holding then seems to cost more than it does."""

    def overrates_a_holding(real, tree, g):
        for piece in range(g.table.first[dropped], g.table.first[dropped + 1]):
            g.piece_value[piece] += g.room * (g.piece_hi[piece] > g.piece_lo[piece])
        real(tree, g)

    problem, held = portfolio(risks=2), optimum(2)[-1]  # with one, the root is already whole
    dropped, others = held.argmax(), np.flatnonzero(held == 0)[-HELD:]
    problem.variables()[-1].value = 1.0 * np.isin(np.arange(N), others)
    replace_kernel(piece_fixing, "fix", overrates_a_holding)
    assert watched(problem, optimum(2)[1:]).lost.startswith("fixing")
