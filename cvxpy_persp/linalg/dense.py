"""Small dense systems, for kernels."""

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core.arrays import Floats


@kernel
def solve(system: Floats, order: int, x: Floats) -> None:
    """Gaussian elimination on [A b], row after row, in place. x is 0 where A has no pivot."""
    width = order + 1
    for k in range(order):
        best = k
        for i in range(k + 1, order):
            if abs(system[i * width + k]) > abs(system[best * width + k]):
                best = i
        for j in range(k, width):
            held = system[k * width + j]
            system[k * width + j] = system[best * width + j]
            system[best * width + j] = held
        for i in range(k + 1, order):
            if system[i * width + k] != 0.0:
                factor = system[i * width + k] / system[k * width + k]
                for j in range(k, width):
                    system[i * width + j] -= factor * system[k * width + j]
    for k in range(order - 1, -1, -1):
        rest = system[k * width + order]
        for j in range(k + 1, order):
            rest -= system[k * width + j] * x[j]
        x[k] = rest / system[k * width + k] if system[k * width + k] != 0.0 else 0.0
