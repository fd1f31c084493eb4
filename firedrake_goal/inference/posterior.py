"""The posterior density on the real line."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import SolveError
from ..structure import Array
from .likelihood import Likelihood
from .priors import Priors

#: From the parameters to the QoI error and the coarse QoI. It may raise `SolveError`.
ForwardModel = Callable[[Array], tuple[Array, Array]]

_NOTHING = np.zeros(0)


@dataclass(slots=True)
class Point:
    """One evaluation. The density is zero outside the prior and where a solve fails."""

    z: Array
    log_density: float = -math.inf
    x: Array = field(default_factory=lambda: _NOTHING)
    error: Array = field(default_factory=lambda: _NOTHING)
    coarse: Array = field(default_factory=lambda: _NOTHING)
    failure: str | None = None

    @property
    def possible(self) -> bool:
        """Whether the density is positive."""
        return self.log_density > -math.inf

    def to_json(self) -> list[Any]:
        """Return plain numbers, for `from_json`."""
        return [self.log_density, *(a.tolist() for a in (self.z, self.x, self.error, self.coarse))]

    @classmethod
    def from_json(cls, stored: list[Any]) -> Point:
        """Invert `to_json`."""
        z, x, error, coarse = map(np.array, stored[1:])
        return cls(z, stored[0], x, error, coarse)


@dataclass(frozen=True)
class Posterior:
    """Priors, a likelihood and the model between them.

    `quick` is an optional faster model. It also returns a bound on its own error, which is None
    where its answer is the one that `model` gives. `bend` is an optional map that keeps volumes,
    which is applied to z first.
    """

    priors: Priors
    likelihood: Likelihood
    model: ForwardModel
    quick: Callable[[Array], tuple[Array, Array, Array | None]] | None = None
    bend: Callable[[Array], Array] | None = None

    def __call__(self, z: Array, floor: float = -math.inf) -> Point:
        """Evaluate the unnormalised density of z.

        A log density that is certain to be below `floor` may be given as −∞, to save a solve.
        """
        bent = self.bend(z) if self.bend else z
        x = self.priors.constrain(bent)
        if not self.priors.contains(x):
            return Point(z)
        return self.given_prior(z, x, float(self.priors.log_density_on_line(bent, x)), floor)

    def given_prior(self, z: Array, x: Array, log_prior: float, floor: float = -math.inf) -> Point:
        """Add the likelihood to a log prior. No solve is made where the prior is zero."""
        likelihood = self.likelihood
        if not log_prior > -math.inf or log_prior + likelihood.ceiling(x) < floor:
            return Point(z)
        try:
            error, coarse, slack = self.quick(x) if self.quick else (*self.model(x), None)
            if slack is not None:
                if log_prior + likelihood.log_density(x, error, coarse, slack) < floor:
                    return Point(z)
                error, coarse = self.model(x)
        except SolveError as failure:
            return Point(z, failure=str(failure))
        log_density = log_prior + likelihood.log_density(x, error, coarse)
        return Point(z, log_density, x, error, coarse) if log_density > -math.inf else Point(z)
