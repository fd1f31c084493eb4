"""A QoI whose values and first derivatives come from compiled code."""

from __future__ import annotations

from typing import Self

import numpy as np
import ufl

from ...data.structure import Array
from ...model.expressions import entries_of, expand, is_zero
from ..assembly.context import AssemblyContext
from ..assembly.points import Sensors
from ..assembly.quantity import Part, Quantity
from .gate import Gate, Lazy
from .operator import Operator, Rule, finite


class CompiledQuantity(Quantity):
    """A `Quantity` that tries compiled code first, once `compiled` has been called."""

    def compiled(self, gate: Gate) -> Self:
        """Return it, joined to the other parts of its model."""
        self._gate, self._parts = gate, Lazy(gate, "QoI", lambda: _Parts(self))
        return self

    def apply(self, mu: Array, u: Array, *directions: Array, shift: Array | None = None) -> Array:
        """See `Operator`."""
        if len(directions) + (shift is not None) < 2:
            with self._gate:
                result, direction = np.zeros(self.structure.size), (*directions, None)[0]
                for operator, weights, _ in self._parts().each:
                    rows = operator.apply(np.zeros(weights.shape[1]), mu, u, direction, shift)
                    result += weights @ rows
                return finite(result)
        return super().apply(mu, u, *directions, shift=shift)

    def transpose(
        self, mu: Array, u: Array, weights: Array, *directions: Array, shift: Array | None = None
    ) -> Array:
        """See `Operator`."""
        if not directions and shift is None:
            with self._gate:
                self._pull_back(mu, u, weights, bar := np.zeros(u.shape), None)
                return finite(bar)
        return super().transpose(mu, u, weights, *directions, shift=shift)

    def sensitivity(
        self, mu: Array, u: Array, weights: Array, *directions: Array, shift: Array | None = None
    ) -> Array:
        """See `Operator`."""
        if not directions and shift is None:
            with self._gate:
                self._pull_back(mu, u, weights, None, gradient := np.zeros(len(mu)))
                return finite(gradient)
        return super().sensitivity(mu, u, weights, *directions, shift=shift)

    def _pull_back(self, mu: Array, u: Array, weights: Array, *results: Array | None) -> None:
        for operator, _, transposed in self._parts().each:
            operator.transpose(mu, u, transposed @ weights, *results)


class _Parts:
    """Each part's operator, with the matrix from its rows to the QoI, and the transpose of that."""

    def __init__(self, qoi: Quantity) -> None:
        self.each = []
        for part in (part for part in qoi.parts if part.levels and not is_zero(part.item)):
            operator = Operator(qoi.context, _rules(qoi.context, part), part.width, part.levels)
            self.each.append((operator, part.read_weights, part.read_weights.T.tocsr()))

    def reload(self) -> None:
        for operator, *_ in self.each:
            operator.reload()


def _rules(context: AssemblyContext, part: Part) -> list[Rule]:
    if isinstance(part.item, ufl.Form):
        return Rule.of_form(context, part.item)
    entries = list(map(expand, entries_of(part.item)))
    rows = np.arange(part.width).reshape(-1, len(entries))
    return [Rule(context, Sensors(part.evaluator, len(entries)), np.ones(len(rows)), entries, rows)]
