"""Models that once exposed a fault, written out so that no change to a generator can alter them.

Each TOML file is named after the family and seed that first drew it. Its strings are Python,
spelled as the model was, since a fault often depends on the spelling.

    label, expected, allowance, mip_gap, has_exact_objective    as in `Trial`
    objective, constraints    the problem
    checks                    what a feasible point meets, in order; `rows` are the constraints
    [expressions]             the variables, and then the expressions that are used more than once
    [data]                    arrays, to the last bit
    [solution]                an optimum, if one is known, to be followed through the solve
"""

import math
import tomllib
from fractions import Fraction
from pathlib import Path

import cvxpy as cp
import numpy as np

from benchmarks.trial import Trial

FOLDER = Path(__file__).parent
INTEGRALITY = 1e-6


def frozen(family, seed):
    """A new problem on each call, to be judged by `fuzz.judge`."""
    model = tomllib.loads((FOLDER / f"{family}_{seed}.toml").read_text(encoding="utf-8"))
    names = {"cp": cp, "np": np, "inf": math.inf}
    names |= {f.__name__: f for f in (within, meets, rounds, exact_norm)}
    names |= {name: np.array(values, float) for name, values in model["data"].items()}
    for name, source in model["expressions"].items():
        names[name] = eval(source, names)
    objective = eval(model["objective"], names)
    names["rows"] = [eval(source, names) for source in model["constraints"]]
    solution = {names[name]: np.array(x, float) for name, x in model.get("solution", {}).items()}

    def is_feasible():
        with np.errstate(all="ignore"):  # an atom may have no value on the edge of its domain
            return all(eval(source, names) for source in model["checks"])

    return Trial(
        cp.Problem(objective, names["rows"]),
        model["expected"],
        model["allowance"],
        is_feasible,
        model["label"],
        solution or None,
        model["mip_gap"],
        model["has_exact_objective"],
    )


def within(value, lo, hi, tolerance):
    return np.all(np.maximum(lo - value, value - hi) <= tolerance)


def meets(constraint, tolerance):
    return np.all(np.abs(constraint.residual) <= tolerance)


def rounds(variable):
    """Whether it is nearly whole. It is left whole, so that no big M multiplies its error."""
    value, whole = variable.value, np.round(variable.value)
    variable.save_value(whole)
    return within(value, whole, whole, INTEGRALITY)


def exact_norm(matrix, x, shift):
    """|matrix @ x + shift|, without cancellation."""
    exact = np.vectorize(Fraction, otypes=[object])
    residual = exact(matrix) @ exact(x) + exact(shift)
    return math.sqrt(residual @ residual)
