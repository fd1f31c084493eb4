"""A model that starts from its own steady state."""

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    DirichletBC,
    Function,
    FunctionSpace,
    conditional,
    dx,
    grad,
    inner,
    split,
)
from helpers import assert_derivatives, assert_gradient, differences, line, mean
from scipy.stats import norm

import firedrake_goal as fg

pytestmark = pytest.mark.usefixtures("both_solvers")

slow = pytest.mark.slow
ROD = line(2, degree=2)
CELL = FunctionSpace(line(1).mesh(), "DG", 0)
GRID = fg.TimeGrid(1, step=0.25)
ENDS = fg.AtTime([0, 1], mean)


def tank(u, v, u_t, t, k, q):
    """It rests at q / k, and drains once the supply stops."""
    return (u_t + k * u - q * conditional(t <= 0, 1, 0)) * v * dx


def lagged_tank(u, v, u_old, dt, t, k, q):
    return tank(u, v, (u - u_old) / dt, t, k, q)


def lagged_outflow(u, v, u_t, u_old, t, k, q):
    return tank(u_old, v, u_t, t, k, q)


def heat(u, v, u_t, k, a=0.0):
    return (u_t * v + k * inner(grad(u), grad(v)) + a * u**3 * v - v) * dx


def forward(residual, space=CELL, qoi=ENDS, time=GRID, **options):
    return fg.ForwardModel(fg.Model(residual, space, initial="steady", **options), qoi, time=time)


def test_the_value_and_the_gradient_of_a_closed_form():
    model, (k, q) = forward(tank, qoi=mean, time=fg.TimeGrid(1, step=0.02)), (2.0, 3.0)
    exact = q / k * np.exp(-k)
    assert model.solve({"k": k, "q": q})[0].dat.data_ro == pytest.approx(q / k)
    assert model({"k": k, "q": q}) == pytest.approx(exact, rel=2e-4)
    slopes = {"k": -exact * (1 + 1 / k), "q": exact / q}
    assert model.gradient({"k": k, "q": q}) == pytest.approx(slopes, rel=2e-4)


@pytest.mark.parametrize(
    ("residual", "theta", "growth"),
    [
        (tank, 0.5, lambda k: (8 - k) / (8 + k)),
        (lagged_tank, None, lambda k: 4 / (4 + k)),
        (lagged_outflow, None, lambda k: 1 - k / 4),
    ],
)
def test_other_schemes(residual, theta, growth):
    def exact(values):
        return values["q"] / values["k"] * growth(values["k"]) ** 4

    model = forward(residual, qoi=mean, time=fg.TimeGrid(1, step=0.25, theta=theta))
    values = {"k": 2.0, "q": 3.0}
    assert model(values) == pytest.approx(exact(values))
    slopes = {name: float(slope) for name, slope in differences(exact, values).items()}
    assert model.gradient(values) == pytest.approx(slopes)


def test_a_guess_picks_one_of_two_steady_states():
    def residual(u, v, u_t, a):
        return (u_t + u**2 - a) * v * dx

    assert forward(residual, guess=1)({"a": 4.0}) == pytest.approx([2, 2])
    model = forward(residual, qoi=fg.AtTime(0, mean), guess=lambda a: -a)
    assert model({"a": 4.0}) == pytest.approx(-2)
    assert model.gradient({"a": 4.0})["a"] == pytest.approx(-0.25)


@pytest.mark.parametrize("theta", [None, 0.5])
@pytest.mark.parametrize(
    "factor", [lambda t: conditional(t > 2, 5, t), lambda t: 5.0 if t > 2 else float(t)]
)
def test_boundary_values_are_those_of_the_start(factor, theta):
    """u = 2 g + (x − x² / 2) / k."""
    model = forward(
        heat,
        ROD,
        fg.AtTime(2, mean),
        fg.TimeGrid(3, step=0.5, start=2, theta=theta),
        bcs=lambda t, g: DirichletBC(ROD, g * factor(t), 1),
    )
    assert model({"k": 2.0, "g": 0.7}) == pytest.approx(1.4 + 1 / 6)
    assert model.gradient({"k": 2.0, "g": 0.7}) == pytest.approx({"k": -1 / 12, "g": 2})


def test_a_switch_at_a_parameter_is_read_at_the_start():
    model = forward(lambda u, v, u_t, t, s: (u_t + u - conditional(t < s, 1, 3)) * v * dx)
    assert [model({"s": s})[0] for s in (-1e-3, 1e-3)] == pytest.approx([3, 1])


def test_a_jump_of_a_table_at_the_start_comes_after_the_steady_state():
    table = fg.Table([0, 0, 1], [1, 3, 3])
    model = forward(lambda u, v, u_t, t: (u_t + u - table(t)) * v * dx)
    assert model({}) == pytest.approx([1, 3 - 2 / np.e], rel=1e-3)


@slow
@pytest.mark.parametrize("theta", [None, 0.5])
def test_a_mixed_space_with_an_algebraic_field(theta):
    def residual(w, test, u_t, t, k):
        """u = exp(−k t) / k, and p = k u."""
        (u, p), (v, q) = split(w), split(test)
        return ((u_t[0] + p - conditional(t <= 0, 1, 0)) * v + (p - k * u) * q) * dx

    grid, values = fg.TimeGrid(1, step=0.02, theta=theta), {"k": 2.0}
    qoi = fg.AtTime([0, 0.01, 1], fg.PointValue(0.5))
    exact = np.outer(np.exp([0, -0.02, -2]), [0.5, 1])
    assert forward(residual, CELL * CELL, qoi, grid)(values) == pytest.approx(exact, rel=1e-3)
    model = forward(residual, CELL * CELL, lambda w: w[1] * dx, grid)
    assert model.gradient(values)["k"] == pytest.approx(-np.exp(-2), rel=1e-3)


