"""Figures of estimates and of calibrations. None changes Matplotlib's settings."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from .errors import ModelError
from .estimate import Estimate
from .estimation.taping import private_tape
from .structure import Array

_MOST_COLUMNS = 4
_MOST_LINES = 8


def _panels(count: int, width: float = 3.4, height: float = 2.9) -> tuple[Any, list[Any]]:
    from matplotlib import pyplot

    rows = math.ceil(count / _MOST_COLUMNS)
    columns = math.ceil(count / rows)
    figure, axes = pyplot.subplots(
        rows, columns, figsize=(width * columns, height * rows), layout="constrained", squeeze=False
    )
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def _draw_fields(functions: Mapping[str, Any], field: int) -> Any:
    from firedrake import pyplot as draw

    mesh = next(iter(functions.values())).function_space().mesh().unique()
    if mesh.comm.size > 1 or mesh.geometric_dimension > 2:
        raise ModelError(
            "Fields can be plotted in one or two dimensions, on one rank. Write them to a VTKFile."
        )
    if mesh.geometric_dimension == 1:
        figure, axes = _panels(len(functions))
    else:
        width, height = np.ptp(mesh.coordinates.dat.data_ro, axis=0)
        figure, axes = (
            _strips(len(functions), height / width)
            if width > 2 * height
            else _panels(len(functions))
        )
    for ax, (title, function) in zip(axes, functions.items(), strict=True):
        with private_tape():
            part = function.subfunctions[field]
            if part.ufl_shape:
                space = fd.FunctionSpace(mesh, "DG", 2)
                part, title = (
                    fd.Function(space).interpolate(fd.sqrt(fd.inner(part, part))),
                    f"|{title}|",
                )
            if mesh.geometric_dimension == 1:
                draw.plot(part, axes=ax)
            else:
                values = part.dat.data_ro
                largest, signed = (
                    abs(values).max(),
                    min(values.max(), -values.min()) > 0.02 * abs(values).max(),
                )
                colours = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest} if signed else {}
                figure.colorbar(
                    draw.tripcolor(part, axes=ax, **colours), ax=ax, shrink=0.85, pad=0.03
                )
                ax.set(aspect="equal", xmargin=0, ymargin=0)
        ax.set_title(title, parse_math=False)
    return figure


def _strips(count: int, aspect: float) -> tuple[Any, list[Any]]:
    from matplotlib import pyplot

    size = (8, count * (6.8 * aspect + 0.65))
    figure, axes = pyplot.subplots(count, figsize=size, layout="constrained", squeeze=False)
    return figure, list(axes.flat)


def _labelled(name: str, structure: Any) -> dict[str, Any]:
    """Flatten nested dicts and lists."""
    if isinstance(structure, dict):
        parts = [_labelled(key, part) for key, part in structure.items()]
    elif isinstance(structure, list):
        parts = [_labelled(f"{name}[{i}]", part) for i, part in enumerate(structure)]
    else:
        return {name: structure}
    return {label: leaf for part in parts for label, leaf in part.items()}


def plot_fields(estimate: Estimate, *, field: int = 0, step: int = -1) -> Any:
    """Plot u₀, the error ê, their sum and, for a steady scalar QoI, the adjoint p₀.

    Parameters
    ----------
    estimate
        The result of `ModelPair.estimate`.
    field
        Which field of a mixed space to show. A vector is shown by its length.
    step
        Which time level to show.

    Returns
    -------
    matplotlib.figure.Figure
    """
    steady = not isinstance(estimate.u0, list)
    u0, e = (estimate.u0, estimate.e) if steady else (estimate.u0[step], estimate.e[step])
    with private_tape():
        functions = {"u₀": u0, "ê": e, "u₀ + ê": fd.Function(u0.function_space()).assign(u0 + e)}
    if steady and isinstance(estimate.coarse, float):
        functions["p₀"] = estimate.p0
    return _draw_fields(functions, field)


def plot_indicators(indicators: Any) -> Any:
    """Plot where the modelling error arises, as each cell's share for each unit of its size.

    Parameters
    ----------
    indicators
        The result of `Estimate.indicators`, any part of it, or the `Estimate` itself.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(indicators, Estimate):
        indicators = indicators.indicators()
    densities = {}
    with private_tape():
        for label, cells in _labelled("qoi", indicators).items():
            volumes = fd.assemble(fd.TestFunction(cells.function_space()) * fd.dx).dat.data_ro
            density = fd.Function(cells.function_space(), val=cells.dat.data_ro / volumes)
            densities[f"Error density of {label} (total {cells.dat.data_ro.sum():.3g})"] = density
    return _draw_fields(densities, 0)


