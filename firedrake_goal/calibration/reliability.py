"""Check an estimator at posterior draws: by its series, or against fine solves."""

from __future__ import annotations

import contextlib
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from ..errors import ModelError, SolveError, warn
from ..estimation.estimators.standard import corrected
from ..inference.diagnostics import convergence_warning
from ..inference.forward_map import ForwardMap
from ..inference.likelihoods import Likelihood
from ..inference.stack import parts_of
from ..reduction import draw_check
from ..reduction.full_order import EstimatorMap
from ..reduction.reduced_map import ReducedMap
from ..reduction.settings import expected_solves
from ..storage.tree import posterior_draws, residuals, spread_draws, stores_all
from ..structure import Array
from .offline import OfflineStage
from .specification import Specification
from .verification import (
    LARGEST_SHIFT,
    RELIABLE_RMS,
    Verification,
    posterior_shift,
    unexplained_misfit,
)

_CHECKED_DRAWS = 8
# Enough to measure a spread to an eighth.
_RECOMPUTED_DRAWS = 32
_HARMLESS = "These draws come from delayed acceptance, so that slowed them but did not bias them."


def check_draws(offline: OfflineStage, tree: xr.DataTree) -> tuple[dict[str, Any], list[str]]:
    """Return the attributes that record the checks of a finished run, and its warnings."""
    priors = offline.spec.priors
    x = posterior_draws(tree, priors)
    varying = priors.widths > 0  # A singular prior may hold an entry constant.
    attrs, inaccuracy = _check_reduction(offline, x, np.asarray(tree["sample_stats/lp"]))
    messages = (
        convergence_warning(x[..., varying], list(compress(priors.structure.labels(), varying))),
        inaccuracy,
        None if tree.attrs.get("delayed_acceptance") else bias_warning(offline, tree),
    )
    return attrs, [message for message in messages if message]


def check_maximum(offline: OfflineStage, x: Array) -> list[str]:
    """Warn if the posterior's maximum `x` does not fit the readings, and return the warnings."""
    spec = offline.spec
    likelihood, messages = spec.likelihood, []
    if likelihood.observations.has_data and likelihood.normal_residuals:
        if misfit := unexplained_misfit(likelihood.residuals(x, offline.maps().forward(x))[None]):
            messages.append(
                f"The best fit misses the readings by {misfit:.2g} noise standard deviations (RMS)."
            )
    for message in messages:
        warn(message, offline.pool.rank)
    return messages


def _check_reduction(
    offline: OfflineStage, x: Array, lp: Array
) -> tuple[dict[str, Any], str | None]:
    """Compare each reduced model with full solves at some draws."""
    attrs: dict[str, Any] = {}
    messages = []
    maps = parts_of(offline.maps().forward)
    for experiment, own in zip(offline.spec.experiments, maps, strict=True):
        if isinstance(own, ReducedMap):
            with offline.progress.stage("Checking the reduced model"):
                found, message = draw_check.check_draws(
                    own, experiment.likelihood, x, lp, offline.pool
                )
            attrs = {key: max(value, attrs.get(key, 0)) for key, value in found.items()}
            named = f"In the experiment {experiment.name!r}: " if experiment.name else ""
            messages += [named + message] if message else []
    return attrs, " ".join(messages) or None


def bias_warning(offline: OfflineStage, tree: xr.DataTree) -> str | None:
    """Say so if the terms that the estimator leaves out are large. It takes no fine solve."""
    spec = offline.spec
    parts = list(zip(spec.experiments, parts_of(offline.maps().full), strict=True))
    if not any(isinstance(full, EstimatorMap) for _, full in parts):
        return None

    def left_out(x: Array) -> list[Array]:
        return [_next_terms(full, experiment.likelihood, x) for experiment, full in parts]

    draws = spread_draws(posterior_draws(tree, spec.priors), _CHECKED_DRAWS)
    each = [np.array(own) for own in zip(*offline.pool.map(left_out, list(draws)), strict=True)]
    # An experiment with few readings must not be drowned by one with many.
    sizes = [_excess(terms, None) for terms in each]
    if not (size := next(filter(None, sizes), None)):
        size = _excess(np.concatenate(each, axis=-1), _misfits(offline, tree))
    return size and (
        f"The posterior is probably biased: at {len(draws)} of its draws, the next term of the "
        f"series behind the estimator {size}. {remedy_for(spec)} `verify` measures the bias."
    )


