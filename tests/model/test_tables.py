"""Measured forcing and material curves, against closed forms and plain Firedrake."""

import numpy as np
import pandas as pd
import pytest
from firedrake import (
    COMM_SELF,
    Constant,
    DirichletBC,
    Function,
    SpatialCoordinate,
    avg,
    conditional,
    dS,
    ds,
    dx,
    grad,
    inner,
    interpolate,
    max_value,
    min_value,
)
from firedrake.assemble import assemble
from helpers import assert_gradient, line, mean, pair_on, plain_solve
from reduction.test_reduced_models import assert_reduced
from scipy.stats import lognorm, norm
from tsfc import compile_form

import firedrake_goal as fg
from firedrake_goal.codegen.pointwise import Pointwise

slow = pytest.mark.slow
X, Y = np.array([0, 0.03, 0.05, 0.4, 1]), np.array([1, 1.5, 1.2, 3, 2])
GRID = fg.TimeGrid(1, step=0.125)


def by_hand(x, knots=X, values=Y):
    slopes = np.diff(values) / np.diff(knots)
    pieces = zip(knots, knots[1:], slopes, strict=False)
    return values[0] + sum(s * (min_value(max_value(a, x), b) - a) for a, b, s in pieces)


def driven(source, grid=GRID, qoi=mean, space=None, **options):
    """u' = k · source(t), whose solution is a sum."""

    def residual(u, v, u_t, t, k=1.0):
        return (u_t - k * source(t)) * v * dx

    return fg.ForwardModel(
        fg.Model(residual, space or line(4), initial=0, **options), qoi, time=grid
    )


def test_a_table_is_numpys_interpolation_in_a_kernel_and_outside():
    random = np.random.default_rng(0)
    x, y = np.sort(random.random(1000)), random.random(1000)
    table, f = fg.Table(pd.Series(x), pd.Series(y)), Function(line(300))
    f.dat.data_wo[:] = points = np.r_[x[[0, 1, -2, -1]], random.uniform(-0.2, 1.2, 297)]
    found = assemble(interpolate(table(f), f.function_space())).dat.data_ro
    np.testing.assert_allclose(found, np.interp(points, x, y), atol=1e-13)
    np.testing.assert_allclose(table(points), found, atol=1e-13)
    assert float(2 * table(Constant(0.3))) == pytest.approx(2 * table(0.3))


@slow
def test_ten_thousand_rows_make_no_larger_kernel_than_ten():
    u, sizes = Function(line()), []
    for rows in (10, 10_000):
        value = fg.Table(np.arange(rows), np.sin(np.arange(rows)))(u)
        (kernel,) = compile_form(value * dx)
        statements = kernel.ast.default_entrypoint.instructions
        sizes.append((len(statements), Pointwise(COMM_SELF, [value], [u], [], u).source))
    assert sizes[0] == sizes[1]


@slow
def test_a_material_curve_agrees_with_plain_firedrake_and_is_reduced():
    def conduction(curve):
        return lambda u, v, k: (Constant(2) * curve(u) * inner(grad(u), grad(v)) - 8 * k * v) * dx

    V = line(32)
    pair = pair_on(V, conduction(fg.Table(X, Y)))
    u = plain_solve(lambda u, v: conduction(by_hand)(u, v, 1), V, DirichletBC(V, 0, "on_boundary"))
    estimate = pair.estimate({"k": 1.0})
    exact = pair.true_error({"k": 1.0}) + estimate.coarse
    assert exact == pytest.approx(assemble(u * dx), rel=1e-8)
    assert_gradient(pair, {"k": 1.0}, "fine")
    assert_gradient(pair, {"k": 1.0}, "corrected")
    calibration = fg.Calibration(
        pair, {"k": lognorm(0.2)}, noise=0.01, data=exact, estimator="fine"
    )
    assert_reduced(calibration, lambda values: pair.true_error(values) + estimate.coarse, 0.01)


@slow
def test_measured_forcing_is_read_at_the_stage_times_and_is_reduced():
    grid = fg.TimeGrid(1, step=0.125, theta=0.5)
    forward = driven(fg.Table(X, Y), grid)
    total = np.interp(grid.times[1:] - 0.0625, X, Y).mean()
    assert forward({"k": 2.0}) == pytest.approx(2 * total)
    calibration = fg.Calibration(forward, {"k": norm(2, 0.3)}, noise=0.1, data=2 * total)
    assert_reduced(calibration, lambda values: values["k"] * total, 0.1)


