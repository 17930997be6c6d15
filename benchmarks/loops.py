"""Many solves of one model: a loop, a batch, and the PyTorch layer."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.everyday import AGREEMENT
from benchmarks.gallery import LOOPS
from benchmarks.gallery.research import INSTANCES, Loop
from benchmarks.timing import OURS, PEERS, geometric_mean, heading, row
from cvxpy_persp import solve_batch

_REPEATS = 3
_COMPARED = 9  # instances whose gradients are checked
_LONG = 16  # copies of the values, for the gain from a second thread
_PEERS = {"default": {}, "Clarabel": PEERS["Clarabel"], "ECOS": PEERS["ECOS"]}


def _seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = call()
    return time.perf_counter() - started, result


def _best(make: Callable[[], Callable[[], Any]]) -> tuple[float, Any]:
    return min((_seconds(make()) for _ in range(_REPEATS)), key=lambda run: run[0])


def _loop(loop: Loop, options: dict[str, Any]) -> Callable[[], list[float]]:
    """After one solve, in which any solver reads the problem."""
    problem, values = loop

    def run(count: int = INSTANCES) -> list[float]:
        found = []
        for k in range(count):
            for parameter, own in values.items():
                parameter.value = own[k]
            found.append(problem.solve(**options))
        return found

    run(1)
    return run


def _batch(loop: Loop, copies: int = 1, threads: int = 1) -> Callable[[], Any]:
    values = {parameter: np.concatenate([own] * copies) for parameter, own in loop[1].items()}
    return partial(solve_batch, loop[0], values, threads=threads)


def measure(only: str, seed: int) -> bool:
    """Milliseconds for each instance. A batch's time includes reading the problem."""
    heading("model", "peer", "its loop", "our loop", "ratio", "batch", "ratio", "two threads")
    ratios, is_right = [], True
    for name in (name for name in LOOPS if only in name):
        make = partial(LOOPS[name], seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            peers = {peer: _seconds(_loop(make(), options)) for peer, options in _PEERS.items()}
        peer, expected = min(peers, key=lambda key: peers[key][0]), peers["Clarabel"][1]
        (loop, values), (batch, found) = (
            _best(lambda: _loop(make(), OURS)),  # noqa: B023 - called at once
            _best(lambda: _batch(make())),  # noqa: B023
        )
        one, two = (_best(lambda: _batch(make(), _LONG, k))[0] for k in (1, 2))  # noqa: B023
        if not all(np.allclose(own, expected, AGREEMENT, 1e-7) for own in (values, found.value)):
            is_right = False
            print(f"DISAGREEMENT on {name}")
        ratios.append([peers[peer][0] / loop, peers[peer][0] / batch, one / two])
        times = [f"{1e3 * seconds / INSTANCES:.3g}" for seconds in (peers[peer][0], loop, batch)]
        shown = [f"{ratio:.3g}×" for ratio in ratios[-1]]
        row(name, peer, *times[:2], shown[0], times[2], *shown[1:])
    means = [f"{geometric_mean(column):.3g}×" for column in zip(*ratios, strict=True)]
    row("geometric mean", "", "", "", means[0], "", *means[1:])
    return is_right


def layer(seed: int) -> bool:
    """Forward and backward through a batch, beside cvxpylayers on Moreau. After one warm-up.

    Gradients are compared with those of diffcp, since Moreau's disagree with central differences.
    """
    import torch
    from cvxpylayers.torch import CvxpyLayer

    from cvxpy_persp.torch import Layer

    def gradient(module: Any, values: Any) -> Any:
        tensor = torch.tensor(values, requires_grad=True)
        (weights,) = module(tensor)
        (weights**2).sum().backward()
        return tensor.grad

    torch.set_num_threads(1)
    heading("assets", "Moreau", "ours", "ratio", "median difference in a gradient")
    is_right = True
    for n in (10, 50, 500):
        problem, values = LOOPS["forecasts"](seed, n)
        leaves, runs = (list(values), problem.variables()), []
        for module in (
            CvxpyLayer(problem, *leaves, solver="MOREAU"),
            Layer(problem, *leaves, solver_args={"threads": 1}),
        ):
            call = partial(gradient, module, *values.values())
            call()
            runs.append(_best(lambda: call))  # noqa: B023 - called at once
        (theirs, _), (ours, found) = runs
        on_diffcp = CvxpyLayer(problem, *leaves, solver_args={"eps": 1e-8})
        expected = gradient(on_diffcp, *(own[:_COMPARED] for own in values.values()))
        errors = (found[:_COMPARED] - expected).norm(dim=1) / expected.norm(dim=1)
        difference = float(errors.nanmedian())
        is_right &= difference < 1e-2
        times = (f"{1e3 * seconds / INSTANCES:.3g}" for seconds in (theirs, ours))
        row(n, *times, f"{theirs / ours:.3g}×", f"{difference:.0e}")
    return is_right
