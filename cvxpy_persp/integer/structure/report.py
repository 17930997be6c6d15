"""The rules that a model's blocks amount to, in a modeller's words."""

from collections import Counter, defaultdict

import numpy as np

from cvxpy_persp.core.monitor import Names
from cvxpy_persp.integer.structure.blocks import NO_BLOCK, binary_columns
from cvxpy_persp.integer.structure.separable import Separable

HULL = "the convex hull of each block"

_KINDS = ("on or off", "a choice among binaries", "a count", "a limit with fixed charges")
_MOST_LISTED = 12


def rules(form: Separable, names: Names) -> list[str]:
    """A line for each constraint on binaries, and one each for lots, fees and the blocks."""
    model, blocks, csr = form.model, form.blocks, form.model.polyhedron.matrix.csr
    is_binary = binary_columns(form.lo, form.hi, model.integer)
    # A lot that only just fits is not a switch, so all of a variable's entries go one way.
    lots = {names.of_column(j) for j in model.integer[~is_binary[model.integer]].tolist()} - {None}
    variables = {j: names.of_column(j) for j in model.integer.tolist()}
    is_binary[[j for j, variable in variables.items() if variable in lots]] = False
    binaries = (csr != 0) @ (1 * is_binary)
    kinds = 2 * (blocks.of_row == NO_BLOCK)
    kinds += (binaries == np.diff(csr.indptr)) == (blocks.of_row != NO_BLOCK)
    found: defaultdict[str, Counter[int]] = defaultdict(Counter)
    for row in np.flatnonzero(binaries).tolist():
        if name := names.of_row(row):
            found[name][kinds[row]] += 1
    lines = [f"{_KINDS[own.most_common()[0][0]]}, from {name}" for name, own in found.items()]
    if len(lines) > _MOST_LISTED:
        lines[_MOST_LISTED:] = [f"and {len(lines) - _MOST_LISTED:,} more"]
    if lots:
        lines.append(f"whole lots of {', '.join(sorted(map(str, lots))[:_MOST_LISTED])}")
    if fees := np.count_nonzero(model.c[is_binary]):
        lines.append(f"a fixed cost, on {fees:,} binaries")
    discrete = np.unique(blocks.of_column[model.integer])
    pieces = np.diff(form.pieces.first)[discrete]
    return [*lines, f"in all, {len(discrete):,} blocks with integers and {pieces.sum():,} pieces"]
