"""The time limit while a model is read, for code too far from the solve to be handed a Monitor."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.core.monitor import Monitor

# Reading may always take this many seconds, so that a tight limit still gets a bad model's error.
_GRACE = 0.1
_watched: ContextVar[Monitor | None] = ContextVar("monitor", default=None)


@contextmanager
def enforced(monitor: Monitor | None) -> Iterator[None]:
    token = _watched.set(monitor)
    try:
        yield
    finally:
        _watched.reset(token)


def is_enforced() -> bool:
    return _watched.get() is not None


def check() -> None:
    if (monitor := _watched.get()) and monitor.seconds > max(monitor.time_limit, _GRACE):
        raise PerspectiveError(
            f"stopped at a limit after {monitor.seconds:.3g} s of reading the model, before any "
            "feasible point was found"
        )
