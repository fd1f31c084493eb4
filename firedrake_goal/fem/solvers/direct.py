"""A direct solver that checks its answers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc
from petsctools import OptionsManager

from ...data.structure import Array
from ...runtime.compat import factorise
from ...runtime.errors import ModelError
from ..assembly.dofs import Dofs
from .options import REPEATABLE_MUMPS, Options
from .scaling import ScaledMatrix

# PETSc's error codes for an unknown type, and for a package that lacks the factorisation.
_UNAVAILABLE = (86, 92)
# Its code for a pivot that is not positive.
_NOT_DEFINITE = 81
_USERS = "the user's"
_CHOLESKY = "cholmod"
_CHOLESKY_PREFIX = "firedrake_goal_cholesky_"
_HAS_CHOLESKY = PETSc.Sys.hasExternalPackage(_CHOLESKY)
# Up to this size PETSc's own LU is about twice as fast as MUMPS. It does not pivot.
_SMALL = 30_000
# A solver that may not pivot is trusted up to this residual, relative to the right-hand side.
_ACCURATE = 1e-10
#: It is trusted up to this one if that is the round-off of the terms. Cholesky's method loses about
#: the digits that the diagonal spans, so that may span the inverse.
STABLE = 1e-7
# After pivoting, a larger residual means that the matrix is singular.
_SINGULAR = 1e-4
#: The round-off of a sum, as a share of its terms.
ROUND_OFF = 1e-14
#: A matrix whose transpose acts as it does, to this share, is tried by Cholesky's method.
SYMMETRIC = 10 * ROUND_OFF


class LinearSolveFailure(Exception):
    """A linear solve failed. The caller knows the model and the values, and adds them."""


@contextmanager
def reporting_options(title: str) -> Iterator[None]:
    """Turn PETSc's refusal of a solver type into a `ModelError`."""
    try:
        yield
    except PETSc.Error as outer:
        # An error inside a callback is the cause of another.
        error = outer.__cause__ if isinstance(outer.__cause__, PETSc.Error) else outer
        if error.ierr not in _UNAVAILABLE and "Unknown" not in str(error):
            raise
        cause = str(error).strip().splitlines()[-1].partition("] ")[2].strip()
        raise ModelError(
            f"{title}'s solver options ask for something that this PETSc does not have: {cause}"
        ) from error


