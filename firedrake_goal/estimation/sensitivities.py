"""The Jacobian of a QoI in the parameters, applied to many rows at once, by either of two routes.

`Response` sweeps one model's levels without a tape, and holds only those that are still needed.
`TapedJacobian` serves any formula, such as an estimator. Both take each step by the same rules.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from ..data.structure import Array
from ..fem.compiled.equation import CompiledEquation
from ..fem.compiled.operator import finite
from ..fem.solvers.equation import Equation
from .sweeps import EssentialData, NonlinearStep
from .taping import Parameters, is_taped, plain, private_tape

# The numbers in one array of the rows that are swept together. A sweep holds about ten such arrays.
_BLOCK = 2_000_000


class Jacobian(Protocol):
    """The derivative of a flat vector in the parameters `mu`, at one point."""

    def tangent(self, shifts: Array) -> Array:
        """Apply it to each row of `shifts`."""

    def adjoint(self, weights: Array) -> Array:
        """Apply its transpose to each row of `weights`."""


def rows_at_once(equation: Equation, levels: int) -> int:
    """Return how many rows fit in a sweep that holds some `levels` of each, on every rank."""
    dofs = equation.dofs
    return max(1, _BLOCK * dofs.comm.size // (levels * dofs.space.dim()))


def _in_blocks(sweep: Callable[[Array], Array], rows: Array, size: int) -> Array:
    return np.vstack([sweep(rows[i : i + size]) for i in range(0, len(rows), size)])


class Response:
    """A QoI of an equation's solution, as a function of the entries `active` of `mu`.

    It keeps what does not depend on those, so all else must stay as it is at the first call.
    """

    def __init__(self, equation: CompiledEquation, qoi: Any, active: Collection[int]) -> None:
        self.equation, self.qoi, self.active = equation, qoi, set(active)
        self.steps, parameters = equation.steps.only_in(self.active), equation.context.parameters
        #: The other entries of `mu`, whose slopes need not be finite.
        self.inactive = np.ones(parameters.size, bool)
        self.inactive[parameters.covered(self.active)] = False
        #: Whether active parameters enter the essential conditions, and the QoI.
        self.in_conditions = bool(self.active & equation.essential.indices)
        self.in_qoi = bool(self.active & qoi.indices)
        #: Whether the QoI is one affine function of the solution for all active values.
        self.is_affine = not self.in_qoi and qoi.is_affine
        #: How many rows are swept together. Essential data is held for all levels at once.
        self.rows = rows_at_once(equation, equation.levels.count if self.in_conditions else 1)
        self._slopes: list[sp.csr_array] = []
        self._offset: Array | None = None

    def at(self, mu: Array, u: Array) -> tuple[Array, Jacobian]:
        """Return the QoI and its Jacobian, given the solution `u`."""
        return self.value(mu, u), _Compiled(self, mu, u)

    def value(self, mu: Array, u: Array) -> Array:
        """Return the QoI."""
        equation = self.equation
        if equation.gate.is_whole or not (self.is_affine and equation.levels.steady):
            return self.qoi.apply(mu, u)
        if self._offset is None:
            self._offset = self.qoi.apply(mu, np.zeros_like(u))
        return self._offset + equation.dofs.sum(self.slopes(mu, u)[0] @ u[0])

    def slopes(self, mu: Array, u: Array) -> list[sp.csr_array]:
        """Return the QoI's Jacobian in each level of the solution."""
        if not (self.is_affine and self._slopes):
            whole, size = sp.csc_array(self.qoi.jacobian(mu, u)), u.shape[1]
            self._slopes = [whole[:, n * size : (n + 1) * size].tocsr() for n in range(len(u))]
        return self._slopes


