"""A problem as a function of the sampled parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ..bayes.forward_map import Derivative
from ..data.structure import Array
from ..estimation.problem import LinearisationPoint, Problem
from ..estimation.sensitivities import Jacobian, TapedJacobian, rows_at_once
from ..model.inputs.following import InputValues
from ..runtime.counts import SolveCounts
from .derivatives import SampledDerivative


@dataclass(frozen=True, eq=False)
class BoundProblem:
    """A problem as a function of the sampled parameters `x`, with all else fixed."""

    problem: Problem
    #: The values of the user's Functions.
    input_values: InputValues
    #: The problem's parameter vector at the priors' median. It holds the values that are fixed.
    typical: Array
    #: ``mu[targets] = x[sources]``. The other entries of `x` belong to the noise.
    targets: Array
    sources: Array
    counts: SolveCounts

    @cached_property
    def sampled(self) -> set[int]:
        """The positions of the sampled entries of `mu`. A field has its first one only."""
        return self.problem.parameters.leading(self.targets)

    @cached_property
    def _own_typical(self) -> Array:
        """A copy that no bound problem with other inputs shares."""
        return self.typical.copy()

    def working(self) -> Any:
        """Return the context that all solves need."""
        return self.problem.working(self.input_values, self._own_typical)

    def on(self, problem: Problem) -> BoundProblem:
        """Return the same for the problem on other steps."""
        return replace(self, problem=problem, input_values=problem.inputs.read())

    def mu(self, x: Array) -> Array:
        """Return the problem's parameter vector."""
        mu = self.typical.copy()
        mu[self.targets] = x[self.sources]
        return mu

    def carefully[T](self, compute: Callable[[], T]) -> T:
        """Return what is computed inside `working`."""
        with self.working():
            return compute()

    def quickly[T](self, compute: Callable[[], T]) -> T:
        """See `Problem`."""
        return self.problem.quickly(compute, self.input_values, self._own_typical)

    def derivative(
        self, x: Array, predictions: Array, jacobian: Jacobian, of_fine: bool = False
    ) -> Derivative:
        """Return a Jacobian in `mu` as a derivative in `x`. It may be that `of_fine`'s QoI."""
        places = len(self.typical), self.targets, self.sources
        run = self.quickly if of_fine else self.carefully
        return SampledDerivative(predictions, jacobian, len(x), places, run)

    def taped(self, x: Array, formula: Callable[[Any], Any]) -> Derivative:
        """Return the value and the derivative in `x` of a formula in `mu` that can be taped."""
        fine = self.problem.fine
        with self.working():
            size = rows_at_once(fine, fine.levels.count)
            taped = TapedJacobian(formula, self.mu(x), self.sampled, size)
        return self.derivative(x, taped.value, taped)

    def linearisation_point(self, mu: Array) -> LinearisationPoint:
        """Solve the fine model at `mu`."""
        self.counts.add("fine")
        with self.working():
            return self.problem.linearisation_point(mu)
