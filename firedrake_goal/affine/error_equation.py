"""The equation B′(c; e, ·) = R(c; ·) for the error e about a known centre c, from stored terms."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from ..codegen.dependencies import NotReducible
from ..data.structure import Array
from ..estimation.expansion import Expansion
from ..estimation.problem import LinearisationPoint, Problem
from ..fem.solvers.linearisation import Linearisation
from .qoi import SplitQoI
from .rows import Equations
from .separation import ONE
from .terms import Centre, Decomposition, Term, decompose, decompose_data, substitute

# An iterative solve starts from the polynomial through this many earlier steps.
_EXTRAPOLATED = 5
# The seconds for a level of a small model in time, which mostly reuses earlier factors.
_LEVEL = 2e-4


class ErrorEquation:
    """The decomposition of the error equation, which all centres share.

    Attributes
    ----------
    centre, error
        The placeholders of c and of e.
    residual, data
        B(c) − F + B′(c; e), and the fine model's own essential data.
    """

    def __init__(self, problem: Problem, mu: Array, sampled: Collection[int]) -> None:
        if problem.dofs.has_real_field:
            raise NotReducible("the space has a Real field, so its matrices cannot be assembled")
        self.problem, self._sampled = problem, sampled
        fine, context = problem.fine, problem.fine.context
        self.centre, self.error = context.placeholders(), context.placeholders()
        form = fine.steps.variations[0] + fine.steps.variations[1]
        form = substitute(context, form, self.centre, self.error)
        self.residual = decompose(Equations(fine, self.centre), form, sampled, self.error)
        self.data = decompose_data(fine, fine.essential, mu, sampled)

    @cached_property
    def qoi(self) -> SplitQoI:
        """The terms of the QoI."""
        return SplitQoI(self.problem.qoi, self._sampled)

    def less_centre(self, data: Decomposition) -> Decomposition:
        """Turn the fine model's essential data into that of the error."""
        fixed, prescribed = [t for t in data.terms if t.monomial == ONE], ~self.problem.fine.free
        first = Term(ONE, lambda at: sum(term.offset(at) for term in fixed) - at.u * prescribed)
        return replace(data, terms=[first, *(term for term in data.terms if term not in fixed)])

    @cached_property
    def lift(self) -> Decomposition:
        """The error's essential data."""
        return self.less_centre(self.data)

    def require_split(self, centres: Sequence[Centre]) -> None:
        """Raise `NotReducible` unless the terms are the whole equation and QoI at some centres."""
        for part in (self.residual, self.data):
            part.require_split(centres)
        for part in self.qoi.parts:
            part.require_split(centres)

    def is_finite(self, mu: Array) -> bool:
        """Tell whether all coefficients are finite."""
        parts = self.residual.factors(mu), self.lift.factors(mu), self.qoi.coefficients(mu)
        return all(np.isfinite(part).all() for part in parts)


