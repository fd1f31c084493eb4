"""The estimators of Jha and Oden, J. Comput. Phys. 470 (2022) 111575, and their relatives.

``x.p0(b)``, ``x.p(b)`` and ``x.eps(b)`` test `b` with p₀, p̂ and ε̂, so ``x.p0(x.R)`` is R(p₀).
"""

from __future__ import annotations

from typing import Any

from ..estimator import estimator
from ..expansion import Expansion


@estimator()
def residual(x: Expansion) -> Any:
    """R(p₀)."""
    return x.p0(x.R)


@estimator(needs_adjoint=False, exact_to=1)
def linearised(x: Expansion) -> Any:
    """Q′(ê)."""
    return x.Q(x.e)


@estimator(needs_adjoint=False, exact_to=2)
def quadratic(x: Expansion) -> Any:
    """Q′(ê) + ½Q″(ê, ê)."""
    return x.Q(x.e) + x.Q(x.e, x.e) / 2


@estimator(first_order=linearised, exact_to=1)
def xi1(x: Expansion) -> Any:
    """R(p̂)."""
    return x.p(x.R)


@estimator(first_order=linearised, exact_to=1)
def symmetric(x: Expansion) -> Any:
    """R(p₀) + ½[R(ε̂) + R̄(ê)]."""
    adjoint_residual = x.Q(x.e) - x.p0(x.B(x.e))
    return x.p0(x.R) + (x.eps(x.R) + adjoint_residual) / 2


def _bracket(x: Expansion) -> Any:
    return x.p0(x.curvature) + x.eps(x.curvature) / 2 - x.Q(x.e, x.e)


@estimator(exact_to=1)
def xi2(x: Expansion) -> Any:
    """R(p̂) + ½[B″(ê, ê, p₀ + ε̂/2) − Q″(ê, ê)]."""
    return x.p(x.R) + _bracket(x) / 2


@estimator(exact_to=1)
def xi2_published(x: Expansion) -> Any:
    """R(p̂) + B″(ê, ê, p₀ + ε̂/2) − Q″(ê, ê), as the paper prints it."""
    return x.p(x.R) + _bracket(x)


@estimator(needs_adjoint=False, exact_to=2)
def corrected(x: Expansion) -> Any:
    """Q′(ê) + ½Q″(ê, ê) − ½B″(ê, ê, p̂), from first-order errors."""
    return x.Q(x.e1) + next_term(x)


def next_term(x: Expansion) -> Any:
    """½Q″(ê, ê) − ½B″(ê, ê, p̂), from first-order errors.

    The last term equals Q′(e₂), which takes one solve however many entries the QoI has.
    """
    return x.Q(x.e1, x.e1) / 2 + x.Q(x.e2)
