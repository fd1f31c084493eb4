"""Choose what each empirical quadrature rule must integrate, and the points that it may take."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from ...bayes.stack import slices
from ...codegen.pointwise import Slot
from ...data.structure import Array
from ...fem.assembly.operators import Memo
from ...fem.assembly.points import QuadraturePoints
from ..basis.layout import Layout
from ..integrands import Integrand, Operator, Scalars
from ..systems import Output, System, Systems
from .empirical import candidates, fit_rule
from .guards import Switches
from .trials import Samples, State, Trial, Trials, with_slope

# The rows of a fit for each basis vector or for each digit of accuracy, and their bounds.
_ROWS_PER_VECTOR, _ROWS_PER_DIGIT, _ROWS = 60, 200, (400, 2400)
# Each trial takes an assembly or two. A fit starts with so many for each state of the snapshots,
# and doubles them until it is accurate or a residual has only so many rows from each.
_TRIALS_PER_STATE, _FEWEST_ROWS, _FEWEST_VALUES = 2, 8, 50
# Candidates and guards are chosen among about so many of an integrand's points, at so many states.
_SURVEYED_POINTS, _SURVEYED_STATES = 40_000, 40
# A point that those states leave at rest may matter to others. It has this share of the importance.
_AT_REST = 0.1


@dataclass(frozen=True)
class Tables:
    """An integrand's inputs at some of its points."""

    integrand: Integrand
    #: For each system, the values of its vectors in each slot.
    values: Mapping[str, Mapping[Slot, Array]]
    #: The numbers of the points.
    points: Array

    @classmethod
    def at(cls, integrand: Integrand, vectors: Any, points: Array | None = None) -> Tables:
        """Return those at some `points`, or at all."""
        values = Memo(lambda name: integrand.tabulate(vectors[name, integrand.context], points))
        return cls(
            integrand, values, np.arange(len(integrand.weights)) if points is None else points
        )

    def only(self, points: Array) -> Tables:
        """Return those at some of these points."""
        values = Memo(lambda name: {s: v[:, points] for s, v in self.values[name].items()})
        return Tables(self.integrand, values, self.points[points])

    @cached_property
    def known(self) -> Array:
        """The known fields, with a column for each point."""
        return np.ascontiguousarray(self.integrand.known[:, self.points])

    @cached_property
    def weights(self) -> Array:
        """The weights of the full rule."""
        return self.integrand.weights[self.points]

    def slots(self, state: State) -> Array:
        """Return the values that the integrand takes from a state."""
        states = self.integrand.states
        rows = [
            state.coordinates[name][lag] @ self.values[name][slot] for name, lag, slot in states
        ]
        return np.reshape(rows, (len(rows), len(self.weights)))


class Rule(NamedTuple):
    """Some of the points of an integrand's tables, and their weights."""

    tables: Tables
    points: Array
    weights: Array


