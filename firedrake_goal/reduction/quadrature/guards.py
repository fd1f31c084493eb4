"""Find the quadrature points where a term would first switch on.

A sink ``max_value(T - Tc, 0)`` that is off in all snapshots leaves no trace in a fitted rule, so
both nested models would miss it alike. The small model's rule therefore also holds the points where
each switch, and each state, is nearest to its extremes. Once the term acts there, the two disagree.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from ufl import classes as c

from ...codegen.dependencies import Dependencies
from ...codegen.pointwise import Pointwise
from ...data.structure import Array
from ..integrands import Integrand

# The most guards for the states of an integral, and for each of its first two switches.
_STATE_GUARDS, _SWITCH_GUARDS = 4, 24
# The weight of a guard, and of all together, as shares of the domain. A smaller weight would not
# change the solution enough to show.
_WEIGHT, _TOTAL_WEIGHT = 0.02, 0.15
# Values that differ by this share of their range are a tie, as on a plateau or by symmetry.
_TIE = 1e-6


def _margins(node: Any, side: str | None, seen: set[Any]) -> Iterator[Any]:
    """Yield the scalar expressions whose signs choose between the branches of a node."""
    if (node, side) in seen:
        return
    seen.add((node, side))
    operands, margin = node.ufl_operands, None
    if isinstance(node, c.LT | c.LE | c.GT | c.GE | c.MinValue | c.MaxValue):
        margin = operands[0] - operands[1]
    elif isinstance(node, c.Abs) and not node.ufl_shape and not node.ufl_free_indices:
        margin = operands[0]
    if margin is not None:
        yield margin(side) if side else margin
    for operand in operands:
        yield from _margins(operand, node.side() if isinstance(node, c.Restricted) else side, seen)


class Switches:
    """The switches of an integral that move with the states, the parameters or the time."""

    def __init__(self, integrand: Integrand, integral: Any, symbols: Sequence[Any]) -> None:
        self._integrand, whole = integrand, integrand.function
        states = [placeholder for placeholder, _ in whole.states]
        moves = Dependencies([*states, *symbols], fields=states)
        found = _margins(integral.integrand(), None, set())
        margins = [m for m in dict.fromkeys(found) if moves(m) and not moves.is_uniform(m)]
        self.count = len(margins)
        if margins:
            self._function = function = Pointwise(
                integrand.context.dofs.comm, margins, states, symbols
            )
            self._known = integrand.points.evaluator(function.known)()

    def _values(self, points: Array, w: Array, scalars: Array) -> Array:
        """Return each switch's margin and each state's value, from the integrand's own inputs."""
        whole = self._integrand.function
        rows = [row for row, (_, slot) in zip(w, whole.states, strict=True) if not slot.order]
        if self.count:
            function = self._function
            states = w[[whole.states.index(state) for state in function.states]]
            own = scalars[[whole.scalars.index(scalar) for scalar in function.scalars]]
            rows = [*function(states, self._known[:, points], own), *rows]
        return np.reshape(rows, (len(rows), w.shape[1]))

    def guards(self, points: Array, samples: Iterable[tuple[Array, Array]]) -> Array:
        """Return a weight for each of some points. It is zero but for the guards of some inputs."""
        comm, weights = self._integrand.context.dofs.comm, self._integrand.weights
        most = _STATE_GUARDS + _SWITCH_GUARDS * min(2, self.count)
        chosen = _guard_points(comm, (self._values(points, w, s) for w, s in samples), most)
        count, measure = comm.allreduce(np.array([len(chosen), weights.sum()]))
        guards = np.zeros(len(points))
        guards[chosen] = measure * min(_WEIGHT, _TOTAL_WEIGHT / max(count, 1))
        return guards


def _guard_points(comm: Any, samples: Iterator[Array], most: int) -> Array:
    """Return a few points of this rank, among which each row of each sample has its extremes."""
    near = []
    for rows in samples:
        for row in (*rows, *-rows):
            ends = np.max(comm.allgather([row.max(initial=-np.inf), -row.min(initial=np.inf)]), 0)
            if 0 < ends.sum() < np.inf:
                near.append(np.flatnonzero(row >= ends[0] - _TIE * ends.sum()))
    chosen: list[int] = []
    for _ in range(most):
        votes = np.bincount(np.concatenate([np.zeros(0, int), *near]), minlength=1)
        best = comm.allgather(int(votes.max()))
        if not max(best):
            break
        owner, point = int(np.argmax(best)), int(votes.argmax())
        covered = comm.bcast([point in points for points in near], root=owner)
        chosen += [point] * (comm.rank == owner)
        near = [points for points, done in zip(near, covered, strict=True) if not done]
    return np.array(chosen, int)
