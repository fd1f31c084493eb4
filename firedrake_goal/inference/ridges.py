"""Straighten a thin, curved ridge, so that a mixture can fit the posterior.

Few readings and many parameters give such ridges. The directions that the data pin down are
shifted by a function of the others, which follows the crest. A shear of that kind keeps volumes,
so the density needs no correction, and a poor shear costs speed but never exactness.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from ..errors import SolveError
from ..structure import Array
from .fitting import tail_dof
from .mixture import Mixture
from .modes import linearise
from .posterior import Point, Posterior
from .team import Team

# A direction is stiff if the data have this many times the prior's precision in it.
_STIFFNESS = (4.0, 100.0, 10_000.0)
_ITERATIONS = 10
_ON_THE_CREST = 0.5
_LONGEST_STEP = 3.0
_TRIALS = 60
_FITTED = 120
# The gain in acceptance that a polynomial shear needs, and one that costs evaluations at each step.
_HELPFUL = 1.1
_WORTHWHILE = 1.6
_OFF_THE_SHEET = 8.0


@dataclass(frozen=True)
class Shear:
    """The map from a sampler's coordinates to z, built at the point `centre`."""

    centre: Array
    #: The stiff directions as columns, each one posterior deviation long, and their dual rows.
    normals: Array
    duals: Array
    #: The slopes of the residuals along the normals, and the residuals at the centre.
    slopes: Array
    residual: Array
    #: The prior's share of the precision along each normal.
    softness: Array
    #: A polynomial for the crest, which saves all evaluations, if one fits: the rows that give its
    #: variables, the powers in each term, and the terms' coefficients.
    variables: Array | None = None
    powers: Array | None = None
    coefficients: Array | None = None

    def applied(self, posterior: Posterior, guide: Posterior) -> Posterior:
        """Return `posterior` in the straightened coordinates. The crest is that of `guide`."""
        return replace(posterior, bend=lambda y: y + self.offset(guide, y))

    def straighten(self, guide: Posterior, z: Array) -> Array:
        """Return the straightened coordinates of z."""
        return z - self.offset(guide, z)

    def offset(self, guide: Posterior, point: Array) -> Array:
        """Return the way from the tangent plane to the crest. It is constant along the normals."""
        if self.coefficients is None:
            return self.normals @ self.crest(guide, point)[0]
        return self.normals @ (self._terms(point) @ self.coefficients)

    def _terms(self, point: Array) -> Array:
        return ((self.variables @ (point - self.centre)) ** self.powers).prod(axis=1)

    def crest(self, guide: Posterior, point: Array) -> tuple[Array, bool]:
        """Find the crest along the normals by Broyden's method, and tell whether that converged."""
        foot = point - self.normals @ (self.duals @ (point - self.centre))
        s, inverse = np.zeros(len(self.softness)), np.eye(len(self.softness))
        best, least, step, force = s, np.inf, s, s
        for iteration in range(_ITERATIONS):
            previous, force = force, self._force(guide, foot, s)
            if not (size := float(force @ force)) < np.inf:
                break
            if iteration:
                change = inverse @ (force - previous)
                if abs(along := step @ change) > 1e-8 * (step @ step):
                    inverse = inverse + np.outer(step - change, step @ inverse) / along
            step = -inverse @ force
            if size < _ON_THE_CREST**2 * len(s):
                return s + step, True
            if size < least:
                best, least = s, size
            step = step / max(1, np.linalg.norm(self.normals @ step) / _LONGEST_STEP)
            s = s + step
        return best, False

    def as_polynomial(
        self, guide: Posterior, points: Array, variables: Array, team: Team
    ) -> tuple[Shear | None, float]:
        """Return a shear that needs no evaluations, and its mean squared miss of the crest."""
        found = team.map(partial(self.crest, guide), list(points))
        points = points[[converged for _, converged in found]]
        heights = np.array([height for height, converged in found if converged])
        count = len(variables)
        degree = next((d for d in (4, 3, 2) if 3 * math.comb(count + d, d) <= len(points)), None)
        if degree is None:
            return None, math.inf
        choices = itertools.combinations_with_replacement(range(count + 1), degree)
        powers = np.array([np.bincount(choice, minlength=count + 1)[1:] for choice in choices])
        shear = replace(self, variables=variables, powers=powers)
        weights = self._relevance(guide, points, heights)[:, None]
        terms = weights * np.array([shear._terms(point) for point in points])
        coefficients = np.ascontiguousarray(np.linalg.lstsq(terms, weights * heights)[0])
        misses = np.sum((terms @ coefficients - weights * heights) ** 2)
        return replace(shear, coefficients=coefficients), misses / (len(points) - len(powers))

    def _relevance(self, guide: Posterior, points: Array, heights: Array) -> Array:
        """Return weights that fall where the crest runs so far that the prior rules it out."""
        along = (points - self.centre) @ self.duals.T
        z = np.vstack([self.centre, points + (heights - along) @ self.normals.T])
        logs = guide.priors.log_density_on_line(z, guide.priors.constrain(z))
        bulk = logs[0] - len(self.centre) / 2 - 2
        return np.exp(np.minimum(0, logs[1:] - bulk) / 2)

    def _force(self, guide: Posterior, foot: Array, s: Array) -> Array:
        priors, likelihood = guide.priors, guide.likelihood
        z = foot + self.normals @ s
        x = priors.constrain(z)
        try:
            if priors.contains(x) and priors.log_density_on_line(z, x) > -np.inf:
                error, coarse, *_ = (guide.quick or guide.model)(x)
                residual = likelihood.misfit(error, coarse) / likelihood.noise(x)
                if abs(residual).max() < 1e50:
                    return self.slopes @ (residual - self.residual) + self.softness * s
        except SolveError:
            pass
        return np.full_like(s, np.inf)

    def to_json(self) -> list[Any]:
        """Return plain numbers, for `from_json`."""
        return [array.tolist() for array in astuple(self) if array is not None]

    @classmethod
    def from_json(cls, stored: list[Any]) -> Shear:
        """Invert `to_json`."""
        return cls(*map(np.array, stored))


