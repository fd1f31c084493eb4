"""Several experiments that share parameters, against closed forms and quadrature."""

from functools import cache

import arviz
import numpy as np
import pytest
from firedrake import COMM_SELF, COMM_WORLD, DirichletBC, Ensemble, dx, grad, inner
from helpers import flat, laplace, line, mean, quick_sample
from scipy import stats

import firedrake_goal as fg
from firedrake_goal.codegen.dependencies import NotReducible
from firedrake_goal.reduction.training.learner import Learner
from workflows.test_calibration import assert_posterior
from workflows.test_labels import heated


def loaded(u, v, k, load=1.0, a=0.0):
    return (k * inner(grad(u), grad(v)) + a * u**2 * v - load * v) * dx


def models(comm=COMM_WORLD):
    """One model on eight cells, and a pair with a dict of QoIs on four."""
    V, W = line(8, comm=comm), line(4, comm=comm)
    qoi = {"T": fg.PointValue([0.25, 0.5]), "mean": mean}
    coarse, fine = (fg.Model(f, W, bcs=DirichletBC(W, 0, "on_boundary")) for f in (laplace, loaded))
    single = fg.ForwardModel(fg.Model(loaded, V, bcs=DirichletBC(V, 0, "on_boundary")), qoi["T"])
    return single, fg.ModelPair(coarse, fine, qoi)


shared = cache(models)
# Linear elements are exact at the nodes, where u = load · SHAPE / k.
SHAPE = np.array([3 / 32, 1 / 8])
DATA = {"light": SHAPE / 2 + [0.002, -0.001], "heavy": 3 * SHAPE / 2, "other": {"T": SHAPE / 2.1}}
NOISE = {"light": 0.002, "heavy": 0.01, "other": {"T": 0.004}}
PRIOR = stats.lognorm(0.5)


def calibration(both=None, **options):
    single, pair = both or shared()
    experiments = {"light": single, "heavy": single.given({"load": 3}), "other": pair}
    arguments = {"priors": {"k": PRIOR}, "noise": NOISE, "data": DATA} | options
    return fg.Calibration(experiments, **arguments)


