"""Our errors as the exceptions that CVXPY's users already catch."""

from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp

from cvxpy_persp.core.errors import (
    BadDataError,
    InterruptedSolveError,
    OutsideClassError,
    PerspectiveError,
)


class InputError(cp.SolverError, ValueError):
    """Bad data or a bad option. CVXPY itself raises either kind for these."""


class RefusalError(cp.SolverError, cp.error.DCPError):
    """A model that neither we nor CVXPY can take."""


class InterruptedSolverError(cp.SolverError):
    """A loop of solves must end too."""


@contextmanager
def as_solver_errors() -> Iterator[None]:
    try:
        yield
    except BadDataError as error:
        raise InputError(f"cvxpy-persp: {error}.") from None
    except OutsideClassError as error:
        raise cp.SolverError(f"cvxpy-persp does not take this problem: {error}.") from None
    except InterruptedSolveError as error:
        raise InterruptedSolverError(f"cvxpy-persp: {error}.") from None
    except PerspectiveError as error:
        raise cp.SolverError(f"cvxpy-persp: {error}.") from None
