"""Steps that the user does not choose."""

import arviz
import numpy as np
import pyadjoint
import pytest
from firedrake import (
    And,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    IntervalMesh,
    SpatialCoordinate,
    UnitIntervalMesh,
    VectorFunctionSpace,
    as_vector,
    conditional,
    ds,
    dx,
    exp,
    inner,
    pi,
    sin,
)
from scipy import special, stats

import firedrake_goal as fg

CELL = FunctionSpace(UnitIntervalMesh(1), "DG", 0)
QUIET = {"seed": 1, "progress": False}


def total(u):
    return u * dx


def ode(residual, initial, end, qoi=total, **options):
    model = fg.Model(residual, CELL, initial=initial)
    return fg.ForwardModel(model, qoi, time=fg.TimeGrid(end, **options))


def cooling(u, v, u_t, k=1.0, outside=0.0):
    return (u_t + k * (u - outside)) * v * dx


def leak(u, v, u_t, t, k, start):
    return (u_t + k * u - conditional(t > start, 1, 0)) * v * dx


def leaked(t, k, start):
    return -np.expm1(-k * np.maximum(t - start, 0)) / k


def swinging(end):
    def residual(u, v, u_t):
        return inner(u_t - as_vector([u[1], -u[0]]), v) * dx

    model = fg.Model(residual, VectorFunctionSpace(CELL.mesh(), "DG", 0, dim=2), initial=[1, 0])
    return fg.ForwardModel(model, lambda u: u[0] * dx, time=fg.TimeGrid(end))


@pytest.mark.parametrize(("size", "outside", "k"), [(1, 0, 1), (1e-12, 0, 1e-9), (1, 300, 1e6)])
def test_the_error_is_relative_in_any_units(size, outside, k):
    forward = ode(cooling, outside + size, 1.5 / k)
    change = forward({"k": k, "outside": outside}) - outside - size
    assert 1e-6 < abs(change / (size * np.expm1(-1.5)) - 1) < 1.5e-4


def test_a_solution_tells_its_times_and_they_give_the_same_result():
    forward = ode(cooling, 1, 2, fg.AtTime([0.7, 2], total), tolerance=1e-3)
    states = forward.solve()
    assert len(states) == len(states.times) < 80 and 0.7 in states.times
    assert len(np.unique(np.diff(states.times).round(12))) <= 4
    values = [state.dat.data_ro[0] for state in states]
    assert values == pytest.approx(np.exp(-states.times), rel=2e-3)
    model, grid = fg.Model(cooling, CELL, initial=1), fg.TimeGrid.from_times(states.times)
    assert fg.ForwardModel(model, total, time=grid)() == forward()[1]