def find_shear(posterior: Posterior, modes: Mixture, team: Team) -> tuple[Shear, Mixture] | None:
    """Return a shear and the modes in its coordinates, if a Gaussian then fits better."""
    if modes.size == 1 or not (point := posterior(modes.means[0])).possible:
        return None
    laplace = Mixture(np.ones(1), modes.means[:1], modes.scales[:1], tail_dof(modes.size))
    rng = np.random.default_rng(0)
    trials = np.array([laplace.draw(rng) for _ in range(_TRIALS)])

    def acceptance(target: Posterior) -> float:
        """Estimate that of independent draws, by their weights relative to the mode's."""
        logs = np.array(team.map(lambda y: target(y).log_density, list(trials)))
        logs += laplace.log_density(point.z) - point.log_density - laplace.log_density(trials)
        return float(np.exp(np.minimum(logs, 0)).mean())

    plain = acceptance(posterior)
    best, best_score, variables = None, _HELPFUL * plain, None
    for shear, others in _shears(posterior, point) if best_score < 1 else ():
        if (score := acceptance(shear.applied(posterior, posterior))) > best_score:
            best, best_score, variables = shear, score, others
    if best is not None and variables is not None:
        # The crest matters most in the tails, where chains would stick.
        wide = point.z + 1.5 * rng.standard_normal((_FITTED, modes.size)) @ laplace.factors[0].T
        few = math.comb(len(variables) + 2, 2) * 3 <= _FITTED
        free, misses = best.as_polynomial(posterior, wide, variables, team) if few else (None, 0)
        exact = best if best_score > _WORTHWHILE * plain else None
        # A polynomial that misses the crest here and there may still beat no shear at all.
        if not free or acceptance(free.applied(posterior, posterior)) <= _HELPFUL * plain:
            best = exact
        else:
            best = free if misses < _ON_THE_CREST**2 else exact or free
    if best is None:
        return None
    means = np.array(team.map(partial(best.straighten, posterior), list(modes.means)))
    # A second sheet of the ridge, such as the far side of a ring, would be bent out of reach.
    if (np.mean(((means - best.centre) @ best.duals.T) ** 2, axis=1) > _OFF_THE_SHEET**2).any():
        return None
    apart = laplace.distances(means)[:, 0] > 9 + 2 * modes.size
    apart[0] = True
    return best, Mixture(modes.weights[apart], means[apart], modes.scales[[0] * apart.sum()])


def _shears(posterior: Posterior, point: Point) -> Iterator[tuple[Shear, Array]]:
    """Yield shears of more and more directions, each with the rows that give the others."""
    residual, jacobian, _, curvature = linearise(posterior, point)
    stiffness, vectors = linalg.eigh(jacobian @ jacobian.T, curvature)
    counts = {min(int((stiffness > least).sum()), len(point.z) - 1) for least in _STIFFNESS}
    for count in sorted(counts - {0}):
        stiff, root = vectors[:, -count:], np.sqrt(1 + stiffness[-count:])
        normals = np.ascontiguousarray(stiff / root)
        duals = np.ascontiguousarray((vectors * np.sqrt(1 + abs(stiffness))).T @ curvature)
        shear = Shear(point.z, normals, duals[-count:], normals.T @ jacobian, residual, root**-2)
        yield shear, duals[:-count]
