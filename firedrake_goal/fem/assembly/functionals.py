"""Evaluate the spatial parts of a QoI: integrals, and values at points."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl

from ...data.structure import Array
from ...model.expressions import as_tensor, entries_of, is_zero
from ...model.geometry.cloud import input_positions, point_cloud
from ...model.geometry.coverage import off_mesh
from ...runtime.compat import interpolator
from ...runtime.errors import ModelError
from ...runtime.messages import unlimited
from .context import AssemblyContext, derivative
from .dofs import read, write
from .interpolation import taken_from_cells


class Integral:
    """Turns a 0-form into its one value."""

    def __init__(self, context: AssemblyContext) -> None:
        self._context = context

    def values(self, form: Any) -> Callable[[], Any]:
        """Return a function that gives the values for the loaded state."""
        return self._context.assembler(form)

    def gradients(self, form: Any, lag: int = 0) -> Callable[[], sp.csr_array]:
        """Return a function that gives the values' gradients in the state `lag` levels back."""
        context = self._context
        assemble = context.assembler(derivative(form, context.state[lag], context.step.v))
        return lambda: sp.csr_array(assemble() + np.zeros((1, context.dofs.size)))

    def sensitivity(self, form: Any) -> Callable[[Array], Array]:
        """Return the map from weights of the values to their sum's gradient in the parameters."""
        gradient = self._context.form_gradient(form)
        return lambda weights: weights[0] * gradient()


class Points:
    """Turns a vector expression into its values at some points, as `Integral` does a form.

    With an `element`, the points are its nodes on the model's mesh, as Firedrake interpolates.
    """

    def __init__(
        self, context: AssemblyContext, points: Array, components: int, element: Any = None
    ) -> None:
        self._context = context
        if element is None:
            (cloud, positions), taken = _located(context.step.mesh, points), np.arange(len(points))
            self._space = fd.VectorFunctionSpace(cloud, "DG", 0, dim=components)
        else:
            # Cells that share a node may disagree there, and a matrix would mix their gradients.
            mesh, broken = context.step.mesh, fd.BrokenElement(element)
            self._space = fd.VectorFunctionSpace(mesh, broken, dim=components)
            positions, taken = _broken_nodes(mesh, element)
        #: The numbers of the values that this rank computes, and of those that make the result.
        self._entries, self._taken = (
            (nodes[:, None] * components + np.arange(components)).ravel()
            for nodes in (positions, taken)
        )
        self._size = len(points) * components

    def values(self, expression: Any) -> Callable[[], Any]:
        """Return a function that gives the values for the loaded state."""
        if is_zero(expression):
            return lambda: 0.0
        target = fd.Function(self._space)
        update = interpolator(fd.interpolate(expression, self._space), target)

        def values() -> Array:
            update()
            result = np.zeros(self._space.dim())
            result[self._entries] = read(target)
            return self._context.dofs.sum(result)[self._taken]

        return values

    def gradients(self, expression: Any, lag: int = 0) -> Callable[[], sp.csr_array]:
        """Return a function that gives the values' gradients in the state `lag` levels back."""
        state = self._context.state[lag]
        blocks, start = [], 0
        for space in self._context.step.space:
            field = space.collapse()
            is_real = field.ufl_element().family() == "Real"
            trial = fd.Function(field) if is_real else fd.TrialFunction(field)
            entries = entries_of(ufl.zero(state.ufl_shape))
            entries[start : start + field.value_size] = entries_of(trial)
            start += field.value_size
            linear = derivative(expression, state, as_tensor(entries, state.ufl_shape))
            blocks.append(
                partial(self._columns, self.values(linear), trial)
                if is_real
                else self.block(linear, field)
            )
        return lambda: sp.hstack([block() for block in blocks], format="csr")

    def sensitivity(self, expression: Any) -> Callable[[Array], Array]:
        """Return the map from weights of the values to their sum's gradient in the parameters."""
        selector = fd.Cofunction(self._space.dual())
        gradient = self._context.gradient_assembler(
            expression, lambda linear, row: interpolator(fd.interpolate(linear, selector), row)
        )

        def weighted(weights: Array) -> Array:
            write(selector, np.bincount(self._taken, weights, self._space.dim())[self._entries])
            return gradient()

        return weighted

    def _columns(self, values: Callable[[], Any], direction: Any) -> sp.csr_array:
        """Return the gradients in a Real field, whose unknowns are on one rank."""
        columns = np.zeros((self._size, direction.dat.data_ro.size))
        for column, unit in zip(columns.T, np.eye(columns.shape[1]), strict=True):
            direction.dat.data_wo[...] = unit.reshape(direction.dat.data_ro.shape)
            column[:] = values()
        return sp.csr_array(columns[:, : len(read(direction))])

    def block(self, linear: Any, field: Any) -> Callable[[], sp.csr_array]:
        """Return a function that gives the matrix of an expression in a trial function."""
        comm, count = self._context.dofs.comm, len(read(fd.Function(field)))
        if not ufl.algorithms.extract_arguments(linear):
            return lambda: sp.csr_array((self._size, count))
        assemble = interpolator(fd.interpolate(linear, self._space))
        # PETSc spreads the rows over the ranks, where we spread the columns. The pattern stays the
        # same, so numbering its entries shows once and for all where each one goes.
        starts, columns, _ = assemble().getValuesCSR()
        gathered = unlimited(comm).allgather
        numbers = comm.scan(len(columns)) - len(columns) + np.arange(len(columns))
        own = sp.csr_array((numbers + 1, columns, starts), (len(self._entries), field.dim()))
        order = np.argsort(np.concatenate(gathered(self._entries)))[self._taken]
        first = comm.scan(count) - count
        places = sp.vstack(gathered(own), format="csr")[order][:, first : first + count]

        def block() -> sp.csr_array:
            entries = np.concatenate(gathered(assemble().getValuesCSR()[2]))[places.data - 1]
            return sp.csr_array((entries, places.indices, places.indptr), places.shape, copy=True)

        return block


def _broken_nodes(mesh: Any, element: Any) -> tuple[Array, Array]:
    """Return the numbers of this rank's nodes of the broken element, and each node's own."""
    space = fd.FunctionSpace(mesh, element)
    count = len(read(fd.Function(space.broken_space())))
    first = mesh.comm.scan(count) - count
    taken = mesh.comm.allgather(first + taken_from_cells(space))
    return first + np.arange(count), np.concatenate(taken)


def _located(mesh: Any, points: Array) -> tuple[Any, Array]:
    """Return a mesh of some points, and the positions among them of those that this rank owns."""
    if len(missed := points[off_mesh(mesh, points)]):
        listed = ", ".join(str(tuple(point)) for point in missed[:5].tolist())
        raise ModelError(
            f"A PointValue or FieldValue has {len(missed)} point(s) outside the mesh: {listed}."
        )
    cloud = point_cloud(mesh, points)
    return cloud, input_positions(cloud)
