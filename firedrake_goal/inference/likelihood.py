"""The Gaussian likelihood of measured data, or the paper's of no modelling error."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import ModelError, choices
from ..structure import Array, Structure, real_array
from .priors import Priors


def noise_names(noise: Any) -> set[str]:
    """Return the names of the priors that `noise` refers to."""
    levels = noise.values() if isinstance(noise, Mapping) else [noise]
    if any(isinstance(v, list | tuple) and any(isinstance(n, str) for n in v) for v in levels):
        raise ModelError(
            "`noise` takes one name, not a list of them. For an unknown level at each sensor, give "
            "that name an array prior, such as `halfnorm(scale=np.full(3, 0.1))`."
        )
    return {level for level in levels if isinstance(level, str)}


def _by_key(given: Any, structure: Structure, what: str) -> Mapping[str, Any]:
    keys = list(structure.shapes)
    if structure.bare and isinstance(given, Mapping):
        raise ModelError(
            f"`{what}` is a dict with the keys {list(given)}, but the QoI is not a dict: it has "
            f"shape {structure.shapes[keys[0]]}."
        )
    if not isinstance(given, Mapping):
        if what == "data" and not structure.bare:
            raise ModelError(f"The QoI is a dict, so `data` must be a dict with keys among {keys}.")
        return dict.fromkeys(keys, given)
    for key in given:
        if key not in keys:
            raise ModelError(
                f"`{what}` has the key {key!r}, which the QoI lacks. {choices(key, keys)}"
            )
    return given


class Likelihood:
    """Independent Gaussian noise on the observed entries of the QoI.

    Its methods take the parameters `x`, the QoI error and the coarse QoI, each along a last axis.
    """

    def __init__(self, structure: Structure, priors: Priors, noise: Any, data: Any) -> None:
        self.structure, self.has_data = structure, data is not None
        #: A reading for each entry: NaN if it is missing, and 0 error in the paper's likelihood.
        self.data = np.zeros(structure.size) if data is None else self._readings(data)
        self.observed = np.flatnonzero(~np.isnan(self.data))
        if not self.observed.size:
            raise ModelError("`data` holds no readings: all are missing.")
        #: The keys without any reading.
        self.predicted = [k for k, s in structure.slices.items() if np.isnan(self.data[s]).all()]
        fixed, source = self._noise(noise, priors)
        self.fixed_noise, self.noise_source = fixed[self.observed], source[self.observed]
        self._unknown = np.flatnonzero(self.noise_source >= 0)
        self._target = self.data[self.observed]
        self._extra_variance: Array | None = None
        self._log_unit = -0.5 * len(self.observed) * math.log(2 * math.pi)
        #: The part of the log likelihood that does not depend on the parameters.
        self.constant = float(self._log_unit - np.log(self.fixed_noise).sum())

    def _what(self, what: str, key: str) -> str:
        return f"`{what}`" if self.structure.bare else f"`{what}[{key!r}]`"

    def _readings(self, data: Any) -> Array:
        readings = np.full(self.structure.size, np.nan)
        for key, given in _by_key(data, self.structure, "data").items():
            if given is None:
                continue
            what, shape = self._what("data", key), self.structure.shapes[key]
            values = real_array(given, what)
            if values.shape != shape:
                raise ModelError(f"{what} has shape {values.shape}, but the QoI has shape {shape}.")
            if np.isinf(values).any():
                raise ModelError(f"{what} holds an infinite value. Mark missing readings with NaN.")
            readings[self.structure.slices[key]] = values.ravel()
        return readings

    def _noise(self, noise: Any, priors: Priors) -> tuple[Array, Array]:
        """Return each entry's fixed deviation, and the position of its sampled one or −1."""
        fixed, source = np.ones(self.structure.size), np.full(self.structure.size, -1)
        levels = _by_key(noise, self.structure, "noise")
        for key, entries in self.structure.slices.items():
            if key in self.predicted:
                continue
            if key not in levels:
                raise ModelError(f"`noise` has no level for the QoI {key!r}.")
            what, level, shape = self._what("noise", key), levels[key], self.structure.shapes[key]
            if isinstance(level, str):
                values = _noise_entries(level, priors)
            else:
                values = real_array(level, what)
            try:
                values = np.broadcast_to(values, shape).ravel()
            except ValueError:
                raise ModelError(
                    f"{what} has shape {values.shape}, but the QoI has shape {shape}."
                ) from None
            (source if isinstance(level, str) else fixed)[entries] = values
            used = fixed[entries][~np.isnan(self.data[entries])]
            if not (np.isfinite(used) & (used > 0)).all():
                raise ModelError(f"{what} must be positive and finite, not {level!r}.")
        return fixed, source

    def widened(self, shift: Array, variance: Array) -> Likelihood:
        """Return a likelihood for a model that is off by `shift`, give or take `variance`."""
        other = copy.copy(self)
        other._target, other._extra_variance = self._target - shift, variance
        return other

    def noise(self, x: Array) -> Array:
        """Return the standard deviation of each observed entry."""
        sigma = self.fixed_noise
        if self._unknown.size:
            sigma = np.where(self.noise_source >= 0, x[..., self.noise_source], sigma)
        return sigma if self._extra_variance is None else np.sqrt(sigma**2 + self._extra_variance)

    def misfit(self, error: Array, coarse: Array) -> Array:
        """Return the readings minus the model, for the observed entries."""
        if not self.has_data:
            return self._target - error
        return self._target - (error + coarse)[..., self.observed]

    def pointwise(self, x: Array, error: Array, coarse: Array) -> Array:
        """Return the log density of each reading."""
        sigma = self.noise(x)
        residual = self.misfit(error, coarse) / sigma
        return -0.5 * residual**2 - np.log(sigma) + self._log_unit / len(self.observed)

    def log_density(
        self, x: Array, error: Array, coarse: Array, slack: Array | None = None
    ) -> float:
        """Return the log likelihood at one point, or its most for a model within `slack`."""
        misfit = self.misfit(error, coarse)
        if slack is not None:
            misfit = np.fmax(abs(misfit) - slack[self.observed], 0)
        residual = misfit / self.noise(x)
        return self.ceiling(x) - 0.5 * float(np.vdot(residual, residual))

    def ceiling(self, x: Array) -> float:
        """Return the log likelihood of a perfect fit."""
        sigma = self.noise(x)
        return self.constant if sigma is self.fixed_noise else self._log_unit - np.log(sigma).sum()


def _noise_entries(name: str, priors: Priors) -> Array:
    shapes = priors.structure.shapes
    if name not in shapes:
        raise ModelError(f"`noise` names {name!r}, which has no prior. {choices(name, shapes)}")
    entries = priors.structure.indices([name])
    if (priors.lower[entries] < 0).any():
        raise ModelError(
            f"The noise must be positive, but the prior of {name!r} allows negative values."
        )
    return entries.reshape(shapes[name])
