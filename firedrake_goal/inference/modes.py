"""Find the modes of a posterior, by Levenberg–Marquardt from many starts.

The likelihood is a sum of squares, so a few evaluations for each parameter give a step and a
covariance, however far out in the prior's tail the posterior lies.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..errors import ModelError
from ..structure import Array
from .mixture import Mixture
from .posterior import Point, Posterior
from .team import Team

_STEP = 1e-6
_PRIOR_STEP = 1e-3
# The least curvature that a prior is credited with. Its bulk has about 1.
_FLATTEST = 0.1
_ITERATIONS = 40
# A climb has arrived when its log density is this close to that of its peak.
_ARRIVED = 5.0
_MOST_MODES = 16
_MOST_POLISHED = 4
# Modes with less log mass than this below the best are dropped.
_NEGLIGIBLE = 12.0
_MORE_STARTS = 24


@dataclass(frozen=True)
class _Mode:
    z: Array
    log_density: float
    precision: Array

    @property
    def log_mass(self) -> float:
        return self.log_density - 0.5 * np.linalg.slogdet(self.precision)[1]

    def distance(self, other: _Mode) -> float:
        return float((other.z - self.z) @ self.precision @ (other.z - self.z))

    def explains(self, other: _Mode) -> bool:
        """Tell whether this Gaussian is anywhere near as high at `other` as the posterior is."""
        return (
            self.distance(other) / 2 < 3 * max(0, self.log_density - other.log_density) + _ARRIVED
        )


def find_modes(posterior: Posterior, team: Team, starts: int | Array) -> Mixture:
    """Return the Laplace approximation with a component at each mode, the heaviest first.

    `starts` is points in z, or how many to spread over the prior.
    """
    candidates = posterior.priors.spread_out(starts) if isinstance(starts, int) else starts
    found = team.map(lambda z: _climb(posterior, z), list(candidates))
    if not any(isinstance(result, tuple) for result in found):
        more = posterior.priors.spread_out(_MORE_STARTS + 1)
        found += team.map(lambda z: _climb(posterior, z), list(more[1:]))
    climbs = [result for result in found if isinstance(result, tuple)]
    if not climbs:
        raise no_start(len(found), next((failure for failure in found if failure), None))
    peaks, arrivals = (
        sorted(part, key=lambda m: -m.log_density) for part in zip(*climbs, strict=True)
    )
    kept: list[_Mode] = []
    for peak in peaks:
        if all(other.distance(peak) > 1 for other in kept):
            kept.append(peak)
    kept.sort(key=lambda mode: -mode.log_mass)
    # A ridge may bend far away from its peak. Climbs that arrived on it out there mark its course.
    for arrival in arrivals:
        if not any(other.explains(arrival) for other in kept):
            kept.append(arrival)
    best = kept[0].log_mass
    kept = [mode for mode in kept if mode.log_mass > best - _NEGLIGIBLE][:_MOST_MODES]
    return Mixture(
        np.exp([min(0, mode.log_mass - best) for mode in kept]),
        np.array([mode.z for mode in kept]),
        np.array([np.linalg.inv(mode.precision) for mode in kept]),
    )


def no_start(tries: int, failure: str | None) -> ModelError:
    """Return the error for a posterior that is zero wherever it was tried."""
    cause = failure or "The posterior density was zero at all of them."
    return ModelError(f"No starting point could be solved, out of {tries} tried. {cause}")


def _climb(posterior: Posterior, z: Array) -> tuple[_Mode, _Mode] | str | None:
    """Return the peak uphill of z and where the climb arrived near its height, or why z fails."""
    point, damping = posterior(z), 1.0
    if not point.possible:
        return point.failure
    path = []
    for _ in range(_ITERATIONS):
        gradient, precision = _quadratic_model(posterior, point)
        path.append(_Mode(point.z, point.log_density, precision))
        if gradient @ np.linalg.solve(precision, gradient) < 0.01:
            break
        for _ in range(25):
            step = np.linalg.solve(precision + damping * np.eye(len(z)), gradient)
            # A long step on a log scale leads to values at which no model can be solved.
            step *= min(1, max(2, np.linalg.norm(point.z) / 2) / np.linalg.norm(step))
            trial = posterior(point.z + step)
            if trial.log_density > point.log_density:
                break
            damping = max(5 * damping, 0.1 * float(step @ precision @ step / (step @ step)))
        else:
            break
        point, damping = trial, damping / 10
    return path[-1], next(m for m in path if m.log_density > path[-1].log_density - _ARRIVED)


def _quadratic_model(posterior: Posterior, point: Point) -> tuple[Array, Array]:
    """Return the gradient of the log density, and the Gauss–Newton estimate of its curvature."""
    residual, jacobian, gradient, curvature = linearise(posterior, point)
    precision = jacobian @ jacobian.T + curvature
    precision += 1e-13 * np.trace(precision) * np.eye(len(precision))
    return gradient - jacobian @ residual, precision


def linearise(posterior: Posterior, point: Point) -> tuple[Array, Array, Array, Array]:
    """Return the residuals, their slopes in z, and the gradient and curvature of the rest."""
    likelihood, size = posterior.likelihood, len(point.z)

    def residual(at: Point) -> Array:
        return likelihood.misfit(at.error, at.coarse) / likelihood.noise(at.x)

    jacobian = np.zeros((size, len(likelihood.observed)))
    for row, direction in zip(jacobian, np.eye(size), strict=True):
        for step in (_STEP, -_STEP):
            if (beside := posterior(point.z + step * direction)).possible:
                row[:] = (residual(beside) - residual(point)) / step
                break
    return residual(point), jacobian, *_without_misfit(posterior, point.z)


def _without_misfit(posterior: Posterior, z: Array) -> tuple[Array, Array]:
    """Return the gradient and curvature of the terms that need no solve."""
    priors, h = posterior.priors, _PRIOR_STEP
    steps = h * np.eye(len(z))

    def terms(z: Array) -> Array:
        x = priors.constrain(z)
        return priors.log_density_on_line(z, x) - np.log(posterior.likelihood.noise(x)).sum(axis=-1)

    def slopes(z: Array) -> Array:
        return (terms(z + steps) - terms(z - steps)) / (2 * h)

    with np.errstate(all="ignore"):
        gradient = slopes(z)
        curvature = np.array([slopes(z - step) - slopes(z + step) for step in steps]) / (2 * h)
    gradient, curvature = (np.nan_to_num(a, posinf=0, neginf=0) for a in (gradient, curvature))
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return gradient, vectors * np.maximum(values, _FLATTEST) @ vectors.T


def maximise(posterior: Posterior, modes: Mixture, team: Team) -> Array:
    """Return the parameters of the highest density. It differs from that of z by a Jacobian."""

    def polish(component: int) -> tuple[float, Array]:
        def z_of(white: Array) -> Array:
            return modes.means[component] + modes.factors[component] @ white

        def cost(white: Array) -> float:
            z = z_of(white)
            return float(posterior.priors.log_jacobian(z)) - posterior(z).log_density

        def slope(white: Array) -> Array:
            steps = _PRIOR_STEP * np.eye(len(white))
            rises = np.array([cost(white + step) - cost(white - step) for step in steps])
            return np.nan_to_num(rises, posinf=0, neginf=0) / (2 * _PRIOR_STEP)

        start = np.zeros(posterior.priors.size)
        with np.errstate(invalid="ignore"):
            result = optimize.minimize(
                cost, start, jac=slope, method="BFGS", options={"gtol": 1e-6}
            )
        return result.fun, z_of(result.x)

    _, z = min(
        team.map(polish, range(min(len(modes.weights), _MOST_POLISHED))),
        key=lambda result: result[0],
    )
    return posterior.priors.constrain(z)
