"""Lay out a residual, a part of a QoI or a condition for ``operator.c``, and call it."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl

from ...codegen.dependencies import NotReducible
from ...codegen.pointwise import scalar_value
from ...codegen.staged import Staged
from ...codegen.structs import Memory
from ...data.structure import Array
from ...model.time.levels import DEPTH
from ..assembly.context import AssemblyContext
from ..assembly.points import PointSet, QuadraturePoints
from .source import SOURCE, C
from .tables import BATCH, Bases, Place, Table, in_batches

#: What a table reads: the state, the one before, or the parameters.
NOW, BEFORE, PARAMETERS = range(3)
_KERNELS = ("invariants", "flux", "jacobian", "tangent", "adjoint")


def address(array: Array | None) -> int | None:
    """Return the address of an array of doubles in C order, which the caller keeps alive."""
    if array is None:
        return None
    assert array.flags.c_contiguous and array.dtype == float
    return array.ctypes.data


def doubles(values: Any) -> Any:
    """Return an array that has an `address`, or None for None."""
    return None if values is None else np.ascontiguousarray(values, float)


def finite(values: Array) -> Array:
    """Return some results, or leave them to Firedrake, whose rules avoid 0 times infinity."""
    if not np.isfinite(values).all():
        raise NotReducible("a value is not finite")
    return values


class Rule:
    """Some expressions at weighted points, or an integrand with a test function.

    Each expression at each point adds to one row, or to none if its entry of `rows` is -1.
    `numbers` are ``Constant``s that have a value for each level, as the symbols of time do.
    """

    def __init__(
        self,
        context: AssemblyContext,
        points: PointSet,
        weights: Array,
        expressions: Sequence[Any],
        rows: Array | None = None,
        numbers: Sequence[Any] = (),
    ) -> None:
        symbols, space = context.symbols, context.step.space
        self.times = [*symbols.at_levels, *numbers]
        self.function = function = Staged(
            context.dofs.comm,
            expressions,
            context.state,
            symbols.fields,
            symbols.index,
            self.times,
        )
        self._points, self._weights = points, weights
        sources = dict(zip(context.state, (NOW, BEFORE), strict=True))
        # Each field is a source of its own, until its entries are looked up in the parameters.
        fields = dict(enumerate(symbols.fields, PARAMETERS))
        sources |= {field: source for source, field in fields.items()}
        trials = [(sources[f], Place.of(f.function_space(), slot)) for f, slot in function.states]
        tests = [(NOW, Place.of(space, slot)) for slot in function.tests]
        self.bases = bases = Bases(points, len(weights), [place for _, place in trials + tests])
        self.trials, self.tests = bases.tables(trials), bases.tables(tests)
        for table in self.trials:
            if (field := fields.get(table.source)) is not None:
                if not field.map.identity:
                    raise NotReducible(f"the field {field.name()!r} is on another mesh")
                table.index = symbols.fields[field].start + field.map.nodes.owned[table.index]
                table.source = PARAMETERS
        for flux, own in enumerate(() if rows is None else rows.T):
            (used,) = np.nonzero(own >= 0)
            ones = sp.csr_array((np.ones(len(used)), (used, own[used])), (len(own), own.max() + 2))
            index, values = bases.laid_out([ones])
            self.tests.append(Table(NOW, index, [flux], values))
        times = {symbol: -2 - row for row, symbol in enumerate(self.times)}
        #: Where each scalar comes from, as ``operator.c`` has it.
        self.sources = [(symbols.index | times).get(symbol, -1) for symbol, _ in function.scalars]
        self._known = points.evaluator(function.known) if function.known else None

    @classmethod
    def of_form(cls, context: AssemblyContext, form: ufl.Form) -> list[Rule]:
        """Return the rules of a residual, or of a 0-form, which has one row."""
        return [
            cls(context, points, points.weights, [points.integral.integrand()], rows)
            for points in QuadraturePoints.of(context, form)
            if len(points.weights)
            for rows in [None if form.arguments() else np.zeros((len(points.weights), 1), int)]
        ]

    def data(self) -> tuple[Array, list[float]]:
        """Return the present values of x and of the constants among the scalars."""
        shape = self.bases.entities, self.bases.points
        known = self._known().reshape(-1, *shape) if self._known else np.zeros((0, *shape))
        weights = in_batches(self._weights.reshape(shape)[:, None], 0)
        scalars = zip(self.function.scalars, self.sources, strict=True)
        return (
            np.concatenate([in_batches(known.swapaxes(0, 1)), weights], axis=1),
            [scalar_value(*scalar) if source == -1 else 0 for scalar, source in scalars],
        )

    def blocks(self) -> dict[tuple[int, int], list[tuple[int, int, int]]]:
        """Return the terms of the Jacobian's blocks, by their test table and their trial table."""
        tests, trials = (
            {slot: (i, j) for i, table in enumerate(tables) for j, slot in enumerate(table.slots)}
            for tables in (self.tests, self.trials)
        )
        found: dict[tuple[int, int], list[tuple[int, int, int]]] = {}
        for slope, (flux, slot) in enumerate(self.function.pairs, self.function.size):
            (test, row), (trial, column) = tests[flux], trials[slot]
            found.setdefault((test, trial), []).append((row, column, slope))
        return found


