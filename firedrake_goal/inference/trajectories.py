"""Hamiltonian transitions by mici, in which a Gaussian's part of the motion is exact.

In coordinates where that Gaussian is the standard normal, its motion is a rotation, and leapfrog
integrates only the rest. So the step size does not fall as a field's mesh is refined. See
A. Beskos, F. J. Pinski, J. M. Sanz-Serna and A. M. Stuart, Stoch. Process. Appl. 121 (2011) 2201.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from mici import adapters, integrators, states, systems, transitions

from ..structure import Array
from .gaussian import LowRankGaussian
from .posterior import Point

#: A point with the gradient of its log density in z, which is None where there is no density.
Sloped = tuple[Point, Array | None]
# A trajectory has diverged once its energy has risen by this.
_DIVERGENCE = 1000.0
# Ten times the usual γ of dual averaging. The Gaussian has set the scale already, and each
# excursion to a short step costs many gradients.
_CAUTION = 0.5


class _System(systems.GaussianEuclideanMetricSystem):
    """The position is the white noise behind z, and the metric is the identity."""

    def __init__(
        self, gaussian: LowRankGaussian, evaluate: Callable[[Array], Sloped], start: Sloped
    ) -> None:
        self._gaussian, self._evaluate, self._start = gaussian, evaluate, start
        self.origin = gaussian.whiten(start[0].z)

    def launch(self, step_size: float, rng: np.random.Generator) -> tuple[Any, Any]:
        """Return the start with a new momentum, and the integrator."""
        momentum = rng.standard_normal(len(self.origin))
        state = states.ChainState(pos=self.origin, mom=momentum, dir=1)
        return state, integrators.LeapfrogIntegrator(self, step_size)

    @states.cache_in_state("pos")
    def sloped(self, state: Any) -> Sloped:
        if np.array_equal(state.pos, self.origin):
            return self._start
        return self._evaluate(self._gaussian.colour(state.pos))

    def h1(self, state: Any) -> float:
        return -self.sloped(state)[0].log_density - state.pos @ state.pos / 2

    @states.cache_in_state("pos")
    def dh1_dpos(self, state: Any) -> Array:
        gradient = self.sloped(state)[1]
        return 0 * state.pos if gradient is None else -self._gaussian.power(gradient, 1) - state.pos

    def h2(self, state: Any) -> float:
        return (state.pos @ state.pos + state.mom @ state.mom) / 2

    def dh2_dmom(self, state: Any) -> Array:
        return state.mom

    def h2_flow(self, state: Any, dt: float) -> None:
        cos, sin = math.cos(dt), math.sin(dt)
        state.pos, state.mom = cos * state.pos + sin * state.mom, cos * state.mom - sin * state.pos


def no_u_turn(
    gaussian: LowRankGaussian,
    evaluate: Callable[[Array], Sloped],
    start: Sloped,
    step_size: float,
    depth: int,
    rng: np.random.Generator,
) -> tuple[Sloped, dict[str, Any]]:
    """Return the next point, and the statistics of the trajectory under ArviZ's names."""
    system = _System(gaussian, evaluate, start)
    state, integrator = system.launch(step_size, rng)
    sampler = transitions.MultinomialDynamicIntegrationTransition(
        system, integrator, max_tree_depth=depth, max_delta_h=_DIVERGENCE
    )
    with np.errstate(over="ignore", invalid="ignore"):
        state, stats = sampler.sample(state, rng)
    return system.sloped(state), {
        "diverging": stats["diverging"],
        "energy": system.h(state),
        "step_size": step_size,
        "n_steps": stats["n_step"],
        "acceptance_rate": float(stats["av_metrop_accept_prob"]),
    }


def fixed_length(
    gaussian: LowRankGaussian,
    evaluate: Callable[[Array], Sloped],
    start: Sloped,
    step_size: float,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Sloped, dict[str, Any]]:
    """Like `no_u_turn`, but accept or reject the end of a trajectory of `steps` steps."""
    system = _System(gaussian, evaluate, start)
    first, integrator = system.launch(step_size, rng)
    state, energy, rises = first, system.h(first), list[float]()
    with np.errstate(over="ignore", invalid="ignore"):
        # The range of the energy is the same in reverse, so stopping on it keeps the balance.
        while len(rises) < steps and np.ptp([0, *rises]) < _DIVERGENCE:
            state = integrator.step(state)
            rises.append(system.h(state) - energy)
        diverging = not np.ptp([0, *rises]) < _DIVERGENCE
        rate = 0.0 if diverging else math.exp(-max(rises[-1], 0))
    state = state if rng.random() < rate else first
    return system.sloped(state), {
        "diverging": diverging,
        "energy": system.h(state),
        "step_size": step_size,
        "n_steps": len(rises),
        "acceptance_rate": rate,
    }


def averaged(history: dict[str, Any], acceptance: float, target: float) -> float:
    """Add a trajectory to the `history` of dual averaging, and return the next step size."""
    holder = SimpleNamespace(integrator=SimpleNamespace())
    adapter = adapters.DualAveragingStepSizeAdapter(target, log_step_size_reg_coefficient=_CAUTION)
    adapter.update(history, None, {"accept_stat": acceptance}, holder)
    return holder.integrator.step_size
