"""Our reading of a random tree has the value that CVXPY's atoms give it.

With the variables fixed, HiGHS finds the least value that our rows allow the epigraph columns, so
no engine of ours takes part. READING_SEEDS=5000 runs more seeds.
"""

import os

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.reduction import definitions
from cvxpy_persp.reduction.program_reader import ProgramReader
from tests.reduction.random_trees import Trees

SEEDS = int(os.environ.get("READING_SEEDS", 200))


def least_point(reader, program):
    held, rows = reader.walker.columns.current_values(), program.rows
    is_free = np.isnan(held)
    if not is_free.any():
        return held
    parts = [rows.map, rows.map.taken(np.flatnonzero(rows.is_equality)).scaled(-1.0)]
    for kinks in program.terms:
        own = Affine.of_columns(kinks.columns).scaled(-1.0)
        parts += [total([kinks.body.scaled(slope), own]) for slope in (kinks.up, -kinks.down)]
    every = stack(parts)
    bounds = np.column_stack([np.where(is_free, side, held) for side in (rows.lo, rows.hi)])
    result = linprog(program.c, every.matrix(len(held)), -every.offset, bounds=bounds)
    assert result.status == 0, result.message
    return result.x


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("defines_all", [False, True])
def test_a_random_tree(seed, defines_all, monkeypatch):
    if defines_all:  # these trees are too small to get definitions otherwise
        monkeypatch.setattr(definitions, "_MANY", 1)
        monkeypatch.setattr(definitions, "_MOST_GROWTH", 0)
    trees = Trees(seed)
    expression, value = trees.tree(1 + seed % 5, moving=seed % 4 > 0)
    sign = 1.0 if expression.is_convex() else -1.0
    weights = sign * trees.rng.uniform(1, 2, value.shape)
    reader = ProgramReader(cp.Minimize(cp.sum(cp.multiply(weights, expression))), [])
    x = least_point(reader, reader.read())
    found = reader.walker.affine(expression).at(x)
    np.testing.assert_allclose(found, value.ravel("F"), rtol=1e-7, atol=1e-7)

    if value.size and expression.is_affine():
        flat, squares = cp.vec(expression, order="F"), np.sum(value**2)
        for risk, expected in ((cp.pnorm(flat, 2), squares**0.5), (cp.sum_squares(flat), squares)):
            read = reader.walker.affine(risk)
            x = np.append(x, np.zeros(reader.walker.columns.count - len(x)))
            reader.walker.columns.definitions.complete_point(x)
            for cone in reader.walker.table.terms:
                x[cone.columns] = cone.values(x)
            assert read.at(x) == pytest.approx(expected)