class Operator(Memory):
    """The sum of some rules, with `rows` values at each of some `levels`.

    For a residual, ``places(rows, columns)`` tells where entries lie in the Jacobian's values.
    """

    def __init__(
        self,
        context: AssemblyContext,
        rules: Sequence[Rule],
        rows: int,
        levels: Sequence[int],
        places: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        super().__init__()
        self.library, self.shape = SOURCE.library(context.dofs.comm), (len(levels), rows)
        self._places, self._bases = places, dict[int, int]()
        self._data: list[tuple[Rule, Array, Array]] = []
        size, count = context.dofs.size, context.parameters.size
        own = context.symbols.at_levels
        times = self.array(context.levels.count, len(rules[0].times if rules else own))
        times[:, : len(own)] = np.transpose(list(own.values()))
        #: The values of the rules' `numbers`, with a row for each level of the model.
        self.numbers = times[:, len(own) :]
        looks_back = any(table.source == BEFORE for rule in rules for table in rule.trials)
        self._struct = C.Operator(
            *(rows, size, count, times.shape[1], DEPTH, len(levels), len(rules), looks_back, 0, 0),
            self.integers(levels),
            self.structs(list(map(self._rule, rules))),
            *(times.ctypes.data, self.copy(context.levels.history)),
            *(self.zeros(n) for n in (count, rows + 1, size, size, max(size, count))),
        )
        self.address = ctypes.addressof(self._struct)

    def reload(self) -> None:
        """See `Loadable`."""
        self._struct.loaded = 0
        self._known: list[Memory] = []
        for rule, addresses, s in self._data:
            x, s[...] = rule.data()
            # The indicator of a region is mostly zero, and one such row stays in the cache.
            rows = x.reshape(addresses.size, -1)
            keys = rows.view(np.dtype((np.void, rows[0].nbytes))).ravel()
            _, first, which = np.unique(keys, return_index=True, return_inverse=True)
            self._known.append(memory := Memory())
            addresses[:] = memory.copy(rows[first]) + rows[0].nbytes * which.reshape(
                addresses.shape
            )

    def apply(self, result: Array, mu: Array, u: Any, direction: Any, shift: Any) -> Array:
        """Add the rows, or their derivative, to `result`, or raise unless they are finite."""
        arrays = list(map(doubles, (mu, u, direction, shift)))
        if not self.library.apply(self.address, *map(address, arrays), address(result)):
            raise NotReducible("a value is not finite")
        return result

    def transpose(self, mu: Array, u: Any, weights: Array, bar: Any, gradient: Any) -> None:
        """Add the gradients of the weighted rows in `u` and in `mu`, where they are not None."""
        arrays = list(map(doubles, (mu, u, weights)))
        self.library.transpose(self.address, *map(address, (*arrays, bar, gradient)))

    def _table(self, table: Table, spare: int) -> Any:
        for values in table.values:
            if id(values) not in self._bases:
                self._bases[id(values)] = self.copy(values)
        index = in_batches(np.where(table.index < 0, spare, table.index))
        return C.Table(
            *(table.source, table.index.shape[1], len(table.slots), self.integers(table.slots)),
            self.integers((np.diff(index) == 1).all(axis=(1, 2))),
            self.integers(index, np.int32),
            self.integers([self._bases[id(values)] for values in table.values]),
        )

    def _blocks(self, rule: Rule) -> list[Any]:
        blocks = []
        for (test, trial), terms in rule.blocks().items() if self._places else ():
            assert self._places
            places = self._places(
                rule.tests[test].index[:, None], rule.trials[trial].index[..., None]
            )
            lists = self.integers(terms), self.integers(in_batches(places), np.int32)
            blocks.append(C.Block(test, trial, len(terms), *lists))
        return blocks

    def _rule(self, rule: Rule) -> Any:
        function, points, blocks = rule.function, rule.bases.points, self._blocks(rule)
        batches, slots, scalars = (
            -(-rule.bases.entities // BATCH),
            len(function.states),
            rule.sources,
        )
        knowns, h = (
            len(function.known) + 1,
            self.array(batches, len(function.invariants), points * BATCH),
        )
        x = np.zeros((batches, knowns + h.shape[1]), np.intp)
        x[:, knowns:] = h.ctypes.data + 8 * points * BATCH * np.arange(
            batches * h.shape[1]
        ).reshape(h.shape[:2])
        self._data.append((rule, x[:, :knowns], s := self.array(len(scalars))))
        results = max(function.size + len(function.pairs), slots + len(scalars))
        widest = max((table.index.shape[1] for table in rule.trials + rule.tests), default=0)
        return C.Rule(
            *(ctypes.cast(getattr(function.kernels, name), ctypes.c_void_p) for name in _KERNELS),
            *(rule.bases.entities, points, knowns, len(function.invariants), slots),
            *(len(scalars), len(rule.trials), len(rule.tests), len(blocks)),
            self.integers(scalars),
            self.structs([self._table(table, 0) for table in rule.trials]),
            self.structs([self._table(table, self.shape[1]) for table in rule.tests]),
            self.structs(blocks),
            *(x.ctypes.data, h.ctypes.data),
            *(s.ctypes.data, self.zeros(len(scalars))),
            *(self.zeros(n, points, BATCH) for n in (slots, max(slots, function.size), results)),
            *(self.zeros(widest, BATCH), self.zeros(function.size, points, BATCH)),
        )
