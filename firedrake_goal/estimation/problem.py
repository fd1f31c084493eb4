"""A traced pair with its solvers, and the solutions that many estimates share."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from firedrake.petsc import PETSc

from ..modelling.declaration import TracedPair
from ..modelling.inputs import Inputs, Snapshot
from ..structure import Array
from . import operations
from .equation import Equation
from .frame import Frame
from .operators import TaylorForm
from .quantity import Quantity
from .taping import Taped, plain, private_tape
from .transfer import CoarseView, Transfer


@dataclass(eq=False)
class Anchor:
    """A fine solution to expand about, with its parameters."""

    theta: Array
    u: Array
    adjoints: Array | None = None


class Problem:
    """Both equations and the QoI."""

    def __init__(self, traced: TracedPair, transfer: Transfer) -> None:
        self.traced, self.transfer = traced, transfer
        self.parameters, self.structure = traced.parameters, traced.qoi.structure
        self.coarse = Equation.of(Frame(traced.coarse, traced.parameters))
        self.fine = Equation.of(Frame(traced.fine, traced.parameters))
        self.dofs = self.fine.frame.dofs
        self.qoi = Quantity.of(self.fine.frame, traced.qoi)
        self.coarse_qoi: Quantity | CoarseView = self.qoi
        if traced.coarse_qoi:
            self.coarse_qoi = Quantity.of(self.coarse.frame, traced.coarse_qoi)
        elif not transfer.identity:
            self.coarse_qoi = CoarseView(self.qoi, transfer)
        #: The positions of the parameters that Q(u₀) depends on.
        self.coarse_indices = self.coarse.indices | self.coarse_qoi.indices
        self.inputs = Inputs(traced)
        self._seen = self.inputs.snapshot()
        self._latest: dict[str, tuple[bytes, Any]] = {}

    @contextmanager
    def working(self, snapshot: Snapshot | None = None) -> Iterator[Snapshot]:
        """Compute off the user's tape, with their Functions as they are or as in `snapshot`."""
        snapshot = self.inputs.snapshot() if snapshot is None else snapshot
        with private_tape(), self.inputs.as_in(snapshot):
            if snapshot is not self._seen:
                self._seen = snapshot
                self._latest.clear()
                self.coarse.forget()
                self.fine.forget()
            yield snapshot
        if self.dofs.parallel:
            # In parallel, PETSc frees nothing until all ranks ask it to.
            PETSc.garbage_cleanup(self.dofs.comm)

    def remember(
        self, name: str, theta: Any, indices: Collection[int], compute: Callable[[Any], Any]
    ) -> Any:
        """Return ``compute(theta)``, which depends on `indices` only, and keep the latest."""
        if isinstance(theta, Parameters) and theta.active & set(indices):
            return compute(theta)
        theta = plain(theta)
        key = theta[sorted(indices)].tobytes()
        if name not in self._latest or self._latest[name][0] != key:
            self._latest[name] = key, compute(theta)
        return self._latest[name][1]

    def coarse_solution(self, theta: Any) -> Any:
        """Return u₀ in the coarse space."""
        return self.remember(
            "u0", theta, self.coarse.indices, lambda theta: operations.solve(self.coarse, theta)
        )

    def anchor(self, theta: Array) -> Anchor:
        """Return the fine solution at `theta`."""

        def solve(theta: Array) -> Anchor:
            return Anchor(theta, self.fine.solve(theta, self.fine_guess(theta)))

        return self.remember("anchor", theta, range(len(theta)), solve)

    def fine_guess(self, theta: Array) -> Array | None:
        """Return u₀ if the fine solve starts from it."""
        if self.fine.needs_guess:
            return self.transfer.prolong(self.coarse_solution(theta))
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
        return form, Equation(form, self.fine.prescribed)


class Parameters(Taped):
    """A taped parameter vector, of which only the entries `active` are controls."""

    def __init__(self, value: Array, active: Collection[int]) -> None:
        super().__init__(value)
        self.active = set(active)
