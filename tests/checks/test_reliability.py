"""Calibrations that go wrong must be mended or warn, and sound ones must stay silent."""

from functools import cache

import numpy as np
import pytest
from firedrake import (
    DirichletBC,
    FunctionSpace,
    SpatialCoordinate,
    conditional,
    dx,
    exp,
    grad,
    inner,
)
from helpers import flat, laplace, line, mean, pair_on, quick_sample, reaction
from linear_field import LinearField
from scipy import stats

import firedrake_goal as fg
from firedrake_goal.bayes.optimise import multistart

OPTIONS = {"draws": 500, "tune": 200, "seed": 0, "progress": False}
PAPER = {"estimator": "linearised"}
SENSORS = fg.PointValue(np.linspace(0.125, 0.875, 7))


def forward_on(V, residual, qoi):
    return fg.ForwardModel(fg.Model(residual, V, bcs=DirichletBC(V, 0, "on_boundary")), qoi)


def loaded(u, v, f):
    return (inner(grad(u), grad(v)) - f * v) * dx


@cache
def helmholtz():
    V = line(60)
    x = SpatialCoordinate(V.mesh())[0]

    def coarse(u, v, k):
        return (inner(grad(u), grad(v)) - k**2 * u * v - (1 + 3 * x) * v) * dx

    def fine(u, v, k):
        return coarse(u, v, k) + 0.3 * u * v * dx

    sensors = fg.PointValue([0.15, 0.55, 0.8])
    return pair_on(V, fine, sensors, coarse), forward_on(V, fine, sensors)


@pytest.mark.parametrize(
    ("k", "prior", "reduce"),
    [
        (2.5, stats.lognorm(0.5, scale=10), True),
        pytest.param(13.2, stats.uniform(1, 60), False, marks=pytest.mark.slow),
    ],
)
def test_the_right_wavenumber_is_found_among_many_local_fits(k, prior, reduce):
    pair, forward = helmholtz()
    data = forward({"k": k})
    calibration = fg.Calibration(
        pair, {"k": prior}, noise=1e-3 * abs(data).max(), data=data, reduce=reduce
    )
    assert calibration.find_map()["k"] == pytest.approx(k, abs=1e-3)


def test_a_reading_of_minus_999_is_named_by_sample_find_map_and_verify():
    pair = pair_on(line(), qoi=SENSORS)
    data = pair.estimate({"k": 1.5}).coarse + pair.true_error({"k": 1.5})
    data[3] = -999
    calibration = fg.Calibration(pair, {"k": stats.lognorm(0.5)}, noise=0.002, data=data)
    named = r"misses the readings.*Worst: qoi\[3\], which is -999 [^;]*Check those readings"
    with pytest.warns(fg.ReliabilityWarning, match=named):
        calibration.find_map()
    with pytest.warns(fg.ReliabilityWarning, match=named):
        idata = calibration.sample(**OPTIONS)
    assert "-999" in idata.attrs["warnings"] and "-999" in str(calibration.verify(idata, 2))


@pytest.mark.slow
def test_a_misfit_in_one_experiment_is_found_under_sampled_noise():
    forward = forward_on(line(), loaded, SENSORS)
    data = {name: np.random.default_rng(0).normal(forward({"f": 1}), 1e-3) for name in "ab"}
    data["b"][2] = -999
    priors = {"f": stats.norm(1, 0.2), "s": stats.halfcauchy(scale=1e-2)}
    calibration = fg.Calibration(dict.fromkeys("ab", forward), priors, noise="s", data=data)
    with pytest.warns(fg.ReliabilityWarning, match=r"sampled noise has grown.*Worst: b\[2\]"):
        calibration.find_map()


def test_a_small_experiment_that_is_off_is_not_drowned_by_a_large_one():
    V = line()
    many = forward_on(V, reaction, fg.PointValue(np.linspace(0.1, 0.9, 100)))
    one = pair_on(V).given({"a": 30})
    truth = {"k": 1.0}
    data = {"many": many(truth), "one": one.estimate(truth).coarse + one.true_error(truth)}
    error = abs(one.true_error(truth) - one.estimate(truth).linearised)
    noise = {"many": 1e-4, "one": error}
    both = fg.Calibration(
        {"many": many, "one": one}, {"k": stats.lognorm(0.3)}, noise=noise, data=data, **PAPER
    )
    with pytest.warns(fg.ReliabilityWarning, match="one experiment's readings are off"):
        idata = both.sample(**OPTIONS)
    with pytest.warns(
        fg.ReliabilityWarning, match=r"one experiment's readings are off by (1|0\.99)"
    ):
        report = both.verify(idata, 3)
    assert report.rms == pytest.approx(0.1, rel=0.05) and not report.reliable


def area(u):
    return conditional(u > 0.03, 1, 0) * dx


