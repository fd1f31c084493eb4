"""Find steps that resolve a solution, by step doubling.

See E. Hairer, S. P. Nørsett and G. Wanner, Solving Ordinary Differential Equations I, section II.4.
Steps are the model's own, cut in two as often as it takes. So they have few sizes, and those for
several sets of values fit into each other.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from ...data.structure import Array
from ...model.declaration import require_room
from ...model.time.levels import Switches, TimeLevels
from ...runtime.errors import ModelError, SolveError
from .equation import Equation
from .linearisation import LastStep

#: The most steps that are chosen.
MOST_STEPS = 1_000_000
_FEWER = "Pass TimeGrid a larger `tolerance`, an earlier `end`, or a `step`."
# It marches again if a field varies by less than this share of what was assumed.
_OVERSTATED = 0.1
#: A field is followed until it has decayed to this share of its largest size.
DECAYED = 1e-12
# An L-stable step over many periods damps them all, however it is halved. So a step from a jump
# is also tried at these shares of its length.
_SHORTER = 64.0 ** -np.arange(1, 5)
# The shortest step, as a share of the time that it starts at, or else of the whole.
_SHORTEST, _SHORTEST_FIRST = 1e-12, 1e-24
# From this many steps on, their number is foretold whenever it has doubled.
_FORETOLD = 512


def require_steps(count: float, equation: Equation) -> None:
    """Refuse a number of chosen steps that is past the limit, or that memory cannot hold."""
    require_room(int(min(count, 1e18)), equation.levels.stages, equation.dofs.space, _FEWER)
    if count > MOST_STEPS:
        raise ModelError(
            f"{equation.title} would need about {count:.2g} time steps for its tolerance, and at "
            f"most {MOST_STEPS:,} are chosen, since memory holds every one. {_FEWER}"
        )


@lru_cache(maxsize=2048)
def _levels_of(whole: TimeLevels, times: tuple[float, ...], last: float) -> TimeLevels:
    """Return the levels of a try, whose residual ends at `last`. Other values try the same."""
    rough = Switches(passed=whole.switches.passed, moving=whole.switches.moving)
    levels = TimeLevels(np.array(times), whole.scheme, rough, halved=False)
    levels.stage_time[-1] = last
    return levels


class March:
    """One pass of a model through time, at the parameters `mu`.

    The error of a step is at most `local_error` of how much its field varies.

    Attributes
    ----------
    times
        The ends of the steps. The solution was found with each cut in two.
    errors
        For each step, by how much the state differs if it is not cut.
    """

    def __init__(self, equation: Equation, mu: Array, local_error: float = 1e-3) -> None:
        self._local_error = local_error
        self._equation, self._mu, self._levels = equation, mu, equation.levels
        context, self._dofs = equation.context, equation.dofs
        self._measured = context.by_unknown(context.step.stepping.differential)
        self._data = equation.data(mu)
        self._first = self._data[0]
        if 0 in self._levels.solved:
            self._first = equation.solve_step(mu, 0, self._first, None)
        shown = self._levels.shown
        self._input_times = dict(
            zip(self._levels.grid, self._levels.stage_time[shown], strict=True)
        )
        self._least, self._variation = self._rough_variation()
        #: Why the last solve failed, if none has passed since.
        self._cause = ""
        try:
            assert context.step.inputs
            landmarks = context.step.inputs.landmarks(
                mu, lambda count: require_steps(count, equation)
            )
            seen = self._run(landmarks, may_grow=True)
            # A long step that ends on a narrow peak overstates the variation.
            while (np.maximum(seen, self._least) < _OVERSTATED * self._variation).any():
                self._variation = np.max(
                    [seen, self._least, self._local_error * self._variation], axis=0
                )
                seen = self._run(landmarks, may_grow=False)
                self._least = np.where(seen > 0, self._least, self._variation)
        finally:
            context.symbols.use(self._levels)

    def _rough_variation(self) -> tuple[Array, Array]:
        """Return for each field the variation that is round-off, and that on the longest steps."""
        with suppress(SolveError):
            u = self._equation.solve(self._mu)
            step = LastStep(self._equation.linearise(self._mu, u))
            least = step.least_variation(abs(u).max(axis=0))
            return least, np.max([least, *(self._norms(level - u[0]) for level in u)], axis=0)
        return (np.zeros(len(self._dofs.fields)),) * 2

    def _norms(self, values: Array) -> Array:
        # A field without a time derivative follows from the others, and may hold an impulse.
        with np.errstate(over="ignore"):
            return self._dofs.field_norms(values * self._measured)

    def _run(self, landmarks: Array, may_grow: bool) -> Array:
        """March from the start, and return how much each field varied.

        The variation sets the scale of the errors. If it `may_grow`, failed steps add to it too.
        """
        self.times, self.errors, self._may_grow = [self._levels.grid[0]], list[Array](), may_grow
        levels, u, longest, seen = self._levels, self._first, math.inf, 0 * self._variation
        self._size = self._peak = self._norms(u)
        waiting, span = levels.grid[:0:-1].tolist(), np.ptp(levels.grid)
        jumps = {self.times[0], *(t for t, seen in self._input_times.items() if seen < t)}
        while waiting:
            start, end = self.times[-1], waiting[-1]
            step = end - start
            if step > longest:
                waiting.append((start + end) / 2)
                continue
            probes = landmarks[slice(*np.searchsorted(landmarks, [start, end]))]
            probes = np.r_[probes, start + step * _SHORTER[: len(_SHORTER) * (start in jumps)]]
            shortest = max(_SHORTEST * abs(start), _SHORTEST_FIRST * span)
            try:
                state, error, excess = self._try(u, start, end)
                passed = excess <= 1 and all(
                    self._try(u, start, time)[2] <= 1 for time in probes[probes > start + shortest]
                )
            except SolveError as refusal:
                passed, self._cause = False, f" {refusal}"
            if passed:
                u, self._cause, self._size = state, "", self._norms(state)
                seen, self._peak = np.maximum(
                    [seen, self._peak], [self._norms(u - self._first), self._size]
                )
                self._variation = np.maximum(self._variation, seen)
                self._accept(waiting.pop(), error)
                allowed = 0.9 * step * max(excess, 1e-100) ** (-1 / (levels.scheme.order + 1))
                longest = max(0.6 * step, min(allowed, max(4 * step, longest)))
            elif (longest := 0.6 * step) < shortest:
                cause = f"it blows up, or cannot be continued, near the time t={start:.4g}"
                failure = self._equation.context.failure(self._mu, "solution", cause)
                raise SolveError(f"{failure}{self._cause}")
        return seen

    def _accept(self, end: float, error: Array) -> None:
        self.times.append(end)
        self.errors.append(error)
        if (count := len(self.errors)) >= _FORETOLD and count.bit_count() == 1:
            # The time is taken to grow as a power of the number of steps, and at least as fast.
            middle, now, whole = (
                np.r_[self.times[count // 2], end, self._levels.grid[-1]] - self.times[0]
            )
            require_steps(
                2 * count * (whole / now) ** (1 / max(1, math.log2(now / middle))), self._equation
            )

    def _try(self, u: Array, start: float, end: float) -> tuple[Array, Array, float]:
        """Return the state after two half steps, its change by one whole step, and how large."""
        halves, whole = (self._advance(u, np.linspace(start, end, count)) for count in (3, 2))
        if self._may_grow:
            self._variation = np.fmax(self._variation, self._norms(halves - self._first))
        self._size = np.fmax(self._size, size := self._norms(halves))
        # A field that decays is followed on its own scale.
        left = np.divide(
            self._size, self._peak, out=np.ones_like(size), where=self._size < self._peak
        )
        error = (whole - halves) * self._measured
        scales = self._variation * np.where(self._variation > self._least, left.clip(DECAYED), 1)
        allowed = np.maximum(self._local_error * scales, 1e-10 * size)
        excess = self._norms(error) / np.maximum(allowed, np.finfo(float).tiny)
        return halves, error, float(np.nan_to_num(excess.max(), nan=np.inf))

    def _advance(self, u: Array, times: Array) -> Array:
        # At a jump, the last stage must see the input as the model's own level there does.
        equation, seen = self._equation, self._input_times.get(times[-1], times[-1])
        levels = _levels_of(self._levels, tuple(times), seen)
        equation.context.symbols.use(levels)
        states = [u]
        for n, data in zip(levels.solved, self._prescribed(levels), strict=True):
            before, last = levels.before(states, n), states[-1]
            states.append(equation.solve_step(self._mu, n, data, before, None, last, last))
        return states[-1]

    def _prescribed(self, levels: TimeLevels) -> Array:
        if self._equation.context.step.is_tabulated:
            return self._interpolated(levels.stage_time[1:])
        return self._equation.essential.values(self._mu, within=levels.solved)[1:]

    @cached_property
    def _interpolated(self) -> Any:
        return make_interp_spline(self._levels.stage_time[1:], self._data[1:], k=1)
