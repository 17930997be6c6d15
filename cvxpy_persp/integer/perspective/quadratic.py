"""Products with the dense matrix of a Form."""

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.integer.perspective.state import NOWHERE, State
from cvxpy_persp.linalg.vectors import add_multiple, dot

FLOPS_PER_WORK = 4


@kernel
def update_residual(s: State) -> None:
    q = s.quadratic
    for i in range(q.depth):
        q.residual[i] = q.offset[i] + q.added[i]
    for j in range(s.columns.count):
        if s.x[j] != 0.0:
            add_multiple(q.residual, 0, s.x[j], q.by_column, j * q.depth, q.depth)
            s.work += 8 + q.depth // FLOPS_PER_WORK


@kernel
def update_gradient(s: State) -> None:
    """Through the rows or through the Gram matrix, whichever takes fewer vectors."""
    q, c, n, moved = s.quadratic, s.columns, s.columns.count, 0
    for j in range(n):
        moved += s.x[j] != 0.0
    is_by_rows = q.depth <= moved or moved > q.slots
    for j in range(n):
        s.gradient[j] = s.tau * c.cost[j] + (0.0 if is_by_rows else q.pull[j])
    if is_by_rows:
        update_residual(s)
    else:
        for j in range(n):
            if s.x[j] != 0.0:
                add_multiple(s.gradient, 0, s.x[j], q.gram, n * _gram_slot(s, j), n)
    weights = q.residual if is_by_rows else q.added
    for i in range(0 if is_by_rows else q.risk_rows, q.depth):
        add_multiple(s.gradient, 0, weights[i], q.by_row, i * n, n)
    s.work += n * (4 + min(q.depth, moved + q.depth - q.risk_rows)) // FLOPS_PER_WORK


@kernel
def _gram_slot(s: State, j: int) -> int:
    q, n = s.quadratic, s.columns.count
    if q.slot[j] == NOWHERE:
        if q.filled == q.slots:
            q.filled = 0
            for other in range(n):
                q.slot[other] = NOWHERE
        q.slot[j], q.filled = q.filled, q.filled + 1
        start = n * q.slot[j]
        for other in range(n):
            q.gram[start + other] = 0.0
        for i in range(q.depth):
            if q.by_column[j * q.depth + i] != 0.0:
                add_multiple(q.gram, start, q.by_column[j * q.depth + i], q.by_row, i * n, n)
        s.work += n * q.depth // FLOPS_PER_WORK
    return q.slot[j]


@kernel
def gram_entry(s: State, j: int, other: int) -> float:
    q = s.quadratic
    if q.slot[j] != NOWHERE:
        return q.gram[q.slot[j] * s.columns.count + other]
    s.work += q.depth // FLOPS_PER_WORK
    return dot(q.by_column, j * q.depth, q.by_column, other * q.depth, q.depth)