def test_a_misfit_that_the_estimator_causes_is_not_blamed_on_the_data():
    pair = pair_on(line(60), loaded, area)
    calibration = fg.Calibration(pair, {"f": stats.norm(0.5, 0.3)}, noise=0.01, data=0.45, **PAPER)
    idata = quick_sample(calibration)
    for text in (idata.attrs["warnings"], str(calibration.verify(idata, 3))):
        assert "The estimator may be the cause" in text and "Check those" not in text


def test_the_mass_in_a_heavy_tail_is_sampled_on_the_reduced_path():
    forward = forward_on(line(), lambda u, v, a: loaded(u, v, 8 * a), fg.PointValue(0.5))
    calibration = fg.Calibration(forward, {"a": stats.t(2, scale=0.01)}, noise=1, data=5.5)
    for seed in range(3):
        with pytest.warns(fg.ReliabilityWarning, match="4.6 standard deviations above its prior"):
            idata = calibration.sample(seed=seed, progress=False)
        assert flat(idata).mean() == pytest.approx(4.239, abs=0.2)


def test_modes_that_find_no_room_give_a_warning(monkeypatch):
    V = FunctionSpace(line(2).mesh(), "DG", 0)
    left = conditional(SpatialCoordinate(V.mesh())[0] < 0.5, 1, 0)

    def residual(u, v, a, b):
        return (u - a**2 * left - b**2 * (1 - left)) * v * dx

    def sample():
        forward = fg.ForwardModel(fg.Model(residual, V), fg.PointValue([0.25, 0.75]))
        priors = dict.fromkeys("ab", stats.norm())
        return fg.Calibration(forward, priors, noise=0.05, data=[1, 1]).sample(**OPTIONS)

    assert len(np.unique(flat(sample()) > 0, axis=0)) == 4
    monkeypatch.setattr(multistart, "MOST_MODES", 2)
    with pytest.warns(fg.ReliabilityWarning, match="more modes than the search"):
        assert "more modes" in sample().attrs["warnings"]


@cache
def predicting(key):
    """The reading is linear in the load, so the estimator is exact for it."""
    V = line(60)
    qois = {
        "energy": lambda u: inner(grad(u), grad(u)) * dx,
        "area": area,
        "moment": lambda u: u * (SpatialCoordinate(V.mesh())[0] - 0.5) * dx,
    }
    return pair_on(V, loaded, {"mean": mean, key: qois[key]})


def predict(key, **options):
    priors = {"f": stats.norm(0.5, 0.5)}
    return fg.Calibration(
        predicting(key), priors, noise=0.002, data={"mean": 0.025}, **PAPER | options
    )


@pytest.mark.parametrize("key", ["energy", "area"])
def test_a_wrong_prediction_warns_and_fails_verification(key):
    calibration = predict(key)
    with pytest.warns(fg.ReliabilityWarning, match=f"prediction {key} is probably biased"):
        idata = calibration.sample(**OPTIONS)
    report = calibration.verify(idata, 4)
    assert report.rms < 0.01 and report.prediction_rms > 5 and not report.reliable
    assert report.prediction_labels == [key] and f"prediction is {key}" in str(report)
    assert "`verify` found the estimator not reliable" in idata.attrs["warnings"]
    report.plot().canvas.draw()


@pytest.mark.parametrize("options", [{"about": "auto"}, {"estimator": "auto"}])
@pytest.mark.usefixtures("keeps_estimators")
def test_a_prediction_is_mended(options):
    calibration = predict("energy", **options)
    idata = calibration.sample(**OPTIONS)
    exact = flat(idata).ravel() ** 2 / 12 * (1 - 60**-2)
    errors = idata.predictions["energy"].values.ravel() - exact
    assert np.sqrt(np.mean(errors**2)) < 0.02 * exact.std()
    assert calibration.verify(idata, 4).reliable and "warnings" not in idata.attrs


def test_a_prediction_that_vanishes_by_symmetry_is_no_alarm():
    calibration = predict("moment")
    idata = calibration.sample(**OPTIONS)
    assert idata.attrs["evaluation_path"] == "reduced" and calibration.verify(idata, 4).reliable
    assert "Warning" not in str(predicting("moment").estimate({"f": 0.3}))


def test_a_gap_among_many_readings_is_judged_by_their_noise():
    points = np.linspace(0.1, 0.9, 400)
    pair = pair_on(line(16), qoi=fg.PointValue(points)).given({"a": 6})
    data = pair.estimate({"k": 1}).coarse + pair.true_error({"k": 1})
    data[200] = np.nan
    calibration = fg.Calibration(pair, {"k": stats.lognorm(0.3)}, noise=0.0012, data=data, **PAPER)
    idata = calibration.sample(**OPTIONS)
    report, spread = calibration.verify(idata, 4), idata.sample_stats.qoi[..., 200].std()
    assert report.reliable and 0.0012 * report.prediction_rms > 0.3 * spread


