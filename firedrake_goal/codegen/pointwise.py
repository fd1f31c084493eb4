"""Turn a UFL integrand or expression into C kernels that act on values at points.

An integrand is linear in the test function: it is Σᵢ fᵢ(w, x, s) · (Dv)ᵢ. Here w holds the values
and derivatives of the states, x the fields that are known, and s the scalars. Each kernel loops
over the points, and the compiler vectorises that loop.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl import classes as c

from ..data.structure import Array
from ..model.expressions import carries_data
from ..model.tables.lookup import COLUMNS, Lookup, Segments, argument_of
from ..runtime.compiler import compiled
from .dependencies import Dependencies, NotReducible
from .graph import Graph, Node

_OPERATORS = {
    c.LT: "<",
    c.LE: "<=",
    c.GT: ">",
    c.GE: ">=",
    c.EQ: "==",
    c.NE: "!=",
    c.AndCondition: "&",
    c.OrCondition: "|",
    c.NotCondition: "!",
    c.Abs: "fabs",
    c.Ln: "log",
    **{
        kind: kind.__name__.lower()
        for kind in (c.Sqrt, c.Exp, c.Cos, c.Sin, c.Tan, c.Cosh, c.Sinh, c.Tanh, c.Erf)
        + (c.Acos, c.Asin, c.Atan, c.Atan2)
    },
}

_KERNEL = """
void {name}(int m, const double *restrict w, const double *restrict x, const double *restrict s,
            const double *restrict dw, const double *restrict ds, double *restrict f)
{{
{before}#pragma omp simd{clauses}
  for (long q = 0; q < m; q++) {{
    {body}
  }}
{after}}}
"""
# A table's address is among the scalars. `Segments` describes its layout.
_LOOKUP = f"""
static inline double entry(double table, double position)
{{
  return ((const double *)(unsigned long)table)[(long)position];
}}