@slow
def test_an_array_parameter_in_time_and_a_table_in_bcs():
    V, wall = line(8), fg.Table(X, Y)

    def heat(curve):
        def residual(u, v, u_t, t, q):
            return (u_t * v + inner(grad(u), grad(v)) - curve(q, t) * v) * dx

        return residual

    def forward(curve, edge, grid):
        model = fg.Model(heat(curve), V, initial=1, bcs=lambda t: DirichletBC(V, edge(t), 1))
        return fg.ForwardModel(model, fg.AtTime([0.25, 0.5, 1], mean), time=grid)

    knots, q = np.array([0, 0.5, 1]), np.array([1.0, 3, 2])
    # The default scheme ends steps at a table's corners, which `float(t)` hides.
    euler = fg.TimeGrid(1, step=0.125, theta=1)
    ours, default = (forward(lambda q, t: fg.Table(knots, q)(t), wall, g) for g in (euler, GRID))
    plain = forward(
        lambda q, t: (
            q[0] + 2 * (q[1] - q[0]) * min_value(t, 0.5) + 2 * (q[2] - q[1]) * max_value(t - 0.5, 0)
        ),
        lambda t: wall(float(t)),
        euler,
    )
    np.testing.assert_allclose(ours({"q": q}), plain({"q": q}), rtol=1e-10)
    priors = {"q": norm(q, 0.5)}
    calibration = fg.Calibration(default, priors, noise=0.02, data=default({"q": q}))
    assert_reduced(calibration, default, 0.02)


@slow
def test_functions_in_time_and_a_split_estimator(keeps_estimators):
    V = line(4)
    frames = [Function(V).interpolate(y * SpatialCoordinate(V.mesh())[0]) for y in Y]
    table, total = fg.Table(X, frames), np.trapezoid(Y, X)
    scale = fg.Table([0, 1, 3], [0, 1, 2])
    coarse = fg.Model(lambda u, v, u_t: u_t * v * dx, V, initial=0)
    fine = fg.Model(lambda u, v, u_t, t, k: (u_t - scale(k) * table(t)) * v * dx, V, initial=0)
    pair = fg.ModelPair(coarse, fine, mean, time=GRID)
    calibration = fg.Calibration(pair, {"k": norm(2, 0.3)}, noise=0.1, data=1, reduce=False)
    assert calibration.qoi({"k": 2.0}) == pytest.approx(1.5 * total / 2)
    assert calibration._offline.attrs()["evaluation_path"] == "split"


def test_a_time_outside_is_refused_wherever_it_is_read():
    short, V = fg.Table([0, 0.5], [1, 2]), line(4)
    refused = {
        r"residual reads a Table at the time 0\.5\d": lambda: driven(short),
        r"the time 1\.0\d": lambda: driven(lambda t: fg.Table([0, 1], [1, 2])(2 * t)),
        "QoI reads a Table at the time 1,": lambda: driven(abs, qoi=lambda u, t: short(t) * u * dx),
    }
    for message, forward in refused.items():
        with pytest.raises(fg.ModelError, match=message):
            forward()({})
    for time in (lambda t: t, lambda t: t if t > 0.1 else 0):
        with pytest.raises(fg.ModelError, match="at the time .* outside its rows from 0 to 0.5"):
            driven(abs, space=V, bcs=bcs_at(V, short, time))({})


def bcs_at(V, table, time):
    return lambda t: DirichletBC(V, table(time(t)), 1)


@slow
def test_a_branch_that_is_not_taken_may_lack_the_time():
    short = fg.Table([0, 0.5], [1, 2])
    forward = driven(lambda t: conditional(t <= 0.5, short(t), 0))
    assert forward({}) == pytest.approx(0.5 * 1.5)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([0, 2, 1], [1, 2, 3], "must increase, but 1 follows 2 in row 2"),
        ([0, 1, 1, 1], [1, 2, 3, 4], "holds 1 three times"),
        ([0, 1], [1, 2, 3], "2 values of `x`, but 3"),
        ([0, 1], 1, "2 values of `x`, but 1"),
        ([0], [1], "at least two"),
        ([0, 1], [1, np.nan], "row 1 is not"),
        ([0, Constant(1)], [1, 2], "must be numbers"),
    ],
)
def test_bad_tables_are_refused(x, y, message):
    with pytest.raises(fg.ModelError, match=message):
        fg.Table(x, y)


@slow
def test_a_curve_on_the_facets_of_a_line_is_reduced():
    def residual(u, v, k):
        inside = k * inner(grad(u), grad(v)) * dx + 0.01 * avg(u) ** 2 * avg(v) * dS
        return inside + fg.Table(X, Y)(u) * u * v * ds - v * dx

    forward = fg.ForwardModel(fg.Model(residual, line(32), initial=0.2), mean)
    calibration = fg.Calibration(forward, {"k": lognorm(0.3)}, noise=0.005, data=forward({"k": 1}))
    assert_reduced(calibration, forward, 0.005)
