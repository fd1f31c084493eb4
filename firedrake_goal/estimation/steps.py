"""Choose the time steps for the error of the QoI.

A march finds steps that resolve the solution. The adjoint then says which of them matter to the
QoI, and those are cut shorter (Y. Cao and L. Petzold, SIAM J. Sci. Comput. 26 (2004) 359). At last
all steps are halved until the QoI settles, so its error is measured and not only foretold.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.ndimage import maximum_filter1d

from ..bayes.accuracy import tables
from ..data.structure import Array
from ..fem.solvers.equation import Equation
from ..fem.solvers.marching import DECAYED, March, require_steps
from ..model.time.timegrid import halved
from ..runtime.errors import SolveError
from .problem import Problem
from .roundoff import SOLVER_ERROR

# An entry's size is at least this share of its values at about the same time, so that it may be
# zero, and this share of the largest of its kind, unless the whole field is that small by then.
_NEARBY, _OF_LARGEST = 0.3, 0.01
# With a direct solver, a component's size is at least this share of its field's.
_OF_FIELD = 1e-4
# Those times, as multiples of its own. They are irrational, so an oscillation shows in some.
_MULTIPLES = 2.0 ** np.outer([-1, 1], [1 / 2, 1 / 3, 1 / 7]).ravel()
# The random sums of the entries that get an adjoint.
_ADJOINTS = 2
# Near a moving switch, steps shrink to this share of their distance from it, down to these shares
# of the whole time and of the time between two switches.
_GRADING, _AT_SWITCH, _IN_PULSE = 1 / 3, 2e-4, 1e-2


class StepChoice:
    """Chooses steps for a problem whose `TimeGrid` has none.

    Parameters
    ----------
    problem
        The problem. No step that is chosen passes over an end of its own steps.
    limits
        An absolute tolerance for each entry. Where it is NaN, the grid's relative one holds.
    on_solve
        Called for each solve of the fine model.
    across
        Joins the members of an ensemble, which must all take the same steps.
    """

    def __init__(
        self,
        problem: Problem,
        limits: Array | float = np.nan,
        on_solve: Callable[[], None] = lambda: None,
        across: Any = MPI.COMM_SELF,
    ) -> None:
        self._limits, self._on_solve, self._across = limits, on_solve, across
        self._given, self._order = problem, problem.fine.levels.scheme.order
        self._problem = problem.for_marching()

    def rough(self, mus: Sequence[Array]) -> Problem:
        """Return the problem on steps that just resolve its solutions, with no test of the QoI."""
        found = _where_solved(lambda mu: [march.times for march in self._marches(mu)], mus)
        return self._problem.on(self._across.bcast(np.unique(np.concatenate([*chain(*found)]))))

    def _marches(self, mu: Array) -> list[March]:
        self._on_solve()
        with self._problem.working():
            return [March(equation, mu) for equation, _ in _models(self._problem)]

    def choose(
        self, mus: Sequence[Array], tests: Sequence[Array] = (), slopes: bool = False
    ) -> Problem:
        """Return the problem on steps that are planned for `mus`, and that also serve `tests`.

        Parameters at which there is no solution are left out, unless that leaves none. With
        `slopes`, the steps also serve the derivatives in the times of switches.
        """
        plans = _where_solved(lambda mu: (mu, self._plan(mu)), mus)
        points, times = [mu for mu, _ in plans], reduce(np.union1d, [own for _, own in plans])
        for mu in points if slopes else ():
            times = _towards(times, self._moving_switches(mu))
        problem = self._problem.on(self._across.bcast(times))
        values = [self._values(problem, mu) for mu in points]
        for index, mu in enumerate(tests):
            try:
                values.append(self._values(problem, mu))
            except SolveError:  # The steps may be too long for Newton's method there.
                return self.choose([*mus, mu], [*tests[:index], *tests[index + 1 :]])
        return self._settled(problem, [*points, *tests], values)

    def confirm(self, times: Array, mus: Sequence[Array]) -> Problem:
        """Put the `times` of an earlier choice to its last test, and halve them until they pass."""
        problem = self._problem.on(times[::2])
        return self._settled(problem, [*mus], [self._values(problem, mu) for mu in mus])

    def _moving_switches(self, mu: Array) -> Array:
        found = []
        with self._problem.working():
            for model in self._problem.traced.models:
                assert model.inputs
                found.append(model.inputs.moving_switches(mu))
        return np.concatenate(found)

    def _settled(self, problem: Problem, mus: list[Array], values: list[Array]) -> Problem:
        gain, last = 2**self._order, np.inf
        while True:
            problem = problem.on(halved(problem.fine.levels.grid))
            found = [self._change(problem, *pair) for pair in zip(mus, values, strict=True)]
            values = [own for own, _ in found]
            if (excess := self._across.bcast(max(change for _, change in found)) / (gain - 1)) <= 1:
                return problem
            # The steps that it takes can be foretold only once the error falls with its order.
            growth = excess ** (1 / self._order) if 0.5 < last / excess / gain < 2 else 2
            require_steps((len(problem.fine.levels.grid) - 1) * max(2, growth), problem.fine)
            last = excess

    def excess(self, mus: Sequence[Array]) -> float:
        """Return the largest error of the problem's own steps at some parameters, in tolerances."""
        finer, found = self._given.on(halved(self._given.fine.levels.grid)), [0.0]
        for mu in mus:
            with suppress(SolveError):
                found.append(self._change(finer, mu, self._values(self._given, mu))[1])
        return self._across.bcast(max(found)) / (1 - 0.5**self._order)

    def _change(self, problem: Problem, mu: Array, before: Array) -> tuple[Array, float]:
        """Return each model's QoI, and its largest change from `before`, in tolerances."""
        found = [self._tolerances(problem, mu, model) for model in range(len(before))]
        values, tolerances = (np.array([own[k] for own in found]) for k in (0, 1))
        return values, float(abs((values - before) / tolerances).max())

    def _solution(self, problem: Problem, mu: Array, model: int) -> Array:
        if model:
            return problem.coarse_solution(mu)
        if not problem.has_solved(mu):
            self._on_solve()
        return problem.linearisation_point(mu).u

    def _values(self, problem: Problem, mu: Array) -> Array:
        with problem.working():
            models = enumerate(_models(problem))
            return np.array(
                [qoi.apply(mu, self._solution(problem, mu, i)) for i, (_, qoi) in models]
            )

    def _plan(self, mu: Array) -> Array:
        """Return steps that should meet the tolerances at `mu` once they are halved."""
        grids = []
        for model, march in enumerate(self._marches(mu)):
            problem = self._problem.on(halved(np.array(march.times)))
            _, own, slopes = self._tolerances(problem, mu, model)
            with problem.working():
                step = _models(problem)[model][0].linearise(mu, self._solution(problem, mu, model))
                errors = _effects(step, march.errors, slopes, own)
            grids.append(self._graded(np.array(march.times), errors))
        return reduce(np.union1d, grids)

    def _graded(self, times: Array, errors: Array) -> Array:
        """Cut the steps so that all add the same error, which takes the fewest."""
        order = self._order
        # An error that is zero by chance says little.
        shares = maximum_filter1d(errors, 3) ** (1 / (order + 1))
        pieces = np.maximum(shares * (shares.sum() / 2**order) ** (1 / order), 1)
        require_steps(2 * pieces.sum(), self._problem.fine)
        cuts = np.rint(np.log2(pieces))
        while cuts.any():
            times, cuts = (
                halved(times, cuts > 0),
                np.repeat(np.maximum(cuts - 1, 0), 1 + (cuts > 0)),
            )
        return times

    def _tolerances(self, problem: Problem, mu: Array, model: int) -> tuple[Array, Array, Any]:
        """Return one model's QoI, its tolerances, and its Jacobian."""
        equation, qoi = _models(problem)[model]
        with problem.working():
            u = self._solution(problem, mu, model)
            values, slopes = qoi.apply(mu, u), qoi.jacobian(mu, u)
        assert problem.discretisation.grid and problem.discretisation.grid.tolerance
        sizes, reach = _sizes(equation, u, values, slopes), _reach(equation, u, slopes)
        for table in tables(problem.structure):
            largest = np.minimum(sizes[table].max(axis=0), reach[table])
            sizes[table] = np.maximum(sizes[table], _OF_LARGEST * largest)
        relative = problem.discretisation.grid.tolerance * sizes
        least = SOLVER_ERROR * np.maximum(reach, abs(values)) + np.finfo(float).tiny
        return (
            values,
            np.fmax(np.where(np.isnan(self._limits), relative, self._limits), least),
            slopes,
        )


