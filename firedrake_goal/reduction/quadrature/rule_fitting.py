"""Choose what each empirical quadrature rule must integrate, from states near the snapshots."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...bayes.stack import slices
from ...data.structure import Array
from ...fem.assembly.operators import Memo
from ...fem.assembly.points import QuadraturePoints
from ..basis.layout import Layout
from ..basis.modes import Basis
from ..integrands import Integrand, Operator
from ..systems import Output, System, Systems
from .empirical import Draw, fit_rule
from .guards import Switches

# The rows of a fit for each basis vector or for each digit of accuracy, and their bounds. A rule
# takes at most a third as many points, so that it holds beyond its rows.
_ROWS_PER_VECTOR, _ROWS_PER_DIGIT, _ROWS = 60, 200, (400, 2400)
# The states that guards are found at.
_GUARD_SAMPLES = 40

#: The points of one integrand that a rule keeps, and their weights.
Rule = tuple[Array, Array]


@dataclass(frozen=True)
class Samples:
    """The states that quadrature rules are fitted at.

    Attributes
    ----------
    mus
        The parameters of each snapshot.
    levels
        The time levels that were kept of each.
    coordinates
        For each system, an array with the axes snapshot, level, lag and basis vector. Lag 1 is the
        state before the level.
    others
        More parameters, to pair with those states.
    """

    mus: Array
    levels: Array
    coordinates: Mapping[str, Array]
    others: Array


class RuleFitter:
    """Returns the points and weights for each integrand of a residual or of a QoI.

    `tables` gives the values of a system's vectors in an integrand's slots, and `jacobians` a
    typical Jacobian of each system on its modes.
    """

    def __init__(
        self,
        systems: Systems,
        bases: Mapping[str, Basis],
        samples: Samples,
        tables: Any,
        jacobians: Any,
    ) -> None:
        self._systems, self.bases, self.samples = systems, bases, samples
        self._tables, self._jacobians, self._levels = tables, jacobians, systems.context.levels
        self._switches = Memo(self._find_switches)

    def _find_switches(self, integrand: Integrand) -> Switches:
        assert isinstance(integrand.points, QuadraturePoints)
        scalars = self._systems.scalars
        integrand.context.symbols.set_parameters(scalars.mu)
        symbols = [*scalars.sampled(integrand.context), *scalars.times]
        return Switches(integrand, integrand.points.integral, symbols)

    def _near_samples(
        self, part: Operator, layout: Layout, rng: np.random.Generator
    ) -> list[tuple[Array, Array, Array]]:
        """Return the inputs of each integrand, at a random state near the samples."""
        samples = self.samples
        read = np.flatnonzero(np.isin(samples.levels, part.rows.levels))
        (a, b), index, share = (
            rng.integers(len(samples.mus), size=2),
            rng.choice(read if len(read) else len(samples.levels)),
            rng.random(),
        )
        mu = samples.mus[a] + share * (samples.mus[b] - samples.mus[a])
        # The residual of a solution is zero, which any weights would fit. So the parameters move.
        mu += (
            rng.integers(2)
            * rng.random()
            * (samples.others[rng.integers(len(samples.others))] - mu)
        )
        states = {}
        for name, coordinates in samples.coordinates.items():
            y = coordinates[a, index] + (1.4 * share - 0.2) * (
                coordinates[b, index] - coordinates[a, index]
            )
            weights = self.bases[name].weights
            y[:, : len(weights)] += 0.3 * weights * rng.standard_normal(len(weights))
            states[name] = y * layout.mask(name)
        scalars = self._systems.scalars.values(mu, samples.levels[index])
        return [
            (self._slots(i, states), i.known, scalars[i.scalar_positions]) for i in part.integrands
        ]

    def _slots(self, integrand: Integrand, states: Mapping[str, Array]) -> Array:
        w = np.zeros((len(integrand.states), integrand.known.shape[1]))
        for row, (system, lag, slot) in zip(w, integrand.states, strict=True):
            if system in states and states[system][lag].any():
                np.dot(states[system][lag], self._tables[integrand, system][slot], out=row)
        return w

    def _fit(
        self,
        part: Operator,
        draw: Draw,
        rows: float,
        tolerance: Callable[[Array], float],
        fixed: Array | None = None,
    ) -> tuple[list[Rule], bool]:
        weights = [integrand.weights for integrand in part.integrands]
        fixed = 0 * np.concatenate(weights) if fixed is None else fixed
        count = int(np.clip(rows, *_ROWS))
        with np.errstate(all="ignore"):
            points, fitted, accurate = fit_rule(
                self._systems.context.dofs.comm,
                np.concatenate(weights),
                fixed,
                draw,
                count,
                tolerance,
            )
        spans = slices([*map(len, weights)])
        within = [((span.start <= points) & (points < span.stop), span.start) for span in spans]
        return [(points[w] - start, fitted[w]) for w, start in within], accurate

    def residual(
        self,
        layout: Layout,
        system: System,
        tolerance: float,
        rng: np.random.Generator,
        guarded: bool,
    ) -> list[Rule]:
        """Fit the residual and the Jacobian's action, as the changes of state that they cause."""
        name, part, basis = system.name, system.residual, self.bases[system.name]
        assert part
        rows = layout.unknowns(name)
        if not part.integrands or not len(rows):
            return [(np.zeros(0, int), np.zeros(0))] * len(part.integrands)
        jacobian = self._jacobians[name][np.ix_(rows, rows)]
        sizes = abs(jacobian).max(axis=0) + np.finfo(float).tiny
        inverse = np.linalg.pinv(jacobian / sizes) / sizes[:, None]
        spans = slices([len(integrand.weights) for integrand in part.integrands])
        gathered: dict[Any, Array] = {}

        def draw(weights: Array, points: Array | None) -> tuple[Array, Array]:
            sample = self._near_samples(part, layout, rng)
            direction, tests = np.zeros((2, len(basis.vectors))), np.zeros((8, len(basis.vectors)))
            direction[0, rows] = np.sqrt(basis.weights[rows]) * rng.standard_normal(len(rows))
            direction /= np.linalg.norm(direction) * len(self._levels.solved) ** 0.5
            tests[:, rows] = rng.standard_normal((8, len(rows))) @ inverse.T
            sums, blocks = np.zeros((len(weights), 8)), []
            for integrand, inputs, span in zip(part.integrands, sample, spans, strict=True):
                flux = integrand.function(*inputs)
                change = integrand.function(*inputs, self._slots(integrand, {name: direction}))
                own, kept = weights[:, span], _within(points, span)
                blocks.append(block := np.zeros((8, own[0, kept].size)))
                for slot, f, df in zip(integrand.function.tests, flux, change, strict=True):
                    table = self._tables[integrand, name][slot]
                    # Integrating the basis first spares the tests' values at all points.
                    integrals = tests @ (table @ np.vstack([own * f, own * df]).T)
                    sums += np.vstack([integrals[:5, : len(own)], integrals[5:, len(own) :]]).T
                    if (key := (integrand, slot, points is None)) not in gathered:
                        gathered[key] = table[:, kept]
                    tested = tests @ gathered[key]
                    block[:5] += tested[:5] * f[kept]
                    block[5:] += tested[5:] * df[kept]
            return sums, np.hstack(blocks)

        def allowed(values: Array) -> float:
            return tolerance * min(1, np.sqrt(np.mean(values**2)))

        count = max(_ROWS_PER_VECTOR * len(rows), -_ROWS_PER_DIGIT * np.log10(tolerance))
        guards = self._guards(part, layout, rng) if guarded else None
        return self._fit(part, draw, count, allowed, guards)[0]

    def _guards(self, part: Operator, layout: Layout, rng: np.random.Generator) -> Array:
        """Return a weight for each point, which is zero but for the guards."""
        guards = []
        for k, integrand in enumerate(part.integrands):
            samples = (self._near_samples(part, layout, rng)[k] for _ in range(_GUARD_SAMPLES))
            with np.errstate(all="ignore"):
                guards.append(self._switches[integrand].guards(samples))
        return np.concatenate(guards)

    def output(
        self,
        layout: Layout,
        output: Output,
        tolerance: float,
        accuracy: Array,
        rng: np.random.Generator,
    ) -> list[Rule]:
        """Fit an integral's value. Sensors, and integrals that no few points hold, keep all."""
        part = output.value
        whole = [(np.arange(len(i.weights)), i.weights) for i in part.integrands]
        rules = [i for i in part.integrands if isinstance(i.points, QuadraturePoints)]
        if not rules or any(self._switches[integrand].count for integrand in rules):
            return whole

        def draw(weights: Array, points: Array | None) -> tuple[Array, Array]:
            pairs = zip(part.integrands, self._near_samples(part, layout, rng), strict=True)
            values = np.hstack([integrand.function(*inputs) for integrand, inputs in pairs])
            return weights @ values.T, values if points is None else values[:, points]

        def allowed(values: Array) -> float:
            if output.is_operand:  # Its effect on the QoI is not known.
                return tolerance * np.std(values)
            return 1 / np.max(abs(output.part.weights).sum(axis=1) / accuracy)

        fitted, accurate = self._fit(part, draw, 0, allowed)
        return fitted if accurate else whole


def _within(points: Array | None, span: slice) -> Array | slice:
    """Return those of some points, or of all, that lie in a span, counted from its start."""
    if points is None:
        return slice(None)
    return points[(span.start <= points) & (points < span.stop)] - span.start
