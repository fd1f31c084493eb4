"""A linear fine model is its own linearisation, so it replaces the estimators that are exact."""

import numpy as np
import pytest
from firedrake import (
    DirichletBC,
    SpatialCoordinate,
    VectorSpaceBasis,
    conditional,
    dx,
    exp,
    grad,
    inner,
)
from helpers import ESTIMATORS, assert_gradient, flat, line, mean, pair_on, quick_sample, reaction
from scipy.stats import lognorm

import firedrake_goal as fg
from firedrake_goal.estimation.estimators import cheapest
from firedrake_goal.workflows.calibration import arguments

VALUES, K = {"k": 1.7}, {"k": lognorm(0.3)}


def linear(u, v, k):
    return (k * inner(grad(u), grad(v)) + 3 * u * v - v) * dx


def stepped(u, v, k):
    """Its Jacobian is free of `u`."""
    return linear(u, v, k) - conditional(u > 0.07, 1, 0) * v * dx


def lagged():
    """Each step is linear in its own unknown."""
    V = line(4)
    coarse = fg.Model(lambda u, v, u_old, dt: (u - u_old) / dt * v * dx, V, initial=1)
    fine = fg.Model(
        lambda u, v, u_old, dt, k: ((u - u_old) / dt + k * u_old**2) * v * dx, V, initial=1
    )
    return fg.ModelPair(coarse, fine, mean, time=fg.TimeGrid(1, step=0.25))


def floating():
    V = line()
    (x,) = SpatialCoordinate(V.mesh())
    coarse = fg.Model(lambda u, v: (u - 1) * v * dx, V)
    fine = fg.Model(
        lambda u, v, k: (k * inner(grad(u), grad(v)) - (x - 0.5) * v) * dx,
        V,
        nullspace=VectorSpaceBasis(constant=True, comm=V.comm),
    )
    return fg.ModelPair(coarse, fine, fg.PointValue(1.0))


def other_conditions():
    V = line()
    coarse = fg.Model(lambda u, v: linear(u, v, 1), V, bcs=DirichletBC(V, 0, 1))
    fine = fg.Model(linear, V, bcs=lambda k: DirichletBC(V, k, 2))
    return fg.ModelPair(coarse, fine, lambda u, k: k**2 * u * dx, coarse_qoi=lambda u: u**3 * dx)


PAIRS = {
    "linear": (lambda: pair_on(line(), linear), set(ESTIMATORS) - {"residual"}),
    "other conditions": (other_conditions, set(ESTIMATORS) - {"residual"}),
    "square": (lambda: pair_on(line(), linear, lambda u: u**2 * dx), {"quadratic", "corrected"}),
    "cube": (lambda: pair_on(line(), linear, lambda u: u * u**2 * dx), set()),
    "exponential": (lambda: pair_on(line(), linear, lambda u: exp(u) * dx), set()),
    "derived": (lambda: pair_on(line(), linear, fg.Derived(lambda q: 1 / q, mean)), set()),
    "nonlinear": (lambda: pair_on(line(), reaction), set()),
    "stepped": (lambda: pair_on(line(), stepped), set()),
    "lagged": (lagged, set()),
    "floating": (floating, set()),
}


@pytest.mark.parametrize("name", PAIRS)
def test_only_exact_estimators_give_way(name):
    make, exact = PAIRS[name]
    problem = (pair := make())._declared(VALUES)[0]
    assert {own for own in ESTIMATORS if cheapest(problem, own) == "fine"} == exact
    for own in exact:
        found = getattr(pair.estimate(VALUES), own)
        assert found == pytest.approx(pair.true_error(VALUES), rel=1e-9)


@pytest.mark.parametrize("estimator", ["linearised", "quadratic"])
def test_the_gradient_is_that_of_the_estimate(estimator):
    assert_gradient(PAIRS["square"][0](), VALUES, estimator)


@pytest.mark.parametrize("transfer", [None, fg.Transfer(fields=lambda u0, k: k * u0**2)])
def test_the_gradient_follows_a_coarse_model_that_moves(transfer):
    assert_gradient(pair_on(line(), linear, coarse=reaction, transfer=transfer), VALUES)


@pytest.mark.parametrize(
    ("name", "options", "ran"),
    [
        ("linear", {}, "fine"),
        ("linear", {"estimator": "xi2"}, "fine"),
        ("linear", {"estimator": "linearised", "about": "auto"}, "fine"),
        ("square", {}, "fine"),
        ("square", {"estimator": "linearised"}, "linearised"),
    ],
)
def test_a_calibration_solves_a_linear_model_itself(name, options, ran):
    pair = PAIRS[name][0]()
    calibration = fg.Calibration(pair, K, noise=0.01, reduce=False, **options)
    expected = pair.true_error(VALUES) if ran == "fine" else pair.estimate(VALUES).linearised
    assert calibration.qoi_error(VALUES) == pytest.approx(expected, rel=1e-9)
    attrs = calibration._current().attrs()
    assert (attrs["estimator"], attrs["fine_solves"], attrs["expansion_points"]) == (ran, 0, 0)


@pytest.mark.parametrize("reduce", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_run_that_an_exact_estimator_screened_goes_on(reduce, tmp_path, monkeypatch):
    def sample(draws):
        options = {"estimator": "linearised", "about": "auto", "reduce": reduce}
        calibration = fg.Calibration(pair, K, noise=0.003, data=0.06, **options)
        path = tmp_path / "run.nc"
        return quick_sample(calibration, draws, chains=1, delayed_acceptance=True, path=path)

    pair = PAIRS["linear"][0]()
    with monkeypatch.context() as patch:
        patch.setattr(arguments, "cheapest", lambda problem, estimator: estimator)
        saved = sample(5)
    assert saved.attrs["estimator"] == "linearised"
    for draws in (30, 40):
        resumed = sample(draws)
        assert np.array_equal(flat(resumed)[:5], flat(saved))
    last = {"k": flat(resumed)[-1, 0]}
    exact = pair.estimate(last).coarse + pair.true_error(last)
    assert resumed.sample_stats.qoi.values[0, -1] == pytest.approx(exact, rel=1e-9)
    assert resumed.sample_stats.accepted[:, 5:].any()
