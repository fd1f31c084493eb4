"""Find the posterior with few full solves, and train a reduced model there."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import ModelError, SolveError
from ..inference.forward_map import ConstantMap, ForwardMap
from ..inference.likelihoods import Likelihood
from ..inference.mixture import Mixture
from ..inference.modes import find_modes
from ..inference.stack import parts_of
from ..progress import LOGGER
from ..structure import Array
from . import records
from .dependencies import NotReducible, SampledField
from .full_order import CoarseMap, FullOrderMap
from .greedy import Greedy, errors_of
from .learner import Learner
from .reduced_map import ReducedMap, UncheckedMap
from .settings import SEARCH
from .stage_solves import Solution, StageSolver
from .trainer import Trainer
from .training_set import boxes_about, training_set

_INACCURATE = "the rough reduced model was not accurate at its modes"


class _Experiment:
    """What the training knows of one experiment's full-order map."""

    def __init__(self, full: Any, likelihood: Likelihood, readings: int) -> None:
        self.full, self.likelihood, self._readings = full, likelihood, readings
        #: The solutions at the latest modes.
        self.near: list[Solution] = []
        self._sample: list[Solution] = []

    @cached_property
    def solver(self) -> StageSolver:
        """Raises `NotReducible` for a form that has no reduced version."""
        return StageSolver(self.full)

    def constant(self, x: Array) -> ForwardMap | None:
        """Return the map, if it depends on no sampled parameter."""
        if self.full.bound.sampled:
            return None
        self._sample = self._sample or [Solution(x, self.full(x), {}, {})]
        return ConstantMap(self._sample[0].predictions)

    def remember(self, solutions: list[Solution]) -> None:
        """Keep the solutions at the modes, for the training that follows."""
        self.near = self._sample = solutions

    def tolerance(self, points: Array) -> Array:
        """Return the accuracy wanted of each QoI entry, for some typical parameters."""
        observations = self.likelihood.observations
        structure, observed = observations.structure, observations.observed
        tolerance = np.full(structure.size, np.nan)
        noise = np.broadcast_to(self.likelihood.scale(points), (len(points), len(observed)))
        share = SEARCH.noise_share * min(1, np.sqrt(SEARCH.many_readings / self._readings))
        tolerance[observed] = share * noise.min(axis=0)
        for key, entries in structure.slices.items():
            part = tolerance[entries]
            if key in observations.predicted:
                part[:] = SEARCH.prediction_share * (self._size(points[0])[entries].max() or np.inf)
            part[np.isnan(part)] = np.nanmin(part)
        return np.minimum(tolerance, 1e100)

    def _size(self, x: Array) -> Array:
        """Return the size of the QoI, from a solution that is at hand if there is one."""
        if not self._sample:
            try:
                self._sample = [Solution(x, self.full(x), {}, {})]
            except SolveError:
                return np.zeros(self.likelihood.observations.structure.size)
        return abs(self._sample[0].predictions)


