"""Compare a reduced map with full solves at some draws of a finished run."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import SolveError
from ..inference.likelihoods import Likelihood
from ..inference.pool import EnsemblePool
from ..inference.spread import spreads
from ..structure import Array
from .reduced_map import ReducedMap
from .settings import SEARCH

# Enough for both ends of two parameters, besides the five draws that are always checked.
_MOST_SOLVES = 9
# The candidates for those solves: evenly spaced draws, and the ends of each parameter's range.
_EVEN_DRAWS, _MOST_ENDS = 100, 200


def check_draws(
    reduced: ReducedMap, likelihood: Likelihood, x: Array, lp: Array, pool: EnsemblePool
) -> tuple[dict[str, Any], str | None]:
    """Return the attributes that record the largest error, and a warning if it is too large.

    These solves start from the model's own first guess, so they also notice another branch.
    """
    x, lp = x.reshape(-1, x.shape[-1]), lp.ravel()
    ends = np.unique(np.r_[x.argmin(axis=0), x.argmax(axis=0)])[:_MOST_ENDS]
    ends = np.r_[ends, np.argsort(lp, kind="stable")[:50]]
    x = x[np.r_[len(x) // 2, ends, np.linspace(0, len(x) - 1, _EVEN_DRAWS).astype(int)]]
    predictions, bounds, ratios, states = reduced.compare(x)
    # The other draws had full solves.
    trusted = np.flatnonzero(~bounds.any(axis=1))
    picks = trusted
    if len(trusted):
        white = (x - x.mean(axis=0)) / (x.std(axis=0) + np.finfo(float).tiny)
        outermost = np.argsort(-np.sum(white[trusted] ** 2, axis=1), kind="stable")
        opposite = np.argmin(white[trusted] @ white[trusted[outermost[0]]])
        own = x[trusted][:, reduced.full.bound.sources]
        extremes = np.r_[own.argmin(axis=0), own.argmax(axis=0)]
        extremes = extremes[np.argsort(-states[trusted][extremes], kind="stable")]
        worst = ratios[trusted].argmax(), states[trusted].argmax()
        picks = trusted[np.r_[0, worst, outermost[0], opposite, extremes]]
    rows = list({x[row].tobytes(): row for row in picks}.values())[:_MOST_SOLVES]

    observations, tolerance = likelihood.observations, reduced.tolerance.copy()
    even = predictions[-_EVEN_DRAWS:]
    if len(even := even[np.isfinite(even).all(axis=1)]) > 1:
        # The training may have overrated a prediction's spread, or seen none.
        wanted = SEARCH.gap_share * spreads(observations.structure, even)
        entries = observations.unobserved
        tolerance[entries] = np.minimum(tolerance, np.maximum(wanted, 1e-150))[entries]

    def error(row: int) -> tuple[Any, Any, Any]:
        try:
            difference = reduced.full(x[row]) - predictions[row]
        except SolveError:
            return np.nan, np.nan, 0
        shares = abs(difference) / tolerance
        return abs(likelihood.scaled(x[row], difference)).max(), shares.max(), shares.argmax()

    errors = np.reshape(pool.map(error, rows), (-1, 3))
    in_noise, in_tolerances, _ = np.nanmax(np.vstack([errors, np.zeros(3)]), axis=0)
    attrs = {
        "reduction_error": float(in_noise),
        "reduction_checks": int(np.isfinite(errors[:, 0]).sum()),
    }
    if in_tolerances <= SEARCH.alarm:
        return attrs, None
    worst = observations.structure.label(int(errors[np.nanargmax(errors[:, 1]), 2]))
    return attrs, (
        f"The reduced model is off by {in_tolerances:.3g} times its tolerance at a posterior draw, "
        f"in {worst}, and by {in_noise:.2g} noise standard deviations in the readings. Its "
        "training may have missed a feature there, or the model may have several solutions. Pass "
        "`delayed_acceptance=True` to `sample`, or `reduce=False` to Calibration."
    )
