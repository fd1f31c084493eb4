"""The equations that a reduced model solves, one after another, and the QoI of their states.

The fine model is one system. An estimator has a system for the state that it expands about, and one
for each term of the error's series. A coarse model that follows a sampled name is a system too.
"""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..affine.coefficients import Coefficients
from ..affine.error_equation import ErrorEquation
from ..affine.rows import Equations, Readings, Rows
from ..affine.separation import ONE
from ..affine.terms import Centre, Decomposition, Term, decompose, decompose_data, substitute
from ..codegen.dependencies import NotReducible
from ..codegen.pointwise import Pointwise
from ..data.structure import Array
from ..estimation.estimator import Estimator
from ..estimation.expansion import Expansion
from ..fem.assembly.context import AssemblyContext, derivative
from ..fem.assembly.dofs import write
from ..fem.assembly.quantity import Part, Quantity
from ..fem.solvers.equation import Equation
from ..fem.solvers.linearisation import Linearisation
from ..maps.bound import BoundProblem
from ..model.expressions import expand, is_zero
from ..model.qoi.combination import Directions
from ..runtime.errors import SolveError
from .basis.lifting import ROUND_OFF, TRUNCATION, DataTerm, Lifting, NodalData, nodal_data
from .codegen.solver import Program
from .integrands import Integrand, Operator, Scalars, Source

# It is part of the signature. Raise it when a record of a reduced model changes its meaning.
_RECORD_VERSION = 4


class _Sum(dict[Any, float]):
    """A linear combination of its keys."""

    def __add__(self, other: _Sum) -> _Sum:
        return _Sum({key: self.get(key, 0) + other.get(key, 0) for key in (*self, *other)})

    def __mul__(self, factor: float) -> _Sum:
        return _Sum({key: factor * value for key, value in self.items()})

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> _Sum:
        return self * (1 / divisor)

    def __neg__(self) -> _Sum:
        return self * -1

    def __sub__(self, other: _Sum) -> _Sum:
        return self + -other


class _Series:
    """Stands in for an `Expansion`, to record which derivatives of Q a formula adds up."""

    e = e1 = _Sum(e1=1)
    e2 = _Sum(e2=1)

    @staticmethod
    def Q(*directions: _Sum) -> _Sum:
        terms = itertools.product(*(direction.items() for direction in directions))
        return _Sum({tuple(n for n, _ in t): math.prod(f for _, f in t) for t in terms})


@dataclass(eq=False)
class System:
    """One state. Without a residual it is fixed, and all its values are data."""

    name: str
    equation: Equation
    #: Its trajectory in a full-order expansion.
    state: Callable[[Any], Array]
    #: From an expansion and that trajectory to the Jacobian of the residual, and of the QoI.
    jacobian: Callable[[Any, Array], Linearisation] | None = None
    qoi_jacobian: Callable[[Any, Array], Any] | None = None
    terms: list[DataTerm] = field(default_factory=list)
    nodal: list[NodalData] = field(default_factory=list)
    residual: Operator | None = None
    #: Whether it is nonlinear, and so may have several solutions.
    nonlinear: bool = False
    #: The terms of the first guess of a steady full solve, or None if that does not split.
    start: list[DataTerm] | None = None

    @property
    def context(self) -> AssemblyContext:
        """That of the system's own model."""
        return self.equation.context

    def lifting(self, scalars_at: Sequence[Callable[[int], Array]]) -> Lifting:
        """Return the vectors that hold its data. See `Lifting`."""
        error = ROUND_OFF if self.residual else TRUNCATION
        return Lifting(self.context, self.terms, self.nodal, scalars_at, error)


@dataclass(frozen=True)
class Output:
    """A part of the QoI, whose values enter its entries with the part's weights times `sign`.

    If it is an operand, they enter the sums after the entries instead, which a combination reads.
    """

    value: Operator
    part: Part
    sign: float
    is_operand: bool = False


