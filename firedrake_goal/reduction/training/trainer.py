"""Find the posterior with few full solves, and train each experiment's reduced model there."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from ...bayes.accuracy import Evaluated, evenly
from ...bayes.forward_map import ConstantMap, ForwardMap
from ...bayes.noise import Likelihood
from ...bayes.optimise.multistart import search_modes
from ...bayes.posterior import Posterior
from ...bayes.priors import Priors
from ...bayes.proposals.mixture import Modes
from ...bayes.stack import StackedMap
from ...codegen.dependencies import NotReducible
from ...data.structure import Array
from ...runtime.ensemble import EnsemblePool
from ...runtime.errors import record
from ...runtime.progress import LOGGER, Progress
from ..outcome import Outcome
from . import cost, tolerance
from .full_solves import FullSolver
from .greedy import Aim, Greedy, settle
from .pilot import Pilots
from .training_set import boxes_about, training_set
from .trust import BATCH

# The candidates for a pilot model. It is trained at a few, and at more only if it may hide a mode.
_PRIOR_POINTS = 100
# How often a better model may show the posterior to lie elsewhere.
_PASSES = 3
# A prediction's spread comes from this many draws, or from one batch if each takes a full solve.
_SPREAD_POINTS = 100
_CONSTANT = "only the noise is sampled, so one solve serves all steps"


@dataclass
class Trainer:
    """Turns full-order maps into the maps that are sampled.

    Each set-up makes a new trainer. Results depend neither on a seed nor on the number of members.
    Each experiment has its own snapshots and basis. All are trained on the joint posterior.
    """

    priors: Priors
    #: The likelihood of all experiments, and of each.
    likelihood: Likelihood
    likelihoods: Sequence[Likelihood]
    pool: EnsemblePool
    progress: Progress
    #: Why no experiment is to be reduced, if so.
    obstacle: str
    #: Modes that are known roughly. With them, no search goes all over the prior.
    known: Modes | None = None
    #: How many peaks the latest search found, however little mass they hold.
    peaks: int = 0
    #: The latest training of each full-order map.
    _greedies: dict[Any, Greedy] = field(default_factory=dict)
    _constants: dict[Any, ConstantMap] = field(default_factory=dict)
    _modes: Modes | None = None
    #: A map's pilot model and its final one share their decomposition.
    _solver: Callable[[Any], FullSolver] = field(default_factory=lambda: cache(FullSolver))

    def stacked(self, maps: Sequence[ForwardMap]) -> StackedMap:
        """Return one map for the maps of all experiments."""
        return StackedMap(maps, [len(own.observations.data) for own in self.likelihoods])

    def posterior(self, forward: ForwardMap) -> Posterior:
        """Return the posterior under a forward map."""
        return Posterior(self.priors, self.likelihood, forward)

    def reuse(self, fine: Any, x: Array, state: Array) -> None:
        """Offer a solution of the fine model at `x` as a snapshot."""
        with suppress(NotReducible):
            if not self.obstacle:
                self._solver(fine).known[x.tobytes()] = state

    def _greedy(self, full: Any) -> Greedy:
        obstacle = self.obstacle or cost.NOT_REPAID * cost.is_wasted(full, cost.RUN)
        obstacle = obstacle if full.bound.sampled else _CONSTANT
        return Greedy(full, self.pool, self.progress, obstacle, self._solver)

    def forward(self, outcomes: Sequence[Outcome]) -> StackedMap:
        """Return the map to sample."""
        return self.stacked([own.reduced or self._unreduced(own.full) for own in outcomes])

    def _unreduced(self, full: Any) -> ForwardMap:
        if not full.bound.sampled and full not in self._constants:
            centre = self.priors.constrain(np.zeros(self.priors.size))
            self._constants[full] = ConstantMap(full(centre))
        return self._constants.get(full, full)

    def _explorer(self, full: StackedMap) -> StackedMap:
        """Return the latest reduced models, unchecked, and the others as they are."""
        maps = [self._greedies[part].reduced or self._unreduced(part) for part in full.parts]
        return self.stacked(maps).unchecked

    def search(self, full: StackedMap, starts: Array | None = None) -> tuple[StackedMap, Modes]:
        """Find the modes, from some points in z or from all over the prior.

        Also return the map that found them. It is only accurate enough to explore with.
        """
        if starts is None and self.known:
            starts, self._modes = self.known.means, self.known

        @cache
        def region() -> Array:
            if starts is None or self._modes is None:
                return self.priors.constrain(self.priors.spread_out(_PRIOR_POINTS))
            near = self._modes.widened(2).draws(_PRIOR_POINTS, np.random.default_rng(0))
            return (x := self.priors.constrain(np.vstack([starts, near])))[self.priors.contains(x)]

        self._greedies = {part: self._greedy(part) for part in full.parts}
        pilots = Pilots(
            [*self._greedies.values()],
            self.likelihoods,
            lambda: self.posterior(self._explorer(full)),
            self.pool,
        )
        with self.progress.stage("Finding the modes"):
            found = pilots.search(region, starts)
        for message in found.warnings:
            record(message)
        self._modes, self.peaks = found.modes, len(found.peaks)
        return self._explorer(full), found.modes

    def train(
        self, full: StackedMap, modes: Modes | None = None, points: Array | None = None
    ) -> tuple[list[Outcome], Modes | None]:
        """Return what became of each experiment's map, and the modes if the training needed them.

        The caller may know `modes` already, and parameters `points` that cover the posterior.
        """
        greedies = [self._greedy(part) for part in full.parts]
        if not all(greedy.obstacle for greedy in greedies):
            explorer, modes = (full, modes) if modes else self.search(full)
            with self.progress.stage("Training the reduced model"):
                modes = self._train(greedies, full, explorer, modes, points)
        for greedy in greedies:
            if greedy.reduced:
                greedy.reduced.solver.known.clear()
            is_expected = greedy.obstacle in ("", self.obstacle, _CONSTANT, cost.NOT_REPAID)
            if not is_expected and self.pool.rank == 0:
                LOGGER.warning("Each step takes a full solve, because %s.", greedy.obstacle)
        return [Outcome(g.full, g.reduced, g.obstacle) for g in greedies], modes

    def _train(
        self,
        greedies: list[Greedy],
        full: StackedMap,
        explorer: StackedMap,
        modes: Modes,
        points: Array | None,
    ) -> Modes:
        """Train where the posterior is, and again if a better model shows it to be elsewhere."""
        for greedy in greedies:
            if not greedy.obstacle and (pilot := self._greedies.get(greedy.full)):
                greedy.follow(pilot)
        self._greedies = dict(zip(full.parts, greedies, strict=True))

        def aims() -> list[Aim]:
            nonlocal explorer, modes, points
            if any(greedy.reduced for greedy in greedies):
                explorer, points = self._explorer(full), None
                modes = search_modes(self.posterior(explorer), self.pool, modes.means, False).modes
            if points is None:
                points = training_set(self.posterior(explorer), modes, self.pool)
            each = zip(full.parts, explorer.parts, self.likelihoods, strict=True)
            return [
                Aim(
                    points,
                    self._tolerance(part, own, likelihood, points),
                    boxes_about(points, modes, self.priors, part.bound.sources),
                )
                for part, own, likelihood in each
            ]

        settle(greedies, aims, _PASSES)
        return modes

    def _tolerance(
        self, full: Any, explorer: ForwardMap, likelihood: Likelihood, points: Array
    ) -> Array:
        wanted = tolerance.of_readings(likelihood, points, len(self.likelihood.readings))
        greedy = self._greedies[full]
        if greedy.obstacle or not len(likelihood.observations.unobserved):
            return wanted
        sample = evenly(points, _SPREAD_POINTS if explorer.cheap else BATCH)
        found = list(Evaluated.at(sample, explorer, self.pool).predictions)
        # A model may have missed a threshold altogether, so its snapshots count too.
        found += [snapshot.predictions for snapshot in greedy.learner.snapshots]
        if not found:
            return wanted
        resolution = greedy.resolution(points[0])
        return tolerance.with_predictions(likelihood, wanted, np.array(found), resolution)

    def train_coarse(self, coarse: Any, fine: Outcome, forward: StackedMap, modes: Any) -> Outcome:
        """Reduce Q(u₀), which is recorded at each draw, if u₀ moves and the fine map is reduced."""
        if not (fine.reduced and coarse.moving):
            return Outcome(coarse)
        with self.progress.stage("Training the reduced coarse model"):
            points = training_set(self.posterior(forward).unchecked(), modes, self.pool)
            greedy = Greedy(coarse, self.pool, self.progress)
            greedy.train(Aim(points, fine.reduced.tolerance, fine.reduced.record["boxes"]))
        return Outcome(coarse, greedy.reduced, greedy.obstacle)