@dataclass
class ReducingTrainer(Trainer):
    """Turns each experiment's map into a `ReducedMap`, or else keeps it and knows why.

    Each experiment has its own snapshots and basis. All are trained on the joint posterior.
    """

    _experiments: dict[int, _Experiment] = field(default_factory=dict)
    #: The result of the latest search, and the latest training set.
    _modes: Mixture | None = None
    _points: Array | None = None

    def _parts(self, full: ForwardMap) -> list[_Experiment]:
        readings = len(self.likelihood.readings)
        for index, part in enumerate(parts_of(full)):
            if index not in self._experiments or self._experiments[index].full is not part:
                self._experiments[index] = _Experiment(part, self.likelihoods[index], readings)
        return list(self._experiments.values())

    def _greedy(self, solver: StageSolver, points: Array) -> Greedy:
        return Greedy(Learner(solver, points), self.pool, self.progress)

    def _unreduced(self, parts: list[_Experiment]) -> dict[_Experiment, ForwardMap]:
        """Return the map that each experiment has if it gets no reduced one."""
        centre = self.priors.constrain(np.zeros(self.priors.size))
        return {part: part.constant(centre) or part.full for part in parts}

    def _joined(self, maps: Mapping[_Experiment, ForwardMap]) -> ForwardMap:
        return self.stacked(list(maps.values()))

    def search(self, full: ForwardMap, starts: Array | None = None) -> tuple[ForwardMap, Mixture]:
        """See `Trainer`."""
        maps, found = self._unreduced(self._parts(full)), None
        if parts := [part for part in maps if part.full.bound.sampled]:
            try:
                with self.progress.stage("Finding the modes on a rough reduced model"):
                    found = self._search_reduced(parts, maps, starts)
            except NotReducible as cause:
                self.progress.note(f"The search takes full solves, because {cause}.")
        found = found or super().search(self._joined(maps), starts)
        self._modes = found[1]
        return found

    def _rough(self, part: _Experiment, points: Array) -> tuple[Greedy, Array]:
        """Take the first snapshots, and return the accuracy that the search starts with."""
        greedy, tolerance = self._greedy(part.solver, points), part.tolerance(points)
        count = SEARCH.snapshots_in_time
        if _is_steady(part):
            count = min(self.priors.size, 24) + SEARCH.snapshots_steady
        greedy.enrich(
            [points[0], *greedy.learner.farthest(points, count - 1, points[:1])], tolerance
        )
        # Over the whole prior, the model need only tell good fits from bad ones.
        variation = np.std(greedy.learner.predictions or [0 * tolerance], axis=0)
        return greedy, np.maximum(SEARCH.slack * tolerance, SEARCH.prior_error * variation)

    def _search_reduced(
        self, parts: list[_Experiment], maps: dict[_Experiment, ForwardMap], starts: Array | None
    ) -> tuple[ForwardMap, Mixture]:
        """Optimise on the reduced models, solve in full at their optimum, and add that solution."""
        priors, steady = self.priors, all(map(_is_steady, parts))
        spread = priors.spread_out(SEARCH.starts)
        if starts is not None and self._modes:
            rng, wide = np.random.default_rng(0), self._modes.widened(2)
            spread = np.vstack([starts, [wide.draw(rng) for _ in range(SEARCH.starts)]])
        points = priors.constrain(spread)
        points = points[priors.contains(points)]
        for part in parts:
            part.solver  # noqa: B018 (one that cannot reduce should say so before any solve)
        greedy, tolerance, latest = {}, {}, dict.fromkeys(parts, 0)
        for part in parts:
            greedy[part], tolerance[part] = self._rough(part, points)
        origin = (SEARCH.starts if steady else SEARCH.starts_in_time) if starts is None else starts
        for attempt in range(SEARCH.rounds):
            reduced = {p: greedy[p].fit(tolerance[p], latest=latest[p]) for p in parts}
            explorer = self._joined(maps | {p: UncheckedMap(reduced[p]) for p in parts})
            try:
                modes = find_modes(self.posterior(explorer), self.pool, origin)
            except (ModelError, np.linalg.LinAlgError):
                break
            peaks, accurate = priors.constrain(modes.means[: SEARCH.checked_modes]), True
            for part in parts:
                tolerance[part] = SEARCH.slack * part.tolerance(peaks)
                if not (solutions := greedy[part].solve(peaks, tolerance[part])):
                    raise NotReducible(_INACCURATE)
                checked = reduced[part].changed(tolerance=tolerance[part])
                xs, exact = [s.x for s in solutions], [s.predictions for s in solutions]
                accurate &= errors_of(checked, xs, exact).max() <= 1 and len(xs) == len(peaks)
                part.remember(solutions)
            if accurate:
                return explorer, modes
            for part in parts:
                latest[part] = len(part.near)
                for solution in part.near:
                    greedy[part].learner.add(solution)
            # A rough model may have led all starts astray, so the first better one starts anew.
            anew = starts is None and steady and not attempt
            origin = np.vstack([modes.means, spread]) if anew else modes.means
        raise NotReducible(_INACCURATE)

    @contextmanager
    def _trying(self, part: _Experiment) -> Iterator[None]:
        """Go on with full solves of an experiment that turns out not to reduce."""
        try:
            yield
        except NotReducible as cause:
            self.obstacles[part.full] = str(cause)
            if self.pool.rank == 0 and not isinstance(cause, SampledField):
                LOGGER.warning("Each step takes a full solve, because %s.", cause)

    def train(
        self, full: ForwardMap, modes: Mixture | None = None, points: Array | None = None
    ) -> tuple[ForwardMap, Mixture | None]:
        """Train where the posterior is, and again if a better model shows it to be elsewhere."""
        maps, solvers = self._unreduced(self._parts(full)), {}
        for part in (part for part in maps if part.full.bound.sampled):
            with self._trying(part):
                solvers[part] = part.solver
        if not solvers:
            return self._joined(maps), modes
        explorer, modes = (full, modes) if modes else self.search(full)
        with self.progress.stage("Training the reduced model"):
            if points is None:
                points = training_set(self.posterior(explorer), modes, self.pool)
            greedy = {}
            for part, solver in solvers.items():
                with self._trying(part):
                    started = self._greedy(solver, points)
                    for solution in part.near:
                        started.learner.add(solution)
                    greedy[part] = started
            reduced, modes = self._train(greedy, maps, modes, points)
        return self._joined(maps | reduced), modes

    def _train(
        self,
        greedy: dict[_Experiment, Greedy],
        maps: dict[_Experiment, ForwardMap],
        modes: Mixture,
        points: Array,
    ) -> tuple[dict[_Experiment, ReducedMap], Mixture]:
        reduced: dict[_Experiment, ReducedMap] = {}
        pending = list(greedy)
        for _ in range(SEARCH.passes):
            for part in pending:
                reduced.pop(part, None)
                with self._trying(part):
                    boxes = boxes_about(points, modes, self.priors, part.full.bound.sources)
                    reduced[part] = greedy[part].train(points, part.tolerance(points), boxes)
            if not reduced:
                break
            unchecked = {part: UncheckedMap(trained) for part, trained in reduced.items()}
            self._points, posterior = points, self.posterior(self._joined(maps | unchecked))
            modes = find_modes(posterior, self.pool, modes.means)
            points = training_set(posterior, modes, self.pool)
            if not (pending := [p for p in reduced if not _covers(reduced[p], p, points)]):
                break
        return reduced, modes

    def train_coarse(self, coarse: ForwardMap, forward: ForwardMap, modes: Mixture) -> ForwardMap:
        """See `Trainer`."""
        maps, trained = list(parts_of(coarse)), parts_of(forward)
        for index, (own, fine) in enumerate(zip(maps, trained, strict=True)):
            if not (isinstance(own, CoarseMap) and own.moving and isinstance(fine, ReducedMap)):
                continue
            if self._points is None:
                rough = [UncheckedMap(m) if isinstance(m, ReducedMap) else m for m in trained]
                self._points = training_set(self.posterior(self.stacked(rough)), modes, self.pool)
            try:
                with self.progress.stage("Training the reduced coarse model"):
                    greedy = self._greedy(StageSolver(own), self._points)
                    maps[index] = greedy.train(self._points, fine.tolerance, fine.record["boxes"])
            except NotReducible as cause:
                self.progress.note(f"Q(u₀) takes a coarse solve at each draw, because {cause}.")
        return self.stacked(maps)

    def save(self, trained: ForwardMap) -> dict[str, Array]:
        """See `Trainer`."""
        if not isinstance(trained, ReducedMap):
            return records.to_arrays({"signature": ""})
        return records.to_arrays({**trained.record, "signature": trained.solver.stages.signature})

    def restore(self, full: Any, arrays: Mapping[str, Array]) -> ForwardMap | None:
        """See `Trainer`."""
        if (record := records.from_arrays(arrays)) is None:
            return None
        if not record["signature"]:
            if isinstance(full, FullOrderMap) and not full.bound.sampled:
                return ConstantMap(full(self.priors.constrain(np.zeros(self.priors.size))))
            return full
        try:
            solver = StageSolver(full)
        except NotReducible:
            return None
        return (
            ReducedMap(solver, record) if solver.stages.signature == record["signature"] else None
        )

    def describe(self, full: FullOrderMap, trained: ForwardMap) -> dict[str, Any]:
        """See `Trainer`."""
        if not isinstance(trained, ReducedMap):
            path, reason = full.describe()
            if isinstance(trained, ConstantMap):
                reason = "only the noise is sampled, so one solve serves all steps"
            obstacle = self.obstacles.get(full, "")
            reason += f", and {obstacle}" * (obstacle not in reason)
            return {"evaluation_path": path, "evaluation_reason": reason, "basis_size": 0}
        points = trained.quadrature_points
        how = (
            f"with {points} quadrature points" if points else "and all terms are projected exactly"
        )
        return {
            "evaluation_path": "reduced",
            "evaluation_reason": f"{trained.size} basis vectors cover the posterior, {how}",
            "basis_size": trained.size,
            "quadrature_points": points,
        }


def _is_steady(part: _Experiment) -> bool:
    return part.full.bound.problem.fine.context.levels.steady


def _covers(reduced: ReducedMap, part: _Experiment, points: Array) -> bool:
    """Tell whether a map is trusted at new points, and accurate enough for the noise there."""
    trusted = np.mean(~reduced.approximate(points)[1].any(axis=1))
    fine_enough = (reduced.tolerance <= SEARCH.noise_drift * part.tolerance(points)).all()
    return bool(trusted >= SEARCH.confirmed and fine_enough)
