"""``estimator="auto"`` gives the fine model's posterior, whether the estimate holds or not."""

import shutil
from functools import cache
from pathlib import Path

import format_1
import format_2
import numpy as np
import pytest
from firedrake import DirichletBC, SpatialCoordinate, conditional, dx, exp, grad, inner, pi, sin
from helpers import flat, laplace, line, mean, pair_on, quick_sample, reaction
from scipy import stats

import firedrake_goal as fg

OPTIONS = {"draws": 600, "tune": 200, "seed": 0, "progress": False}


def exact_moments(pair, name, prior, data, noise, grid):
    """Return the fine posterior's mean and standard deviation, by quadrature over fine solves."""
    coarse = pair.estimate({name: grid[0]}).coarse
    qoi = np.array([coarse + pair.true_error({name: value}) for value in grid])
    weights = prior.pdf(grid) * stats.norm(qoi, noise).pdf(data)
    centre = np.average(grid, weights=weights)
    return centre, np.average((grid - centre) ** 2, weights=weights) ** 0.5


def assert_moments(idata, centre, spread):
    assert flat(idata).mean() == pytest.approx(centre, abs=0.15 * spread)
    assert flat(idata).std() == pytest.approx(spread, rel=0.1)


@cache
def reacting():
    """The estimate is good for a small `a`, and poor for a large one."""
    return pair_on(line()).given({"k": 1.0})


def calibration_of(a, **options):
    pair = reacting()
    data = pair.estimate({"a": a}).coarse + pair.true_error({"a": a})
    prior, noise = stats.lognorm(0.3, scale=a), 3e-5 * a
    found = fg.Calibration(pair, {"a": prior}, noise=noise, data=data, **options)
    return found, (pair, "a", prior, data, noise, a * np.linspace(0.5, 1.6, 60))


@pytest.mark.parametrize(("a", "ran", "solves"), [(0.5, "linearised", 12), (40, "fine", 40)])
def test_either_outcome_gives_the_fine_posterior_and_resumes(a, ran, solves, tmp_path):
    calibration, problem = calibration_of(a)
    path = tmp_path / "run.nc"
    idata = calibration.sample(**OPTIONS, path=path)
    assert idata.attrs["estimator"] == ran and 0 < idata.attrs["fine_solves"] <= solves
    assert_moments(idata, *exact_moments(*problem))

    longer = calibration_of(a)[0].sample(**OPTIONS | {"draws": 620}, path=path)
    assert longer.attrs["estimator"] == ran
    assert np.array_equal(longer.posterior.a[:, :600], idata.posterior.a)


@pytest.mark.parametrize("options", [{"reduce": False}, {"about": {"a": 10}}])
def test_the_maximum_is_the_fine_models(options):
    found = calibration_of(40, **options)[0].find_map()
    expected = calibration_of(40, estimator="fine", reduce=False)[0].find_map()
    assert found["a"] == pytest.approx(expected["a"], rel=1e-3)


def test_the_solves_of_a_failed_test_are_not_wasted():
    counts = [
        quick_sample(calibration_of(40, estimator=name)[0]).attrs["fine_solves"]
        for name in ("auto", "fine")
    ]
    assert counts[0] < counts[1] + 7


@pytest.mark.slow
def test_logistic_growth_is_not_expanded_about_zero():
    V = line(20)
    wall, x = DirichletBC(V, 0, 1), SpatialCoordinate(V.mesh())[0]

    def diffusion(u, v):
        return inner(grad(u), grad(v)) * dx

    def logistic(u, v, r):
        return diffusion(u, v) - r * u * (1 - u) * v * dx

    fine = fg.Model(logistic, V, bcs=wall, initial=sin(pi * x / 2))
    pair = fg.ModelPair(fg.Model(diffusion, V, bcs=wall), fine, fg.PointValue(1.0))
    prior, data = stats.uniform(3, 25), pair.true_error({"r": 5.6})
    idata = fg.Calibration(pair, {"r": prior}, noise=0.01, data=data).sample(**OPTIONS)
    assert_moments(idata, *exact_moments(pair, "r", prior, data, 0.01, np.linspace(5, 6.3, 40)))