class Systems:
    """The systems of one forward map, which `declare` adds by calling the methods ``add_*``.

    Attributes
    ----------
    centres, nearest
        Where the terms are assembled. With several, `nearest` leads from `x` to the index of one.
    offset
        What is subtracted from the outputs, and does not depend on the sampled parameters.
    cost
        The kind of solve that the last system counts as.
    solved, exact, linear
        The names of the systems that are solved, of those that need no quadrature, and of those
        that get adjoint snapshots. These make the QoI's error quadratic, but enlarge a rule.
    nonlinear
        The names of the systems that may have several solutions.
    """

    def __init__(self, bound: BoundProblem, declare: Callable[[Systems], None]) -> None:
        self.problem, self._mu, self._sampled = bound.problem, bound.typical, bound.sampled
        self.context = self.problem.fine.context
        self.scalars = Scalars(bound.typical, bound.targets)
        self.one = self.scalars.coefficient(ONE)
        self.scalars.sampled(self.context)
        self.systems: dict[str, System] = {}
        self.outputs: list[Output] = []
        self.centres: Sequence[Centre] = [Centre(bound.typical)]
        self.nearest: Callable[[Array], int] | None = None
        self.offset: Any = 0.0
        self.cost = "coarse"
        self._combinations: list[tuple[Pointwise, slice, int]] = []
        self._sums = self.problem.structure.size
        self._sources: dict[Any, Source] = {}
        self._placeholders: dict[tuple[str, AssemblyContext], tuple[Any, Any]] = {}
        declare(self)

        systems = self.systems.values()
        contexts = dict.fromkeys([self.context, *(system.context for system in systems)])
        for context in contexts:
            self.scalars.sampled(context)
        self._coefficients = Coefficients(self.scalars.monomials, *(c.symbols for c in contexts))
        self.program = self._program()
        self.solved = [system.name for system in systems if system.residual]
        self.exact = [s.name for s in systems if s.residual and not s.residual.integrands]
        self.linear = [name for name in self.exact if self.systems[name].qoi_jacobian]
        self.nonlinear = [system.name for system in systems if system.nonlinear]

    def add_fine(self) -> None:
        """Add the fine model, and its QoI."""
        self.cost, problem = "fine", self.problem
        self._add_model("fine", problem.fine, problem.qoi, lambda x: x.u)
        self._observe(problem.qoi, "fine", 1)

    def add_coarse(self, sign: float) -> None:
        """Add Q(u₀), times `sign`."""
        problem = self.problem
        if not self._sampled & problem.coarse_indices:
            self.offset = -sign * Expansion(problem, self._mu).coarse
        elif self._sampled & problem.centre_indices or problem.traced.coarse_qoi:
            self._add_coarse_state()
            own = problem.traced.coarse_qoi
            self._observe(problem.coarse_qoi if own else problem.qoi, "coarse", sign)
        else:
            state = Expansion(problem, self._mu).transferred
            self._add_fixed("transferred", problem.fine, lambda x: x.transferred, [state])
            self._observe(problem.qoi, "transferred", sign)

    def add_series(
        self,
        estimator: Estimator,
        centres: Sequence[Centre],
        equation: ErrorEquation | None,
        nearest: Callable[[Array], int] | None,
    ) -> None:
        """Add an estimator that needs no adjoint, about some `centres` or else the coarse system.

        The terms of `equation` are assembled at the centres. Without one, the centre enters by its
        coordinates, as an unknown does.
        """
        context, fine = self.context, self.problem.fine
        self.cost, self.centres, self.nearest = "linearised", centres or self.centres, nearest
        if centres:
            self._add_fixed("centre", fine, lambda x: x.u0, [centre.u for centre in centres])
        else:
            self._add_coarse_state()
        system = System(
            "e1", fine, lambda x: x.e1, lambda x, _: x.linearisation, lambda x, _: x.qoi_jacobian
        )
        if equation:
            known = centre = self._state("centre", context, equation.centre)
            e1 = self._state("e1", context, equation.error)
            residual = equation.residual.at(centres)
            data = equation.less_centre(equation.data.at(centres))
        else:
            known, centre = (), self._state("centre" if centres else "coarse", context)
            # The system holds the centre plus the error, which has the fine model's own data.
            system.state = lambda x: x.u0 + x.e1
            e1 = tuple(u - c for u, c in zip(self._state("e1", context), centre, strict=True))
            form = fine.steps.variations[0] + fine.steps.variations[1]
            residual = self._decompose(Equations(fine), substitute(context, form, centre, e1))
            data = self._data(fine)
        self._add_solved(system, residual, data)
        total, curvature = _Series.Q() + estimator(_Series), fine.steps.variations[2]
        if any("e2" in names for names in total) and not is_zero(curvature):
            self._add_second_term(system, residual, substitute(context, curvature, centre, e1, e1))
        factors = {names: f for names, f in total.items() if set(names) <= set(self.systems)}
        errors = {"e1": e1, "e2": self._state("e2", context)}
        self._add_derivatives(self.problem.qoi, factors, centre, errors, 1, known)
        if equation and all(s[0] != "centre" for i in self.integrands for s in i.states):
            del self.systems["centre"]  # The terms hold it already.

    def _program(self) -> Program:
        """Return what the generated code needs, apart from a reduced model."""
        functions = [integrand.function for integrand in self.integrands]
        combinations = [(len(functions) + i, *c[1:]) for i, c in enumerate(self._combinations)]
        functions += [
            *(function for function, *_ in self._combinations),
            self._coefficients.function,
        ]
        return Program(
            self.problem.dofs.comm,
            [(function, self.scalars.positions(function)) for function in functions],
            self._coefficients.in_time,
            self.scalars.values(self.scalars.mu),
            self.context.levels,
            np.array(list(self.scalars.times.values())),
            [output.sign * output.part.weights for output in self.outputs],
            self.problem.structure.size,
            self._sums,
            combinations,
        )

    @cached_property
    def signature(self) -> str:
        """A digest of the generated code and its inputs. A saved reduced model fits only these."""
        parts = [(function.source, positions) for function, positions in self.program.functions]
        slots = [(i.states, i.function.tests) for i in self.integrands]
        described = _RECORD_VERSION, parts, slots, list(self.systems)
        return hashlib.sha256(repr(described).encode()).hexdigest()

    @property
    def integrands(self) -> list[Integrand]:
        """The pointwise functions of the data, the residuals and the outputs."""
        systems = self.systems.values()
        operators = [s.residual for s in systems if s.residual] + [o.value for o in self.outputs]
        nodal = [data.integrand for system in systems for data in system.nodal]
        return nodal + [integrand for operator in operators for integrand in operator.integrands]

    def _state(self, name: str, context: AssemblyContext, given: Any = None) -> Any:
        """Return the placeholders of a system's state and the one before, in one model's space."""
        if (name, context) not in self._placeholders:
            self._placeholders[name, context] = pair = given or context.placeholders()
            self._sources |= {placeholder: (name, lag) for lag, placeholder in enumerate(pair)}
            if name == "coarse" and context is self.context and (offset := self._offset()):
                self._placeholders[name, context] = pair[0] + offset[0], pair[1] + offset[0]
        return self._placeholders[name, context]

    def _offset(self) -> list[Any]:
        """Return what an affine transfer adds to the coarse system's vectors, unless it is zero."""
        transfer: Any = self.problem.transfer
        coarse, context = self.problem.coarse, self.context
        if transfer.is_linear:
            return []
        if not transfer.is_affine(self.scalars.targets):
            raise NotReducible(
                "the Transfer is not one affine map for all times and sampled values"
            )
        assert coarse
        values, offset = (
            transfer.apply(self.scalars.mu, coarse.context.zeros())[0],
            context.placeholders()[0],
        )
        write(offset, values)
        return [offset] if context.dofs.any(values.any()) else []

    def _decompose(self, rows: Rows, item: Any) -> Decomposition:
        unknowns = set(self._sources) - set(rows.known)
        return decompose(rows, item, self._sampled, unknowns).at(self._centres_of(rows))

    def _centres_of(self, rows: Rows) -> Sequence[Centre]:
        return self.centres if rows.known else self.centres[:1]

    def _data(self, equation: Equation) -> Decomposition:
        data = decompose_data(equation, equation.essential, self._mu, self._sampled)
        return data.at(self.centres[:1])

    def _start(self, equation: Equation) -> list[DataTerm] | None:
        """Return the terms of a steady model's first guess, if it splits."""
        problem, initial, mu = self.problem, equation.initial, self._mu
        if equation is problem.fine and problem.starts_from_coarse:
            if not self._sampled & problem.centre_indices:
                with suppress(SolveError):
                    return [DataTerm(self.one, [Expansion(problem, mu).transferred])]
            return None
        if not initial:
            return []
        if not self._sampled & equation.context.indices(*initial.expressions):
            return [DataTerm(self.one, [initial.values(mu)])]
        with suppress(NotReducible):
            data = decompose_data(equation, initial, mu, self._sampled).at(self.centres[:1])
            if all(map(is_zero, data.rest)):
                return self._data_terms(data, self.centres[:1])
        return None

    def _data_terms(self, data: Decomposition, centres: Sequence[Centre]) -> list[DataTerm]:
        return [
            DataTerm(self.scalars.coefficient(term.monomial), list(map(term.offset, centres)))
            for term in data.terms
        ]

    def _add_solved(
        self, system: System, residual: Decomposition, data: Decomposition | None = None
    ) -> None:
        unknown = self._state(system.name, system.context)[0]
        system.residual = Operator(residual, self._sources, self.scalars, unknown)
        if data:
            system.terms = self._data_terms(data, self._centres_of(residual.rows))
            system.nodal = nodal_data(system.equation, data.rest, self.scalars)
        self.systems[system.name] = system

    def _add_fixed(
        self, name: str, equation: Equation, state: Callable[[Any], Array], values: Sequence[Array]
    ) -> None:
        self.systems[name] = System(name, equation, state, terms=[DataTerm(self.one, values)])

    def _add_model(
        self, name: str, equation: Equation, qoi: Any, state: Callable[[Any], Array]
    ) -> None:
        context = equation.context
        if equation.levels.solved != self.context.levels.solved:
            raise NotReducible("only one of the two models starts from its steady state")
        form = substitute(context, equation.steps.form, self._state(name, context))
        system = System(
            name,
            equation,
            state,
            lambda x, u: equation.linearise(x.mu, u),
            lambda x, u: qoi.jacobian(x.mu, u),
            nonlinear=not equation.linear,
        )
        if system.nonlinear and equation.levels.steady:
            system.start = self._start(equation)
        self._add_solved(system, self._decompose(Equations(equation), form), self._data(equation))

    def _add_coarse_state(self) -> None:
        problem, coarse = self.problem, self.problem.coarse
        assert coarse
        if "coarse" in self.systems:
            return
        if coarse.indices & self._sampled:
            self._add_model("coarse", coarse, problem.coarse_qoi, lambda x: x.coarse_solution)
        else:
            state = problem.coarse_solution(self._mu)
            self._add_fixed("coarse", coarse, lambda x: x.coarse_solution, [state])

    def _add_second_term(self, first: System, residual: Decomposition, curvature: Any) -> None:
        """Add ``B′(e₂, ·) + ½B″(e₁, e₁, ·) = 0``, which has the slopes of the first term."""
        pairs = (self._state(name, self.context) for name in ("e1", "e2"))
        moved, zero = dict(zip(*pairs, strict=True)), np.zeros((1, self.context.dofs.size))
        terms = [
            Term(
                t.monomial, lambda _: zero, {moved[p]: s for p, s in t.slopes.items() if p in moved}
            )
            for t in residual.terms
        ]
        rest = sum((derivative(residual.rest, *pair) for pair in moved.items()), 0.5 * curvature)
        system = System("e2", first.equation, lambda x: x.e2, first.jacobian)
        self._add_solved(system, replace(residual, terms=terms, rest=expand(rest)))

    def _observe(self, qoi: Quantity, name: str, sign: float) -> None:
        self._add_derivatives(qoi, {(): 1.0}, self._state(name, qoi.context), {}, sign)

    def _add_derivatives(
        self,
        qoi: Quantity,
        factors: Mapping[Directions, float],
        state: Any,
        errors: Mapping[str, Any],
        sign: float,
        known: Sequence[Any] = (),
    ) -> None:
        """Add a sum of the QoI's derivatives at a state, along the named `errors`."""
        context, size = qoi.context, qoi.structure.size

        def along(part: Part, names: Directions) -> Any:
            directions = (errors[name] for name in names)
            return substitute(context, part.variations[len(names)], state, *directions)

        def add(part: Part, item: Any, weights: Any, sign: float, is_operand: bool) -> None:
            part = Part(context, part.evaluator, item, weights)
            if not is_zero(item) and part.levels:
                parts = self._decompose(Readings(context, part, known), item)
                value = Operator(parts, self._sources, self.scalars)
                self.outputs.append(Output(value, part, sign, is_operand))

        for part in qoi.parts:
            items = [(factor, along(part, names)) for names, factor in factors.items()]
            if items := [factor * item for factor, item in items if not is_zero(item)]:
                total = expand(sum(items[1:], items[0]))
                add(part, total, part.weights[:size], sign, False)
        for names, places in self._combine(qoi, factors, sign).items():
            rows, columns = np.concatenate(places, axis=1)
            for part in qoi.parts:
                shape = self._sums, part.weights.shape[0]
                weights = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape) @ part.weights
                add(part, along(part, names), weights, 1, True)

    def _combine(
        self, qoi: Quantity, factors: Mapping[Directions, float], sign: float
    ) -> dict[Directions, list[Array]]:
        """Add the combinations. Return their operands' sums and the QoI's rows, by derivative."""
        places: dict[Directions, list[Array]] = {}
        for combination in qoi.combinations:
            total = sum(sign * f * combination.along(names) for names, f in factors.items())
            function = Pointwise(self.context.dofs.comm, [total], combination.operands, [])
            self._combinations.append((function, combination.entries, self._sums))
            for symbol, _ in function.states:
                names, rows = combination.operands[symbol]
                first, self._sums = self._sums, self._sums + rows.stop - rows.start
                places.setdefault(names, []).append(
                    np.array([np.r_[first : self._sums], np.r_[rows]])
                )
        return places
