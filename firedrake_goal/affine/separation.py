"""Write a UFL form or expression as Σ coefficient × term + rest."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from functools import reduce
from typing import Any

import ufl
from ufl import classes as c

from ..codegen.dependencies import Dependencies, NotReducible
from ..fem.assembly.degree import Degree
from ..model.expressions import LINEAR, is_zero, nodes
from ..runtime.compat import reconstruct

#: A product of scalar expressions of the parameters, each with an integer power.
Monomial = frozenset[tuple[Any, int]]
#: The term of each monomial, and under the key `_REST` what has none.
_Terms = dict[Any, Any]

ONE: Monomial = frozenset()
_REST = None
# Each term is compiled and stored on its own, and a power multiplies their number.
_MOST_TERMS = 200
_HIGHEST_POWER = 6


def _times(a: Monomial, b: Monomial, power: int = 1) -> Monomial:
    """Return ``a · b**power``."""
    powers = Counter(dict(a))
    powers.update({factor: power * n for factor, n in b})
    return frozenset((factor, n) for factor, n in powers.items() if n)


def _collect(pairs: Iterable[tuple[Any, Any]]) -> _Terms:
    terms: _Terms = {}
    for monomial, term in pairs:
        if not is_zero(term):
            terms[monomial] = terms[monomial] + term if monomial in terms else term
    if len(terms) > _MOST_TERMS:
        raise NotReducible(f"the form has more than {_MOST_TERMS} terms")
    return terms


def _coefficient(node: Any) -> _Terms:
    return {frozenset({(node, 1)}): c.IntValue(1)}


def _zero_like(node: Any) -> Any:
    """Return the zero with the shape and the free indices of a node."""
    return c.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def product_of(monomial: Monomial) -> Any:
    """Return a monomial as an expression."""
    return reduce(c.Product, (factor**n for factor, n in _ordered(monomial)), c.IntValue(1))


def _ordered(monomial: Monomial) -> list[tuple[Any, int]]:
    """Return the factors in an order that is the same in every process."""
    powers = dict(monomial)
    return [(factor, powers[factor]) for factor in ufl.sorting.sorted_expr(powers)]


class Separator:
    """Separates expanded forms and expressions.

    A coefficient is constant in space. A term holds no sampled symbol, and is affine in the
    unknowns. Its slope in them may depend on a known state.

    Parameters
    ----------
    sampled
        The symbols of the sampled parameters.
    unknowns, known
        The placeholders of the states.
    times
        Symbols that are taken into the coefficients where they can be, and that no slope may hold.

    Attributes
    ----------
    obstacle
        Why there is a rest, if there is one.
    multiplied
        Whether a product of sums was multiplied out. Only then can the terms cancel to fewer digits
        than the item itself has, as those of (x − x₀)⁴ do far from the origin.
    """

    def __init__(
        self,
        sampled: Collection[Any],
        unknowns: Collection[Any] = (),
        known: Collection[Any] = (),
        times: Collection[Any] = (),
    ) -> None:
        self._symbols, self._degree = set(sampled), Degree(unknowns)
        self._sampled, self._timed = Dependencies(sampled), Dependencies(times)
        self._holds = Dependencies([*sampled, *times], fields=[*unknowns, *known])
        self._found: dict[Any, _Terms] = {}
        self.obstacle, self.multiplied = "", False

    def __call__(self, item: Any) -> tuple[dict[Monomial, Any], Any]:
        """Return the term of each coefficient, and the rest."""
        if not isinstance(item, ufl.Form):
            terms = dict(self._split(item))
            return terms, terms.pop(_REST, _zero_like(item))
        try:
            terms = _collect(
                (monomial, ufl.Form([integral.reconstruct(integrand=term)]))
                for integral in item.integrals()
                for monomial, term in self._split(integral.integrand()).items()
            )
        except NotReducible as cause:
            terms, self.obstacle = {_REST: item}, str(cause)
        return terms, terms.pop(_REST, ufl.Form([]))

    def _is_number(self, node: Any) -> bool:
        return self._holds.is_uniform(node) and not node.ufl_shape and not node.ufl_free_indices

    def _split(self, node: Any) -> _Terms:
        if not self._holds(node) and self._degree(node) <= 1:
            return _collect([(ONE, node)])
        if node not in self._found:
            try:
                terms, obstacle = self._by_rule(node), ""
            except NotReducible as cause:
                terms, obstacle = {_REST: node}, str(cause)
            if _REST in terms:
                if self._is_number(node):
                    terms = _coefficient(node)
                elif not self._sampled(node) and not self._degree(node):
                    terms = {ONE: node}
                elif (branches := self._into_branches(node)) is not None:
                    terms = self._split(branches)
                else:
                    self.obstacle = self.obstacle or obstacle
            self._found[node] = {_REST: node} if list(terms) == [_REST] else terms
        return self._found[node]

    def _by_rule(self, node: Any) -> _Terms:
        operands = node.ufl_operands
        if isinstance(node, c.Product):
            return self._product(node, *operands)
        if isinstance(node, c.Division):
            return self._quotient(node, *operands)
        if self._is_number(node):
            return _coefficient(node)
        if isinstance(node, c.Sum):
            return _collect(pair for operand in operands for pair in self._split(operand).items())
        if isinstance(node, c.Variable):
            return self._split(operands[0])
        if isinstance(node, LINEAR):
            inner = self._split(operands[0]).items()
            return _collect((m, reconstruct(node, p, *operands[1:])) for m, p in inner)
        if isinstance(node, c.ListTensor):
            return self._together(operands, c.ListTensor)
        if isinstance(node, c.Conditional):
            return self._conditional(node)
        if isinstance(node, c.Power | c.Sqrt | c.Abs) and self._sampled(node):
            return self._power(node)
        if isinstance(node, c.Exp) and self._sampled(node):
            return self._exponential(node)
        raise self._refusal(node)

    def _factor(self, node: Any, parent: Any) -> _Terms:
        """Return the terms of an operand that must have no unknown and no rest."""
        if self._degree(node) or _REST in (terms := self._split(node)):
            raise self._refusal(parent)
        if self._degree(parent) and any(map(self._timed, terms.values())):
            raise self._refusal(parent)
        return terms

    def _single(self, node: Any, parent: Any) -> tuple[Monomial, Any]:
        if len(terms := self._factor(node, parent)) != 1:
            raise self._refusal(parent)
        return next(iter(terms.items()))

    def _multiply(self, left: _Terms, right: _Terms) -> _Terms:
        self.multiplied |= min(len(left), len(right)) > 1
        return _collect(
            (_times(a, b), c.Product(p, q)) for a, p in left.items() for b, q in right.items()
        )

    def _product(self, node: Any, a: Any, b: Any) -> _Terms:
        if self._degree(a) or (not self._degree(b) and _REST in self._split(a)):
            a, b = b, a
        factor, other = self._factor(a, node), dict(self._split(b))
        rest = {_REST: c.Product(a, other.pop(_REST))} if _REST in other else {}
        return self._multiply(factor, other) | rest

    def _quotient(self, node: Any, above: Any, below: Any) -> _Terms:
        monomial, divisor = self._single(below, node)
        return _collect(
            (m, c.Division(p, below))
            if m is _REST
            else (_times(m, monomial, -1), c.Division(p, divisor))
            for m, p in self._split(above).items()
        )

    def _together(self, operands: Any, build: Callable[..., Any]) -> _Terms:
        """Split a node that is linear in all its operands at once."""
        parts = [(self._split(operand), _zero_like(operand)) for operand in operands]
        monomials = dict.fromkeys(monomial for terms, _ in parts for monomial in terms)
        return _collect(
            (m, build(*[terms.get(m, zero) for terms, zero in parts])) for m in monomials
        )

    def _conditional(self, node: Any) -> _Terms:
        condition, *branches = node.ufl_operands
        if self._holds(condition) and self._holds.is_uniform(condition):
            switches = (ufl.conditional(condition, on, 1 - on) for on in (1, 0))
            parts = [self._product(node, *pair) for pair in zip(switches, branches, strict=True)]
            return _collect(pair for part in parts for pair in part.items())
        barred = self._holds if self._degree(node) else self._sampled
        if self._degree(condition) or barred(condition):
            raise self._refusal(condition)
        return self._together(branches, lambda yes, no: reconstruct(node, condition, yes, no))

    def _power(self, node: Any) -> _Terms:
        base, *exponent = node.ufl_operands
        if exponent and not (self._is_number(exponent[0]) and not self._holds(exponent[0])):
            raise self._refusal(node)
        literal = float(exponent[0]) if exponent and isinstance(exponent[0], c.RealValue) else 0.5
        if literal.is_integer() and 0 < literal <= _HIGHEST_POWER:
            return reduce(self._multiply, [self._factor(base, node)] * int(literal))
        monomial, term = self._single(base, node)
        factor, term = (reconstruct(node, x, *exponent) for x in (product_of(monomial), term))
        return self._multiply(_coefficient(factor), {ONE: term})

    def _exponential(self, node: Any) -> _Terms:
        result: _Terms = {ONE: c.IntValue(1)}
        for monomial, term in self._factor(node.ufl_operands[0], node).items():
            if monomial and not self._is_number(term):
                raise self._refusal(node)
            factor = ufl.exp(product_of(monomial) * term)
            result = self._multiply(result, _coefficient(factor) if monomial else {ONE: factor})
        return result

    def _into_branches(self, node: Any) -> Any:
        """Turn ``f(conditional(where, a, b))`` into ``conditional(where, f(a), f(b))``."""
        if not isinstance(node, c.MathFunction | c.Power | c.Division | c.Abs):
            return None
        for inner in nodes(node) if self._degree(node) <= 1 else ():
            if isinstance(inner, c.Conditional) and self._sampled(inner):
                condition, *branches = inner.ufl_operands
                if not self._sampled(condition) and not inner.ufl_free_indices:
                    moved = [ufl.replace(node, {inner: branch}) for branch in branches]
                    # The first rest ends the search, which doubles with each conditional.
                    stuck = any(_REST in self._split(branch) for branch in moved)
                    return None if stuck else ufl.conditional(condition, *moved)
        return None

    def _refusal(self, node: Any) -> NotReducible:
        names = dict.fromkeys(repr(n.name()) for n in nodes(node) if n in self._symbols)
        return NotReducible(
            f"the form does not split, because {', '.join(names)} meets a field inside "
            f"{type(node).__name__}"
        )
