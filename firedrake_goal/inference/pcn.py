"""The paper's sampler: preconditioned Crank–Nicolson about the prior.

In z, a normal or log-normal prior is the standard normal, and the acceptance ratio is that of the
likelihoods. For other priors the ratio also corrects for the difference. Only the step is tuned.
"""

from __future__ import annotations

import numpy as np

from ..structure import Array
from .chain import Proposal
from .mixture import Mixture

STRAIGHTENS = False


def first_proposal(modes: Mixture) -> Proposal:
    """Move locally about the standard normal."""
    return Proposal(Mixture(np.ones(1), np.zeros((1, modes.size)), np.eye(modes.size)[None]), 0.0)


def next_proposal(previous: Proposal, modes: Mixture, draws: Array, acceptance: float) -> Proposal:
    """Keep the proposal."""
    return previous
