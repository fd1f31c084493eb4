"""A model that compiled code solves where that pays, and Firedrake wherever that declines."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ...codegen.dependencies import NotReducible
from ...data.structure import Array
from ...runtime.progress import LOGGER
from ..assembly.context import AssemblyContext
from ..assembly.operators import StepForm
from ..solvers.equation import Equation, Reassembled
from ..solvers.linearisation import Linearisation
from .conditions import CompiledConditions
from .gate import Gate, Lazy
from .solver import Solver

# The most unknowns in 1, 2 and 3 dimensions. Beyond them a solve gains less than the tables cost to
# build, and CHOLMOD's dense blocks are quicker for many loads.
_MOST_UNKNOWNS = (20_000, 12_000, 3_500)


class _CompiledForm(StepForm):
    solver: Lazy[Solver]
    gate: Gate

    def apply(self, mu: Array, u: Array, *directions: Array, shift: Array | None = None) -> Array:
        if len(directions) < 2 and shift is None:
            with self.gate:
                residual, result = self.solver().residual, self.context.zeros()
                solved = result[self.context.levels.solved.start :]
                residual.apply(solved, mu, u, directions[0] if directions else None, None)
                return result
        return super().apply(mu, u, *directions, shift=shift)


class CompiledEquation(Equation):
    """The equation of a context's own model.

    Attributes
    ----------
    gate
        What it shares with its compiled conditions and QoIs.
    solver
        Gives the compiled solver, or raises `NotReducible`.
    """

    def __init__(self, context: AssemblyContext) -> None:
        self.gate = gate = Gate(context.step.title)
        self._conditions = essential = CompiledConditions.of(context).compiled(gate)
        steps = _CompiledForm(context, context.step.form, ~essential.mask)
        self.solver = steps.solver = Lazy(
            gate, "residual", lambda: Solver(steps, self.is_affine, self.options.backtracks)
        )
        steps.gate = gate
        super().__init__(steps, essential)
        if guess := context.step.guess:
            self.initial = CompiledConditions(context, [guess]).compiled(gate)
        gate.obstacle = self._obstacle()
        if gate.obstacle:
            LOGGER.debug("%s is not compiled: %s.", self.title, gate.obstacle)
        #: The steady solution that the compiled solver found last.
        self._found: Array | None = None

    def _obstacle(self) -> str:
        dimension = self.mesh.topological_dimension
        most = _MOST_UNKNOWNS[min(max(dimension, 1), 3) - 1]
        if self.dofs.parallel:
            return "its mesh is spread over several ranks"
        if self.dofs.size > most:
            return f"it has more than {most:,} unknowns"
        if len(self.nullspace.right) or self.nullspace.has_left:
            return "it has a nullspace"
        if "quadrature_rule" in self.context.step.compiler_parameters:
            return "it has `form_compiler_parameters` with a quadrature rule"
        if name := self.options.beyond_newton(self.is_affine):
            return f"it has the solver option {name!r}"
        return ""

    @property
    def obstacle(self) -> str:
        """Why Firedrake solves it, if so."""
        try:
            self.solver()
        except NotReducible as cause:
            return str(cause)
        return ""

    def data(self, mu: Array) -> Array:
        """See `Equation`."""
        with self.gate:
            return self._conditions.finite_values(mu)
        return super().data(mu)

    def solve(self, mu: Array, guess: Array | None = None) -> Array:
        """See `Equation`."""
        with self.gate:
            solver, u, level = self.solver(), self.data(mu), self.levels.solved.start
            if not level:
                u[0], level = self.solve_step(mu, 0, *self.starts(u, 0, guess)), 1
            while (level := solver.march(mu, u, guess, level)) < len(u):
                self.gate.require_firedrake()
                u[level] = self._by_firedrake(mu, level, *self.starts(u, level, guess))
                level += 1
            return u
        return super().solve(mu, guess)

    def solve_step(
        self,
        mu: Array,
        level: int,
        data: Array,
        before: Any,
        guess: Array | None = None,
        extrapolated: Array | None = None,
        last: Array | None = None,
    ) -> Array:
        """See `Equation`."""
        if not level and guess is None:
            guess = self.initial.values(mu)[0] if self.initial else data
        with self.gate:
            self._found = self.solver().step(mu, level, data, before, guess, extrapolated, last)
            return self._found
        return self._by_firedrake(mu, level, data, before, guess, extrapolated, last)

    def _by_firedrake(self, mu: Array, level: int, *states: Any) -> Array:
        if self.gate.mode == "either" and not self.obstacle:
            where = self.context.symbols.levels.where(level)
            LOGGER.debug("%s's compiled solve failed%s, so Firedrake goes on.", self.title, where)
        self._found = None
        return super().solve_step(mu, level, *states)

    def path_to(self, u: Array) -> Array:
        """See `Equation`."""
        if self._found is None or not np.array_equal(self._found, u[0]):
            return super().path_to(u)
        return self.solver().path.copy()

    def linearise(self, mu: Array, u: Array) -> Linearisation:
        """See `Equation`."""
        return _Swept(self, mu, u)


class _Swept(Reassembled):
    def __init__(self, equation: CompiledEquation, mu: Array, u: Array) -> None:
        super().__init__(equation, mu, partial(equation.context.pair, u), len(u) - 1)
        self._gate, self._solver, self._u = equation.gate, equation.solver, u

    def solve(self, b: Array) -> Array:
        with self._gate:
            return self._solver().forwards(self.mu, self._u, np.array([b], float, order="C"))[0]
        return super().solve(b)

    def solve_adjoint(self, loads: Array) -> Array:
        with self._gate:
            return self._solver().backwards(self.mu, self._u, np.array(loads, float, order="C"))
        return super().solve_adjoint(loads)
