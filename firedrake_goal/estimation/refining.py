"""Refine the mesh and the steps until their error meets a goal.

Cells are marked by the rule of W. Dörfler, SIAM J. Numer. Anal. 33 (1996) 1106.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ..bayes.goals import Goal
from ..data.structure import Array
from ..fem.solvers.marching import require_steps
from ..model.refinement.meshes import refines_locally
from ..model.refinement.refinement import Refinement
from ..runtime.errors import ModelError, NotRefinable
from ..runtime.messages import unlimited
from .discretisation import Errors
from .problem import Problem
from .references import in_space, in_time, keeps_degree, refinement_of

#: The most unknowns of a refined model, by default.
MOST_UNKNOWNS = 300_000
# Near a singularity the estimate of the mesh's error is low, by up to this factor.
_MARGIN = 2.0
# The share of the tolerance that is left to the steps, if the mesh needs the rest.
_IN_TIME = 0.25
# The marked cells hold the share of the error that has to go, within these bounds.
_BULK = 0.6, 0.85
# The degree is raised, up to this one, where smaller cells alone would take this many unknowns.
_HIGHEST_DEGREE, _MANY_UNKNOWNS = 4, 20_000
# A QoI does not converge if its error has not halved in this many refinements.
_PATIENCE = 8


def refined(
    problem: Problem,
    mu: Array,
    goal: Goal,
    less_coarse: bool = False,
    most: int = MOST_UNKNOWNS,
    on_solve: Callable[[], None] = lambda: None,
) -> Problem:
    """Return a problem whose errors at `mu` meet a goal, with at most `most` unknowns."""
    history, time = list[float](), np.inf
    while True:
        errors = Errors(problem, mu, less_coarse, on_solve)
        space, weights = goal(_known(errors, "space"))
        # Steps that have passed are measured again only once the mesh has too.
        if time > _IN_TIME or _MARGIN * space + time <= 1:
            time, _ = goal(_known(errors, "time"))
        if _MARGIN * space + time <= 1:
            break
        refinement = refinement_of(problem)
        if (excess := _MARGIN * space / (1 - min(time, _IN_TIME))) > 1:
            history.append(excess)
            if excess > min(history[:-_PATIENCE], default=np.inf) / 2:
                raise ModelError(_diverges(problem, weights, errors.space))
            refinement = _next(problem, excess, partial(errors.cells, weights), most)
        if time > _IN_TIME:
            problem = errors.with_better_steps
            levels = problem.fine.levels
            if errors.is_asymptotic:
                require_steps(
                    len(levels.grid) / 2 * time ** (1 / levels.scheme.order), problem.fine
                )
        if excess > 1:
            problem = in_space(problem, refinement)
    return in_time(problem, problem.fine.levels.grid, None) if problem.chooses_steps else problem


def _known(errors: Errors, part: str) -> Array:
    if np.isnan(values := getattr(errors, part)).any():
        raise ModelError(
            f"The {'mesh' if part == 'space' else 'steps'} cannot be refined, since the error is "
            f"unknown: {errors.obstacles[part]}."
        )
    return values


def _next(problem: Problem, excess: float, cells: Callable[[], Array], most: int) -> Refinement:
    """Return the next space, for an error of `excess` tolerances."""
    own = refinement_of(problem)
    unknowns, is_local = own.space.dim(), refines_locally(own.mesh)
    # At best, the error of a QoI falls with twice the order of the element.
    needed = unknowns * excess ** (own.mesh.topological_dimension / max(2 * own.degree, 2))
    found = None
    if not keeps_degree(problem) and own.degree < _HIGHEST_DEGREE:
        with suppress(NotRefinable):
            found = own.higher() if needed > min(_MANY_UNKNOWNS, most) or not is_local else None
    if not found and needed <= 10 * most:
        try:
            found = own.finer(_marked(abs(cells()), excess, own) if is_local else None)
        except NotRefinable:
            found = own.higher() if own.degree < 2 * _HIGHEST_DEGREE else None
    if not found or found.space.dim() > most:
        raise ModelError(
            f"Refinement stops at its limit of {most:,} unknowns and degree {2 * _HIGHEST_DEGREE}. "
            f"With {unknowns:,} unknowns of degree {own.degree}, the mesh's error is still "
            f"{excess:.2g} times what is allowed, which would take about {needed:,.0f} unknowns. "
            "Allow a larger error, or check that the QoI is finite."
        )
    return found


def _marked(sizes: Array, excess: float, refinement: Refinement) -> Array:
    """Mark the fewest cells that hold the bulk of the error, and any that tie with them."""
    ordered = -np.sort(-np.concatenate(unlimited(refinement.mesh.comm).allgather(sizes)))
    least = ordered[
        np.searchsorted(np.cumsum(ordered), np.clip(1 - 1 / excess, *_BULK) * ordered.sum())
    ]
    return sizes >= least * (1 - 1e-6)


def _diverges(problem: Problem, weights: Array, errors: Array) -> str:
    entry = int(abs(weights * errors).argmax())
    return (
        f"The QoI does not converge: after {_PATIENCE} more refinements of the mesh, the error of "
        f"{problem.structure.label(entry)} is still {abs(errors[entry]):.2g}. The PDE may have no "
        "finite value for it, as for the stress at a corner or the value at a point load. Use an "
        "average over a small region, or allow a larger error."
    )
