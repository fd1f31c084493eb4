"""Full solves of a steady linear model from stored affine terms, without any assembly."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.petsc import PETSc

from ..codegen.dependencies import NotReducible
from ..data.structure import Array
from ..estimation.sensitivities import Jacobian, Response
from ..fem.assembly.context import derivative
from ..fem.assembly.degree import is_affine
from ..fem.assembly.matrices import MatrixAssembler
from ..fem.assembly.operators import StepForm
from ..fem.solvers.banded import Band, Solver, narrow_order
from ..fem.solvers.direct import STABLE, SYMMETRIC, Direct, LinearSolveFailure
from ..model.expressions import coefficients
from ..model.geometry.nodes import node_positions
from .coefficients import Coefficients
from .hoisting import Region, hoist

# A term is assembled with this coefficient, beside which the rest of the form rounds to nothing.
_HUGE = 2.0**300
# Adding up terms that hold more entries than this many matrices costs more than an assembly.
_MOST_MATRICES = 20
# Each slope of a coefficient in a parameter is a formula of its own.
_MOST_SLOPES = 1024


class StoredModel:
    """The equation ``Σ cₜ(μ) (Aₜ e + rₜ) = 0`` for the unknowns e that are not prescribed.

    `mu` gives the parameters that are not active. It raises `NotReducible` for any other model.
    """

    def __init__(self, response: Response, mu: Array) -> None:
        equation, context = response.equation, response.equation.context
        symbols = [s for s, i in context.symbols.index.items() if i in response.active]
        _require_linear(response, {context.symbols.index[s] for s in symbols})
        form, regions = hoist(equation.steps.form, context, symbols)
        self.coefficients = _Differentiated([r.value for r in regions], context.symbols, symbols)
        self._failure = context.failure
        data, free = equation.data(mu), np.flatnonzero(equation.free[0])
        matrices, loads = _terms(StepForm(context, form, equation.free), regions, mu, data)
        matrices = [matrix[free][:, free] for matrix in matrices]
        pattern = sum(map(abs, matrices), sp.eye_array(len(free), format="csr"))
        order = None
        if all(map(_is_symmetric, matrices)) and not equation.options.factorisation():
            positions = node_positions(context.step.space)
            if positions is not None:
                positions = positions[free // context.step.space.block_size]
            order = narrow_order(pattern, positions)
        self._store(pattern, matrices, np.arange(len(free)) if order is None else order)
        solver = _Sparse(self.pattern, equation.options) if order is None else Band(self.pattern)
        self._factorise = solver.factorise
        free = free if order is None else free[order]
        #: The rₜ, as rows and as columns.
        self.loads = sp.csr_array(loads[:, free])
        self._loads = self.loads.T.tocsr()
        self._offset = response.value(mu, data)
        #: The QoI's Jacobian in e, and its transpose.
        self.observation = response.slopes(mu, data)[0][:, free]
        self.observation_transposed = self.observation.T.tocsr()

    def _store(self, pattern: sp.csr_array, matrices: list[sp.csr_array], order: Array) -> None:
        self.pattern = pattern[order][:, order]
        self.pattern.sort_indices()
        entries, size, rank = self.pattern.tocoo(), len(order), np.argsort(order)
        self.rows, self.columns = entries.row.astype(np.intp), entries.col.astype(np.intp)
        self._diagonal = np.flatnonzero(self.rows == self.columns)
        keys, parts = self.rows * size + self.columns, [matrix.tocoo() for matrix in matrices]
        places = [np.searchsorted(keys, rank[p.row] * size + rank[p.col]) for p in parts]
        starts = np.cumsum([0, *map(len, places)])
        values = np.concatenate([part.data for part in parts])
        #: The entries of each Aₜ, in the order of `pattern`.
        self.terms = sp.csr_array((values, np.concatenate(places), starts), (len(parts), len(keys)))
        self._terms = self.terms.T

    def at(self, mu: Array) -> tuple[Array, Jacobian] | None:
        """Return the QoI and its Jacobian, or None if a more careful solver is needed."""
        with np.errstate(all="ignore"):
            factors = self.coefficients.values(mu)
            values = self._terms @ factors
            diagonal = abs(values[self._diagonal])
            if not STABLE * diagonal.max() <= diagonal.min():
                return None
            try:
                solver = self._factorise(values)
                (e,) = solver(-(self._loads @ factors)[None], False)
            except LinearSolveFailure:
                return None
        return self._offset + self.observation @ e, _Solution(self, mu, e, solver)

    def solve(self, solver: Solver, mu: Array, loads: Array, transposed: bool) -> Array:
        """Solve the linearised equation or its adjoint, or raise `SolveError`."""
        try:
            return solver(loads, transposed)
        except LinearSolveFailure as error:
            raise self._failure(mu, "linearised solve", str(error)) from None


class _Solution:
    """The `Jacobian` of a `StoredModel`."""

    def __init__(self, model: StoredModel, mu: Array, e: Array, solver: Solver) -> None:
        self._model, self._mu, self._e, self._solver = model, mu, e, solver

    @cached_property
    def _residuals(self) -> sp.csr_array:
        """The vectors Aₜ e + rₜ, as rows."""
        model, count = self._model, len(self._model.rows)
        entries = self._e[model.columns], model.rows, np.arange(count + 1)
        return model.terms @ sp.csr_array(entries, (count, len(self._e))) + model.loads

    def tangent(self, shifts: Array) -> Array:
        model = self._model
        loads = model.coefficients.tangent(self._mu, shifts) @ self._residuals
        return -(model.observation @ model.solve(self._solver, self._mu, loads, False).T).T

    def adjoint(self, weights: Array) -> Array:
        model = self._model
        p = model.solve(self._solver, self._mu, (model.observation_transposed @ weights.T).T, True)
        if len(p) > 1:
            tested = (self._residuals @ p.T).T
        else:
            products = p[0][model.rows] * self._e[model.columns]
            tested = (model.terms @ products + model.loads @ p[0])[None]
        return -model.coefficients.adjoint(self._mu, tested)


class _Differentiated:
    """The coefficients cₜ(μ), of which the first is 1, and their slopes in some symbols."""

    def __init__(self, values: list[Any], symbols: Any, sampled: list[Any]) -> None:
        values, wanted = [ufl.as_ufl(1.0), *values], set(sampled)
        pairs = [(t, s) for t, c in enumerate(values) for s in coefficients([c]) if s in wanted]
        if len(pairs) > _MOST_SLOPES:
            raise NotReducible("too many parameters enter each coefficient")
        slopes = [derivative(values[t], symbol, ufl.as_ufl(1.0)) for t, symbol in pairs]
        self.values, self._slopes = (
            Coefficients([frozenset({(item, 1)}) for item in items], symbols)
            for items in (values, slopes)
        )
        self._count = len(values)
        self._terms = np.array([t for t, _ in pairs], dtype=int)
        self._entries = np.array([symbols.index[symbol] for _, symbol in pairs], dtype=int)

    def tangent(self, mu: Array, shifts: Array) -> Array:
        return self._scattered(mu, shifts[:, self._entries], self._terms, self._count)

    def adjoint(self, mu: Array, weights: Array) -> Array:
        return self._scattered(mu, weights[:, self._terms], self._entries, len(mu))

    def _scattered(self, mu: Array, rows: Array, places: Array, size: int) -> Array:
        with np.errstate(all="ignore"):
            return np.array([np.bincount(places, row, size) for row in rows * self._slopes(mu)])


class _Sparse:
    """One sparse direct solver, which factorises again when it is used with other values."""

    def __init__(self, pattern: sp.csr_array, options: Any) -> None:
        self._indices = [i.astype(PETSc.IntType) for i in (pattern.indptr, pattern.indices)]
        csr = (*self._indices, pattern.data)
        self._matrix = PETSc.Mat().createAIJ(pattern.shape, csr=csr, comm=PETSc.COMM_SELF)
        self._direct = Direct(self._matrix, False, options)
        self._held: Array | None = None

    def factorise(self, values: Array) -> Solver:
        return partial(self._solve, values)

    def _solve(self, values: Array, loads: Array, transposed: bool) -> Array:
        if self._held is not values:
            self._matrix.setValuesCSR(*self._indices, values)
            self._matrix.assemble()
            self._direct.refresh()
            self._held = values
        return self._direct.solve_many(loads, transposed)


def _require_linear(response: Response, scalars: set[int]) -> None:
    equation = response.equation
    dofs, options = equation.dofs, equation.options
    if not (equation.levels.steady and is_affine(equation.steps.form, equation.context.state)):
        raise NotReducible("the model is not steady and linear")
    if response.in_conditions or not response.is_affine or not response.active <= scalars:
        raise NotReducible("parameters other than the residual's scalars are sampled")
    if dofs.parallel or len(dofs.fields) > 1 or dofs.has_real_field or not equation.free.any():
        raise NotReducible("the solution is not one field on one rank")
    if len(equation.nullspace.right) or not (options.direct and options.own_newton):
        raise NotReducible("the model has its own solver")


def _terms(
    steps: StepForm, regions: list[Region], mu: Array, u: Array
) -> tuple[list[sp.csr_array], Array]:
    """Return the Jacobian and the residual at `u` of the constant term, and of each region's."""
    context = steps.context
    assembler = MatrixAssembler(
        context.dofs, steps.jacobian(0), (), context.step.compiler_parameters
    )

    def assembled() -> tuple[sp.csr_array, Array]:
        (load,), matrix = steps.apply(mu, u), assembler.assemble()
        return sp.csr_array(matrix.getValuesCSR()[::-1], matrix.size), load

    rest, rest_load = assembled()
    matrices, loads = [rest.copy()], [rest_load]
    matrices[0].eliminate_zeros()
    for region in regions:
        region.function.dat.data[region.unknowns] = _HUGE
        matrix, load = assembled()
        region.function.dat.data[region.unknowns] = 0
        matrices.append((matrix - rest) / _HUGE)
        loads.append((load - rest_load) / _HUGE)
        if sum(matrix.nnz for matrix in matrices) > _MOST_MATRICES * rest.nnz:
            raise NotReducible("the terms are too large to be stored")
    if not all(np.isfinite(a).all() for a in (*loads, *(matrix.data for matrix in matrices))):
        raise NotReducible("a term of the form is not finite")
    return matrices, np.array(loads)


def _is_symmetric(matrix: sp.csr_array) -> bool:
    return abs(matrix - matrix.T).max() <= SYMMETRIC * abs(matrix).max()
