"""A QoI on a whole trajectory, with its derivatives of any order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..modelling.expressions import is_zero
from ..modelling.outputs import Outputs
from ..structure import Array, Structure
from .frame import Frame
from .functionals import Integral, Points
from .operators import Memo


class Part:
    """One form or point expression of a QoI, and its weight in each entry at each level."""

    def __init__(self, frame: Frame, evaluator: Integral | Points, item: Any, weights: Any) -> None:
        self.evaluator, self.item, self.weights = evaluator, item, weights
        self.width = weights.shape[1] // frame.levels.count
        self.levels = np.unique(weights.nonzero()[1] // self.width).tolist()
        self.used = frame.used(item)
        self.variations = Memo(lambda order: frame.variation(item, order))
        self.values = Memo(lambda order: evaluator.values(self.variations[order]))
        self.gradients = Memo(lambda order: evaluator.gradients(self.variations[order]))
        self.in_parameters = Memo(
            lambda k: evaluator.values(frame.in_parameters(self.variations[k]))
        )
        self.gradient_varies = Memo(lambda k: k > 0 or frame.varies(self.variations[1]))


class Quantity:
    """The `Operator` Q, whose value is a flat vector."""

    def __init__(self, frame: Frame, structure: Structure, parts: Sequence[Part]) -> None:
        self.frame, self.structure, self.parts = frame, structure, parts
        self.indices = frame.indices(*(part.item for part in parts))

    @classmethod
    def of(cls, frame: Frame, outputs: Outputs) -> Quantity:
        """Prepare a traced QoI for evaluation."""
        parts = []
        for term in outputs.terms:
            evaluator = (
                Integral(frame)
                if term.points is None
                else Points(frame, term.points, *term.item.ufl_shape)
            )
            parts.append(Part(frame, evaluator, term.item, term.weights))
        return cls(frame, outputs.structure, parts)

    def apply(self, theta: Array, u: Array, *directions: Array) -> Array:
        """See `Operator`."""
        result, order = np.zeros(self.structure.size), len(directions)
        for part in self.parts:
            if is_zero(part.variations[order]):
                continue
            values = np.zeros((self.frame.levels.count, part.width))
            for level in self._loaded(part, theta, u, directions):
                values[level] = part.values[order]()
            result += part.weights @ values.ravel()
        if not np.isfinite(result).all():
            raise self.frame.failure(theta, "QoI", "its value is not finite")
        return result

    def jacobian(self, theta: Array, u: Array, *directions: Array) -> sp.csr_array:
        """Return the gradient of each entry of `apply` in the flattened trajectory, as rows."""
        count, size, order = self.frame.levels.count, self.frame.dofs.size, len(directions)
        result = sp.csr_array((self.structure.size, count * size))
        for part in self.parts:
            blocks, block = [sp.csr_array((part.width, size))] * count, None
            for level in self._loaded(part, theta, u, directions):
                if block is None or part.gradient_varies[order]:
                    block = part.gradients[order]()
                blocks[level] = block
            result = result + part.weights @ sp.block_diag(blocks, format="csr")
        return result

    def transpose(self, theta: Array, u: Array, weights: Array, *directions: Array) -> Array:
        """See `Operator`."""
        return (weights @ self.jacobian(theta, u, *directions)).reshape(u.shape)

    def sensitivity(self, theta: Array, u: Array, weights: Array, *directions: Array) -> Array:
        """See `Operator`."""
        gradient = np.zeros_like(theta)
        for part in (part for part in self.parts if part.used):
            values = part.in_parameters[len(directions)]
            shares = (weights @ part.weights).reshape(-1, part.width)
            for level in self._loaded(part, theta, u, directions):
                gradient += self.frame.sensitivity(part.used, values, shares[level])
        return gradient

    def _loaded(
        self, part: Part, theta: Array, u: Array, directions: Sequence[Array]
    ) -> Iterator[int]:
        self.frame.symbols.set_parameters(theta)
        for level in part.levels:
            self.frame.load(level, u, directions)
            yield level
