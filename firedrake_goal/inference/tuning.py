"""What the chains share, and how it adapts when they pool their draws."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..structure import Array
from . import adaptive, pcn
from .chain import Chain, Proposal
from .delayed import Screen, measure_screen
from .mixture import Mixture
from .posterior import Posterior
from .ridges import Shear, find_shear
from .team import Team

#: Each module has `first_proposal`, `next_proposal` and `STRAIGHTENS`.
SAMPLERS: dict[str, Any] = {"adaptive": adaptive, "pcn": pcn}

# When the chains pool their draws, as shares of the tuning steps.
_ROUNDS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0)
_SHORTEST_ROUND = 20
_SCREEN_SOLVES = 8
# Looking for a ridge takes a few hundred evaluations, which a shorter tuning cannot afford.
_SHORTEST_FOR_SHEAR = 100


@dataclass(frozen=True)
class Targets:
    """The posterior under the estimator and, for delayed acceptance, under the fine model."""

    estimated: Posterior
    fine: Posterior | None = None
    #: The steps on the screen for each fine solve. More than one pays if they cost next to nothing.
    substeps: int = 1


class Schedule:
    """The steps at which the tuning changes."""

    def __init__(self, tune: int) -> None:
        ends = sorted({round(share * tune) for share in _ROUNDS})
        self.rounds = [end for end in ends if end >= _SHORTEST_ROUND]
        #: Up to here the screen is measured.
        self.half = next((end for end in self.rounds if 2 * end >= tune - 1), tune)


@dataclass(frozen=True)
class Tuning:
    """The state that all chains share."""

    sampler: str
    modes: Mixture
    proposal: Proposal
    screen: Screen
    shear: Shear | None = None

    @classmethod
    def initial(
        cls, sampler: str, posterior: Posterior, modes: Mixture, tune: int, team: Team
    ) -> Tuning:
        """Return the tuning before any step."""
        shear, module = None, SAMPLERS[sampler]
        if module.STRAIGHTENS and tune >= _SHORTEST_FOR_SHEAR:
            shear, modes = find_shear(posterior, modes, team) or (None, modes)
        return cls(sampler, modes, module.first_proposal(modes), Screen(), shear)

    def bent(self, targets: Targets) -> Targets:
        """Return the targets in the chains' coordinates."""
        if not (shear := self.shear):
            return targets
        guide, fine = targets.estimated, targets.fine
        return Targets(
            shear.applied(guide, guide), fine and shear.applied(fine, guide), targets.substeps
        )

    def adapted(
        self, targets: Targets, chains: list[Chain], history: Array, schedule: Schedule, team: Team
    ) -> Tuning:
        """Return the tuning after a round, given the draws so far. It updates `chains` to match."""
        iteration, sampler = history.shape[1], SAMPLERS[self.sampler]
        draws = history[:, iteration // 3 :]
        acceptance = sum(chain.taken for chain in chains) / max(1, sum(c.tried for c in chains))
        for chain in chains:
            chain.tried = chain.taken = 0
        tuning = replace(
            self, proposal=sampler.next_proposal(self.proposal, self.modes, draws, acceptance)
        )
        bent = self.bent(targets)
        if not bent.fine or self.screen.settled or iteration > schedule.half:
            return tuning
        latest = draws[:, draws.shape[1] // 2 :].reshape(-1, draws.shape[2])
        probes = latest[np.linspace(0, len(latest) - 1, _SCREEN_SOLVES).astype(int)]
        screen = measure_screen(bent.estimated, bent.fine, probes, team)
        points = team.map(screen.applied(bent.estimated), [chain.point.z for chain in chains])
        for chain, point in zip(chains, points, strict=True):
            chain.point = point
        return replace(tuning, screen=screen)

    def to_json(self) -> dict[str, Any]:
        """Return plain values, for `from_json`."""
        return vars(self) | {
            "modes": self.modes.to_json(),
            "proposal": [self.proposal.reference.to_json(), self.proposal.independent],
            "screen": vars(self.screen),
            "shear": self.shear and self.shear.to_json(),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Tuning:
        """Invert `to_json`."""
        reference, independent = stored["proposal"]
        parts: dict[str, Any] = {
            "modes": Mixture.from_json(stored["modes"]),
            "proposal": Proposal(Mixture.from_json(reference), independent),
            "screen": Screen(**stored["screen"]),
            "shear": stored["shear"] and Shear.from_json(stored["shear"]),
        }
        return cls(**stored | parts)
