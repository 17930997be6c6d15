"""How many variables the primal method lets onto a face at once."""

import os
import subprocess
import sys

# Kernels can be watched only when they run as Python, which is decided at import.
WATCHED_SOLVE = """
from cvxpy_persp.engines.simplex import engine
from cvxpy_persp.engines.simplex import primal
from benchmarks import families

engine._ENTRIES_PER_COMPANION = 1
release_more, batches = primal._release_more, []

def watched(state, most):
    batches.append((most, release_more(state, most), state.companions))
    return batches[-1][1]

primal._release_more = watched
families.cardinality(60, 30, 0.5).problem(4).solve(method="perspective")
assert any(joined < companions - 1 for _, joined, companions in batches), batches
assert all(most >= companions for most, _, companions in batches), batches
"""


def test_a_short_batch_does_not_take_the_next_ones_companions():
    environment = dict(os.environ, NUMBA_DISABLE_JIT="1")
    subprocess.run([sys.executable, "-c", WATCHED_SOLVE], check=True, env=environment)