def log_density(k):
    terms = [(DATA["light"], 1, 0.002), (DATA["heavy"], 3, 0.01), (DATA["other"]["T"], 1, 0.004)]
    return PRIOR.logpdf(k) + sum(stats.norm(f * SHAPE / k, s).logpdf(y).sum() for y, f, s in terms)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"estimator": "linearised", "about": "auto"}, marks=pytest.mark.slow),
        pytest.param({"estimator": "corrected", "about": {"k": 2}}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_joint_posterior_and_evidence(options, tmp_path):
    joint, path = calibration(**options), tmp_path / "run.nc"
    idata = joint.sample(seed=0, path=path, progress=False)
    grid = np.linspace(1.7, 2.4, 400)
    weights = np.exp([log_density(k) for k in grid])
    centre = np.average(grid, weights=weights)
    assert_posterior(flat(idata), centre, np.average((grid - centre) ** 2, weights=weights) ** 0.5)
    evidence, error = joint.log_evidence(idata)
    assert abs(evidence - np.log(np.trapezoid(weights, grid))) < 4 * error + 0.02
    assert idata.attrs["evaluation_path"] == "reduced" and idata.attrs["fine_solves"] <= 100
    assert list(idata.observed_data.data_vars) == ["light", "heavy", "other.T"]
    assert list(idata.predictions.data_vars) == ["other.mean"]
    assert arviz.loo(idata).n_data_points == 6
    report = joint.verify(idata, 3)
    assert report.reliable and report.labels[2] == "heavy[0]"
    qoi = joint.qoi({"k": 2.0})
    assert qoi["heavy"] == pytest.approx(1.5 * SHAPE, abs=2e-4)
    assert qoi["other"]["T"] == pytest.approx(SHAPE / 2, abs=1e-4)
    assert list(joint.qoi_error({"k": 2.0})) == ["other"]
    resumed = quick_sample(calibration(**options), 1010, tune=1000, seed=0, path=path)
    assert np.array_equal(flat(resumed), flat(quick_sample(joint, 1010, tune=1000, seed=0)))


def test_full_solves_give_the_joint_density_and_its_gradient():
    joint = calibration(estimator="fine", reduce=False)
    assert joint.log_density([1.9]) == pytest.approx(log_density(1.9))
    slope = (log_density(1.9 + 1e-6) - log_density(1.9 - 1e-6)) / 2e-6
    assert joint.log_density_gradient([1.9]) == pytest.approx(slope, rel=1e-6)


@pytest.mark.slow
def test_delayed_acceptance_with_a_name_that_one_experiment_fixes_and_an_unknown_noise():
    single, _ = shared()
    experiments = {"known": single.given({"load": 1}), "unknown": single}
    priors = {"k": PRIOR, "load": stats.lognorm(0.5, scale=2), "s": stats.lognorm(0.1, scale=0.002)}
    data, noise = {"known": SHAPE / 2, "unknown": 1.5 * SHAPE}, {"known": 0.001, "unknown": "s"}
    joint = fg.Calibration(experiments, priors, noise=noise, data=data)
    idata = quick_sample(joint, 100, tune=200, delayed_acceptance=True)
    assert flat(idata).mean(axis=0)[:2] == pytest.approx([2, 3], rel=0.02)
    k, load = flat(idata)[-1, :2]
    assert idata.sample_stats.qoi[-1, -1].values == pytest.approx(np.r_[SHAPE, load * SHAPE] / k)


@pytest.mark.slow
def test_experiments_in_time_without_reduction_and_without_a_sampled_name(monkeypatch, tmp_path):
    def build(self, *args, **options):
        if self.solver.full.bound.problem is stubborn_problem:
            raise NotReducible("it is stubborn")
        return learn(self, *args, **options)

    def joint():
        experiments = {"timed": heated(), "fixed": single.given({"k": 2}), "stubborn": single}
        data = {"timed": heated()({"a": 1.0}), "fixed": SHAPE / 2, "stubborn": SHAPE / 2}
        return fg.Calibration(experiments, {"k": PRIOR, "a": PRIOR}, noise=0.001, data=data)

    single, learn = shared()[0], Learner.build
    stubborn_problem = joint()._arguments.problems["stubborn"]
    monkeypatch.setattr(Learner, "build", build)
    first = quick_sample(joint(), 20, path=tmp_path / "run.nc")
    assert first.attrs["evaluation_path"] == "timed: reduced; fixed: fine; stubborn: fine"
    assert "it is stubborn" in first.attrs["evaluation_reason"]
    assert float(first.posterior.k.mean()) == pytest.approx(2, abs=0.03)
    resumed = quick_sample(joint(), 25, path=tmp_path / "run.nc")
    assert np.array_equal(flat(resumed), flat(quick_sample(joint(), 25)))


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_two_ranks_agree_with_one():
    draws = []
    for comm in (COMM_WORLD, COMM_SELF):
        ensemble = Ensemble(comm, 1)
        draws.append(flat(quick_sample(calibration(models(ensemble.comm), ensemble=ensemble))))
    np.testing.assert_equal(*draws)
    spread = calibration(models()).qoi({"k": 2.0})
    assert spread["heavy"] == pytest.approx(1.5 * SHAPE, abs=2e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA | {"heavy": None}}, "experiment 'heavy' has no data"),
        ({"data": {"light": SHAPE}}, "experiment 'heavy' has no data"),
        ({"data": DATA | {"heavy": [np.nan] * 2}}, "experiment 'heavy'.*no readings"),
        ({"data": DATA | {"Heavy": SHAPE}}, "'Heavy', which is no experiment"),
        ({"data": DATA | {"heavy": [1]}}, r"experiment 'heavy'.*shape \(1,\)"),
        ({"data": SHAPE}, "must be a dict with the keys"),
        ({"data": None}, "experiment 'light'.*needs `data`"),
        ({"noise": {"light": 1}}, "experiment 'heavy' has no noise"),
        ({"noise": {"lite": 1}}, "'lite', which is no experiment and no QoI"),
        ({"values": {"aa": 1}}, "'aa', which no model"),
        ({"values": {"load": 2}}, "experiment 'heavy'.*fixed at 3"),
    ],
)
def test_bad_experiments_are_named(options, message):
    with pytest.raises(fg.ModelError, match=message):
        calibration(**options)


def test_a_run_of_other_experiments_is_refused(tmp_path):
    single, _ = shared()

    def sample(**experiments):
        data = dict.fromkeys(experiments, SHAPE / 2)
        joint = fg.Calibration(experiments, {"k": PRIOR}, noise=0.1, data=data, reduce=False)
        return quick_sample(joint, 2, tune=0, chains=1, path=tmp_path / "run.nc")

    sample(first=single)
    with pytest.raises(fg.ModelError, match="another list of experiments"):
        sample(first=single, second=single)
    with pytest.raises(fg.ModelError, match="another model"):
        sample(first=single.given({"load": 2}))