class SplitLinearisation(Linearisation):
    """B′, added up from stored terms."""

    def __init__(self, equation: ErrorEquation, centre: Centre, mu: Array) -> None:
        fine, residual = equation.problem.fine, equation.residual
        super().__init__(fine.context, fine.free, fine.nullspace, mu)
        self._centre, self._pattern = centre, residual.rows.pattern
        self._changing: list[list[tuple[Array, Any]]] = [[], []]
        self._fixed = [np.zeros(self._pattern.size) for _ in equation.error]
        in_time = residual.coefficients.in_time
        for factors, term, timed in zip(residual.factors(mu), residual.terms, in_time, strict=True):
            for placeholder, slope in term.slopes.items():
                lag = int(placeholder is equation.error[1])
                if timed or slope.varies:
                    self._changing[lag].append((factors, slope))
                else:
                    self._fixed[lag] += factors[0] * slope.matrix(centre, 0)
        self._level = -1
        self._values: dict[int, tuple[Any, Array]] = {}
        # One factorisation serves all equal steps of a constant matrix.
        varies = any(slope.varies for _, slope in self._changing[0])
        self._iterate = varies and not len(self.nullspace.right)
        # The backward differences of the latest solutions, for each load of the current sweep.
        self._differences: dict[tuple[int, int], list[Array]] = {}
        self._load = 0

    def values(self, lag: int) -> Array:
        """Return the values of A (`lag` 0) or C (`lag` 1) at the selected level."""
        terms, place = self._changing[lag], self._level - self.levels.solved.start
        key = [(factors[place], slope.varies * self._level) for factors, slope in terms]
        if lag not in self._values or self._values[lag][0] != key:
            total = self._fixed[lag]
            for factors, slope in terms:
                total = total + factors[place] * slope.matrix(self._centre, self._level)
            self._values[lag] = key, total
        return self._values[lag][1]

    def select(self, level: int) -> None:
        """See `Linearisation`."""
        if level != self._level:
            self._level, self._load = level, 0

    def start_sweep(self) -> None:
        """See `Linearisation`."""
        self._differences, self._load = {}, 0

    def product(self, now: Array | None, before: Array | None) -> Array | float:
        """See `Linearisation`."""
        pattern = self._pattern
        vectors = [(lag, v) for lag, v in enumerate((now, before)) if v is not None]
        return sum(pattern.multiply(self.values(lag), pattern.gather(v)) for lag, v in vectors)

    def product_transposed(self, weights: Array, lag: int) -> Array:
        """See `Linearisation`."""
        return self._pattern.multiply_transposed(self.values(lag), weights)

    def solve_step(self, b: Array, transposed: bool) -> Array:
        """See `Linearisation`."""
        pattern, values = self._pattern, self.values(0)
        if pattern.owner is not values:
            pattern.load(values)
            pattern.direct.refresh()
            pattern.owner = values
        if self._iterate:
            # Only the same stage of successive steps changes smoothly.
            series = self._load, self._level % self.levels.stages
            differences = self._differences.setdefault(series, [])
            self._load += 1
            # The differences add up to the extrapolation.
            if (solution := pattern.iterate(b, sum(differences), transposed)) is not None:
                older = differences[: _EXTRAPOLATED - 1]
                differences[:] = accumulate(older, np.subtract, initial=solution)
                return solution
            self._iterate = False
        return pattern.direct.solve(b, transposed)


class LinearisedExpansion(Expansion):
    """An `Expansion` off the tape, which also shows the matrices of its error equation."""

    @cached_property
    def linearisation(self) -> Linearisation:
        """B′ at the centre."""
        return self.problem.fine.linearise(self.mu, self.u0)

    @cached_property
    def qoi_jacobian(self) -> Any:
        """Q′ at the centre, with a row for each entry."""
        return self.problem.qoi.jacobian(self.mu, self.u0)


class SplitExpansion(LinearisedExpansion):
    """An `Expansion` whose residual, matrices and Q′ need no assembly."""

    def __init__(
        self, equation: ErrorEquation, centre: Centre, mu: Array, about: LinearisationPoint | None
    ) -> None:
        super().__init__(equation.problem, mu, about=about)
        self._equation, self._centre, self.u0 = equation, centre, centre.u

    @cached_property
    def linearisation(self) -> Linearisation:
        """B′. The user's own iterative solver needs the forms, and compiled code may be quicker."""
        fine = self.problem.fine
        is_quick = not fine.obstacle and (
            fine.levels.steady or fine.solver().seconds < _LEVEL * fine.levels.count
        )
        if fine.options.direct and not is_quick:
            return SplitLinearisation(self._equation, self._centre, self.mu)
        return super().linearisation

    @cached_property
    def R(self) -> Array:
        """See `Expansion`."""
        fine, result = self.problem.fine, np.zeros_like(self.u0)
        for part in self._equation.residual.offsets(self.mu, self._centre):
            result[fine.levels.solved.start :] -= part
        result *= fine.free
        for part in self._equation.lift.offsets(self.mu, self._centre):
            result += part
        return result

    def solve(self, b: Array) -> Array:
        """See `Expansion`."""
        return self.linearisation.solve(b)

    @cached_property
    def qoi_jacobian(self) -> Any:
        """See `LinearisedExpansion`."""
        return self._equation.qoi.jacobian(self.mu, self._centre)

    def Q(self, *directions: Array) -> Array:
        """See `Expansion`."""
        if len(directions) > 1:
            return super().Q(*directions)
        if directions:
            return self.problem.dofs.sum(self.qoi_jacobian @ directions[0].ravel())
        qoi = self._equation.qoi
        return qoi.coefficients(self.mu) @ qoi.values(self._centre)
