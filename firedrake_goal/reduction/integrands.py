"""The rest of a decomposition as pointwise functions, and the scalars that those take."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..affine.separation import Monomial
from ..affine.terms import Decomposition, sampled_symbols
from ..codegen.dependencies import NotReducible
from ..codegen.pointwise import Pointwise, Slot, scalar_value
from ..data.structure import Array
from ..fem.assembly.context import AssemblyContext
from ..fem.assembly.dofs import write
from ..fem.assembly.points import PointSet, QuadraturePoints, Sensors
from ..model.expressions import is_zero
from ..runtime.errors import ModelError
from ..runtime.memory import require_memory

#: The name of a system, and 0 for its state at a time level or 1 for the state before.
Source = tuple[str, int]


class Scalars:
    """The scalars of a reduced model: the sampled parameters, constants, and the times."""

    def __init__(self, mu: Array, targets: Array) -> None:
        self.mu, self.targets = mu, targets.tolist()
        self._positions: dict[Any, int] = {}
        self._constants: list[float] = []
        self._monomials: dict[Monomial, int] = {}
        #: The symbols of time of all models, with their values at each level.
        self.times: dict[Any, Array] = {}

    def sampled(self, context: AssemblyContext) -> list[Any]:
        """Return the symbols of one model's sampled parameters."""
        symbols = context.symbols
        if symbols.time not in self.times:
            self.times |= symbols.at_levels
            self._positions |= {(s, ()): -1 - i for i, s in enumerate(self.times)}
            for symbol, index in symbols.index.items():
                if index in self.targets:
                    self._positions[symbol, ()] = self.targets.index(index)
            symbols.set_parameters(self.mu)
        return sampled_symbols(context, self.targets)

    def positions(self, function: Pointwise) -> list[int]:
        """Return where a function's scalars lie. Those of the times count from the end."""
        for coefficient, component in function.scalars:
            if (coefficient, component) not in self._positions:
                self._positions[coefficient, component] = len(self.targets) + len(self._constants)
                self._constants.append(scalar_value(coefficient, component))
        return [self._positions[key] for key in function.scalars]

    def values(self, mu: Array, level: int = 0) -> Array:
        """Return all scalars at one time level."""
        times = [values[level] for values in reversed(self.times.values())]
        return np.concatenate([mu[self.targets], self._constants, times])

    def coefficient(self, monomial: Monomial) -> int:
        """Return the position of a term's coefficient."""
        return self._monomials.setdefault(monomial, len(self._monomials))

    @property
    def monomials(self) -> list[Monomial]:
        """The coefficients of all terms."""
        return list(self._monomials)


class Integrand:
    """A pointwise function at some points, with the means to tabulate its inputs there."""

    def __init__(
        self,
        context: AssemblyContext,
        points: PointSet,
        function: Pointwise,
        sources: Mapping[Any, Source],
        scalars: Scalars,
    ) -> None:
        self.context, self.points, self.function = context, points, function
        self.scalar_positions, self._mu = scalars.positions(function), scalars.mu
        self._sources = {placeholder: sources[placeholder] for placeholder, _ in function.states}
        #: The system, the lag and the slot of each state value.
        self.states = [(*sources[placeholder], slot) for placeholder, slot in function.states]
        self._slots = list(dict.fromkeys([*(slot for *_, slot in self.states), *function.tests]))

    @cached_property
    def known(self) -> Array:
        """The known fields, with a column for each point."""
        self.context.symbols.set_parameters(self._mu)
        return np.ascontiguousarray(self.points.evaluator(self.function.known)())

    @cached_property
    def weights(self) -> Array:
        """The weight of each point, which is 1 for a sensor."""
        if isinstance(self.points, QuadraturePoints):
            return self.points.weights
        return np.ones(self.known.shape[1])

    @cached_property
    def _evaluate(self) -> tuple[Any, Callable[..., Array]]:
        function = fd.Function(self.context.step.space)
        return function, self.points.evaluator([slot.of(function) for slot in self._slots])

    def tabulate(self, vectors: Array, points: Array | None = None) -> dict[Slot, Array]:
        """Return each slot's values at some `points` or all, with a row for each vector."""
        function, evaluate = self._evaluate
        shape = len(self._slots), len(vectors), len(self.weights if points is None else points)
        try:
            what = "its tables at the quadrature points"
            require_memory(2 * 8.0 * math.prod(shape), what, "", self.context.dofs.comm)
        except ModelError as refusal:
            raise NotReducible(str(refusal).rstrip(". ")) from None
        tables = np.empty(shape)
        for row, vector in enumerate(vectors):
            write(function, vector)
            tables[:, row] = evaluate() if points is None else evaluate(points)
        return dict(zip(self._slots, tables, strict=True))

    @cached_property
    def _assemble(self) -> Callable[[], Any]:
        assert isinstance(self.points, QuadraturePoints)
        return self.context.assembler(ufl.Form([self.points.integral]))

    def integral(self, mu: Array, level: int, state: Callable[[str, int], Array]) -> Any:
        """Assemble the whole integral. `state` gives the vector of each `Source`."""
        self.context.symbols.set_parameters(mu)
        self.context.symbols.set_level(level)
        for placeholder, source in self._sources.items():
            write(placeholder, state(*source))
        return self._assemble()


class Operator:
    """A residual or a part of a QoI: `terms` to project, and `integrands` for the rest.

    Parameters
    ----------
    parts
        Its decomposition.
    sources
        What each placeholder in it stands for.
    scalars
        Collects the scalars and the coefficients.
    unknown
        The placeholder that a residual is solved for.
    """

    def __init__(
        self,
        parts: Decomposition,
        sources: Mapping[Any, Source],
        scalars: Scalars,
        unknown: Any = None,
    ) -> None:
        self.rows, self.sources, rest, context = parts.rows, sources, parts.rest, parts.rows.context
        symbols = [*scalars.sampled(context), *scalars.times]
        #: Each term, after the position of its coefficient.
        self.terms = [(scalars.coefficient(term.monomial), term) for term in parts.terms]
        found: list[tuple[PointSet, list[Any]]] = []
        if isinstance(rest, ufl.Form):
            found += [(p, [p.integral.integrand()]) for p in QuadraturePoints.of(context, rest)]
        elif not is_zero(rest):
            found.append((Sensors(self.rows.part.evaluator, len(rest)), list(rest)))
        self.integrands = [
            Integrand(
                context,
                points,
                Pointwise(context.dofs.comm, items, sources, symbols, unknown),
                sources,
                scalars,
            )
            for points, items in found
        ]
