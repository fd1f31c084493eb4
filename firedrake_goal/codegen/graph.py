"""Scalar expression graphs, their derivatives by forward accumulation, and their C code."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

#: A position in a graph. Operands come before the nodes that use them.
Node = int

_INFIX = {"+", "*", "/", "<", "<=", ">", ">=", "==", "!=", "&", "|"}
_BOOLEAN = (_INFIX - {"+", "*", "/"}) | {"!"}
# These functions of a table are piecewise constant.
_LOOKUPS = {"segment", "entry"}


class Graph:
    """Scalar expressions in which equal subexpressions are one node."""

    def __init__(self) -> None:
        self._nodes: list[tuple[Any, ...]] = []
        self._positions: dict[tuple[Any, ...], Node] = {}
        self.zero, self.one = self.number(0), self.number(1)

    def _node(self, *parts: Any) -> Node:
        if parts not in self._positions:
            self._positions[parts] = len(self._nodes)
            self._nodes.append(parts)
        return self._positions[parts]

    def number(self, value: float) -> Node:
        """Return a literal."""
        return self._node("number", float(value))

    def variable(self, source: str) -> Node:
        """Return an input, which the C expression `source` reads."""
        return self._node("variable", source)

    def call(self, name: str, *operands: Node) -> Node:
        """Return a C operator, or a function of ``math.h``, applied to some nodes."""
        return self._node(name, *operands)

    def sum(self, terms: Iterable[Node]) -> Node:
        """Return a sum."""
        total = self.zero
        for term in (term for term in terms if term != self.zero):
            total = term if total == self.zero else self.call("+", *sorted((total, term)))
        return total

    def product(self, *factors: Node) -> Node:
        """Return a product."""
        if self.zero in factors:
            return self.zero
        total = self.one
        for factor in (factor for factor in factors if factor != self.one):
            total = factor if total == self.one else self.call("*", *sorted((total, factor)))
        return total

    def quotient(self, above: Node, below: Node) -> Node:
        """Return a quotient. All that have one divisor share one division."""
        return self.product(above, self.call("/", self.one, below))

    def power(self, base: Node, exponent: Node) -> Node:
        """Return a power, as a product if the exponent is a small whole number."""
        kind, *value = self._nodes[exponent]
        if kind == "number" and value[0].is_integer() and abs(value[0]) <= 8:
            result = self.product(*[base] * int(abs(value[0])))
            return result if value[0] >= 0 else self.quotient(self.one, result)
        return self.call("pow", base, exponent)

    def choice(self, condition: Node, yes: Node, no: Node) -> Node:
        """Return `yes` where the condition holds, and `no` elsewhere."""
        return yes if yes == no else self.call("?", condition, yes, no)

    def _operands(self, node: Node) -> tuple[Node, ...]:
        kind, *rest = self._nodes[node]
        return () if kind in ("number", "variable") else tuple(rest)

    def needed(self, outputs: Iterable[Node], given: Collection[Node] = ()) -> list[Node]:
        """Return some nodes and all that they use, operands first. `given` ones use nothing."""
        found, waiting = set(), list(outputs)
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += () if node in given else self._operands(node)
        return sorted(found)

    def frontier(
        self, outputs: Sequence[Node], changing: Collection[Node], uniform: Collection[Node]
    ) -> list[Node]:
        """Return the last numbers on the way to `outputs` that hold no `changing` variable.

        Those that hold only `uniform` variables are left out.
        """
        kept, spread = set(changing), set[Node]()
        nodes = self.needed(outputs)
        for node in nodes:
            kind, operands = self._nodes[node][0], self._operands(node)
            if not kept.isdisjoint(operands):
                kept.add(node)
            if (kind == "variable" and node not in uniform) or not spread.isdisjoint(operands):
                spread.add(node)
        found, waiting = set(), list(outputs)
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                if node in kept or self._nodes[node][0] in _BOOLEAN:
                    waiting += self._operands(node)
        return [n for n in sorted(found & spread - kept) if self._nodes[n][0] not in _BOOLEAN]

    def derivatives(
        self, outputs: Sequence[Node], seeds: Mapping[Node, Node], given: Collection[Node] = ()
    ) -> list[Node]:
        """Differentiate `outputs`, where `seeds` gives the derivatives of some variables.

        The `given` nodes count as variables.
        """
        dots = dict(seeds)
        for node in self.needed(outputs, given):
            operands = () if node in given else self._operands(node)
            changes = [dots.get(operand, self.zero) for operand in operands]
            kind = self._nodes[node][0]
            if kind in _BOOLEAN | _LOOKUPS or all(change == self.zero for change in changes):
                continue
            if kind == "?":
                dots[node] = self.choice(operands[0], *changes[1:])
            else:
                dots[node] = self.sum(
                    self.product(self._partial(node, position), change)
                    for position, change in enumerate(changes)
                    if change != self.zero
                )
        return [dots.get(output, self.zero) for output in outputs]

    def _partial(self, node: Node, position: int) -> Node:
        """Return the derivative of a node in one of its operands."""
        kind, a, *others = self._nodes[node]
        b = others[0] if others else a
        number, call, times, one = self.number, self.call, self.product, self.one
        minus = number(-1)

        def inverse(x: Node) -> Node:
            return self.quotient(one, x)

        def one_plus(sign: Node, x: Node) -> Node:
            return self.sum([one, times(sign, x, x)])

        def of_power() -> Node:
            if position:
                # The limit at a zero base is zero, though the logarithm is not finite.
                return self.choice(call(">", a, self.zero), times(node, call("log", a)), self.zero)
            literal = self._nodes[b][0] == "number"
            lower = number(self._nodes[b][1] - 1) if literal else self.sum([b, minus])
            return times(b, self.power(a, lower))

        rules = {
            "+": lambda: one,
            "*": lambda: a if position else b,
            "/": lambda: times(minus, node, node),
            "pow": of_power,
            "sqrt": lambda: self.quotient(number(0.5), node),
            "exp": lambda: node,
            "log": lambda: inverse(a),
            "sin": lambda: call("cos", a),
            "cos": lambda: times(minus, call("sin", a)),
            "tan": lambda: one_plus(one, node),
            "sinh": lambda: call("cosh", a),
            "cosh": lambda: call("sinh", a),
            "tanh": lambda: one_plus(minus, node),
            "asin": lambda: inverse(call("sqrt", one_plus(minus, a))),
            "acos": lambda: self.quotient(minus, call("sqrt", one_plus(minus, a))),
            "atan": lambda: inverse(one_plus(one, a)),
            "atan2": lambda: self.quotient(
                times(minus, a) if position else b, self.sum([times(a, a), times(b, b)])
            ),
            "erf": lambda: times(number(2 / math.sqrt(math.pi)), call("exp", times(minus, a, a))),
            "fabs": lambda: self.choice(
                call(">", a, self.zero), one, self.choice(call("<", a, self.zero), minus, self.zero)
            ),
        }
        return rules[kind]()

    def statements(
        self, outputs: Sequence[Node], given: Mapping[Node, str]
    ) -> tuple[list[str], list[str]]:
        """Return C statements that compute some nodes, and their names. Some may be `given`."""
        lines: list[str] = []
        names: dict[Node, str] = {}
        for node in self.needed(outputs, given):
            kind = self._nodes[node][0]
            operands = [] if node in given else [names[n] for n in self._operands(node)]
            if node in given:
                value = given[node]
            elif kind == "number":
                value = repr(self._nodes[node][1]).replace("inf", "INFINITY").replace("nan", "NAN")
            elif kind == "variable":
                value = self._nodes[node][1]
            elif kind == "?":
                value = "{} ? {} : {}".format(*operands)
            elif kind in _INFIX:
                value = f" {kind} ".join(operands)
            else:
                value = f"{kind}({', '.join(operands)})"
            names[node] = f"t{len(names)}"
            lines.append(
                f"const {'int' if kind in _BOOLEAN else 'double'} {names[node]} = {value};"
            )
        return lines, [names[output] for output in outputs]