class RuleFitter:
    """Returns the rule for each integrand of a residual or of a QoI.

    `vectors` gives a system's basis in the space of a context, and `jacobians` a typical Jacobian
    of each system on its modes.
    """

    def __init__(
        self,
        systems: Systems,
        samples: Samples,
        vectors: Any,
        jacobians: Any,
    ) -> None:
        self._systems, self._vectors, self._jacobians = systems, vectors, jacobians
        self._comm = systems.context.dofs.comm
        self._samples, self._known_trials = samples, dict[Any, Trials]()
        self._candidates: dict[Operator, tuple[list[Tables], Array]] = {}
        self._whole = Memo(lambda integrand: Tables.at(integrand, vectors))
        self._switches = Memo(partial(_find_switches, systems.scalars))

    def _trials(self, layout: Layout, part: Operator, name: str | None, small: bool) -> Trials:
        """Return the trials that the rules on the same vectors share, but for the `small` model."""
        key = part, small, *(columns.tobytes() for columns in layout.columns.values())
        given = self._systems, self._samples, self._vectors, layout, part, name
        return self._known_trials.setdefault(key, Trials(*given, seed=int(small)))

    def _scalars(self, integrand: Integrand, state: State) -> Array:
        return self._systems.scalars.values(state.mu, state.level)[integrand.scalar_positions]

    def _inverse(self, name: str, rows: Array) -> Array:
        """Return the matrix from a residual to the change of state that it causes."""
        jacobian = self._jacobians[name][np.ix_(rows, rows)]
        sizes = abs(jacobian).max(axis=0) + np.finfo(float).tiny
        return np.linalg.pinv(jacobian / sizes) / sizes[:, None]

    def _survey(self, trials: Trials) -> tuple[list[Tables], Array]:
        """Return tables at points where the integrands matter, and the guards' weights there."""
        part, name, rng = trials.part, trials.name, np.random.default_rng(1)
        usable = (trial.state for trial in trials.first(min(_SURVEYED_STATES, trials.known)))
        states = list(islice(chain(usable, trials.states(rng)), _SURVEYED_STATES))
        tables, shares = zip(*map(self._sample, part.integrands), strict=True)
        weights = np.concatenate([abs(t.weights) / s for t, s in zip(tables, shares, strict=True)])
        inverse = self._inverse(name, np.arange(len(self._jacobians[name]))) if name else np.eye(1)
        squares = np.zeros(len(weights))
        for state in states:
            test = rng.standard_normal((1, len(inverse))) @ inverse.T
            values = np.hstack(
                [self._tested(t, name, test, self._fluxes(t, state, None))[0] for t in tables]
            )
            if 0 < (size := self._comm.allreduce(abs(values) @ weights)) < np.inf:
                squares += (values / size) ** 2
        importance = np.sqrt(squares) * weights
        total, count = self._comm.allreduce(np.array([importance.sum(), len(importance)]))
        drawn = candidates(self._comm, importance + _AT_REST * (total or 1) / max(count, 1))
        guards = np.concatenate([self._guards(own, states if name else []) for own in tables])
        kept = np.union1d(drawn, np.flatnonzero(guards))
        spans = zip(tables, slices([len(own.weights) for own in tables]), strict=True)
        some = [own.only(kept[(s.start <= kept) & (kept < s.stop)] - s.start) for own, s in spans]
        return some, guards[kept]

    def _sample(self, integrand: Integrand) -> tuple[Tables, float]:
        """Return the tables at a random share of an integrand's points, and that share.

        A switch may first turn on at any point, so with one it takes all.
        """
        count, rng = len(integrand.weights), np.random.default_rng([2, self._comm.rank])
        share = min(1, _SURVEYED_POINTS / max(1, self._comm.allreduce(count)))
        share = 1 if self._switches[integrand].count else share
        points = np.flatnonzero(rng.random(count) < share)
        return Tables.at(integrand, self._vectors, points), share

    def _guards(self, tables: Tables, states: list[State]) -> Array:
        inputs = ((tables.slots(s), self._scalars(tables.integrand, s)) for s in states)
        return self._switches[tables.integrand].guards(tables.points, inputs)

    @staticmethod
    def _tested(tables: Tables, name: str | None, tests: Array, fluxes: Array) -> Array:
        """Return the integrand at each point, for rows of `fluxes` and of coordinates of tests."""
        if not name:
            return fluxes[:, 0]
        values, slots = tables.values[name], enumerate(tables.integrand.function.tests)
        terms = ((tests @ values[slot][: len(tests.T)]) * fluxes[:, i] for i, slot in slots)
        return reduce(np.add, terms)

    def _fluxes(self, tables: Tables, state: State, moved: State | None) -> Array:
        function, scalars = tables.integrand.function, self._scalars(tables.integrand, state)
        return with_slope(lambda s: function(tables.slots(s), tables.known, scalars), state, moved)

    def _fit(
        self,
        trials: Trials,
        rows: Callable[[list[Tables], Trial, int], tuple[Array, Array]],
        most: int,
        tolerance: Callable[[Array], float],
        guarded: bool = False,
    ) -> tuple[list[Rule], bool]:
        """Fit up to `most` trials. `rows` gives the values and integrals for one of so many."""
        # A QoI's trial is one row, and two of the many candidates would fit a few rows by chance.
        fewest = 0 if trials.name else _FEWEST_VALUES
        count, accurate = min(max(_TRIALS_PER_STATE * trials.known, fewest), most), False
        with np.errstate(all="ignore"):
            if trials.part not in self._candidates:
                self._candidates[trials.part] = self._survey(trials)
            tables, guards = self._candidates[trials.part]
            weights, fixed = np.concatenate([own.weights for own in tables]), guarded * guards
            rule = fixed
            while found := trials.first(count):
                values, integrals = zip(*(rows(tables, t, len(found)) for t in found), strict=True)
                rule, accurate = fit_rule(
                    self._comm, weights, fixed, np.vstack(values), np.hstack(integrals), tolerance
                )
                if accurate or count == most:
                    break
                count = min(2 * count, most)
        each = [rule[span] for span in slices([len(own.weights) for own in tables])]
        pairs = zip(tables, each, strict=True)
        return [Rule(own, np.flatnonzero(w), w[w > 0]) for own, w in pairs], accurate

    def residual(
        self,
        layout: Layout,
        system: System,
        tolerance: float,
        rng: np.random.Generator,
        small: bool,
    ) -> list[Rule]:
        """Fit the residual and the Jacobian's action, as the changes of state that they cause."""
        name, part = system.name, system.residual
        assert part
        unknowns = layout.unknowns(name)
        if not part.integrands or not len(unknowns):
            return []
        inverse = self._inverse(name, unknowns)
        wanted = max(_ROWS_PER_VECTOR * len(unknowns), -_ROWS_PER_DIGIT * np.log10(tolerance))
        wanted = int(np.clip(wanted, *_ROWS))

        def rows(tables: list[Tables], trial: Trial, trials: int) -> tuple[Array, Array]:
            # More rows would only repeat the others.
            count = min(-(-wanted // trials), max(2 * len(unknowns), _FEWEST_ROWS))
            tests = np.zeros((count, trial.integrals.shape[1]))
            tests[:, unknowns] = rng.standard_normal((count, len(unknowns))) @ inverse.T
            is_slope = (np.arange(count) >= 5 / 8 * count).astype(int)
            blocks = [
                self._tested(t, name, tests, self._fluxes(t, trial.state, trial.moved)[is_slope])
                for t in tables
            ]
            return np.hstack(blocks), np.sum(tests * trial.integrals[is_slope], axis=1)

        def allowed(values: Array) -> float:
            return tolerance * min(1, np.sqrt(np.mean(values**2)))

        trials = self._trials(layout, part, name, small)
        return self._fit(trials, rows, wanted // _FEWEST_ROWS, allowed, guarded=small)[0]

    def output(
        self, layout: Layout, output: Output, tolerance: float, accuracy: Array, small: bool
    ) -> list[Rule]:
        """Fit an integral's value. Sensors, and integrals that no few points hold, keep all."""
        part = output.value

        def rows(tables: list[Tables], trial: Trial, _: int) -> tuple[Array, Array]:
            return np.hstack(
                [self._fluxes(own, trial.state, None)[0] for own in tables]
            ), trial.integrals[0]

        def allowed(values: Array) -> float:
            if output.is_operand:  # Its effect on the QoI is not known.
                return tolerance * np.std(values)
            return 1 / np.max(abs(output.part.weights).sum(axis=1) / accuracy)

        integrals = [i for i in part.integrands if isinstance(i.points, QuadraturePoints)]
        if integrals and not any(self._switches[integrand].count for integrand in integrals):
            trials = self._trials(layout, part, None, small)
            fitted, accurate = self._fit(trials, rows, _ROWS[0], allowed)
            if accurate:
                return fitted
        return [Rule(self._whole[i], np.arange(len(i.weights)), i.weights) for i in part.integrands]


def _find_switches(scalars: Scalars, integrand: Integrand) -> Switches:
    assert isinstance(integrand.points, QuadraturePoints)
    integrand.context.symbols.set_parameters(scalars.mu)
    symbols = [*scalars.sampled(integrand.context), *scalars.times]
    return Switches(integrand, integrand.points.integral, symbols)
