"""A residual, a QoI or essential data as Σ coefficient × term + rest.

See G. Rozza, D. B. P. Huynh and A. T. Patera, Arch. Comput. Methods Eng. 15 (2008) 229.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import ufl

from ..codegen.dependencies import NotReducible, require_no_field
from ..data.structure import Array
from ..fem.assembly.context import AssemblyContext, derivative
from ..fem.assembly.dofs import write
from ..fem.assembly.essential import EssentialConditions
from ..fem.solvers.equation import Equation
from ..model.expressions import coefficients, expand, is_zero
from .coefficients import Coefficients
from .rows import Equations, Rows
from .separation import Monomial, Separator

# Terms that add up to this much less than their sizes still leave the sum eleven digits.
_LARGEST_CANCELLATION = 1e5


class Centre:
    """Where terms are assembled: at the parameters `mu` and the known trajectory `u`, if any.

    It keeps what has been assembled there.
    """

    def __init__(self, mu: Array, u: Any = None) -> None:
        self.mu, self.u = mu, u
        self._kept: dict[Any, tuple[Any, int]] = {}
        self._room = 0.0

    def allow(self, memory: float) -> None:
        """Spend up to `memory` bytes on the results that have a cost, and drop the others."""
        kept, self._kept, self._room = self._kept, {}, memory
        for key, (value, cost) in kept.items():
            self._keep(key, value, cost)

    def remember(self, key: Any, compute: Callable[[], Any], cost: int = 0) -> Any:
        """Return ``compute()``, and keep it under `key` if there is room."""
        if key in self._kept:
            return self._kept[key][0]
        self._keep(key, value := compute(), cost)
        return value

    def _keep(self, key: Any, value: Any, cost: int) -> None:
        if cost <= self._room:
            self._kept[key], self._room = (value, cost), self._room - cost


class Slope:
    """A term's slope in one unknown, if it is the same at all levels and centres.

    It is applied by assembling the term itself, which takes no matrix and no further kernel.
    """

    varies = False

    def __init__(self, rows: Rows, evaluate: Callable[..., Array], unknown: Any) -> None:
        self._rows, self._evaluate, self._unknown = rows, evaluate, unknown

    def apply(self, centre: Centre, vectors: Array) -> Iterator[Array]:
        """Yield the products with some vectors: at each level if it `varies`, and else once."""
        at = partial(self._evaluate, centre, self._rows.levels[-1])
        yield np.array([at({self._unknown: vector}) for vector in vectors]) - at({})


class StoredSlope:
    """A slope that may depend on the known state, as a matrix that each centre keeps."""

    def __init__(self, rows: Rows, linear: Any) -> None:
        self._rows, self._assemble, self.varies = rows, rows.matrix(linear), rows.varies(linear)

    def matrix(self, centre: Centre, level: int) -> Any:
        """Return the matrix at one level."""
        rows = self._rows
        level, cost = (level, rows.matrix_bytes) if self.varies else (rows.levels[-1], 0)

        def assemble() -> Any:
            rows.context.symbols.set_parameters(centre.mu)
            rows.load(level, centre.u)
            return self._assemble()

        return centre.remember((self, level), assemble, cost)

    def apply(self, centre: Centre, vectors: Array) -> Iterator[Array]:
        """See `Slope`."""
        multiply, levels = self._rows.multiplier(vectors), self._rows.levels
        for level in levels if self.varies else levels[-1:]:
            yield multiply(self.matrix(centre, level))


@dataclass(frozen=True, eq=False)
class Term:
    """``monomial × (offset + Σ slope · unknown)``."""

    monomial: Monomial
    assemble: Callable[[Centre], Array]
    #: The slope in each unknown's placeholder.
    slopes: Mapping[Any, Any] = field(default_factory=dict)

    def offset(self, centre: Centre) -> Array:
        """Return the offset, with a row for each level or one for all."""
        return centre.remember(self, partial(self.assemble, centre))


@dataclass(frozen=True, eq=False)
class Decomposition:
    """An `item` as its `terms` and their `rest`."""

    rows: Any
    item: Any
    terms: Sequence[Term]
    rest: Any
    #: Why there is a rest. It is empty if there is none.
    obstacle: str
    #: See `Separator`.
    multiplied: bool = False

    @cached_property
    def coefficients(self) -> Coefficients:
        """Those of the terms."""
        return Coefficients([term.monomial for term in self.terms], self.rows.context.symbols)

    def factors(self, mu: Array) -> Array:
        """Return the coefficients, with a row for each term and a column for each of its levels."""
        values, levels = self.coefficients(mu), self.rows.levels
        return values[:, levels] if values.ndim > 1 else values[:, None].repeat(len(levels), 1)

    def offsets(self, mu: Array, centre: Centre) -> Iterator[Array]:
        """Yield each term's offset times its coefficient, with a row for each level."""
        for factor, term in zip(self.factors(mu), self.terms, strict=True):
            yield factor[:, None] * term.offset(centre)

    def at(self, centres: Sequence[Centre]) -> Decomposition:
        """Return it if its terms are accurate at some centres, and else one that is all rest."""
        for centre in centres if self.terms else ():
            with np.errstate(all="ignore"):
                obstacle = centre.remember(self, partial(self._fault, centre))
            if obstacle:
                return replace(self, terms=[], rest=self.item, obstacle=obstacle)
        return self

    def require_split(self, centres: Sequence[Centre]) -> None:
        """Raise `NotReducible` unless the terms are the whole item at some centres."""
        if obstacle := self.obstacle or self.at(centres).obstacle:
            raise NotReducible(obstacle)

    def _fault(self, centre: Centre) -> str:
        dofs, sizes = self.rows.context.dofs, self.rows.sizes
        if not all(map(dofs.is_finite, self.offsets(centre.mu, centre))):
            return "a term of the split form is not finite at the prior's median"
        if not self.multiplied:
            return ""

        def cancel(parts: Any, scale: Any = 0) -> bool:
            gross, net = sizes(sum(map(abs, parts))), sizes(sum(parts))
            return bool(np.any(gross > _LARGEST_CANCELLATION * (net + scale)))

        # The residual of a solution is zero, so it is measured by the slopes' action on it too.
        noise = dofs.random((1,), seed=6)
        state = noise * (0 if centre.u is None else abs(centre.u).max(axis=0))
        products = [
            factor * list(slope.apply(centre, np.vstack([noise, state])))[-1]
            for factor, term in zip(self.factors(centre.mu)[:, -1], self.terms, strict=True)
            for slope in term.slopes.values()
        ]
        scale = (
            sizes(np.sum(products, axis=0)[1:]) * np.sqrt(len(self.rows.levels)) if products else 0
        )
        if cancel(list(self.offsets(centre.mu, centre)), scale) or (
            products and cancel([product[:1] for product in products])
        ):
            return "the terms of the split form cancel, so their sum would be inaccurate"
        return ""


