"""Decide, call by call, between compiled code and Firedrake."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, Protocol

from ...codegen.dependencies import NotReducible
from ...runtime.progress import LOGGER

#: With "compiled", whatever needs Firedrake raises `NotReducible`.
Mode = Literal["either", "compiled", "firedrake"]


class Gate:
    """What the compiled parts of one model share. As a context, it lets one of them decline.

    Attributes
    ----------
    obstacle
        Why nothing is compiled, if so.
    version
        It is raised whenever the user's ``Function``s or ``Constant``s have other values.
    """

    def __init__(self, title: str) -> None:
        self.title, self.obstacle, self.version = title, "", 0
        #: Whether some part has been found that cannot be compiled.
        self.has_gap = False
        self.mode: Mode = "either"

    @property
    def is_whole(self) -> bool:
        """Whether all that has been used so far is compiled."""
        return not (self.obstacle or self.has_gap)

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, *_: Any) -> bool:
        return kind is NotReducible and self.mode != "compiled"

    def require_firedrake(self) -> None:
        """Raise unless Firedrake may be used."""
        if self.mode == "compiled":
            raise NotReducible

    @contextmanager
    def only(self, mode: Mode) -> Iterator[None]:
        """Take one of the two ways for a while, unless one has been taken."""
        before, self.mode = self.mode, mode if self.mode == "either" else self.mode
        try:
            yield
        finally:
            self.mode = before


class Loadable(Protocol):
    """Something that holds copies of the user's data."""

    def reload(self) -> None:
        """Take their present values."""


class Lazy[T: Loadable]:
    """Builds a compiled part at its first use. A call gives it, or raises `NotReducible`."""

    def __init__(self, gate: Gate, what: str, build: Callable[[], T]) -> None:
        self._gate, self._what, self._build = gate, what, build
        self._part: T | None = None
        self._version, self._obstacle = -1, ""

    def __call__(self) -> T:
        """See the class."""
        gate = self._gate
        if gate.mode == "firedrake" or gate.obstacle or self._obstacle:
            raise NotReducible(gate.obstacle or self._obstacle)
        if self._version != gate.version:
            gate.require_firedrake()
            try:
                self._part = self._part or self._build()
                self._part.reload()
            except (NotReducible, RecursionError) as cause:
                self._obstacle, gate.has_gap = str(cause), True
                LOGGER.debug("%s's %s is not compiled: %s.", gate.title, self._what, cause)
                raise NotReducible(self._obstacle) from None
            self._version = gate.version
        assert self._part
        return self._part
