"""Check an estimator at posterior draws: by its series, or against fine solves."""

from __future__ import annotations

import contextlib

import numpy as np

from ..errors import ModelError, SolveError
from ..estimation.estimators import ESTIMATORS, corrected
from ..inference.results import spread_draws
from ..inference.verification import EXACT_REMEDY, RELIABLE_RMS, REMEDY, Verification
from ..structure import Array
from .survey import Survey

_CHECKED_DRAWS = 8


def series_doubt(survey: Survey, draws: Array, remedy: str) -> str | None:
    """Say so if the terms that the estimator leaves out are large. It takes no fine solve."""
    surrogate, likelihood = survey.surrogate, survey.likelihood

    def left_out(x: Array) -> Array:
        def in_noise(term: Array) -> Array:
            return term[likelihood.observed] / likelihood.noise(x)

        terms = np.full((2, len(likelihood.observed)), np.inf)
        with contextlib.suppress(SolveError), surrogate.working(), np.errstate(all="ignore"):
            expansion = surrogate.expansion(x)
            terms[0] = in_noise(corrected(expansion) - ESTIMATORS[surrogate.estimator](expansion))
            # If this draw alone settles the verdict, the dearer term is not needed.
            if np.mean(terms[0] ** 2) <= _CHECKED_DRAWS * RELIABLE_RMS**2:
                terms[1] = in_noise(expansion.defect())
        return terms

    terms = np.array(survey.team.map(left_out, list(spread_draws(draws, _CHECKED_DRAWS))))
    # The second term may vanish where the third does not, as for a cubic about u₀ = 0.
    with np.errstate(over="ignore"):
        large = [rms for rms in np.sqrt(np.mean(terms**2, axis=(0, 2))) if not rms <= RELIABLE_RMS]
    if not large:
        return None
    size = f"{large[0]:.3g} noise deviations (RMS)" if np.isfinite(large[0]) else "not even finite"
    return (
        f"The posterior is probably biased: at {len(terms)} of its draws, the next term of the "
        f"series behind the estimator is {size}. {remedy} `verify` measures the bias."
    )


def remedy_for(about: object) -> str:
    """Return the advice for a biased posterior."""
    return EXACT_REMEDY if isinstance(about, str) else REMEDY


def verify(survey: Survey, draws: Array, solves: int, remedy: str) -> Verification:
    """Compare the estimate with the fine model at up to `solves` draws."""
    surrogate, likelihood = survey.surrogate, survey.likelihood

    def compare(x: Array) -> Array | str:
        try:
            difference = surrogate.fine(x)[0] - surrogate(x)[0]
        except SolveError as failure:
            return str(failure)
        return difference[likelihood.observed] / likelihood.noise(x)

    results = survey.team.map(compare, list(spread_draws(draws, solves)))
    rows = [result for result in results if not isinstance(result, str)]
    if not rows:
        raise ModelError(f"The fine model could not be solved at any posterior draw. {results[0]}")
    labels = likelihood.structure.labels()
    return Verification(
        np.array(rows), [labels[i] for i in likelihood.observed], len(results) - len(rows), remedy
    )
