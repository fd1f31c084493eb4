"""Solves that converge each field, and that honour the user's options."""

from functools import cache

import numpy as np
import pytest
from firedrake import (
    DirichletBC,
    FunctionSpace,
    IntervalMesh,
    MixedVectorSpaceBasis,
    SpatialCoordinate,
    UnitSquareMesh,
    VectorFunctionSpace,
    VectorSpaceBasis,
    conditional,
    cos,
    div,
    ds,
    dx,
    exp,
    grad,
    inner,
    max_value,
    split,
)
from firedrake.petsc import PETSc
from helpers import decayed, line, mean, reaction

import firedrake_goal as fg
from firedrake_goal.fem.solvers.newton import FiredrakeNewton
from firedrake_goal.fem.solvers.step_solvers import DirectStepSolver

pytestmark = pytest.mark.usefixtures("both_solvers")

V = line(4)
X = SpatialCoordinate(V.mesh())[0]
LU = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu"}
MUMPS = LU | {"pc_factor_mat_solver_type": "mumps"}
SOLVERS = {
    "ours": None,
    "mumps": MUMPS,
    "snes": {"snes_type": "newtonls"},
    "line search": {"snes_linesearch_type": "bt"},
    "krylov": {"ksp_type": "gmres", "pc_type": "ilu"},
}
SPACES = {"mixed": V * V, "vector": VectorFunctionSpace(V.mesh(), "CG", 1, dim=2)}
MEANS = {"n": lambda w: w[0] * dx, "T": lambda w: w[1] * dx}


@pytest.fixture
def no_fallback(monkeypatch):
    monkeypatch.setattr(FiredrakeNewton, "__call__", lambda *args: "it needed the fallback")


def radiating(w, z, density, hot, u_t=(0, 0)):
    (n, T), (m, S) = w, z
    return (u_t[0] + n - density) * m * dx + (u_t[1] / hot + (T / hot) ** 4 - 1) * S * dx


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("space", ["mixed", pytest.param("vector", marks=pytest.mark.slow)])
def test_each_field_converges_on_its_own_scale(space, solver):
    model = fg.Model(
        radiating,
        SPACES[space],
        initial=lambda hot: [0, 5 * hot],
        solver_parameters=SOLVERS[solver],
    )
    forward = fg.ForwardModel(model, MEANS)
    for density, hot in ((1e11, 989), (1e23, 989), (1, 1e-12), (1e-12, 1e12), (0, 300)):
        assert forward({"density": density, "hot": hot}) == pytest.approx(
            {"n": density, "T": hot}, rel=1e-8, abs=0
        )


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_each_field_converges_on_its_own_scale_in_time(solver):
    model = fg.Model(radiating, V * V, initial=[0, 3000], solver_parameters=SOLVERS[solver])
    forward = fg.ForwardModel(model, MEANS["T"], time=fg.TimeGrid(2, step=0.5))
    alike = forward({"density": 1000, "hot": 1000})
    assert forward({"density": 1e15, "hot": 1000}) == pytest.approx(alike, rel=1e-7)
    forward = fg.ForwardModel(model, MEANS["T"], time=fg.TimeGrid(2, step=0.5, theta=1))
    ratio = 3.0
    for _ in range(4):
        ratio = np.roots([0.5, 0, 0, 1, -0.5 - ratio]).real[-1]
    assert forward({"density": 1e15, "hot": 1000}) == pytest.approx(1000 * ratio, rel=1e-7)


def test_a_small_field_without_a_solution_is_an_error():
    def rootless(w, z):
        return (w[0] - 1e15) * z[0] * dx + (w[1] ** 2 + 1) * z[1] * dx

    for solver in ("ours", "snes"):
        model = fg.Model(rootless, V * V, initial=[0, 0.7], solver_parameters=SOLVERS[solver])
        with pytest.raises(fg.ModelError, match="diverged"):
            fg.ForwardModel(model, MEANS)()


def driven_by_round_off(w, z):
    (a, b), (c, d) = w, z
    return (a**2 - 0.3 * (1 + X) ** 2) * c * dx + (b + b**3 - a + 0.3**0.5 * (1 + X)) * d * dx


