"""Numbers that tell one calibration from another, without any solve.

They come from evaluating the forms, not from their text, so they survive a new variable name, a
new Firedrake and another partition of the mesh. Each is a sum of squares, which does not cancel.
Saved runs hold them: a change here needs a new format version.
"""

from __future__ import annotations

import json
from itertools import pairwise
from typing import Any

import numpy as np

from ...bayes.priors import Priors
from ...data.structure import Array
from ...estimation.problem import Problem
from ...fem.assembly.probe import probe_field
from ...model.fields.vecchia import VecchiaRoot
from ...model.time.levels import TimeLevels
from ...model.time.timegrid import TimeGrid
from ...runtime.errors import SolveError
from .specification import BoundExperiment, Specification

_AMPLITUDES = (0.0, 1e-3, 1.0)
_ROUTE = "estimator, `about` or `reduce`"
_DEFAULT_SCHEME = "theta=None"
_REFINED = "`discretisation`"


def fingerprint(spec: Specification, places: list[Array] | None = None) -> dict[str, list[Any]]:
    """Return texts and numbers for each part of a calibration, under its name in messages.

    `places` tells for each experiment where a file has each entry of its QoI, if that is elsewhere.
    """
    pairs = zip(spec.experiments, places or map(np.arange, spec.sizes), strict=True)
    each = [_of_experiment(experiment, spec, own) for experiment, own in pairs]
    parts = {part: [mark for own in each for mark in own[part]] for part in each[0]}
    names = [experiment.name for experiment in spec.experiments if experiment.name is not None]
    # "check" and "ignore" make the same draws, as did the releases that lack this part.
    refined = ["refine"] * (spec.discretisation == "refine")
    return {"list of experiments": names} | parts | {_REFINED: refined}


def white_pattern(size: int) -> Array:
    """Return numbers that look like white noise, and are the same in any version of NumPy."""
    return np.sqrt(2) * np.cos(np.arange(size) ** 2.0)


def _of_experiment(
    experiment: BoundExperiment, spec: Specification, places: Array
) -> dict[str, list[Any]]:
    bound, likelihood = experiment.bound, experiment.likelihood
    estimator, point = experiment.asked
    with bound.working():
        models = _models(bound.problem, [bound.mu(x) for x in _points(spec.priors)], places)
    about = point.tolist() if isinstance(point, np.ndarray) else [str(point)]
    data, order = likelihood.observations.fingerprint(), likelihood.observations.select(places)
    data[1 : 1 + len(places)] = [data[1 + entry] for entry in np.argsort(places)]
    return {
        "prior": prior_marks(spec.priors),
        **models,
        "set of data": data,
        "noise": [
            type(likelihood).__name__,
            *likelihood.fingerprint(np.argsort(order, stable=True)),
        ],
        _ROUTE: [estimator, float(spec.reduce), *about],
    }


def _points(priors: Priors) -> Array:
    own, z = priors.scalars, white_pattern(priors.size)
    z[own] = np.linspace(1, 2, len(own))
    return priors.constrain(np.outer([0.1, -0.4, 0.6], z))


def prior_marks(priors: Priors) -> list[Any]:
    """Return the texts and numbers for the priors and their coordinates."""
    own, fields, points = priors.scalars, priors.structure.fields, _points(priors)
    marks = [priors.lower[own], priors.upper[own], *points[:, own], priors.log_density(points)]
    labels = priors.structure.only(n for n in priors.structure.shapes if n not in fields).labels()
    for name, (field, entries) in zip(fields, priors.fields, strict=True):
        # An offset as large as the field tells the sign of its mean.
        values = points[:, entries] + abs(points[:, entries]).max()
        labels.append(f"{name}{list(priors.structure.shapes[name])}{field.mark}")
        marks.append(np.linalg.norm(values * np.linspace(1, 2, values.shape[1]), axis=1))
    return [*labels, *np.concatenate(marks).tolist()]


