"""The levels that a scheme makes of some times."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...data.structure import Array
from ...runtime.errors import ModelError
from .scheme import BACKWARD_EULER, Scheme, Tableau

# Steps, and readings within a step, that differ by less than this share of it are the same.
ROUNDING = 1e-9
#: How many levels back the state before a level, or the guess for it, may reach.
DEPTH = 6
# A slope from a step that is this many times shorter is not used. Its round-off would grow so much.
_GROWTH = 10
_no_times = partial(np.zeros, 0)


@dataclass(frozen=True)
class Switches:
    """The times at which the input is not smooth.

    Attributes
    ----------
    jumps, corners
        Steps end there. After a jump the scheme starts afresh.
    passed
        Those that are too many for that. A step that holds one gets the input's means.
    moving
        Whether there are more, whose times are not known.
    """

    jumps: Array = field(default_factory=_no_times)
    corners: Array = field(default_factory=_no_times)
    passed: Array = field(default_factory=_no_times)
    moving: bool = False

    def __or__(self, other: Switches) -> Switches:
        return Switches(
            np.union1d(self.jumps, other.jumps),
            np.union1d(self.corners, other.corners),
            np.union1d(self.passed, other.passed),
            self.moving or other.moving,
        )

    def __bool__(self) -> bool:
        return bool(self.moving or self.jumps.size or self.corners.size or self.passed.size)


def slack(points: Any, times: Array) -> Any:
    """Return the round-off of some points of a grid. Times that differ by less are one time."""
    step = np.clip(np.searchsorted(times, points), 1, len(times) - 1)
    size = np.maximum(abs(points), abs(times[0]))
    return np.maximum(
        np.minimum(1e-12 * size, ROUNDING * (times[step] - times[step - 1])), least_slack(size)
    )


def least_slack(size: Any) -> Any:
    """Return the round-off of times of some size, however short the steps."""
    return 16 * np.spacing(size)


def with_points(times: Array, points: Array) -> Array:
    """Return a grid with more times: those of some sorted points that are inside it and new."""
    points = points[strictly_inside(times, points)]
    return np.union1d(times, points[np.diff(points, prepend=-np.inf) > slack(points, times)])


def strictly_inside(times: Array, points: Array) -> Array:
    """Tell which points lie within a step of a grid, and not at its ends."""
    apart = abs(points - times[_nearest(times, points)]) > slack(points, times)
    return apart & (times[0] < points) & (points < times[-1])


def _nearest(times: Array, points: Array) -> Array:
    return np.searchsorted((times[1:] + times[:-1]) / 2, points)


class TimeLevels:
    """The states of a trajectory: the first one, and then each stage of each step.

    A steady model has no `times` and one level, which is solved. If `halved`, a scheme with stages
    takes the first step, and each after a switch, in two halves. The error is largest there, and
    the second half has a slope to start from, so TR-BDF2 gives the state at the step's end.

    Attributes
    ----------
    grid, ends
        The given times, and those at which steps end.
    time, stage_time, dt
        For each level, the time of its state, and the ``t`` and ``dt`` of its residual. At a jump,
        ``t`` lies just before it.
    solved, shown
        The levels that have a residual, and those at the given times.
    even
        Whether all levels have one dt.
    """

    def __init__(
        self,
        times: Array | None,
        scheme: Scheme = BACKWARD_EULER,
        switches: Switches | None = None,
        halved: bool = True,
    ) -> None:
        self.steady, self.scheme, self.switches = times is None, scheme, switches or Switches()
        self.theta, self.stages = 1.0 if scheme.theta is None else scheme.theta, scheme.stages
        self.grid = self.ends = np.zeros(1) if times is None else times
        self.time, self.stage_time, self.dt = self.grid[:1], self.grid[:1], np.ones(1)
        self._fresh = self._first = np.zeros(0, bool)
        if times is not None:
            self._place(halved and self.stages > 1)
        self.count, self.even = len(self.time), not np.ptp(self.dt)
        self.solved = range(0 if self.steady else 1, self.count)
        self.shown = self.stages * np.searchsorted(self.ends, self.grid)

    def _place(self, halved: bool) -> None:
        switches, grid = self.switches, self.grid
        ends = with_points(grid, np.union1d(switches.jumps, switches.corners))
        rounding = slack(switches.jumps, grid)
        jumps = switches.jumps[
            abs(switches.jumps - switches.jumps.clip(*grid[[0, -1]])) <= rounding
        ]
        if halved:
            after = np.setdiff1d(
                np.r_[0, _nearest(ends, np.r_[jumps, switches.corners])], len(ends) - 1
            )
            ends = np.union1d(ends, (ends[after] + ends[after + 1]) / 2)
        self.ends, steps, at_jump = ends, _equalised(np.diff(ends)), _nearest(ends, jumps)
        #: Whether each step follows a jump or a far shorter step, and whether it takes no slope.
        self._fresh = np.isin(np.arange(len(steps)), at_jump)
        self._fresh |= np.r_[True, steps[1:] > _GROWTH * steps[:-1]]
        rough = self.steps_with(switches.passed) | switches.moving
        self._first = self._fresh | rough | np.r_[False, rough[:-1]]
        time = ends[:-1, None] + steps[:, None] * self._each(lambda tableau: tableau.nodes)
        time[:, -1] = ends[1:]
        dt = (steps[:, None] * self._each(lambda tableau: tableau.lengths)).ravel()
        self.time, self.dt = np.r_[ends[0], time.ravel()], np.r_[dt[0], dt]
        self.stage_time = self.time - (1 - self.theta) * self.dt
        just_before = np.minimum(jumps, ends[at_jump]) - slack(jumps, ends)
        np.minimum.at(self.stage_time, self.stages * at_jump, just_before)
        self.stage_time[0] = ends[0]

    def _each(self, of: Callable[[Tableau], Array], steps: Any = slice(None)) -> Array:
        """Return something of the tableau of each of some steps, as rows."""
        return np.where(self._first[steps, None], of(self.scheme.first), of(self.scheme.later))

    @property
    def changes(self) -> float:
        """The share of the levels whose dt is not that of the level before."""
        return (1 + int(np.count_nonzero(np.diff(self.dt)))) / self.count

    def from_rest(self) -> TimeLevels:
        """Return the same levels, of which the first is solved too: it is a steady state."""
        levels = copy.copy(self)
        levels.solved = range(self.count)
        return levels

    def steps_with(self, points: Array) -> Array:
        """Tell which steps have any of some sorted points strictly inside them."""
        rounding = slack(self.ends, self.ends)
        before_end = np.searchsorted(points, (self.ends - rounding)[1:])
        return before_end > np.searchsorted(points, (self.ends + rounding)[:-1], "right")

    def within_step(self, shares: Any) -> Array:
        """Return for each level the time at a share of its step, which may differ by stage."""
        shares = np.broadcast_to(shares, self.stages)
        times = np.outer(self.ends[:-1], 1 - shares) + np.outer(self.ends[1:], shares)
        return np.r_[self.ends[0], times.ravel()]

    def inside_step(self, side: int) -> Array:
        """Return for each level the start (0) or the end (1) of its step, moved in by round-off."""
        times = self.within_step(side)
        times[1:] += (2 - 4 * side) * slack(times[1:], self.ends)
        return times

    @cached_property
    def history(self) -> Array:
        """For each level, the weights of the `DEPTH` levels before it in ū, the latest first."""
        band = np.zeros((self.count, DEPTH))
        for stage in range(self.stages):
            rows = band[1 + stage :: self.stages]
            rows[:, : stage + 1] = self._each(lambda t, i=stage: t.history[i, i::-1])  # type: ignore[misc]
        # The slope at the start of a step is that of the last level before it.
        slopes = _slopes(band, self.dt)[: -1 : self.stages]
        carried = np.diff(self.ends)[:, None] * self._each(lambda tableau: tableau.carried)
        for stage in range(self.stages - 1):
            band[1 + stage :: self.stages, stage:] += (
                carried[:, [stage]] * slopes[:, : DEPTH - stage]
            )
        return band

    @cached_property
    def guesses(self) -> Array:
        """The same for Newton's first guess, which continues the last two slopes."""
        level, band = np.arange(self.count), self.history.copy()
        fresh = np.maximum.accumulate(np.where(self._fresh, np.arange(len(self._fresh)), 0))
        # A slope that reads the state at a jump, or the first one, says nothing of the next.
        oldest = level - DEPTH + np.argmax(band[:, ::-1] != 0, axis=1)
        smooth = oldest > self.stages * np.r_[self.count, fresh.repeat(self.stages)]
        one = level[smooth & np.roll(smooth, 1)]
        two = level[smooth & np.roll(smooth, 1) & np.roll(smooth, 2)]
        slopes, reach = _slopes(band, self.dt), np.zeros(self.count)
        # The times themselves may be equal, in a step as short as their round-off.
        shares = self._each(lambda tableau: np.diff(tableau.nodes, prepend=0))
        gaps = np.r_[0, (np.diff(self.ends)[:, None] * shares).ravel()]
        reach[two] = gaps[two] / gaps[two - 1]
        band[one] += (self.dt * (1 + reach))[one, None] * slopes[one - 1]
        band[two, 1:] -= (self.dt * reach)[two, None] * slopes[two - 2, :-1]
        band[np.setdiff1d(level[1:], one)] = np.eye(1, DEPTH)
        return band

    def sources(self, level: int, guess: bool = False) -> list[tuple[int, float]]:
        """Return the levels that make up ū or the `guess` of a level, with weights of sum 1."""
        weights = (self.guesses if guess else self.history)[level].tolist() if level else []
        return [(level - back, weight) for back, weight in enumerate(weights, 1) if weight]

    def before(self, u: Any, level: int, guess: bool = False) -> Any:
        """Return the sum of the `sources` in a trajectory, or None for level 0."""
        sources = self.sources(level, guess)
        if len(sources) > 1:
            return sum(weight * u[source] for source, weight in sources)
        return u[level - 1] if sources else None

    def pass_back(self, gradients: Any, level: int, gradient: Any) -> None:
        """Add a gradient in the state before `level` to `gradients`: `before`, transposed."""
        for source, weight in self.sources(level):
            gradients[source] += weight * gradient

    @cached_property
    def before_matrix(self) -> sp.csr_array:
        """The strictly lower triangular matrix of `before`."""
        rows, back = np.nonzero(self.history)
        places = rows, rows - 1 - back
        return sp.csr_array((self.history[rows, back], places), shape=(self.count, self.count))

    def at(self, times: Array) -> sp.csr_array:
        """Return the weights of the levels in the value at each of some times."""
        position = self._position(times)
        step = np.minimum(position.astype(int), len(self.ends) - 2)
        share = position - step
        weights = self._each(lambda tableau: tableau.value(share), step)
        rough = (self._first & ~self._fresh)[step]
        # A moving switch may lie between the stages, where only a convex mean cannot overshoot.
        first = self.scheme.first
        weights[rough] = (first.joined if self.switches.moving else first.advanced)(share[rough])
        whole = share % 1 == 0
        weights[whole] = np.eye(self.stages + 1)[self.stages * share[whole].astype(int)]
        return self._matrix(np.arange(len(step)), step, weights)

    def average(self, starts: Array, ends: Array) -> sp.csr_array:
        """Return the weights of the levels in the average over each of some windows."""
        start, end = self._position(starts), self._position(ends)
        if np.any(end <= start):
            raise ModelError("A TimeAverage has a window too short to tell from an instant.")
        row, step = spans(np.floor(start), np.ceil(end) - 1)
        low, high = (np.clip(bound[row] - step, 0, 1) for bound in (start, end))
        weights = self._each(lambda tableau: tableau.integral(high) - tableau.integral(low), step)
        weights *= np.diff(self.ends)[step, None]
        return self._matrix(row, step, weights / np.bincount(row, weights.sum(axis=1))[row, None])

    def _matrix(self, rows: Array, steps: Array, weights: Array) -> sp.csr_array:
        """Return the sum of some rows of weights, each for the start and the stages of a step."""
        entry, stage = np.nonzero(weights)
        places = rows[entry], self.stages * steps[entry] + stage
        return sp.csr_array((weights[entry, stage], places), shape=(rows[-1] + 1, self.count))

    def _position(self, times: Array) -> Array:
        """Return times as fractional numbers of steps."""
        position = np.interp(times.ravel(), self.ends, np.arange(len(self.ends)))
        whole = np.round(position)
        return np.where(np.abs(position - whole) < ROUNDING, whole, position)

    def where(self, level: int) -> str:
        """Return the words that place `level` in a message."""
        if self.steady:
            return ""
        what = "in the step to" if level else "for the steady state at the start"
        return f" {what} time t={self.ends[-(-level // self.stages)]:g}"


def _equalised(steps: Array) -> Array:
    """Make steps that differ by round-off equal to the last bit, so that they share a matrix."""
    sizes, index = np.unique(steps, return_inverse=True)
    group = np.cumsum(np.r_[False, np.diff(sizes) > ROUNDING * sizes[1:]])[index]
    return (np.bincount(group, steps) / np.bincount(group))[group]


def _slopes(history: Array, dt: Array) -> Array:
    """Return the weights of each level and of those before it in that level's ``u_t``."""
    return np.column_stack([np.ones(len(dt)), -history[:, :-1]]) / dt[:, None]


def spans(first: Array, last: Array) -> tuple[Array, Array]:
    """Return each pair of a row and an integer from that row's `first` to its `last`."""
    counts = (last - first + 1).astype(int)
    row = np.repeat(np.arange(len(counts)), counts)
    return row, np.arange(len(row)) + (first.astype(int) + counts - np.cumsum(counts))[row]
