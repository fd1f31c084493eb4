"""The operations that estimators are made of, each with its reverse for the tape.

The reverse of each is again made of these operators' derivatives, one order higher, so the
gradient of any estimator follows from its formula.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..memory import require_memory
from ..structure import Array
from .dofs import Dofs
from .equation import Equation
from .operators import Operator
from .taping import record


def _gradients(
    operator: Operator, inputs: Sequence[Array], weights: Array, needed: Sequence[bool]
) -> list[Any]:
    """Differentiate ``weights · operator.apply(theta, u, *directions)`` in the needed inputs."""
    theta, u, *directions = inputs
    bars = [
        operator.sensitivity(theta, u, weights, *directions) if needed[0] else 0,
        operator.transpose(theta, u, weights, *directions) if needed[1] else 0,
    ]
    for position, wanted in enumerate(needed[2:]):
        others = directions[:position] + directions[position + 1 :]
        bars.append(operator.transpose(theta, u, weights, *others) if wanted else 0)
    return bars


def evaluate(operator: Operator, theta: Any, u: Any, *directions: Any) -> Any:
    """Return an operator, or its derivative along `directions`."""

    def reverse(inputs: Sequence[Array], _: Array, bar: Array, needed: Sequence[bool]) -> Any:
        return _gradients(operator, inputs, bar, needed)

    return record(operator.apply, reverse, theta, u, *directions)


def solve(equation: Equation, theta: Any, guess: Any = None) -> Any:
    """Return the solution of a model."""

    def reverse(inputs: Sequence[Array], u: Array, bar: Array, _: Sequence[bool]) -> Any:
        (p,) = equation.linearise(inputs[0], u).solve_adjoint(bar[None])
        return equation.residual.sensitivity(inputs[0], u, -p), np.zeros_like(u)

    return record(equation.solve, reverse, theta, guess)


def solve_linearised(equation: Equation, theta: Any, u: Any, b: Any) -> Any:
    """Return e with ``B′(u; e) = b``."""

    def forward(theta: Array, u: Array, b: Array) -> Array:
        return equation.linearise(theta, u).solve(b)

    def reverse(inputs: Sequence[Array], e: Array, bar: Array, needed: Sequence[bool]) -> Any:
        (p,) = equation.linearise(*inputs[:2]).solve_adjoint(bar[None])
        return *_gradients(equation.residual, (*inputs[:2], e), -p, needed[:2]), p

    return record(forward, reverse, theta, u, b)


def adjoints_for(equation: Equation, theta: Array, u: Array, jacobian: Any) -> Array:
    """Return the stack of adjoints whose loads are the rows of a QoI's Jacobian."""
    entries = jacobian.shape[0]
    require_memory(
        24.0 * entries * len(u) * equation.frame.step.space.dim() / equation.frame.dofs.comm.size,
        f"The adjoints of {entries:,} QoI entries",
        "The estimators `linearised`, `quadratic` and `corrected` need none.",
    )
    return equation.linearise(theta, u).solve_adjoint(jacobian.toarray().reshape(entries, *u.shape))


def solve_adjoints(equation: Equation, qoi: Any, theta: Any, u: Any) -> Any:
    """Return the stack of p with ``B′(u; v, p) = Q′(u; v)``, one for each entry of the QoI."""

    def forward(theta: Array, u: Array) -> Array:
        return adjoints_for(equation, theta, u, qoi.jacobian(theta, u))

    def reverse(inputs: Sequence[Array], ps: Array, bars: Array, needed: Sequence[bool]) -> Any:
        totals = [np.zeros_like(value) for value in inputs]
        for entry, p, bar in zip(np.eye(len(ps)), ps, bars, strict=True):
            point = (*inputs, equation.linearise(*inputs).solve(bar))
            for operator, weights in ((qoi, entry), (equation.residual, -p)):
                for total, part in zip(
                    totals, _gradients(operator, point, weights, needed), strict=True
                ):
                    total += part
        return totals

    return record(forward, reverse, theta, u)


def weigh(dofs: Dofs, adjoints: Any, b: Any) -> Any:
    """Return ``p · b`` for each p in a stack of adjoints."""

    def reverse(inputs: Sequence[Array], _: Array, bar: Array, needed: Sequence[bool]) -> Any:
        adjoints, b = inputs
        return np.multiply.outer(bar, b) if needed[0] else 0, np.tensordot(bar, adjoints, 1)

    return record(lambda ps, b: dofs.sum(np.tensordot(ps, b, 2)), reverse, adjoints, b)
