"""Continuous programs in place of an integer one: a restriction, and a relaxation."""

from dataclasses import replace

import numpy as np

from cvxpy_persp.check import dust
from cvxpy_persp.check.rotated_cones import RotatedCones
from cvxpy_persp.core.affine import Affine, without_rounding
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.program import Program
from cvxpy_persp.core.tolerances import NOUGHT

_BIG_M = 1e5  # times the other coefficients of its row


def with_integers_fixed(program: Program, x: Floats) -> Program:
    """They become constants, so that no big M remains, and close the cones that they switch off."""
    integer, n = program.rows.integer, len(program.c)
    program = dust.without(program, dust.is_dust(program, np.nan_to_num(x[:n]), NOUGHT))
    program = cones.closed(x) if (cones := RotatedCones.of(program)) else program
    place = np.full(n, -1)
    place[integer] = np.arange(len(integer))
    lines = program.lines.substituted(place, Affine.constant(x[integer]))
    held = np.where(place >= 0, x[:n], 0.0)
    offset = without_rounding(program.lines.at(held), program.lines.inexact_magnitudes(held))
    lines = replace(lines, offset=offset)
    return program.with_lines(lines).with_fixed(integer, x).relaxed()


def without_big_m(program: Program) -> Program:
    """The continuous relaxation, less the rows whose big M would only spoil its numbers."""
    rows, (row, column, value) = program.rows, program.rows.map.entries
    peaks = np.zeros((2, rows.map.size))
    np.maximum.at(peaks, (1 * np.isin(column, rows.integer), row), np.abs(value))
    kept = np.flatnonzero((peaks[0] == 0) | (peaks[1] <= _BIG_M * peaks[0]))
    rows = replace(rows, map=rows.map.taken(kept), is_equality=rows.is_equality[kept], starts=())
    return replace(program, rows=rows).relaxed()
