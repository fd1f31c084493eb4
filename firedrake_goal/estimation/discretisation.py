"""The error of the mesh and of the steps.

It is the paper's modelling error, with the user's model as the coarse one and the same residual on
a richer discretisation as the fine one. Its map is the dual weighted residual of R. Becker and
R. Rannacher, Acta Numerica 10 (2001) 1, with the products taken node by node.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..data.structure import Array
from ..fem.assembly.spreading import Spreading
from ..fem.solvers.equation import Equation
from ..fem.solvers.two_level import corrected
from ..model.time.timegrid import halved
from ..runtime.errors import ModelError
from ..runtime.memory import require_memory
from .expansion import Expansion
from .problem import Problem
from .references import Passage, in_space, lags, refinement_of, resolved, richer

#: The name of each part of the error, and what messages call it.
PARTS = {"space": "mesh", "time": "steps"}
# Up to this many unknowns, cells are halved twice, which measures the order of their error.
_FEW_UNKNOWNS = 50_000
# An error that falls by less than this share in a halving is not extrapolated further.
_SLOWEST = 0.8
# About what a solve takes for each unknown, and a factorisation in 3-D for their number to the 4/3.
_BYTES_PER_UNKNOWN, _BYTES_OF_FILL = 2000, 200


@dataclass(frozen=True)
class _Solved:
    """A problem with its fine solution, and the values whose error is wanted."""

    problem: Problem
    u: Array
    values: Array


def _require_room(equation: Equation) -> None:
    """Refuse a factorisation that would end the process, and with it a finished run."""
    unknowns, comm = equation.dofs.space.dim(), equation.dofs.comm
    growth = 4 / 3 if equation.mesh.topological_dimension == 3 and equation.options.direct else 1
    size = max(_BYTES_PER_UNKNOWN * unknowns, _BYTES_OF_FILL * unknowns**growth) / comm.size
    require_memory(size, f"a solve with {unknowns:,} unknowns", "", comm)


def not_measured(obstacles: Mapping[str, str]) -> list[str]:
    """Return a sentence for each of the `Errors.obstacles`."""
    return [
        f"The error of the {PARTS[part]} could not be measured: {why.rstrip('.')}."
        for part, why in obstacles.items()
    ]


class Errors:
    """The PDE's value of each entry of the QoI, less that of a problem whose steps are chosen.

    With `less_coarse` they are the errors of Q(u) − Q(u₀). A coarse model with a space of its own
    keeps that. Each part is measured when it is first read, and is NaN if it cannot be.
    `on_solve` is called for each solve.
    """

    def __init__(
        self,
        problem: Problem,
        mu: Array,
        less_coarse: bool = False,
        on_solve: Callable[[], None] = lambda: None,
    ) -> None:
        self._mu, self._less_coarse, self._on_solve = mu, less_coarse, on_solve
        self._own = self._solve(problem)
        self._obstacles: dict[str, str] = {}

    @cached_property
    def space(self) -> Array:
        """The part from the mesh."""
        return self._measured("space", self._in_space)

    @cached_property
    def time(self) -> Array:
        """The part from the steps."""
        return self._measured("time", self._in_time)

    @property
    def obstacles(self) -> dict[str, str]:
        """For each part that could not be measured, by its name, the reason."""
        parts = (part for part in PARTS if np.isnan(getattr(self, part)).any())
        return {part: self._obstacles[part] for part in parts}

    def _measured(self, part: str, measure: Callable[[], Array]) -> Array:
        try:
            return measure()
        # The user's `bcs` may raise anything at other times, and their solver in another space.
        except Exception as failure:
            text = str(failure) if isinstance(failure, ModelError) else repr(failure)
            self._obstacles[part] = " ".join(text.split()).rstrip(".")
            return np.full(len(self._own.values), np.nan)

    def _solve(self, problem: Problem, start: _Solved | None = None) -> _Solved:
        """Solve a problem. From the `start` in a poorer space, it stays on the same branch."""
        mu = self._mu
        self._on_solve()
        fine, guess, u = problem.fine, None, None
        with problem.working():
            if start and fine.levels.steady:
                guess = Passage(start.problem.dofs, problem.dofs).up(start.u)
                if start.problem.fine.mesh == fine.mesh:
                    u = corrected(fine, mu, guess)
            if u is None:
                if start:
                    _require_room(fine)
                u = problem.linearisation_point(mu).u if guess is None else fine.solve(mu, guess)
            values = problem.qoi.apply(mu, u)
            return _Solved(
                problem, u, values - Expansion(problem, mu).coarse if self._less_coarse else values
            )

    @cached_property
    def _rich(self) -> _Solved:
        return self._solve(in_space(self._own.problem, richer(self._own.problem)), self._own)

    def _in_space(self) -> Array:
        own, rich = self._own, self._rich
        change, refinement = rich.values - own.values, refinement_of(rich.problem)
        if refinement.mesh == own.problem.fine.mesh:
            return change
        # Halved cells have the same order, so their own error is extrapolated.
        if (
            rich.u.shape[0] ** 0.5
            * refinement.space.dim()
            * 2**refinement.mesh.topological_dimension
            > _FEW_UNKNOWNS
        ):
            return change / (1 - 0.5 ** (refinement.degree + 1))
        further = self._solve(in_space(own.problem, refinement.finer()), rich).values - rich.values
        return change + self._to_the_limit(change, further)

    def _to_the_limit(self, change: Array, further: Array) -> Array:
        """Return the sum of all changes after the first, from those of two halvings."""
        for entries in self._own.problem.structure.slices.values():
            first, second = (np.linalg.norm(part[entries]) for part in (change, further))
            further[entries] /= 1 - (second / first if second < _SLOWEST * first else _SLOWEST)
        return further

    @cached_property
    def _halved(self) -> tuple[_Solved, _Solved]:
        problem = resolved(self._own.problem, self._mu)
        whole = self._own if problem is self._own.problem else self._solve(problem)
        return whole, self._solve(problem.on(halved(problem.fine.levels.grid)))

    @property
    def with_better_steps(self) -> Problem:
        """The problem on the steps that its own were compared with."""
        return self._halved[1].problem

    @property
    def is_asymptotic(self) -> bool:
        """Whether the steps resolve the solution, so that their error falls with its order."""
        return self._halved[0] is self._own

    def _in_time(self) -> Array:
        if self._own.problem.fine.levels.steady:
            return np.zeros(len(self._own.values))
        whole, halves = self._halved
        change, levels = halves.values - whole.values, halves.problem.fine.levels
        if lags(halves.problem):
            further = self._solve(halves.problem.on(halved(levels.grid))).values - halves.values
            rest = self._to_the_limit(change, further)
        else:
            rest = change / (2**levels.scheme.order - 1)
        return halves.values + rest - self._own.values

    def cells(self, weights: Array) -> Array:
        """Return each of this rank's cells' share in ``weights @ space``."""
        mu, own, rich = self._mu, self._own.problem, self._rich.problem

        def weighted(poor: Equation, equation: Equation, qoi: Any, u: Array, end: Array) -> Array:
            u = passage.up(u)
            # About the middle of the two solutions, the error of linearising is of third order.
            middle = (u + end) / 2
            load = qoi.transpose(mu, middle, weights)
            (z,) = equation.linearise(mu, middle).solve_adjoint(load[None])
            # The residual vanishes on the user's own space, so only the rest of z counts.
            z -= passage.up(passage.down(z * equation.free) * poor.free) * equation.free
            return -z * equation.residual.apply(mu, u)

        with own.working(), rich.working():
            passage = Passage(own.dofs, rich.dofs)
            nodal = weighted(own.fine, rich.fine, rich.qoi, self._own.u, self._rich.u)
            shares_space = own.transfer.identity and rich.transfer.identity
            if self._less_coarse and shares_space and own.coarse and rich.coarse:
                solutions = (problem.coarse_solution(mu) for problem in (own, rich))
                nodal -= weighted(own.coarse, rich.coarse, rich.coarse_qoi, *solutions)
            cells = passage.gathered(Spreading(rich.dofs).from_nodes(nodal))
        # What the sum lacks, such as the error of quadrature, is taken to arise in the same places.
        total, size = own.dofs.sum([cells.sum(), abs(cells).sum()])
        shares = abs(cells) / size if size else np.full(len(cells), 1 / own.dofs.sum(len(cells)))
        return cells + (weights @ self.space - total) * shares
