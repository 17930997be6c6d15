"""From a seed to a trial."""

import functools
import math
from dataclasses import replace

import numpy as np

from benchmarks.composed import changes, dynamics, oracle, portfolios
from benchmarks.composed.affine import Affine
from benchmarks.composed.changes import Change
from benchmarks.composed.model import Atom, Model, Term
from benchmarks.composed.writer import Writer
from benchmarks.trial import TOLERANCE, Trial

VARIANTS = 5  # consecutive seeds that share a model. The first has unit scale and no change
SHARE_OF_DYNAMICS, SHARE_OF_RATIOS = 0.07, 0.35


@functools.lru_cache(maxsize=4)
def answered(number: int) -> tuple[Model, oracle.Answer]:
    rng = np.random.default_rng([number, 2])
    model = (dynamics if rng.random() < SHARE_OF_DYNAMICS else portfolios).draw(rng)
    return model, oracle.answer(model)


@functools.lru_cache(maxsize=4)
def answered_smooth(number: int) -> tuple[Model, oracle.Answer, Term | None]:
    """With smooth costs, or as a ratio over a further risk, or both."""
    rng = np.random.default_rng([number, 3])
    is_ratio = rng.random() < SHARE_OF_RATIOS
    model = portfolios.draw(rng, rng.choice([0, 0, 1] if is_ratio else [1, 1, 2]))
    known = oracle.answer(model)
    if not is_ratio or math.isnan(known.value):
        return model, known, None
    model.linear -= np.nan_to_num(known.value, posinf=0, neginf=0) + rng.uniform(0.05, 0.6)
    first = model.blocks[0].columns.stop
    unit = 0.13 if model.blocks[0].is_integer else 1.0
    matrix = np.vstack([rng.normal(0, 0.4, (2, first)), np.diag(rng.uniform(0.2, 0.7, first))])
    risk = Term(Atom.NORM, (Affine(unit * matrix, rng.normal(0, 0.05, first + 2)),))
    model.traits.append("a ratio")
    return model, oracle.best_ratio(model, risk), risk


def trial(seed: int) -> Trial:
    return _written(seed, *answered(seed // VARIANTS))


def smooth_trial(seed: int) -> Trial:
    """CVXPY's own value of an entropy is infinite where rounding makes a zero negative."""
    model, known, risk = answered_smooth(seed // VARIANTS)
    is_exact = not any(term.atom == Atom.ENTROPY for term in model.terms)
    return replace(_written(seed, model, known, risk), has_exact_objective=is_exact)


def _written(seed: int, model: Model, known: oracle.Answer, risk: Term | None = None) -> Trial:
    rng, variant = np.random.default_rng(seed), seed % VARIANTS
    changed = changes.draw(rng) if variant else []
    if Change.SLACK_LIMIT in changed:
        model = changes.with_slack_limit(model, known, rng)
    money = 10.0 ** rng.integers(2, 7) if variant and rng.random() < 0.2 else 1.0
    worth = money * (10 ** rng.uniform(-3, 3) if Change.RESCALE in changed else 1)
    constant = 0.0 if risk else _constant(known.value, rng)
    writer = Writer(model, known, changed, money, rng)
    problem = writer.problem(worth, constant, maximize=rng.random() < 0.3, risk=risk)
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
