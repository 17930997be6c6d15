"""Column scales that even out a matrix, and that follow any change of its units."""

import numpy as np

from cvxpy_persp.core.arrays import Floats, Ints

_MAX_CG_STEPS = 100
_SETTLED_BITS = 0.05
_SINKHORN_PASSES = 6


def equilibrate(rows: Ints, columns: Ints, sizes: Floats, n: int) -> Floats:
    """Scales for n columns, from the magnitudes of the nonzero entries.

    Curtis and Reid's scaling, min sum (log a_ij + row_i + column_j)^2, is the same in any units.
    A few of Sinkhorn's passes from there undo the pull of tiny entries.
    """
    if not len(sizes):
        return np.ones(n)
    in_row = np.maximum(np.bincount(rows), 1)
    in_column = np.maximum(np.bincount(columns, minlength=n), 1)

    def centred_sums(logs: Floats) -> Floats:
        return np.bincount(columns, logs - (np.bincount(rows, logs) / in_row)[rows], n).astype(
            float
        )

    # Conjugate gradients, with the rows' scales eliminated.
    logs, residual = np.zeros(n), -centred_sums(np.log2(sizes))
    direction = residual / in_column
    product = float(residual @ direction)
    for _ in range(_MAX_CG_STEPS):
        if np.abs(residual / in_column).max() < _SETTLED_BITS:
            break
        image = centred_sums(direction[columns])
        step = product / float(direction @ image)
        logs += step * direction
        residual -= step * image
        before, product = product, float(residual @ (residual / in_column))
        direction = residual / in_column + product / before * direction

    scales = np.exp2(np.clip(logs, -200, 200))
    for _ in range(_SINKHORN_PASSES):
        scaled = sizes * scales[columns]
        scaled /= (np.bincount(rows, scaled) / in_row)[rows]
        means = np.bincount(columns, scaled, n) / in_column
        scales /= np.where(means > 0, means, 1.0)
    return scales
