"""Prescribed values without Firedrake: copies of the fixed ones, and code for the others."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl

from ...codegen.dependencies import NotReducible
from ...data.structure import Array
from ...model.conditions import Condition
from ...model.expressions import coefficients, entries_of, expand
from ..assembly.context import AssemblyContext
from ..assembly.essential import EssentialConditions
from ..assembly.operators import Memo
from ..assembly.points import ConstrainedNodes
from .gate import Gate, Lazy
from .operator import Operator, Rule, finite

# Each takes a compilation, and a call in every solve.
_MOST_FORMULAS = 32


class CompiledConditions(EssentialConditions):
    """`EssentialConditions` that try compiled code first, once `compiled` has been called."""

    def compiled(self, gate: Gate) -> Self:
        """Return it, joined to the other parts of its model."""
        self._gate, self._data = gate, Lazy(gate, "`bcs` or `initial`", self._build)
        return self

    def _build(self) -> _Data:
        mu, owners = np.ones(self._context.parameters.size), np.full(self.mask.shape, -1)
        standing, groups = Memo(lambda _: fd.Constant(0)), dict[Any, list[int]]()
        for index, condition in enumerate(self._conditions):
            owners[np.ix_(condition.levels, self._places[condition.bc].rows)] = index
            if self._has_parameters[index]:
                # `bcs` that need the time as a number give each level a formula with other numbers.
                numbers = {c: standing[i] for i, c in enumerate(_numbers(condition.expression))}
                formula = ufl.replace(condition.expression, numbers)
                groups.setdefault((condition.bc, formula), []).append(index)
        if len(groups) > _MOST_FORMULAS:
            raise NotReducible(f"`bcs` has over {_MOST_FORMULAS} formulas with a parameter")
        formulas = []
        for (_, formula), members in groups.items():
            conditions = [self._conditions[index] for index in members]
            own = np.isin(owners[[n for c in conditions for n in c.levels]], members)
            nodes = ConstrainedNodes(self, members[0], conditions[0].levels.start, mu)
            if not nodes.are_points or (own != own[0]).any():
                raise NotReducible("the unknowns of a condition are not values at fixed points")
            if len(nodes.rows):
                formulas.append(_Formula(self._context, nodes, formula, conditions))
        held = zip(self.expressions, self._has_parameters, strict=True)
        fixed = [ufl.zero() if moves else expression for expression, moves in held]
        return _Data(lambda: self.values(mu, fixed), formulas)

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
        return data.filled(data.fixed.copy(), mu, None)

    def tangent(self, mu: Array, shift: Array) -> Array:
        """See `EssentialConditions`."""
        with self._gate:
            return self._data().filled(np.zeros(self.mask.shape), mu, shift)
        return super().tangent(mu, shift)

    def sensitivity(self, mu: Array, weights: Array, shift: Array | None = None) -> Array:
        """See `EssentialConditions`."""
        if shift is None:
            with self._gate:
                gradient = np.zeros(len(mu))
                for formula in self._data().formulas:
                    formula.operator.transpose(mu, None, weights[formula.entries], None, gradient)
                return finite(gradient)
        return super().sensitivity(mu, weights, shift)


def _numbers(expression: Any) -> list[Any]:
    return [c for c in coefficients([expression]) if isinstance(c, fd.Constant) and not c.ufl_shape]


class _Formula:
    """Some conditions on the same nodes, which differ only in their ``Constant``s."""

    def __init__(
        self,
        context: AssemblyContext,
        nodes: ConstrainedNodes,
        formula: Any,
        conditions: Sequence[Condition],
    ) -> None:
        levels = [level for condition in conditions for level in condition.levels]
        self.entries = np.ix_(levels, nodes.rows)
        self._numbers = [(c.levels, _numbers(c.expression)) for c in conditions]
        values = list(map(expand, entries_of(formula)))
        chosen = nodes.components[:, None] == np.arange(len(values))
        rows = np.where(chosen, np.arange(len(chosen))[:, None], -1)
        rule = Rule(context, nodes, np.ones(len(rows)), values, rows, _numbers(formula))
        self.operator = Operator(context, [rule], len(rows), levels)

    def reload(self) -> None:
        self.operator.reload()
        for levels, numbers in self._numbers:
            self.operator.numbers[levels.start : levels.stop] = list(map(float, numbers))


class _Data:
    """The `fixed` values, and the `formulas` of the others."""

    def __init__(self, evaluate: Callable[[], Array], formulas: Sequence[_Formula]) -> None:
        self._evaluate, self.formulas = evaluate, formulas

    def reload(self) -> None:
        self.fixed = self._evaluate()
        self.is_finite = np.isfinite(self.fixed).all()
        for formula in self.formulas:
            formula.reload()

    def filled(self, values: Array, mu: Array, shift: Array | None) -> Array:
        for formula in self.formulas:
            rows = np.zeros(formula.operator.shape)
            values[formula.entries] = formula.operator.apply(rows, mu, None, None, shift)
        return values
