"""A seeded sample of `python -m benchmarks.desk_enumeration`."""

import numpy as np
import pytest

from benchmarks import desk_enumeration
from benchmarks.desk_enumeration import CASES, RISKS, RULES

SAMPLE = np.random.default_rng(6).choice(len(CASES), 30, replace=False).tolist()


def test_the_sample_has_every_rule_under_every_risk():
    pairs = {(rule, CASES[k].risk) for k in SAMPLE for rule in CASES[k].rules}
    assert len(CASES) == 630 and len(pairs) == len(RULES) * len(RISKS)


@pytest.mark.parametrize("number", SAMPLE, ids=lambda number: str(CASES[number]))
def test_against_enumeration(number):
    assert desk_enumeration.flaw(number) is None
