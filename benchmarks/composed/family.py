"""From a seed to a trial."""

import functools
import math

import numpy as np

from benchmarks.composed import changes, dynamics, oracle, portfolios
from benchmarks.composed.changes import Change
from benchmarks.composed.model import Model
from benchmarks.composed.writer import Writer
from benchmarks.trial import TOLERANCE, Trial

VARIANTS = 5  # consecutive seeds that share a model. The first has unit scale and no change
SHARE_OF_DYNAMICS = 0.07


@functools.lru_cache(maxsize=4)
def answered(number: int) -> tuple[Model, oracle.Answer]:
    rng = np.random.default_rng([number, 2])
    model = (dynamics if rng.random() < SHARE_OF_DYNAMICS else portfolios).draw(rng)
    return model, oracle.answer(model)


def trial(seed: int) -> Trial:
    rng, (number, variant) = np.random.default_rng(seed), divmod(seed, VARIANTS)
    model, known = answered(number)
    changed = changes.draw(rng) if variant else []
    if Change.SLACK_LIMIT in changed:
        model = changes.with_slack_limit(model, known, rng)
    money = 10.0 ** rng.integers(2, 7) if variant and rng.random() < 0.2 else 1.0
    worth = money * (10 ** rng.uniform(-3, 3) if Change.RESCALE in changed else 1)
    constant = _constant(known.value, rng)
    writer = Writer(model, known, changed, money, rng)
    problem = writer.problem(worth, constant, maximize=rng.random() < 0.3)
    solution = {variable: writer.solution[variable] for variable in problem.variables()}
    return Trial(
        problem,
        worth * (known.value + constant),
        worth * TOLERANCE * max(1.0, abs(known.value)),
        writer.is_feasible,
        ", ".join(model.traits + writer.traits + ["a constant"] * bool(constant)),
        solution=None if known.point is None else solution,
        mip_gap=float(rng.choice([0, 1e-4, 1e-2])) if constant else 0.0,
        has_exact_objective=True,
    )


def _constant(value: float, rng: np.random.Generator) -> float:
    """Mostly none. Otherwise it nearly cancels the value, or dwarfs it."""
    if not math.isfinite(value) or rng.random() < 0.8:
        return 0.0
    if rng.random() < 0.7:
        return -value + rng.choice([-1, 1]) * 10 ** rng.uniform(-4, -1)
    return rng.choice([-1, 1]) * 10 ** rng.uniform(1, 5)
