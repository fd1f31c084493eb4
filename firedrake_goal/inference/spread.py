"""The yardstick of a prediction. It has no noise, so its errors count against its own spread."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..structure import Array, Structure


@dataclass(frozen=True)
class SpreadSettings:
    """The least spreads. No error is small beside that of an entry which is all but constant."""

    #: As a share of the largest spread of the same quantity, at any time or place.
    neighbours: float = 0.01
    #: As a share of the entry's value, below which the solvers' tolerances show.
    value: float = 1e-6
    #: As a share of the key's largest value, for a component that vanishes by symmetry.
    key: float = 1e-9


SPREAD = SpreadSettings()


def spreads(structure: Structure, values: Array, neighbours: float = SPREAD.neighbours) -> Array:
    """Return the spread of each entry of a QoI, from its values at some draws as rows.

    It is the standard deviation, unless a heavy tail inflates that.
    """
    low, middle, high = np.quantile(values, [0.16, 0.5, 0.84], axis=0)
    deviation = values.std(axis=0)
    spread = np.maximum(np.clip((high - low) / 2, deviation / 10, deviation), np.finfo(float).tiny)
    for key, entries in structure.slices.items():
        axes = structure.axes[key]
        places = () if axes.positions is None else axes.positions.shape[:-1]
        # The remaining axes run over components or forms, whose units may differ.
        own = spread[entries].reshape(math.prod((*axes.time_shape, *places)), -1)
        own[:] = np.maximum(own, neighbours * own.max(axis=0))
        spread[entries] = np.maximum(own.ravel(), SPREAD.key * abs(middle[entries]).max())
    return np.maximum(spread, SPREAD.value * abs(middle))


def yardsticks(structure: Structure, values: Array, at: Array) -> Array:
    """Return what the errors of the predictions `at` some draws count against.

    Beyond two spreads from the median of `values`, it grows with that distance.
    """
    return np.maximum(spreads(structure, values), abs(at - np.median(values, axis=0)) / 2)
