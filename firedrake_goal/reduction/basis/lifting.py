"""The essential data of a system in a few known coordinates.

Data that splits is a sum of coefficients times vectors. Other data is interpolated from a few of
its nodes, which QR with column pivoting picks (Z. Drmač and S. Gugercin, arXiv:1505.00370).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ...codegen.dependencies import NotReducible
from ...codegen.pointwise import Pointwise
from ...data.structure import Array
from ...fem.assembly.context import AssemblyContext
from ...fem.assembly.points import ConstrainedNodes
from ...fem.solvers.equation import Equation
from ...model.expressions import is_zero
from ...runtime.messages import unlimited
from ..integrands import Integrand, Scalars
from . import pod

#: The relative errors to which a lifting holds a few exact terms, and data of any rank. Both nested
#: models share them, so they must be far below any tolerance.
ROUND_OFF, TRUNCATION = 1e-12, 1e-8
# Data that does not split is sampled at this many levels. More vectors for it than this would cost
# as much as the modes.
_SAMPLED_LEVELS, _MOST_VECTORS = 12, 50


@dataclass(frozen=True)
class DataTerm:
    """A coefficient times a trajectory. Each linearisation point has its own, or all share one."""

    coefficient: int
    trajectories: Sequence[Array]


@dataclass(frozen=True)
class NodalData:
    """A condition that does not split. `initial` tells whether it holds at level 0 only."""

    integrand: Integrand
    nodes: ConstrainedNodes
    initial: bool

    def rows(self, scalars: Array) -> Array:
        """Return the values at the nodes."""
        integrand, count = self.integrand, len(self.nodes.rows)
        values = integrand.function(
            np.zeros((0, count)), integrand.known, scalars[integrand.scalar_positions]
        )
        return values[self.nodes.components, np.arange(count)]


def nodal_data(equation: Equation, rests: Sequence[Any], scalars: Scalars) -> list[NodalData]:
    """Return what does not split of each Dirichlet or initial condition."""
    context, essential = equation.context, equation.essential
    levels, sampled, nodal = context.levels, scalars.sampled(context), []
    for index, rest in enumerate(rests):
        if is_zero(rest):
            continue
        where = context.step.conditions[index].levels
        nodes = ConstrainedNodes(essential, index, where[-1], scalars.mu)
        if where not in (levels.solved, range(1)) or context.dofs.any(not nodes.are_points):
            raise NotReducible(
                "a sampled parameter does not factor out of `bcs` or `initial`, and their values "
                "come from a table or are not those at nodes"
            )
        entries = [rest[i] if i else rest for i in np.ndindex(rest.ufl_shape)]
        function = Pointwise(context.dofs.comm, entries, [], [*sampled, *scalars.times])
        integrand = Integrand(context, nodes, function, {}, scalars)
        nodal.append(NodalData(integrand, nodes, where != levels.solved))
    return nodal


class Lifting:
    """Orthonormal vectors that hold a system's data, and its coordinates in them.

    The known coordinates of a level are those in `boundary`, then 1, then those in `initial`.
    Level 0 of a trajectory in time has only the last of these, and the others never do.

    Parameters
    ----------
    context
        That of the system's model.
    terms, nodal
        The data.
    scalars_at
        For some parameters that cover the posterior, a function from a level to all scalars.
    tolerance
        The relative error to which the data is held.
    """

    def __init__(
        self,
        context: AssemblyContext,
        terms: Sequence[DataTerm],
        nodal: Sequence[NodalData],
        scalars_at: Sequence[Callable[[int], Array]],
        tolerance: float,
    ) -> None:
        self._dofs, self._terms, self._nodal = context.dofs, terms, nodal
        self._first, self._count = context.levels.solved.start, (count := context.levels.count)
        levels = np.unique(np.linspace(self._first, count - 1, _SAMPLED_LEVELS).astype(int))
        self._nodal_spans = [
            self._nodal_span(
                data, [at(i) for at in scalars_at for i in ([0] if data.initial else levels)]
            )
            for data in nodal
        ]
        self.boundary, self.initial = (
            pod.span(
                self._dofs,
                [t[self._levels(initial)] for term in terms for t in term.trajectories]
                + [
                    s for s, d in zip(self._nodal_spans, nodal, strict=True) if d.initial == initial
                ],
                tolerance,
            )
            for initial in (False, True)
        )
        self.size = len(self.boundary) + 1 + len(self.initial)

    def _levels(self, initial: bool) -> slice:
        return slice(0, self._first) if initial else slice(self._first, None)

    def _nodal_span(self, data: NodalData, scalars: list[Array]) -> Array:
        rows = np.zeros((len(scalars), self._dofs.size))
        rows[:, data.nodes.rows] = [data.rows(s) for s in scalars]
        rows = rows[~self._dofs.any(~np.isfinite(rows).all(axis=1))]
        vectors = pod.span(self._dofs, [rows], TRUNCATION)
        if len(vectors) > _MOST_VECTORS:
            raise NotReducible("`bcs` or `initial` varies too much to be held by a small basis")
        return vectors

    def project(self, rows: Array, initial: bool) -> Array:
        """Return the known coordinates of some rows, with 0 in place of the constant."""
        vectors = self.initial if initial else self.boundary
        result = np.zeros((len(rows), self.size))
        start = self.size - len(vectors) if initial else 0
        result[:, start : start + len(vectors)] = self._dofs.sum(rows @ vectors.T)
        return result

    def operator(self, initial: bool, point: int, one: int, functions: list[Any]) -> dict[str, Any]:
        """Return the operator that gives the known coordinates at a linearisation point.

        `one` is the position of the coefficient 1, and `functions` are the model's.
        """
        terms = []
        if not initial:
            terms.append({"coefficient": one, "values": np.eye(self.size)[[len(self.boundary)]]})
        for term in self._terms:
            trajectory = term.trajectories[point % len(term.trajectories)]
            if (values := self.project(trajectory[self._levels(initial)], initial)).any():
                values = values[:1] if (values == values[0]).all() else values
                terms.append({"coefficient": term.coefficient, "values": values})
        rules = [
            self._interpolation(data, vectors, functions)
            for data, vectors in zip(self._nodal, self._nodal_spans, strict=True)
            if data.initial == initial and len(vectors)
        ]
        levels = np.arange(self._count)[self._levels(initial)]
        return {
            "rows": self.size,
            "levels": levels,
            "vectors": terms,
            "matrices": [],
            "rules": rules,
        }

    def _interpolation(
        self, data: NodalData, vectors: Array, functions: list[Any]
    ) -> dict[str, Any]:
        def gathered(values: Array) -> Array:
            return np.concatenate(unlimited(self._dofs.comm).allgather(values), axis=-1)

        at_nodes = gathered(vectors[:, data.nodes.rows])
        picks = linalg.qr(at_nodes, mode="r", pivoting=True)[1][: len(vectors)]
        shares = np.linalg.solve(at_nodes[:, picks], self.project(vectors, data.initial))
        components = gathered(data.nodes.components)[picks]
        function = data.integrand.function
        return {
            "function": functions.index(function),
            "known": gathered(data.integrand.known)[:, picks],
            "tables": [],
            "tests": [shares * (components == i)[:, None] for i in range(function.size)],
        }
