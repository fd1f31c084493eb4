"""Solve one nonlinear step: quickly where that is safe, and with Firedrake's solver otherwise.

Newton's method with a Jacobian that is kept is the chord method. The fallback is PETSc's SNES,
through Firedrake's ``NonlinearVariationalSolver``.

Each component of each field converges on its own scale. One that should be zero, such as the
velocity of a fluid at rest, has none. It has converged when its update is no larger than the
effect of rounding the unknowns.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError

from ...data.structure import Array
from ..assembly.context import Pair
from ..assembly.degree import has_kinks, is_affine
from ..assembly.dofs import read, write
from ..assembly.essential import EssentialConditions
from ..assembly.operators import Memo, StepForm
from .direct import ROUND_OFF, LinearSolveFailure, reporting_options
from .nullspace import Nullspace
from .options import Options
from .step_solvers import DirectPreconditioner, StepSolver, reason_of, solver_extras

# Sizes are relative to a component's norm. This error may remain in the whole: estimators are
# compared with true errors to near round-off. From its root on, the rate foretells the next update.
_TOLERANCE = 1e-12
# The same for each component, which is met at little extra cost once the whole has converged.
_COMPONENT_TOLERANCE = 1e-10
# SNES's tolerance on the step, half of the digits. A stalled update of this size may be round-off.
_STEP_TOLERANCE = 1e-8
# A residual that SNES leaves needs no further look if it is this share of its terms.
_BALANCED = 1e-11
# More than Newton's method needs without a line search, and time to descend from SNES's overshoot.
_ITERATIONS, _ITERATIONS_AFTER_SNES = 25, 200
# A Jacobian is kept while it shrinks the update by at least this factor.
_FAST = 0.02
# With a new Jacobian, an update that shrinks by less than this factor has stalled.
_STALLED = 0.5
# One sample of the effect of rounding may be this many times too small.
_NOISE_MARGIN = 30
# A smooth residual is linear along this share of an update, unless round-off hides the change.
_PROBE = 1e-5
# Components whose equations differ in size by this factor mislead a Krylov method's one norm.
_DISPARITY = 1e6
# A residual that has grown by this factor belongs to no root, however small the update is beside a
# state that has run away. It is PETSc's `snes_divergence_tolerance`.
_DIVERGED = 1e4
_NEAR = _TOLERANCE**0.5
# So many small updates in a row are believed, even if the residual does not confirm them.
_DOUBTS = 4


@dataclass
class Iterate:
    """The state of one level, which Newton's method replaces, and the state before it."""

    level: int
    now: Array
    before: Array | None
    #: The states that it has been through.
    path: list[Array] = field(default_factory=list)

    @property
    def pair(self) -> Pair:
        """What the residual reads."""
        return self.now, self.before