@pytest.mark.slow
def test_a_forecast_among_the_readings_is_checked_and_gets_expansion_points():
    def growth(u, v, u_t, r=0.5):
        return (u_t * v + inner(grad(u), grad(v)) - r * u * (1 - u) * v) * dx

    V = line(2)
    coarse = fg.Model(lambda u, v, u_t: growth(u, v, u_t), V, initial=0.01)
    qoi, time = fg.AtTime([0.5, 1, 10], mean), fg.TimeGrid(10, step=0.25)
    pair = fg.ModelPair(coarse, fg.Model(growth, V, initial=0.01), qoi, time=time)
    problem = {"priors": {"r": stats.lognorm(0.4, scale=0.6)}, "noise": 0.004} | PAPER
    problem["data"] = [0.014, 0.02, np.nan]
    with pytest.warns(fg.ReliabilityWarning, match=r"prediction qoi\[2\] is probably biased"):
        fg.Calibration(pair, **problem).sample(**OPTIONS)
    mended = fg.Calibration(pair, **problem, about="auto")
    idata = mended.sample(**OPTIONS)
    assert idata.sample_stats.qoi[..., 2].quantile(0.975) < 1 and mended.verify(idata).reliable


@pytest.mark.slow
def test_a_narrow_prediction_with_a_large_offset_sets_the_tolerance():
    def fine(u, v, k):
        return (k * exp(5 * u) * inner(grad(u), grad(v)) - v) * dx(degree=3)

    qoi = {"T": fg.PointValue(0.5), "kelvin": lambda u: (300 + inner(grad(u), grad(u))) * dx}
    forward = forward_on(line(40), fine, qoi)
    calibration = fg.Calibration(forward, {"k": stats.lognorm(0.5)}, noise=0.05, data={"T": 0.1})
    idata = calibration.sample(**OPTIONS)
    assert (
        calibration._maps().forward.parts[0].tolerance[1] < 0.03 * idata.predictions["kelvin"].std()
    )
    assert calibration.verify(idata, 8).prediction_rms < 0.01


def test_an_estimate_warns_of_terms_that_the_next_derivative_misses():
    def cubic(u, v, f):
        return loaded(u, v, f) + 10 * u**3 * v * dx

    pair = pair_on(line(), cubic, coarse=lambda u, v: laplace(u, v) + v * dx)
    assert "beyond the next are large" in str(pair.estimate({"f": 10}))
    assert "Warning" not in str(pair.estimate({"f": 0.5}))
    assert "large for 'area'" in str(predicting("area").estimate({"f": 0.3}))


def test_the_checks_and_the_plots_take_a_field():
    case = LinearField()
    calibration = case.calibration({"c": stats.norm(0, 1e-3)})
    idata = calibration.laplace().sample(200, seed=0)
    assert calibration.verify(idata, 2).reliable
    figure = fg.plot_posterior(idata, truth={"m": case.smooth(), "c": 0})
    assert [ax.get_xlabel() for ax in figure.axes] == ["c"]
    with pytest.raises(fg.ModelError, match="plot_field"):
        fg.plot_posterior(case.calibration().laplace().sample(10, seed=0))
    with pytest.warns(fg.ReliabilityWarning, match=r"Worst: qoi\[4\]"):
        case.calibration(data=np.where(np.arange(12) == 4, -999, case.data)).find_map()


def test_a_local_sampler_warns_only_if_its_jumps_fail(monkeypatch):
    forward = forward_on(line(), lambda u, v, a: loaded(u, v, 8 * a**2), fg.PointValue(0.5))
    calibration = fg.Calibration(forward, {"a": stats.norm()}, noise=0.001, data=4)
    assert "did not visit" not in quick_sample(calibration, 150, sampler="pcn", chains=1).warnings
    monkeypatch.setattr("firedrake_goal.bayes.mcmc.run.Jumps.step", lambda *given: given[-1])
    idata = quick_sample(calibration, sampler="pcn", chains=1)
    assert "did not visit 1 of the modes" in idata.attrs["warnings"]


@pytest.mark.slow
def test_a_tiny_entry_of_a_list_and_a_rare_threshold_are_checked():
    def warnings_for(prediction, **options):
        pair = pair_on(line(), qoi={"seen": SENSORS, "unseen": prediction})
        data = {"seen": pair.estimate({"k": 1.0}).coarse["seen"]}
        priors = {"k": stats.lognorm(0.3)}
        calibration = fg.Calibration(pair, priors, noise=0.03, data=data, **PAPER | options)
        return quick_sample(calibration, 200).attrs

    found = warnings_for(lambda u: [u * dx, 1e-20 * exp(60 * u) * dx])
    assert "unseen[1] is probably biased" in found["warnings"]
    step = fg.Derived(lambda a: conditional(a > 0.145, 1.0, 0.0), fg.PointValue(0.5))
    found = warnings_for(step, about="auto")
    assert "The prediction unseen" in found["warnings"] and found["expansion_points"] > 12