class _Sweeps:
    """The `Jacobian` of a `Response`."""

    def __init__(self, response: Response, mu: Array, u: Array) -> None:
        self._response, self._equation, self._mu, self._u = response, response.equation, mu, u
        self._latest: dict[int, tuple[NonlinearStep, Any, Array]] = {}

    @cached_property
    def _slopes(self) -> list[sp.csr_array]:
        return self._response.slopes(self._mu, self._u)

    def _step(self, level: int) -> tuple[NonlinearStep, Any, Array]:
        """Return a level's step, inputs and output. A steady model's keeps what it assembles."""
        if level not in self._latest:
            now, before = self._equation.context.pair(self._u, level)
            step = NonlinearStep(self._equation, self._response.steps, level)
            self._latest = {level: (step, (None, before, self._mu), now)}
        return self._latest[level]

    def tangent(self, shifts: Array) -> Array:
        return _in_blocks(self._forwards, shifts, self._response.rows)

    def adjoint(self, weights: Array) -> Array:
        return _in_blocks(self._backwards, weights, self._response.rows)

    def _forwards(self, shifts: Array) -> Array:
        response, mu, u, levels = self._response, self._mu, self._u, self._equation.levels
        data = np.broadcast_to(0.0, (len(shifts), *u.shape))
        if response.in_conditions:
            data = EssentialData(self._equation).tangent([mu], u, [shifts])
        dots: dict[int, Array] = {}
        result = np.zeros((len(shifts), self._slopes[0].shape[0]))
        for level, slope in enumerate(self._slopes):
            dot = data[:, level]
            if level in levels.solved:
                step, inputs, state = self._step(level)
                dot = step.tangent(inputs, state, (dot, levels.before(dots, level), shifts))
            dots = {n: dots[n] for n in dots if n > level - 2 * levels.stages} | {level: dot}
            result += (slope @ dot.T).T
        result = self._equation.dofs.sum(result)
        if response.in_qoi:
            result += [response.qoi.apply(mu, u, shift=shift) for shift in shifts]
        return result

    def _backwards(self, weights: Array) -> Array:
        response, mu, u, levels = self._response, self._mu, self._u, self._equation.levels
        result, needed = np.zeros((len(weights), len(mu))), (response.in_conditions, True, True)
        multipliers: list[Array] = []
        passed_back: dict[int, Any] = defaultdict(float)
        # A dense product would be laid out by columns, and slow to turn round.
        rows = sp.csr_array(weights) if (many := len(weights) > 1) else None
        for level, slope in reversed(list(enumerate(self._slopes))):
            bar = (rows @ slope).toarray() if many else weights @ slope
            if level in passed_back:
                bar += passed_back.pop(level)
            if level in levels.solved:
                step, inputs, state = self._step(level)
                bar, before, *in_mu = step.adjoint(inputs, state, bar, needed)
                levels.pass_back(passed_back, level, before)
                result = sum(in_mu, result)
            if response.in_conditions:
                multipliers.insert(0, bar)
        if response.in_conditions:
            data = np.stack(multipliers, axis=1)
            result += EssentialData(self._equation).adjoint([mu], u, data, needed)[0]
        if response.in_qoi:
            result += [response.qoi.sensitivity(mu, u, row) for row in weights]
        return result


class _Compiled(_Sweeps):
    """The same, with all levels in one call of the compiled solver."""

    def _in_blocks(self, sweep: Callable[[Array], Array], rows: Array) -> Array:
        self._equation.solver()
        return _in_blocks(sweep, rows, rows_at_once(self._equation, len(self._u)))

    def tangent(self, shifts: Array) -> Array:
        with self._equation.gate:
            return self._in_blocks(self._whole_forwards, shifts)
        return super().tangent(shifts)

    def adjoint(self, weights: Array) -> Array:
        with self._equation.gate:
            return self._in_blocks(self._whole_backwards, weights)
        return super().adjoint(weights)

    def _whole_forwards(self, shifts: Array) -> Array:
        response, equation, mu, u = self._response, self._equation, self._mu, self._u
        dots = np.zeros((len(shifts), *u.shape))
        if response.in_conditions:
            dots[:] = [equation.essential.tangent(mu, shift) for shift in shifts]
        equation.solver().forwards(mu, u, dots, shifts)
        result = np.array([response.qoi.apply(mu, u, dot) for dot in dots])
        if response.in_qoi:
            result += [response.qoi.apply(mu, u, shift=shift) for shift in shifts]
        return result

    def _whole_backwards(self, weights: Array) -> Array:
        response, equation, mu, u = self._response, self._equation, self._mu, self._u
        result = np.zeros((len(weights), len(mu)))
        loads = np.array([response.qoi.transpose(mu, u, row) for row in weights])
        equation.solver().backwards(mu, u, loads, result)
        result[:, response.inactive] = 0
        if response.in_conditions:
            result += [equation.essential.sensitivity(mu, adjoint) for adjoint in loads]
        if response.in_qoi:
            result += [response.qoi.sensitivity(mu, u, row) for row in weights]
        return finite(result)


class TapedJacobian:
    """The `value` and the `Jacobian` of a formula, which sweeps `size` rows at once."""

    def __init__(
        self, formula: Callable[[Any], Any], mu: Array, active: Collection[int], size: int = 1
    ) -> None:
        with private_tape() as self._tape:
            parameters = Parameters(mu, active)
            self._input, self._size = parameters.block_variable, size
            result = formula(parameters)
        self.value: Array = plain(result)
        self._output: Any = result.block_variable if is_taped(result) else None

    def tangent(self, shifts: Array) -> Array:
        """See `Jacobian`."""
        return _in_blocks(self._forwards, shifts, self._size)

    def adjoint(self, weights: Array) -> Array:
        """See `Jacobian`."""
        return _in_blocks(self._backwards, weights, self._size)

    def _forwards(self, shifts: Array) -> Array:
        if self._output is None:
            return np.zeros((len(shifts), len(self.value)))
        self._input.tlm_value = shifts
        try:
            self._tape.evaluate_tlm()
            return self._output.tlm_value
        finally:
            self._tape.reset_tlm_values()

    def _backwards(self, weights: Array) -> Array:
        self._input.adj_value = gradients = np.zeros((len(weights), len(self._input.output.value)))
        if self._output is not None:
            self._output.adj_value = weights
            try:
                self._tape.evaluate_adj()
                gradients = self._input.adj_value
            finally:
                self._tape.reset_variables()
        return gradients