def rod(residual, initial="steady", V=ROD):
    def bcs(t, g):
        return DirichletBC(V, g * conditional(t > 0.1, 2, 1), 1)

    return fg.Model(residual, V, bcs=bcs, initial=initial)


def linear(u, v, u_t, k):
    return heat(u, v, u_t, k)


SHORT, VALUES = fg.TimeGrid(0.5, step=0.25), {"k": 1.2, "g": 0.6, "a": 0.3}
STARTS = [("steady", "steady"), (0.5, "steady"), ("steady", 0.5)]


@slow
@pytest.mark.parametrize("starts", STARTS)
def test_the_estimators_of_a_pair(starts):
    coarse, fine = (
        rod(linear, starts[0]),
        rod(lambda u, v, u_t, k, a: heat(u, v, u_t, k, a), starts[1]),
    )
    qoi = fg.AtTime(0, mean) + fg.AtTime(0.4, mean)
    pair, values = fg.ModelPair(coarse, fine, qoi, time=SHORT), VALUES | {"a": 0.0}
    alone = [fg.ForwardModel(m, qoi, time=SHORT) for m in (coarse, fine)]
    first = alone[0]({"k": 1.2, "g": 0.6})
    assert pair.true_error(VALUES) == pytest.approx(alone[1](VALUES) - first)
    # The fine model is then linear, so the estimate is exact.
    estimate = pair.estimate(values)
    assert [estimate.linearised, estimate.xi1] == pytest.approx([alone[1](values) - first] * 2)
    estimate, truth = pair.estimate(VALUES), pair.true_error(VALUES)
    assert abs(estimate.corrected - truth) < abs(estimate.xi1 - truth) / 5
    assert estimate.indicators().dat.data_ro.sum() == pytest.approx(estimate.xi1)
    assert_gradient(pair, VALUES)


@slow
def test_the_tape():
    model = fg.ForwardModel(rod(heat), lambda u: u**2 * dx, time=SHORT)
    assert_derivatives(model.reduced_functional(VALUES))


@slow
@pytest.mark.parametrize("starts", [None, *STARTS])
def test_the_reduced_model(starts):
    qoi, V = fg.AtTime([0, 0.2, 0.5], fg.PointValue([0.3, 1.0])), line(12)
    model = full = fg.ForwardModel(rod(heat, starts[1] if starts else "steady", V), qoi, time=SHORT)
    if starts:
        model = fg.ModelPair(rod(linear, starts[0], V), rod(heat, starts[1], V), qoi, time=SHORT)
    priors = {name: norm(value, 0.05) for name, value in VALUES.items()}
    options = {"estimator": "fine"} if starts else {}
    calibration = fg.Calibration(model, priors, noise=0.01, data=full(VALUES), **options)
    values = {name: 1.01 * value for name, value in VALUES.items()}
    assert calibration.qoi(values) == pytest.approx(full(values), abs=1e-4)
    assert calibration._offline.attrs()["evaluation_path"] == "reduced"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: forward(heat, ROD)({"k": 1.0}), "no steady state, or many"),
        (lambda: forward(tank)({"k": 0.0, "q": 1.0}), "no steady state, or many"),
        (lambda: forward(tank)({"k": 0.0, "q": 0.0}), "no steady state, or many"),
        (lambda: forward(lambda u, v, u_t: (u_t - 1) * v * dx)({}), "no steady state"),
        (
            lambda: forward(lambda u, v, u_t: (u_t * v + u.dx(0) * v.dx(0)) * dx, ROD)({}),
            "singular.*or many",
        ),
        (
            lambda: forward(lambda u, v, u_t, a: (u_t + u**2 - a) * v * dx, guess=1)({"a": -4.0}),
            "steady state at the start.*no steady state",
        ),
        (lambda: forward(lambda u, v: u * v * dx, qoi=mean, time=None), "no time grid"),
        (lambda: fg.Model(tank, CELL, initial="stedy"), "stedy.*steady"),
        (lambda: fg.Model(tank, CELL, initial=0, guess=1), '`guess` goes with `initial="steady"`'),
        (lambda: forward(tank, guess=[1, 2])({"k": 1.0, "q": 1.0}), "`guess` has shape"),
        (lambda: forward(tank, guess=lambda u_t: 1), "`guess`"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(fg.ModelError, match=message):
        make()


@slow
@pytest.mark.alone
@pytest.mark.parallel(2)
def test_two_ranks_find_the_same_switches_and_steady_state():
    def results(comm):
        V = line(4, comm=comm)
        places, wall = V.mesh().coordinates.dat.data_ro, Function(V)

        def residual(u, v, u_t, t, k, s):
            source = conditional(t > s, 1, 0) + conditional(t < 0.07, 1, 0)
            return heat(u, v, u_t, k, 1) - source * v * dx

        def bcs(t):
            # Each rank compares with the times of its own nodes.
            wall.dat.data_wo[:] = [1 + 50 * (0.331 + x < t < 0.332 + x) for x in places]
            return DirichletBC(V, wall, 1)

        model, values = forward(residual, V, mean, SHORT, bcs=bcs), {"k": 1.2, "s": 0.2}
        return [model(values), *model.gradient(values).values()]

    assert results(COMM_WORLD) == pytest.approx(results(COMM_SELF), rel=1e-8)
