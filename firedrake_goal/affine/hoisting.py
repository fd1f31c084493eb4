"""Take the sampled parameters out of a form, as the values of piecewise constant coefficients.

A conductivity ``exp(Σ θₖ χₖ)``, with indicators χₖ in DG0, becomes one DG0 ``Function``. It has the
value ``exp(θₖ)`` on the cells of region k, and the form is affine in those values.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms import expand_indices

from ..codegen.dependencies import Dependencies, NotReducible
from ..data.structure import Array
from ..fem.assembly.context import AssemblyContext
from ..fem.assembly.degree import is_affine
from ..model.expressions import as_tensor, coefficients, nodes
from ..model.tables.lookup import Segments
from ..model.tracing.symbols import Placeholder
from ..runtime.compat import reconstruct

# Each region costs one assembly.
_MOST_REGIONS = 256


@dataclass(frozen=True)
class Region:
    """Some `unknowns` of a ``Function``, and their `value` as an expression of the parameters."""

    function: Any
    unknowns: Array
    value: Any


def hoist(
    form: ufl.Form, context: AssemblyContext, sampled: Collection[Any]
) -> tuple[ufl.Form, list[Region]]:
    """Return the form with new ``Function``s in place of the `sampled` symbols, and their regions.

    It needs the whole mesh on one rank, and raises `NotReducible` unless the result is affine in
    those ``Function``s.
    """
    for by_cell in (False, True):
        if by_cell:
            form = ufl.Form([_by_cell(i, context, sampled) for i in form.integrals()])
        hoister = _Hoister(form, context, sampled)
        result = ufl.Form(
            [i.reconstruct(integrand=hoister(i.integrand())) for i in form.integrals()]
        )
        if is_affine(result, [region.function for region in hoister.regions]):
            return result, hoister.regions
    raise NotReducible("the form is not affine in its coefficients")


def _by_cell(integral: Any, context: AssemblyContext, sampled: Collection[Any]) -> Any:
    """Read from DG0 ``Function``s the comparisons that no cell's quadrature points disagree on."""
    integrand, holds, mesh = integral.integrand(), Dependencies(sampled), context.step.mesh
    comparisons = [
        node
        for node in nodes(integrand)
        if isinstance(node, c.LT | c.LE | c.GT | c.GE)
        and not (holds(node) or holds.is_uniform(node))
        and not any(isinstance(part, Segments) for part in nodes(node))
    ]
    known_points = integral.integral_type() == "cell" and "quadrature_degree" in integral.metadata()
    if not (comparisons and known_points):
        return integral
    test = fd.TestFunction(fd.TensorFunctionSpace(mesh, "DG", 0, shape=(len(comparisons), 2)))
    shares = sum(ufl.conditional(n, test[i, 0], test[i, 1]) for i, n in enumerate(comparisons))
    form = shares * fd.dx(domain=mesh, metadata=integral.metadata())
    volumes = fd.assemble(form, form_compiler_parameters=context.step.compiler_parameters or None)
    cells, replaced = fd.FunctionSpace(mesh, "DG", 0), {}
    for node, (true, false) in zip(
        comparisons, volumes.dat.data_ro.transpose(1, 2, 0), strict=True
    ):
        if ((true == 0) != (false == 0)).all():
            replaced[node] = ufl.gt(fd.Function(cells, val=1.0 * (false == 0)), 0.5)
    return integral.reconstruct(integrand=ufl.replace(integrand, replaced))


class _Hoister:
    """Replaces the largest scalar expressions that are constant in each of a few regions."""

    def __init__(self, form: ufl.Form, context: AssemblyContext, sampled: Collection[Any]) -> None:
        self._real, self._cells = context.symbols.real, fd.FunctionSpace(context.step.mesh, "DG", 0)
        self._cellwise = {
            function: function.dat.data_ro.reshape(self._cells.dim(), -1)
            for function in coefficients([form])
            if isinstance(function, fd.Function)
            and not isinstance(function, Placeholder)
            and _is_in(function, self._cells)
        }
        self._sampled, self._in_cells = Dependencies(sampled), Dependencies(self._cellwise)
        self._piecewise: dict[Any, bool] = {}
        self._done: dict[Any, Any] = {}
        self.regions: list[Region] = []

    def __call__(self, node: Any) -> Any:
        if not self._sampled(node):
            return node
        if node not in self._done:
            function = self._function(node)
            if function is None:
                function = reconstruct(node, *map(self, node.ufl_operands))
            self._done[node] = function
        return self._done[node]

    def _is_piecewise(self, node: Any) -> bool:
        if node not in self._piecewise:
            if not node.ufl_operands:
                found = node in self._cellwise or self._sampled.is_uniform(node)
            else:
                # On a facet, such a node would mix the values of two cells.
                found = not isinstance(node, c.Restricted)
                found = found and all(map(self._is_piecewise, node.ufl_operands))
            self._piecewise[node] = found
        return self._piecewise[node]

    def _function(self, node: Any) -> Any:
        """Return a new ``Function`` that stands for a node, or None."""
        if isinstance(node, c.Condition) or node.ufl_shape or node.ufl_free_indices:
            return None
        if not self._is_piecewise(node):
            return None
        if held := [f for f in coefficients([node]) if f in self._cellwise]:
            node, table = expand_indices(node), np.hstack([self._cellwise[f] for f in held])
            rows, labels = np.unique(table, axis=0, return_inverse=True)
            if len(rows) > _MOST_REGIONS or not np.isfinite(rows).all():
                return None
            function = fd.Function(self._cells)
            for label, row in enumerate(rows.tolist()):
                numbers = map(ufl.as_ufl, row)
                entries = {f: [next(numbers) for _ in np.ndindex(f.ufl_shape)] for f in held}
                value = self._value(node, {f: as_tensor(entries[f], f.ufl_shape) for f in held})
                self.regions.append(Region(function, np.flatnonzero(labels == label), value))
        else:
            function = fd.Function(self._real)
            self.regions.append(Region(function, np.zeros(1, int), node))
        if len(self.regions) > _MOST_REGIONS:
            raise NotReducible(f"the form has more than {_MOST_REGIONS} terms")
        return function

    def _value(self, node: Any, known: dict[Any, Any]) -> Any:
        """Return a node with numbers for the DG0 ``Function``s. UFL drops the terms that vanish."""
        if not self._in_cells(node):
            return node
        if node not in known:
            operands = [self._value(operand, known) for operand in node.ufl_operands]
            try:
                if isinstance(node, c.Conditional) and _is_literal(operands[0]):
                    known[node] = operands[1 if operands[0].evaluate((), {}, (), {}) else 2]
                else:
                    known[node] = reconstruct(node, *operands)
            except (ArithmeticError, ValueError, TypeError) as error:
                raise NotReducible("a coefficient is not defined in all cells") from error
        return known[node]


def _is_in(function: Any, cells: Any) -> bool:
    """Tell whether each component of a ``Function`` is in the space `cells`."""
    space = function.function_space()
    if len(space) > 1 or space.block_size != space.value_size:
        return False
    return (space.sub(0).collapse() if space.value_shape else space) == cells


def _is_literal(node: Any) -> bool:
    return all(n.ufl_operands or isinstance(n, c.ScalarValue | c.Zero) for n in nodes(node))