class ChordNewton:
    """Newton's method without SNES's overhead, which reuses a Jacobian for as long as it is good.

    A time step starts close to its solution, so most steps need no factorisation at all.
    """

    def __init__(
        self, steps: StepForm, solver: StepSolver, nullspace: Nullspace, linear: bool, fixed: bool
    ) -> None:
        #: Whether the residual is affine, and equal time steps share its exact factors.
        self._fixed = fixed
        self._steps, self._solver, self._nullspace, self._linear = steps, solver, nullspace, linear
        self._dofs = steps.context.dofs
        self._left = nullspace.right
        context = steps.context
        # Without essential conditions, it takes a second step to show that a matrix is singular.
        self._one_step = (
            linear
            and context.levels.steady
            and self._dofs.component_count == 1
            and self._dofs.any(not steps.free.all())
            and is_affine(steps.form, context.state)
        )
        self._has_kinks = has_kinks(steps.form, context.state)
        # How far round-off moves each component's update. It serves the later steps too.
        self._noise: Array | None = None
        # The norm of the residual in each iteration of the last solve.
        self._residuals: list[float] = []
        self._rough = False

    def __call__(self, u: Iterate, reuse: bool, rough: bool = False, keep: bool = False) -> bool:
        """Iterate on ``u.now``, perhaps with the last Jacobian, and tell if that converged.

        With `rough` linear solves it is an inexact Newton method, which keeps its preconditioner.
        It may `keep` the present one, too.
        """
        start, self._rough = Iterate(u.level, u.now, u.before), rough
        tolerance = _COMPONENT_TOLERANCE if rough else _TOLERANCE
        try:
            converged = self._iterate(u, reuse, tolerance, from_snes=False, keep=keep)
        except LinearSolveFailure:
            return False
        return converged and not self._has_run_away(start, u.now)

    def _has_run_away(self, start: Iterate, state: Array) -> bool:
        """Tell whether the residual has grown, and by more than the rounding of `state` explains.

        The Jacobian at the start measures that, since the one at such a state may be of any size.
        """
        if (residual := self._residuals[-1]) <= _DIVERGED * self._residuals[0]:
            return False
        return not residual <= _STEP_TOLERANCE * np.hypot.reduce(self._sizes(start, state)[1])

    def has_escaped(self, start: Iterate, state: Array) -> bool:
        """Tell whether a time step has gone far beyond all that its first residual explains.

        Where a model's coefficients die away, its residual is zero at absurd values too.
        """
        if self._dofs.norm(state) <= _DIVERGED * self._dofs.norm(start.now):
            return False
        residual, change = self._sizes(start, state - start.now)
        return bool(((residual > 0) & (_STEP_TOLERANCE * change > residual.max())).any())

    def finish(self, u: Iterate, tolerance: float) -> bool:
        """Converge the fields that SNES's one norm overlooked, and tell if that succeeded.

        `tolerance` is the user's, or 0.
        """
        start, tolerance, self._rough = u.now, max(_STEP_TOLERANCE, tolerance), False
        if self._is_balanced(u, _BALANCED * tolerance / _STEP_TOLERANCE):
            return True
        try:
            return self._iterate(u, False, tolerance, from_snes=True)
        except LinearSolveFailure:
            # If there is no Newton step from SNES's solution, nothing speaks against that.
            return u.now is start

    def _iterate(
        self, u: Iterate, reuse: bool, tolerance: float, from_snes: bool, keep: bool = False
    ) -> bool:
        norms, marching = self._dofs.norms, u.level > 0 and not from_snes
        largest = norms(u.now)
        previous = np.full_like(largest, np.inf)
        by_component, probed, doubts = from_snes, False, 0
        each = max(tolerance, _COMPONENT_TOLERANCE)
        if not reuse:
            self._noise = None
        self._residuals = residuals = []
        for iteration in range(_ITERATIONS_AFTER_SNES if from_snes else _ITERATIONS):
            state, fresh = u.now, not reuse
            u.path.append(state)
            self._steps.load_pairs(u.level, u.pair)
            if fresh:
                self._solver.update(keep or self._rough and iteration > 0)
                self._left = self._nullspace.left(lambda x: self._solver.product(x, True))
            residual = self._residual(u)
            residuals.append(float(np.hypot.reduce(norms(residual))))
            update = self._update(residual)
            u.now = state - update
            sizes, scales = norms(update), norms(u.now)
            if not np.isfinite(scales).all():
                return False
            if (
                self._one_step
                and self._solver.needs_no_correction
                and (largest <= 2 * scales).all()
            ):
                return True
            # The error of a short step is less than the round-off of the next residual would cause.
            if marching and self._fixed and (sizes <= _FAST * scales).all():
                return True
            # The whole vector converges first. Until then, small components follow the large.
            size, before, scale = np.hypot.reduce([sizes, previous, scales], axis=1)[:, None]
            # A short step after a wild one is no rate of convergence, unless the residual fell too.
            fell = residuals[-1] <= _FAST * min(residuals[:-1], default=np.inf)
            near = tolerance**0.5 if self._rough else _NEAR
            converged, rates = _judge(size, before, scale, tolerance, near * fell)
            small = fresh and bool(size[0] <= _STEP_TOLERANCE * scale[0])
            by_component |= bool(converged.all()) and len(sizes) > 1
            by_component |= small and bool(rates[0] > _STALLED)
            if by_component:
                # A large offset must not hide a component's variation. One that falls to zero is
                # measured by where it started.
                offsets = scales * _TOLERANCE / each
                spreads = norms(self._dofs.centred(u.now))
                scales = np.max([spreads, offsets, tolerance * largest], axis=0)
                converged, rates = _judge(sizes, previous, self._floored(scales, each), each)
                slow = rates > _FAST
                if self._noise is None:
                    slow |= sizes > _NEAR * scales
                if not probed and (slow & ~converged).any():
                    self._noise, probed = self._rounding_effect(u, state, update), True
                    converged, _ = _judge(sizes, previous, self._floored(scales, each), each)
            if converged.all():
                if from_snes and not iteration:
                    u.now = state
                in_doubt = self._has_kinks or self._rough or not (fresh or iteration and fell)
                if from_snes or not in_doubt or self._is_confirmed(u, residual):
                    return True
                if doubts == _DOUBTS:
                    return not self._rough
                reuse, doubts, previous = False, doubts + 1, np.full_like(sizes, np.inf)
                continue
            doubts = 0
            rate = rates[~converged].max()
            if fresh and rate > _STALLED:
                if (small or marching) and self._is_round_off(u, state, update):
                    return True
                if marching:  # A step that wanders could end on another root than the nearest.
                    return False
            known_good = marching or self._linear or rate > 0
            close = bool((sizes <= _FAST**2 * scales).all())
            reuse = rate < _FAST and (known_good or close)
            previous = sizes
        return fresh and self._is_round_off(u, state, update)

    def _residual(self, u: Iterate) -> Array:
        # Near the root, round-off alone would put the residual outside the matrix's range.
        residual = np.where(self._steps.free[u.level], self._steps.vectors[0](), 0)
        return self._nullspace.remove(residual, self._left)

    def _update(self, residual: Array) -> Array:
        solution = (self._solver.solve_roughly if self._rough else self._solver.solve)(residual)
        return self._nullspace.remove(solution, self._nullspace.right)

    def _load(self, u: Iterate, state: Array) -> None:
        self._steps.load_pairs(u.level, (state, u.before))

    def _floored(self, scales: Array, tolerance: float) -> Array:
        if self._noise is None:
            return scales
        return np.maximum(scales, _NOISE_MARGIN * self._noise / tolerance)

    def _rounding_effect(self, u: Iterate, state: Array, update: Array) -> Array:
        """Return how each component's update changes with the last bits of `state`."""
        bits = 8 * np.finfo(float).eps * abs(state * self._dofs.random((), seed=1))
        effects = []
        # A state that lies on a jump of the residual crosses it in one direction only.
        for sign in (1, -1):
            self._load(u, state + sign * bits * self._steps.free[u.level])
            effects.append(self._dofs.norms(self._update(self._residual(u)) - update))
        return np.minimum(*effects)

    def _is_confirmed(self, u: Iterate, before: Array) -> bool:
        """Tell whether an update has halved each component's residual, or left only round-off.

        Its being small proves nothing if the Jacobian is far larger than the one beyond it, as
        where a penalty ends.
        """
        self._load(u, u.now)
        left = self._dofs.norms(self._residual(u))
        if (halved := left <= _STALLED * self._dofs.norms(before)).all():
            return True
        return bool((halved | (left <= ROUND_OFF * self._sizes(u, u.now)[1])).all())

    def _is_balanced(self, u: Iterate, tolerance: float) -> bool:
        """Tell whether each component's residual is a small share of the terms that make it up."""
        # An offset adds to the terms only as much as it adds to their round-off.
        offset = _TOLERANCE / _STEP_TOLERANCE * abs(u.now)
        residual, terms = self._sizes(u, abs(self._dofs.centred(u.now)) + offset)
        return bool((residual <= tolerance * terms).all())

    def has_disparate_scales(self, u: Iterate) -> bool:
        """Tell whether some components' equations are too small to count in one norm over all."""
        sizes = np.maximum(*self._sizes(u, u.now))
        # Across the load, a vector at rest has a residual of round-off.
        floor = ROUND_OFF * sizes.max() * (len(self._dofs.fields) == 1)
        return bool(sizes.max() > _DISPARITY * sizes[sizes > floor].min(initial=np.inf))

    def _sizes(self, u: Iterate, values: Array) -> tuple[Array, Array]:
        """Return the norms of each component's residual, and of its terms for some values."""
        free = self._steps.free[u.level]
        # Random signs keep the terms from cancelling.
        direction = values * self._dofs.random((), seed=2), None
        self._steps.load_pairs(u.level, u.pair, direction)
        residual, terms = (self._dofs.norms(free * self._steps.vectors[k]()) for k in (0, 1))
        return residual, terms

    def _is_round_off(self, u: Iterate, state: Array, update: Array) -> bool:
        """Tell whether an iteration stalls because its residual is nothing but round-off.

        So it is for a field that is zero but added to a constant, as in ``(300 + u)**4 - 300**4``.
        Such a residual does not follow its Jacobian over a tiny step. If so, take `state`.
        """
        norms, product = self._dofs.norms, self._solver.product
        # A rough update need not follow the Jacobian either.
        if self._rough or not (norms(update) <= _NOISE_MARGIN * norms(state)).all():
            return False
        self._load(u, state)
        residual = self._residual(u)
        terms = product(state * self._steps.free[u.level] * self._dofs.random((), seed=2))
        self._load(u, state - _PROBE * update)
        departure = norms(self._residual(u) - (1 - _PROBE) * residual)
        sizes = norms(residual)
        noise = ROUND_OFF * norms(terms)
        hidden = departure >= np.maximum(_PROBE * sizes / 4, noise)
        if not (hidden | (sizes <= noise)).all():
            return False
        u.now = state
        return True


