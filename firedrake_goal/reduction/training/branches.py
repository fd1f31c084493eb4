"""Find out whether a model's value changes branch where its reduced model is to serve.

A reduced solve from the nearest snapshot is fast, but stays on that snapshot's branch. The model's
value is the solution that its own first guess leads to. Many models have further solutions that it
never leads to, and those do no harm. So reduced solves say where to look, and full ones decide.

Most training solves of a large model start from the reduced solution too. Where that is trusted,
each is solved again from the first guess, unless a reduced solve from there reaches it.
"""

from __future__ import annotations

import numpy as np

from ...codegen.dependencies import NotReducible
from ...data.structure import Array
from ..reduced_map import ReducedMap
from ..systems import Systems
from .learner import Learner
from .tolerance import IGNORED

# Each snapshot's branch is followed to this many neighbours, in this many steps.
_NEIGHBOURS, _STEPS = 3, 8
_SEVERAL = "the model has several solutions"
UNCERTAIN = f"{_SEVERAL}, and Newton's method wanders between them"


def require_start(systems: Systems) -> None:
    """Refuse unless a reduced solve can start where a full one does."""
    if not systems.context.levels.steady:
        raise NotReducible(f"{_SEVERAL} in one time step")
    if any(systems.systems[name].start is None for name in systems.nonlinear):
        raise NotReducible(f"{_SEVERAL}, and its first guess does not split")


def are_several(learner: Learner, reduced: ReducedMap) -> bool:
    """Tell whether continuation from one snapshot misses another, which is on a second branch."""
    names = learner.solver.systems.nonlinear
    if learner.from_start or not names:
        return False
    x, states = reduced.snapshots, reduced.record["guesses"]
    # Links to earlier snapshots connect them all, so one crosses each border between branches.
    distances = reduced.distances(x)
    links = [(i, j) for i in range(len(x)) for j in np.argsort(distances[i, :i])[:_NEIGHBOURS]]
    origins, ends = np.vstack([links, np.fliplr(links)]).T
    roots = states[origins]
    for share in np.linspace(0, 1, _STEPS + 1)[1:]:
        roots = reduced.roots(x[origins] + share * (x[ends] - x[origins]), roots)
    misses = roots - reduced.roots(x, states)[ends]
    for name in names:
        columns = learner.columns(name)
        gaps = np.linalg.norm(misses[:, columns], axis=1)
        for row in telling(_resolved(gaps, learner)):
            if learner.departure(name, ends[row], roots[row, columns]) > gaps[row] / 2:
                return True
    return False


def suspects(learner: Learner, points: Array) -> tuple[Array, Array]:
    """Return the points where the first guess seems to lead to another branch, the farthest last.

    Also return those of the warm snapshots that it is not seen to lead to. The basis that tells
    this also holds Newton's iterates, since the snapshots may all be zero.
    """
    systems = learner.solver.systems
    warm = np.reshape([s.x for s in learner.snapshots if s.is_warm], (-1, points.shape[1]))
    if learner.from_start or not (systems.nonlinear and systems.context.levels.steady):
        return points[:0], warm
    try:
        scout = learner.following_paths(points, warm=True)
        # Without a demand on the QoI, this is the roughest model.
        rough = scout.build(np.full(systems.problem.structure.size, IGNORED), nested=False)
    except NotReducible:
        return points[:0], warm
    nearest = rough.nearest(xs := np.vstack([points, warm]))
    own = rough.roots(xs, rough.record["guesses"][nearest])
    reached = rough.roots(xs, scout.first_iterates()[nearest], plain=True)
    gaps, of_warm = np.split(np.linalg.norm(reached - own, axis=1), [len(points)])
    return points[_resolved(gaps, scout)], warm[~(of_warm <= scout.truncation)]


def _resolved(gaps: Array, learner: Learner) -> Array:
    """Return the rows of those gaps between roots that the basis resolves, the widest last."""
    order = np.argsort(gaps)
    return order[gaps[order] > learner.truncation]


def telling(rows: Array) -> Array:
    """Return the two of some sorted rows that get full solves: a typical one, and the last."""
    return rows[np.unique([len(rows) // 2, len(rows) - 1])] if len(rows) else rows
