"""The rows of a trajectory that Dirichlet and initial conditions prescribe."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl

from ...data.structure import Array
from ...model.conditions import Condition
from ...model.expressions import is_zero
from .context import AssemblyContext
from .dirichlet import Constraint
from .dofs import Dofs, read, write
from .interpolation import TransposedUpdate, split_by_field, updater


class _Place:
    """The rows that one condition sets, and how an expression gets there."""

    def __init__(self, context: AssemblyContext, bc: Any) -> None:
        self._context, space = context, context.step.space
        self.constraint = None if bc is None else Constraint(bc, space)
        self._target = fd.Function(self.constraint.space if self.constraint else space)
        self.rows = self._source = np.arange(context.dofs.size)
        if self.constraint:
            # Numbered values show where Firedrake puts each, also for components of fields.
            write(self._target, 1 + np.arange(len(read(self._target))))
            marked = fd.Function(space)
            self.constraint.with_value(self._target).apply(marked)
            marks = read(marked)
            self.rows = np.flatnonzero(marks)
            self._source = marks[self.rows].astype(int) - 1
        self._updates: dict[Any, Callable[[], Any]] = {}
        self._gradients: dict[Any, list[Callable[[], Array]]] = {}

    def values(self, expression: Any) -> Array | float:
        if is_zero(expression):
            return 0.0
        if expression not in self._updates:
            self._updates[expression] = updater(expression, self._target)
        self._updates[expression]()
        return read(self._target)[self._source]

    def sensitivity(self, expression: Any, weights: Array) -> Array:
        """Return the gradient of ``weights · values(expression)`` in the parameters."""
        if expression not in self._gradients:
            parts = split_by_field(expression, self._target.function_space())
            self._gradients[expression] = [
                self._context.gradient_assembler(part, transposed.assembler)
                for part, (transposed, _) in zip(parts, self._transposes, strict=True)
            ]
        spread = np.zeros_like(read(self._target))
        spread[self._source] = weights
        for transposed, rows in self._transposes:
            transposed.load(spread[rows])
        return np.sum([gradient() for gradient in self._gradients[expression]], axis=0)

    @cached_property
    def _transposes(self) -> list[tuple[TransposedUpdate, slice]]:
        space = self._target.function_space()
        pairs = zip(space, Dofs(space).fields, strict=True)
        return [(TransposedUpdate(field.collapse()), rows) for field, rows in pairs]


class EssentialConditions:
    """The values of some conditions, as a function of the parameters."""

    def __init__(self, context: AssemblyContext, conditions: Sequence[Condition]) -> None:
        self._context, self._conditions = context, conditions
        self.expressions = [condition.expression for condition in conditions]
        self._places = {bc: _Place(context, bc) for bc in dict.fromkeys(c.bc for c in conditions)}
        #: The user's Dirichlet conditions.
        self.bcs = [bc for bc in self._places if bc is not None]
        #: Which entries of a trajectory are prescribed.
        self.mask = context.zeros().astype(bool)
        for condition in conditions:
            self.mask[np.ix_(condition.levels, self._places[condition.bc].rows)] = True
        self._varies = [context.varies(expression) for expression in self.expressions]
        #: The positions of the parameters in them.
        self.indices = context.indices(*self.expressions)
        self._has_parameters = [bool(context.used(e)) for e in self.expressions]

    @classmethod
    def of(cls, context: AssemblyContext) -> Self:
        """Return the conditions of a context's own model.

        As in Firedrake, a restricted space keeps its first values where no condition sets them.
        """
        step = context.step
        given, held = cls(context, step.conditions), []
        initial = step.guess or next((c for c in step.conditions if c.bc is None), None)
        for index, field in enumerate(step.model.space):
            if not field.boundary_set:
                continue
            bc = fd.DirichletBC(field, 0, tuple(sorted(field.boundary_set, key=str)))
            if context.dofs.any(not given.mask[-1, _Place(context, bc).rows].all()):
                value = ufl.zero(field.value_shape)
                if initial and not is_zero(value := initial.expression):
                    value = ufl.replace(value, {context.symbols.time: context.levels.time[0]})
                    value = split_by_field(value, step.space)[index]
                held.append(Condition(bc, context.levels.solved, value))
        return cls(context, [*held, *step.conditions]) if held else given

    def values(
        self, mu: Array, expressions: Sequence[Any] | None = None, within: range | None = None
    ) -> Array:
        """Return a trajectory with the prescribed values, and zeros elsewhere.

        `expressions` stand in for the conditions' own, such as their derivatives. With `within`,
        the trajectory has values at those levels only, and ends there.
        """
        symbols, within = self._context.symbols, within or range(self._context.levels.count)
        result = np.zeros((within.stop, self._context.dofs.size))
        symbols.set_parameters(mu)
        for condition, expression, varies in zip(
            self._conditions, expressions or self.expressions, self._varies, strict=True
        ):
            place, own = self._places[condition.bc], condition.levels
            levels = range(max(own.start, within.start), min(own.stop, within.stop))
            if varies or not levels:
                for level in levels:
                    symbols.set_level(level)
                    result[level, place.rows] = place.values(expression)
            else:
                result[levels.start : levels.stop, place.rows] = place.values(expression)
        return result

    def tangent(self, mu: Array, shift: Array) -> Array:
        """Return the derivative of `values` along the parameter vector `shift`."""
        self._context.set_shift(shift)
        return self.values(mu, self._derivatives)

    def sensitivity(self, mu: Array, weights: Array, shift: Array | None = None) -> Array:
        """Return the gradient of ``weights · values``, or of ``weights · tangent``, in `mu`."""
        gradient, symbols = np.zeros_like(mu), self._context.symbols
        if not any(self._has_parameters):
            return gradient
        symbols.set_parameters(mu)
        if shift is not None:
            self._context.set_shift(shift)
        expressions = self.expressions if shift is None else self._derivatives
        weights = weights.copy()
        for i, condition in reversed(list(enumerate(self._conditions))):
            place, levels = self._places[condition.bc], condition.levels
            own = weights[levels.start : levels.stop, place.rows]
            # A later condition overrides the earlier ones.
            weights[levels.start : levels.stop, place.rows] = 0
            if not (self._has_parameters[i] and self._context.used(expressions[i])):
                continue
            for level, row in zip(levels, own if self._varies[i] else [own.sum(0)], strict=False):
                symbols.set_level(level)
                gradient += place.sensitivity(expressions[i], row)
        return gradient

    @cached_property
    def _derivatives(self) -> list[Any]:
        return [self._context.in_parameters(expression) for expression in self.expressions]

    def dirichlet(self, source: Any = None) -> list[Any]:
        """Return conditions on the same nodes, with values from the ``Function`` `source` or 0."""
        constraints = (place.constraint for place in self._places.values())
        return [constraint.condition(source) for constraint in constraints if constraint]
