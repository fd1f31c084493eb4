"""Basis functions at some points, in the layout of ``operator.c``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from ...codegen.dependencies import NotReducible
from ...codegen.pointwise import Slot
from ...data.structure import Array
from ..assembly.points import PointSet
from .source import C

#: The entities that pass through a kernel together.
BATCH = C.BATCH
# Tables beyond this size would take much memory, and as long to read as Firedrake does to assemble.
_MOST_VALUES = 10_000_000


@dataclass(frozen=True)
class Place:
    """Where a slot finds its unknowns: at the nodes of `space`, `stride` apart from `first` on."""

    space: Any
    first: int
    stride: int
    slot: Slot

    @classmethod
    def of(cls, space: Any, slot: Slot) -> Place:
        """Locate a slot of a space. The components of a vector share the table of a scalar."""
        rank = len(space.value_shape)
        entry = int(np.ravel_multi_index(slot.component[:rank], space.value_shape)) if rank else 0
        first, axes = 0, slot.component[rank:]
        for part in space:
            if entry < part.value_size:
                break
            entry, first = entry - part.value_size, first + part.dim()
        own = part.collapse()
        if own.block_size == own.value_size > 1:
            scalars = fd.FunctionSpace(own.mesh(), own.ufl_element().sub_elements[0])
            return cls(scalars, first + entry, own.block_size, Slot(slot.order, axes, slot.side))
        component = tuple(map(int, np.unravel_index(entry, own.value_shape))) + axes
        return cls(own, first, 1, Slot(slot.order, component, slot.side))

    @property
    def nodes(self) -> tuple[Any, str | None]:
        """What the slots that read the same nodes have in common."""
        return self.space, self.slot.side


@dataclass
class Table:
    """Some `slots` that read the entries `index` of a source. It is -1 where an entity has fewer.

    `values` holds their basis functions, in the order of the slots.
    """

    source: int
    index: Array
    slots: list[int] = field(default_factory=list)
    values: list[Array] = field(default_factory=list)


class Bases:
    """The basis functions that some places need at `count` points.

    Attributes
    ----------
    points, entities
        The points of each entity, which are those that read the same nodes, and the entities.
    """

    def __init__(self, points: PointSet, count: int, places: Sequence[Place]) -> None:
        matrices: dict[tuple[Any, str | None], dict[Slot, sp.csr_array]] = {}
        elements = (place.space.finat_element for place in set(places))
        width = sum(element.space_dimension() for element in elements if element)
        if count * width > _MOST_VALUES:
            raise NotReducible(f"an integral has {count:,} quadrature points")
        changes = np.arange(count) if count <= BATCH else np.zeros(0, int)
        for space in dict.fromkeys(place.space for place in places):
            # In a fixed order, the kernel of one model serves another.
            slots = sorted({place.slot for place in places if place.space == space}, key=repr)
            if space.ufl_element().family() == "Real":
                found = [sp.csr_array(np.full((count, 1), float(not s.order))) for s in slots]
            else:
                found = points.matrices([slot.of(fd.TrialFunction(space)) for slot in slots], space)
                changes = np.union1d(changes, _changes(found[0]))
            for slot, matrix in zip(slots, found, strict=True):
                matrices.setdefault((space, slot.side), {})[slot] = matrix
        self.points = int(np.gcd.reduce(changes, initial=count)) if len(changes) else 1
        self.entities = count // self.points
        self._index: dict[Any, Array] = {}
        self._values: dict[Any, Array] = {}
        for nodes, own in matrices.items():
            self._index[nodes], values = self.laid_out(list(own.values()))
            self._values |= {(nodes, slot): v for slot, v in zip(own, values, strict=True)}

    def tables(self, places: Sequence[tuple[int, Place]]) -> list[Table]:
        """Return the tables of some slots, each with its source."""
        found: dict[Any, Table] = {}
        for slot, (source, place) in enumerate(places):
            nodes = self._index[place.nodes]
            index = np.where(nodes < 0, -1, place.first + place.stride * nodes)
            table = found.setdefault((source, place.first, place.nodes), Table(source, index))
            table.slots.append(slot)
            table.values.append(self._values[place.nodes, place.slot])
        return list(found.values())

    def laid_out(self, matrices: Sequence[sp.csr_array]) -> tuple[Array, list[Array]]:
        """Return the columns that each entity has in some matrices, and the values in those."""
        width, parts = matrices[0].shape[1], [matrix.tocoo() for matrix in matrices]
        for part in parts:
            part.eliminate_zeros()
        keys = [(part.row // self.points).astype(np.int64) * width + part.col for part in parts]
        entity, column = np.divmod(used := np.unique(np.concatenate(keys)), width)
        position = np.arange(len(used)) - np.searchsorted(entity, entity)
        index = np.full((self.entities, position.max(initial=0) + 1), -1)
        index[entity, position] = column
        values = []
        for part, own in zip(parts, keys, strict=True):
            dense = np.zeros((self.entities, self.points, index.shape[1]))
            dense[*np.divmod(part.row, self.points), position[used.searchsorted(own)]] = part.data
            values.append(in_batches(dense))
        return index, values


def _changes(matrix: sp.csr_array) -> Array:
    """Return the rows whose pattern is not that of the row before."""
    keys = np.random.default_rng(0).integers(2**40, size=matrix.shape[1])
    sums = np.diff(np.r_[0, keys[matrix.indices].cumsum()][matrix.indptr])
    return np.flatnonzero(np.diff(sums)) + 1


def in_batches(values: Array, spare: float | None = None) -> Array:
    """Make the entities of each batch the last axis, and not the first.

    Spare lanes hold `spare`. By default they repeat the last entity, where all is defined.
    """
    rest = np.repeat(values[-1:], -len(values) % BATCH, axis=0)
    whole = np.concatenate([values, rest if spare is None else np.full_like(rest, spare)])
    batches = whole.reshape(len(whole) // BATCH, BATCH, *values.shape[1:])
    return np.ascontiguousarray(np.moveaxis(batches, 1, -1))