def plot_chain(idata: xr.DataTree, chain: int = 0) -> Any:
    """Plot the cost, the QoI error and the running acceptance rate along one chain.

    Parameters
    ----------
    idata
        The result of `Calibration.sample`.
    chain
        Which chain.

    Returns
    -------
    matplotlib.figure.Figure
    """
    stats = idata["sample_stats"].to_dataset().isel(chain=chain)
    count = stats.sizes["draw"]
    series = {
        "cost": stats["cost"].values,
        "QoI error": stats["qoi_error"].values.reshape(count, -1)[:, :_MOST_LINES],
        "acceptance rate": np.cumsum(stats["accepted"].values) / np.arange(1, count + 1),
    }
    figure, axes = _panels(len(series), width=3.8)
    for ax, (title, values) in zip(axes, series.items(), strict=True):
        ax.plot(values, linewidth=0.5 if ax is not axes[-1] else 1.5)
        ax.set(title=title, xlabel="draw")
    axes[-1].set_ylim(0, 1)
    return figure


def _entries(group: Any) -> dict[str, Array]:
    return {
        name + (str(list(index)) if index else ""): values.values[(..., *index)].ravel()
        for name, values in group.data_vars.items()
        for index in np.ndindex(values.shape[2:])
    }


def plot_posterior(
    idata: xr.DataTree | Mapping[str, xr.DataTree],
    *,
    truth: Mapping[str, Any] | None = None,
    zoom: bool = False,
) -> Any:
    """Plot the prior against one or more posteriors, with their means.

    Parameters
    ----------
    idata
        The result of `Calibration.sample`, or a dict from labels to such results.
    truth
        Values to mark.
    zoom
        Whether to show only the range of the posteriors.

    Returns
    -------
    matplotlib.figure.Figure
    """
    trees = {"posterior": idata} if isinstance(idata, xr.DataTree) else idata
    posteriors = {label: _entries(tree["posterior"]) for label, tree in trees.items()}
    prior = _entries(next(iter(trees.values()))["prior"])
    marks = {
        name + (str(list(index)) if index else ""): np.asarray(value)[index]
        for name, value in (truth or {}).items()
        for index in np.ndindex(np.shape(value))
    }
    figure, axes = _panels(len(prior))
    for ax, (name, prior_draws) in zip(axes, prior.items(), strict=True):
        draws = [posterior[name] for posterior in posteriors.values()]
        low, high = np.quantile(np.concatenate(draws), [0.001, 0.999])
        prior_low, prior_high = np.quantile(prior_draws, [0.005, 0.95])
        # A narrow posterior must stay visible, so the prior may widen the view only so far.
        room = (0.05 if zoom else 7) * (high - low)
        grid = np.linspace(
            max(min(low, prior_low), low - room), min(max(high, prior_high), high + room), 400
        )
        ax.fill_between(grid, _density(prior_draws, grid), color="0.8", label="prior")
        for index, (label, values) in enumerate(zip(posteriors, draws, strict=True)):
            style = ("-", "--", "-.")[index % 3]
            ax.plot(grid, _density(values, grid), style, color=f"C{index}", label=label)
            ax.axvline(values.mean(), color=f"C{index}", linewidth=0.8, linestyle=":")
        if name in marks:
            ax.axvline(marks[name], color="black", linewidth=1, label="true value")
        ax.set_xlabel(name, parse_math=False)
        ax.set(yticks=[], ylim=(0, None), xmargin=0)
        ax.locator_params(axis="x", nbins=5)
    handles = {
        label: h for ax in axes for h, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    legend = figure.legend(
        handles.values(), handles, loc="outside upper center", ncols=len(handles), frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _density(draws: Array, grid: Array) -> Array:
    # Far outliers would leave ArviZ's own grid too coarse for the range on show.
    near = draws[abs(draws - grid.mean()) < np.ptp(grid)]
    if len(np.unique(near)) < 3:
        return np.zeros_like(grid)
    points, density, _ = array_stats.kde(near)
    return np.interp(grid, points, density, left=0, right=0) * len(near) / len(draws)
