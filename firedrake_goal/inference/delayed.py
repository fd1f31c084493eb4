"""Delayed acceptance: screen proposals with the estimator, and accept them with the fine model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..structure import Array
from .chain import Chain, Proposal
from .modes import no_start
from .posterior import Posterior
from .team import Team

# An estimator that is off by less than this, in log likelihood units, is left as it is.
_GOOD = 0.3
_POOR = 0.6
_TRIES = 100


@dataclass(frozen=True)
class Screen:
    """What was measured of the estimator's error, so that its density covers the true one."""

    shift: list[float] = field(default_factory=list)
    variance: list[float] = field(default_factory=list)
    #: The spread that is left after the shift, in units of the noise. None until measured.
    spread: float | None = None

    @property
    def settled(self) -> bool:
        """Whether the estimator was found good enough as it is."""
        return self.spread is not None and not self.shift and not self.poor

    @property
    def poor(self) -> bool:
        """Whether the screened and the true posterior differ too much to tune on the former."""
        return self.spread is not None and self.spread > _POOR

    def applied(self, posterior: Posterior) -> Posterior:
        """Return the screening density."""
        if not self.shift:
            return posterior
        likelihood = posterior.likelihood.widened(np.array(self.shift), np.array(self.variance))
        return replace(posterior, likelihood=likelihood)


def measure_screen(estimated: Posterior, fine: Posterior, points: Array, team: Team) -> Screen:
    """Compare the estimator with the fine model at some points in z."""
    pairs = team.map(lambda z: (estimated(z), fine(z)), list(points))
    pairs = [(a, b) for a, b in pairs if a.possible and b.possible]
    if len(pairs) < 3:
        return Screen(spread=np.inf)
    likelihood = fine.likelihood
    errors = np.array([(b.error - a.error)[likelihood.observed] for a, b in pairs])
    noise = np.mean([likelihood.noise(a.x) for a, _ in pairs], axis=0)
    shift, variance = errors.mean(axis=0), errors.var(axis=0, ddof=1)
    spread = float(np.sqrt(np.sum(variance / noise**2)))
    if np.hypot(spread, np.linalg.norm(shift / noise)) < _GOOD:
        return Screen(spread=spread)
    return Screen(shift.tolist(), (2 * variance).tolist(), spread)


def begin(chain: Chain, screening: Posterior, fine: Posterior, proposal: Proposal) -> None:
    """Evaluate the chain's point with the fine model, or find one where that works."""
    z = chain.point.z
    for _ in range(_TRIES):
        if exact := chain.attempt(fine, z, -np.inf):
            chain.exact, chain.point = exact, screening(z)
            return
        z = proposal.reference.draw(chain.rng)
    raise no_start(_TRIES, next(iter(chain.examples), None))


def step(
    chain: Chain,
    screening: Posterior,
    fine: Posterior,
    proposal: Proposal,
    screen: Screen,
    substeps: int,
    tuning: bool,
) -> None:
    """Make one step that leaves the fine posterior invariant, with one fine solve at most."""
    assert chain.exact is not None
    # Unscreened steps free a chain from where the screen's density is far too low, or zero.
    if chain.rng.random() < (0.5 if screen.poor else 0.25):
        exact = chain.step(fine, proposal, chain.exact, tuning)
        if exact is not chain.exact:
            chain.exact, chain.point = exact, screening(exact.z)
        return
    point = chain.point
    for _ in range(substeps if point.possible else 0):
        point = chain.step(screening, proposal, point, tuning=False)
    if point is not chain.point:
        level = chain.exact.log_density + point.log_density - chain.point.log_density
        if accepted := chain.attempt(fine, point.z, level):
            chain.exact, chain.point = accepted, point