def swallowed(w, z):
    (a, b), (c, d) = w, z
    return (a**2 - 2) * c * dx + ((300 + b) ** 4 - (0.1 * 3000 + 1e-13 * X) ** 4 - 1e-7) * d * dx


def falling_to_zero(w, z):
    (a, b), (c, d) = w, z
    return (a**2 - 2) * c * dx + (b + b**2) * d * dx


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["ours", "snes"])
@pytest.mark.parametrize("residual", [driven_by_round_off, swallowed, falling_to_zero])
def test_a_field_that_is_zero_or_round_off_converges(residual, solver, request):
    if solver == "ours":
        request.getfixturevalue("no_fallback")
    model = fg.Model(residual, V * V, initial=[1, 0.1], solver_parameters=SOLVERS[solver])
    found = fg.ForwardModel(model, MEANS)()
    expected = 1.5 * 0.3**0.5 if residual is driven_by_round_off else 2**0.5
    tolerance = 1e-12 if solver == "ours" else 1e-8
    assert found == pytest.approx({"n": expected, "T": 0}, abs=tolerance)


@pytest.mark.slow
def test_a_state_on_a_jump_is_not_taken_for_round_off():
    def residual(w, z):
        (n, T), (m, S) = w, z
        switched = conditional(n > 1e15, 1e3, 0)
        return (n - 1e15) * m * dx + (T**4 - 1 - switched) * S * dx

    model = fg.Model(residual, FunctionSpace(V.mesh(), "DG", 0) * V, initial=[1e15, 3])
    assert fg.ForwardModel(model, MEANS["T"])() == pytest.approx(1, rel=1e-10)


def test_a_good_guess_for_a_trajectory_saves_jacobians_and_a_bad_one_does_no_harm(
    monkeypatch, by_firedrake
):
    def heat(u, v, u_t):
        return u_t * v * dx + reaction(u, v, 0.1, 1.0)

    model = fg.Model(heat, V, initial=X)
    problem, mu, _ = fg.ForwardModel(model, mean, time=fg.TimeGrid(0.2, step=0.01))._bind({})
    u, calls = problem.fine.solve(mu), []
    for name in ("update", "solve"):
        method = getattr(DirectStepSolver, name)
        monkeypatch.setattr(
            DirectStepSolver, name, lambda *args, f=method: calls.append(f.__name__) or f(*args)
        )
    guess = u * (1 + 1e-4 * np.linspace(0, 1, len(u))[:, None])
    # At each level, each of two solves may add Newton's tolerance.
    bound = 2e-12 * len(u) * np.linalg.norm(u[-1])
    assert np.linalg.norm(problem.fine.solve(mu, guess) - u, axis=1).max() < bound
    # The halves of the first step have a matrix of their own.
    assert calls.count("update") == 2 and calls.count("solve") <= 3 * (len(u) - 1)
    assert np.linalg.norm(problem.fine.solve(mu, guess * np.nan) - u, axis=1).max() < bound


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e11, 1e13])
def test_a_state_leaves_a_stiff_stop(penalty):
    def stopped(u, v, u_t, t, stiffness):
        return (u_t - cos(3 * t) + stiffness * max_value(u - 1.1, 0)) * v * dx

    model, expected = fg.Model(stopped, V, initial=1), 1
    forward = fg.ForwardModel(model, mean, time=fg.TimeGrid(1, step=0.02, theta=1))
    for t in np.linspace(0.02, 1, 50):
        expected += 0.02 * np.cos(3 * t)
        expected = min(expected, 1.1 + abs(expected - 1.1) / (1 + 0.02 * penalty))
    assert forward({"stiffness": penalty}) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("penalty", [1e14, 1e30])
def test_a_state_leaves_a_clamp_that_lets_go(penalty):
    def clamped(u, v, u_t, t, stiffness):
        return (u_t + u**2 + conditional(t < 0.31, stiffness, 0) * (u - 2)) * v * dx

    model, expected = fg.Model(clamped, V, initial=2), 2
    forward = fg.ForwardModel(model, mean, time=fg.TimeGrid(1, step=0.1, theta=1))
    for _ in range(7):
        expected = (np.sqrt(1 + 0.4 * expected) - 1) / 0.2
    assert forward({"stiffness": penalty}) == pytest.approx(expected, rel=1e-9)


