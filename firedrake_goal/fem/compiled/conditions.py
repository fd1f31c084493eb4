"""Prescribed values without Firedrake: copies of the fixed ones, and code for the others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import ufl

from ...codegen.dependencies import NotReducible
from ...data.structure import Array
from ...model.expressions import entries_of, expand
from ..assembly.essential import EssentialConditions
from ..assembly.points import ConstrainedNodes
from .gate import Gate, Lazy
from .operator import Operator, Rule, finite


class CompiledConditions(EssentialConditions):
    """`EssentialConditions` that try compiled code first, once `compiled` has been called."""

    def compiled(self, gate: Gate) -> Self:
        """Return it, joined to the other parts of its model."""
        self._gate, self._data = gate, Lazy(gate, "`bcs` or `initial`", self._build)
        return self

    def _build(self) -> _Data:
        context, operators = self._context, []
        mu, owners = np.ones(context.parameters.size), np.full(self.mask.shape, -1)
        for index, condition in enumerate(self._conditions):
            owners[np.ix_(condition.levels, self._places[condition.bc].rows)] = index
        for index in np.flatnonzero(self._has_parameters).tolist():
            levels = self._conditions[index].levels
            own = owners[levels.start : levels.stop] == index
            if levels.start and len(levels) < len(context.levels.solved) or (own != own[0]).any():
                raise NotReducible("`bcs` takes a parameter, and needs the time as a number")
            nodes = ConstrainedNodes(self, index, levels.start, mu)
            if not nodes.are_points:
                raise NotReducible("the unknowns of a condition are not values at points")
            if len(nodes.rows):
                entries = list(map(expand, entries_of(self.expressions[index])))
                chosen = nodes.components[:, None] == np.arange(len(entries))
                rows = np.where(chosen, nodes.rows[:, None], -1)
                rule = Rule(context, nodes, np.ones(len(rows)), entries, rows)
                operator = Operator(context, [rule], context.dofs.size, levels)
                operators.append((slice(levels.start, levels.stop), operator))
        held = zip(self.expressions, self._has_parameters, strict=True)
        return _Data(self, mu, [ufl.zero() if moves else e for e, moves in held], operators)

    def values(
        self, mu: Array, expressions: Sequence[Any] | None = None, within: range | None = None
    ) -> Array:
        """See `EssentialConditions`."""
        if expressions is None and within is None:
            with self._gate:
                return self.finite_values(mu)
        return super().values(mu, expressions, within)

    def finite_values(self, mu: Array) -> Array:
        """Return `values` from compiled code, or raise `NotReducible`."""
        if not (data := self._data()).is_finite:
            raise NotReducible("a value is not finite")
        return data.added(data.fixed.copy(), mu, None)

    def tangent(self, mu: Array, shift: Array) -> Array:
        """See `EssentialConditions`."""
        with self._gate:
            return self._data().added(np.zeros(self.mask.shape), mu, shift)
        return super().tangent(mu, shift)

    def sensitivity(self, mu: Array, weights: Array, shift: Array | None = None) -> Array:
        """See `EssentialConditions`."""
        if shift is None:
            with self._gate:
                gradient = np.zeros(len(mu))
                for levels, operator in self._data().operators:
                    operator.transpose(mu, None, weights[levels], None, gradient)
                return finite(gradient)
        return super().sensitivity(mu, weights, shift)


class _Data:
    """The `fixed` values, from some expressions, and the `operators` of those that are zero."""

    def __init__(
        self,
        conditions: EssentialConditions,
        mu: Array,
        expressions: list[Any],
        operators: list[tuple[slice, Operator]],
    ) -> None:
        self._evaluate, self.operators = lambda: conditions.values(mu, expressions), operators

    def reload(self) -> None:
        self.fixed, self.is_finite = (values := self._evaluate()), np.isfinite(values).all()
        for _, operator in self.operators:
            operator.reload()

    def added(self, values: Array, mu: Array, shift: Array | None) -> Array:
        for levels, operator in self.operators:
            operator.apply(values[levels], mu, None, None, shift)
        return values
