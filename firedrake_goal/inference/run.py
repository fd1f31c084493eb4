"""A sampling run, as a state that can be advanced, saved and restored."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..structure import Array
from . import delayed
from .chain import Chain
from .mixture import Mixture
from .modes import no_start
from .posterior import Posterior
from .team import Team
from .tuning import Schedule, Targets, Tuning

_START_TRIES = 30
_PILOT_TUNE, _PILOT_DRAWS = 120, 100


@dataclass(frozen=True)
class Settings:
    """The arguments of `sample` that shape the chains."""

    tune: int
    chains: int
    sampler: str
    delayed_acceptance: bool
    seed: int


class Run:
    """Chains that advance together. Their draws do not depend on how the steps are batched."""

    def __init__(self, targets: Targets, settings: Settings, draws: int, team: Team) -> None:
        self.targets, self.settings, self.team = targets, settings, team
        self.length = settings.tune + draws
        self.iteration = self.fine_solves = 0
        self.chains: list[Chain] = []
        size, entries = targets.estimated.priors.size, targets.estimated.likelihood.structure.size
        self.tuning_draws = np.zeros((settings.chains, settings.tune, size))
        columns = {"x": (size,), "error": (entries,), "coarse": (entries,)}
        self._kept = {k: np.zeros((settings.chains, draws, *shape)) for k, shape in columns.items()}
        self._kept |= {k: np.zeros((settings.chains, draws), bool) for k in ("accepted", "failed")}
        self._schedule = Schedule(settings.tune)

    @property
    def finished(self) -> bool:
        """Whether all draws are made."""
        return self.iteration >= self.length

    @property
    def kept(self) -> dict[str, Array]:
        """The draws so far, with axes chain and draw."""
        count = max(0, self.iteration - self.settings.tune)
        return {name: values[:, :count] for name, values in self._kept.items()}

    def start(self, modes: Mixture) -> None:
        """Place the chains apart around the modes, each with its own stream."""
        settings, before = self.settings, self.team.tally["fine"]
        self.tuning = Tuning.initial(
            settings.sampler, self.targets.estimated, modes, settings.tune, self.team
        )
        modes, posterior = self.tuning.modes, self.tuning.bent(self.targets).estimated
        streams = np.random.SeedSequence(settings.seed).spawn(settings.chains)
        heavy = np.flatnonzero(modes.weights > 0.01 * modes.weights.max())

        def place(index: int) -> Chain:
            rng = np.random.Generator(np.random.PCG64(streams[index]))
            for attempt in range(_START_TRIES):
                z = modes.widened(1.5 * 0.8**attempt).draw(rng, heavy[index % len(heavy)])
                if (point := posterior(z)).possible:
                    return Chain(rng, point)
            raise no_start(_START_TRIES, point.failure)

        self.chains = self.team.map(place, range(settings.chains))
        self.fine_solves += self.team.tally["fine"] - before

    def advance(self, steps: int) -> None:
        """Make up to `steps` steps of each chain. If this raises, the run is as it was."""
        first, tune, before = self.iteration, self.settings.tune, self.team.tally["fine"]
        last = min(
            first + steps,
            *(end for end in (*self._schedule.rounds, tune, self.length) if end > first),
        )
        chains, blocks = zip(
            *self.team.map(partial(self._walk, last - first), self.chains), strict=True
        )
        for index, block in enumerate(blocks):
            if first < tune:
                self.tuning_draws[index, first:last] = block["z"]
            else:
                for name, values in self._kept.items():
                    values[index, first - tune : last - tune] = block[name]
        tuning = self.tuning
        if last in self._schedule.rounds:
            history = self.tuning_draws[:, :last]
            tuning = tuning.adapted(self.targets, list(chains), history, self._schedule, self.team)
        self.chains, self.tuning, self.iteration = list(chains), tuning, last
        self.fine_solves += self.team.tally["fine"] - before

    def _walk(self, steps: int, chain: Chain) -> tuple[Chain, dict[str, Array]]:
        chain = copy.deepcopy(chain)
        tuning = self.iteration < self.settings.tune
        targets = self.tuning.bent(self.targets)
        proposal = self.tuning.proposal
        screen = self.tuning.screen
        screening, fine = screen.applied(targets.estimated), targets.fine
        # Tuning needs no fine solves, unless the screen is too poor to stand in.
        if tuning and not (screen.poor and self.iteration >= self._schedule.half):
            fine = None
        if fine and chain.exact is None:
            delayed.begin(chain, screening, fine, proposal)
        rows = []
        for _ in range(steps):
            start, failures = chain.exact or chain.point, chain.failures
            if fine:
                delayed.step(chain, screening, fine, proposal, screen, targets.substeps, tuning)
            else:
                chain.point = chain.step(screening, proposal, start, tuning)
            end = chain.exact or chain.point
            rows.append(
                (end.z, end.x, end.error, end.coarse, end is not start, chain.failures > failures)
            )
        names = ("z", "x", "error", "coarse", "accepted", "failed")
        return chain, dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))

    def to_json(self) -> dict[str, Any]:
        """Return the state apart from the draws, for `restore`."""
        return {
            "iteration": self.iteration,
            "fine_solves": self.fine_solves,
            "chains": [chain.to_json() for chain in self.chains],
            "tuning": self.tuning.to_json(),
        }

    def restore(self, state: dict[str, Any], tuning_draws: Array, kept: dict[str, Array]) -> None:
        """Take up a saved state. Of more draws than this run asks for, it holds the first."""
        self.iteration = min(state["iteration"], self.length)
        self.fine_solves = state["fine_solves"]
        self.chains = [Chain.from_json(chain) for chain in state["chains"]]
        self.tuning = Tuning.from_json(state["tuning"])
        self.tuning_draws[:, : tuning_draws.shape[1]] = tuning_draws
        for name, values in self.kept.items():
            values[...] = kept[name][:, : values.shape[1]]


def pilot(posterior: Posterior, modes: Mixture, team: Team) -> Array:
    """Return the distinct points in z of a short run with a fixed seed."""
    run = Run(
        Targets(posterior), Settings(_PILOT_TUNE, 4, "adaptive", False, 0), _PILOT_DRAWS, team
    )
    run.start(modes)
    while not run.finished:
        run.advance(run.length)
    draws = run.kept["x"].transpose(1, 0, 2).reshape(-1, modes.size)
    return posterior.priors.unconstrain(
        draws[np.sort(np.unique(draws, axis=0, return_index=True)[1])]
    )
