"""One model as an equation on trajectories: solve it, or linearise it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from ...data.structure import Array
from ...model.expressions import coefficients, is_zero
from ...runtime.errors import SolveError
from ..assembly.context import Pair
from ..assembly.degree import is_affine
from ..assembly.dofs import write
from ..assembly.essential import EssentialConditions
from ..assembly.operators import Memo, Residual, StepForm
from ..assembly.parameter_jacobian import ParameterJacobian
from .direct import ROUND_OFF
from .linearisation import Linearisation
from .newton import ChordNewton, FiredrakeNewton, Iterate
from .nullspace import Nullspace
from .options import Options
from .step_solvers import ConfiguredStepSolver, DirectStepSolver, StepSolver

# The seconds that Firedrake takes for a step of Newton's method, and more for each unknown.
_PER_ITERATION, _PER_UNKNOWN = 5e-4, 3e-6
_NEWTON_STEPS = 3
_NO_STEADY_STATE = (
    ". So it has no steady state, or many, or Newton's method needs a `guess` to find it. "
    "Otherwise pass the initial condition as `initial`"
)


class Equation:
    """A residual together with its solvers."""

    def __init__(self, steps: StepForm, essential: EssentialConditions) -> None:
        self.context = context = steps.context
        self.steps, self.essential, self.free = steps, essential, steps.free
        self.levels, self.dofs, self.mesh = context.levels, context.dofs, context.step.mesh
        self.title = context.step.title
        self.residual = Residual(steps, essential)
        #: For each result of ``steps.only_in``, its derivative in the parameters as a matrix.
        self.parameter_jacobians = Memo(ParameterJacobian)
        model, dofs = context.step.model, context.dofs
        self.nullspace = Nullspace(dofs, model.solver_options)
        self._singular = len(self.nullspace.right) > 0
        prefix = model.solver_options.get("options_prefix")
        self.options = Options(
            self.title, model.solver_parameters, prefix, dofs.has_real_field, self._singular
        )
        #: The user's first guess for a steady state, if there is one.
        guess = context.step.guess
        self.initial = EssentialConditions(context, [guess]) if guess else None
        #: The positions of the parameters that the solution depends on.
        self.indices = context.indices(
            steps.form, *essential.expressions, *(self.initial.expressions if self.initial else ())
        )
        self._typical: Array | None = None
        # What the step solver holds: the Jacobian at a state, or one that will do for a next step.
        self._linearised_at: tuple[Any, list[Array]] | None = None
        self._reusable_for: tuple[bytes, int, float] | None = None
        self._arbitrary_constants: Array | None = None
        self._solved: Iterate | None = None

    def data(self, mu: Array) -> Array:
        """Return a trajectory with the prescribed values, and zeros elsewhere."""
        data = self.essential.values(mu)
        if not self.dofs.is_finite(data):
            raise self.context.failure(mu, "solve", "its `bcs` or `initial` is not finite")
        return data

    def solve(self, mu: Array, guess: Array | None = None) -> Array:
        """Return the solution. Newton's method starts from `guess`, if there is one."""
        u = self.data(mu)
        for level in self.levels.solved:
            u[level] = self.solve_step(mu, level, *self.starts(u, level, guess))
        return u

    def starts(self, u: Array, level: int, guess: Array | None) -> tuple[Any, ...]:
        """Return what `solve_step` takes of a trajectory that is solved before `level`."""
        start = None
        if guess is not None:
            # The error of a guess changes little from one step to the next.
            start = guess[level] + (u[level - 1] - guess[level - 1] if level else 0)
        own = (self.levels.before(u, level, guess=True), u[level - 1]) if level else ()
        return *self.context.pair(u, level), start, *own

    def path_to(self, u: Array) -> Array:
        """Return Newton's iterates as rows, if `u` is the steady solution that was found last."""
        found = self._solved
        if not (self.levels.steady and found) or self.dofs.any((found.now != u[0]).any()):
            return u[:0]
        return np.where(self.free, np.reshape(found.path, (len(found.path), self.dofs.size)), u)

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
        """Return one level of the solution, from its essential data and the state before it.

        Newton's method starts from `guess`, then from the state `extrapolated` from earlier levels,
        and then from the `last` one, which is the safest. Level 0 has the user's first guess.
        """
        self.context.symbols.set_parameters(mu)
        if not level and guess is None:
            guess = self.initial.values(mu)[0] if self.initial else data
        given, fast, safe = ([] if s is None else [s] for s in (guess, extrapolated, last))
        u = self._root(mu, level, data, before, given + fast, given + safe)
        if not (level or self.levels.steady):
            self._require_regular(mu, u)
        return u

    def _root(
        self, mu: Array, level: int, data: Array, before: Any, fast: list[Array], safe: list[Array]
    ) -> Array:
        dt = self.context.symbols.levels.dt[level]
        reuse = self._reusable_for == (mu.tobytes(), level, dt)
        self.forget()
        starts = (np.where(self.free[level], start, data) for start in fast)
        iterates = [Iterate(level, start, before) for start in starts]
        exact, options = self._needs_exact_steps(iterates[0]), self.options
        for u in iterates if exact or options.own_newton and options.converges else ():
            keep = not exact and self._has_typical_preconditioner(mu)
            converged = self._chord_newton(u, reuse and u is iterates[0], not exact, keep)
            if converged and (exact or not self._unfinished(u)):
                self._reusable_for = (mu.tobytes(), level + 1, dt) if level else None
                if exact and self.linear and self._only_dt_in_jacobian:
                    # The adjoint can use the same factors.
                    self._linearised_at = ((False, *self._jacobian_key(mu, level)), [])
                self._solved = u
                return u.now
        if not exact:
            return self._solve_by_snes(mu, level, data, before, safe, plain=True)
        # Unless it is in time, plain Newton has just had its turn.
        return self._solve_by_snes(mu, level, data, before, safe[-1:], level > 0)

    @contextmanager
    def near(self, typical: Array | None) -> Iterator[None]:
        """Expect solves near some parameters. With other inputs, they must be another array."""
        before, self._typical = self._typical, typical
        try:
            yield
        finally:
            self._typical = before

    def _has_typical_preconditioner(self, mu: Array) -> bool:
        """Try to start from the preconditioner of the first guess at the typical parameters.

        Multigrid's set-up can cost as much as the rest of a solve. With that of the last solve, the
        last digits would depend on the order of the solves.
        """
        typical, solver = self._typical, self._step_solver
        if typical is None or not (self.levels.steady and isinstance(solver, ConfiguredStepSolver)):
            return False

        def load() -> None:
            data = self.data(typical)
            guess = (
                np.where(self.free, self.initial.values(typical), data) if self.initial else data
            )
            self.context.symbols.set_parameters(typical)
            self.steps.load(0, guess)

        found = solver.precondition(typical, load)
        self.context.symbols.set_parameters(mu)
        return found

    def _require_regular(self, mu: Array, u: Array) -> None:
        """Refuse a steady state that is one of many, as in an insulated body."""
        load = self.dofs.random((1,), seed=7) * self.free[0]
        try:
            self.linearise_level(mu, 0, (u, None)).forward_step(0, load, None)
        except SolveError:
            cause = f"its matrix is singular there{_NO_STEADY_STATE}"
            raise self.context.failure(mu, "solve", cause, 0) from None

    def _needs_exact_steps(self, start: Iterate) -> bool:
        """Tell whether to try our own iteration with linear solves of full accuracy."""
        if not self.options.own_newton:
            return False
        # Ours refines each iterative linear solve component by component, and SNES's does not.
        return self.options.direct or (
            self.dofs.component_count > 1 and self._chord_newton.has_disparate_scales(start)
        )

    def _solve_by_snes(
        self, mu: Array, level: int, data: Array, before: Any, starts: list[Array], plain: bool
    ) -> Array:
        """Try each start: as the user's options say if `plain`, and then with a line search."""
        for start, careful in product(starts, [False] * plain + [True] * self.options.own_newton):
            u = Iterate(level, start.copy(), before)
            cause = self._newton(u, data, careful) or self._unfinished(u)
            first = Iterate(level, np.where(self.free[level], start, data), before)
            if level and not cause and self._chord_newton.has_escaped(first, u.now):
                cause = "Newton's method ran away. Shorter steps may keep it near the solution"
            if cause is None:
                self._solved = u
                return u.now
        raise self.context.failure(mu, "solve", f"{cause}{self._hint(cause, level)}", level)

    def _unfinished(self, u: Iterate) -> str | None:
        """Converge each field of SNES's solution on its own scale, or say that this failed."""
        options = self.options
        trusted = self.dofs.component_count == 1 and (self.linear or not options.direct)
        as_asked = options.fixed_iterations and not self.linear
        if trusted or as_asked or self._chord_newton.finish(u, options.tolerance):
            return None
        return "the norm of its whole residual fell, but a field has not converged on its own scale"

    def _hint(self, cause: str | None, level: int) -> str:
        if not (level or self.levels.steady):
            return _NO_STEADY_STATE
        if cause and ("NAN" in cause or "not finite" in cause):
            return ". Look for `sqrt`, `ln`, a power or a division at zero, or pass `initial`" + (
                ". Any scheme of second order may overshoot after a sudden change, which shorter "
                "steps or `theta=1` avoid"
            ) * (self.levels.stages > 1)
        if self.levels.steady and not self.essential.bcs and not len(self.nullspace.right):
            return ". It has no `bcs` and no `nullspace`, so it may be singular, or need `initial`"
        return ""

    def linearise(self, mu: Array, u: Array) -> Linearisation:
        """Return B′ at the trajectory `u`, which must not change afterwards."""
        return Reassembled(self, mu, partial(self.context.pair, u), self.levels.count - 1)

    def linearise_level(self, mu: Array, level: int, pair: Pair) -> Linearisation:
        """Return B′ for the steps of one level only."""
        return Reassembled(self, mu, lambda _: pair, level)

    def null_vectors(self, mu: Array) -> Array:
        """Return the user's nullspace or, at the first `mu`, the fields' arbitrary constants."""
        if len(self.nullspace.right):
            return self.nullspace.right
        if self._arbitrary_constants is None:
            dofs, level = self.dofs, self.levels.count - 1
            constants = np.zeros((len(dofs.fields), dofs.size))
            for constant, field in zip(constants, dofs.fields, strict=True):
                constant[field] = 1
            constants = constants[~dofs.any(constants @ ~self.free[level])]
            if len(constants):
                # At a special state, such as zero, a regular model may have a singular Jacobian.
                u = np.broadcast_to(1 + 0.01 * dofs.random((), seed=3), self.free.shape)
                self.linearise(mu, u).select(level)
                product = self.solver_at(mu, level, self.context.pair(u, level)).product
                constants = self.nullspace.annihilated(constants, product, ROUND_OFF)
            self._arbitrary_constants = constants
        return self._arbitrary_constants

    def forget(self) -> None:
        """Drop the factorised Jacobian, because something behind the forms has changed."""
        self._linearised_at = self._reusable_for = None

    @cached_property
    def _jacobian(self) -> Any:
        return self.steps.jacobian(0)

    @cached_property
    def _jacobian_times(self) -> dict[Any, None]:
        """The symbols of time that the Jacobian holds."""
        times = self.context.symbols.at_levels
        return dict.fromkeys(c for c in coefficients([self._jacobian]) if c in times)

    @property
    def _only_dt_in_jacobian(self) -> bool:
        return self._jacobian_times.keys() <= {self.context.symbols.dt}

    def _jacobian_key(self, mu: Array, level: int) -> tuple[Any, ...]:
        times = self.context.symbols.at_levels
        return mu.tobytes(), *(times[symbol][level] for symbol in self._jacobian_times)

    @cached_property
    def _step_solver(self) -> StepSolver:
        bcs = self.essential.dirichlet()
        if self.options.direct:
            return DirectStepSolver(self.context, self._jacobian, bcs, self._singular, self.options)
        return ConfiguredStepSolver(self.context, self._jacobian, bcs, self.free[-1], self.options)

    @cached_property
    def _jacobian_lags(self) -> list[int]:
        """Which states the Jacobian depends on: 0 for the new one, and 1 for the one before."""
        found = coefficients([self._jacobian])
        lags = range(1 if self.levels.steady else 2)
        return [lag for lag in lags if self.context.state[lag] in found]

    @property
    def linear(self) -> bool:
        """Whether each step is linear in its unknown."""
        return 0 not in self._jacobian_lags

    @cached_property
    def is_affine(self) -> bool:
        """Whether it is also without a jump, which its Jacobian would not show."""
        return is_affine(self.steps.form, self.context.state[:1])

    @property
    def seconds(self) -> float:
        """About how long Firedrake takes to solve it, going by its size alone."""
        iterations = self.levels.count * (1 if self.linear else _NEWTON_STEPS)
        return iterations * (_PER_ITERATION + _PER_UNKNOWN * self.dofs.space.dim())

    def solver_at(self, mu: Array, level: int, pair: Pair, rough: bool = False) -> Any:
        """Return the step solver for the loaded state, updated only if the Jacobian is new.

        For `rough` solves it may have the preconditioner of another state.
        """
        rough &= not self.options.direct
        key, known = (rough, *self._jacobian_key(mu, level)), self._linearised_at
        states = [pair[lag] for lag in self._jacobian_lags if pair[lag] is not None]
        if (
            not known
            or known[0] != key
            or self.dofs.any(not all(map(np.array_equal, known[1], states)))
        ):
            self.forget()
            if nearby := rough and self._has_typical_preconditioner(mu):
                self.steps.load_pairs(level, pair)
            self._step_solver.update(nearby)
            self._linearised_at = (key, [state.copy() for state in states])
        return self._step_solver

    @cached_property
    def _chord_newton(self) -> ChordNewton:
        is_constant = self._only_dt_in_jacobian and not self._jacobian_lags
        fixed = self.options.direct and self.is_affine and is_constant
        return ChordNewton(self.steps, self._step_solver, self.nullspace, self.linear, fixed)

    @cached_property
    def _newton(self) -> FiredrakeNewton:
        return FiredrakeNewton(
            self.steps, self._jacobian, self.essential, self.options, lambda: self._step_solver
        )


