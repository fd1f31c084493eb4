"""Find the draws at which a QoI with a threshold is about to jump.

Two reduced models can agree to the last digit there, and both be on the wrong side.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import ufl

from ..modelling.expressions import coefficients, nodes
from ..modelling.outputs import Outputs
from ..structure import Array


def has_threshold(qoi: Outputs) -> bool:
    """Tell whether a QoI holds a condition on more than the position."""
    items = [*(term.item for term in qoi.terms), *(c.expression for c in qoi.combinations)]
    conditions = [n for item in items for n in nodes(item) if isinstance(n, ufl.classes.Condition)]
    return bool(coefficients(conditions))


def near_a_jump(
    function: Callable[[Array], Array], rows: Array, values: Array, steps: Array, allowed: Array
) -> Array:
    """Tell for each row whether `function` leaves a straight line within a step of any entry."""
    near = np.zeros(len(rows), dtype=bool)
    for unit in np.eye(rows.shape[1]):
        ends = function(rows + steps * unit) + function(rows - steps * unit)
        near |= ~(abs(ends - 2 * values) <= allowed).all(axis=1)
    return near
