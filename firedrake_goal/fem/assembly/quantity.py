"""A QoI on a whole trajectory, with its derivatives of any order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ...data.structure import Array, Structure
from ...model.expressions import coefficients, is_zero
from ...model.qoi.combination import Combination
from ...model.qoi.outputs import Outputs
from .context import AssemblyContext, flat_at_zero
from .degree import is_affine
from .functionals import Integral, Points
from .operators import Memo


class Part:
    """One form or point expression of a QoI, and its weight in each entry at each level."""

    def __init__(
        self, context: AssemblyContext, evaluator: Integral | Points, item: Any, weights: Any
    ) -> None:
        self.evaluator, self.item, self.weights = evaluator, item, weights
        self.width = weights.shape[1] // context.levels.count
        self.levels = np.unique(weights.nonzero()[1] // self.width).tolist()
        self.used, (now, before) = context.used(item), context.state
        self.variations = Memo(lambda order: context.variation(item, order))
        self.values = Memo(lambda order: evaluator.values(self.variations[order]))
        self.gradients = Memo(
            lambda k: evaluator.gradients(self.variations[k] if k else flat_at_zero(item, now))
        )
        #: The gradients in the state before, or None if the item does not hold it.
        self.gradients_before = None
        if before in coefficients([item]):
            self.gradients_before = Memo(lambda k: evaluator.gradients(self.variations[k], lag=1))
        self.sensitivities = Memo(lambda order: evaluator.sensitivity(self.variations[order]))
        self.gradient_varies = Memo(lambda k: k > 0 or context.varies(self.variations[1]))

    @cached_property
    def read_weights(self) -> sp.csr_array:
        """The columns of `weights` for the `levels` that it is read at."""
        columns = np.add.outer(self.width * np.array(self.levels, int), np.arange(self.width))
        return sp.csr_array(self.weights)[:, columns.ravel()]

    def in_trajectory(self, blocks: Sequence[sp.csr_array], size: int) -> sp.csr_array:
        """Return the entries' gradients in a trajectory, from those of its values at `levels`."""
        rows = sp.vstack([sp.csr_array((0, size)), *blocks], format="csr")
        starts = np.repeat(size * np.array(self.levels, int), np.diff(rows.indptr[:: self.width]))
        shape = rows.shape[0], self.weights.shape[1] // self.width * size
        return self.read_weights @ sp.csr_array(
            (rows.data, rows.indices + starts, rows.indptr), shape
        )


class Quantity:
    """The `Operator` Q, whose value is a flat vector."""

    #: The functions of its parts' further rows that are added to its entries.
    combinations: Sequence[Combination] = ()

    def __init__(
        self, context: AssemblyContext, structure: Structure, parts: Sequence[Part]
    ) -> None:
        self.context, self.structure, self.parts = context, structure, parts
        self.indices = context.indices(*(part.item for part in parts))

    @classmethod
    def of(cls, context: AssemblyContext, outputs: Outputs) -> Self:
        """Prepare the terms of a traced QoI, with all their rows, for evaluation."""
        parts = []
        for term in outputs.terms:
            evaluator = (
                Integral(context)
                if term.points is None
                else Points(context, term.points, term.item.ufl_shape[0], term.element)
            )
            parts.append(Part(context, evaluator, term.item, term.weights))
        if outputs.combinations:
            return cls(context, Structure({"rows": parts[0].weights.shape[:1]}), parts)
        return cls(context, outputs.structure, parts)

    @cached_property
    def is_affine(self) -> bool:
        """Whether it is affine in the solution."""
        state = self.context.state
        return not self.combinations and all(is_affine(part.item, state) for part in self.parts)

    def apply(self, mu: Array, u: Array, *directions: Array, shift: Array | None = None) -> Array:
        """See `Operator`."""
        result, order = np.zeros(self.structure.size), len(directions)
        for part in self._along(shift).parts:
            if is_zero(part.variations[order]):
                continue
            values = np.zeros((self.context.levels.count, part.width))
            for level in self._loaded(part, mu, u, directions):
                values[level] = part.values[order]()
            result += part.weights @ values.ravel()
        if not np.isfinite(result).all():
            raise self.context.failure(mu, "QoI", "its value is not finite")
        return result

    def jacobian(
        self, mu: Array, u: Array, *directions: Array, shift: Array | None = None
    ) -> sp.csr_array:
        """Return `transpose` for each entry, in the flattened trajectory, as rows."""
        count, size, order = self.context.levels.count, self.context.dofs.size, len(directions)
        result = sp.csr_array((self.structure.size, count * size))
        for part in self._along(shift).parts:
            blocks: list[sp.csr_array] = []
            for _ in self._loaded(part, mu, u, directions):
                blocks.append(part.gradients[order]())
                if not part.gradient_varies[order]:
                    blocks *= len(part.levels)
                    break
            result = result + part.in_trajectory(blocks, size)
            if (earlier := part.gradients_before) is not None:
                blocks = [earlier[order]() for _ in self._loaded(part, mu, u, directions)]
                before = sp.kron(self.context.levels.before_matrix, sp.eye_array(size), "csr")
                result = result + part.in_trajectory(blocks, size) @ before
        return result

    def transpose(
        self, mu: Array, u: Array, weights: Array, *directions: Array, shift: Array | None = None
    ) -> Array:
        """See `Operator`."""
        return (weights @ self.jacobian(mu, u, *directions, shift=shift)).reshape(u.shape)

    def sensitivity(
        self, mu: Array, u: Array, weights: Array, *directions: Array, shift: Array | None = None
    ) -> Array:
        """See `Operator`."""
        gradient = np.zeros_like(mu)
        for part in (part for part in self._along(shift).parts if part.used):
            shares = (weights @ part.weights).reshape(-1, part.width)
            for level in self._loaded(part, mu, u, directions):
                gradient += part.sensitivities[len(directions)](shares[level])
        return gradient

    def _along(self, shift: Array | None) -> Quantity:
        if shift is None:
            return self
        self.context.set_shift(shift)
        return self._shifted

    @cached_property
    def _shifted(self) -> Quantity:
        context = self.context
        parts = [
            Part(context, part.evaluator, context.in_parameters(part.item), part.weights)
            for part in self.parts
            if part.used
        ]
        return Quantity(context, self.structure, parts)

    def _loaded(
        self, part: Part, mu: Array, u: Array, directions: Sequence[Array]
    ) -> Iterator[int]:
        self.context.symbols.set_parameters(mu)
        for level in part.levels:
            self.context.load(level, u, directions)
            yield level
