"""Sampling, storing and predicting with an unknown field, against a closed form."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from firedrake import (
    COMM_SELF,
    FunctionSpace,
    RectangleMesh,
    TestFunction,
    assemble,
    dx,
    grad,
    inner,
)
from helpers import line, no_doubts, quick_sample
from linear_field import LENGTH, SIGMA, LinearField, source
from scipy import stats

import firedrake_goal as fg


@pytest.fixture(scope="module")
def case():
    return LinearField()


@pytest.fixture(scope="module")
def run(case):
    calibration = case.calibration({"c": stats.norm(0, 3e-3)})
    return calibration, calibration.sample(500, tune=50, seed=1, progress=False)


def assert_follows(draws, mean, covariance, effective):
    spread, draws = np.sqrt(np.diag(covariance)), draws.reshape(-1, len(mean))
    assert abs((draws.mean(axis=0) - mean) / spread).max() < 4 / effective**0.5
    np.testing.assert_allclose(draws.std(axis=0), spread, rtol=3 / effective**0.5)


def test_the_default_sampler_gives_the_closed_form(case, run):
    calibration, idata = run
    mean, covariance, evidence = case.posterior(extra=3e-3)
    draws = np.dstack([case.reordered(idata.posterior.m), idata.posterior.c])
    assert_follows(draws, mean, covariance, 800)
    assert idata.attrs["sampler"] == "nuts" and not idata.sample_stats.diverging.any()
    assert calibration.log_evidence(idata, 50)[0] == pytest.approx(evidence, abs=0.02)
    assert calibration.verify(idata, 3).rms < 1e-9
    last = idata.posterior.isel(chain=0, draw=-1)
    values = {"m": case.prior.function(last.m), "c": float(last.c)}
    assert idata.sample_stats.lp[0, -1] == pytest.approx(calibration.log_density(values))
    assert len(az.summary(idata, kind="stats")) == 50


def test_predictions_take_the_draws_of_a_field(case, run, tmp_path):
    run[1].isel(draw=slice(5)).to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    idata = xr.load_datatree(tmp_path / "run.nc", engine="h5netcdf")
    total = fg.ForwardModel(case.model, lambda u: u * dx)
    weights = assemble(TestFunction(case.space) * dx)
    sources = case.reordered(idata.posterior.m) + idata.posterior.c.values[..., None]
    expected = sources @ case.solution.T @ weights.dat.data_ro
    np.testing.assert_allclose(fg.predict(total, idata).qoi, expected, rtol=1e-9)
    assert fg.expectation(total, idata)[0] == pytest.approx(expected.mean())
    prior = fg.predict(total, {"m": case.prior}, count=4, seed=1)
    expected = case.reordered(prior.m) @ case.solution.T @ weights.dat.data_ro
    np.testing.assert_allclose(prior.qoi, expected, rtol=1e-9)
    other = FunctionSpace(RectangleMesh(6, 6, 200.0, 300.0), "CG", 1)
    with pytest.raises(fg.ModelError, match="field 'm' do not fit"):
        fg.predict(fg.ForwardModel(fg.Model(source, other), lambda u: u * dx), idata)
    with pytest.raises(fg.ModelError, match="other nodes"):
        fg.Matern(other, sigma=1, length=100).function(idata.posterior.m.mean(("chain", "draw")))


def test_figures_and_files_show_the_mean_and_the_spread(case, run, tmp_path):
    idata = run[1]
    titles = [ax.get_title() for ax in fg.plot_field(idata, case.prior, draws=1).axes]
    assert titles[:3] == ["m: mean", "m: standard deviation", "m: a draw"]
    assert [ax.get_xlabel() for ax in fg.plot_posterior(idata).axes] == ["c"]
    fg.write_field(tmp_path / "m.pvd", idata, case.prior, draws=1)
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(next(tmp_path.rglob("*.vtu"))))
    reader.Update()
    arrays, draws = reader.GetOutput().GetPointData(), case.reordered(idata.posterior.m)
    np.testing.assert_allclose(vtk_to_numpy(arrays.GetArray("m_mean")), draws.mean(axis=(0, 1)))
    np.testing.assert_allclose(vtk_to_numpy(arrays.GetArray("m_std")), draws.std((0, 1), ddof=1))
    assert arrays.HasArray("m_draw_0")


def test_a_field_on_a_line_is_drawn_with_a_band():
    V = line()
    prior = fg.Matern(V, sigma=1, length=0.5)
    forward = fg.ForwardModel(fg.Model(lambda u, v, m: (u - m) * v * dx, V), fg.PointValue([[0.5]]))
    idata = fg.Calibration(forward, {"m": prior}, noise=1e-4, data=[2]).laplace().sample(50, seed=0)
    x, mean = fg.plot_field(idata, prior).axes[0].lines[-1].get_data()
    assert np.interp(0.5, x, mean) == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("sampler", ["nuts", "pcn"])
def test_a_saved_run_goes_on_to_the_same_draws(case, tmp_path, sampler):
    options = {"sampler": sampler, "chains": 2, "path": tmp_path / "run.nc"}
    quick_sample(case.calibration(), 5, **options)
    resumed = quick_sample(case.calibration(), 12, **options | {"sampler": "auto"})
    whole = quick_sample(case.calibration(), 12, **options | {"path": None})
    np.testing.assert_array_equal(resumed.posterior.m, whole.posterior.m)
    assert resumed.attrs["gradient_evaluations"] == whole.attrs["gradient_evaluations"]
    for change in ({"length": 1.01 * LENGTH, "mean": 1e-3}, {"length": LENGTH, "mean": -1e-3}):
        prior = fg.Matern(case.space, sigma=SIGMA, **change)
        with pytest.raises(fg.ModelError, match="another prior"):
            quick_sample(case.calibration({"m": prior}), 12, **options)


def test_what_cannot_serve_a_field_is_refused_by_name(case):
    with pytest.raises(fg.ModelError, match="'adaptive' cannot serve the field 'm'"):
        case.calibration().sample(sampler="adaptive")
    with pytest.raises(fg.ModelError, match="`field_memory`.*by 2 and pass that as `thin`"):
        case.calibration().sample(field_memory=1e6)
    with pytest.raises(fg.ModelError, match="cannot cover the field 'm'"):
        case.calibration(estimator="linearised", about="auto")
    elsewhere = FunctionSpace(RectangleMesh(6, 6, 300.0, 200.0), "CG", 1)
    with pytest.raises(fg.ModelError, match="'m' is on another mesh"):
        case.calibration({"m": fg.Matern(elsewhere, sigma=1, length=100)})
    with pytest.raises(fg.ModelError, match="must be a Function in the space of its prior"):
        case.calibration().qoi({"m": np.zeros(49)})


@pytest.mark.slow
def test_pcn_gives_the_closed_form():
    case = LinearField(cells=3, readings=3, noise=20.0)
    idata = case.calibration().sample(2500, tune=200, sampler="pcn", seed=1, progress=False)
    assert_follows(case.reordered(idata.posterior.m), *case.posterior()[:2], 500)


@pytest.mark.slow
def test_an_unknown_noise_level_agrees_with_quadrature():
    case = LinearField(readings=30)
    calibration = case.calibration({"s": stats.lognorm(1.0, scale=0.5)}, noise="s")
    logs = np.log(calibration.sample(1300, tune=200, seed=1, progress=False).posterior.s)
    grid = np.linspace(-5, 0, 200)
    evidence = [case.posterior(np.exp(2 * log) * np.eye(30))[2] for log in grid]
    weights = np.exp(evidence + stats.norm(np.log(0.5), 1).logpdf(grid))
    mean = np.average(grid, weights=weights)
    variance = np.average((grid - mean) ** 2, weights=weights)
    assert_follows(logs.values, [mean], np.array([[variance]]), 400)


@pytest.mark.slow
@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.usefixtures("keeps_estimators")
def test_a_pair_gives_the_closed_form(case, delayed):
    coarse = fg.Model(
        lambda u, v: (inner(grad(u), grad(v)) - 1e-3 * v) * dx, case.space, bcs=case.bc
    )
    pair = fg.ModelPair(coarse, case.model, fg.PointValue(case.points))
    calibration = fg.Calibration(pair, {"m": case.prior}, noise=case.noise, data=case.data)
    with no_doubts():
        idata = calibration.sample(200, tune=40, delayed_acceptance=delayed, seed=1, progress=False)
    assert_follows(case.reordered(idata.posterior.m), *case.posterior()[:2], 250)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_two_ranks_store_the_same_draws():
    results = []
    for options in ({}, {"comm": COMM_SELF}):
        case = LinearField(**options)
        idata = quick_sample(calibration := case.calibration(), 3, tune=0, chains=1)
        results.append([*idata.posterior.m[0], case.prior.values(calibration.laplace().std["m"])])
    np.testing.assert_allclose(*results, atol=1e-6 * SIGMA)