def sampled_symbols(context: AssemblyContext, sampled: Collection[int]) -> list[Any]:
    """Return one model's symbols for some positions of the parameter vector. None is a field."""
    require_no_field(context.parameters, sampled)
    return [symbol for symbol, index in context.symbols.index.items() if index in sampled]


def substitute(context: AssemblyContext, item: Any, *pairs: Sequence[Any]) -> Any:
    """Return an item at another state, and along other directions. Each is a pair of levels."""
    own = zip((context.state, *context.directions), pairs, strict=False)
    moved = {old: new for pair in own for old, new in zip(*pair, strict=True)}
    return item if is_zero(item) else expand(ufl.replace(item, moved))


def decompose(
    rows: Rows,
    item: Any,
    sampled: Collection[int],
    unknowns: Collection[Any],
    in_terms: Collection[Any] = (),
) -> Decomposition:
    """Decompose a form, or a vector expression at sensors, in the placeholders `unknowns`.

    No coefficient holds one of the symbols `in_terms`.
    """
    context = rows.context
    times = set() if context.levels.steady else context.symbols.changing
    if rows.known:  # The slopes may then hold the time. Those of a linear model stay constant.
        times &= {context.symbols.dt} - set(in_terms)
    known = [*rows.known, *in_terms]
    separate = Separator(sampled_symbols(context, sampled), unknowns, known, times)
    found, rest = separate(item)
    terms = [_term(rows, monomial, term, unknowns) for monomial, term in found.items()]
    obstacle = "" if is_zero(rest) else separate.obstacle
    return Decomposition(rows, item, terms, rest, obstacle, separate.multiplied)


def _term(rows: Rows, monomial: Monomial, item: Any, unknowns: Collection[Any]) -> Term:
    held = [placeholder for placeholder in coefficients([item]) if placeholder in unknowns]
    values = cache(partial(rows.values, item))

    def evaluate(centre: Centre, level: int, states: Mapping[Any, Array]) -> Array:
        rows.context.symbols.set_parameters(centre.mu)
        rows.load(level, centre.u)
        for placeholder in held:
            write(placeholder, states.get(placeholder, 0))
        return np.atleast_1d(values()())

    def offset(centre: Centre) -> Array:
        levels = rows.levels if rows.varies(item) else rows.levels[-1:]
        return np.array([evaluate(centre, level, {}) for level in levels])

    if not rows.known:
        return Term(monomial, offset, {p: Slope(rows, evaluate, p) for p in held})
    linear = {p: derivative(item, p, rows.context.state[0]) for p in held}
    slopes = {p: StoredSlope(rows, part) for p, part in linear.items() if not is_zero(part)}
    return Term(monomial, offset, slopes)


def decompose_data(
    equation: Equation, essential: EssentialConditions, mu: Array, sampled: Collection[int]
) -> Decomposition:
    """Decompose the values of some conditions. Its item and its rest have an entry for each."""
    rows = Equations(equation, levels=range(equation.levels.count))
    separate = Separator(sampled_symbols(equation.context, sampled))
    parts = [separate(expression) for expression in essential.expressions]

    def term(monomial: Monomial) -> Term:
        values = essential.values(mu, [found.get(monomial, ufl.zero()) for found, _ in parts])
        return Term(monomial, lambda _: values)

    terms = list(map(term, dict.fromkeys(m for found, _ in parts for m in found)))
    rests = [rest for _, rest in parts]
    obstacle = "" if all(map(is_zero, rests)) else separate.obstacle
    return Decomposition(rows, essential.expressions, terms, rests, obstacle, separate.multiplied)