class Direct:
    """Solves with a PETSc matrix whose values change, but not its pattern.

    It first tries the factorisation that `options` describe, or on one rank a fast one:
    Cholesky's for a symmetric matrix, and LU for a small one. If that is inaccurate, it uses one
    that pivots. Given `dofs`, it scales their fields first.
    """

    def __init__(
        self, matrix: Any, singular: bool, options: Options | None = None, dofs: Dofs | None = None
    ) -> None:
        self.matrix = self._system = matrix
        self._dofs = dofs if dofs and len(dofs.fields) > 1 else None
        self._scaled: ScaledMatrix | None = None
        self._x, self._b = matrix.createVecs()
        self._r, self._correction = self._b.duplicate(), self._b.duplicate()
        self._solvers: dict[str, Any] = {}
        self._may_skip_pivoting = matrix.comm.size == 1 and not singular
        self._probe = self._b.duplicate()
        self._probe.array_w[:] = np.random.default_rng(0).standard_normal(self._b.local_size)
        #: The factorisations to try before the one that pivots. One that fails drops out.
        self._first: list[str] = []
        self._contrast = np.inf
        self._singular = singular
        self._options = options if options and options.factorisation() else None
        self._manager: Any = None

    def refresh(self) -> None:
        """Note that the matrix has new values."""
        if self._dofs:
            self._scaled = self._scaled or ScaledMatrix(self.matrix, self._dofs)
            self._scaled.refresh()
            self._system = self._scaled.matrix
        if self._options:
            self._first = [_USERS]
        elif self._may_skip_pivoting:
            self.matrix.getDiagonal(self._r)
            small = self.matrix.size[0] <= _SMALL
            self._first = ["petsc"] if small and self._r.array_r.all() else []
            # The rows of the identity, where values are prescribed, say nothing of the others.
            diagonal = self._r.array_r[self._r.array_r != 1]
            positive = diagonal.size and (diagonal > 0).all() and np.isfinite(diagonal).all()
            if _HAS_CHOLESKY and positive and not self._scaled and self._is_symmetric():
                self._first.insert(0, _CHOLESKY)
                self._contrast = float(diagonal.max()) / float(diagonal.min())

    @property
    def needs_no_correction(self) -> bool:
        """Whether the latest solution is about as accurate as a correction could make it."""
        return _CHOLESKY in self._first and self._contrast * STABLE <= 1

    def _is_symmetric(self) -> bool:
        self.matrix.mult(self._probe, self._r)
        self.matrix.multTranspose(self._probe, self._x)
        product = np.where(self._r.array_r == self._probe.array_r, 0, self._r.array_r)
        self._x.axpy(-1, self._r)
        return self._x.norm() <= SYMMETRIC * abs(product).max()

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """Return the solution, or raise `LinearSolveFailure`."""
        if not self._scaled:
            return self._solve(b, transposed)
        rows, columns = (self._scaled.rows, self._scaled.columns)[:: -1 if transposed else 1]
        return columns * self._solve(rows * b, transposed)

    def solve_many(self, loads: Array, transposed: bool = False) -> Array:
        """Return the solution for each row of `loads`, or raise `LinearSolveFailure`."""
        if len(loads) > 2 and _CHOLESKY in self._first:
            solutions = self._solve_block(np.ascontiguousarray(loads), transposed)
            if solutions is not None:
                return solutions
        return np.array([self.solve(b, transposed) for b in loads])

    def _solve_block(self, loads: Array, transposed: bool) -> Array | None:
        """Return all solutions from one pass through the Cholesky factor, if they are accurate."""
        sizes = np.sqrt(np.einsum("ij,ij->i", loads, loads))
        if not np.isfinite(sizes).all() or (ksp := self._cholesky()) is None:
            return None
        solutions = np.empty_like(loads)
        b, x = (
            PETSc.Mat().createDense(rows.shape[::-1], array=rows.ravel(), comm=self.matrix.comm)
            for rows in (loads, solutions)
        )
        ksp.matSolve(b, x)
        # A sum with random signs shows the error of any row.
        signs = np.random.default_rng(0).choice([-1, 1], len(loads))
        shares = signs * np.linspace(1, 2, len(loads)) / np.where(sizes > 0, sizes, np.inf)
        residual = np.linalg.norm(self.product(shares @ solutions, transposed) - shares @ loads)
        return solutions if residual <= _ACCURATE * np.sqrt(len(loads)) else None

    def _cholesky(self) -> Any:
        """Return the Cholesky solver with its factor up to date, or None if there is no factor."""
        if _CHOLESKY not in self._solvers:
            self._solvers[_CHOLESKY] = self._solver(_CHOLESKY)
        options = PETSc.Options(_CHOLESKY_PREFIX)
        options["mat_cholmod_print"] = 0
        try:
            factorise(self._solvers[_CHOLESKY])
        except PETSc.Error as error:
            if error.ierr != _NOT_DEFINITE:
                raise
            self._solvers.pop(_CHOLESKY).destroy()
            self._first.remove(_CHOLESKY)
        finally:
            del options["mat_cholmod_print"]
        return self._solvers.get(_CHOLESKY)

    def _solve(self, b: Array, transposed: bool) -> Array:
        self._b.array_w[:] = b
        size = self._b.norm()
        if size == 0:
            return np.zeros_like(b)
        if not np.isfinite(size):
            raise LinearSolveFailure("the residual is not finite")
        if _CHOLESKY in self._first:
            self._cholesky()
        while self._first and not self._is_accurate(self._first[0], transposed, size):
            del self._first[0]
        if not self._first and not self._is_regular(transposed, size):
            raise LinearSolveFailure(
                "the matrix is singular or not finite (is a nullspace missing?)"
            )
        return self._x.array_r.copy()

    def product(self, x: Array, transposed: bool = False) -> Array:
        """Apply the matrix or its transpose."""
        self._x.array_w[:] = x
        (self.matrix.multTranspose if transposed else self.matrix.mult)(self._x, self._r)
        return self._r.array_r.copy()

    def _is_regular(self, transposed: bool, size: float) -> bool:
        """Solve with pivoting, and tell whether the system has a solution."""
        residual = self._residual(DEFAULT_DIRECT_SOLVER, transposed)
        if residual <= _SINGULAR * size:
            return True
        # The round-off of equations in large units can exceed a load on those in small units.
        # Refinement then changes little, whereas it doubles the solution of a singular system.
        for _ in range(0 if self._singular else 2):
            if np.isfinite(residual):
                residual = self._residual(DEFAULT_DIRECT_SOLVER, transposed, refine=True)
            if np.isfinite(residual) and self._correction.norm() <= STABLE * self._x.norm():
                return True
        return False

    def _is_accurate(self, package: str, transposed: bool, size: float) -> bool:
        """Solve with a package that may not pivot, and tell whether that will do."""
        residual, previous = self._residual(package, transposed), np.inf
        while not residual <= _ACCURATE * size:
            terms = self._system.norm(PETSc.NormType.INFINITY) * self._x.norm()
            if residual <= min(STABLE * size, ROUND_OFF * terms):
                break
            if not residual < previous / 2:
                return False
            # The user's factors may be inexact, as low-rank ones are.
            previous, residual = residual, self._residual(package, transposed, refine=True)
        return True

    def _residual(self, package: str, transposed: bool, refine: bool = False) -> float:
        """Solve with one package, or correct its last solution, and return the residual's norm."""
        if not np.isfinite(self._system.norm(PETSc.NormType.FROBENIUS)):
            return np.inf
        with self._users_options() if package == _USERS else nullcontext():
            if package not in self._solvers:
                self._solvers[package] = self._solver(package)
            ksp = self._solvers[package]
            vectors = (self._r, self._correction) if refine else (self._b, self._x)
            (ksp.solveTranspose if transposed else ksp.solve)(*vectors)
        if ksp.getConvergedReason() > 0:
            if refine:
                self._x.axpy(-1, self._correction)
            (self._system.multTranspose if transposed else self._system.mult)(self._x, self._r)
            self._r.axpy(-1, self._b)
            return self._r.norm()
        # A failed factorisation would stay marked as failed.
        self._solvers.pop(package).destroy()
        return np.inf

    @contextmanager
    def _users_options(self) -> Iterator[None]:
        assert self._options
        if self._manager is None:
            options = self._options.factorisation()
            self._manager = OptionsManager(options, self._options.prefix, "firedrake_goal")
        with reporting_options(self._options.title), self._manager.inserted_options():
            yield

    def _solver(self, package: str) -> Any:
        ksp = PETSc.KSP().create(self._system.comm)
        ksp.setOperators(self._system)
        if package == _USERS:
            ksp.setOptionsPrefix(self._manager.options_prefix)
            ksp.setFromOptions()
            ksp.setErrorIfNotConverged(False)
            return ksp
        ksp.setType("preonly")
        pc = ksp.getPC()
        pc.setType("cholesky" if package == _CHOLESKY else "lu")
        pc.setFactorSolverType(package)
        if package == _CHOLESKY:
            ksp.setOptionsPrefix(_CHOLESKY_PREFIX)
        if package == "mumps":
            pc.setFactorSetUpSolverType()
            factor = pc.getFactorMatrix()
            for control, value in (REPEATABLE_MUMPS | {24: int(self._singular)}).items():
                factor.setMumpsIcntl(control, value)
        return ksp
