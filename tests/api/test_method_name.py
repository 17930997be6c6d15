"""`METHOD` is the plain name here, and registers the method wherever it is sent."""

import copy
import pickle
import subprocess
import sys

import pytest

from cvxpy_persp import METHOD

WORKER = """
import pickle, sys
import cvxpy as cp
options = pickle.load(sys.stdin.buffer)
x = cp.Variable(2)
problem = cp.Problem(cp.Minimize(cp.norm(x)), [cp.sum(x) == 1])
problem.solve(**options)
print(problem.solver_stats.solver_name)
"""


def test_it_is_the_plain_name():
    assert isinstance(METHOD, str) and {"perspective": 1}[METHOD] == 1
    assert (f"{METHOD}", repr(METHOD)) == ("perspective", "'perspective'")


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_copies_are_the_same_object(protocol):
    assert pickle.loads(pickle.dumps(METHOD, protocol)) is copy.deepcopy(METHOD) is METHOD


def test_a_process_that_never_imported_the_package_can_solve():
    options = pickle.dumps(copy.deepcopy({"method": METHOD}))
    done = subprocess.run([sys.executable, "-c", WORKER], input=options, capture_output=True)
    assert done.stdout.split() == [b"PERSPECTIVE"], done.stderr.decode()


def test_cloudpickle_sends_the_reference_too():
    cloudpickle = pytest.importorskip("cloudpickle")
    assert cloudpickle.dumps(METHOD, 4) == pickle.dumps(METHOD, 4)
