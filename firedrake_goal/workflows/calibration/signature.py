"""A few digests that stay with the draws, and tell which calibration they are from.

Unlike the fingerprint of a saved run, they take no assembly, and so leave the model out.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...data.structure import Array
from ...runtime.errors import ModelError
from ...storage.constants import carried
from .fingerprint import white_pattern
from .specification import Specification

_ATTRIBUTE = "calibration"
# The bits of each number that count. The rest may be the round-off of another machine.
_BITS = 24


def signature(spec: Specification) -> dict[str, str]:
    """Return the attribute for the group ``posterior``."""
    return {_ATTRIBUTE: json.dumps(_parts(spec))}


def signatures_of(tree: xr.DataTree) -> list[dict[str, str]]:
    """Return the `signature` of each calibration that some draws are from."""
    return [{_ATTRIBUTE: json.dumps(parts)} for parts in carried(tree, _ATTRIBUTE)]


def require_own(spec: Specification, tree: xr.DataTree) -> None:
    """Refuse draws that are signed by another calibration. Its estimator may differ."""
    signed = carried(tree, _ATTRIBUTE)
    for part, digest in _parts(spec).items():
        if any(theirs.get(part, digest) != digest for theirs in signed):
            raise ModelError(f"`idata` is not from this calibration: it has another {part}.")


def _parts(spec: Specification) -> dict[str, str]:
    priors, fixed = spec.priors, list[float]()
    x = priors.constrain(np.outer([0.1, -0.4, 0.6], white_pattern(priors.size)))
    drawn = [_sizes(values) for values in priors.structure.split(x).values()]
    for bound in (experiment.bound for experiment in spec.experiments):
        values = bound.problem.parameters.split(bound.mu(np.zeros(priors.size)))
        fixed += [size for name in sorted(values) for size in _sizes(values[name])]
    return {
        "prior": _digest([*priors.structure.shapes, *np.ravel(drawn), *priors.log_density(x)]),
        "set of data": _digest(spec.likelihood.readings.tolist()),
        "noise": _digest([type(spec.likelihood).__name__, *spec.likelihood.fingerprint()]),
        "fixed value": _digest(fixed),
    }


def _sizes(values: Array) -> list[float]:
    """Return two sums of squares, which do not cancel. The second tells the sign."""
    flat = np.ravel(values)
    weights = np.linspace(1, 2, len(flat))
    return [float(np.linalg.norm(weights * part)) for part in (flat, flat + abs(flat).max())]


def _digest(marks: Sequence[Any]) -> str:
    texts = [mark for mark in marks if isinstance(mark, str)]
    mantissas, exponents = np.frexp([mark for mark in marks if not isinstance(mark, str)])
    rounded = np.ldexp(np.rint(mantissas * 2**_BITS), exponents - _BITS) + 0.0
    content = repr(texts).encode() + np.nan_to_num(rounded).astype("<f8").tobytes()
    return hashlib.sha256(content).hexdigest()[:16]