def test_no_call_changes_a_later_one_and_a_changed_constant_gets_new_steps():
    rate = Constant(0.1)
    forward = ode(lambda u, v, u_t, k: cooling(u, v, u_t, k * rate), 1, 1, tolerance=1e-3)
    first, _, again = (forward({"k": k}) for k in (1.0, 9.0, 1.0))
    assert first == again
    rate.assign(3)
    assert forward({"k": 1.0}) == pytest.approx(np.exp(-3), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_pumping_test_over_five_decades():
    mesh = UnitIntervalMesh(60)
    mesh.coordinates.dat.data[:] = 0.01 * 1e7**mesh.coordinates.dat.data_ro
    (r,), times = SpatialCoordinate(mesh), np.geomspace(1e-4, 10, 11)

    def residual(h, v, u_t):
        return (2e-4 * u_t * v + 460 * h.dx(0) * v.dx(0)) * r * dx - 788 / (2 * pi) * v * ds(1)

    model = fg.Model(residual, FunctionSpace(mesh, "CG", 3), initial=0)
    forward = fg.ForwardModel(model, fg.AtTime(times, fg.PointValue(30.0)), time=fg.TimeGrid(10))
    theis = 788 / (4 * np.pi * 460) * special.exp1(30**2 * 2e-4 / (4 * 460 * times))
    assert forward() == pytest.approx(theis, rel=2e-4)
    assert len(forward.solve()) < 500


@pytest.mark.slow
def test_what_long_steps_would_hide():
    flash = ode(lambda u, v, u_t, t: (u_t - exp(-(((t - 37.3) / 1e-3) ** 2))) * v * dx, 0, 100)
    assert flash() == pytest.approx(1e-3 * np.sqrt(np.pi), rel=1e-4)
    for centre, width, end in ((5e-8, 1e-8, 1e-3), (4e4, 1, 86400)):
        forward = ode(
            lambda u, v, u_t, t, c, w: (u_t - exp(-(((t - c) / w) ** 2)) / w) * v * dx, 0, end
        )
        assert forward({"c": centre, "w": width}) == pytest.approx(np.sqrt(np.pi), rel=1e-4)
    seed = ode(lambda u, v, u_t: (u_t - u * (1 - u)) * v * dx, 1e-6, 14)
    assert seed() == pytest.approx(1 / (1 + (1e6 - 1) * np.exp(-14)), rel=1e-4)
    # The first reading is where the swing began, and the second is zero.
    assert [swinging(end)() for end in (2 * np.pi, np.pi / 2)] == pytest.approx([1, 0], abs=1e-4)


@pytest.mark.slow
def test_a_field_that_falls_by_many_decades():
    times = np.geomspace(1e-9, 1e2, 4)
    forward = ode(
        lambda u, v, u_t: (u_t + 1e-15 * u**2) * v * dx,
        1e22,
        1e2,
        fg.AtTime(times, total),
        tolerance=1e-3,
    )
    assert forward() == pytest.approx(1 / (1e-22 + 1e-15 * times), rel=2e-3)
    forward = ode(cooling, 1e20, 1, tolerance=1e-2)
    assert forward({"k": 20.0}) == pytest.approx(1e20 * np.exp(-20), rel=2e-2)
    assert abs(forward({"k": 1e4})) < 1


@pytest.mark.slow
def test_the_gradient_in_the_time_of_a_short_pulse():
    def residual(u, v, u_t, t, on):
        return (u_t + u / 600 - conditional(And(t > on, t < on + 0.1), 10, 0)) * v * dx

    slope = ode(residual, 0, 1800).gradient({"on": 1234.0})["on"]
    assert slope == pytest.approx(np.exp(-565.95 / 600) / 600, rel=5e-3)


def test_a_logger_takes_few_steps():
    x = np.linspace(0, 1, 100_000)
    rain = np.random.default_rng(0).exponential(size=x.size)
    table = fg.Table(x, rain)
    forward = ode(lambda u, v, u_t, t: (u_t + u - table(t)) * v * dx, 0, 1)
    assert forward() == pytest.approx(np.trapezoid(rain * np.exp(x - 1), x), rel=3e-4)
    assert len(forward.solve()) < 200


def test_the_gradient_in_the_time_of_a_switch():
    forward, values = ode(leak, 0, 1), {"k": 1.0, "start": 0.37}
    assert forward(values) == pytest.approx(leaked(1, **values), rel=2e-4)
    assert forward.gradient(values)["start"] == pytest.approx(-np.exp(-0.63), rel=1e-3)


@pytest.mark.slow
def test_taylor_remainders_through_a_switch():
    functional = ode(leak, 0, 1).reduced_functional({"k": 1.0, "start": 0.37})
    controls = [control.control for control in functional.controls]
    directions = [Function(control.function_space()).assign(1) for control in controls]
    assert pyadjoint.taylor_test(functional, controls, directions) > 1.9


@pytest.mark.slow
def test_a_pair_and_a_residual_for_backward_euler():
    coarse = fg.Model(lambda u, v, u_t: u_t * v * dx, CELL, initial=1)
    pair = fg.ModelPair(coarse, fg.Model(cooling, CELL, initial=1), total, time=fg.TimeGrid(1))
    assert pair.estimate({"k": 2.0}).linearised == pytest.approx(np.expm1(-2), rel=1e-4)
    lagged = ode(lambda u, v, u_old, dt: cooling(u, v, (u - u_old) / dt), 1, 1, tolerance=3e-3)
    assert lagged() == pytest.approx(np.exp(-1), rel=3e-3)


@pytest.mark.slow
def test_bcs_that_need_the_time_as_a_number():
    V, modes = FunctionSpace(UnitIntervalMesh(10), "CG", 3), (np.arange(50) + 0.5) * np.pi
    model = fg.Model(
        lambda u, v, u_t: (u_t * v + u.dx(0) * v.dx(0)) * dx,
        V,
        bcs=lambda t: DirichletBC(V, 1.0 if t / 2 < 0.17 else 0.0, 1),
        initial=0,
    )
    decays = np.exp(-0.16 * modes**2) - np.exp(-0.5 * modes**2)
    forward = fg.ForwardModel(model, fg.PointValue(0.5), time=fg.TimeGrid(0.5))
    assert forward() == pytest.approx(np.sum(2 / modes * np.sin(modes / 2) * decays), rel=2e-4)


@pytest.mark.slow
def test_a_blow_up_and_too_many_steps_are_refused():
    with pytest.raises(fg.ModelError, match=r"blows up.* t=(0\.99|1\b)"):
        ode(lambda u, v, u_t: (u_t - u**2) * v * dx, 1, 2)()
    with pytest.raises(fg.ModelError, match="memory.*`tolerance`"):
        swinging(1e7)()


def test_an_input_with_too_many_periods_is_refused_at_once():
    with pytest.raises(fg.ModelError, match="memory.*`tolerance`"):
        ode(lambda u, v, u_t, t: (u_t - sin(t)) * v * dx, 0, 1e9)()


@pytest.mark.slow
def test_a_run_keeps_its_steps_and_a_forecast_has_its_own(tmp_path):
    times, truth = np.linspace(0.1, 1, 10), {"k": 2.0, "start": 0.43}
    priors = {"k": stats.lognorm(0.5), "start": stats.uniform(0, 1)}

    def calibration(**options):
        forward = ode(leak, 0, 1, fg.AtTime(times, total), **options)
        return fg.Calibration(forward, priors, noise=0.005, data=leaked(times, **truth))

    path = tmp_path / "run.nc"
    first = (problem := calibration()).sample(500, path=path, **QUIET)
    for name, value in truth.items():
        assert abs(first.posterior[name].mean() - value) < 0.2 * first.posterior[name].std()
    draw = {name: float(first.posterior[name][2, 7]) for name in truth}
    assert problem.qoi(draw) == pytest.approx(leaked(times, **draw), abs=0.03 * 0.005)
    longer = calibration().sample(600, path=path, **QUIET)
    assert (longer.posterior.k[:, :500] == first.posterior.k).all()
    for name in ("time_steps", "fine_solves"):
        assert arviz.from_netcdf(path).attrs[name] == first.attrs[name]
    with pytest.raises(fg.ModelError, match="another model"):
        calibration(step=0.1).sample(600, path=path, **QUIET)

    draws = first.sel(draw=slice(None, None, 100))
    forecast = fg.predict(ode(leak, 0, 3), draws, progress=False)
    assert 8 <= forecast.attrs["time_steps"] < 1000
    exact = leaked(3, draws.posterior.k, draws.posterior.start)
    assert forecast.qoi.values == pytest.approx(exact.values, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.01, None])
