"""The user's nullspaces, as arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from ...data.structure import Array
from ...model.geometry.spaces import unrestricted_basis
from ...runtime.errors import ModelError
from ..assembly.dofs import Dofs


class Nullspace:
    """Orthonormal null vectors of a step's Jacobian, as rows."""

    def __init__(self, dofs: Dofs, solver_options: dict[str, Any]) -> None:
        self._dofs = dofs
        self.right = self._vectors(solver_options.get("nullspace"))
        self._left = self._vectors(solver_options.get("transpose_nullspace"))
        #: Whether the user gave the null vectors of the transpose.
        self.has_left = len(self._left) > 0

    def left(self, transposed: Callable[[Array], Array]) -> Array:
        """Return the null vectors of the transpose, whose action is `transposed`.

        If the user gave none, the right ones serve wherever they pass the test.
        """
        return self._left if self.has_left else self.annihilated(self.right, transposed, 1e-9)

    def annihilated(
        self, vectors: Array, product: Callable[[Array], Array], tolerance: float
    ) -> Array:
        """Return those of some vectors that a matrix, whose action is `product`, takes to zero."""

        def passes(vector: Array) -> bool:
            scale = self._dofs.norm(product(vector * self._dofs.random((), seed=0)))
            return self._dofs.norm(product(vector)) < tolerance * scale

        return vectors[np.array([passes(vector) for vector in vectors], dtype=bool)]

    def remove(self, values: Array, vectors: Array) -> Array:
        """Return `values` without their components along `vectors`."""
        # If those components dominate, one pass leaves round-off as large as the rest.
        for _ in range(2 if len(vectors) else 0):
            values = values - self._dofs.sum(values @ vectors.T) @ vectors
        return values

    def _vectors(self, basis: Any) -> Array:
        dofs = self._dofs
        if basis is None:
            return np.zeros((0, dofs.size))
        basis = unrestricted_basis(basis, dofs.user_space, dofs.space)
        if isinstance(basis, fd.MixedVectorSpaceBasis):
            parts = list(zip(basis, dofs.fields, strict=True))
        elif isinstance(basis, fd.VectorSpaceBasis):
            parts = [(basis, slice(None))]
        else:
            raise ModelError(f"A nullspace must be a VectorSpaceBasis, not {basis!r}.")
        rows = []
        for part, field in parts:
            if isinstance(part, fd.VectorSpaceBasis):
                space = part.nullspace()
                for values in [v.array_r for v in space.getVecs()] + [1.0] * space.hasConstant():
                    rows.append(np.zeros(dofs.size))
                    rows[-1][field] = values
        vectors = np.array(rows).reshape(len(rows), dofs.size)
        return np.linalg.solve(np.linalg.cholesky(dofs.sum(vectors @ vectors.T)), vectors)
