"""Why machine code is missing, said once. The solve goes on without it."""

import warnings

reason: str | None = None  # the first in this process


def report(why: str) -> None:
    global reason
    if reason is None:
        reason = why.strip()
        message = f"cvxpy-persp: solves will be slower, because {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
