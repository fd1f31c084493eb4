"""The default sampler: independent and local moves on a mixture that is fitted while tuning."""

from __future__ import annotations

from ..structure import Array
from .chain import Proposal
from .fitting import fit_mixture, tail_dof
from .mixture import Mixture

#: Whether a curved ridge is straightened.
STRAIGHTENS = True


def first_proposal(modes: Mixture) -> Proposal:
    """Start from the Laplace approximation."""
    return Proposal(_guarded(modes, modes), 0.5)


def next_proposal(previous: Proposal, modes: Mixture, draws: Array, acceptance: float) -> Proposal:
    """Fit the reference to the latest draws. Move locally more often while it fits badly."""
    fitted = fit_mixture(draws, [modes]) or modes
    return Proposal(_guarded(fitted, modes), 0.85 if acceptance > 0.25 else 0.5)


def _guarded(fitted: Mixture, modes: Mixture) -> Mixture:
    """Add wide components to explore with, and keep every mode within reach."""
    even = Mixture(modes.weights + 0.1, modes.means, modes.scales)
    parts = [(0.85, fitted), (0.1, fitted.widened(1 + 2 / fitted.size**0.5)), (0.05, even)]
    return Mixture.blend(parts, tail_dof(modes.size))