def _judge(
    sizes: Array, previous: Array, scales: Array, tolerance: float, near: float = _NEAR
) -> tuple[Array, Array]:
    """Tell which updates show convergence, and by what factor they shrank from the `previous`.

    An update that is `near` zero foretells the next one.
    """
    with np.errstate(all="ignore"):
        rates = np.where(sizes > 0, sizes / previous, 0)
    foretold = (rates > 0) & (rates < _FAST) & (sizes <= near * scales)
    return sizes * np.where(foretold, rates, 1) <= tolerance * scales, rates


class FiredrakeNewton:
    """Firedrake's nonlinear solver, with the user's options."""

    def __init__(
        self,
        steps: StepForm,
        jacobian: Any,
        essential: EssentialConditions,
        options: Options,
        step_solver: Callable[[], StepSolver] | None = None,
    ) -> None:
        self._step_solver = step_solver
        self._steps = steps
        self._jacobian = jacobian
        self._essential = essential
        self._options = options
        self._boundary_values = fd.Function(steps.context.step.space)
        self._solvers = Memo(self._solver)
        self._path: list[Array] = []

    def __call__(self, u: Iterate, data: Array, careful: bool) -> str | None:
        """Solve for ``u.now``, or leave it and return why that failed.

        A `careful` solve uses a line search. It also moves the boundary by a linear solve and not
        all at once, so that no cell of a solid inverts.
        """
        context = self._steps.context
        self._path.clear()
        write(self._boundary_values, data)
        self._steps.load_pairs(u.level, u.pair)
        if not careful:
            write(context.state[0], np.where(self._steps.free[u.level], u.now, data))
        try:
            with reporting_options(context.step.title):
                self._solvers[careful].solve()
        except ConvergenceError as error:
            cause = reason_of(error)
        else:
            if context.dofs.is_finite(solution := read(context.state[0])):
                u.now, u.path = solution, self._path.copy()
                return None
            cause = "the solution is not finite"
        del self._solvers[careful]  # Its preconditioner may hold NaNs.
        return cause

    def _solver(self, careful: bool) -> Any:
        context = self._steps.context
        problem = fd.NonlinearVariationalProblem(
            self._steps.form,
            context.state[0],
            bcs=self._essential.dirichlet(self._boundary_values),
            J=self._jacobian,
            form_compiler_parameters=context.step.compiler_parameters or None,
        )
        # With the Dirichlet rows in the residual, an inexact linear solver cannot make them drift.
        solver = fd.NonlinearVariationalSolver(
            problem,
            solver_parameters=self._options.nonlinear(careful),
            pre_apply_bcs=False,
            **solver_extras(context, self._options),
        )
        if context.levels.steady:
            # The state is where the residual was last evaluated.
            path, state = self._path, context.state[0]
            solver.snes.setMonitor(lambda *_: path.append(read(state)))
        if self._options.own_factorisation and self._step_solver:
            preconditioner = solver.snes.getKSP().getPC()
            preconditioner.setType("python")
            preconditioner.setPythonContext(DirectPreconditioner(self._step_solver()))
        return solver
