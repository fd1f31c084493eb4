"""Every use of a private name of Firedrake or UFL, and every difference between their releases.

Each has a test, so that a rename is noticed. The methods ``_ad_*`` that we define are not here:
they are pyadjoint's documented interface.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import tsfc.loopy
import tsfc.ufl2gem


def interpolator(interpolation: Any, target: Any) -> Callable[[], Any]:
    """Return a function that evaluates a symbolic interpolation into `target`."""
    # The public `assemble` rebuilds its loops on each call, which costs 30 times the work itself.
    return fd.get_interpolator(interpolation)._get_callable(tensor=target)


def sub_indices(bc: Any) -> tuple[int, ...]:
    """Return the arguments of ``sub`` that lead from the whole space to a condition's own."""
    return tuple(bc._indices)


def whole_space(bc: Any) -> Any:
    """Return the space of which a condition constrains a field or a component, or all."""
    # Firedrake 2026.4 has no `parent_function_space`.
    space = bc.function_space()
    while space.parent is not None:
        space = space.parent
    return space


def boundary_expression(bc: Any) -> Any:
    """Return what a ``DirichletBC`` imposes now, before interpolation or projection."""
    # `function_arg` is the interpolant, and `_original_arg` misses `homogenize` and the setter.
    update = vars(bc).get("_function_arg_update")
    if update is None:
        return bc.function_arg
    if isinstance(update, partial):
        method: Any = update.func
        return method.__self__.operand
    return update.__self__.source


def real_block(block: Any) -> Any:
    """Return this rank's entries of a matrix block in the row or column of a Real field."""
    # PyOP2's transposed products with these blocks are wrong, so they cannot serve instead.
    payload = block.getPythonContext()
    data = payload.global_ if "global_" in vars(payload) else payload.dat
    with data.vec_ro as vector:
        return vector.array_r.copy()


def factorise(ksp: Any) -> None:
    """Bring a solver's factors up to date with its matrix now, and not in the next solve."""
    ksp.setUp()
    # In PETSc 3.25, which Firedrake 2026.4 uses, that does nothing if only the values are new.
    ksp.getPC().setUp()


def extend_conditionals(translate: Callable[[Any, Any, Any], Any]) -> None:
    """Let ``translate(node, condition, then)`` compile a UFL conditional, unless it gives None."""
    # TSFC has no hook for new operators.
    plain = tsfc.ufl2gem.Mixin.conditional

    def conditional(self: Any, node: Any, condition: Any, then: Any, otherwise: Any) -> Any:
        special = translate(node, condition, then)
        return plain(self, node, condition, then, otherwise) if special is None else special

    tsfc.ufl2gem.Mixin.conditional = conditional


def register_scalar_node(kind: type, emit: Callable[[Any, Any], Any]) -> None:
    """Tell TSFC that ``emit(node, context)`` gives the code for a new kind of GEM node."""
    tsfc.loopy._expression.register(kind, emit)


def is_terminal(node: Any) -> bool:
    """Tell whether a UFL node has no operands."""
    return node._ufl_is_terminal_


def reconstruct(node: Any, *operands: Any) -> Any:
    """Return a UFL node of the same kind, with other operands."""
    return node._ufl_expr_reconstruct_(*operands)
