"""What `explain`, `verbose` and the errors say about an integer model."""

import re

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import families
from benchmarks.desk_enumeration import RULES, Case, Rebalance
from cvxpy_persp import explain
from cvxpy_persp.integer.structure.report import HULL
from tests.support import market, solve


def few_names(norms=1, labelled=False):
    rng, n = np.random.default_rng(0), 8
    w, held = cp.Variable(n, nonneg=True, name="w"), cp.Variable(n, boolean=True, name="held")
    risks = [cp.norm(cp.multiply(rng.uniform(0.1, 0.4, n), w)) for _ in range(norms)]
    gain = rng.uniform(0, 0.1, n) @ w
    rows = {"budget": cp.sum(w) == 1, "link": w <= held, "three names": cp.sum(held) <= 3}
    rows |= {f"scenario {k}": risk <= 0.2 + k * gain for k, risk in enumerate(risks[1:], 1)}
    rows = [row.set_label(label) if labelled else row for label, row in rows.items()]
    return cp.Problem(cp.Maximize(gain - risks[0]), rows)


def no_diagonal():
    (mean, root), w, held = (
        market(12, 5),
        cp.Variable(12, nonneg=True),
        cp.Variable(12, boolean=True),
    )
    rows = [cp.sum(w) == 1, w <= held, cp.sum(held) <= 3]
    return cp.Problem(cp.Maximize(mean @ w - cp.norm(root @ w)), rows)


def reported(problem, capsys):
    """The lines under each heading, on which `explain` and `verbose` must agree."""
    explained = re.findall(r"^  (rule|nodes|no hull) +(.*)$", explain(problem), re.MULTILINE)
    solve(problem, verbose=True)
    logged = re.findall(r"^(Rule|Nodes|No hull): (.*)$", capsys.readouterr().out, re.MULTILINE)
    assert explained == [(heading.lower(), line) for heading, line in logged]
    return {key: [line for own, line in explained if own == key] for key, _ in explained}


def test_rules_are_quoted(capsys):
    lines = reported(few_names(), capsys)
    assert lines["nodes"] == [HULL] and "no hull" not in lines
    link, count, total = lines["rule"]
    assert link == "on or off, from `w <= held`"
    assert count.startswith("a count, from `") and "held" in count
    assert total == "in all, 8 blocks with integers and 16 pieces"


def test_every_rule_of_a_desk_is_listed(capsys):
    lines = reported(Rebalance(Case(RULES, "two limits", True), 0).problem, capsys)
    assert lines["nodes"] == [HULL]
    for kind in ("on or off", "a choice among binaries", "a count", "whole lots", "a fixed cost"):
        assert any(line.startswith(kind) for line in lines["rule"]), kind


@pytest.mark.parametrize(
    ("make", "reason"),
    [(no_diagonal, "no risk has a diagonal"), (lambda: few_names(5), "is one norm too many")],
)
def test_both_say_what_kept_the_hull_from_being_used(make, reason, capsys):
    lines = reported(make(), capsys)
    assert reason in lines["no hull"][0] and "the continuous relaxation" in lines["nodes"][0]


def test_a_rule_goes_by_its_label(capsys):
    rules = reported(few_names(labelled=True), capsys)["rule"]
    assert rules[:2] == ['on or off, from "link"', 'a count, from "three names"']


def test_a_limit_that_is_in_the_way_goes_by_its_label(capsys):
    (line,) = reported(few_names(5, labelled=True), capsys)["no hull"]
    assert re.match(r'"scenario \d" is one norm too many', line)


@pytest.mark.parametrize("sense", [1, -1])
def test_the_error_for_no_point_gives_the_bound_and_the_nodes(sense):
    first = families.cardinality(200, 200, 0.5, seed=1).problem(5, integer=True)
    problem, seen = (
        cp.Problem(first.objective if sense > 0 else -first.objective, first.constraints),
        [],
    )
    with pytest.raises(
        cp.SolverError, match=r"before any feasible point.*Raise the limit"
    ) as error:
        solve(problem, node_limit=3, threads=1, callback=seen.append, branching="most_fractional")
    nodes, bound = re.search(r"After (\d+) nodes the bound is (\S+)\. ", str(error.value)).groups()
    assert int(nodes) == 3 and float(bound) == pytest.approx(seen[-1].bound, rel=1e-5)
    assert sense * float(bound) < sense * solve(problem, node_limit=500, threads=1)
