"""A linearised model on a whole trajectory: its steps, forwards and transposed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from ...data.structure import Array
from ..assembly.context import AssemblyContext
from .direct import LinearSolveFailure
from .nullspace import Nullspace

# A field is round-off if it varies by less than this share of what its neighbours induce.
_LEAST_VARIATION = 1e-6


class Linearisation(ABC):
    """B′ at one state. Level n reads ``Aₙ eₙ + Cₙ ēₙ = bₙ``, and ``eₙ = bₙ`` where prescribed.

    ēₙ is the state before level n.
    """

    def __init__(
        self, context: AssemblyContext, free: Array, nullspace: Nullspace, mu: Array
    ) -> None:
        self.context, self.free, self.nullspace, self.mu = context, free, nullspace, mu
        self.levels, self.dofs = context.levels, context.dofs

    @abstractmethod
    def select(self, level: int) -> None:
        """Make the methods below refer to one level."""

    @abstractmethod
    def product(self, now: Array | None, before: Array | None) -> Array | float:
        """Return ``A now + C before``, where None is zero."""

    @abstractmethod
    def product_transposed(self, weights: Array, lag: int) -> Array | float:
        """Return ``Aᵀ weights`` for `lag` 0, and ``Cᵀ weights`` for `lag` 1."""

    @abstractmethod
    def solve_step(self, b: Array, transposed: bool) -> Array:
        """Solve with A or Aᵀ on the free rows. `b` is zero on the others."""

    def solve_steps(self, loads: Array, transposed: bool) -> Array:
        """Take `solve_step` for a stack of loads."""
        return np.array([self.solve_step(b, transposed) for b in loads])

    def solve_roughly(self, b: Array) -> Array:
        """Take `solve_step` with A, where four digits will do."""
        return self.solve_step(b, False)

    def start_sweep(self) -> None:  # noqa: B027
        """Note that the next steps belong to new loads, so earlier solutions are no guide."""

    @cached_property
    def left_nullspace(self) -> Array:
        """The null vectors of Aᵀ."""
        return self._left_nullspace(self.levels.count - 1)

    def _left_nullspace(self, level: int) -> Array:
        free = self.free[level]

        def transposed(vector: Array) -> Array:
            self.select(level)
            return free * self.product_transposed(free * vector, 0)

        return self.nullspace.left(transposed)

    def solve(self, b: Array) -> Array:
        """Return the trajectory e with ``B′ e = b``."""
        self.start_sweep()
        e = b[:, None].copy()
        for level in self.levels.solved:
            e[level] = self.forward_step(level, e[level], self.levels.before(e, level))
        return e[:, 0]

    def solve_adjoint(self, loads: Array) -> Array:
        """Return the trajectories p with ``B′ᵀ p = load``, for a stack of loads."""
        self.start_sweep()
        p = loads.copy().swapaxes(0, 1)
        for level in reversed(self.levels.solved):
            p[level], passed_back = self.backward_step(level, p[level])
            self.levels.pass_back(p, level, passed_back)
        return p.swapaxes(0, 1)

    def forward_step(self, level: int, loads: Array, befores: Array | None) -> Array:
        """Return a stack of eₙ, from stacks of bₙ and of ēₙ. None is zero."""
        free, left, remove = self.free[level], self.left_nullspace, self.nullspace.remove
        lifts, rest = np.where(free, 0, loads), loads * free
        lifted = self.dofs.any(lifts.any(axis=1))
        with self.reporting("linearised solve", level):
            self.select(level)
            for row in range(len(loads)):
                before = None if befores is None else befores[row]
                rest[row] -= self.product(lifts[row] if lifted[row] else None, before) * free
            solutions = self.solve_steps(remove(rest, left), False)
        return lifts + remove(solutions, self.nullspace.right)

    def backward_step(
        self, level: int, loads: Array, multipliers: bool = True
    ) -> tuple[Array, Array]:
        """Apply the transpose of `forward_step` to a stack of loads.

        Returns
        -------
        adjoints
            pₙ for each load. On the prescribed rows it holds their `multipliers`, or zeros.
        passed_back
            The gradient in the state before, for each load.
        """
        free, left, remove = self.free[level], self.left_nullspace, self.nullspace.remove
        constrained = multipliers and self.dofs.any(not free.all())
        adjoints, passed_back = np.zeros(loads.shape), np.zeros(loads.shape)
        entries = np.flatnonzero(self.dofs.any(loads.any(axis=1)))
        if not entries.size:
            return adjoints, passed_back
        with self.reporting("adjoint solve", level):
            self.select(level)
            unsolved = loads[entries]
            unsolved[:, ~free] = 0
            solutions = self.solve_steps(remove(unsolved, self.nullspace.right), True)
        for entry, p in zip(entries, remove(solutions, left), strict=True):
            adjoints[entry] = p
            if constrained:
                np.copyto(
                    adjoints[entry], loads[entry] - self.product_transposed(p, 0), where=~free
                )
            if level:
                passed_back[entry] -= self.product_transposed(p, 1)
        return adjoints, passed_back

    @contextmanager
    def reporting(self, what: str, level: int) -> Iterator[None]:
        """Turn a failure into a `SolveError` that says where it happened."""
        try:
            yield
        except LinearSolveFailure as error:
            raise self.context.failure(self.mu, what, str(error), level) from None


class LastStep:
    """The Jacobian of a trajectory's last step, on the free rows."""

    def __init__(self, linearisation: Linearisation) -> None:
        self._step, self.free = linearisation, linearisation.free[-1]
        self._left = linearisation.left_nullspace

    def _select(self) -> Linearisation:
        self._step.select(len(self._step.free) - 1)
        return self._step

    def product(self, vector: Array) -> Array:
        """Apply it."""
        return self._select().product(vector, None) * self.free

    def solve(self, load: Array) -> Array:
        """Solve with it, to a few digits at least."""
        step, nullspace = self._select(), self._step.nullspace
        with step.reporting("linearised solve", len(step.free) - 1):
            solution = step.solve_roughly(nullspace.remove(load * self.free, self._left))
        return nullspace.remove(solution, nullspace.right)

    def least_variation(self, sizes: Array) -> Array:
        """Return for each field the variation that may be round-off, for unknowns of some sizes."""
        dofs = self._step.dofs
        first, second = dofs.random((2,), seed=4)
        induced = self.solve(self.product(sizes * first) * second)
        return _LEAST_VARIATION * dofs.field_norms(abs(induced) + sizes)
