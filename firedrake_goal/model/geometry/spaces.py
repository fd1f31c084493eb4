"""Restricted function spaces, which we solve without their restriction.

A ``RestrictedFunctionSpace`` hides its constrained unknowns from vectors and matrices. We need
those rows for the errors in the boundary values and for their multipliers.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd


def is_restricted(space: Any) -> bool:
    """Tell whether any field of a space is restricted."""
    return any(field.boundary_set for field in space)


def unrestricted(space: Any) -> Any:
    """Return the space with the same elements and all its unknowns."""
    if not is_restricted(space):
        return space
    fields = [fd.FunctionSpace(field.mesh(), field.ufl_element()) for field in space]
    return fields[0] if len(fields) == 1 else fd.MixedFunctionSpace(fields)


def renumbered(function: Any, space: Any) -> Any:
    """Return a function in a space that differs from its own by a restriction, if at all."""
    if not (is_restricted(space) or is_restricted(function.function_space())):
        return function
    result = fd.Function(space, name=function.name())
    for target, source in zip(result.subfunctions, function.subfunctions, strict=True):
        if target.function_space().extruded:  # `assign` would renumber the lowest layer only.
            target.interpolate(source)
        else:
            target.assign(source)
    return result


def moved_basis(
    basis: Any, old: Any, new: Any, move: Callable[[Any, Any], Any], keeps_constant: bool
) -> Any:
    """Return the basis of a nullspace in the space `new`, by ``move(function, space)``.

    Unless the move `keeps_constant`, the constant becomes one of the vectors.
    """
    if isinstance(basis, fd.MixedVectorSpaceBasis):
        parts = [
            moved_basis(part, theirs.collapse(), ours.collapse(), move, keeps_constant)
            if isinstance(part, fd.VectorSpaceBasis)
            else ours
            for part, theirs, ours in zip(basis, old, new, strict=True)
        ]
        return fd.MixedVectorSpaceBasis(new, parts)
    if not isinstance(basis, fd.VectorSpaceBasis):
        return basis
    given, functions = basis.nullspace(), []
    ones = [1.0] * (given.hasConstant() and not keeps_constant)
    for values in [vector.array_r for vector in given.getVecs()] + ones:
        with (function := fd.Function(old)).dat.vec_wo as target:
            target.array_w[:] = values
        functions.append(move(function, new))
    if not functions:
        return basis
    result = fd.VectorSpaceBasis(functions, given.hasConstant() and not ones, comm=new.comm)
    result.orthonormalize()
    return result


def unrestricted_basis(basis: Any, user_space: Any, space: Any) -> Any:
    """Return a basis of vectors in the user's space as one in the space that we solve in."""
    if not is_restricted(user_space):
        return basis
    return moved_basis(basis, user_space, space, renumbered, keeps_constant=False)
