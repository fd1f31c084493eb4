"""Solve one linearised step, on the rows that are not prescribed."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.exceptions import ConvergenceError

from ...data.structure import Array
from ...model.geometry.spaces import unrestricted_basis
from ...runtime.errors import SolveError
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
# A preconditioner is kept until a solve takes twice the iterations of its first, and so many more.
_SPARE_ITERATIONS = 10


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

    def update(self, nearby: bool = False) -> None:
        """Linearise about the loaded state."""
        self._assembler.assemble()
        self.refresh()

    def solve_roughly(self, b: Array) -> Array:
        """Solve, which a factorisation does no faster for fewer digits."""
        return self.solve(b)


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


class _Krylov:
    """One linear solve as a SNES of type ``python``, so that it runs among Firedrake's callbacks.

    Unlike ``ksponly``, it assembles no residual, and it can keep a preconditioner. That holds on to
    the matrix that it was made from, so a later Jacobian goes into another one, from `assemble`.
    """

    def __init__(self, load: Any, assemble: Callable[[], Any]) -> None:
        self._load, self._assemble, self._iterations = load, assemble, 0
        #: Whether the operator is the wanted Jacobian, and whether the preconditioner may stay.
        self.is_current = self.keeps = False
        #: The relative tolerance of a rough solve, or 0 for the one in the options.
        self.tolerance = 0.0
        #: What the preconditioner was made for, if its maker has said so.
        self.label: Any = None

    def solve(self, snes: Any, _: Any, x: Any) -> None:
        ksp, (matrix, preconditioning, _) = snes.getKSP(), snes.getJacobian()
        if self.keeps and not self.is_current:
            other = self._assemble()
            other.setNullSpace(matrix.getNullSpace())
            other.setTransposeNullSpace(matrix.getTransposeNullSpace())
            ksp.setOperators(other, preconditioning)
        limit = 2 * self._iterations + _SPARE_ITERATIONS if self.tolerance else np.inf
        if not (self.keeps and self._converges(ksp, x, limit)):
            snes.computeJacobian(x, matrix, preconditioning)
            ksp.setOperators(matrix, preconditioning)
            ksp.getPC().setReusePreconditioner(False)
            self._converges(ksp, x, np.inf)
            ksp.getPC().setReusePreconditioner(True)
            self._iterations, self.label = ksp.getIterationNumber(), None
        self.is_current = self.keeps = True
        reasons = snes.ConvergedReason
        snes.setConvergedReason(
            reasons.CONVERGED_ITS if ksp.is_converged else reasons.DIVERGED_LINEAR_SOLVE
        )

    def _converges(self, ksp: Any, x: Any, limit: float) -> bool:
        # The load is scaled, so an absolute tolerance has no meaning. Failures are ours to report.
        tolerance, *_, most = ksp.getTolerances()
        ksp.setTolerances(self.tolerance or tolerance, 0, max_it=min(most, limit))
        ksp.setErrorIfNotConverged(False)
        x.zeroEntries()
        with self._load.dat.vec_ro as b:
            ksp.solve(b, x)
        ksp.setTolerances(tolerance, max_it=most)
        return ksp.is_converged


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
        self._unsuited: Any = None
        self._products = Memo(
            lambda transposed: context.assembler(
                fd.action(self._forms[transposed], self._x), context.step.compiler_parameters
            )
        )

    def update(self, nearby: bool = False) -> None:
        """Linearise about the loaded state. The preconditioner of a `nearby` one may serve."""
        for _, krylov in self._solvers.values():
            krylov.is_current, krylov.keeps = False, krylov.keeps and nearby

    def precondition(self, label: Any, load: Callable[[], None]) -> bool:
        """Hold the preconditioner of the state that `load` loads, and tell whether that worked.

        It is made only if the present one has another `label`.
        """
        if label is self._unsuited:
            return False
        if False not in self._solvers or self._solvers[False][1].label is not label:
            try:
                load()
                self.update()
                self.solve_roughly(self._context.dofs.random((), seed=8) * self._free)
            except (LinearSolveFailure, SolveError):
                self._unsuited = label
                return False
            self._solvers[False][1].label = label
        self._solvers[False][1].keeps = True
        return True

    def solve_roughly(self, b: Array) -> Array:
        """Solve for the few digits that a step of Newton's method needs."""
        if not np.isfinite(size := self._context.dofs.norm(b)):
            raise LinearSolveFailure("the residual is not finite")
        return self._solve_once(b / size, False, self._options.forcing) * size if size else b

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

    def _solve_once(self, b: Array, transposed: bool, tolerance: float = 0) -> Array:
        write(self._b, b)
        try:
            with reporting_options(self._options.title):
                solver, krylov = self._solvers[transposed]
                krylov.tolerance = tolerance
                solver.solve()
        except ConvergenceError as error:
            del self._solvers[transposed]  # Its preconditioner may hold NaNs.
            raise LinearSolveFailure(reason_of(error)) from error
        return read(self._x) * self._free

    def _solver(self, transposed: bool) -> tuple[Any, _Krylov]:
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
        )
        options = self._options.linear()
        solver = fd.LinearVariationalSolver(problem, solver_parameters=options, **extras)
        assembler = get_assembler(
            problem.J,
            bcs=self._bcs,
            mat_type=solver.parameters.get("mat_type"),
            sub_mat_type=solver.parameters.get("sub_mat_type"),
            form_compiler_parameters=problem.form_compiler_parameters,
        )
        other = cache(assembler.allocate)
        krylov = _Krylov(self._b, lambda: assembler.assemble(tensor=other()).petscmat)
        solver.snes.setType("python")
        solver.snes.setPythonContext(krylov)
        return solver, krylov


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
