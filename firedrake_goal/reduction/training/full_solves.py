"""The solves of a full-order map, in terms of its systems."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...codegen.dependencies import NotReducible, require_no_field
from ...data.structure import Array
from ...estimation.expansion import Expansion
from ...fem.solvers.equation import Equation
from ...fem.solvers.linearisation import Linearisation
from ...maps.bound import BoundProblem
from ...maps.coarse import CoarseMap
from ...maps.full_order import FullOrderMap
from ...runtime.errors import SolveError
from ..systems import System, Systems

# No small basis covers more sampled entries of a steady operator. With so few unknowns, finding
# this out would take longer than sampling with full solves.
_MOST_COEFFICIENTS, _FEW_UNKNOWNS = 40, 20_000
# Each adjoint costs a solve, so more readings than this share them, as random sums.
_MOST_ADJOINTS = 3
# An iterate this many times farther from the solution than the first guess has gone astray.
_ASTRAY = 3.0
# The bytes of fine solutions that a rank keeps for forecasts. Firedrake itself takes more.
_KEPT_BYTES = 1e8


@dataclass(frozen=True)
class Solution:
    """One full-order solve: the trajectory of each system, and some adjoints of linear systems."""

    x: Array
    predictions: Array
    states: dict[str, Array]
    adjoints: dict[str, Array]
    #: The first iterates of Newton's method, for each nonlinear system that is steady.
    paths: dict[str, Array]
    #: Whether it began at a reduced solution, and so may be on another branch than the model's.
    is_warm: bool = False


def require_few_parameters(bound: BoundProblem) -> None:
    """Refuse a field. Refuse too where no small basis is likely, and a full solve is quick."""
    equation, sampled = bound.problem.fine, bound.sampled
    require_no_field(bound.problem.parameters, sampled)
    if not equation.levels.steady or equation.dofs.space.dim() > _FEW_UNKNOWNS:
        return
    if len(sampled) > _MOST_COEFFICIENTS:
        count = len(sampled & equation.context.indices(equation.steps.jacobian(0)))
        if count > _MOST_COEFFICIENTS:
            raise NotReducible(f"no small basis covers {count} coefficients of the operator")


class FullSolver:
    """Solves a full-order map for training. It raises `NotReducible` if the map has no systems."""

    def __init__(self, full: FullOrderMap | CoarseMap) -> None:
        self.full, self._bound, self._problem = full, full.bound, full.bound.problem
        require_few_parameters(self._bound)
        with self._bound.working():
            self.systems = Systems(self._bound, full.add_systems)
        #: From `x` to the index of its linearisation point, if there are several.
        self.point = self.systems.nearest
        #: Q(u₀), if it is subtracted and does not depend on the sampled parameters.
        self.offset: Any = self.systems.offset
        #: Fine solutions that need no solve, by the bytes of their `x`.
        self.known: dict[bytes, Array] = {}
        #: The latest solutions of the fine model, likewise.
        self.kept: dict[bytes, Solution] = {}

    def keep(self, solutions: list[Solution]) -> None:
        """Add some solutions to `kept`, and drop the oldest for which there is no room."""
        self.kept |= {own.x.tobytes(): own for own in solutions if "fine" in own.states}
        total = 0
        for key, own in reversed([*self.kept.items()]):
            arrays = *own.states.values(), *own.adjoints.values(), *own.paths.values()
            total += self._problem.dofs.comm.allreduce(sum(array.nbytes for array in arrays))
            if total > _KEPT_BYTES * self._problem.dofs.comm.size:
                del self.kept[key]

    def solve(self, x: Array, tolerance: Array, start: Array | None = None) -> Solution | None:
        """Return the solution, or None if it fails. The fine model may have another `start`."""
        systems, is_warm = self.systems.systems, False
        with self._bound.working(), contextlib.suppress(SolveError), np.errstate(all="ignore"):
            expansion = self.full.expansion(x)
            if x.tobytes() in self.known:
                expansion.u = self.known[x.tobytes()]
            else:
                self._bound.counts.add(self.systems.cost)
                if start is not None:
                    with contextlib.suppress(SolveError):
                        expansion.u, is_warm = self._problem.fine.solve(expansion.mu, start), True
            predictions = self.full.finite(expansion)
            states = {name: system.state(expansion) for name, system in systems.items()}
            adjoints = {
                name: _adjoints(systems[name], expansion, states[name], tolerance)
                for name in self.systems.linear
            }
            if all(map(self._problem.dofs.is_finite, (*states.values(), *adjoints.values()))):
                # Whether a known solution is the latest one would depend on the ensemble's size.
                solved = [n for n in self.systems.nonlinear if x.tobytes() not in self.known]
                paths = {name: _path(systems[name].equation, states[name]) for name in solved}
                if is_warm:
                    paths["fine"] = paths["fine"][:0]
                return Solution(x, predictions, states, adjoints, paths, is_warm)
        return None

    def root(self, name: str, x: Array, start: Array) -> Array | None:
        """Return a system's first solved level as found from `start`, or None if that fails."""
        equation, mu = self.systems.systems[name].equation, self._bound.mu(x)
        level = equation.levels.solved.start
        self._bound.counts.add(name)
        with self._bound.working(), contextlib.suppress(SolveError), np.errstate(all="ignore"):
            data, before = equation.context.pair(equation.data(mu), level)
            return equation.solve_step(mu, level, data, before, start, last=before)
        return None

    def linearisation(self, solution: Solution, name: str) -> Linearisation:
        """Return the Jacobian of one system at a solution."""
        jacobian = self.systems.systems[name].jacobian
        assert jacobian
        return jacobian(self.full.expansion(solution.x), solution.states[name])


def _path(equation: Equation, state: Array) -> Array:
    """Return the iterates that led to `state`, up to the first that went astray."""
    path = equation.path_to(state)
    distances = np.array([equation.dofs.norm(iterate - state[0]) for iterate in path])
    return path[np.logical_and.accumulate(distances <= _ASTRAY * distances[:1])]


def _adjoints(system: System, expansion: Expansion, state: Array, tolerance: Array) -> Array:
    """Return the adjoints of a few sums of the QoI's entries."""
    assert system.jacobian and system.qoi_jacobian
    if len(tolerance) <= _MOST_ADJOINTS:
        mixing = np.eye(len(tolerance))
    else:
        rng = np.random.default_rng(np.frombuffer(expansion.mu.tobytes(), np.uint32))
        mixing = rng.standard_normal((_MOST_ADJOINTS, len(tolerance)))
    loads = (mixing / tolerance) @ system.qoi_jacobian(expansion, state)
    adjoints = system.jacobian(expansion, state).solve_adjoint(
        loads.reshape(len(mixing), *state.shape)
    )
    return adjoints * system.equation.free
