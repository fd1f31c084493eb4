"""Forward maps that solve on the mesh: the fine model, an estimator and the coarse QoI."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..discretisation.quantity import Quantity
from ..errors import SolveError
from ..estimation import operations
from ..estimation.estimator import Estimator
from ..estimation.expansion import Expansion
from ..estimation.problem import LinearisationPoint, Problem
from ..estimation.sensitivities import Jacobian, Response, TapedJacobian
from ..estimation.taping import plain
from ..inference.counts import SolveCounts
from ..inference.forward_map import ConstantMap, Derivative, ForwardMap
from ..modelling.inputs import InputValues
from ..structure import Array
from .affine import AffineExpansion, AffineSystem
from .cancellation import check_system, require_no_cancellation
from .dependencies import NotReducible
from .derivatives import Difference, SampledDerivative
from .stored import StoredModel
from .terms import AffineQuantity, AffineTerms

# With more, a model is sampled by its gradient. With fewer, a full solve is too rare to repay what
# `differentiate` prepares.
_FEW_PARAMETERS = 16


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

    def working(self) -> Any:
        """Return the context that all solves need."""
        return self.problem.working(self.input_values)

    def mu(self, x: Array) -> Array:
        """Return the problem's parameter vector."""
        mu = self.typical.copy()
        mu[self.targets] = x[self.sources]
        return mu

    def derivative(
        self, x: Array, predictions: Array, jacobian: Jacobian, on_mesh: bool = True
    ) -> Derivative:
        """Return a Jacobian in `mu` as a derivative in `x`. One `on_mesh` needs `working`."""
        context = self.working if on_mesh else nullcontext
        places = len(self.typical), self.targets, self.sources
        return SampledDerivative(predictions, jacobian, len(x), places, context)

    def linearisation_point(self, mu: Array) -> LinearisationPoint:
        """Solve the fine model at `mu`."""
        self.counts.add("fine")
        with self.working():
            return self.problem.linearisation_point(mu)


@dataclass(frozen=True, eq=False)
class CoarseMap(ForwardMap):
    """Q(u₀) of a pair. It solves for u₀ only once, unless a sampled name enters that model."""

    bound: BoundProblem

    @property
    def moving(self) -> set[int]:
        """The sampled entries of `mu` that u₀ depends on."""
        return self.bound.sampled & self.bound.problem.centre_indices

    def __call__(self, x: Array) -> Array:
        """See `ForwardMap`."""
        return self._cheapest(x)

    def differentiate(self, x: Array) -> Derivative:
        """See `ForwardMap`."""
        bound, mu = self.bound, self.bound.mu(x)
        if not self.moving and not bound.sampled & bound.problem.coarse_indices:
            return ConstantMap(self(x)).differentiate(x)
        with bound.working():
            u = bound.problem.coarse_solution(mu)
            return bound.derivative(x, *self._response.at(mu, u))

    @cached_property
    def _response(self) -> Response:
        problem = self.bound.problem
        assert problem.coarse
        return Response(problem.coarse, problem.coarse_qoi, self.bound.sampled)

    @cached_property
    def _cheapest(self) -> Callable[[Array], Array]:
        bound, problem = self.bound, self.bound.problem

        def assembled(x: Array) -> Array:
            with bound.working():
                return Expansion(problem, bound.mu(x)).coarse

        if self.moving:
            return assembled
        with bound.working():
            expansion = Expansion(problem, bound.typical)
            if not bound.sampled & problem.coarse_indices:
                value = expansion.coarse
                return lambda x: value
            if isinstance(problem.coarse_qoi, Quantity):
                qoi, u = problem.coarse_qoi, expansion.coarse_solution
            else:
                qoi, u = problem.qoi, expansion.u0
            try:
                affine = AffineQuantity(qoi, bound.sampled)
                values, factors = (
                    affine.values(bound.typical, u),
                    affine.coefficients(bound.typical),
                )
                require_no_cancellation(abs(factors) @ abs(values), abs(factors @ values))
            except (NotReducible, SolveError):
                return assembled
        return lambda x: affine.coefficients(bound.mu(x)) @ values


