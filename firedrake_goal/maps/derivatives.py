"""The derivatives of full-order maps, in the sampled parameters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..bayes.forward_map import Derivative
from ..data.structure import Array
from ..estimation.sensitivities import Jacobian
from ..runtime.errors import SolveError


class SampledDerivative(Derivative):
    """A `Jacobian` in `mu`, where ``mu[targets] = x[sources]`` and `x` has `size` entries.

    Each row costs a sweep. If the whole matrix takes fewer sweeps the other way, that is used.
    `run` calls each of them in the setting that it needs.
    """

    def __init__(
        self,
        predictions: Array,
        jacobian: Jacobian,
        size: int,
        places: tuple[int, Array, Array],
        run: Callable[[Callable[[], Array]], Array],
    ) -> None:
        self.predictions, self._jacobian, self._size = predictions, jacobian, size
        self._mu_size, self._targets, self._sources = places
        self._run = run

    def tangent(self, shifts: Array) -> Array:
        """See `Derivative`."""
        shifts = shifts[:, self._sources]
        if len(shifts) <= len(self.predictions):
            return self._tangent(shifts)
        return shifts @ self._adjoint(np.eye(len(self.predictions))).T

    def adjoint(self, weights: Array) -> Array:
        """See `Derivative`."""
        result, count = np.zeros((len(weights), self._size)), len(self._sources)
        if len(weights) > count:
            result[:, self._sources] = weights @ self._tangent(np.eye(count)).T
        else:
            result[:, self._sources] = self._adjoint(weights)
        return result

    def _tangent(self, shifts: Array) -> Array:
        result, rows = np.zeros((len(shifts), len(self.predictions))), shifts.any(axis=1)
        if rows.any():
            in_mu = np.zeros((rows.sum(), self._mu_size))
            in_mu[:, self._targets] = shifts[rows]
            result[rows] = self._run(lambda: self._jacobian.tangent(in_mu))
        return _finite(result)

    def _adjoint(self, weights: Array) -> Array:
        result, rows = np.zeros((len(weights), len(self._targets))), weights.any(axis=1)
        if rows.any():
            gradients = self._run(lambda: self._jacobian.adjoint(weights[rows]))
            result[rows] = gradients[:, self._targets]
        return _finite(result)


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise SolveError("The derivative of the QoI in the sampled parameters is not finite.")
    return values


class Difference(Derivative):
    """The derivative of one map less that of another."""

    def __init__(self, first: Derivative, second: Derivative) -> None:
        self._first, self._second = first, second
        self.predictions = first.predictions - second.predictions

    def tangent(self, shifts: Array) -> Array:
        """See `Derivative`."""
        return self._first.tangent(shifts) - self._second.tangent(shifts)

    def adjoint(self, weights: Array) -> Array:
        """See `Derivative`."""
        return self._first.adjoint(weights) - self._second.adjoint(weights)
