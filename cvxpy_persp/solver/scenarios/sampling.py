"""Samples of the scenarios. One that weighs more is likelier to be drawn, and stands for fewer."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.tolerances import TINY
from cvxpy_persp.solver.scenarios.structure import Structure


class Sampler:
    """A larger sample holds a smaller one, whatever order the scenarios are in."""

    def __init__(self, tall: Structure) -> None:
        kinks, hubers, lengths = tall.kinks, tall.hubers, np.zeros(len(tall.program.c))
        lengths[kinks.column] = kinks.lengths(tall.lengths)
        # A scenario's share of each sum that it is in.
        of_sums = 1 / (tall.weights @ lengths + TINY) @ tall.weights * lengths
        of_squares = tall.squared.weight * lengths**2
        influences = [
            (of_sums + of_squares / (of_squares.sum() + TINY))[kinks.column],
            hubers.steepness * tall.lengths[hubers.line],
            np.ones(len(tall.rows)),
        ]
        self._tall, rng = tall, np.random.default_rng(0)
        self._odds = [0.5 + 0.5 * len(own) * own / (own.sum() + TINY) for own in influences]
        self._draws = [rng.random(len(own)) for own in influences]

    def sample(self, fraction: float) -> Structure:
        tall, lines = self._tall, self._tall.lines
        chances = [np.minimum(fraction * odds, 1.0) for odds in self._odds]
        drawn = [np.flatnonzero(u < own) for u, own in zip(self._draws, chances, strict=True)]
        kinks = tall.kinks.taken(drawn[0])
        hubers, rows = tall.hubers.taken(drawn[1]), tall.rows[drawn[2]]
        shares: Floats = np.zeros(len(tall.program.c))
        shares[kinks.column], shares[hubers.inside] = (1 / chances[k][drawn[k]] for k in (0, 1))
        is_used = np.append(tall.is_kept, True)
        is_used[np.concatenate([*kinks.line, hubers.line, rows])] = True
        at = is_used[lines.rows]
        blocks = tuple(block.taken(is_used[block.rows]) for block in lines.blocks)
        own = tall.weights
        return replace(
            tall,
            lines=Affine(lines.offset, lines.rows[at], lines.columns[at], lines.values[at], blocks),
            weights=sp.csr_array(
                (own.data * shares[own.indices], own.indices, own.indptr), own.shape
            ),
            squared=tall.squared._replace(weight=tall.squared.weight * shares),
            kinks=kinks,
            hubers=hubers._replace(steepness=hubers.steepness * shares[hubers.inside]),
            rows=rows,
        )
