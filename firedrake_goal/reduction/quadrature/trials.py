"""Random states near the snapshots, at which a quadrature rule must match the full one.

Firedrake assembles the full integrals, so the basis is tabulated at a sample of the points only.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...data.structure import Array
from ..basis.layout import Layout
from ..integrands import Integrand, Operator
from ..systems import Systems

# The step of the differences that stand for a Jacobian's action, as a share of the variation.
_STEP = 0.01
# A term may be switched off or undefined at most states. So many are tried for each that is wanted.
_ATTEMPTS = 4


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


@dataclass(frozen=True)
class State:
    """Parameters, a time level, and each system's coordinates at that level and before it."""

    mu: Array
    level: int
    coordinates: Mapping[str, Array]


@dataclass(frozen=True)
class Trial:
    """An operator's integrals at a state, and for a residual at a `moved` one beside it."""

    state: State
    moved: State | None
    #: A row from `with_slope`, with a column for each mode of a residual.
    integrals: Array


def with_slope(function: Callable[[State], Array], state: State, moved: State | None) -> Array:
    """Stack a function's value and, if there is a `moved` state, its slope towards that."""
    value = function(state)
    return np.array([value, (function(moved) - value) / _STEP] if moved else [value])


class Trials:
    """The trials of a part of a QoI, or of the residual of the system `name`.

    `vectors` gives a system's basis in the space of a context.
    """

    def __init__(
        self,
        systems: Systems,
        samples: Samples,
        vectors: Any,
        layout: Layout,
        part: Operator,
        name: str | None,
        seed: int,
    ) -> None:
        self._systems, self._samples, self._vectors = systems, samples, vectors
        self._layout, self._bases, self.part, self.name = layout, layout.bases, part, name
        read = np.flatnonzero(np.isin(samples.levels, part.rows.levels))
        self._read = read if len(read) else np.arange(len(samples.levels))
        #: About how many independent states the trials lie between.
        modes = sum(len(layout.unknowns(system)) for system in layout.bases)
        self.known = min(len(samples.mus), modes + 1) * len(self._read)
        self._rng, self._attempts = np.random.default_rng([3, seed]), 0
        self._found: list[Trial] = []

    def first(self, count: int) -> list[Trial]:
        """Return up to `count` trials whose integrals are finite, and not all zero."""
        while len(self._found) < count and self._attempts < _ATTEMPTS * count:
            self._attempts += 1
            state = next(self.states(self._rng))
            moved = self._moved(state, self.name) if self.name else None
            integrals = with_slope(self._integrals, state, moved)
            if np.isfinite(integrals).all() and integrals.any():
                self._found.append(Trial(state, moved, integrals))
        return self._found[:count]

    def states(self, rng: np.random.Generator) -> Iterator[State]:
        """Yield random states near the samples."""
        samples = self._samples
        while True:
            (a, b), share = rng.integers(len(samples.mus), size=2), rng.random()
            mu = samples.mus[a] + share * (samples.mus[b] - samples.mus[a])
            # A solution's residual is zero, which any weights would fit. So the parameters move.
            mu += rng.integers(2) * rng.random() * (rng.choice(samples.others) - mu)
            index, found = rng.choice(self._read), {}
            for name, coordinates in samples.coordinates.items():
                start, end = coordinates[[a, b], index]
                found[name] = y = start + (1.4 * share - 0.2) * (end - start)
                weights = self._bases[name].weights
                y[:, : len(weights)] += 0.3 * weights * rng.standard_normal(len(weights))
                y *= self._layout.mask(name)
            yield State(mu, samples.levels[index], found)

    def _moved(self, state: State, name: str) -> State:
        rows, y = self._layout.unknowns(name), state.coordinates[name].copy()
        direction = np.sqrt(self._bases[name].weights[rows]) * self._rng.standard_normal(len(rows))
        size = np.linalg.norm(direction) * len(self._systems.context.levels.solved) ** 0.5
        y[0, rows] += _STEP * direction / size
        return replace(state, coordinates={**state.coordinates, name: y})

    def _on_mesh(self, integrand: Integrand, state: State, system: str, lag: int) -> Array:
        return state.coordinates[system][lag] @ self._vectors[system, integrand.context]

    def _integrals(self, state: State) -> Array:
        total: Any = sum(
            integrand.integral(state.mu, state.level, partial(self._on_mesh, integrand, state))
            for integrand in self.part.integrands
        )
        return self._bases[self.name].tested(total) if self.name else np.array([total])
