"""A QoI and its derivative at a known state, added up from stored terms."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..codegen.dependencies import NotReducible
from ..data.structure import Array
from ..fem.assembly.quantity import Quantity
from .coefficients import Coefficients
from .rows import Readings
from .terms import Centre, Term, decompose, substitute


class SplitQoI:
    """Q and Q′ as Σ cₖ(μ) Qₖ. The caller checks that its `parts` have no rest."""

    def __init__(self, qoi: Quantity, sampled: Collection[int]) -> None:
        if qoi.combinations:
            raise NotReducible("the QoI is derived from others")
        self._context = context = qoi.context
        known, self._direction = context.placeholders(), context.placeholders()
        self.parts = [
            decompose(
                Readings(context, part, known),
                substitute(context, part.item + part.variations[1], known, self._direction),
                sampled,
                self._direction,
                # The terms can then be summed over the levels once.
                in_terms=context.symbols.at_levels,
            )
            for part in qoi.parts
            if part.levels
        ]
        self._size = qoi.structure.size
        self._terms = [(part.rows, term) for part in self.parts for term in part.terms]
        self.coefficients = Coefficients([t.monomial for _, t in self._terms], context.symbols)

    def values(self, centre: Centre) -> Array:
        """Return Qₖ, with a row for each term."""

        def values() -> Array:
            result = np.zeros((len(self._terms), self._size))
            for entries, (rows, term) in zip(result, self._terms, strict=True):
                readings = np.zeros((self._context.levels.count, rows.part.width))
                readings[rows.levels] = term.offset(centre)
                entries[:] = rows.part.weights @ readings.ravel()
            return result

        return centre.remember((self, "values"), values)

    def jacobian(self, mu: Array, centre: Centre) -> Any:
        """Return Q′ in the flattened trajectory, with a row for each entry."""
        slopes = centre.remember(
            (self, "slopes"), lambda: [self._slope(*term, centre) for term in self._terms]
        )
        parts = [c * slope for c, slope in zip(self.coefficients(mu), slopes, strict=True)]
        return sum(parts[1:], parts[0]) if parts else sp.csr_array((self._size, centre.u.size))

    def _slope(self, rows: Readings, term: Term, centre: Centre) -> Any:
        levels, size = self._context.levels, self._context.dofs.size
        total = sp.csr_array((self._size, centre.u.size))
        for placeholder, slope in term.slopes.items():
            blocks = [sp.csr_array((rows.part.width, size))] * levels.count
            for level in rows.levels:
                blocks[level] = slope.matrix(centre, level)
            matrix = rows.part.weights @ sp.block_diag(blocks, format="csr")
            if placeholder is self._direction[1]:
                matrix = matrix @ sp.kron(levels.before_matrix, sp.eye_array(size))
            total = total + matrix
        return total
