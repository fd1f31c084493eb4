"""The kernels of a full-order solve, which computes only once what no iteration changes."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

from .graph import Node
from .pointwise import Pointwise, reading


class Staged(Pointwise):
    """A `Pointwise` function times a weight, which follows the known fields in x.

    The kernel ``invariants`` computes all that depends on neither the state nor the time, and
    ``flux`` and ``jacobian`` take its results as their x. The latter returns the fluxes and
    then the slopes. The kernel ``adjoint`` takes a weight for each flux as dw. It returns the
    gradient in each entry of w, and adds to that in each of s.

    Parameters
    ----------
    comm, expressions
        As for `Pointwise`.
    state
        The placeholders of the new state and of the one before.
    fields, parameters, times
        The symbols of each kind.
    """

    def __init__(
        self,
        comm: Any,
        expressions: Sequence[Any],
        state: Sequence[Any],
        fields: Collection[Any],
        parameters: Collection[Any],
        times: Collection[Any],
    ) -> None:
        self._changing, self._parameters = {*state, *times}, {*fields, *parameters}
        super().__init__(comm, expressions, [*state, *fields], [*parameters, *times], state[0])

    def _variables(self, of: Collection[Any]) -> list[Node]:
        inputs = self._inputs["w"] | self._inputs["s"]
        return [variable for (owner, _), variable in inputs.items() if owner in of]

    def _weighted(self, nodes: Sequence[Node]) -> list[Node]:
        weight = self._graph.variable(reading("x", len(self.known)))
        return [self._graph.product(node, weight) for node in nodes]

    def jacobian_holds(self, symbol: Any) -> bool:
        """Tell whether the Jacobian depends on a placeholder or a symbol."""
        return not set(self._variables([symbol])).isdisjoint(self._graph.needed(self._slopes))

    @cached_property
    def invariants(self) -> list[Node]:
        """The entries of the x of ``flux`` and ``jacobian``."""
        uniform = list(self._inputs["s"].values())
        outputs = self._weighted([*self._fluxes, *self._slopes])
        return self._graph.frontier(outputs, self._variables(self._changing), uniform)

    @cached_property
    def source(self) -> str:
        """The C code of the five kernels."""
        graph, fluxes = self._graph, self._weighted(self._fluxes)
        moving = set(self._variables(self._parameters)) | set(self._inputs["w"].values())
        dots = {
            variable: graph.variable("d" + reading(name, position))
            for name in "ws"
            for position, variable in enumerate(self._inputs[name].values())
        }
        total = graph.sum(
            graph.product(flux, graph.variable("d" + reading("w", i)))
            for i, flux in enumerate(fluxes)
        )
        # A reverse sweep would multiply zero by the slope of a branch that is not taken.
        bars = [
            graph.derivatives([total], {variable: graph.one})[0] if variable in moving else None
            for variable in dots
        ]
        for i, bar in list(enumerate(bars))[len(self.states) :]:
            bars[i] = bar and graph.sum([bar, graph.variable(reading("f", i))])
        stored = {node: reading("x", i) for i, node in enumerate(self.invariants)}
        return self._code(
            invariants=(self.invariants, {}),
            flux=(fluxes, stored),
            jacobian=(fluxes + self._weighted(self._slopes), stored),
            tangent=(graph.derivatives(fluxes, {v: dots[v] for v in dots if v in moving}), {}),
            adjoint=([graph.zero if bar is None else bar for bar in bars], {}),
        )