def _where_solved[T](compute: Callable[[Array], T], mus: Sequence[Array]) -> list[T]:
    """Return the results at those parameters that have a solution. There must be one."""
    found, failures = [], []
    for mu in mus:
        try:
            found.append(compute(mu))
        except SolveError as failure:
            failures.append(failure)
    if not found:
        raise failures[0]
    return found


def _towards(times: Array, switches: Array) -> Array:
    """Grade a grid towards some switches. The QoI is linear in a switch's time within a stage."""
    switches = np.r_[-np.inf, np.unique(switches), np.inf]
    # The derivative in the time of a pulse is the difference of those in its two ends.
    shortest = min(_AT_SWITCH * np.ptp(times), _IN_PULSE * np.diff(switches).min())
    shortest = max(shortest, 1e-12 * abs(times).max())
    while True:
        after = np.searchsorted(switches, times[:-1])
        gaps = np.minimum(times[:-1] - switches[after - 1], switches[after] - times[1:])
        if not (long := np.diff(times) > np.maximum(_GRADING * gaps, shortest)).any():
            return times
        times = halved(times, long)


def _models(problem: Problem) -> list[tuple[Equation, Any]]:
    """Return the fine model and any coarse one, each with its QoI."""
    coarse = [(problem.coarse, problem.coarse_qoi)] if problem.coarse else []
    return [(problem.fine, problem.qoi), *coarse]


