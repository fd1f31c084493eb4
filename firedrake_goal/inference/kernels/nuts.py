"""The No-U-Turn sampler, preconditioned by the Laplace approximation.

See M. D. Hoffman and A. Gelman, J. Mach. Learn. Res. 15 (2014) 1593. While tuning, the Gaussian is
refitted to the draws, and each chain finds its step size by dual averaging.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from ...errors import SolveError
from ...structure import Array
from ..chain import Chain
from ..gaussian import LowRankGaussian
from ..gradients import NoDensity, Slope
from ..mixture import Modes
from ..posterior import Point, Posterior
from ..refitting import refitted
from .base import Kernel, Round
from .crank_nicolson import STEP, attempt


@dataclass(frozen=True)
class NutsSettings:
    """Step sizes and times are angles: under the Gaussian, π/2 gives an independent draw."""

    first_step: float = 0.25
    #: A Gaussian posterior accepts any step, and longer ones would come full circle.
    longest_step: float = 1.0
    #: Each trajectory's step varies by this share, so that no length repeats.
    jitter: float = 0.15
    depth: int = 10
    #: Tuning learns as much from short trajectories, so they end near this time.
    tuning_time: float = 1.0
    #: The Gaussian stays as it is after this share of the tuning, while the step size settles.
    last_refit: float = 0.85
    #: The fewest and the most draws of a refit. Each costs a gradient.
    refit_draws: tuple[int, int] = (30, 600)
    #: A direction costs time in every step, and is dropped if its scale is this near to 1.
    trimming: float = 0.02


NUTS = NutsSettings()


@dataclass(frozen=True)
class NoUTurn(Kernel):
    """Hamiltonian trajectories about a Gaussian."""

    name = "nuts"
    serves_fields = uses_gradients = True
    statistics = {
        "diverging": bool,
        "energy": float,
        "step_size": float,
        "n_steps": int,
        "tree_depth": int,
        "acceptance_rate": float,
    }
    gaussian: LowRankGaussian

    @classmethod
    def initial(cls, modes: Modes) -> Self:
        """See `Kernel`."""
        return cls(_heaviest(modes).trimmed(NUTS.trimming))

    def initial_state(self) -> dict[str, Any]:
        """See `Kernel`."""
        return {"gradients": 0} | _restarted(NUTS.first_step)

    def step(self, chain: Chain, target: Posterior, start: Point, tuning: bool) -> Point:
        """See `Kernel`."""
        from .. import trajectories  # Only runs that need mici wait for its import.

        def evaluate(z: Array) -> trajectories.Sloped:
            chain.state["gradients"] += 1
            point, gradient = _sloped(target, z)
            chain.judge(point, -math.inf)
            return point, gradient

        state = chain.state
        # The gradient at the start is not counted, so that resuming changes no count.
        known = chain.cache if chain.cache and chain.cache[0] is start else None
        known = known or (start, _sloped(target, start.z)[1])
        size = min(state["step_size"] if tuning else _settled(state), NUTS.longest_step)
        size *= 1 + NUTS.jitter * chain.rng.uniform(-1, 1)
        depth = round(math.log2(1 + NUTS.tuning_time / size)) if tuning else NUTS.depth
        chain.cache, chain.statistics = trajectories.transition(
            self.gaussian, evaluate, known, size, min(max(depth, 2), NUTS.depth), chain.rng
        )
        if tuning:
            rate = chain.statistics["acceptance_rate"]
            step = trajectories.averaged(state["averaging"], rate, state["target_accept"])
            state["step_size"] = max(step, 1e-12)
        return chain.cache[0]

    def single_step(self, chain: Chain, target: Posterior, start: Point, tuning: bool) -> Point:
        """See `Kernel`. It is a Crank–Nicolson move about the Gaussian, of a random length."""
        gaussian, step = self.gaussian, math.exp(4 * STEP.first_log_step * chain.rng.random())
        white = math.sqrt(1 - step**2) * gaussian.whiten(start.z)
        z = gaussian.colour(white + step * chain.rng.standard_normal(gaussian.size))
        return attempt(chain, target, gaussian, start, z) or start

    def adapted(self, latest: Round) -> Self:
        """Refit the Laplace approximation to the latest draws, and seek the step size anew."""
        draws = latest.draws.reshape(-1, self.gaussian.size)
        fewest, most = NUTS.refit_draws
        picks = np.unique(np.linspace(0, len(draws) - 1, most).astype(int))
        draws = draws[picks[np.sort(np.unique(draws[picks, -1], return_index=True)[1])]]
        if latest.share > NUTS.last_refit or len(draws) < fewest:
            return self
        gradients = latest.pool.map(partial(_gradient, latest.target), list(draws))
        latest.chains[0].state["gradients"] += len(draws)
        solved = [gradient is not None for gradient in gradients]
        if sum(solved) < fewest:
            return self
        for chain in latest.chains:
            chain.state |= _restarted(_settled(chain.state))
        rows = np.array([gradient for gradient in gradients if gradient is not None])
        gaussian = refitted(_heaviest(latest.modes), draws[solved], rows)
        return type(self)(gaussian.trimmed(NUTS.trimming))

    def save(self) -> dict[str, Any]:
        """See `Kernel`."""
        return {"gaussian": self.gaussian.save()}

    @classmethod
    def restore(cls, saved: dict[str, Any], modes: Modes) -> Self:
        """See `Kernel`."""
        return cls(LowRankGaussian.restore(saved["gaussian"]))


def _heaviest(modes: Modes) -> LowRankGaussian:
    if isinstance(modes, LowRankGaussian):
        return modes
    return LowRankGaussian.from_covariance(modes.means[0], modes.scales[0])


def _sloped(target: Posterior, z: Array) -> tuple[Point, Array | None]:
    try:
        slope = Slope(target, z)
        return slope.point, slope.gradient
    except NoDensity:
        return Point(z), None
    except SolveError as failure:
        return Point(z, failure=str(failure)), None


def _gradient(target: Posterior, z: Array) -> Array | None:
    return _sloped(target, z)[1]


def _restarted(step: float) -> dict[str, Any]:
    """Return the state of dual averaging, under mici's names, about a step size."""
    history = {"iter": 0, "adapt_stat_error": 0.0, "smoothed_log_step_size": math.log(step)}
    return {"step_size": step, "averaging": history | {"log_step_size_reg_target": math.log(step)}}


def _settled(state: dict[str, Any]) -> float:
    logarithm = state["averaging"]["smoothed_log_step_size"]
    return max(math.exp(min(logarithm, math.log(NUTS.longest_step))), 1e-12)
