"""The move of a posterior under known errors, against the posterior that has them added."""

import densities
import numpy as np
import pytest
from scipy import stats

import firedrake_goal as fg
from firedrake_goal.bayes.optimise.laplace import approximate
from firedrake_goal.bayes.shift import Mode

T = np.linspace(0, 1, 40)
LINE = np.column_stack([np.ones_like(T), T])
NOISE = np.random.default_rng(0).standard_normal(len(T))
WIDE = {"a": stats.norm(0, 100), "b": stats.norm(0, 100)}


def mode_of(priors, function, data, noise):
    posterior = densities.smooth(priors, function, data, noise)
    return Mode(posterior, approximate(posterior, np.zeros((1, len(priors)))).gaussian)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_linear_gaussian_posterior_moves_by_the_closed_form(unit):
    priors, errors = {"a": stats.norm(0, unit / 4), "b": stats.norm(0, 2 * unit)}, unit * T**2
    shift = (mode := mode_of(priors, lambda x: LINE @ x, unit * NOISE, unit)).shift(errors)
    precision = LINE.T @ LINE + np.diag([16, 0.25])
    move = -np.linalg.solve(precision, LINE.T @ T**2)
    assert shift.x / unit == pytest.approx(move, rel=1e-6)
    assert mode.deviations / unit == pytest.approx(
        np.diag(np.linalg.inv(precision)) ** 0.5, rel=1e-6
    )
    assert shift.predictions / unit == pytest.approx(T**2 + LINE @ move, abs=1e-6)
    assert shift.size == pytest.approx((move @ precision @ move) ** 0.5, rel=1e-6)
    assert shift.weights * unit == pytest.approx(-LINE @ move / shift.size, abs=1e-6)


def test_no_error_moves_nothing():
    shift = mode_of(WIDE | {"s": stats.lognorm(1)}, lambda x: LINE @ x[:2], NOISE, "s").shift(0 * T)
    assert shift.size == 0 and not shift.weights.any() and not shift.x.any()


@pytest.mark.parametrize("noise", [fg.StudentNoise(1.0, 3), "s"], ids=["student", "sampled"])
def test_a_large_error_that_the_parameters_absorb_moves_only_them(noise):
    priors = WIDE | ({"s": stats.lognorm(1)} if noise == "s" else {})
    shift = (mode := mode_of(priors, lambda x: LINE @ x[:2], NOISE, noise)).shift(30 + 20 * T)
    assert shift.x[:2] == pytest.approx([-30, -20], rel=1e-3)
    assert abs(shift.x / mode.deviations)[2:].sum() < 0.05


@pytest.mark.parametrize(
    "errors",
    [0.4 * np.cos(20 * T), 0.1 * NOISE, 0.9 * NOISE, 5 * np.cos(20 * T)],
    ids=["grows", "shrinks", "was nearly all error", "grows fivefold"],
)
def test_a_sampled_noise_level_moves_with_the_misfit(errors):
    priors = WIDE | {"s": stats.lognorm(1)}
    before, after = (
        mode_of(priors, lambda x, e=e: LINE @ x[:2] + e, NOISE, "s") for e in (0, errors)
    )
    shift = before.shift(errors)
    assert shift.x[2] == pytest.approx(after.x[2] - before.x[2], rel=0.01)
    assert shift.weights @ errors == pytest.approx(shift.size)
    assert shift.size == pytest.approx(abs(shift.z[2]) * (2 * len(T)) ** 0.5, rel=0.1)
