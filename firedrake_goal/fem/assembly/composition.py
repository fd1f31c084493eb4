"""A QoI with entries that are functions of others, and its derivatives by the chain rule."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...data.structure import Array, Structure
from ...model.qoi.combination import Combination, Directions
from ...model.qoi.outputs import Outputs
from .operators import Memo
from .quantity import Quantity

# The directions in the state are numbered from 0. This one is in the parameters.
_SHIFT = -1


class ComposedQuantity(Quantity):
    """The first rows of `terms`, plus some combinations of the others."""

    def __init__(
        self, terms: Quantity, structure: Structure, combinations: Sequence[Combination]
    ) -> None:
        super().__init__(terms.context, structure, terms.parts)
        self._terms, self.combinations = terms, combinations

    def apply(self, mu: Array, u: Array, *directions: Array, shift: Array | None = None) -> Array:
        """See `Operator`."""
        return self._value(mu, _numbered(directions, shift), self._rows(mu, u, directions, shift))

    def jacobian(
        self, mu: Array, u: Array, *directions: Array, shift: Array | None = None
    ) -> sp.csr_array:
        """See `Quantity`."""
        first, *rest = (
            slope @ self._terms.jacobian(mu, u, *chosen, shift=own)
            for slope, chosen, own in self._chain(mu, u, directions, shift)
        )
        return sum(rest, first)

    def transpose(
        self, mu: Array, u: Array, weights: Array, *directions: Array, shift: Array | None = None
    ) -> Array:
        """See `Operator`."""
        gradient = np.zeros_like(u)
        for slope, chosen, own in self._chain(mu, u, directions, shift):
            gradient += self._terms.transpose(mu, u, weights @ slope, *chosen, shift=own)
        return gradient

    def sensitivity(
        self, mu: Array, u: Array, weights: Array, *directions: Array, shift: Array | None = None
    ) -> Array:
        """See `Operator`."""
        gradient = np.zeros_like(mu)
        for slope, chosen, own in self._chain(mu, u, directions, shift) if self.indices else ():
            gradient += self._terms.sensitivity(mu, u, weights @ slope, *chosen, shift=own)
        return gradient

    def _chain(
        self, mu: Array, u: Array, directions: Sequence[Array], shift: Array | None
    ) -> Iterator[tuple[sp.csr_array, list[Array], Array | None]]:
        """Yield the slope in each derivative of the terms, with that one's directions and shift."""
        rows = self._rows(mu, u, directions, shift)
        for names, slope in self._slopes(mu, _numbered(directions, shift), rows).items():
            chosen = [directions[i] for i in names if i != _SHIFT]
            yield slope, chosen, shift if _SHIFT in names else None

    def _rows(self, mu: Array, u: Array, directions: Sequence[Array], shift: Any) -> Memo:
        """Return the terms' derivatives along any of the directions, computed when first read."""

        def derivative(names: Directions) -> Array:
            chosen = [directions[i] for i in names if i != _SHIFT]
            return self._terms.apply(mu, u, *chosen, shift=shift if _SHIFT in names else None)

        return Memo(derivative)

    def _value(self, mu: Array, names: Directions, rows: Mapping[Directions, Array]) -> Array:
        result = rows[names][: self.structure.size].copy()
        for combination in self.combinations:
            result[combination.entries] += combination.evaluate(combination.along(names), rows)
        return self._finite(mu, result)

    def _slopes(
        self, mu: Array, names: Directions, rows: Mapping[Directions, Array]
    ) -> dict[Directions, sp.csr_array]:
        """Return the matrices that differentiate `_value` in each of `rows`."""
        shape = self.structure.size, self._terms.structure.size
        slopes = {names: sp.eye_array(*shape, format="csr")}
        for combination in self.combinations:
            expression = combination.along(names)
            for symbol in combination.held(expression):
                directions, own = combination.operands[symbol]
                values = combination.evaluate(combination.slope(expression, symbol), rows)
                places = np.r_[combination.entries], np.r_[own]
                matrix = sp.csr_array((self._finite(mu, np.array(values)), places), shape=shape)
                slopes[directions] = matrix + slopes.get(directions, 0)
        return slopes

    def _finite(self, mu: Array, values: Array) -> Array:
        if not np.isfinite(values).all():
            raise self.context.failure(mu, "QoI", "a Derived value or its slope is not finite")
        return values


def _numbered(directions: Sequence[Array], shift: Array | None) -> Directions:
    return tuple(range(0 if shift is None else _SHIFT, len(directions)))


def quantity_of(terms: Quantity, outputs: Outputs) -> Quantity:
    """Return a traced QoI, given its terms."""
    if not outputs.combinations:
        return terms
    return ComposedQuantity(terms, outputs.structure, outputs.combinations)
