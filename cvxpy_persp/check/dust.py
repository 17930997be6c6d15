"""Constants that stand for zero, such as 1 - 0.9 - 0.1, or -1e-13 from yesterday's solve."""

from dataclasses import replace

import numpy as np

from cvxpy_persp.check.rotated_cones import RotatedCones
from cvxpy_persp.core.arrays import Flags, Floats, peak
from cvxpy_persp.core.groups import largest, sums
from cvxpy_persp.core.program import SMOOTH, FlatTerms, Program
from cvxpy_persp.core.rounding import noise_of_whole_rows, whole_sides
from cvxpy_persp.core.tolerances import DUST, NOUGHT, ROUNDING

_LINKS = 4


@np.errstate(all="ignore")
def is_dust(program: Program, x: Floats, share: float) -> Flags:
    """Of each line: whether its constant is below this share of its variables' company.

    A variable's company is the largest row, term or objective that it stands in, at x, over the
    largest coefficient there. A limit is no company, and a smooth term's guard is no dust.
    """
    lines, terms, first = program.lines, FlatTerms.of(program.terms), 1 + program.rows.map.size
    (line, column, value), is_whole = lines.entries, np.zeros(len(x), bool)
    is_whole[program.rows.integer] = True
    group = np.append(np.arange(first), first + terms.owner)
    is_two_sided = ((terms.up > 0) & (terms.down > 0) & (terms.kind < SMOOTH))[terms.owner]
    is_target = np.concatenate([[False], program.rows.is_equality, is_two_sided])
    sizes = lines.magnitudes(x * ~is_whole) + np.where(is_target, np.abs(lines.offset), 0.0)
    sizes += lines.magnitudes(1.0 * is_whole) * np.append(is_target[:first], 0 * terms.owner)
    count, is_term = len(group) + len(terms.kind), program.is_term
    at = ~(is_whole | is_term)[column] & (value != 0)
    peaks, sizes = largest(group[line[at]], np.abs(value[at]), count), sums(group, sizes, count)
    is_apart = np.zeros(count, bool)
    if cones := RotatedCones.of(program):  # its two sides are added up, but are in unlike units
        is_apart[1 + cones.rows] = is_apart[group[first + cones.lines]] = True
    sizes[is_apart] = 0.0
    company = largest(column[at], (sizes / peaks)[group[line[at]]], len(x))
    # In uneven units that is too little. The least that is left of it in its own units is not.
    # Only an equation or a distance relates units: a big M or a penalty may be of any size.
    own = is_target[line[at]] * sizes[group[line[at]]] / np.abs(value[at])
    own = np.where((own > 0) & (own >= company[column[at]] / 2), 1 / own, 0.0)
    company = np.maximum(company, np.nan_to_num(1 / largest(column[at], own, len(x)), posinf=0.0))

    # One that keeps only dust for company, as a defined variable may, has that of its neighbours.
    at = ~is_whole[column] & (value != 0) & (line > 0)
    groups = np.append(group[line[at]], first + np.arange(len(terms.kind)))
    columns, weights = (
        np.append(column[at], terms.column),
        np.append(np.abs(value[at]), 1.0 * (terms.exponent == 1)),
    )
    weights[is_apart[groups]] = 0.0
    is_pair = np.bincount(groups, minlength=count)[groups] == 2
    is_pair &= np.append(is_target[:first], np.ones(count - first, bool))[groups]
    divisors = np.where(is_pair, weights, largest(groups, weights, count)[groups])
    for _ in range(_LINKS):
        reach = np.nan_to_num(
            largest(groups, weights * company[columns], count)[groups] / divisors, posinf=0.0
        )
        wider = largest(columns, reach, len(x))
        company = np.where(company <= share * wider, wider, company)
    noise = share * lines.magnitudes(company)
    noise += share / NOUGHT * noise_of_whole_rows(line, value, is_whole[column], lines.size)
    return _may_be_dust(program) & (np.abs(lines.offset) <= noise)


def _may_be_dust(program: Program) -> Flags:
    terms = FlatTerms.of(program.terms)
    is_free = np.append(np.ones(program.rows.map.size, bool), terms.kind[terms.owner] < SMOOTH)
    return np.asarray(np.append(False, is_free) & (program.lines.offset != 0))


@np.errstate(all="ignore")
def suspects(program: Program) -> Flags:
    """Lines whose constant looks like noise in the data, and so may explain a conflict.

    It is dust beside the other entries of its own constraint or atom, or beside the line's own
    coefficients. Beside any other constant, it must be no more than rounding.
    """
    lines, rows = program.lines, program.rows
    sizes, (line, _, value) = np.nan_to_num(np.abs(lines.offset), posinf=0.0), lines.entries
    ends = 1 + np.cumsum([rows.map.size, *(terms.body.size for terms in program.terms)])
    group = np.append(1 + np.array([0, *rows.starts]), ends).searchsorted(
        np.arange(lines.size), "right"
    )
    beside = np.maximum(
        largest(group, sizes, group.max() + 1)[group], largest(line, np.abs(value), lines.size)
    )
    most = np.maximum(DUST * beside, ROUNDING * peak(sizes[1:]))
    return _may_be_dust(program) & (np.abs(lines.offset) <= most)


def without(program: Program, is_gone: Flags) -> Program:
    """With no constant in these lines, and the whole side that was meant by 0.58 * 1000."""
    lines, rows = program.lines, program.rows
    offset = np.where(is_gone, 0.0, lines.offset)
    if len(rows.integer):
        (row, column, value), own = rows.map.entries, slice(1, 1 + rows.map.size)
        offset[own] = whole_sides(row, value, np.isin(column, rows.integer), offset[own])
    return program.with_lines(replace(lines, offset=offset))
