"""The error of the mesh and the steps, as users see it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from ..bayes.accuracy import tables
from ..bayes.goals import Goal, of_entries
from ..data.structure import Array, Structure, finite_array
from ..estimation.discretisation import Errors, not_measured
from ..estimation.problem import Problem
from ..estimation.taping import private_tape
from ..fem.assembly.dofs import Dofs
from ..runtime.errors import ModelError, require_choice, warn

_SHOWN_ENTRIES = 6


class DiscretisationError:
    """The PDE's value of the QoI minus the discrete one, from ``discretisation_error``.

    Each value has the structure of the QoI: a float, an array or a dict. A part that could not be
    measured is NaN. ``print`` gives a table.
    """

    def __init__(self, problem: Problem, mu: Array) -> None:
        self._problem, self._structure, self._errors = (
            problem,
            problem.structure,
            Errors(problem, mu),
        )
        self._inputs = problem.inputs.read()
        for message in self._obstacles():
            warn(message, problem.dofs.rank)

    def _obstacles(self) -> list[str]:
        return not_measured(self._errors.obstacles)

    @property
    def space(self) -> Any:
        """The error of the mesh and its elements."""
        return self._structure.pack(self._errors.space)

    @property
    def time(self) -> Any:
        """The error of the time steps, which is zero for a steady model."""
        return self._structure.pack(self._errors.time)

    @property
    def total(self) -> Any:
        """The sum of `space` and `time`."""
        return self._structure.pack(self._errors.space + self._errors.time)

    def indicators(self, key: str | None = None) -> Any:
        """Show where the error of the mesh arises.

        Parameters
        ----------
        key
            One key of a dict of QoIs. The default is all of them.

        Returns
        -------
        Function
            A DG0 function on the model's mesh. For one entry, its cell values sum to `space`. For
            several of one kind they sum to the root of the sum of their squared errors, and with
            several kinds each counts alike.
        """
        structure, errors = self._structure, self._errors.space
        if "space" in self._errors.obstacles:
            raise ModelError(self._obstacles()[0])
        if self._problem.inputs.read() is not self._inputs:
            raise ModelError("A Function of the model has changed. Measure the error again.")
        wanted = np.ones(structure.size, bool)
        if key is not None:
            require_choice("key", key, structure.slices)
            wanted = np.isin(np.arange(structure.size), structure.indices([key]))
        kinds = [own for table in tables(structure) for own in table.T if wanted[own].all()]
        weights = wanted.astype(float)
        for entries in kinds if wanted.sum() > 1 else ():
            size = np.linalg.norm(errors[entries]) or 1
            weights[entries] = errors[entries] / size ** (1 + (len(kinds) > 1))
        with private_tape():
            dofs = Dofs(fd.FunctionSpace(self._problem.fine.mesh, "DG", 0))
            return dofs.function(self._errors.cells(weights), "indicators")

    def __repr__(self) -> str:
        space, time, labels = self._errors.space, self._errors.time, self._structure.labels()
        shown = np.sort(np.argsort(-abs(space + time), stable=True)[:_SHOWN_ENTRIES])
        width = max(len(labels[entry]) for entry in shown)
        lines = [
            "The PDE's value minus the discrete one",
            f"  {'':{width}}{'mesh':>12}{'steps':>12}",
        ]
        lines += [f"  {labels[i]:{width}}{space[i]:12.3g}{time[i]:12.3g}" for i in shown]
        if len(labels) > len(shown):
            lines.append(f"The {len(shown)} largest of {len(labels)} entries are shown.")
        return "\n".join(lines + self._obstacles())


def within(structure: Structure, tolerance: Any) -> Goal:
    """Return the goal that each entry's error is under its absolute tolerance."""
    given = (
        tolerance if isinstance(tolerance, Mapping) else dict.fromkeys(structure.shapes, tolerance)
    )
    limits = np.full(structure.size, np.inf)
    for key, value in given.items():
        require_choice("key of `tolerance`", key, structure.shapes)
        if not ((own := finite_array(value, "`tolerance`")) > 0).all():
            raise ModelError(f"`tolerance` must be positive, not {value!r}.")
        try:
            structure.split(limits)[key][...] = own
        except ValueError:
            raise ModelError(
                f"`tolerance` has the shape {own.shape}, but {key!r} has {structure.shapes[key]}."
            ) from None
    if missing := [key for key in structure.shapes if key not in given]:
        raise ModelError(f"`tolerance` has no value for {missing[0]!r}.")
    return of_entries(limits)
