"""Priors from ``scipy.stats``, and the map between the parameters and the real line."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from ..errors import ModelError
from ..structure import Array, Shape, Structure

_JOINT = (type(stats.multivariate_normal(0)), type(stats.multivariate_t(0)))
# These are standard normal in z, so that their density needs no call into SciPy.
_GAUSSIAN = (type(stats.norm), type(stats.lognorm), type(stats.uniform))
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


class _Block:
    """One distribution, which covers one or more entries of the parameter vector."""

    def __init__(self, name: str, distribution: Any, shape: Shape | None) -> None:
        self.distribution, self.joint = distribution, isinstance(distribution, _JOINT)
        self.family: Any = getattr(distribution, "dist", None)
        if self.joint:
            centre = distribution.loc if hasattr(distribution, "loc") else distribution.mean
            spread = distribution.shape if hasattr(distribution, "loc") else distribution.cov
            centre, spread = np.squeeze(centre), np.squeeze(np.sqrt(np.diag(spread)))
            landmarks = [-np.inf, centre - spread, centre + spread, np.inf]
        else:
            self._quantile = _quantile_function(name, distribution)
            lower, upper = distribution.support()
            landmarks = [lower, *(self._quantile(special.ndtr(z)) for z in (-1, 1)), upper]
        own = np.shape(landmarks[1])
        self.shape = own if shape is None else shape
        if own != self.shape and (own or self.joint):
            raise ModelError(f"The prior of {name!r} has shape {own}, but {name!r} has {shape}.")
        #: The lower bound, the quantiles at ∓1 deviation, and the upper bound, as rows.
        self.landmarks = np.array(
            [np.broadcast_to(v, self.shape).ravel() for v in landmarks], float
        )
        if not (np.diff(self.landmarks, axis=0) > 0).all():
            raise ModelError(
                f"The prior of {name!r} has invalid arguments, or its mass lies on a bound."
            )

    def log_density(self, x: Array) -> Array:
        if self.joint:
            return np.reshape(self.distribution.logpdf(x), x.shape[:-1])
        values = self.distribution.logpdf(x.reshape(x.shape[:-1] + self.shape))
        return np.reshape(values, x.shape).sum(axis=-1)

    def draw(self, uniform: Array, rng: np.random.Generator) -> Array:
        if self.joint:
            return self.distribution.rvs(len(uniform), random_state=rng).reshape(uniform.shape)
        return self._quantile(uniform.reshape(-1, *self.shape)).reshape(uniform.shape)

    def arguments(self) -> list[Array] | None:
        """Return the shapes, loc and scale for each entry, if this is one of SciPy's families."""
        if not _is_stock(self.family):
            return None
        names = [*(self.family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(names, self.distribution.args, strict=False)) | self.distribution.kwds
        values = {"loc": 0.0, "scale": 1.0} | given
        return [np.broadcast_to(values[name], self.shape).ravel() for name in names]


def _is_stock(family: Any) -> bool:
    named = isinstance(family, stats.rv_continuous) and getattr(stats, family.name, None)
    return type(named) is type(family)


def _quantile_function(name: str, distribution: Any) -> Callable[[Any], Any]:
    discrete = isinstance(getattr(distribution, "dist", distribution), stats.rv_discrete) or any(
        "Discrete" in kind.__name__ for kind in type(distribution).__mro__
    )
    quantile = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    if discrete or not quantile or _is_stock(distribution) or not hasattr(distribution, "support"):
        raise ModelError(
            f"The prior of {name!r} must be a frozen continuous scipy.stats distribution, such as "
            f"`lognorm(0.4, scale=2)`, not {distribution!r}."
        )
    return quantile


class Priors:
    """Independent priors for named parameters.

    Parameters
    ----------
    priors
        For each name, a distribution, or a list with one for each entry of a vector.
    shapes
        The shapes that are known from the model. A scalar prior holds for each entry.
    """

    def __init__(self, priors: Mapping[str, Any], shapes: Mapping[str, Shape]) -> None:
        found: dict[str, Shape] = {}
        blocks = []
        for name, prior in priors.items():
            if isinstance(prior, list | tuple) and prior and hasattr(prior[0], "logpdf"):
                blocks += [_Block(name, entry, ()) for entry in prior]
                found[name] = (len(prior),)
            else:
                blocks.append(_Block(name, prior, shapes.get(name)))
                found[name] = blocks[-1].shape
        self.structure = Structure(found)
        self.size = self.structure.size
        ends = np.cumsum([0] + [math.prod(block.shape) for block in blocks])
        self._blocks = list(zip(blocks, map(np.arange, ends[:-1], ends[1:]), strict=True))
        self.lower, left, right, self.upper = np.hstack([block.landmarks for block in blocks])
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        self._one_sided = np.flatnonzero(below ^ above)
        self._two_sided = np.flatnonzero(below & above)
        self._edge = np.where(below, self.lower, self.upper)[self._one_sided]
        self._side = np.where(below, 1.0, -1.0)[self._one_sided]
        self._width = (self.upper - self.lower)[self._two_sided]
        left, right = self._to_line(left), self._to_line(right)
        self._centre, self._scale = (left + right) / 2, (right - left) / 2
        self._log_scale = np.log(abs(self._scale)).sum()
        self._terms = self._grouped()
        self._all_gaussian = all(type(block.family) in _GAUSSIAN for block in blocks)

    def _grouped(self) -> list[tuple[Array, Callable[[Array], Array]]]:
        """Join the blocks of each family, since a call into SciPy costs the same for any size."""
        terms: list[tuple[Array, Callable[[Array], Array]]] = []
        families: dict[str, list[list[Array]]] = {}
        for block, entries in self._blocks:
            if (arguments := block.arguments()) is None:
                terms.append((entries, block.log_density))
            else:
                families.setdefault(block.family.name, []).append([entries, *arguments])
        for name, members in families.items():
            entries, *arguments = map(np.concatenate, zip(*members, strict=True))
            terms.append((entries, partial(_family_log_density, getattr(stats, name), arguments)))
        return terms

    def _to_line(self, x: Array) -> Array:
        y, one, two = np.array(x, dtype=float), self._one_sided, self._two_sided
        y[..., one] = np.log(self._side * (x[..., one] - self._edge))
        y[..., two] = special.ndtri((x[..., two] - self.lower[two]) / self._width)
        return y

    def unconstrain(self, x: Array) -> Array:
        """Return z for parameters inside the support."""
        return (self._to_line(x) - self._centre) / self._scale

    def constrain(self, z: Array) -> Array:
        """Return the parameters for z."""
        x, one, two = self._centre + self._scale * z, self._one_sided, self._two_sided
        if len(one) == self.size:
            return self._edge + self._side * np.exp(np.minimum(x, 700))
        if len(one):
            x[..., one] = self._edge + self._side * np.exp(np.minimum(x[..., one], 700))
        if len(two):
            x[..., two] = self.lower[two] + self._width * special.ndtr(x[..., two])
        return x

    def log_jacobian(self, z: Array) -> Array:
        """Return the log of the volume that `constrain` gives to a unit volume at z."""
        y = self._centre + self._scale * z
        total = self._log_scale + y[..., self._one_sided].sum(axis=-1)
        if len(self._two_sided):
            y = y[..., self._two_sided]
            total = total + (np.log(self._width) - y * y / 2 - _LOG_ROOT_2PI).sum(axis=-1)
        return total

    def contains(self, x: Array) -> Array:
        """Tell whether parameters lie strictly inside the bounds."""
        return ((self.lower < x) & (x < self.upper)).all(axis=-1)

    def log_density(self, x: Array) -> Array:
        """Return the log prior density of parameters."""
        with np.errstate(all="ignore"):
            return np.sum([density(x[..., entries]) for entries, density in self._terms], axis=0)

    def log_density_on_line(self, z: Array, x: Array) -> Array:
        """Return the log prior density of z, where ``x = constrain(z)``."""
        if self._all_gaussian:
            return -0.5 * (z * z).sum(axis=-1) - self.size * _LOG_ROOT_2PI
        return self.log_density(x) + self.log_jacobian(z)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return a Latin hypercube sample, whose draws are evenly spread over each marginal."""
        uniform = stats.qmc.LatinHypercube(self.size, rng=rng).random(count)
        return np.hstack([block.draw(uniform[:, entries], rng) for block, entries in self._blocks])

    def spread_out(self, count: int) -> Array:
        """Return fixed points in z that cover the prior, the most central first."""
        x = np.vstack(
            [self.constrain(np.zeros(self.size)), self.draw(count - 1, np.random.default_rng(0))]
        )
        return self.unconstrain(x[self.contains(x) & np.isfinite(self.log_density(x))])


def _family_log_density(family: Any, arguments: list[Array], x: Array) -> Array:
    return family.logpdf(x, *arguments).sum(axis=-1)
