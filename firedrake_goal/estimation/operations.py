"""The blocks that estimators are made of, apart from the solves in `sweeps`.

The tangent and the adjoint of each are again made of the operators' derivatives, one order higher,
so the gradient of any estimator follows from its formula.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..discretisation.dofs import Dofs
from ..discretisation.operators import Operator
from ..memory import require_memory
from ..solvers.equation import Equation
from ..structure import Array
from .sweeps import solve_adjoint
from .taping import Operation


class Evaluation(Operation):
    """An operator or its derivative, from the parameters, the state and the directions."""

    def __init__(self, operator: Operator) -> None:
        super().__init__()
        self._operator = operator

    def forward(self, mu: Array, u: Array, *directions: Array) -> Array:
        """See `Operation`."""
        return self._operator.apply(mu, u, *directions)

    def tangent(self, inputs: Sequence[Any], output: Array, dots: Sequence[Any]) -> Array:
        """See `Operation`."""
        mu, u, *directions = inputs
        result = np.zeros_like(output)
        if self.taped[0]:
            result += self._operator.tangent(mu, u, dots[0], *directions)
        for others, dot, taped in zip(_others(directions), dots[1:], self.taped[1:], strict=True):
            if taped:
                result += self._operator.apply(mu, u, *others, dot)
        return result

    def adjoint(self, inputs: Sequence[Any], output: Array, bar: Array) -> Sequence[Any]:
        """See `Operation`."""
        return _gradients(self._operator, inputs, bar, self.taped)


def _others(directions: list[Array]) -> list[list[Array]]:
    """Return the directions that remain in a derivative in the state, and then in each of them."""
    return [directions, *(directions[:i] + directions[i + 1 :] for i in range(len(directions)))]


def _gradients(
    operator: Operator, inputs: Sequence[Array], weights: Array, needed: Sequence[bool]
) -> list[Any]:
    """Differentiate ``weights · operator.apply(mu, u, *directions)`` in the needed inputs."""
    mu, u, *directions = inputs
    bars = [operator.sensitivity(mu, u, weights, *directions) if needed[0] else 0]
    for others, wanted in zip(_others(directions), needed[1:], strict=False):
        bars.append(operator.transpose(mu, u, weights, *others) if wanted else 0)
    return bars


class Adjoints(Operation):
    """The p with ``B′(u; v, p) = Q′(u; v)`` for each QoI entry, from the parameters and u."""

    def __init__(self, equation: Equation, qoi: Any) -> None:
        super().__init__()
        self._equation, self._qoi = equation, qoi

    def forward(self, mu: Array, u: Array) -> Array:
        """See `Operation`."""
        return adjoints_for(self._equation, mu, u, self._qoi.jacobian(mu, u))

    def tangent(self, inputs: Sequence[Any], output: Array, dots: Sequence[Any]) -> Array:
        """See `Operation`."""
        (mu, u), (shift, du), steps = inputs, dots, self._equation.steps
        loads = np.zeros_like(output)
        if self.taped[0]:
            loads += self._qoi.jacobian(mu, u, shift=shift).toarray().reshape(loads.shape)
            loads -= [steps.transpose(mu, u, p, shift=shift) for p in output]
        if self.taped[1]:
            loads += self._qoi.jacobian(mu, u, du).toarray().reshape(loads.shape)
            loads -= [steps.transpose(mu, u, p, du) for p in output]
        return solve_adjoint(self._equation.linearise(mu, u), loads)

    def adjoint(self, inputs: Sequence[Any], output: Array, bar: Array) -> Sequence[Any]:
        """See `Operation`."""
        totals = [np.zeros_like(value) for value in inputs]
        for entry, p, load in zip(np.eye(len(output)), output, bar, strict=True):
            point = (*inputs, self._equation.linearise(*inputs).solve(load))
            for operator, weights in ((self._qoi, entry), (self._equation.residual, -p)):
                parts = _gradients(operator, point, weights, self.taped)
                for total, part in zip(totals, parts, strict=True):
                    total += part
        return totals


class Pairing(Operation):
    """``p · b`` for each p in a stack of adjoints, from that stack and b."""

    def __init__(self, dofs: Dofs) -> None:
        super().__init__()
        self._dofs = dofs

    def forward(self, adjoints: Array, b: Array) -> Array:
        """See `Operation`."""
        return self._dofs.sum(np.tensordot(adjoints, b, 2))

    def tangent(self, inputs: Sequence[Any], output: Array, dots: Sequence[Any]) -> Array:
        """See `Operation`."""
        return self.forward(dots[0], inputs[1]) + self.forward(inputs[0], dots[1])

    def adjoint(self, inputs: Sequence[Any], output: Array, bar: Array) -> Sequence[Any]:
        """See `Operation`."""
        adjoints, b = inputs
        return np.multiply.outer(bar, b) if self.taped[0] else None, np.tensordot(bar, adjoints, 1)


def evaluate(operator: Operator, mu: Any, u: Any, *directions: Any) -> Any:
    """Return an operator, or its derivative along `directions`."""
    return Evaluation(operator)(mu, u, *directions)


def solve_adjoints(equation: Equation, qoi: Any, mu: Any, u: Any) -> Any:
    """Return the stack of p with ``B′(u; v, p) = Q′(u; v)``, one for each entry of the QoI."""
    return Adjoints(equation, qoi)(mu, u)


def weigh(dofs: Dofs, adjoints: Any, b: Any) -> Any:
    """Return ``p · b`` for each p in a stack of adjoints."""
    return Pairing(dofs)(adjoints, b)


def adjoints_for(equation: Equation, mu: Array, u: Array, jacobian: Any) -> Array:
    """Return the stack of adjoints whose loads are the rows of a QoI's Jacobian."""
    entries, dofs = jacobian.shape[0], equation.dofs
    require_memory(
        24.0 * entries * len(u) * dofs.space.dim() / dofs.comm.size,
        f"The adjoints of {entries:,} QoI entries",
        "The estimators `linearised`, `quadratic` and `corrected` need none.",
    )
    return solve_adjoint(equation.linearise(mu, u), jacobian.toarray().reshape(entries, *u.shape))
