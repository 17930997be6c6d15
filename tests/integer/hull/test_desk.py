"""A seeded sample of `python -m benchmarks.desk_enumeration`."""

import functools

import numpy as np
import pytest

from benchmarks import desk_enumeration
from benchmarks.desk_enumeration import CASES, RISKS, RULES

SAMPLE = np.random.default_rng(6).choice(len(CASES), 30, replace=False).tolist()
flaw = functools.cache(desk_enumeration.flaw)


def test_the_sample_has_every_rule_under_every_risk():
    pairs = {(rule, CASES[k].risk) for k in SAMPLE for rule in CASES[k].rules}
    assert len(CASES) == 630 and len(pairs) == len(RULES) * len(RISKS)


@pytest.mark.parametrize("number", SAMPLE, ids=lambda number: str(CASES[number]))
def test_against_enumeration(number):
    assert flaw(number) in (None, desk_enumeration.OFF_THE_HULL)


def test_nearly_all_are_on_the_hull():
    assert [flaw(number) for number in SAMPLE].count(None) >= len(SAMPLE) - 1