def test_a_step_that_escapes_to_where_the_model_dies_away_fails():
    def richards(h, v, u_t):
        saturation = (1 + (3.35 * h) ** 2) ** -0.5
        conductivity = 9.22e-5 * saturation**0.5 * (1 - (1 - saturation**2) ** 0.5) ** 2
        storage = -2.985 * h * saturation**3
        return (storage * u_t * v + conductivity * (h.dx(0) + 1) * v.dx(0)) * dx(degree=2)

    def column(dry):
        W = line(60)
        bcs = [DirichletBC(W, dry, 1), DirichletBC(W, -0.75, 2)]
        model = fg.Model(richards, W, bcs=bcs, initial=dry)
        return fg.ForwardModel(model, mean, time=fg.TimeGrid(864, step=864, theta=1))

    assert -2 < column(-2)() < -0.75
    with pytest.raises(fg.ModelError, match="ran away"):
        column(-5)()


def reacting(**options):
    return fg.ForwardModel(fg.Model(reaction, V, bcs=DirichletBC(V, 0, 1), **options), mean)


@pytest.fixture
def global_options():
    options, keys = PETSc.Options(), []
    yield lambda key, value: (keys.append(key), options.setValue(key, value))
    for key in keys:
        options.delValue(key)


@pytest.mark.parametrize("others", [{}, LU, {"snes_rtol": 1e-9}, {"ksp_type": "gmres"}])
def test_an_unknown_factorisation_is_refused(others, global_options):
    with pytest.raises(fg.ModelError, match="solver options.*no_such"):
        reacting(solver_parameters=others | {"pc_factor_mat_solver_type": "no_such"})({"k": 1})
    global_options("mine_pc_factor_mat_solver_type", "no_such")
    with pytest.raises(fg.ModelError, match="solver options.*no_such"):
        reacting(solver_parameters=others, options_prefix="mine")({"k": 1})


def test_direct_solves_and_their_adjoints_take_the_users_options(capfd, global_options):
    expected = reacting().gradient({"k": 1})
    global_options("mine_mat_mumps_icntl_14", 77)
    options = MUMPS | {"ksp_monitor": None, "ksp_view": "::ascii_info_detail"}
    forward = reacting(solver_parameters=options, options_prefix="mine_")
    forward({"k": 1})
    solved = capfd.readouterr().out
    assert forward.gradient({"k": 1}) == pytest.approx(expected, rel=1e-10)
    assert capfd.readouterr().out.count("KSP Residual") > solved.count("KSP Residual") > 0
    assert any("ICNTL(14)" in row and row.endswith(" 77") for row in solved.splitlines())


def test_nonlinear_options_under_the_prefix_are_honoured(global_options):
    global_options("mine_snes_max_it", 1)
    with pytest.raises(fg.ModelError, match="DIVERGED_MAX_IT"):
        reacting(options_prefix="mine")({"k": 1})


def test_an_inexact_factorisation_gives_exact_gradients():
    def drifting(u, v, k):
        return reaction(u, v, k) + 0.3 * u.dx(0) * v * dx

    gradients = [
        fg.ForwardModel(
            fg.Model(drifting, V, bcs=DirichletBC(V, 0, 1), solver_parameters=options), mean
        ).gradient({"k": 1})
        for options in (None, {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "rcm"})
    ]
    assert gradients[1] == pytest.approx(gradients[0], rel=1e-9)


def constrained(w, z, k):
    """The mean of u is k, so the multiplier is the mean of the source."""
    (u, c), (v, d) = split(w), split(z)
    return ((1 + u**2) * inner(grad(u), grad(v)) + c * v + (u - k) * d - k**2 * X * v) * dx


@cache
def with_real():
    return V * FunctionSpace(V.mesh(), "R", 0)


