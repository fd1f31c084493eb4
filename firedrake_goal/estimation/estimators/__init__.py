"""The estimators of Q(u) − Q(u₀). Each `Estimator` in a module of this folder is found."""

from __future__ import annotations

from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from .. import operations as op
from ..estimator import Estimator
from ..expansion import Expansion
from ..problem import Problem


def _discover() -> dict[str, Estimator]:
    """Return the standard estimators and then the others, each module's in their written order."""
    found: dict[str, Estimator] = {}
    for module in ("standard", *sorted(module.name for module in iter_modules(__path__))):
        for item in vars(import_module(f"{__name__}.{module}")).values():
            if isinstance(item, Estimator) and found.setdefault(item.name, item) is not item:
                raise ImportError(f"Two estimators are named {item.name!r}.")
    return found


ESTIMATORS = _discover()
#: What ``estimator=`` takes.
NAMES = (*ESTIMATORS, "fine")


def cheapest(problem: Problem, estimator: str) -> str:
    """Return ``"fine"`` for an estimator that is exact, since a linear model is its own series."""
    return "fine" if estimator == "fine" or ESTIMATORS[estimator].is_exact(problem) else estimator


def qoi_error(x: Expansion, estimator: str) -> Any:
    """Return an estimate of Q(u) − Q(u₀), or for ``"fine"`` the error itself."""
    if estimator == "fine":
        return op.evaluate(x.problem.qoi, x.mu, x.u) - x.coarse
    return ESTIMATORS[estimator](x) + x.offset