def _sizes(equation: Equation, u: Array, values: Array, slopes: Any) -> Array:
    """Return what each entry's error is relative to: its size, or its change if that is less.

    Its values at other times come from the trajectory run faster or slower, to first order.
    """
    elapsed = equation.levels.time - equation.levels.time[0]
    others = np.searchsorted(elapsed, np.outer(np.r_[0, _MULTIPLES], elapsed)).clip(max=len(u) - 1)
    changes = equation.dofs.sum(np.array([slopes @ (u[rows] - u).ravel() for rows in others]))
    nearby = _NEARBY * abs(values + changes[1:]).max(axis=0)
    return np.minimum(np.maximum(abs(values), nearby), abs(changes).max(axis=0))


def _reach(equation: Equation, u: Array, slopes: Any) -> Array:
    """Return how far each entry moves if each unknown does by its component's size at that time.

    A component of a vector may be zero but for the solver's error in the others.
    """
    dofs, share = equation.dofs, _OF_FIELD if equation.options.direct else 1
    ones = np.ones(dofs.size)
    own = np.array([dofs.norms(level) for level in u]) / dofs.norms(ones)
    fields = np.array([dofs.field_norms(level) for level in u]) / dofs.field_norms(ones)
    least = np.maximum(share * fields, DECAYED * fields.max(axis=0))
    sizes = np.maximum(own[:, dofs.components], list(map(dofs.by_field, least)))
    return np.nan_to_num(dofs.sum(abs(slopes) @ sizes.ravel()), posinf=0)


def _effects(step: Any, errors: list[Array], slopes: Any, tolerances: Array) -> Array:
    """Return the effect of each step's error on a typical entry of the QoI, in tolerances."""
    count, dofs = len(tolerances), step.dofs
    signs = np.random.default_rng(0).choice([-1, 1], (min(_ADJOINTS, count), count))
    loads = (signs / tolerances / count**0.5) @ slopes
    adjoints = step.solve_adjoint(loads.reshape(len(signs), -1, dofs.size))
    effects = []
    for level, error in zip(step.levels.shown[2::2], errors, strict=True):
        step.select(level)
        effects.append(adjoints[:, level] @ (step.product(None, error) * step.free[level]))
    return np.sqrt(np.mean(dofs.sum(effects) ** np.array(2), axis=1))
