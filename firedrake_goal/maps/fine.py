"""The fine model as a forward map."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..bayes.forward_map import Derivative
from ..data.structure import Array
from ..estimation import operations
from ..estimation.expansion import Expansion
from ..estimation.sensitivities import Response
from .derivatives import Difference
from .full_order import FullOrderMap

# With more, a model is sampled by its gradient. With fewer, a full solve is too rare to repay what
# `differentiate` prepares.
_FEW_PARAMETERS = 16
# The seconds that Python adds to a compiled solve, with a sampler's own step.
_IN_PYTHON = 2.5e-4


@dataclass(frozen=True, eq=False)
class FineMap(FullOrderMap):
    """The fine model itself."""

    exact = True

    def __call__(self, x: Array) -> Array:
        """See `ForwardMap`."""
        bound = self.bound
        if len(bound.targets) > _FEW_PARAMETERS:
            return self.differentiate(x).predictions
        bound.counts.add("fine")
        return self._solved(x, bound.problem.qoi.apply) - self.baseline(x)

    def by_firedrake(self, x: Array) -> Array:
        """Return the predictions from Firedrake's own assembly and PETSc's solvers."""
        bound, mu = self.bound, self.bound.mu(x)
        bound.counts.add("fine")
        with bound.working(), bound.problem.fine.gate.only("firedrake"):
            qoi = bound.problem.qoi.apply(mu, Expansion(bound.problem, mu).u)
        return qoi - self.baseline(x)

    def _solved[T](self, x: Array, then: Callable[[Array, Array], T]) -> T:
        """Return a function of the parameters and the solution."""
        bound, problem, mu = self.bound, self.bound.problem, self.bound.mu(x)
        if problem.starts_from_coarse:
            return bound.carefully(lambda: then(mu, Expansion(problem, mu).u))
        return bound.quickly(lambda: then(mu, problem.fine.solve(mu)))

    def predictions(self, expansion: Expansion) -> Any:
        """See `FullOrderMap`."""
        qoi = operations.evaluate(expansion.problem.qoi, expansion.mu, expansion.u)
        return qoi - expansion.coarse if self.subtracts_coarse else qoi

    def differentiate(self, x: Array) -> Derivative:
        """See `ForwardMap`."""
        key = x.tobytes()
        if key not in self._latest:
            self.bound.counts.add("fine")
            self._latest.clear()
            derivative = self.bound.derivative(x, *self._solved(x, self._response.at), of_fine=True)
            if self.coarse and self.subtracts_coarse:
                derivative = Difference(derivative, self.coarse.differentiate(x))
            self._latest[key] = derivative
        return self._latest[key]

    @cached_property
    def _latest(self) -> dict[bytes, Derivative]:
        """The last result, since a gradient is often asked for where the value just was."""
        return {}

    @cached_property
    def _response(self) -> Response:
        return Response(self.bound.problem.fine, self.bound.problem.qoi, self.bound.sampled)

    @cached_property
    def seconds(self) -> float:
        """See `FullOrderMap`."""
        fine = self.bound.problem.fine
        with self.bound.working():
            return super().seconds if fine.obstacle else _IN_PYTHON + fine.solver().seconds

    def add_systems(self, systems: Any) -> None:
        """See `FullOrderMap`."""
        super().add_systems(systems)
        systems.add_fine()

    def describe(self) -> tuple[str, str]:
        """See `FullOrderMap`."""
        obstacle = self.bound.carefully(lambda: self.bound.problem.fine.obstacle)
        how = f"by Firedrake, since {obstacle}" if obstacle else "in compiled code"
        return "fine", f"each evaluation solves the fine model {how}"
