"""The compiled solver, against Firedrake's own assembly and PETSc's solvers."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import DirichletBC, FunctionSpace, avg, div, dot, dS, ds, dx, exp, grad, inner, jump
from helpers import quick_sample
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import lognorm

import firedrake_goal as fg
from firedrake_goal.estimation.sensitivities import Response
from firedrake_goal.fem.compiled.solver import Solver
from firedrake_goal.fem.compiled.source import SOURCE

slow = pytest.mark.slow
LINE = FunctionSpace(fd.UnitIntervalMesh(40), "CG", 1)
(X,) = fd.SpatialCoordinate(LINE.mesh())


def squares(u):
    return inner(u, u) * dx


def conduction(u, v, k, q):
    return (k * (1 + inner(u, u)) * inner(grad(u), grad(v)) + inner(u - q * ones(u), v)) * dx


def ones(u):
    return fd.as_vector([1] * len(u)) if u.ufl_shape else 1


def on(V, wall=1):
    return fg.ForwardModel(fg.Model(conduction, V, bcs=DirichletBC(V, 0, wall)), squares)


def wall(theta=None, initial=lambda q: q * X):
    """It has a table, a switch, a flux, and parameters in all that can hold one."""
    V, law = FunctionSpace(LINE.mesh(), "CG", 3), fg.Table([-1, 0.4, 9], [1, 1.5, 2])

    def residual(u, v, u_t, t, k, q):
        heater = fd.conditional(t < 0.25, q, 0)
        return (u_t * v + k * law(u) * u.dx(0) * v.dx(0)) * dx + (u**4 - heater) * v * ds(2)

    model = fg.Model(
        residual, V, bcs=lambda t, k: DirichletBC(V, k * fd.sin(t), 1), initial=initial
    )
    qoi = {
        "sensors": fg.AtTime([0.13, 0.5], fg.PointValue([0.3, 0.8], lambda u, k: k * u.dx(0))),
        "mean": fg.TimeAverage(0.1, 0.42, lambda u, q: exp(q * u) * dx + u * ds),
    }
    return fg.ForwardModel(model, qoi, time=fg.TimeGrid(0.5, step=0.05, theta=theta))


def upwind():
    V = FunctionSpace(fd.UnitSquareMesh(4, 4), "DG", 1)

    def residual(u, v, k, q):
        wind, n = fd.as_vector([1, q]), fd.FacetNormal(V.mesh())
        out = (dot(wind, n) + abs(dot(wind, n))) / 2
        inside = (k * u**3 * v - u * dot(wind, grad(v)) - v) * dx
        return inside + jump(out * u) * jump(v) * dS + out * u * v * ds + avg(u) * avg(v) * dS

    return fg.ForwardModel(fg.Model(residual, V), lambda u: jump(u) ** 2 * dS + u * dx)


def darcy():
    mesh = fd.UnitSquareMesh(4, 4)
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)

    def residual(w, z, k, q):
        (flux, p), (tau, v) = fd.split(w), fd.split(z)
        return (1e12 * inner(flux, tau) / k - p * div(tau) + (div(flux) - 1e-12 * q) * v) * dx

    return fg.ForwardModel(fg.Model(residual, W), fg.PointValue([0.3, 0.4], lambda w: w[2]))


def channel():
    mesh = fd.UnitSquareMesh(3, 3)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    y = fd.SpatialCoordinate(mesh)[1]

    def residual(w, z, k, q):
        (u, p), (v, r) = fd.split(w), fd.split(z)
        return (inner(k * grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - r * div(u)) * dx

    def bcs(q):
        return DirichletBC(W.sub(0), fd.as_vector([q * y * (1 - y), 0]), (1, 3, 4))

    # The flow across the channel is round-off, which Newton's method must not wait for.
    return fg.ForwardModel(fg.Model(residual, W, bcs=bcs), squares)


def bath():
    def residual(w, z, u_t, k, q):
        (c, level), (p, r), (c_t, level_t) = fd.split(w), fd.split(z), fd.split(u_t)
        inside = (c_t * p + k * c.dx(0) * p.dx(0) + (level_t - q) * r) * dx
        return inside + fd.sinh(c - level) * (p - r) * ds(2)

    model = fg.Model(residual, LINE * FunctionSpace(LINE.mesh(), "R", 0), initial=[1, 0])
    return fg.ForwardModel(model, squares, time=fg.TimeGrid(1, step=0.1))


def oscillator():
    def residual(u, v, u_t, k, q):
        return inner(u_t - fd.as_vector([u[1], q * (1 - u[0] ** 2) * u[1] - k * u[0]]), v) * dx

    V = fd.VectorFunctionSpace(fd.UnitIntervalMesh(1), "DG", 0, dim=2)
    return fg.ForwardModel(
        fg.Model(residual, V, initial=[2, 0]), squares, time=fg.TimeGrid(3, step=0.1)
    )


def lagged():
    def residual(u, v, u_old, dt, k, q):
        return ((u - u_old) / dt * v + k * (1 + u_old**2) * u.dx(0) * v.dx(0) - q * v) * dx

    model = fg.Model(residual, LINE, initial=X)
    return fg.ForwardModel(model, squares, time=fg.TimeGrid.from_times([0, 0.1, 0.2, 0.5]))


def pulse():
    """Its `bcs` need the time as a number."""

    def bcs(t, q):
        inlet = q * np.interp(t, [0, 1], [1, 3]) if t < 0.5 else q**2 if t < 0.8 else 0
        return [DirichletBC(LINE, q, "on_boundary"), DirichletBC(LINE, inlet, 1)]

    model = fg.Model(
        lambda u, v, u_t, k, q: u_t * v * dx + conduction(u, v, k, q), LINE, bcs=bcs, initial=0
    )
    return fg.ForwardModel(model, squares, time=fg.TimeGrid(1, step=0.02))


def transport():
    """Its diagonal is zero."""
    model = fg.Model(
        lambda u, v, k, q: (k * u.dx(0) - q * X) * v * dx, LINE, bcs=DirichletBC(LINE, 1, 1)
    )
    return fg.ForwardModel(model, squares)


def with_field():
    def residual(u, v, k, q, m):
        return (exp(m) * k * u.dx(0) * v.dx(0) + (u**3 - q * m.dx(0)) * v) * dx

    model = fg.Model(residual, LINE, bcs=DirichletBC(LINE, 1, 1))
    return fg.ForwardModel(model, fg.PointValue([0.35, 0.9], lambda u, m: m * u))


def extruded():
    return on(FunctionSpace(fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 2), "CG", 1), "bottom")


MODELS = {
    "wall": wall,
    "Crank-Nicolson": lambda: wall(0.5),
    "from rest": lambda: wall(initial="steady"),
    **{f.__name__: f for f in (upwind, darcy, channel, bath, oscillator, lagged, transport)},
    **{f.__name__: f for f in (pulse, with_field, extruded)},
    "tetrahedra": lambda: on(fd.VectorFunctionSpace(fd.UnitCubeMesh(2, 2, 2), "CG", 1)),
    "hexahedra": lambda: on(FunctionSpace(fd.UnitCubeMesh(2, 2, 2, hexahedral=True), "CG", 1)),
    "Hermite": lambda: fg.ForwardModel(
        fg.Model(conduction, FunctionSpace(LINE.mesh(), "Hermite", 3)), squares
    ),
    "periodic": lambda: on(FunctionSpace(fd.PeriodicUnitSquareMesh(4, 3, "x"), "CG", 2), 3),
}


def assert_as_by_firedrake(forward, values):
    problem, mu, _ = forward._bind(values)
    equation, rng = problem.fine, np.random.default_rng(0)
    shifts, weights = (rng.uniform(0.5, 1, (2, n)) for n in (len(mu), problem.structure.size))

    def results():
        u = equation.solve(mu)
        active = problem.parameters.leading(np.arange(len(mu)))
        qoi, jacobian = Response(equation, problem.qoi, active).at(mu, u)
        fields = [u[:, field] for field in problem.dofs.fields]
        return [*fields, qoi, jacobian.tangent(shifts), jacobian.adjoint(weights)]

    with problem.working():
        results()  # This compiles it. Then it must do without Firedrake.
        with equation.gate.only("compiled"):
            ours = results()
        with equation.gate.only("firedrake"):
            theirs = results()
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * abs(expected).max())


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (name not in ("wall", "bath"))) for name in MODELS]
)
def test_solutions_and_derivatives_are_those_of_firedrake(name):
    field = {"m": fd.Function(FunctionSpace(LINE.mesh(), "CG", 2)).interpolate(X**2)}
    assert_as_by_firedrake(
        MODELS[name](), {"k": 0.8, "q": 1.3} | (field if "field" in name else {})
    )


@slow
@pytest.mark.parametrize("lanes", [2, 8])
def test_the_vector_width_of_each_kind_of_processor(lanes, monkeypatch):
    monkeypatch.setattr(SOURCE, "text", f"#define LANES {lanes}\n{SOURCE.text}")
    assert_as_by_firedrake(channel(), {"k": 0.8, "q": 1.3})


def test_steps_are_shortened_where_whole_ones_run_away():
    model = fg.Model(lambda u, v, k: fd.atan(u - k * (1 + X)) * v * dx, LINE)
    forward = fg.ForwardModel(model, lambda u: u * dx)
    assert forward({"k": 12}) == pytest.approx(18, rel=1e-12)


def test_a_line_search_of_the_users_finds_the_root_that_it_does_in_firedrake():
    def residual(u, v, k):
        return (fd.sin(u) - k) * v * dx

    found = []
    for search in ("basic", "bt"):
        options = {"snes_linesearch_type": search}
        model = fg.Model(residual, LINE, initial=1.4, solver_parameters=options)
        u = fd.Function(LINE).assign(1.4)
        fd.solve(residual(u, fd.TestFunction(LINE), 0.01) == 0, u, solver_parameters=options)
        found.append(fg.ForwardModel(model, lambda u: u * dx)({"k": 0.01}))
        assert found[-1] == pytest.approx(u.dat.data_ro[0], rel=1e-6)
    assert abs(found[0] - found[1]) > 1


def coupled(u, v, a, b):
    return inner(fd.as_matrix([[a[4 * i + j] for j in range(4)] for i in range(4)]) * u - b, v) * dx


ALGEBRA = fg.ForwardModel(
    fg.Model(coupled, fd.VectorFunctionSpace(fd.UnitIntervalMesh(1), "DG", 0, dim=4)),
    fg.PointValue(0.5),
)


@given(st.integers(0, 1000))
def test_any_pivots_in_any_units_give_one_result_whatever_came_before(seed):
    rng = np.random.default_rng(seed)
    matrix = np.eye(4)[rng.permutation(4)] + 0.2 * rng.uniform(size=(4, 4)) * (
        rng.random((4, 4)) < 0.5
    )
    rows, columns, u = *10.0 ** rng.integers(-12, 13, (2, 4)), rng.uniform(1, 2, 4)
    values = {"a": (rows[:, None] * matrix / columns).ravel(), "b": rows * (matrix @ u)}
    found = ALGEBRA(values)
    np.testing.assert_allclose(found.ravel(), columns * u, rtol=1e-12)
    problem, mu, _ = ALGEBRA._bind(values)
    ALGEBRA({"a": np.eye(4).ravel(), "b": u})
    with problem.fine.gate.only("compiled"):
        assert np.array_equal(problem.fine.solve(mu).ravel(), found.ravel())


def rod(load=1, **options):
    def residual(u, v, k):
        return (k * u.dx(0) * v.dx(0) - load * v) * dx

    model = fg.Model(residual, LINE, bcs=DirichletBC(LINE, 0, 1), **options)
    return fg.ForwardModel(model, fg.PointValue(1.0))


def calibrated(forward):
    return fg.Calibration(forward, {"k": lognorm(0.1)}, noise=0.05, data=0.5, reduce=False)


@pytest.mark.parametrize(
    ("options", "how"),
    [
        ({}, "in compiled code"),
        ({"snes_type": "ksponly", "pc_type": "lu", "snes_rtol": 1e-6}, "in compiled code"),
        ({"snes_max_it": 100, "pc_factor_mat_solver_type": "mumps"}, "in compiled code"),
        ({"snes_linesearch_type": "bt"}, "in compiled code"),
        ({"snes_max_it": 3}, "by Firedrake, since it has the solver option 'snes_max_it'"),
        ({"ksp_type": "cg"}, "by Firedrake, since it has the solver option 'ksp_type'"),
    ],
)
def test_a_result_says_what_solved_the_model(options, how):
    idata = quick_sample(calibrated(rod(solver_parameters=options)), 5)
    assert how in idata.attrs["evaluation_reason"]


def test_a_calibration_keeps_the_data_that_the_model_follows():
    load = fd.Function(FunctionSpace(LINE.mesh(), "DG", 0)).assign(1)
    factor = fd.Constant(1)
    forward = rod(factor * load)
    kept = calibrated(forward)._current().maps().forward
    for scale in (2, 3):
        assert kept(np.array([scale])) == pytest.approx(0.5 / scale)
        load.assign(scale), factor.assign(scale)
        assert kept(np.array([1.0])) == pytest.approx(0.5)
        assert forward({"k": 1}) == pytest.approx(0.5 * scale**2)


def test_the_iterates_from_a_guess_are_kept():
    problem, mu, _ = on(LINE)._bind({"k": 0.1, "q": 3})
    with problem.working():
        guess = np.where(problem.fine.free, 1.0, 0)
        path = problem.fine.path_to(u := problem.fine.solve(mu, guess))
    assert np.array_equal(path[0], guess[0]) and path[-1] == pytest.approx(u[0], abs=1e-5)


def test_verify_does_not_rely_on_the_compiled_solver(monkeypatch):
    step = Solver.step
    monkeypatch.setattr(Solver, "step", lambda *given: step(*given) + 0.01)
    calibration = calibrated(rod())
    errors = calibration.verify(quick_sample(calibration, 5), 2).errors
    np.testing.assert_allclose(errors, -0.2)
