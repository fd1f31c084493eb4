"""One model as an equation on trajectories: solve it, or linearise it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError

from ..modelling.expressions import is_zero
from ..structure import Array
from .direct import LinearSolveFailure
from .dofs import read, write
from .frame import Frame
from .linearisation import Linearisation
from .nullspace import Nullspace
from .operators import Memo, Residual, StepForm
from .options import Options
from .prescribed import Prescribed
from .step_solvers import ConfiguredStepSolver, DirectStepSolver, reason_of, solver_extras

_CHORD_TOLERANCE = 1e-12
_CHORD_ITERATIONS = 12
# Assemble a new Jacobian when an iteration shrinks the update by less than this factor.
_SLOW = 0.02


class Equation:
    """A residual together with its solvers."""

    def __init__(self, steps: StepForm, prescribed: Prescribed) -> None:
        self.frame = frame = steps.frame
        self.steps, self.prescribed, self.free = steps, prescribed, steps.free
        self.residual = Residual(steps, prescribed)
        self.options = Options(frame.step.model.solver_parameters, frame.dofs.has_real_field)
        self.nullspace = Nullspace(frame.dofs, frame.step.model.solver_options)
        self._guess = frame.step.guess and Prescribed(frame, [frame.step.guess])
        #: The positions of the parameters that the solution depends on.
        self.indices = frame.indices(
            steps.form, *prescribed.expressions, *(self._guess.expressions if self._guess else ())
        )
        self._boundary_values = fd.Function(frame.step.space)
        self._newton = Memo(self._nonlinear_solver)
        self._linearised_at: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, frame: Frame) -> Equation:
        """Return the equation of a frame's own model."""
        prescribed = Prescribed(frame, frame.step.conditions)
        return cls(StepForm(frame, frame.step.form, ~prescribed.mask), prescribed)

    @property
    def needs_guess(self) -> bool:
        """Whether `solve` has a use for a guess."""
        return self.frame.levels.steady and not self._guess

    def solve(self, theta: Array, guess: Array | None = None) -> Array:
        """Return the solution. Newton's method starts from `guess`, if there is one."""
        data = self.prescribed.values(theta)
        if not self.frame.dofs.is_finite(data):
            raise self.frame.failure(theta, "solve", "its `bcs` or `initial` is not finite")
        if guess is None and self._guess:
            guess = self._guess.values(theta)
        u = data.copy() if guess is None else guess.copy()
        if not self.frame.levels.steady:
            u[0] = data[0]
        self.frame.symbols.set_parameters(theta)
        self.forget()
        chord = self.options.direct and self.options.own_newton and guess is None
        stale = True
        for level in self.frame.levels.solved:
            if level and chord:
                ahead = (u[level - 1] - u[level - 2]) if level > 2 else 0
                u[level] = np.where(self.free[level], u[level - 1] + ahead, data[level])
                stale = not self._chord_step(level, u, stale)
                if not stale:
                    continue
            if level and guess is None:
                u[level] = u[level - 1]
            self._newton_step(level, theta, u, data[level])
        return u

    def linearise(self, theta: Array, u: Array) -> Linearisation:
        """Return B′ at the state `u`, which must not change afterwards."""
        return _Reassembled(self, theta, u)

    def forget(self) -> None:
        """Drop the factorised Jacobian, because something behind the forms has changed."""
        self._linearised_at = None

    @cached_property
    def _jacobian(self) -> Any:
        return self.steps.jacobian(0)

    @cached_property
    def _jacobian_varies(self) -> bool:
        return self.frame.varies(self._jacobian)

    @cached_property
    def _step_solver(self) -> DirectStepSolver | ConfiguredStepSolver:
        bcs = self.prescribed.dirichlet()
        if self.options.direct:
            return DirectStepSolver(self.frame, self._jacobian, bcs)
        return ConfiguredStepSolver(self.frame, self._jacobian, bcs, self.options)

    def solver_at(self, theta: Array, u: Array, level: int) -> Any:
        """Return the step solver for the loaded state, updated only if the Jacobian is new."""
        key = (theta.tobytes(), level if self._jacobian_varies else 0)
        if not (
            self._linearised_at and self._linearised_at[0] is u and self._linearised_at[1] == key
        ):
            self.forget()
            self._step_solver.update()
            self._linearised_at = (u, key)
        return self._step_solver

    def _chord_step(self, level: int, u: Array, stale: bool) -> bool:
        """Iterate with an earlier step's Jacobian, and tell whether that converged quickly.

        A time step starts close to its solution, so this saves most factorisations.
        """
        dofs, solver, previous = self.frame.dofs, self._step_solver, np.inf
        for _ in range(_CHORD_ITERATIONS):
            self.steps.load(level, u)
            if stale:
                solver.update()
            try:
                update = solver.solve(np.where(self.free[level], self.steps.vectors[0](), 0))
            except LinearSolveFailure:
                return False
            update = self.nullspace.remove(update, self.nullspace.right)
            u[level] -= update
            size, tolerance = dofs.norm(update), _CHORD_TOLERANCE * dofs.norm(u[level])
            rate = size / previous
            if size <= tolerance or (0 < rate < _SLOW and size * rate <= tolerance):
                return True
            if not rate < 0.5:
                return False
            stale, previous = rate > _SLOW, size
        return False

    def _newton_step(self, level: int, theta: Array, u: Array, data: Array) -> None:
        write(self._boundary_values, data)
        for line_search in (False, True) if self.options.own_newton else (False,):
            self.steps.load(level, u)
            try:
                self._newton[line_search].solve()
            except ConvergenceError as error:
                cause = reason_of(error)
            else:
                solution = read(self.frame.state[0])
                if self.frame.dofs.is_finite(solution):
                    u[level] = solution
                    return
                cause = "the solution is not finite"
            del self._newton[line_search]  # Its preconditioner may hold NaNs.
        raise self.frame.failure(theta, "solve", cause, level)

    def _nonlinear_solver(self, line_search: bool) -> Any:
        problem = fd.NonlinearVariationalProblem(
            self.steps.form,
            self.frame.state[0],
            bcs=self.prescribed.dirichlet(self._boundary_values),
            J=self._jacobian,
            form_compiler_parameters=self.frame.step.compiler_parameters or None,
        )
        # The second try moves the boundary with a linear solve, which keeps cells from inverting.
        return fd.NonlinearVariationalSolver(
            problem,
            solver_parameters=self.options.nonlinear(line_search),
            pre_apply_bcs=not line_search,
            **solver_extras(self.frame),
        )


class _Reassembled(Linearisation):
    """B′, assembled from the forms at each level."""

    def __init__(self, equation: Equation, theta: Array, u: Array) -> None:
        super().__init__(equation.frame, equation.free, equation.nullspace, theta)
        self._equation, self._steps, self._u = equation, equation.steps, u

    def select(self, level: int) -> None:
        self._level = level
        self.frame.symbols.set_parameters(self.theta)
        self._steps.load(level, self._u)

    def product(self, now: Array | None, before: Array | None) -> Array | float:
        if (now is None and before is None) or is_zero(self._steps.variations[1]):
            return 0.0
        for placeholder, values in zip(self.frame.directions[0], (now, before), strict=True):
            write(placeholder, 0 if values is None else values)
        return self._steps.vectors[1]()

    def product_transposed(self, weights: Array, lag: int) -> Array | float:
        write(self.frame.weight, weights)
        return self._steps.transposed[0][lag]()

    def solve_step(self, b: Array, transposed: bool) -> Array:
        return self._equation.solver_at(self.theta, self._u, self._level).solve(b, transposed)
