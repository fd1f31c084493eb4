"""The reduced basis of one system: POD modes for each field, and lifts of its essential data."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...data.structure import Array
from ...fem.assembly.dofs import Dofs
from ...fem.solvers.linearisation import LastStep
from . import pod
from .lifting import Lifting

# Modes below this share of a field's variation are round-off.
_NEGLIGIBLE = 1e-9
# Resonant modes that differ by less than this are one that was found twice.
_SAME_MODE = 1e-3


class Basis:
    """The vectors of a system: its modes, field by field, and then its known vectors.

    The modes are orthogonal, and as long as their field varies, so coordinates are near 1 in any
    units. Each known vector is continued from the boundary by regression on the snapshots. It is
    then smooth, and the modes need no boundary layer to make up for it.

    Attributes
    ----------
    vectors
        The modes and the known vectors, as rows.
    weights
        Each mode's singular value, as a share of its field's variation.
    ranks
        Each mode's place in the order of falling weight.
    """

    def __init__(
        self,
        dofs: Dofs,
        lifting: Lifting,
        snapshots: pod.Snapshots | None = None,
        adjoints: pod.Snapshots | None = None,
        step: LastStep | None = None,
        most: int = 0,
        least_weight: float = 0,
        resonant: Sequence[Array] = (),
    ) -> None:
        self._dofs, self.lifting = dofs, lifting
        known = np.vstack([lifting.boundary, np.zeros(dofs.size), lifting.initial])
        modes, self.weights, self.ranks = np.zeros((0, dofs.size)), np.zeros(0), np.zeros(0, int)
        #: How many modes the snapshots could have given at most.
        self.independent = 0
        if snapshots and step:
            rest = self._regress(snapshots, known, step.free)
            scales = self._scales(snapshots, rest, step)
            ranked = self._ranked(rest / np.sqrt(snapshots.count), scales, adjoints)
            ranked = sorted(self._whole(resonant) + ranked, key=lambda mode: -mode[0])
            ranked = [mode for mode in ranked[:most] if mode[0] >= least_weight]
            modes, self.weights, self.ranks = self._orthogonal(ranked, scales, step, most)
            self.independent = len(rest) - 1 + (len(adjoints.rows) if adjoints else 0)
        self.size = len(modes)
        self.vectors = np.vstack([modes, known])
        self._squares = dofs.sum(np.sum(modes**2, axis=1))

    def _regress(self, snapshots: pod.Snapshots, known: Array, free: Array) -> Array:
        """Fill in the interior of the known vectors, and return what they leave of the rows."""
        count = len(self.lifting.boundary)
        data = self.lifting.project(snapshots.rows, False)[:, :count]
        offset = self.lifting.project(snapshots.reference[None], False)[0, :count]
        # Data that is the same in all snapshots leaves round-off here, which must not be fitted.
        sizes = np.linalg.norm(data, axis=0)
        data[:, sizes < 1e-9 * np.linalg.norm(np.r_[offset, sizes])] = 0
        inputs = np.column_stack([data, snapshots.ones])
        norms = np.linalg.norm(inputs, axis=0)
        norms[norms == 0] = 1
        interior = snapshots.rows * free
        slopes = np.linalg.pinv(inputs / norms, rcond=1e-6) @ interior / norms[:, None]
        known[: count + 1] += slopes
        known[count] += snapshots.reference * free - offset @ slopes[:count]
        return interior - inputs @ slopes

    def _scales(self, snapshots: pod.Snapshots, rest: Array, step: LastStep) -> Array:
        """Return how much each field varies, or a floor under which that would be round-off."""
        dofs = self._dofs
        whole = abs(snapshots.reference) + np.sqrt(
            np.sum(snapshots.rows**2, axis=0) / snapshots.count
        )
        floors = step.least_variation(whole)
        return np.maximum(dofs.field_norms(rest) / np.sqrt(snapshots.count), floors)

    def _ranked(
        self, rest: Array, scales: Array, adjoints: pod.Snapshots | None
    ) -> list[tuple[float, int, Array]]:
        """Return the weight, the field and the values of each mode."""
        dofs, found = self._dofs, []
        sizes = dofs.field_norms(adjoints.rows) if adjoints else 0 * scales
        for index, field in enumerate(dofs.fields):
            rows = rest[:, field] / (scales[index] or 1)
            if adjoints and sizes[index] and scales[index]:
                rows = np.vstack([rows, adjoints.rows[:, field] / sizes[index]])
            found += [
                (w, index, m) for w, m in zip(*pod.modes(dofs, rows, _NEGLIGIBLE), strict=True)
            ]
        return found

    def _whole(self, resonant: Sequence[Array]) -> list[tuple[float, int, Array]]:
        """Like `_ranked`, for modes that resonate. In a POD, their poles would move."""
        dofs, found = self._dofs, []
        for index, field in enumerate(dofs.fields):
            rows = np.array([mode[field] / (dofs.norm(mode[field]) or 1) for mode in resonant])
            if len(rows):
                weights, modes = pod.modes(dofs, rows / np.sqrt(len(rows)), _SAME_MODE)
                found += [(w, index, mode) for w, mode in zip(weights, modes, strict=True)]
        return found

    def _orthogonal(
        self, ranked: list[tuple[float, int, Array]], scales: Array, step: LastStep, most: int
    ) -> tuple[Array, Array, Array]:
        """Add a supremiser for each mode of a constraint, and sort the modes by field."""
        dofs, fields = self._dofs, self._dofs.fields

        def whole(index: int, values: Array) -> Array:
            vector = np.zeros(dofs.size)
            vector[fields[index]] = values
            return vector

        noise = dofs.random((), seed=5) * step.free
        constraints = [
            not dofs.any(step.product(whole(i, noise[field]))[field].any())
            for i, field in enumerate(fields)
        ]
        kept = [np.zeros((0, field.stop - field.start)) for field in fields]
        labels: list[list[tuple[float, int]]] = [[] for _ in fields]
        for weight, index, mode in ranked:
            parts = [(index, mode)]
            if constraints[index]:
                # Without a supremiser, the reduced saddle point may not be inf-sup stable.
                supremiser = step.solve(whole(index, mode))
                parts += [(i, supremiser[f]) for i, f in enumerate(fields) if not constraints[i]]
            if (rank := sum(map(len, labels))) + len(parts) > most:
                break
            for i, part in parts:
                if scales[i] and (new := pod.orthonormal(dofs, part, kept[i])) is not None:
                    kept[i] = np.vstack([kept[i], new])
                    labels[i].append((weight, rank))
        modes = [scales[i] * whole(i, mode) for i, rows in enumerate(kept) for mode in rows]
        weights, ranks = np.reshape([label for part in labels for label in part], (-1, 2)).T
        return np.reshape(modes, (len(modes), dofs.size)), weights, ranks.astype(int)

    def columns(self, tolerance: float, spare: float = 0) -> Array:
        """Return the rows of `vectors` that a truncation keeps.

        It leaves out the share `spare` of the modes that the snapshots could have given.
        """
        kept = (self.weights >= tolerance) & (
            self.ranks < max(1, (1 - spare) * self.independent * len(self._dofs.fields))
        )
        return np.r_[np.flatnonzero(kept), self.size : len(self.vectors)]

    def coordinates(self, states: Array, initial: Array) -> Array:
        """Project some levels, of which those marked `initial` are level 0 in time."""
        known = self.lifting.project(states, False)
        known[:, len(self.lifting.boundary)] = 1
        known[initial] = self.lifting.project(states[initial], True)
        rest = states - known @ self.vectors[self.size :]
        return np.hstack([self.along_modes(rest) * ~initial[:, None], known])

    def along_modes(self, rows: Array) -> Array:
        """Return the coordinates of some rows' projections onto the modes."""
        return self.tested(rows) / self._squares

    def tested(self, rows: Array) -> Array:
        """Return the products of some rows with the modes."""
        return self._dofs.sum(rows @ self.vectors[: self.size].T)

    def projected(self, product: Callable[[Array], Array]) -> Array:
        """Return a matrix on the modes, with a row for its `product` with each."""
        rows = [self.tested(product(mode)) for mode in self.vectors[: self.size]]
        return np.reshape(rows, (self.size, self.size))
