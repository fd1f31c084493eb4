"""One Markov chain: its whole state, and its Metropolis–Hastings step."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..structure import Array
from .mixture import Mixture
from .posterior import Point, Posterior

_TARGET_ACCEPTANCE = 0.3
_EXAMPLES = 3


@dataclass(frozen=True)
class Proposal:
    """A reference density, and the share of moves that are independent draws from it.

    The others are local moves that leave it invariant, so all have the same acceptance ratio.
    """

    reference: Mixture
    independent: float


@dataclass
class Chain:
    """All that a chain needs to go on."""

    rng: np.random.Generator
    point: Point
    #: The same point under the fine model, once delayed acceptance has begun.
    exact: Point | None = None
    log_step: float = math.log(0.5)
    #: How many independent moves were tried and accepted since the proposal last changed.
    tried: int = 0
    taken: int = 0
    failures: int = 0
    examples: list[str] = field(default_factory=list)

    def attempt(self, posterior: Posterior, z: Array, level: float) -> Point | None:
        """Return the point at z if the Metropolis test accepts it, as it must from `level` up."""
        floor = level - self.rng.standard_exponential()
        point = posterior(z, floor)
        if point.failure:
            self.failures += 1
            self.examples = [*self.examples, point.failure][:_EXAMPLES]
        return point if point.log_density > floor else None

    def step(self, posterior: Posterior, proposal: Proposal, start: Point, tuning: bool) -> Point:
        """Return the next point, which is `start` itself after a rejection."""
        reference = proposal.reference
        independent = self.rng.random() < proposal.independent
        # A step that suits the bulk would leave a chain stuck where the posterior narrows.
        short = proposal.independent > 0 and not independent and self.rng.random() < 0.4
        if independent:
            z = reference.draw(self.rng)
        else:
            shrink = 3 * self.rng.random() if short else 0
            z = reference.move(start.z, math.exp(self.log_step - shrink), self.rng)
        here, there = reference.log_density(np.array((start.z, z)))
        point = self.attempt(posterior, z, start.log_density + there - here)
        accepted = point is not None
        if tuning and independent:
            self.tried, self.taken = self.tried + 1, self.taken + accepted
        elif tuning and not short:
            self.log_step = min(0.0, self.log_step + 0.15 * (accepted - _TARGET_ACCEPTANCE))
        return point or start

    def to_json(self) -> dict[str, Any]:
        """Return plain values, for `from_json`."""
        return vars(self) | {
            "rng": self.rng.bit_generator.state,
            "point": self.point.to_json(),
            "exact": self.exact and self.exact.to_json(),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Chain:
        """Invert `to_json`."""
        rng = np.random.Generator(np.random.PCG64(0))
        rng.bit_generator.state = stored["rng"]
        point, exact = (p and Point.from_json(p) for p in (stored["point"], stored["exact"]))
        parts: dict[str, Any] = {"rng": rng, "point": point, "exact": exact}
        return cls(**stored | parts)
