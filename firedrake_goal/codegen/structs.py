"""The structs of the solvers in C, and the aligned memory that they point to."""

from __future__ import annotations

import ctypes
import re
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..data.structure import Array
from ..runtime.compiler import compiled

#: The numbers in the widest vector.
WIDTH = 8
_POINTER = ctypes.c_void_p
_KINDS = {
    "int": ctypes.c_int,
    "long": ctypes.c_long,
    "double": ctypes.c_double,
    "Kernel": _POINTER,
    "void": None,
}


def padded(size: int) -> int:
    """Round up to whole vectors."""
    return -(-size // WIDTH) * WIDTH


class Source:
    """Some C files as one library, whose structs and signatures are written only there.

    Attributes
    ----------
    structs
        The structs and the whole numbers, by their names. A struct takes its members in order.
    """

    def __init__(self, *paths: Path) -> None:
        self.text = "".join(p.read_text() for p in (Path(__file__).with_name("common.h"), *paths))
        self._code = re.sub(r"/\*.*?\*/", "", self.text, flags=re.DOTALL)
        kinds: dict[str, Any] = dict(_KINDS)
        for body, title in re.findall(r"typedef struct {(.*?)} (\w+);", self._code, re.DOTALL):
            fields = []
            for kind, members in re.findall(r"(\w+) ([^;]+);", body):
                for star, name, count in re.findall(r"(\*?)(\w+)(?:\[(\d+)\])?", members):
                    single = _POINTER if star else kinds[kind]
                    fields.append((name, single * int(count) if count else single))
            kinds[title] = type(title, (ctypes.Structure,), {"_fields_": fields, "__slots__": ()})
        numbers = re.findall(r"^#define (\w+) (\d+)$", self._code, re.MULTILINE)
        self.structs = SimpleNamespace(**kinds, **{name: int(value) for name, value in numbers})

    def library(self, comm: Any) -> ctypes.CDLL:
        """Return the compiled code. It is the same for all models."""
        library = compiled(self.text, comm)
        for result, name, given in re.findall(
            r"^(int|long|void) (\w+)\((.*?)\)", self._code, re.M | re.S
        ):
            function = getattr(library, name)
            function.restype = _KINDS[result]
            function.argtypes = [
                _POINTER if "*" in own else _KINDS[own.split()[0]] for own in given.split(",")
            ]
        return library


class Memory:
    """Keeps arrays and structs alive, and returns their addresses."""

    def __init__(self) -> None:
        self._kept: list[Any] = []

    def array(self, *shape: int) -> Array:
        """Return zeros that start on a cache line, and may be overrun by one vector."""
        size = int(np.prod(shape))
        self._kept.append(room := np.zeros(size + 2 * WIDTH))
        start = -room.ctypes.data % (8 * WIDTH) // 8
        return room[start : start + size].reshape(shape)

    def zeros(self, *shape: int) -> int:
        """Return the address of an `array`."""
        return self.array(*shape).ctypes.data

    def copy(self, values: Any, width: int | None = None, repeat: bool = False) -> int:
        """Copy values, with their last axis filled up to `width` by zeros or their first entry."""
        values = np.asarray(values, float)
        result = self.array(*values.shape[:-1], values.shape[-1] if width is None else width)
        if repeat and values.size:
            result[...] = values[..., :1]
        result[..., : values.shape[-1]] = values
        return result.ctypes.data

    def integers(self, values: Any, kind: Any = ctypes.c_long) -> int:
        """Copy whole numbers."""
        self._kept.append(result := np.array(values, dtype=kind, order="C"))
        return result.ctypes.data

    def structs(self, items: list[Any]) -> int | None:
        """Copy structs of one kind into an array."""
        if not items:
            return None
        self._kept.append(result := (type(items[0]) * len(items))(*items))
        return ctypes.addressof(result)
