"""Arrays on a private pyadjoint tape."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyadjoint

from ..structure import Array

#: Takes the inputs, the output, its adjoint value and which inputs need one. Returns theirs.
Reverse = Callable[[Sequence[Any], Any, Any, Sequence[bool]], Sequence[Any]]


@contextmanager
def private_tape() -> Iterator[pyadjoint.Tape]:
    """Work on a new tape, with Firedrake's own annotation off. The user's tape sees nothing."""
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as tape:
        yield tape


class Taped(pyadjoint.OverloadedType):
    """An array that depends on the parameters, and records what is done with it."""

    __array_ufunc__ = None

    def __init__(self, value: Array) -> None:
        super().__init__()
        self.value = value

    # Operations never change an array in place, so a checkpoint needs no copy.
    def _ad_create_checkpoint(self) -> Array:
        return self.value

    def _ad_restore_at_checkpoint(self, checkpoint: Array) -> Array:
        return checkpoint

    def __add__(self, other: Any) -> Any:
        return record(lambda a, b: a + b, lambda _, __, bar, ___: (bar, bar), self, other)

    __radd__ = __add__

    def __mul__(self, constant: Any) -> Any:
        return linear(lambda a: a * constant, lambda bar: bar * constant, self)

    __rmul__ = __mul__

    def __truediv__(self, constant: float) -> Any:
        return self * (1 / constant)

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other


def plain(value: Any) -> Array:
    """Return the array behind a value that may be taped."""
    return value.value if isinstance(value, Taped) else value


def record(forward: Callable[..., Any], reverse: Reverse, *inputs: Any) -> Any:
    """Return ``forward(*inputs)``, and put it on the tape if an input is taped."""
    result = forward(*map(plain, inputs))
    if not any(isinstance(value, Taped) for value in inputs):
        return result
    return put_on_tape(Operation(forward, reverse, inputs), Taped(result))


def linear(forward: Callable[[Array], Array], transposed: Callable[[Array], Array], x: Any) -> Any:
    """Apply a linear map to a value that may be taped."""
    return record(forward, lambda _, __, bar, ___: (transposed(bar),), x)


def put_on_tape(block: pyadjoint.Block, output: Any) -> Any:
    """Add a block with one output to the working tape, and return the output."""
    block.add_output(output.create_block_variable())
    pyadjoint.get_working_tape().add_block(block)
    return output


class Operation(pyadjoint.Block):
    """A block that is defined by its forward and reverse functions."""

    def __init__(
        self, forward: Callable[..., Any], reverse: Reverse, inputs: Sequence[Any]
    ) -> None:
        super().__init__()
        self._forward, self._reverse, self._inputs = forward, reverse, list(inputs)
        self._taped = [isinstance(value, pyadjoint.OverloadedType) for value in inputs]
        for value, taped in zip(inputs, self._taped, strict=True):
            if taped:
                self.add_dependency(value)

    def _arguments(self, saved: Sequence[Any]) -> list[Any]:
        current = iter(saved)
        pairs = zip(self._inputs, self._taped, strict=True)
        return [plain(next(current)) if taped else value for value, taped in pairs]

    def recompute_component(self, inputs: Sequence[Any], *args: Any) -> Any:
        """Replay the operation."""
        return self._forward(*self._arguments(inputs))

    def prepare_evaluate_adj(self, inputs: Sequence[Any], adj_inputs: list[Any], _: Any) -> Any:
        """Return the adjoint values of all dependencies."""
        output = plain(self.get_outputs()[0].saved_output)
        bars = self._reverse(self._arguments(inputs), output, adj_inputs[0], self._taped)
        return [bar for bar, taped in zip(bars, self._taped, strict=True) if taped]

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, variable: Any, index: int, prepared: list[Any]
    ) -> Any:
        """Return one of them, as a copy, since pyadjoint adds to it in place."""
        bar = prepared[index]
        return bar.copy(deepcopy=True) if isinstance(bar, pyadjoint.OverloadedType) else bar.copy()