def _next_terms(full: ForwardMap, likelihood: Likelihood, x: Array) -> Array:
    """Return two terms that an estimator leaves out, in units of the noise.

    The second may vanish where the third does not, as for a cubic about u₀ = 0.
    """
    if not isinstance(full, EstimatorMap):
        return np.zeros((2, len(likelihood.readings)))
    terms = np.full((2, len(likelihood.readings)), np.inf)
    with contextlib.suppress(SolveError), full.bound.working(), np.errstate(all="ignore"):
        expansion = full.expansion(x)
        terms[0] = likelihood.scaled(x, corrected(expansion) - full.estimator(expansion))
        # If this draw alone settles the verdict, the dearer term is not needed.
        if np.mean(terms[0] ** 2) <= _CHECKED_DRAWS * RELIABLE_RMS**2:
            terms[1] = likelihood.scaled(x, expansion.defect())
    return terms


def _misfits(offline: OfflineStage, tree: xr.DataTree) -> Array | None:
    """Return the residuals at the draws. If the tree is too large to hold them, at a few."""
    spec, forward = offline.spec, offline.maps().forward
    stored = residuals(tree, spec.priors, spec.likelihood)
    if stored is not None or stores_all(spec.likelihood.observations):
        return stored
    draws = list(spread_draws(posterior_draws(tree, spec.priors), _RECOMPUTED_DRAWS))
    return np.array(offline.pool.map(lambda x: spec.likelihood.residuals(x, forward(x)), draws))


def _excess(terms: Array, misfits: Array | None) -> str | None:
    """Describe terms with the axes draw, order and reading, if they are too large."""
    with np.errstate(over="ignore"):
        for rms in np.sqrt(np.mean(terms**2, axis=(0, 2))):
            if not np.isfinite(rms):
                return "is not even finite"
            if rms > RELIABLE_RMS:
                return f"is {rms:.3g} noise standard deviations (RMS)"
    if (shift := posterior_shift(terms.sum(axis=1), misfits)) > LARGEST_SHIFT:
        return (
            f"is small in each of the {terms.shape[-1]} readings, but together they move the "
            f"posterior by about {shift:.2g} of its own standard deviations"
        )
    return None


def remedy_for(spec: Specification) -> str:
    """Return the advice for a biased posterior."""
    exact = "`delayed_acceptance=True` to `sample`, for up to one fine solve a draw"
    if all(experiment.estimator == "fine" for experiment in spec.experiments):
        return f"Pass {exact}."
    solves = sum(expected_solves(len(e.bound.targets)) for e in spec.experiments)
    cost = (
        f"about {solves} fine solves if it reduces, and otherwise one"
        if spec.reduce
        else "one fine solve"
    )
    automatic = "" if spec.automatic else '`about="auto"` for at most 20 fine solves, or '
    return (
        'Pass `estimator="fine"` to Calibration for the fine model\'s own posterior, which takes '
        f"{cost} for each step. Or pass {automatic}{exact}."
    )


def verify(offline: OfflineStage, tree: xr.DataTree, solves: int) -> Verification:
    """Compare the estimate with the fine model at up to `solves` draws."""
    spec, forward = offline.spec, offline.maps().forward
    likelihood = spec.likelihood

    def compare(x: Array) -> Array | str:
        try:
            return likelihood.scaled(x, spec.fine(x) - forward(x))
        except SolveError as failure:
            return str(failure)

    draws = spread_draws(posterior_draws(tree, spec.priors), solves)
    results = offline.pool.map(compare, list(draws))
    rows = [result for result in results if not isinstance(result, str)]
    if not rows:
        raise ModelError(f"The fine model could not be solved at any posterior draw. {results[0]}")
    observations, errors = likelihood.observations, np.array(rows)
    misfits = _misfits(offline, tree)
    exact = tree.attrs.get("delayed_acceptance")
    report = Verification(
        errors,
        observations.labels(),
        len(results) - len(rows),
        0.0 if exact else posterior_shift(errors, misfits),
        unexplained_misfit(misfits)
        if observations.has_data and likelihood.normal_residuals
        else None,
        _HARMLESS if exact else remedy_for(spec),
    )
    if message := report._warning():
        warn(message, offline.pool.rank)
    return report
