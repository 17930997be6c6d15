"""Work for a thread pool, which Python closes as soon as the main script has ended."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any


def submit_or_run(pool: ThreadPoolExecutor, task: Callable[..., Any], *given: Any) -> Future[Any]:
    """Other threads and exit handlers may still solve after that. They do the work themselves."""
    try:
        return pool.submit(task, *given)
    except RuntimeError:
        done: Future[Any] = Future()
    done.set_result(task(*given))
    return done