class Reassembled(Linearisation):
    """B′, assembled from the forms at each level."""

    def __init__(
        self, equation: Equation, mu: Array, pairs: Callable[[int], Pair], last: int
    ) -> None:
        super().__init__(equation.context, equation.free, equation.nullspace, mu)
        self._equation, self._steps, self._pairs, self._last = equation, equation.steps, pairs, last

    @cached_property
    def left_nullspace(self) -> Array:
        """See `Linearisation`."""
        return self._left_nullspace(self._last)

    def select(self, level: int) -> None:
        """See `Linearisation`."""
        self._level, self._pair = level, self._pairs(level)
        self.context.symbols.set_parameters(self.mu)
        self._steps.load_pairs(level, self._pair)

    def product(self, now: Array | None, before: Array | None) -> Array | float:
        """See `Linearisation`."""
        if (now is None and before is None) or is_zero(self._steps.variations[1]):
            return 0.0
        self.context.load_into(self.context.directions[0], (now, before))
        return self._steps.vectors[1]()

    def product_transposed(self, weights: Array, lag: int) -> Array | float:
        """See `Linearisation`."""
        write(self.context.weight, weights)
        return self._steps.transposed[0][lag]()

    def solve_step(self, b: Array, transposed: bool) -> Array:
        """See `Linearisation`."""
        return self._equation.solver_at(self.mu, self._level, self._pair).solve(b, transposed)

    def solve_roughly(self, b: Array) -> Array:
        """See `Linearisation`."""
        # One norm over several fields could leave a small one without any digit.
        if len(self.dofs.fields) > 1 or not self._equation.options.converges:
            return self.solve_step(b, False)
        return self._equation.solver_at(self.mu, self._level, self._pair, True).solve_roughly(b)

    def solve_steps(self, loads: Array, transposed: bool) -> Array:
        """See `Linearisation`."""
        return self._equation.solver_at(self.mu, self._level, self._pair).solve_many(
            loads, transposed
        )
