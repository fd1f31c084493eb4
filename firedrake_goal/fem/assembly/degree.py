"""Tell whether a form or an expression is a polynomial in some of its coefficients.

A derivative that is free of them does not show this: that of a step function is zero.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import Any

from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

from ...model.expressions import LINEAR, integrands


class Degree:
    """Calling it gives a node's degree in the `unknowns`, which is infinite for no polynomial."""

    def __init__(self, unknowns: Collection[Any]) -> None:
        self._degrees: dict[Any, float] = dict.fromkeys(unknowns, 1)

    def __call__(self, node: Any) -> float:
        """See the class."""
        if node not in self._degrees:
            degrees = list(map(self, node.ufl_operands))
            if not any(degrees):
                degree = 0.0
            elif isinstance(node, c.Product):
                degree = sum(degrees)
            elif isinstance(node, (c.Sum, c.ListTensor, c.Variable, *LINEAR)):
                degree = max(degrees)
            elif isinstance(node, c.Conditional | c.Division):
                degree = math.inf if degrees[isinstance(node, c.Division)] else max(degrees)
            elif isinstance(node, c.Power) and _is_natural(node.ufl_operands[1]):
                degree = degrees[0] * float(node.ufl_operands[1])
            else:
                degree = math.inf
            self._degrees[node] = degree
        return self._degrees[node]


def _is_natural(node: Any) -> bool:
    return isinstance(node, c.RealValue) and float(node) > 1 and float(node).is_integer()


def _from_leaves(item: Any) -> Iterator[Any]:
    """Yield operands before their nodes, since a long sum is deeper than Python may recurse."""
    for root in integrands(item):
        yield from unique_post_traversal(root)


def degree_in(item: Any, unknowns: Collection[Any]) -> float:
    """Return the degree of an expanded form or expression in all `unknowns` together."""
    return max(map(Degree(unknowns), _from_leaves(item)), default=0)


def is_affine(item: Any, unknowns: Collection[Any]) -> bool:
    """Tell whether an expanded form or expression is affine in all `unknowns` together."""
    return degree_in(item, unknowns) <= 1


def has_kinks(item: Any, unknowns: Collection[Any]) -> bool:
    """Tell whether an expanded form or expression branches on some of the `unknowns`."""
    degree, kinds = Degree(unknowns), c.Condition | c.Abs | c.MinValue | c.MaxValue
    return any(degree(node) and isinstance(node, kinds) for node in _from_leaves(item))