static inline double segment(double table, double x)
{{
  const double *rows = (const double *)(unsigned long)table;
  long row = 0;
  for (long count = (long)rows[0] + 1; count > 1; count -= count / 2)
    row += x >= rows[{COLUMNS} * (row + count / 2)] ? count / 2 : 0;
  return {COLUMNS} * row;
}}
"""


@dataclass(frozen=True)
class Slot:
    """One component of a function or of its gradient, on one side of a facet."""

    order: int
    component: tuple[int, ...]
    side: str | None

    def of(self, function: Any) -> Any:
        """Return the scalar expression that this slot takes from `function`."""
        for _ in range(self.order):
            function = ufl.grad(function)
        return _scalar(function, self.component, self.side)


def _scalar(node: Any, component: tuple[int, ...], side: str | None) -> Any:
    entry = node[component] if component else node
    return entry(side) if side else entry


def scalar_value(coefficient: Any, component: tuple[int, ...]) -> float:
    """Return the present value of an entry of s."""
    values = coefficient.dat.data_ro.reshape(coefficient.ufl_shape)
    # A table is passed by its address, which a double holds exactly.
    return float(values.ctypes.data if isinstance(coefficient, Segments) else values[component])


class Pointwise:
    """Some scalar expressions as functions of their inputs.

    Parameters
    ----------
    comm
        The ranks that compile it together.
    expressions
        Expanded scalar expressions, or one integrand that holds a test function.
    states
        The placeholders of the states.
    symbols
        The symbols whose values vary between calls.
    unknown
        The placeholder that the Jacobian is taken in, if any.
    varying
        Symbols that differ between points, as the time does where points are time levels.

    Attributes
    ----------
    states
        The placeholder and the `Slot` of each entry of w.
    known
        The expression of each entry of x.
    scalars
        The coefficient and its component for each entry of s.
    tests
        The `Slot` of the test function that each flux multiplies, if there is one.
    pairs
        The flux and the entry of w for each derivative that the Jacobian kernel returns.
    """

    def __init__(
        self,
        comm: Any,
        expressions: Sequence[Any],
        states: Collection[Any],
        symbols: Collection[Any],
        unknown: Any = None,
        varying: Sequence[Any] = (),
    ) -> None:
        self._graph = graph = Graph()
        self._placeholders, self._varying = set(states), set(varying)
        self._holds = Dependencies([*states, *symbols], fields=states)
        self._inputs: dict[str, dict[Any, Node]] = {name: {} for name in "wxsv"}
        for symbol in varying:
            self._input("x", symbol)
        self._cache: dict[Any, Node] = {}
        self._has_tables = False
        self._fluxes = [self._translate(e, (), {}, None) for e in expressions]
        self.tests: list[Slot] = []
        if self._inputs["v"]:
            integrand, self._fluxes = self._fluxes, []
            for slot, variable in self._inputs["v"].items():
                self._fluxes += graph.derivatives(integrand, {variable: graph.one})
                self.tests.append(slot)
        self.size = len(self._fluxes)
        self.states: list[tuple[Any, Slot]] = list(self._inputs["w"])
        self.known: list[Any] = list(self._inputs["x"])
        self.scalars: list[tuple[Any, tuple[int, ...]]] = list(self._inputs["s"])
        slopes = {
            (i, k): slope
            for k, ((placeholder, _), variable) in enumerate(self._inputs["w"].items())
            if placeholder is unknown
            for i, slope in enumerate(graph.derivatives(self._fluxes, {variable: graph.one}))
            if slope != graph.zero
        }
        self.pairs = sorted(slopes)
        self._slopes = [slopes[pair] for pair in self.pairs]
        self.kernels = compiled(self.source, comm)

    @cached_property
    def source(self) -> str:
        """The C code of the kernels ``flux``, ``jacobian`` and ``tangent``."""
        graph = self._graph
        seeds = {
            variable: graph.variable("d" + reading(name, position))
            for name in "ws"
            for position, variable in enumerate(self._inputs[name].values())
        }
        kernels = {
            "flux": self._fluxes,
            "jacobian": self._slopes,
            "tangent": graph.derivatives(self._fluxes, seeds),
        }
        return self._library(self._kernel(*kernel) for kernel in kernels.items())

    def _library(self, kernels: Iterable[str]) -> str:
        return "".join(["#include <math.h>\n", _LOOKUP * self._has_tables, *kernels])

    def _kernel(
        self,
        name: str,
        outputs: Sequence[Node],
        given: Mapping[Node, str] | None = None,
        summed: Sequence[Node] = (),
        before: str = "",
    ) -> str:
        """Return a kernel. After the outputs in f, it adds up each node that is `summed`."""
        lines, names = self._graph.statements([*outputs, *summed], given or {})
        lines += [f"f[{i}L * m + q] = {value};" for i, value in enumerate(names[: len(outputs)])]
        sums = [f"sum{i}" for i in range(len(summed))]
        lines += [f"{s} += {value};" for s, value in zip(sums, names[len(outputs) :], strict=True)]
        return _KERNEL.format(
            name=name,
            before=before + "".join(f"  double {s} = 0;\n" for s in sums),
            clauses="".join(f" reduction(+: {s})" for s in sums),
            body="\n    ".join(lines),
            after="".join(f"  f[{len(outputs)}L * m + {i}] += {s};\n" for i, s in enumerate(sums)),
        )

    def __call__(self, w: Array, x: Array, s: Array, dw: Array | None = None) -> Array:
        """Return the fluxes, or their derivatives along `dw`, with a column for each point."""
        return self.bound(w, x, s, dw)()

    def bound(self, w: Array, x: Array, s: Array, dw: Array | None = None) -> Callable[[], Array]:
        """Return that call on contiguous arrays that may change. It reuses its result's array."""
        kernel = self.kernels.flux if dw is None else self.kernels.tangent
        result = np.empty((self.size, w.shape[1]))
        arrays = [np.ascontiguousarray(a) for a in (w, x, s, w if dw is None else dw, 0 * s)]
        # These pointers keep their arrays alive.
        pointers = [array.ctypes.data_as(ctypes.c_void_p) for array in (*arrays, result)]

        def call() -> Array:
            kernel(w.shape[1], *pointers)
            return result

        return call

    def _input(self, name: str, key: Any) -> Node:
        found = self._inputs[name]
        if key not in found:
            found[key] = self._graph.variable(reading(name, len(found)))
        return found[key]

    def _translate(
        self, node: Any, component: tuple[int, ...], indices: dict[int, int], side: str | None
    ) -> Node:
        """Return one component of a UFL node, for some values of its free indices."""
        free = () if isinstance(node, c.Condition) else node.ufl_free_indices
        key = (node, component, side, *(indices[i] for i in free))
        if key not in self._cache:
            self._cache[key] = self._leaf(node, component, bool(free), side) or self._operation(
                node, component, indices, side
            )
        return self._cache[key]

    def _leaf(self, node: Any, component: tuple[int, ...], free: bool, side: Any) -> Node | None:
        inner, order = node, 0
        while isinstance(inner, c.Grad):
            inner, order = inner.ufl_operands[0], order + 1
        if isinstance(inner, c.Argument):
            return self._input("v", Slot(order, component, side))
        if inner in self._placeholders:
            return self._input("w", (inner, Slot(order, component, side)))
        if node in self._varying:
            return self._input("x", node)
        if self._holds.is_uniform(node):
            return self._input("s", (node, component)) if carries_data(node) else None
        if free or self._holds(node) or self._holds.has_argument(node):
            return None
        # Firedrake evaluates all that is known, so any geometry and any element will do there.
        if isinstance(node, c.Condition):
            flag = self._input("x", _scalar(ufl.conditional(node, 1.0, 0.0), (), side))
            return self._graph.call(">", flag, self._graph.number(0.5))
        if isinstance(node, c.ListTensor | c.ComponentTensor | c.Variable):
            return None
        return self._input("x", _scalar(node, component, side))

    def _operation(
        self, node: Any, component: tuple[int, ...], indices: dict[int, int], side: str | None
    ) -> Node:
        graph, operands = self._graph, node.ufl_operands

        def value(operand: Any, part: Any = (), more: Any = None) -> Node:
            return self._translate(operand, part, indices | (more or {}), side)

        if isinstance(node, c.Zero):
            return graph.zero
        if isinstance(node, c.RealValue):
            return graph.number(node.value())
        if isinstance(node, c.Identity | c.PermutationSymbol):
            return graph.number(float(node[component]))
        if isinstance(node, c.Restricted):
            return self._translate(operands[0], component, indices, node.side())
        if isinstance(node, c.Variable | c.Conj | c.Real):
            return value(operands[0], component)
        if isinstance(node, c.Indexed):
            part = [
                int(i) if isinstance(i, c.FixedIndex) else indices[i.count()] for i in operands[1]
            ]
            return value(operands[0], tuple(part))
        if isinstance(node, c.ComponentTensor):
            return value(
                operands[0], (), dict(zip((i.count() for i in operands[1]), component, strict=True))
            )
        if isinstance(node, c.IndexSum):
            count = node.index().count()
            return graph.sum(
                [value(operands[0], component, {count: i}) for i in range(node.dimension())]
            )
        if isinstance(node, c.ListTensor):
            return value(operands[component[0]], component[1:])
        if isinstance(node, c.Sum):
            return graph.sum([value(operand, component) for operand in operands])
        if isinstance(node, c.Product):
            return graph.product(*map(value, operands))
        if isinstance(node, c.Division):
            return graph.quotient(value(operands[0], component), value(operands[1]))
        if isinstance(node, c.Power):
            return graph.power(*map(value, operands))
        if lookup := Lookup.of(node):
            self._has_tables, table = True, self._input("s", (lookup.segments, ()))
            row = graph.call("segment", table, value(argument_of(node)))
            return graph.call("entry", table, graph.sum([row, graph.number(lookup.column)]))
        if isinstance(node, c.Conditional):
            return graph.choice(value(operands[0]), *(value(o, component) for o in operands[1:]))
        if isinstance(node, c.MinValue | c.MaxValue):
            a, b = map(value, operands)
            return graph.choice(
                graph.call("<" if isinstance(node, c.MinValue) else ">", a, b), a, b
            )
        if type(node) in _OPERATORS:
            return graph.call(_OPERATORS[type(node)], *(value(o, component) for o in operands))
        raise NotReducible(f"no code can be generated for {type(node).__name__} of an unknown")


def reading(name: str, position: int) -> str:
    """Return the C expression for an entry of one of a kernel's arrays."""
    return f"s[{position}]" if name == "s" else f"{name}[{position}L * m + q]"
