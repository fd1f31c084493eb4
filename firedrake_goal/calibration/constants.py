"""The values that a calibration held fixed, as the group ``constant_data`` of its results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..storage.attributes import with_attributes
from .arguments import Arguments


def constant_data(arguments: Arguments) -> xr.Dataset:
    """Return each name that has one fixed value in all the experiments that take it.

    Its attribute ``fixed_by`` is "given" or "values", and ``default`` is what that overrode.
    """
    experiments, fixed = arguments.experiments, arguments._fixed
    variables = {}
    for name in dict.fromkeys(name for own in fixed.values() for name in own):
        users = [key for key, e in experiments.items() if name in e._declaration.defaults]
        if _agree(name, [fixed[key] for key in users]):
            value = fixed[users[0]][name]
            source = "given" if all(name in experiments[k]._fixed for k in users) else "values"
            dims = [f"{name}_dim_{axis}" for axis in range(value.ndim)]
            attrs: dict[str, Any] = {"fixed_by": source}
            if defaults := experiments[users[0]]._declaration.defaults[name]:
                attrs["default"] = defaults[0].ravel().astype(float)
            variables[name] = dims, value.copy(), attrs
    return with_attributes(xr.Dataset(variables))


def _agree(name: str, several: Sequence[Mapping[str, np.ndarray]]) -> bool:
    values = [own.get(name) for own in several]
    return all(isinstance(v, np.ndarray) and np.array_equal(v, values[0]) for v in values)
