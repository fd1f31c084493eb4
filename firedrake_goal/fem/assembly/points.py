"""Evaluate expressions at the points of a quadrature rule, at sensors or at constrained nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.assemble import get_assembler

from ...codegen.dependencies import NotReducible
from ...data.structure import Array
from ...model.expressions import as_tensor, expand
from ...model.quadrature import fix_degrees
from .context import AssemblyContext
from .essential import EssentialConditions


class PointSet(Protocol):
    """Some points of a mesh."""

    def evaluator(self, expressions: Sequence[Any]) -> Callable[[], Array]:
        """Return a function that gives a row of values for each scalar expression."""

    def matrices(self, expressions: Sequence[Any], space: Any) -> list[sp.csr_array]:
        """Return the matrix of each scalar expression in the trial function of one field."""


class QuadraturePoints:
    """The points of an integral that this rank owns, and their weights.

    A function of a quadrature space is one at one point and zero at the others. So an integral
    that is tested with it gives the integrand there, times the weight.
    """

    def __init__(self, context: AssemblyContext, integral: Any) -> None:
        self._mesh, self.integral = context.step.mesh, integral
        with self._explained():
            self._element = _quadrature_element(self._mesh.ufl_cell(), integral)
            (weights,) = self._weighted([ufl.as_ufl(1)])()
        self._used = np.flatnonzero(weights)
        self.weights = weights[self._used]

    @classmethod
    def of(cls, context: AssemblyContext, form: ufl.Form) -> list[QuadraturePoints]:
        """Return the points of each region and rule of a form, with the sum of its integrals."""
        groups: dict[str, list[Any]] = {}
        for i in fix_degrees(form, {}).integrals():
            key = i.integral_type(), i.subdomain_id(), sorted(i.metadata().items())
            groups.setdefault(repr((*key, id(i.subdomain_data()))), []).append(i)
        return [
            cls(context, group[0].reconstruct(integrand=sum(i.integrand() for i in group)))
            for group in groups.values()
        ]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (AssertionError, NotImplementedError, TypeError, ValueError) as error:
            raise NotReducible(
                "Firedrake has no space on the quadrature points of a "
                f"{self.integral.integral_type()} integral on this mesh ({error})"
            ) from error

    def evaluator(self, expressions: Sequence[Any]) -> Callable[[], Array]:
        """See `PointSet`. The function also takes the numbers of some points."""
        if not expressions:
            return lambda: np.zeros((0, len(self.weights)))
        weighted = self._weighted(expressions)

        def evaluate(some: Any = slice(None)) -> Array:
            used, weights = self._used[some], self.weights[some]
            values = np.empty((len(expressions), len(used)))
            for row, whole in zip(values, weighted(), strict=True):
                np.divide(whole[used], weights, out=row)
            return values

        return evaluate

    def matrices(self, expressions: Sequence[Any], space: Any) -> list[sp.csr_array]:
        """See `PointSet`."""
        with self._explained():
            matrix = fd.assemble(self._tested(expressions), mat_type="aij").petscmat
        whole, count = sp.csr_array(matrix.getValuesCSR()[::-1], matrix.size), len(expressions)
        parts = [whole[self._used * count + i] for i in range(count)]
        for part in parts:
            part.data /= np.repeat(self.weights, np.diff(part.indptr))
        return parts

    def _tested(self, expressions: Sequence[Any]) -> ufl.Form:
        space = fd.VectorFunctionSpace(self._mesh, self._element, dim=len(expressions))
        test = fd.TestFunction(space)
        if self.integral.integral_type().startswith("interior"):
            test = test("+")
        integrand = sum(expression * test[i] for i, expression in enumerate(expressions))
        return ufl.Form([self.integral.reconstruct(integrand=integrand)])

    def _weighted(self, expressions: Sequence[Any]) -> Callable[[], Array]:
        assembler = get_assembler(self._tested(expressions))
        target, shape = assembler.allocate(), (-1, len(expressions))
        return lambda: assembler.assemble(tensor=target).dat.data_ro.reshape(shape).T


def _quadrature_element(cell: Any, integral: Any) -> Any:
    kind, settings = integral.integral_type(), integral.metadata()
    if "quadrature_degree" not in settings:
        elements = ufl.algorithms.extract_sub_elements(ufl.algorithms.extract_elements(integral))
        own = next(e for e in elements if "Quadrature" in e.family())
        settings = {"quadrature_degree": own.degree(), "quadrature_rule": own.quadrature_scheme()}
    degree, scheme = settings["quadrature_degree"], settings.get("quadrature_rule") or "default"

    def points(family: str, cell: Any, degree: Any) -> Any:
        return fd.FiniteElement(family, cell, degree, quad_scheme=scheme)

    def gauss(cell: Any, degree: int) -> Any:
        """Return the element whose nodes are the Gauss points, on a product of intervals."""
        if scheme != "default":
            raise NotImplementedError(f"the rule is {scheme}")
        family = "DG" if cell.cellname == "interval" else "DQ"
        return fd.FiniteElement(family, cell, degree // 2, variant="spectral")

    if cell.cellname == "hexahedron" and kind == "cell":
        return gauss(cell, degree)
    if cell.cellname == "interval" and kind != "cell":
        return fd.FiniteElement("CG", cell, 1)  # The facets are the vertices.
    if kind in ("cell", "exterior_facet", "interior_facet"):
        return points("Quadrature" if kind == "cell" else "Boundary Quadrature", cell, degree)
    (base, line), (across, up) = cell.sub_cells, np.broadcast_to(degree, 2).tolist()
    ends = fd.FiniteElement("CG", line, 1)
    if kind.endswith("vert"):
        sides = ends if base == line else points("Boundary Quadrature", base, across)
        return fd.TensorProductElement(sides, gauss(line, up))
    return fd.TensorProductElement(points("Quadrature", base, across), ends)


class Sensors:
    """The points of a QoI. All ranks get the values at all of them."""

    def __init__(self, evaluator: Any, components: int) -> None:
        self._evaluator, self._components = evaluator, components

    def evaluator(self, expressions: Sequence[Any]) -> Callable[[], Array]:
        """See `PointSet`."""
        size = self._components
        # The sensors' space has the QoI's number of components, so that many go at once.
        padded = [*expressions, *[ufl.as_ufl(1)] * (size - len(expressions) % size)]
        starts = range(0, max(1, len(expressions)), size)
        parts = [
            self._evaluator.values(expand(ufl.as_vector(padded[i : i + size]))) for i in starts
        ]
        return lambda: np.vstack([part().reshape(-1, size).T for part in parts])[: len(expressions)]

    def matrices(self, expressions: Sequence[Any], space: Any) -> list[sp.csr_array]:
        """See `PointSet`."""
        size, padded = self._components, [*expressions, *[ufl.zero()] * self._components]
        blocks = [
            self._evaluator.block(expand(ufl.as_vector(padded[i : i + size])), space)()
            for i in range(0, len(expressions), size)
        ]
        return [block[i::size] for block in blocks for i in range(size)][: len(expressions)]


class ConstrainedNodes:
    """The unknowns on this rank that one condition sets, if they are values at points."""

    def __init__(self, essential: EssentialConditions, index: int, level: int, mu: Array) -> None:
        self._essential, self._index, self._level, self._mu = essential, index, level, mu
        self._shape = essential.expressions[index].ufl_shape
        numbers = [ufl.as_ufl(1.0 + i) for i in range(int(np.prod(self._shape)))]
        marks = self.values(as_tensor(numbers, self._shape))
        self.rows = np.flatnonzero(marks)
        #: Which component of the condition's value each of `rows` takes.
        self.components = np.rint(marks[self.rows]).astype(int) - 1
        self.are_points = np.allclose(marks[self.rows], self.components + 1, rtol=1e-12, atol=0)

    def values(self, expression: Any) -> Array:
        """Return all unknowns, with `expression` imposed in place of the condition's value."""
        expressions = [ufl.zero()] * len(self._essential.expressions)
        expressions[self._index] = expression
        return self._essential.values(self._mu, expressions)[self._level]

    def evaluator(self, expressions: Sequence[Any]) -> Callable[[], Array]:
        """See `PointSet`."""
        size = int(np.prod(self._shape))
        tensors = [expand(as_tensor([e] * size, self._shape)) for e in expressions]
        shape = (len(tensors), len(self.rows))
        return lambda: np.reshape([self.values(t)[self.rows] for t in tensors], shape)

    def matrices(self, expressions: Sequence[Any], space: Any) -> list[sp.csr_array]:
        """See `PointSet`."""
        raise NotReducible("a field enters `bcs` or `initial`")
