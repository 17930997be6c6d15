"""The options of `solve(method="perspective")`, checked once."""

import difflib
import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from cvxpy_persp.core.errors import BadDataError
from cvxpy_persp.result import Progress

OWN_ENGINES = ("auto", "simplex", "newton", "interior")
_CHOICES = {
    "algorithm": ("exact", "coordinate", "bisection"),
    "branching": ("auto", "most_fractional"),
}
# name: (type, what it must be, whether zero is allowed)
_NUMBERS: dict[str, tuple[Any, str, bool]] = {
    "t0": (numbers.Real, "a positive number", False),
    "tol": (numbers.Real, "a positive number", False),
    "time_limit": (numbers.Real, "a number of seconds", True),
    "node_limit": (numbers.Real, "a number of nodes", True),
    "mip_gap": (numbers.Real, "a nonnegative number", True),
    "mip_abs_gap": (numbers.Real, "a nonnegative number", True),
    "threads": (numbers.Integral, "a positive whole number", False),
}


@dataclass(frozen=True)
class Options:
    algorithm: str = "exact"
    qp_solver: str = "auto"
    t0: float | None = None
    tol: float | None = None
    time_limit: float = math.inf
    node_limit: float = math.inf
    mip_gap: float = 1e-4
    mip_abs_gap: float = 0.0
    branching: str = "auto"
    threads: int | None = None
    executor: Any = None
    callback: Callable[[Progress], object] | None = None
    relax: bool = False
    warm_start: bool = True
    verbose: bool = False


def parse_options(given: dict[str, Any]) -> Options:
    """None stands for an option's default."""
    for name, value in given.items():
        if value is None:
            continue
        if name in _CHOICES and value not in _CHOICES[name]:
            raise BadDataError(f"unknown {name} {value!r}{suggest(value, _CHOICES[name])}")
        if name in _NUMBERS:
            kind, wanted, zero_is_allowed = _NUMBERS[name]
            if not isinstance(value, kind) or not (0 <= value if zero_is_allowed else 0 < value):
                raise BadDataError(f"{name} must be {wanted}, not {value!r}")
        if name == "relax" and value not in (True, False):
            raise BadDataError(f"relax must be True or False, not {value!r}")
        if name == "callback" and not callable(value):
            raise BadDataError(f"callback must be a function, not {value!r}")
        if name == "executor" and not hasattr(value, "scheduler_info"):
            raise BadDataError(f"executor must be a dask.distributed Client, not {value!r}")
    return Options(**{name: value for name, value in given.items() if value is not None})


def suggest(wrong: object, valid: Iterable[str]) -> str:
    """The end of a message about a wrong name."""
    by_lowercase = {name.lower(): name for name in valid}
    if nearest := difflib.get_close_matches(str(wrong).lower(), by_lowercase, n=1, cutoff=0.5):
        return f"; the nearest is {by_lowercase[nearest[0]]!r}"
    return f"; choose from {', '.join(by_lowercase.values())}"
