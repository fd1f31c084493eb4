"""An estimator: a formula, and what it takes to evaluate it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..fem.assembly.degree import degree_in, is_affine
from .problem import Problem

Formula = Callable[[Any], Any]


def is_linear(problem: Problem) -> bool:
    """Tell whether the fine model is its own linearisation."""
    return is_affine(problem.fine.steps.form, problem.fine.context.state)


@dataclass(frozen=True)
class Estimator:
    """An estimator of Q(u) − Q(u₀). Calling it evaluates its formula.

    Attributes
    ----------
    name
        Its name in ``estimator=``, and its attribute of `Estimate`.
    formula
        A function of an `Expansion` ``x``. Its docstring is the attribute's.
    needs_adjoint
        If False, the formula is a linear combination of terms ``x.Q(*directions)``, and each
        direction is one of ``x.e``, ``x.e1`` and ``x.e2``. Reduced-order models can evaluate those.
    cheaper
        An estimator that gives the same number from first-order errors at less cost, if any.
    exact_to
        If the fine model is linear, it is exact for a QoI that is a polynomial up to this degree.
    """

    name: str
    formula: Formula
    needs_adjoint: bool
    cheaper: Estimator | None = None
    exact_to: int = 0

    def __call__(self, x: Any) -> Any:
        """Evaluate the formula."""
        return self.formula(x)

    @property
    def first_order(self) -> Estimator:
        """The estimator that gives the same number from first-order errors at least cost."""
        return self.cheaper or self

    def is_exact(self, problem: Problem) -> bool:
        """Tell whether it equals the true error at all parameters, so that a fine solve serves."""
        fine, qoi = problem.fine, problem.qoi
        # With a nullspace, u₀ + ê keeps the part of u₀ that the fine solution is rid of.
        if not self.exact_to or qoi.combinations or len(fine.nullspace.right):
            return False
        degree = max((degree_in(part.item, fine.context.state) for part in qoi.parts), default=0)
        return degree <= self.exact_to and is_linear(problem)


def estimator(
    *, needs_adjoint: bool = True, first_order: Estimator | None = None, exact_to: int = 0
) -> Callable[[Formula], Estimator]:
    """Return a decorator that turns a formula into the `Estimator` of the same name."""
    return lambda formula: Estimator(
        formula.__name__, formula, needs_adjoint, first_order, exact_to
    )
