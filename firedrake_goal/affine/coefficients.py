"""The coefficients of some terms, as one compiled function of the parameters and the time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..codegen.pointwise import Pointwise, scalar_value
from ..data.structure import Array
from ..model.expressions import coefficients
from ..model.tracing.symbols import Symbols
from .separation import Monomial, product_of


class Coefficients:
    """Evaluates monomials in the symbols of one or more models. Constants keep their present value.

    Attributes
    ----------
    function
        The kernel, whose points are time levels. A reduced model calls it from C.
    in_time
        Whether each monomial differs between levels.
    """

    def __init__(self, monomials: Sequence[Monomial], *models: Symbols) -> None:
        products, steady = list(map(product_of, monomials)), models[0].levels.steady
        times = {symbol: t for model in models for symbol, t in model.at_levels.items()}
        changing = {symbol for model in models for symbol in model.changing if not steady}
        self.in_time = [not changing.isdisjoint(coefficients([item])) for item in products]
        comm = models[0].real.comm
        self.function = function = Pointwise(comm, products, [], [], varying=list(times))
        points = np.array([t if any(self.in_time) else t[-1:] for t in times.values()])
        self._scalars = np.array([scalar_value(*scalar) for scalar in function.scalars])
        self._evaluate = function.bound(points[:0], points, self._scalars)
        self._columns = slice(None) if any(self.in_time) else 0
        index = {symbol: i for model in models for symbol, i in model.index.items()}
        places = [(k, index[s]) for k, (s, _) in enumerate(function.scalars) if s in index]
        self._targets, self._sources = np.array(places, int).reshape(-1, 2).T

    def __call__(self, mu: Array) -> Array:
        """Return each monomial: a number, or if any is `in_time` a row over the levels."""
        self._scalars[self._targets] = mu[self._sources]
        return self._evaluate()[:, self._columns].copy()
