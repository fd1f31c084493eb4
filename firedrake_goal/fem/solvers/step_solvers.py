"""Solve one linearised step, on the rows that are not prescribed."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError

from ...data.structure import Array
from ...model.geometry.spaces import unrestricted_basis
from ..assembly.context import AssemblyContext
from ..assembly.dofs import read, write
from ..assembly.matrices import MatrixAssembler
from ..assembly.operators import Memo
from .direct import Direct, LinearSolveFailure, reporting_options
from .options import Options

# A solution is refined to this relative residual.
_TOLERANCE = 1e-9
# If refinement stalls above this one, the solver has failed.
_STALLED = 1e-5


class DirectStepSolver(Direct):
    """Assembles the Jacobian for the loaded state, and factorises it."""

    def __init__(
        self,
        context: AssemblyContext,
        jacobian: Any,
        bcs: list[Any],
        singular: bool,
        options: Options,
    ) -> None:
        compiler_parameters = context.step.compiler_parameters
        self._assembler = MatrixAssembler(context.dofs, jacobian, bcs, compiler_parameters)
        super().__init__(self._assembler.matrix, singular, options, context.dofs)

    def update(self) -> None:
        """Linearise about the loaded state."""
        self._assembler.assemble()
        self.refresh()


class DirectPreconditioner:
    """A step solver as a PETSc preconditioner of type ``python``."""

    def __init__(self, solver: StepSolver) -> None:
        self._solver = solver

    def setUp(self, pc: Any) -> None:
        """Linearise about the state that SNES has loaded."""
        self._solver.update()

    def apply(self, pc: Any, b: Any, x: Any) -> None:
        """Solve. A solution that is not finite makes SNES report a failure."""
        try:
            x.array_w[:] = self._solver.solve(b.array_r)
        except LinearSolveFailure:
            x.set(np.nan)
            pc.setFailedReason(pc.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)


class ConfiguredStepSolver:
    """Solves through Firedrake, with the user's own options."""

    needs_no_correction = False

    def __init__(
        self, context: AssemblyContext, jacobian: Any, bcs: list[Any], free: Array, options: Options
    ) -> None:
        self._context, self._bcs, self._free, self._options = context, bcs, free, options
        self._x, self._b = fd.Function(context.step.space), fd.Cofunction(context.step.space.dual())
        self._forms = Memo(lambda transposed: fd.adjoint(jacobian) if transposed else jacobian)
        self._solvers = Memo(self._solver)
        self._products = Memo(
            lambda transposed: context.assembler(
                fd.action(self._forms[transposed], self._x), context.step.compiler_parameters
            )
        )

    def update(self) -> None:
        """Linearise about the loaded state."""
        for solver in self._solvers.values():
            solver.invalidate_jacobian()

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """Solve with the Jacobian or its transpose."""
        norm = self._context.dofs.norm
        x, residual, whole = np.zeros_like(b), b, norm(b)
        if not np.isfinite(size := whole):
            raise LinearSolveFailure("the residual is not finite")
        # The user's tolerances may suit inexact Newton steps only, so the answer is refined.
        while size > _TOLERANCE * whole:
            x += self._solve_once(residual / size, transposed) * size
            residual = b - self.product(x, transposed)
            previous, size = size, norm(residual)
            if not size < 0.9 * previous:
                break
        if not size <= _STALLED * whole:
            raise LinearSolveFailure(f"its relative residual stalls at {size / whole:.1g}")
        return self._refine_small_components(x, b, residual, transposed)

    def solve_many(self, loads: Array, transposed: bool = False) -> Array:
        """Solve for each row of `loads`."""
        return np.array([self.solve(b, transposed) for b in loads])

    def _refine_small_components(
        self, x: Array, b: Array, residual: Array, transposed: bool
    ) -> Array:
        """Refine until each component's equations hold, however small they are beside others."""
        dofs = self._context.dofs
        sizes, loads = dofs.norms(residual), dofs.norms(b)
        while len(sizes) > 1 and (sizes > _TOLERANCE * loads).any():
            # Rows without a load are measured by their terms, which random signs keep apart.
            terms = dofs.norms(self.product(x * dofs.random((), seed=2), transposed))
            behind = sizes > _TOLERANCE * np.maximum(loads, terms)
            if not behind.any():
                break
            # The others' round-off would hide these rows from the solver.
            load = residual * behind[dofs.components]
            size = dofs.norm(load)
            try:
                better = x + self._solve_once(load / size, transposed) * size
            except LinearSolveFailure:
                break
            residual = b - self.product(better, transposed)
            previous, sizes = sizes, dofs.norms(residual)
            if not (sizes < 0.9 * previous)[behind].all():
                break
            x = better
        return x

    def product(self, x: Array, transposed: bool = False) -> Array:
        """Apply the Jacobian or its transpose."""
        write(self._x, x)
        return self._products[transposed]() * self._free

    def _solve_once(self, b: Array, transposed: bool) -> Array:
        write(self._b, b)
        write(self._x, 0)
        try:
            with reporting_options(self._options.title):
                self._solvers[transposed].solve()
        except ConvergenceError as error:
            del self._solvers[transposed]  # Its preconditioner may hold NaNs.
            raise LinearSolveFailure(reason_of(error)) from error
        return read(self._x) * self._free

    def _solver(self, transposed: bool) -> Any:
        extras = solver_extras(self._context, self._options)
        extras["appctx"].setdefault("state", self._context.state[0])
        if transposed:
            right = extras.get("nullspace")
            extras["nullspace"] = extras.get("transpose_nullspace") or right
            extras["transpose_nullspace"] = right
        problem = fd.LinearVariationalProblem(
            self._forms[transposed],
            self._b,
            self._x,
            bcs=self._bcs,
            form_compiler_parameters=self._context.step.compiler_parameters or None,
            constant_jacobian=True,
        )
        return fd.LinearVariationalSolver(
            problem, solver_parameters=self._options.linear(), **extras
        )


StepSolver = DirectStepSolver | ConfiguredStepSolver


def solver_extras(context: AssemblyContext, options: Options) -> dict[str, Any]:
    """Return the user's keyword arguments for a Firedrake solver."""
    extras = dict(context.step.model.solver_options)
    extras.pop("form_compiler_parameters", None)
    extras["appctx"] = dict(extras.get("appctx") or {})  # Firedrake writes into it.
    if options.own_factorisation or options.prefix is None:
        extras.pop("options_prefix", None)  # The options under it would replace our solver.
    for key in extras.keys() & {"nullspace", "transpose_nullspace", "near_nullspace"}:
        extras[key] = unrestricted_basis(extras[key], context.dofs.user_space, context.dofs.space)
    return extras


def reason_of(error: ConvergenceError) -> str:
    """Return PETSc's reason from one of Firedrake's errors."""
    return str(error).strip().splitlines()[-1].strip()