def test_the_dispersion_of_a_tracer(step):
    V, times = FunctionSpace(IntervalMesh(40, 2), "CG", 3), np.linspace(0.6, 1.5, 19)
    root = 2 * np.sqrt(0.014 * times)
    data = special.erfc((1 - times) / root) + np.exp(1 / 0.014) * special.erfc((1 + times) / root)
    model = fg.Model(
        lambda u, v, u_t, D: ((u_t + u.dx(0)) * v + D * u.dx(0) * v.dx(0)) * dx,
        V,
        bcs=DirichletBC(V, 1, 1),
        initial=0,
    )
    qoi, priors = fg.AtTime(times, fg.PointValue(1.0)), {"D": stats.lognorm(1, scale=0.02)}
    forward = fg.ForwardModel(model, qoi, time=fg.TimeGrid(1.5, step=step))
    laplace = fg.Calibration(forward, priors, noise=0.012, data=data / 2).laplace()
    assert abs(laplace.map["D"] - 0.014) < 0.3 * laplace.std["D"] < 2e-4


@pytest.mark.slow
def test_a_small_component_of_a_vector_is_followed_on_its_own_scale():
    def decay(y, v, u_t):
        return inner(u_t + as_vector([y[0] ** 2, -(y[0] ** 2)]), v) * dx

    V = VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=2)
    model, end = fg.Model(decay, V, initial=[1, 0]), 1e7
    found = fg.ForwardModel(model, lambda y: y[0] * dx, time=fg.TimeGrid(end))()
    assert found == pytest.approx(1 / (1 + end), rel=2e-4, abs=0)
