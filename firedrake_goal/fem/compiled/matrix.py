"""The pattern of a Jacobian, in an order that keeps its factors sparse, for ``lu.c``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ...codegen.structs import Memory
from ...data.structure import Array
from .operator import Rule
from .source import C

# Pivots off the diagonal may make the factors this many times larger.
_ROOM = 6


class Pattern:
    """The entries of a residual's Jacobian whose rows and columns are `free`.

    Attributes
    ----------
    fill, work
        The entries of each factor, and the products that make them, with pivots on the diagonal.
    """

    def __init__(self, rules: Sequence[Rule], free: Array) -> None:
        self._size, unknowns = len(free), np.flatnonzero(free)
        # Spare entries of a table are -1, and so find the last of the ranks.
        self._ranks = np.full(len(free) + 1, -1)
        self._ranks[unknowns] = np.arange(len(unknowns))
        keys = [
            self._keys(rule.tests[test].index[:, None], rule.trials[trial].index[..., None]).ravel()
            for rule in rules
            for test, trial in rule.blocks()
        ]
        columns, rows = np.divmod(np.setdiff1d(np.concatenate([[-1], *keys]), -1), self._size)
        order, counts = _order(self._ranks[rows], columns, len(unknowns))
        self._order, self.fill, self.work = unknowns[order], counts.sum(), counts @ counts
        self._ranks[self._order] = np.arange(len(order))
        self._entries = np.sort(self._keys(rows, unknowns[columns]))

    def _keys(self, rows: Array, columns: Array) -> Array:
        ranks = self._ranks[columns]
        return np.where((self._ranks[rows] < 0) | (ranks < 0), -1, ranks * self._size + rows)

    def places(self, rows: Array, columns: Array) -> Array:
        """Return where some entries lie in the values. One more place takes all the others."""
        keys = self._keys(rows, columns)
        return np.where(keys < 0, len(self._entries), self._entries.searchsorted(keys))

    def struct(self, memory: Memory) -> Any:
        """Return a matrix with this pattern."""
        count, size, (columns, rows) = (
            len(self._order),
            self._size,
            divmod(self._entries, self._size),
        )
        starts, room = columns.searchsorted(np.arange(count + 1)), _ROOM * self.fill + count
        lists = [np.zeros(n) for n in (*[size + 1] * 8, room, room, room)]
        return C.Matrix(
            *(count, room, 0),
            *(memory.integers(a, np.int32) for a in (self._order, self._ranks, starts, rows)),
            *(memory.zeros(len(rows) + 1), memory.copy(np.ones(size))),
            *(memory.integers(a, np.int32) for a in lists),
            *(memory.zeros(n) for n in (room, room, count, size, C.PANEL * size)),
        )


def _order(rows: Array, columns: Array, size: int) -> tuple[Array, Array]:
    """Return a minimum degree order of a pattern, and the entries in each column of its factor."""
    graph = sp.csc_array((np.ones(len(rows)), (rows, columns)), (size, size))
    graph += graph.T
    factors = _factors(graph, "MMD_AT_PLUS_A")
    ranks = factors.perm_c.astype(float)
    # An unknown without a diagonal entry, such as a pressure, gets one from its neighbours.
    for unknown in np.flatnonzero(graph.diagonal() == 0):
        neighbours = factors.perm_c[graph.indices[slice(*graph.indptr[unknown : unknown + 2])]]
        ranks[unknown] = max(ranks[unknown], np.median([*neighbours, ranks[unknown]]) + 0.5)
    if (ranks != factors.perm_c).any():
        first = np.argsort(ranks, kind="stable")
        factors = _factors(graph[first][:, first], "NATURAL")
        order = first[np.argsort(factors.perm_c)]
    else:
        order = np.argsort(factors.perm_c)
    (lower := factors.L).sort_indices()
    counts, heights = np.diff(lower.indptr), [0] * size
    parents, lengths = lower.indices[lower.indptr[:-1] + (counts > 1)].tolist(), counts.tolist()
    for column, parent in enumerate(parents):
        if parent > column:
            is_joined = parent == column + 1 and lengths[column] == lengths[parent] + 1
            heights[parent] = max(heights[parent], heights[column] + (not is_joined))
    # Columns of one height in the elimination tree do not wait for each other, so the processor
    # overlaps them.
    return order[np.argsort(heights, kind="stable")], counts


def _factors(graph: sp.csc_array, order: str) -> Any:
    """Factorise a matrix with the pattern of a graph, in which no entry cancels."""
    dominant = sp.csc_array(sp.diags_array(1.01 * graph.sum(axis=0) + 1e-3) - graph)
    return splu(dominant, order, 0, 1, 1, {"SymmetricMode": True})