@pytest.mark.parametrize(
    "options",
    [None, LU, MUMPS, {"pc_type": "lu"}, MUMPS | {"snes_type": "newtonls"}, {"snes_rtol": 1e-12}],
)
def test_a_real_field_takes_the_usual_direct_options(options):
    model = fg.Model(constrained, with_real(), initial=[X, 2], solver_parameters=options)
    forward = fg.ForwardModel(model, lambda w: (w[0] + w[1]) * dx)
    assert forward({"k": 3}) == pytest.approx(3 + 4.5, rel=1e-10)
    assert forward.gradient({"k": 3})["k"] == pytest.approx(1 + 3, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("options", [None, {"snes_rtol": 1e-12}])
def test_real_fields_alone_and_beside_conditions(options):
    R = FunctionSpace(V.mesh(), "R", 0)

    def decay(u, v, u_t, k):
        return inner(u_t + k * u, v) * dx

    for space, total in ((R, mean), (R * R, lambda w: w[1] * dx)):
        model = fg.Model(decay, space, initial=2, solver_parameters=options)
        forward = fg.ForwardModel(model, total, time=fg.TimeGrid(1, step=0.5))
        assert forward({"k": 2}) == pytest.approx(2 * decayed(2, 0.5, 2))
        slope = 2 * decayed(2 + 1e-20j, 0.5, 2).imag / 1e-20
        assert forward.gradient({"k": 2})["k"] == pytest.approx(slope)

    def flux(w, z, k):
        (c, u), (d, v) = split(w), split(z)
        return inner(grad(u), grad(v)) * dx - c * v * ds(2) + (u - k) * d * dx

    W = R * V
    model = fg.Model(flux, W, bcs=DirichletBC(W.sub(1), 1, 1), solver_parameters=options)
    forward = fg.ForwardModel(model, lambda w: w[0] * dx)
    assert forward({"k": 3}) == pytest.approx(4)
    assert forward.gradient({"k": 3})["k"] == pytest.approx(2)


def test_a_real_field_with_an_iterative_solver_for_one_matrix_is_refused():
    options = {"mat_type": "aij", "pc_type": "ilu"}
    with pytest.raises(fg.ModelError, match="Real field.*'aij'"):
        fg.ForwardModel(fg.Model(constrained, with_real(), solver_parameters=options), MEANS)(
            {"k": 1}
        )


@pytest.mark.slow
def test_equations_in_very_different_units_are_not_taken_for_singular():
    def coupled(w, z, k, unit):
        (a, b), (c, d) = w, z
        driven = inner(grad(b), grad(d)) / unit + (b / unit - a) * d
        return (k * inner(grad(a), grad(c)) + (a - X) * c + driven) * dx

    # The mean of both fields is 1/2. The load of the adjoint lies in the small rows only.
    forward = fg.ForwardModel(fg.Model(coupled, V * V), lambda w, k, unit: k * w[1] / unit * dx)
    for unit in (1e-19, 1e19):
        assert forward.gradient({"k": 3, "unit": unit})["k"] == pytest.approx(0.5, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("options", [None, {"snes_rtol": 1e-12}])
def test_a_real_field_on_two_ranks(options):
    space = line(8)
    x, W = SpatialCoordinate(space.mesh())[0], space * FunctionSpace(space.mesh(), "R", 0)

    def flux(w, z, k):
        (u, c), (v, d) = split(w), split(z)
        return inner(grad(u), grad(v)) * dx - c**3 * v * ds(2) + (u - k) * d * dx

    bcs = DirichletBC(W.sub(0), 1, 1)
    model = fg.Model(flux, W, bcs=bcs, initial=[x, 1], solver_parameters=options)
    forward = fg.ForwardModel(model, lambda w: w[1] * dx)
    assert forward({"k": 5}) == pytest.approx(2)
    assert forward.gradient({"k": 5})["k"] == pytest.approx(1 / 6)


@pytest.mark.slow
@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("elements", [("RT", 1, "DG", 0), ("BDM", 2, "DG", 1)])
def test_a_saddle_point_solves_in_any_units(elements, closed):
    mesh = UnitSquareMesh(8, 8)
    W = FunctionSpace(mesh, *elements[:2]) * FunctionSpace(mesh, *elements[2:])
    x = SpatialCoordinate(mesh)[0] - 0.5

    def darcy(w, z, resistance):
        (u, p), (v, q) = split(w), split(z)
        return (resistance * inner(u, v) - p * div(v) - q * div(u) + x * q) * dx

    options = {}
    if closed:
        constant = VectorSpaceBasis(constant=True, comm=mesh.comm)
        options["nullspace"] = MixedVectorSpaceBasis(W, [W.sub(0), constant])
        options["bcs"] = DirichletBC(W.sub(0), 0, "on_boundary")
    forward = fg.ForwardModel(fg.Model(darcy, W, **options), lambda w: x * w[2] * dx)
    # The pressure is proportional to the resistance.
    slope = forward({"resistance": 1})
    for resistance in 10.0 ** np.array([-21, -12, -6, 6, 12, 21]):
        values = {"resistance": resistance}
        assert forward(values) == pytest.approx(slope * resistance, rel=1e-9, abs=0)
        assert forward.gradient(values)["resistance"] == pytest.approx(slope, rel=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_singular_system_is_refused_in_any_units(unit):
    def floating(u, v, unit):
        return (unit * (1 + X) * inner(grad(u), grad(v)) - v) * dx

    with pytest.raises(fg.ModelError, match="singular"):
        fg.ForwardModel(fg.Model(floating, V), mean)({"unit": unit})


@pytest.mark.parametrize("options", [None, {"snes_type": "newtonls"}])
def test_a_small_signal_on_a_large_offset_converges(options):
    def flow(u, v):
        return ((1 + 1e6 * u.dx(0) ** 2) * u.dx(0) * v.dx(0) - 0.01 * v) * dx

    def signal(offset):
        model = fg.Model(
            flow, V, bcs=DirichletBC(V, offset, 1), initial=offset, solver_parameters=options
        )
        return fg.ForwardModel(model, mean).solve().dat.data_ro - offset

    np.testing.assert_allclose(signal(1e5), signal(0), rtol=1e-5)


@pytest.mark.slow
def test_a_krylov_method_does_not_let_a_large_field_spoil_a_small_one():
    def uncoupled(w, z, density):
        (n, T), (m, S) = w, z
        heat = 0.01 * inner(grad(T), grad(S)) + (5.67e-8 * T**4 - 5e4 * (1 + X)) * S
        return (inner(grad(n), grad(m)) + (n - density * (1 + X)) * m + heat) * dx

    direct, krylov = (
        fg.ForwardModel(
            fg.Model(
                uncoupled,
                V * V,
                initial=lambda density: [density / 2, 1011],
                solver_parameters=options,
            ),
            MEANS,
        )
        for options in (None, {"ksp_type": "gmres", "pc_type": "jacobi"})
    )
    for density in (1, 1e14, 1e18, 1e22):
        assert krylov({"density": density}) == pytest.approx(direct({"density": density}), rel=1e-8)


@pytest.mark.parametrize("option", ["pc_factor_mat_ordering_type", "pc_factor_shift_type"])
def test_an_unknown_value_of_a_factor_option_is_refused(option):
    with pytest.raises(fg.ModelError, match="solver options.*no_such"):
        reacting(solver_parameters=LU | {option: "no_such"})({"k": 1})


@pytest.mark.parametrize("q", [1042, 1058.2164328657313, 1180.8617234468938, 1238.7775551102204])
def test_a_state_that_has_run_away_is_no_solution(q):
    """Past ignition Newton's method wanders, and a step can be tiny beside a huge iterate."""
    V = FunctionSpace(IntervalMesh(16, 0.1), "CG", 1)

    def slab(u, v, q):
        heat = q * exp((u - 300) / 10 / (1 + 0.22 * (u - 300) / 10))
        return (0.2 * u.dx(0) * v.dx(0) - heat * v) * dx

    def centre(initial):
        model = fg.Model(slab, V, bcs=DirichletBC(V, 300, (1, 2)), initial=initial)
        return fg.ForwardModel(model, fg.PointValue(0.05))({"q": q})

    try:
        assert centre(300) == pytest.approx(centre(800))
    except fg.ModelError as error:
        assert "diverged" in str(error) and 500 < centre(800) < 800
