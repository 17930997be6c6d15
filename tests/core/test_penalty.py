"""The steps of the search for tau, which the continuous search and the node loop share."""

import math

import pytest

from cvxpy_persp.core import penalty


@pytest.mark.parametrize("start", [1e-9, 0.3, 1e9])
@pytest.mark.parametrize("proposal", [0.0, math.inf, "stuck"])
def test_the_bracket_closes_whatever_the_faces_propose(start, proposal):
    tau, bracket = start, (0.0, math.inf)
    for step in range(100):
        bracket = penalty.narrowed(*bracket, tau, math.inf if tau < 2 else 0.0)
        assert bracket[0] <= 2 <= bracket[1]
        tau = penalty.next_tau(tau, tau if proposal == "stuck" else proposal, bracket, step, 1e-9)
    assert tau == pytest.approx(2, rel=1e-6)


def test_a_proposal_inside_the_bracket_is_taken_as_far_as_a_face_is_trusted():
    assert penalty.next_tau(1.0, 3.0, (2.0, 5.0), 0, 1e-9) == 3
    assert penalty.next_tau(1.0, 9.0, (2.0, 8.0), 0, 1e-9) == 4
    assert penalty.next_tau(1.0, 1e9, (2.0, math.inf), 0, 1e-9) == penalty.LONGEST_JUMP