@pytest.mark.slow
def test_a_mode_that_only_the_fine_model_has_is_found():
    """The estimate is exact near the mode at 1, but misses the sink that brings u back."""

    def fine(u, v, f):
        sink = 400 * conditional(u > 0.2, u - 0.2, 0)
        return laplace(u, v) + (sink + 1 - f) * v * dx(degree=2)

    pair = pair_on(
        line(), fine, fg.Derived(lambda a, b: b - 2 * a, *map(fg.PointValue, (0.125, 0.5)))
    )
    prior, noise = stats.uniform(0, 3), 1e-3
    data = pair.estimate({"f": 1}).coarse
    idata = fg.Calibration(pair, {"f": prior}, noise=noise, data=data).sample(**OPTIONS)
    grid = np.linspace(0, 3, 400)
    weights = stats.norm([pair.true_error({"f": f}) for f in grid], noise).pdf(0)
    share = weights[grid > 1.5].sum() / weights.sum()
    assert 0.1 < share < 0.9 and (flat(idata) > 1.5).mean() == pytest.approx(share, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("centre", [8.7, 12.1, 15.4])
def test_a_term_that_acts_in_a_window_of_the_prior_is_noticed(centre):
    """The term is quadratic, so the estimate about zero lacks it. It makes two more modes."""

    def fine(u, v, k, centre):
        return laplace(u, v) + (k * exp(-(((k - centre) / 0.5) ** 2)) * u**2 - k + 1) * v * dx

    V = line()
    wall = DirichletBC(V, 0, 1)
    coarse = fg.Model(lambda u, v: laplace(u, v) + v * dx, V, bcs=wall)
    pair = fg.ModelPair(coarse, fg.Model(fine, V, bcs=wall), fg.PointValue(1.0))
    pair, prior = pair.given({"centre": centre}), stats.uniform(1, 19)
    idata = fg.Calibration(pair, {"k": prior}, noise=0.05, data=1.2).sample(**OPTIONS)
    assert idata.attrs["estimator"] == "fine" and (flat(idata) > 4).mean() > 0.2


@pytest.mark.slow
@pytest.mark.usefixtures("keeps_estimators")
def test_a_threshold_among_other_predictions_is_the_fine_models():
    def unseen(u):
        return [u * dx, conditional(u > 0.155, 1, 0) * dx]

    pair = pair_on(
        line(), lambda u, v, f: laplace(u, v) - f * v * dx, {"T": mean, "unseen": unseen}
    )
    priors = {"f": stats.norm(0, 0.3)}
    idata = fg.Calibration(pair, priors, noise=0.01, data={"T": 0.082}).sample(**OPTIONS)
    assert idata.attrs["estimator"] == "fine" and idata.predictions.unseen[..., 1].max() > 0


@pytest.mark.slow
def test_a_field_goes_on_with_the_fine_model():
    V = line()

    def fine(u, v, m):
        return reaction(u, v, exp(m))

    pair = pair_on(V, fine, fg.PointValue([0.25, 0.5, 0.75]))
    problem = {"noise": 0.002, "data": [0.2, 0.25, 0.17]}
    found, expected = (
        fg.Calibration(pair, {"m": fg.Matern(V, sigma=1, length=1)}, **problem, estimator=name)
        .find_map()["m"]
        .dat.data_ro
        for name in ("auto", "fine")
    )
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("runs", "case"), [(format_1, "no_data"), (format_2, "pcn_tuning"), (format_2, "experiments")]
)
def test_a_run_saved_with_the_former_default_is_left_whole_and_told_the_step(runs, case, tmp_path):
    make, options, _ = runs.CASES[case]
    path = Path(shutil.copy(runs.FOLDER / f"{case}.nc", tmp_path))
    before = path.read_bytes()
    with pytest.raises(fg.ModelError, match='pass `estimator="linearised"`'):
        make({}).sample(20, path=path, **runs.SETTINGS | options)
    assert path.read_bytes() == before