@dataclass(frozen=True, eq=False)
class FullOrderMap(ForwardMap):
    """Q(u) or an estimate of it, less Q(u₀) if `subtracts_coarse`."""

    has_adjoint = True
    bound: BoundProblem
    #: None for a single model.
    coarse: CoarseMap | None
    #: True for the paper's likelihood, which has no data.
    subtracts_coarse: bool

    @abstractmethod
    def predictions(self, expansion: Expansion) -> Any:
        """Return the predictions as a formula in an expansion, which may be taped."""

    @abstractmethod
    def describe(self) -> tuple[str, str]:
        """Return the attributes ``evaluation_path`` and ``evaluation_reason``."""

    def finite(self, expansion: Expansion) -> Any:
        """Return `predictions`, or raise if they are not finite."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.predictions(expansion)
        if not np.isfinite(plain(values)).all():
            context = self.bound.problem.fine.context
            raise context.failure(plain(expansion.mu), "estimate", "it is not finite")
        return values

    def baseline(self, x: Array) -> Array | float:
        """Return what is subtracted from Q(u)."""
        return self.coarse(x) if self.coarse and self.subtracts_coarse else 0.0


@dataclass(frozen=True, eq=False)
class FineMap(FullOrderMap):
    """The fine model itself."""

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
        self.bound.counts.add("fine")
        key = x.tobytes()
        if key not in self._latest:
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

    def describe(self) -> tuple[str, str]:
        """See `FullOrderMap`."""
        return "fine", "each evaluation solves the fine model"


@dataclass(frozen=True, eq=False)
class EstimatorMap(FullOrderMap):
    """An estimator about u₀, or about the nearest of some fine solutions. Build it with `about`.

    If the form is affine in the sampled parameters, its terms are assembled once.
    """

    estimator: Estimator
    #: The bytes that each rank may spend on stored step matrices.
    memory: float
    points: tuple[LinearisationPoint, ...] = ()
    #: From `x` to the index of its point, if there are several.
    nearest: Callable[[Array], int] | None = None
    #: The assembled terms about each point or about u₀, or else why there are none.
    systems: tuple[AffineSystem, ...] = ()
    obstacle: str = ""

    def about(
        self,
        points: Sequence[LinearisationPoint] = (),
        nearest: Callable[[Array], int] | None = None,
    ) -> EstimatorMap:
        """Return the map about ``points[nearest(x)]``, or without points about u₀."""
        try:
            systems, obstacle = self._systems([*points] or [None]), ""
        except NotReducible as cause:
            systems, obstacle = (), str(cause)
        for system in systems:
            system.allow(self.memory / len(systems))
        return replace(
            self, points=tuple(points), nearest=nearest, systems=systems, obstacle=obstacle
        )

    def _systems(self, centres: Sequence[LinearisationPoint | None]) -> tuple[AffineSystem, ...]:
        bound, problem = self.bound, self.bound.problem
        if self.estimator.needs_adjoint:
            raise NotReducible(f"the estimator {self.estimator.name!r} needs the coarse adjoint")
        if centres[0] is None and self.coarse and self.coarse.moving:
            label = problem.parameters.label(min(self.coarse.moving))
            raise NotReducible(f"{label!r} enters the coarse model, so u₀ is solved for each value")
        known = {system.about: system for system in self.systems}
        with bound.working():
            if self.systems:
                terms = self.systems[0].terms
            else:
                terms = AffineTerms(problem.fine, problem.qoi, bound.sampled)
            return tuple(known.get(centre) or self._system(terms, centre) for centre in centres)

    def _system(self, terms: AffineTerms, centre: LinearisationPoint | None) -> AffineSystem:
        problem, mu = self.bound.problem, self.bound.typical
        u = Expansion(problem, mu, about=centre).u0
        try:
            system = AffineSystem(problem, terms, mu, centre, u)
        except SolveError:
            raise NotReducible("a term of the split QoI is not finite") from None
        if not terms.is_finite(mu):
            raise NotReducible("a coefficient of the form is not finite at the prior's median")
        check_system(system)
        return system

    def index(self, x: Array) -> int:
        """Return which linearisation point serves `x`."""
        return self.nearest(x) if self.nearest else 0

    def _centre(self, x: Array) -> LinearisationPoint | None:
        return self.points[self.index(x)] if self.points else None

    def expansion(self, x: Array) -> Expansion:
        """Return the expansion at `x`. Use it inside ``bound.working()``."""
        mu = self.bound.mu(x)
        if self.systems and (system := self.systems[self.index(x)]).terms.is_finite(mu):
            return AffineExpansion(system, mu)
        return Expansion(self.bound.problem, mu, about=self._centre(x))

    @property
    def _centre_is_coarse(self) -> bool:
        """Whether Q at the centre of the expansion is the coarse QoI."""
        return not (self.points or self.bound.problem.traced.coarse_qoi)

    def __call__(self, x: Array) -> Array:
        """See `ForwardMap`."""
        self.bound.counts.add("linearised")
        with self.bound.working():
            expansion = self.expansion(x)
            if self.coarse and (self.subtracts_coarse or self._centre_is_coarse):
                expansion.coarse = self.coarse(x)
            return self.finite(expansion)

    def predictions(self, expansion: Expansion) -> Any:
        """See `FullOrderMap`."""
        estimate = self.estimator(expansion)
        if self.subtracts_coarse:
            return estimate + expansion.offset
        return estimate + (expansion.coarse if self._centre_is_coarse else expansion.Q())

    def differentiate(self, x: Array) -> Derivative:
        """See `ForwardMap`."""
        bound, centre = self.bound, self._centre(x)
        bound.counts.add("linearised")

        def predictions(mu: Any) -> Any:
            return self.finite(Expansion(bound.problem, mu, about=centre))

        with bound.working():
            taped = TapedJacobian(predictions, bound.mu(x), bound.sampled)
        return bound.derivative(x, taped.value, taped)

    def describe(self) -> tuple[str, str]:
        """See `FullOrderMap`."""
        if self.obstacle:
            return "reassembled", self.obstacle
        count = len(self.systems[0].residuals)
        return "split", f"the form splits into {count} term{'s' * (count != 1)}"
