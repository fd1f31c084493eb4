"""Check that the posterior on the user's mesh and steps is that of the PDE.

The errors are measured at the centre of each of the heaviest modes, and taken to be the same
throughout it. A mode is judged in its own standard deviations.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..bayes.accuracy import LARGEST_SHIFT
from ..data.structure import Array
from ..estimation.discretisation import PARTS, not_measured
from . import moves
from .moves import Move
from .result import Centre, Draws, Finding, Maximum, Result

# The moves that a warning lists.
_NAMED = 6


@dataclass(frozen=True)
class Effect:
    """What removing the errors of the mesh and the steps would do to the posterior."""

    #: The largest move of a mean from each part, which is NaN if that could not be measured.
    mesh: float
    steps: float
    #: The moves from all that could be measured.
    moves: list[Move]
    #: From ``"space"`` or ``"time"`` to why that part could not be measured.
    obstacles: Mapping[str, str]

    @property
    def largest(self) -> float:
        """The largest move from either part, or from both together."""
        return float(np.nanmax([self.mesh, self.steps, moves.largest(self.moves)]))


def check(draws: Draws) -> Finding:
    """Judge the means of the parameters, and of the entries of the QoI that have no data."""
    return _finding(draws, on_draws(draws))


def check_maximum(maximum: Maximum) -> Finding:
    """Judge the parameters by the Gaussian at each mode."""
    return _finding(maximum, _effect(maximum, lambda c: partial(moves.at_mode, maximum.priors, c)))


def on_draws(draws: Draws) -> Effect | None:
    """Return the effect on some draws, or None if the user chose to ignore it."""
    return _effect(draws, lambda c: partial(moves.of_draws, draws, draws.about(c), c))


def _effect(
    result: Result, response: Callable[[Centre], Callable[[Array], list[Move]]]
) -> Effect | None:
    if result.discretisation == "ignore":
        return None
    obstacles: dict[str, str] = {}
    sizes, worst = dict.fromkeys(PARTS, 0.0), list[Move]()
    for centre in result.centres():
        respond, (errors, own_obstacles) = response(centre), centre.errors()
        obstacles = own_obstacles | obstacles
        parts = {k: part for k, part in errors.items() if k not in own_obstacles and part.any()}
        each = {key: respond(part) for key, part in parts.items()}
        for key, found in each.items():
            sizes[key] = max(moves.largest(found), sizes[key])
        both = respond(np.add(*parts.values())) if len(parts) > 1 else sum(each.values(), [])
        worst = max(both, worst, key=moves.largest)
    sizes |= dict.fromkeys(obstacles, math.nan)
    return Effect(sizes["space"], sizes["time"], worst, obstacles)


def _finding(result: Result, effect: Effect | None) -> Finding:
    if effect is None:
        return Finding()
    size = moves.largest(effect.moves)
    return Finding(
        unmeasured(effect.obstacles),
        _bias(effect, result.discretisation == "refine") if size > LARGEST_SHIFT else None,
        discretisation_shift=math.nan if effect.obstacles else size,
    )


def _bias(effect: Effect, refined: bool) -> str:
    ranked = sorted(effect.moves, key=lambda move: -move.size)
    named = [move.text for move in ranked[:_NAMED] if move.size > LARGEST_SHIFT]
    others = sum(move.size > LARGEST_SHIFT for move in ranked[_NAMED:])
    return (
        "The posterior is not that of the PDE: removing the error of the discretisation would move "
        f"a mean by about {ranked[0].size:.2g} standard deviations. Roughly, it would move "
        f"{', '.join(named)}{f', and {others} more' * bool(others)}. "
        + advice(effect.mesh, effect.steps, refined)
    )


def advice(mesh: float, steps: float, refined: bool) -> str:
    """Say which part is to blame for a bias and what to do, given the size of each or NaN.

    `refined` says that ``discretisation="refine"`` has had its turn.
    """
    refinable = not np.isnan([mesh, steps]).any()
    mesh, steps = np.nan_to_num([mesh, steps], posinf=math.inf)
    # A part is cleared if it would pass alone, and is small beside the other.
    if steps <= min(LARGEST_SHIFT, mesh / 2):
        blame, remedy = "The mesh is", "a finer mesh or a higher degree"
    elif mesh <= min(LARGEST_SHIFT, steps / 2):
        blame, remedy = "The time steps are", "shorter steps"
    else:
        blame = f"Both the mesh ({mesh:.2g}) and the time steps ({steps:.2g}) are"
        remedy = "a finer mesh and shorter steps"
    if refined:
        return f"{blame} to blame, even after refinement. Start from {remedy}."
    offer = 'Pass `discretisation="refine"`, or take' if refinable else "Take"
    return f"{blame} to blame. {offer} {remedy}."


def unmeasured(obstacles: Mapping[str, str]) -> str | None:
    """Return the warning for the parts that could not be measured, if there are any."""
    remedy = 'Compare with a finer run, and then pass `discretisation="ignore"`.'
    return " ".join([*not_measured(obstacles), remedy]) if obstacles else None
