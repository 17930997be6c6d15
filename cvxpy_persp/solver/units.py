"""Units for a program's variables, in which its data and its solution are about one.

They only steer the engines. The check does not depend on them.
"""

from dataclasses import replace

import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.arrays import Floats, Ints, peak
from cvxpy_persp.core.equilibration import equilibrate
from cvxpy_persp.core.groups import largest, parts, sums
from cvxpy_persp.core.program import PERSPECTIVE, FlatTerms, Program

_EVEN = 4.5  # powers of ten
_LONGEST_CHAIN = 4  # of rows, each of which pins one more variable


def is_uneven(program: Program) -> bool:
    """Whether some row, column or cost is far from one. The check could not tell what a tree has
    pruned in such units, so it gets others from the start.
    """
    lines, is_continuous = program.lines, np.ones(len(program.c), bool)
    is_continuous[program.rows.integer] = False
    sizes = np.abs(lines.values) * is_continuous[lines.columns]
    of_lines = largest(lines.rows, sizes, lines.size)
    of_columns = largest(lines.columns, sizes * (lines.rows > 0), len(program.c))
    for at, columns, matrix in lines.blocks:
        own = np.abs(matrix) * is_continuous[columns]
        of_lines[at] = np.maximum(of_lines[at], own.max(axis=1))
        of_columns[columns] = np.maximum(of_columns[columns], own.max(axis=0))
    rows, costs = program.rows, np.abs(program.c[program.c != 0])
    of_rows = of_lines[1 : 1 + rows.map.size]
    of_terms = largest(
        FlatTerms.of(program.terms).owner, of_lines[1 + rows.map.size :], len(program.c)
    )
    demands = np.abs(rows.map.offset) * (rows.is_equality | (rows.map.offset > 0))
    level = peak(demands[of_rows > 0] / of_rows[of_rows > 0])
    spread = peak(costs) / np.quantile(costs, 0.25) if len(costs) else 1.0
    peaks = np.concatenate([of_rows, of_terms, of_columns, [peak(costs), level, spread]])
    return bool((np.abs(np.log10(peaks[peaks > 0])) > _EVEN).any())


@np.errstate(all="ignore")
def units_of(program: Program, x: Floats | None = None) -> Floats:
    """Equilibration leaves one factor open in each connected part of the constraints.

    That is set by what the part's constants demand, and by the point if there is one. Failing
    both, by what they permit. The objective has no say, so no penalty has.
    """
    program, pinned = _with_constants_folded(program)
    rows, terms, n = program.rows, FlatTerms.of(program.terms), len(program.c)
    is_whole, is_term = np.zeros(n, bool), program.is_term
    is_whole[rows.integer] = True
    group, column, size = _entries(program, terms)
    count = rows.map.size + len(terms.column)
    is_linked = ~is_whole & ~is_term
    # A norm, a kink or a perspective has its body's unit.
    is_linked[terms.column[(terms.exponent == 1) | (terms.kind == PERSPECTIVE)]] = True
    at = is_linked[column]
    units = equilibrate(group[at], column[at], size[at], n)
    peaks = largest(group[at], size[at] * units[column[at]], count)
    part_of_group, part = parts(group[at], column[at], count, n)

    demands, permits = _constants(program, terms)
    of_integers = largest(group, size * is_whole[column], count)
    is_equality = np.append(rows.is_equality, np.zeros(len(terms.column), bool))
    # Beside an integer, a constant may be its origin or a big M.
    demands = np.where(of_integers > 0, of_integers * is_equality, demands)
    permits = np.where(of_integers > 0, of_integers, permits)
    owners, peaks = (
        np.concatenate([part_of_group, part, part]),
        np.concatenate([peaks, units, units]),
    )
    demands = np.concatenate([demands, np.maximum(rows.lo, 0.0), np.maximum(-rows.hi, 0.0)])
    permits = np.abs(np.concatenate([permits, rows.lo, rows.hi]))
    demands, permits = (np.nan_to_num(own / peaks, posinf=0.0) for own in (demands, permits))

    level = largest(owners, demands, count + n)
    if x is not None:
        held = np.nan_to_num(np.abs(x) / units, posinf=0.0) * ~is_term
        level = np.maximum(level, largest(part, held, count + n))
    level = np.where(level > 0, level, _medians(owners, permits, count + n))
    units = np.where(pinned != 0, np.abs(pinned), units * np.where(level > 0, level, 1.0)[part])
    return np.where(is_whole, 1.0, units)


def _with_constants_folded(program: Program) -> tuple[Program, Floats]:
    """Also the nonzero value at which its bounds or a chain of rows hold each variable.

    Such a variable is a constant, so its coefficient says nothing of the others' units.
    """
    pinned = np.zeros(len(program.c))
    for _ in range(_LONGEST_CHAIN):
        if not (new := _pinned_values(program) * (pinned == 0)).any():
            break
        moving = program.lines.with_units(1.0 * (new == 0))
        program = program.with_lines(replace(moving, offset=program.lines.at(new)))
        pinned += new
    return program, pinned


def _pinned_values(program: Program) -> Floats:
    rows, (row, column, value) = program.rows, program.rows.map.entries
    pinned = np.where(rows.lo == rows.hi, rows.lo, 0.0)
    lengths = np.bincount(row, value != 0, rows.map.size)
    at = (rows.is_equality & (lengths == 1))[row] & (value != 0)
    pinned[column[at]] = -rows.map.offset[row[at]] / value[at]
    pinned[program.is_term | ~np.isfinite(pinned)] = pinned[rows.integer] = 0.0
    return pinned


def _entries(program: Program, terms: FlatTerms) -> tuple[Ints, Ints, Floats]:
    """Each row is a group. So is each term, with its body's column norms and its own column."""
    m, n = program.rows.map.size, len(program.c)
    line, column, value = program.lines.entries
    at = (line > 0) & (value != 0)
    group = np.append(np.arange(m), m + terms.owner)[line[at] - 1]
    keys, place = np.unique(group * n + column[at], return_inverse=True)
    sizes = np.sqrt(sums(place, value[at] ** 2, len(keys)))
    own = m + np.arange(len(terms.column))
    return (
        np.append(keys // n, own),
        np.append(keys % n, terms.column),
        np.append(sizes, 1.0 + 0 * own),
    )


def _constants(program: Program, terms: FlatTerms) -> tuple[Floats, Floats]:
    """For each group: how far from zero it asks the point to be, and how far it lets it be."""
    rows, bodies = program.rows, program.lines.offset[1 + program.rows.map.size :]
    offset = np.append(rows.map.offset, np.sqrt(sums(terms.owner, bodies**2, len(terms.column))))
    is_target = (terms.function == smooth.POWER) & (terms.up > 0) & (terms.down > 0)
    is_demand = np.append(rows.is_equality | (rows.map.offset > 0), is_target)
    is_logarithmic = (terms.function >= smooth.ENTROPY) & (terms.kind != PERSPECTIVE)
    is_unitless = np.append(np.zeros(rows.map.size, bool), is_logarithmic)
    return np.abs(offset) * is_demand, np.where(is_unitless, 1.0, np.abs(offset))


def _medians(groups: Ints, values: Floats, count: int) -> Floats:
    """The lower one of each group's positive values, or zero."""
    groups, values = groups[values > 0], values[values > 0]
    ordered, sizes = (
        np.append(values[np.lexsort((values, groups))], 0.0),
        np.bincount(groups, minlength=count),
    )
    return np.where(sizes > 0, ordered[sizes.cumsum() - sizes + (sizes - 1) // 2], 0.0)
