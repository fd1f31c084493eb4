"""Traced models with their solvers, and the solutions that many estimates share."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..codegen.dependencies import NotReducible
from ..data.structure import Array, Structure
from ..fem.assembly.composition import quantity_of
from ..fem.assembly.context import AssemblyContext
from ..fem.assembly.embedding import Embedding
from ..fem.assembly.operators import TaylorForm
from ..fem.assembly.quantity import Quantity
from ..fem.assembly.transfer import PointMaps, TransferredQuantity
from ..fem.compiled.equation import CompiledEquation
from ..fem.compiled.quantity import CompiledQuantity
from ..fem.solvers.equation import Equation
from ..model.declaration import Discretisation, TracedModels
from ..model.inputs.following import Inputs, InputValues
from ..model.qoi.outputs import Outputs
from ..model.time.timegrid import halved
from ..runtime.errors import silenced
from . import sweeps
from .taping import active_in, plain, private_tape

_TABULATED_STEPS = 128
# How many problems on chosen steps are kept, and the largest trajectory that one of them may have.
_KEPT_PROBLEMS, _KEPT_VALUES = 12, 500_000


@dataclass(eq=False)
class LinearisationPoint:
    """A fine solution to expand about, with its parameters."""

    mu: Array
    u: Array
    adjoints: Array | None = None


class Trajectory(list[Any]):
    """A ``Function`` for each of its `times`."""

    def __init__(self, functions: list[Any], times: Array) -> None:
        super().__init__(functions)
        self.times = times.copy()


class Problem:
    """The equations and the QoI.

    A single model is `fine`. Then `coarse` and `coarse_qoi` are None, `transfer` is the identity,
    and Q(u₀) counts as zero. `build` makes the same problem on another discretisation.
    """

    def __init__(
        self,
        traced: TracedModels,
        connection: Embedding | PointMaps,
        discretisation: Discretisation,
        build: Callable[[Discretisation], Problem],
    ) -> None:
        self.traced, self.discretisation, self._build = traced, discretisation, build
        self.parameters, self.structure = traced.parameters, traced.qoi.structure
        self.coarse: CompiledEquation | None = None
        if traced.coarse:
            self.coarse = CompiledEquation(AssemblyContext(traced.coarse, traced.parameters))
        self.fine = CompiledEquation(AssemblyContext(traced.fine, traced.parameters))
        self.dofs = self.fine.dofs
        self.qoi = _quantity(self.fine, traced.qoi)
        self.transfer = connection.between((self.coarse or self.fine).context, self.fine.context)
        #: Whether the coarse adjoint has a meaning in the fine space.
        own = traced.transfer
        self.transfers_adjoint = self.transfer.is_linear and not (own.fields or own.position)
        self.coarse_qoi: Any = None
        #: The positions of the parameters that u₀ in the fine space depends on, and Q(u₀).
        self.centre_indices: set[int] = set()
        self.coarse_indices: set[int] = set()
        if self.coarse:
            self.coarse_qoi = self._coarse_qoi(self.coarse)
            self.centre_indices = self.coarse.indices | self.transfer.indices
            self.coarse_indices = self.coarse.indices | self.coarse_qoi.indices
        self.inputs = Inputs(traced)
        self._seen = self.inputs.read()
        self._latest: dict[str, tuple[bytes, Any]] = {}
        self._on_other_steps: dict[bytes, Problem] = {}

    def _coarse_qoi(self, coarse: CompiledEquation) -> Quantity | TransferredQuantity:
        if self.traced.coarse_qoi:
            return _quantity(coarse, self.traced.coarse_qoi)
        return self.qoi if self.transfer.identity else TransferredQuantity(self.qoi, self.transfer)

    @contextmanager
    def working(
        self, input_values: InputValues | None = None, typical: Array | None = None
    ) -> Iterator[InputValues]:
        """Compute off the user's tape, with their Functions as they are or as in `input_values`.

        Many solves may be about to lie near the parameters `typical`.
        """
        input_values = self.inputs.read() if input_values is None else input_values
        with private_tape(), self.inputs.as_in(input_values), self.fine.near(typical):
            if input_values is not self._seen:
                self._seen = input_values
                self._latest.clear()
                for equation in filter(None, (self.coarse, self.fine)):
                    equation.forget()
                    equation.gate.version += 1
            yield input_values
        if self.dofs.parallel:
            # In parallel, PETSc frees nothing until all ranks ask it to.
            PETSc.garbage_cleanup(self.dofs.comm)

    def quickly[T](
        self, compute: Callable[[], T], input_values: InputValues, typical: Array | None = None
    ) -> T:
        """Return what the fine model's compiled parts compute, in `working` only if they decline.

        They hold copies of the user's data, so they need no look at those.
        """
        if input_values is self._seen and self.fine.gate.is_whole:
            with suppress(NotReducible), self.fine.gate.only("compiled"):
                return compute()
        with self.working(input_values, typical):
            return compute()

    def remember(
        self, name: str, mu: Any, indices: Collection[int], compute: Callable[[Any], Any]
    ) -> Any:
        """Return ``compute(mu)``, which depends on the leading `indices` only; keep the latest."""
        if any(index in active_in(mu) for index in indices):
            return compute(mu)
        mu = plain(mu)
        return self.recall(name, mu[self.parameters.covered(indices)], lambda: compute(mu))

    def recall(self, name: str, key: Array, compute: Callable[[], Any]) -> Any:
        """Return ``compute()``, and keep it until `key` or one of the user's Functions changes."""
        if name not in self._latest or self._latest[name][0] != key.tobytes():
            self._latest[name] = key.tobytes(), compute()
        return self._latest[name][1]

    def coarse_solution(self, mu: Any) -> Any:
        """Return u₀ in the coarse space."""
        coarse = self.coarse
        assert coarse, "A single model can be expanded about one of its own solutions only."
        return self.remember("u0", mu, coarse.indices, lambda mu: sweeps.solve(coarse, mu))

    def functions(self, rows: Array, name: str) -> Any:
        """Return a ``Function``, or in time a list with one for each time of the grid."""
        levels = self.fine.levels
        functions = [self.dofs.function(row, name) for row in rows]
        return functions[0] if levels.steady else Trajectory(functions, levels.grid)

    def states(self, trajectory: Array, name: str) -> Any:
        """Return the `functions` of a solution, with all its fields at the same times."""
        rows = self.fine.context.at_grid_times(trajectory)[self.fine.levels.shown]
        return self.functions(rows, name)

    def adjoints(self, trajectory: Array, name: str) -> Any:
        """Return the `functions` of an adjoint. Each is the sum over the levels of its step."""
        return self.functions(
            np.add.reduceat(trajectory, np.r_[0, self.fine.levels.shown[:-1] + 1]), name
        )

    def on(self, times: Array) -> Problem:
        """Return the same problem on steps that end at `times`."""
        grid = self.discretisation.grid
        if grid and grid.theta is not None:
            return self.using(
                replace(self.discretisation, grid=grid.from_times(times, theta=grid.theta))
            )
        # Nearby values get the same steps, and a small model is solved far faster than it is built.
        kept, key = self._on_other_steps, times.tobytes()
        problem = kept.pop(key, None) or self.using(replace(self.discretisation, times=times))
        problem._latest.clear()
        if self.fine.gate.is_whole and problem.fine.free.size <= _KEPT_VALUES:
            kept[key], problem._on_other_steps = problem, kept
            if len(kept) > _KEPT_PROBLEMS:
                del kept[next(iter(kept))]
        return problem

    def using(self, discretisation: Discretisation) -> Problem:
        """Return the same problem on another discretisation. Its warnings have been given."""
        with silenced():
            return self._build(discretisation)

    def for_marching(self) -> Problem:
        """Return it on enough steps that `bcs` which need a number can be read between them."""
        times = self.fine.levels.grid
        while len(times) <= _TABULATED_STEPS and any(m.is_tabulated for m in self.traced.models):
            times = halved(times)
        return self if times is self.fine.levels.grid else self.on(times)

    def first_entries(self, count: int) -> Problem:
        """Return this problem for the first entries of the QoI only, which have fewer adjoints."""
        fewer: Any = copy.copy(self)
        fewer.structure, fewer._latest = Structure({"qoi": (count,)}), {}
        fewer.qoi = _FirstEntries(self.qoi, count)
        fewer.coarse_qoi = self.coarse_qoi and _FirstEntries(self.coarse_qoi, count)
        return fewer

    def linearisation_point(self, mu: Array) -> LinearisationPoint:
        """Return the fine solution at `mu`."""

        def solve(mu: Array) -> LinearisationPoint:
            return LinearisationPoint(mu, self.fine.solve(mu, self.fine_guess(mu)))

        return self.remember("about", mu, self.parameters.leading(np.arange(len(mu))), solve)

    def has_solved(self, mu: Array) -> bool:
        """Tell whether `linearisation_point` holds the solution at `mu`."""
        return "about" in self._latest and np.array_equal(self._latest["about"][1].mu, mu)

    def solution(self, mu: Array) -> Array:
        """Return a single model's solution. The choice of steps has found it already."""
        return self.linearisation_point(mu).u if self.has_solved(mu) else self.fine.solve(mu)

    @property
    def chooses_steps(self) -> bool:
        """Whether its time grid leaves the steps to us."""
        return bool(self.discretisation.grid and self.discretisation.grid.tolerance)

    @property
    def starts_from_coarse(self) -> bool:
        """Whether Newton's method for the fine model starts from u₀."""
        fine = self.fine
        # A direct solve of a linear model needs no first guess.
        is_moot = fine.options.direct and fine.is_affine
        return bool(self.coarse) and fine.levels.steady and not (fine.initial or is_moot)

    def fine_guess(self, mu: Array) -> Array | None:
        """Return u₀ if the fine solve starts from it."""
        if self.starts_from_coarse:
            return self.transfer.apply(mu, self.coarse_solution(mu))
        return None

    def second_order(self, centre: Array) -> Equation:
        """Return the fine model's second-order expansion, until this is next called."""
        form, equation = self._taylor
        form.centre = centre
        equation.forget()
        return equation

    @cached_property
    def _taylor(self) -> tuple[TaylorForm, Equation]:
        form = TaylorForm(self.fine.steps)
        return form, Equation(form, self.fine.essential)


def _quantity(equation: CompiledEquation, outputs: Outputs) -> Quantity:
    terms = CompiledQuantity.of(equation.context, outputs).compiled(equation.gate)
    return quantity_of(terms, outputs)


class _FirstEntries:
    """The first entries of a QoI, off the tape."""

    def __init__(self, qoi: Quantity | TransferredQuantity, count: int) -> None:
        self._qoi, self._count = qoi, count

    def apply(self, *point: Array) -> Array:
        return self._qoi.apply(*point)[: self._count]

    def jacobian(self, *point: Array) -> Any:
        return self._qoi.jacobian(*point)[: self._count]
