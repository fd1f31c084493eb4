"""What each node of a UFL expression depends on."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import firedrake as fd
from ufl import classes as c

from ..data.structure import Structure
from ..model.expressions import carries_data
from ..runtime.compat import is_terminal


class NotReducible(Exception):
    """A faster path cannot be used. The message says why."""


class SampledField(NotReducible):
    """No small basis covers a field, so users expect full solves and need no warning."""


def require_no_field(parameters: Structure, sampled: Collection[int]) -> None:
    """Raise `SampledField` if a field is among the sampled positions."""
    for name in parameters.fields:
        if parameters.slices[name].start in sampled:
            raise SampledField(f"{name!r} is a field")


class Dependencies:
    """Calling it tells whether a node holds one of some coefficients.

    `fields` are coefficients that do not count as uniform, although they may be constant in space.
    """

    def __init__(self, wanted: Collection[Any], fields: Collection[Any] = ()) -> None:
        self._wanted, self._fields = set(wanted), set(fields)
        self._found: dict[Any, tuple[bool, bool, bool]] = {}

    def __call__(self, node: Any) -> bool:
        """See the class."""
        return self._of(node)[0]

    def has_argument(self, node: Any) -> bool:
        """Tell whether a node holds a test function."""
        return self._of(node)[1]

    def is_uniform(self, node: Any) -> bool:
        """Tell whether a node is constant in space."""
        return not self._of(node)[2]

    def _of(self, node: Any) -> tuple[bool, bool, bool]:
        if node not in self._found:
            if is_terminal(node):
                uniform = isinstance(
                    node, c.ConstantValue | c.MultiIndex | c.Label | fd.Constant
                ) or (carries_data(node) and node.ufl_element().family() == "Real")
                varies = not uniform or node in self._fields
                self._found[node] = node in self._wanted, isinstance(node, c.Argument), varies
            else:
                wanted, tested, varying = zip(*map(self._of, node.ufl_operands), strict=True)
                self._found[node] = any(wanted), any(tested), any(varying)
        return self._found[node]