def agree(marks: list[Any], others: list[Any]) -> bool:
    """Tell whether two parts differ by no more than the round-off of another machine."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, str) or isinstance(b, str):
            return a == b
        return bool(np.isclose(a, b, rtol=1e-10, atol=0, equal_nan=True))

    return len(marks) == len(others) and all(map(same, marks, others))


def difference(mine: dict[str, list[Any]], theirs: dict[str, list[Any]]) -> str | None:
    """Return the first part that does not agree."""
    for part, marks in mine.items():
        if not agree(marks, theirs.get(part, [])):
            return part + _advice(part, mine, theirs)
    return None


def _advice(part: str, mine: dict[str, list[Any]], theirs: dict[str, list[Any]]) -> str:
    """Name the argument that a run was saved with, since its default may have been another."""
    for label in theirs.get("prior", []):
        if f"{label}{VecchiaRoot.mark}" in mine["prior"]:
            name = label.rpartition("[")[0]
            return f'. To go on with it, pass `boundary="robin"` to the Matern prior of {name!r}'
    if part == "model" and mine[part].count(_DEFAULT_SCHEME) > theirs[part].count(_DEFAULT_SCHEME):
        return ". If it was saved without `theta`, pass `theta=1` to TimeGrid to go on with it"
    if part == _REFINED:
        saved = "check" if mine[part] else "refine"
        return f'. To go on with it, pass `discretisation="{saved}"` to Calibration'
    now, then = _estimators(mine), _estimators(theirs)
    if part != _ROUTE or now == then:
        return ""
    # One name serves a mix of pairs and single models, unless `about` lets it serve the latter too.
    given: Any = next((name for name in then if name != "fine"), "fine")
    if len(set(then)) > 1 and theirs[_ROUTE].count(str(None)) < len(then):
        given = dict(zip(mine["list of experiments"], then, strict=True))
    return f". To go on with it, pass `estimator={json.dumps(given)}` to Calibration"


def _estimators(parts: dict[str, list[Any]]) -> list[str]:
    """Return each experiment's estimator, which is the text before a number."""
    pairs = pairwise(parts[_ROUTE])
    return [mark for mark, after in pairs if isinstance(mark, str) and not isinstance(after, str)]


def _in_time(levels: TimeLevels, grid: TimeGrid | None) -> list[Any]:
    """Describe the steps. Those of backward Euler on the given times are the θ-scheme's."""
    marks = [levels.count, levels.theta, np.linalg.norm(levels.time)]
    if grid and grid.theta is None and (levels.stages > 1 or levels.switches or grid.tolerance):
        return [_DEFAULT_SCHEME, *marks, grid.tolerance or 0]
    return marks


def _transferred(problem: Problem, mus: list[Array]) -> list[float]:
    """Describe how an unlike coarse model's solution reaches the fine space."""
    assert problem.coarse
    shape, fine = (probe_field(equation.context) for equation in (problem.coarse, problem.fine))
    growth, marks = np.linspace(1, 2, problem.fine.levels.count)[:, None], []
    for amplitude, mu in zip(_AMPLITUDES, mus, strict=True):
        try:
            u = problem.transfer.apply(mu, amplitude * growth * (1 + abs(shape)))
        except SolveError:
            u = problem.fine.context.zeros()
        # The positive part tells the sign.
        marks += [problem.dofs.norm(v * growth * (1 + abs(fine))) for v in (u, np.maximum(u, 0))]
    return marks


def _models(problem: Problem, mus: list[Array], places: Array) -> dict[str, list[Any]]:
    """Describe the mesh and the models, the latter at three parameter vectors."""
    mesh: list[Any] = []
    model: list[Any] = list(problem.structure.labels())
    for equation, qoi in ((problem.coarse, problem.coarse_qoi), (problem.fine, problem.qoi)):
        if equation is None or qoi is None:
            continue
        context = equation.context
        shape, growth = probe_field(context), np.linspace(1, 2, context.levels.count)[:, None]
        coordinates = context.step.mesh.coordinates.dat.data_ro
        mesh += [context.step.space.dim(), context.dofs.norm(shape), context.dofs.norm(coordinates)]
        model += _in_time(context.levels, problem.discretisation.grid)
        for amplitude, mu in zip(_AMPLITUDES, mus, strict=True):
            u = amplitude * growth * shape
            residual = np.nan_to_num(equation.residual.apply(mu, u), posinf=0, neginf=0)
            # The constrained rows have other units, and must not drown the rest.
            for rows in (equation.free, ~equation.free):
                model.append(context.dofs.norm(residual * rows * growth * (1 + abs(shape))))
            try:
                values = qoi.apply(mu, u) * np.linspace(1, 2, problem.structure.size)[places]
            except SolveError:
                values = np.zeros(problem.structure.size)
            model += [np.linalg.norm(values[part]) for part in problem.structure.slices.values()]
    if not problem.transfer.nested:
        model += _transferred(problem, mus)
    return {
        "mesh": [*map(float, mesh)],
        "model": [v if isinstance(v, str) else float(v) for v in model],
    }
