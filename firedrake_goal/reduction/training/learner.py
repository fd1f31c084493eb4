"""Collect snapshots, and build reduced models from their leading modes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ...bayes.accuracy import evenly
from ...bayes.stack import slices
from ...codegen.dependencies import NotReducible
from ...data.structure import Array
from ...fem.solvers.linearisation import LastStep
from ...runtime.errors import SolveError
from ..basis import pod
from ..basis.lifting import Lifting
from ..basis.modes import Basis
from ..basis.resonances import resonant_modes
from ..galerkin import Projection
from ..quadrature.trials import Samples
from ..reduced_map import ReducedMap
from .candidates import farthest
from .full_solves import FullSolver, Solution
from .trust import inside

# Beyond these sizes a dense reduced solve gains little on a sparse full one.
_MOST_VECTORS_STEADY, _MOST_VECTORS_IN_TIME = 200, 100
# So many are always allowed. A level of a reduced model takes these seconds, times their cube.
_FEW_VECTORS, _PER_VECTOR_CUBED = 50, 1e-9
# A longer trajectory enters the POD as this many random combinations of its levels.
_MOST_LEVELS = 48
# The levels of each snapshot that quadrature rules are fitted at.
_SAMPLED_LEVELS = 12
# The bounds of the truncation. Above the first, the two nested models would have the same modes,
# and below the second these are round-off.
_FIRST_TRUNCATION, _LEAST_TRUNCATION = 0.01, 1e-9
# The small model's truncation error over the large one's.
_NESTING = 4.0
# The small model also leaves out this share of all modes that the snapshots could have given.
# Otherwise, with few snapshots, both would have the same basis and the same error.
_SPARE = 0.25
# The error of a QoI's quadrature rule, in tolerances.
_OUTPUT_SHARE = 0.1
# Resonances are sought between one far snapshot of a box and the others of this many.
_RESONANCE_ENDS = 5
NO_BASIS = "no small basis reaches the tolerance"


class Learner:
    """The snapshots of one forward map. `cover` must come before a model is built.

    Its models start Newton's method from the nearest snapshot. With `from_start` they start where a
    full solve does, and their bases and rules also hold the iterates on the way.
    """

    def __init__(self, solver: FullSolver, from_start: bool = False) -> None:
        self.from_start = from_start
        self.solver, self._bound, self._systems = solver, solver.full.bound, solver.systems
        levels, systems = self._systems.context.levels, self._systems.systems
        # With more vectors than this, a reduced solve takes as long as a full one.
        even = int((solver.full.seconds / levels.count / _PER_VECTOR_CUBED) ** (1 / 3))
        most = _MOST_VECTORS_STEADY if levels.steady else _MOST_VECTORS_IN_TIME
        self._most = min(max(even, _FEW_VECTORS), most)
        self._is_exact = self._systems.exact == self._systems.solved
        read = sorted({level for output in self._systems.outputs for level in output.part.levels})
        # The first steps get more than their share, because the state changes most there.
        spread = (
            levels.solved.start
            + (len(levels.solved) - 1) * np.linspace(0, 1, _SAMPLED_LEVELS) ** 1.5
        )
        self._levels = np.unique([*np.rint(spread).astype(int), *read[:: -1 - len(read) // 4]])
        self._first = np.searchsorted(self._levels, levels.solved.start)
        # Those levels and the state before each, as combinations of the levels that are kept.
        history = levels.before_matrix[self._levels]
        self._kept = np.union1d(self._levels, history.indices)
        own = self._levels[:, None] == self._kept
        self._pairs = np.stack([own, history[:, self._kept].toarray()], axis=1)
        self._states, self._adjoints = (
            {n: pod.Snapshots(systems[n].context.dofs, 2 * self._most, _MOST_LEVELS) for n in names}
            for names in (self._systems.solved, self._systems.linear)
        )
        self._resonant: dict[str, list[Array]] = {name: [] for name in self._states}
        #: Each solution, with only those levels of its states that quadrature rules are fitted at.
        self.snapshots: list[Solution] = []
        #: The weight below which the large model drops a mode.
        self.truncation = 0.0
        self._liftings: dict[str, Lifting] = {}
        self._projection: Projection | None = None
        self._least_weight = np.inf
        self._models: dict[Any, Any] = {}
        #: From parameters to where the fine model's solve may start, by the latest model.
        self.start: Callable[[Array], Array | None] = lambda _: None

    def cover(self, points: Array) -> None:
        """Prepare for use at some parameters, besides those of the snapshots."""
        points = np.vstack([evenly(points, 100), *(snapshot.x for snapshot in self.snapshots)])
        self._mus, self._projection = np.array([*map(self._bound.mu, points)]), None
        self._ranges = np.ptp(points, axis=0) * np.isin(range(len(points.T)), self._bound.sources)
        scalars = [partial(self._systems.scalars.values, mu) for mu in self._mus]
        for name, system in self._systems.systems.items():
            if system.nodal or name not in self._liftings:
                with self._bound.working():
                    self._liftings[name] = system.lifting(scalars)

    def following_paths(self, points: Array, warm: bool) -> Learner:
        """Return a learner `from_start` that covers `points`, with the same steady snapshots.

        Unless `warm`, it has only those that began at the model's first guess.
        """
        learner = Learner(self.solver, from_start=True)
        learner.add([snapshot for snapshot in self.snapshots if warm or not snapshot.is_warm])
        learner.cover(points)
        return learner

    def _path(self, solution: Solution, name: str) -> Array:
        return solution.paths[name] if self.from_start else solution.paths[name][:0]

    def add(self, solutions: Sequence[Solution]) -> None:
        """Take in some snapshots."""
        first = self._systems.context.levels.solved.start
        for solution in solutions:
            for name, snapshots in self._states.items():
                path = [self._path(solution, name)] if name in solution.paths else []
                snapshots.add(np.vstack([solution.states[name][first:], *path]))
            for name, snapshots in self._adjoints.items():
                for adjoint in solution.adjoints.get(name, ()):
                    if size := self._systems.context.dofs.norm(adjoint):
                        snapshots.add(adjoint[first:] / size, centred=False)
            states = {name: state[self._kept] for name, state in solution.states.items()}
            self.snapshots.append(replace(solution, states=states, adjoints={}))
            self._latest, self._projection = solution, None

    def inside(self, boxes: Array) -> list[Solution]:
        """Return the snapshots that lie in any of some boxes."""
        return [s for s in self.snapshots if inside(s.x[None], boxes)[0]]

    def add_resonances(self, boxes: Array) -> bool:
        """Add the modes that resonate between the snapshots of a box. Tell whether there are any.

        Both nested models could lack one that the load hardly excites, and agree at its pole.
        """
        before = sum(map(len, self._resonant.values()))
        for box in boxes if self._systems.context.levels.steady else ():
            if len(near := self.inside(box[None])) < 2:
                continue
            x = np.array([snapshot.x for snapshot in near])[:, self._bound.sources]
            first, *others = [near[row] for row in farthest(x, x[:0], _RESONANCE_ENDS)] or near[:1]
            for (name, modes), other in product(self._resonant.items(), others):
                sizes = abs(first.states[name][0]) + abs(other.states[name][0])
                with self._bound.working(), suppress(SolveError):
                    a, b = (LastStep(self.solver.linearisation(s, name)) for s in (first, other))
                    modes.extend(
                        resonant_modes(self._systems.systems[name].context.dofs, a, b, sizes)
                    )
        if found := sum(map(len, self._resonant.values())) > before:
            self._projection = None
        return found

    def refine(self, excess: float = 1.0) -> bool:
        """Lower the truncation, to divide the error by `excess`. Tell whether that was possible."""
        if self.is_full() or self.truncation == _LEAST_TRUNCATION:
            return False
        factor = np.clip(1.2 * excess**0.7, 1.5, 30)
        self.truncation = max(self.truncation / factor, _LEAST_TRUNCATION)
        return True

    def is_full(self) -> bool:
        """Tell whether the cap on the basis drops modes that the truncation would keep."""
        return any(
            basis.size >= self._most - 2 and basis.weights.min() > self.truncation
            for basis in self._solved_bases()
        )

    def lacks_snapshots(self) -> bool:
        """Tell whether the large model has modes that the small one must spare."""
        return any(
            len(basis.columns(self.truncation, _SPARE)) < len(basis.columns(self.truncation))
            for basis in self._solved_bases()
        )

    def _solved_bases(self) -> list[Basis]:
        return [self._project().bases[name] for name in self._states]

    def _project(self) -> Projection:
        """Return the terms on a basis with some modes to spare, for a lower truncation."""
        if not self._projection or self.truncation < self._least_weight:
            self._least_weight, self._models = self.truncation / _NESTING, {}
            with self._bound.working():
                steps, bases = self._bases()
                samples = self._samples(bases)
                self._projection = Projection(self._systems, bases, steps, samples, self.from_start)
        return self._projection

    def _bases(self) -> tuple[dict[str, LastStep], dict[str, Basis]]:
        try:
            steps = {n: LastStep(self.solver.linearisation(self._latest, n)) for n in self._states}
            return steps, {
                name: Basis(
                    system.context.dofs,
                    self._liftings[name],
                    self._states.get(name),
                    self._adjoints.get(name),
                    steps.get(name),
                    self._most,
                    self._least_weight,
                    self._resonant.get(name, ()),
                )
                for name, system in self._systems.systems.items()
            }
        except SolveError as failure:
            raise NotReducible(f"its Jacobian is singular at a solution ({failure})") from None

    def _samples(self, bases: dict[str, Basis]) -> Samples:
        initial = self._kept < self._systems.context.levels.solved.start
        visited = self.snapshots + [
            replace(snapshot, states=snapshot.states | {name: iterate[None]})
            for snapshot in self.snapshots
            for name in snapshot.paths
            for iterate in self._path(snapshot, name)
        ]
        coordinates = {
            name: np.array(
                [self._pairs @ basis.coordinates(s.states[name], initial) for s in visited]
            )
            for name, basis in bases.items()
        }
        mus = np.array([self._bound.mu(snapshot.x) for snapshot in visited])
        return Samples(mus, self._levels, coordinates, self._mus)

    def _model(self, tolerance: Array, is_small: bool) -> tuple[dict[str, Array], Any]:
        """Return the vectors that one of the nested models keeps, and that model."""
        projection, factor = self._project(), _NESTING if is_small else 1
        truncation, accuracy = factor * self.truncation, factor * _OUTPUT_SHARE * tolerance
        if (key := (truncation, is_small, accuracy.tobytes())) not in self._models:
            spare = _SPARE * is_small
            kept = {n: basis.columns(truncation, spare) for n, basis in projection.bases.items()}
            with self._bound.working():
                self._models[key] = kept, projection.model(kept, truncation, accuracy, is_small)
        return self._models[key]

    def _visited(self) -> Array:
        """Return the large model's coordinates for each snapshot and then each iterate, as rows."""
        projection = self._project()
        return np.hstack(
            [
                projection.samples.coordinates[n][:, self._first, 0, basis.columns(self.truncation)]
                for n, basis in projection.bases.items()
            ]
        )

    def first_iterates(self) -> Array:
        """Return the large model's coordinates of where each snapshot's solve began."""
        visited, row = self._visited(), len(self.snapshots)
        starts = visited[:row].copy()
        for start, snapshot in zip(starts, self.snapshots, strict=True):
            for name in snapshot.paths:
                if count := len(self._path(snapshot, name)):
                    start[self.columns(name)] = visited[row, self.columns(name)]
                row += count
        return starts

    def columns(self, name: str) -> slice:
        """Return where one system lies among the large model's coordinates."""
        bases = self._project().bases
        sizes = [len(basis.columns(self.truncation)) for basis in bases.values()]
        return slices(sizes)[[*bases].index(name)]

    def departure(self, name: str, snapshot: int, start: Array) -> float:
        """Return how far from a snapshot a full solve ends, if it begins at some coordinates."""
        basis, known = self._project().bases[name], self.snapshots[snapshot]
        root = self.solver.root(
            name, known.x, start @ basis.vectors[basis.columns(self.truncation)]
        )
        if root is None:
            return 0.0
        difference = root - self._pairs[self._first, 0] @ known.states[name]
        return float(np.linalg.norm(basis.along_modes(difference)))

    def build(self, tolerance: Array, nested: bool = True) -> ReducedMap:
        """Return a map that is trusted nowhere yet. Unless `nested`, both its models are one."""
        if not self.truncation:
            predictions = [snapshot.predictions for snapshot in self.snapshots]
            variation = max(1, np.max(np.std(predictions, axis=0) / tolerance))
            # With adjoints in the basis, the error is about the square of the truncation.
            self.truncation = min(
                _FIRST_TRUNCATION, variation**-0.5 if self._is_exact else 1 / (2 * variation)
            )
        if self.is_full() and not self._is_exact:  # Its quadrature rule would take long to fit.
            raise NotReducible(NO_BASIS)
        large, large_model = self._model(tolerance, False)
        small, small_model = self._model(tolerance, nested)
        starts = dict(zip(large, np.cumsum([0, *map(len, large.values())]), strict=False))
        record = {
            "large": large_model,
            "small": small_model,
            "shared": np.hstack([starts[n] + np.searchsorted(large[n], small[n]) for n in large]),
            "guesses": self._visited()[: len(self.snapshots)],
            "from_start": int(self.from_start),
            "guess_points": np.array([snapshot.x for snapshot in self.snapshots]),
            "guess_scales": 1 / np.where(self._ranges > 0, self._ranges, np.inf),
            "tolerance": tolerance,
            # If the large model's error is the small one's over `_NESTING`, they differ by this.
            "thresholds": (_NESTING - 1) * tolerance,
            "safety": np.array(_NESTING - 1),
            "state_threshold": np.array(np.finfo(float).max),
            "boxes": np.zeros((0, 2, len(self._ranges))),
            "ranges": np.outer([-1, 1], np.full(len(tolerance), np.finfo(float).max)),
        }
        reduced, fine = ReducedMap(self.solver, record), self._systems.systems.get("fine")
        # Only a first guess that a reduced model can hold lets `branches` vouch for such a start.
        if fine and fine.start is not None and not self.from_start and _gains(fine.equation):
            vectors = self._project().bases["fine"].vectors[large["fine"]]
            self.start = partial(_on_mesh, reduced, self.columns("fine"), vectors)
        return reduced


def _gains(equation: Any) -> bool:
    """Tell whether a good start saves time, and changes nothing. The user's SNES may stop at it."""
    return bool(equation.gate.obstacle) and equation.options.own_newton


def _on_mesh(reduced: ReducedMap, columns: slice, vectors: Array, x: Array) -> Array | None:
    """Return one system's part of a steady reduced solution, if there is one."""
    root = reduced.roots(x[None], reduced.record["guesses"][reduced.nearest(x[None])])
    return root[:, columns] @ vectors if np.isfinite(root).all() else None
