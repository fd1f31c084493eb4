"""The kernels of a full-order solve, which computes only once what no iteration changes."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property, partial
from typing import Any

from .graph import Node
from .pointwise import Pointwise, reading


class Staged(Pointwise):
    """A `Pointwise` function times a weight.

    Here x holds the address of each row, so that equal rows can be one. The rows are the known
    fields, the weight, and the `invariants`, which depend on neither the state nor the time.
    ``jacobian`` returns the fluxes and then the slopes. ``adjoint`` takes a weight for each flux as
    dw. It returns the gradient in each entry of w, and adds up that in each entry of s.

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

    @cached_property
    def _known(self) -> list[Node]:
        return [self._graph.variable(reading("x", i)) for i in range(len(self.known) + 1)]

    def _weighted(self, nodes: Sequence[Node]) -> list[Node]:
        return [self._graph.product(node, self._known[-1]) for node in nodes]

    def jacobian_holds(self, symbol: Any) -> bool:
        """Tell whether the Jacobian depends on a placeholder or a symbol."""
        return not set(self._variables([symbol])).isdisjoint(self._graph.needed(self._slopes))

    @cached_property
    def invariants(self) -> list[Node]:
        """What the kernel of that name computes."""
        uniform = list(self._inputs["s"].values())
        outputs = self._weighted([*self._fluxes, *self._slopes])
        found = self._graph.frontier(outputs, self._variables(self._changing), uniform)
        return [node for node in found if node not in self._known]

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
        # A reverse sweep would multiply zero by the slope of a branch that is not taken. So all
        # slopes are taken forwards, and many parameters share those in the invariants.
        cut = set(self.invariants) - set(dots)
        shared = {h: graph.derivatives([total], {h: graph.one}, cut)[0] for h in sorted(cut)}

        def bar(variable: Node) -> Node:
            if variable not in moving:
                return graph.zero
            seeds = {variable: graph.one}
            through = map(graph.product, shared.values(), graph.derivatives([*shared], seeds))
            return graph.sum([*graph.derivatives([total], seeds, cut), *through])

        bars, slots = list(map(bar, dots)), len(self.states)
        rows = [*self._known, *self.invariants]
        before = "".join(
            f"  const double *x{i} = ((const double *const *)x)[{i}];\n" for i in range(len(rows))
        )
        stored = {node: f"x{i}[q]" for i, node in enumerate(rows)}
        tangents = graph.derivatives(fluxes, {v: dots[v] for v in dots if v in moving})
        kernel = partial(self._kernel, given=stored, before=before)
        return self._library(
            [
                kernel("invariants", self.invariants, given={x: stored[x] for x in self._known}),
                kernel("flux", fluxes),
                kernel("jacobian", fluxes + self._weighted(self._slopes)),
                kernel("tangent", tangents),
                kernel("adjoint", bars[:slots], summed=bars[slots:]),
            ]
        )
