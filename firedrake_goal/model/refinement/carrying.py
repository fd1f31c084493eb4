"""Carry the user's data to a richer space. It stays theirs, and later changes are followed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np

from ...data.structure import Array
from ...runtime.compat import boundary_expression, sub_indices
from ..expressions import boundary_value, expand, is_constant
from ..geometry.elements import lagrange_like
from ..geometry.point_map import PointMap
from ..geometry.spaces import moved_basis, renumbered, unrestricted


class Carried:
    """A known ``Function`` that is not mixed, on a mesh that refines its own."""

    def __init__(self, source: Any, mesh: Any, point_map: Callable[[Any], PointMap]) -> None:
        self.expression, space = source, source.function_space()
        if is_constant(source):
            self.function = fd.Function(fd.FunctionSpace(mesh, space.ufl_element()))
            return
        family = "CG" if space.ufl_element() in fd.H1 else "DG"
        self.function = fd.Function(lagrange_like(space, mesh, family))
        self._values = point_map(self.function.function_space()).evaluator(source)

    def refresh(self) -> None:
        """Compute `function`."""
        if is_constant(self.expression):
            self.function.dat.data_wo[...] = self.expression.dat.data_ro
            return
        with self.function.dat.vec_wo as vector:
            vector.array_w[:] = self._values()


class CarriedBoundaryValue:
    """The value of a ``DirichletBC``, interpolated anew on the condition `moved`."""

    def __init__(self, bc: Any, moved: Any, move: Callable[[Any], Any]) -> None:
        self._bc, self._moved, self._move = bc, moved, move
        self.function = fd.Function(moved.function_space())

    @property
    def expression(self) -> Any:
        """What the user's condition imposes now."""
        return boundary_expression(self._bc)

    def refresh(self) -> None:
        """Compute `function`."""
        value = self._move(expand(boundary_value(self._bc)))
        if isinstance(value, fd.Function):  # Firedrake refuses a bare one of another space.
            value = fd.variable(value)
        own = fd.DirichletBC(self._moved.function_space(), value, self._moved.sub_domain)
        self.function.assign(own.function_arg)


def carried(function: Any, space: Any) -> Any:
    """Return a ``Function`` in a richer space that has the same fields."""
    result = fd.Function(unrestricted(space))
    for target, source in zip(result.subfunctions, function.subfunctions, strict=True):
        point_map = PointMap(source.function_space().mesh(), target.function_space().collapse())
        with target.dat.vec_wo as vector:
            vector.array_w[:] = point_map.evaluator(source)()
    return renumbered(result, space)


def carried_condition(bc: Any, space: Any) -> Any:
    """Return a condition on the same part of a richer space, also if the user chose its nodes."""
    for index in sub_indices(bc):
        space = space.sub(index)
    result, own = fd.DirichletBC(space, 0, bc.sub_domain), bc.function_space()
    with suppress(LookupError):  # A condition with nodes of its own need not name a real marker.
        usual = fd.DirichletBC(own, 0, bc.sub_domain).nodes
        if not own.comm.allreduce(not np.array_equal(usual, bc.nodes)):
            return result
    marks = fd.Function(own)
    marks.dat.data_with_halos[np.asarray(bc.nodes, int)] = 1
    marks.dat.halo_valid = False
    is_pin = own.comm.allreduce(np.count_nonzero(np.asarray(bc.nodes) < own.node_set.size)) == 1
    result.nodes = _nodes_at_one(carried(marks, space.collapse()), is_pin)
    # The marks are also 1 along an edge that crosses the domain between two marked nodes.
    old, new = (fd.DirichletBC(each, 0, "on_boundary").nodes for each in (own, space))
    if not own.comm.allreduce(not np.isin(bc.nodes, old).all()):
        result.nodes = np.intersect1d(result.nodes, new)
    return result


def _nodes_at_one(function: Any, is_pin: bool) -> Array:
    """Return the nodes, halo included, at which a function is 1, or else the nearest to that.

    A pin removes one constant, so it stays one node, though the space may have none or several
    in its place.
    """
    comm, size = function.comm, function.function_space().block_size
    gaps = abs(function.dat.data_ro.reshape(-1, size) - 1).max(axis=1)
    chosen, nearest = (gaps < 1e-6) & (not is_pin), comm.allgather(gaps.min(initial=np.inf))
    if comm.rank == np.argmin(nearest) and min(nearest) < 0.5:
        chosen[gaps.argmin()] = True
    function.dat.data.reshape(-1, size)[:] = chosen[:, None]
    return np.flatnonzero(function.dat.data_ro_with_halos.reshape(-1, size)[:, 0])


def carried_options(options: Mapping[str, Any], old: Any, new: Any) -> dict[str, Any]:
    """Return a model's solver options with their nullspaces in the space `new`."""
    return {
        key: moved_basis(own, old, new, carried, keeps_constant=True) if "nullspace" in key else own
        for key, own in options.items()
    }
