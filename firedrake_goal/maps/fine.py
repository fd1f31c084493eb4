"""The fine model as a forward map."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..affine.stored import StoredModel
from ..bayes.forward_map import Derivative
from ..codegen.dependencies import NotReducible
from ..data.structure import Array
from ..estimation import operations
from ..estimation.expansion import Expansion
from ..estimation.sensitivities import Response
from .derivatives import Difference
from .full_order import FullOrderMap

# With more, a model is sampled by its gradient. With fewer, a full solve is too rare to repay what
# `differentiate` prepares.
_FEW_PARAMETERS = 16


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
        with bound.working():
            expansion = Expansion(bound.problem, bound.mu(x))
            expansion.coarse = self.baseline(x)
            return self.finite(expansion)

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
            derivative = self._differentiate(x)
            if self.coarse and self.subtracts_coarse:
                derivative = Difference(derivative, self.coarse.differentiate(x))
            self._latest[key] = derivative
        return self._latest[key]

    def _differentiate(self, x: Array) -> Derivative:
        bound, mu = self.bound, self.bound.mu(x)
        if self._stored and (solved := self._stored.at(mu)):
            return bound.derivative(x, *solved, on_mesh=False)
        with bound.working():
            return bound.derivative(x, *self._response.at(mu, Expansion(bound.problem, mu).u))

    @cached_property
    def _latest(self) -> dict[bytes, Derivative]:
        """The last result, since a gradient is often asked for where the value just was."""
        return {}

    @cached_property
    def _response(self) -> Response:
        return Response(self.bound.problem.fine, self.bound.problem.qoi, self.bound.sampled)

    @cached_property
    def _stored(self) -> StoredModel | None:
        with self.bound.working(), suppress(NotReducible, RecursionError):
            return StoredModel(self._response, self.bound.typical)
        return None

    def add_systems(self, systems: Any) -> None:
        """See `FullOrderMap`."""
        super().add_systems(systems)
        systems.add_fine()

    def describe(self) -> tuple[str, str]:
        """See `FullOrderMap`."""
        return "fine", "each evaluation solves the fine model"
