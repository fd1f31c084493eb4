"""Lay out a model's equation for ``solver.c``, and call it."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np

from ...codegen.dependencies import NotReducible
from ...data.structure import Array
from ..assembly.degree import has_kinks
from ..assembly.operators import StepForm
from .matrix import Pattern
from .operator import Operator, Rule, address, doubles
from .source import C

# Python sees Ctrl-C only between calls, so each takes about this many unknowns times levels.
_PER_CALL = 1_000_000


class Solver:
    """Solves a residual, or its linearisation. A sweep that fails raises `NotReducible`.

    Attributes
    ----------
    residual
        The `Operator`, which is zero on the prescribed rows.
    seconds
        About how long a solve takes, going by its sizes.
    """

    def __init__(self, steps: StepForm, is_affine: bool, backtracks: bool) -> None:
        context, levels, free = steps.context, steps.context.levels, steps.free[-1]
        dofs, self._symbols, self._count = context.dofs, context.symbols, levels.count
        if not free.any() or (steps.free[levels.solved.start :] != free).any():
            raise NotReducible("it has no unknowns, or other ones at some times")
        rules = Rule.of_form(context, steps.form)
        for table in (table for rule in rules for table in rule.tests):
            table.index = np.where(free[table.index], table.index, -1)
        pattern = Pattern(rules, free)
        self.residual = memory = Operator(context, rules, dofs.size, levels.solved, pattern.places)
        self._library, self._levels_per_call = memory.library, 1 + _PER_CALL // dofs.size

        def in_jacobian(symbol: Any) -> bool:
            return any(rule.function.jacobian_holds(symbol) for rule in rules)

        components = []
        for component in range(dofs.component_count):
            (own,) = np.nonzero(dofs.components == component)
            stride = own[1] - own[0] if len(own) > 1 else 1
            components.append(C.Component(own[0], stride, len(own), 1))
        tables = sum(v.size for rule in rules for table in rule.trials for v in table.values)
        effort = 2 + pattern.work / (10 * pattern.fill + tables)
        iterations = (1 if is_affine else 3) * (2 if levels.steady else 1)
        factorisations = levels.changes if is_affine else iterations / 2
        each = 1e-9 * (0.5 * tables + 1.2 * pattern.fill + 4 * dofs.size)
        self.seconds = float(each * levels.count * (iterations + factorisations * effort))
        self._path = memory.array(C.ITERATIONS * levels.steady, dofs.size)
        self._struct = C.Solver(
            *(memory.address, pattern.struct(memory), len(components), levels.steady),
            is_affine,
            not any(map(in_jacobian, context.state)),
            has_kinks(steps.form, context.state),
            backtracks,
            *(0, 0, 0, 0, memory.integers(list(map(in_jacobian, self._symbols.at_levels)))),
            *(effort, -1, memory.structs(components)),
            *(memory.integers(values, np.int32) for values in (dofs.components, free)),
            *(memory.copy(levels.guesses), memory.zeros(len(self._symbols.at_levels))),
            memory.zeros(2, len(components) ** 2),
            *(memory.zeros(dofs.size) for _ in range(4)),
            *(memory.copy(np.random.default_rng(0).uniform(1, 2, dofs.size)) for _ in range(2)),
            self._path.ctypes.data,
        )
        self._address = ctypes.addressof(self._struct)

    def reload(self) -> None:
        """See `Loadable`."""
        self.residual.reload()

    @property
    def path(self) -> Array:
        """The iterates of the latest steady solve, as rows."""
        return self._path[: self._struct.path_length]

    def march(self, mu: Array, u: Array, guess: Array | None, first: int) -> int:
        """Solve the levels of `u` from `first` on. Return the one that fails, or their number."""
        mu, guess, end = doubles(mu), doubles(guess), first
        while first == end < self._count:
            end = min(first + self._levels_per_call, self._count)
            first = self._library.march(self._address, *map(address, (mu, u, guess)), first, end)
        return first

    def step(self, mu: Array, level: int, data: Array, *states: Array | None) -> Array:
        """Solve one level, given the state before it, and the starts of `Equation.solve_step`."""
        times = [values[level] for values in self._symbols.at_levels.values()]
        arrays = list(map(doubles, (mu, times, u := np.array(data), *states)))
        if not self._library.step(self._address, *map(address, arrays)):
            raise NotReducible("Newton's method failed")
        return u

    def forwards(self, mu: Array, u: Array, loads: Array, shifts: Array | None = None) -> Array:
        """Overwrite a stack of loads with the e of ``B′ e = load − ∂B/∂μ shift``, and return it."""
        return self._sweep(self._library.forwards, mu, u, loads, doubles(shifts))

    def backwards(self, mu: Array, u: Array, loads: Array, gradients: Array | None = None) -> Array:
        """Do the same for ``B′ᵀ p = load``, and add ``−p · ∂B/∂μ`` to the rows of `gradients`."""
        return self._sweep(self._library.backwards, mu, u, loads, gradients)

    def _sweep(self, sweep: Any, mu: Array, u: Array, loads: Array, rows: Array | None) -> Array:
        mu, u = doubles(mu), doubles(u)
        given = address(mu), address(u), len(loads), u.size, address(loads), address(rows)
        if not sweep(self._address, *given):
            raise NotReducible("the linearised equation is singular or not finite")
        return loads
