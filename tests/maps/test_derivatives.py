"""The tangents and adjoints of forward maps, against differences and against each other."""

from functools import cache

import field_cases
import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_vector,
    avg,
    conditional,
    div,
    dS,
    ds,
    dx,
    exp,
    grad,
    inner,
    jump,
    ln,
    sin,
    sqrt,
    sym,
)
from helpers import line, pair_on, plain_solve
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.stats import lognorm
from workflows.test_parallel import flow_pair

import firedrake_goal as fg
from firedrake_goal.maps.bound import BoundProblem
from firedrake_goal.maps.fine import FineMap
from firedrake_goal.runtime.counts import SolveCounts
from firedrake_goal.runtime.ensemble import EnsemblePool
from firedrake_goal.runtime.errors import SolveError

pytestmark = pytest.mark.usefixtures("both_solvers")

SENSORS = fg.PointValue([[0.2], [0.5], [0.9]])


def maps(forward, values, data=True, **options):
    """Return the maps of a calibration whose last entry is the noise, and a point."""
    priors = {name: lognorm(0.3, scale=value) for name, value in (values | {"noise": 1.0}).items()}
    if data is True:
        data = forward(values)
    calibration = fg.Calibration(forward, priors, noise="noise", data=data, reduce=False, **options)
    return calibration._current().maps(), np.hstack([*values.values(), 1.0])


def assert_derivative(forward, x, scales=None):
    """Check blocks and single rows, after the map has been used elsewhere."""
    rng, derivative = np.random.default_rng(0), forward.differentiate(x)
    shifts = rng.standard_normal((3, len(x))) * (x if scales is None else scales)
    weights = rng.standard_normal((3, len(derivative.predictions)))
    expected = np.array([forward(x + 1e-5 * s) - forward(x - 1e-5 * s) for s in shifts]) / 2e-5
    forward.differentiate(x + 0.01 * shifts[0]).adjoint(weights[:1])
    close = {"rel": 1e-9, "abs": 1e-9 * abs(expected).max()}
    assert abs(expected).max() > 0
    tangents = derivative.tangent(shifts)
    assert tangents == pytest.approx(expected, abs=1e-6 * abs(expected).max())
    assert derivative.tangent(shifts[:1]) == pytest.approx(tangents[:1], **close)
    for rows in (weights[:1], weights, np.eye(weights.shape[1])):
        assert derivative.adjoint(rows) @ shifts.T == pytest.approx(rows @ tangents.T, **close)
    assert derivative.predictions == pytest.approx(forward(x), **close)
    assert not derivative.adjoint(0 * weights).any()


@cache
def tangled(in_time):
    """Parameters in both models, in their conditions and in a QoI that is partly derived."""
    V = line(5)
    x = SpatialCoordinate(V.mesh())[0]

    def coarse(u, v, k, c, u_t=0):
        return (u_t * v + k * inner(grad(u), grad(v)) + c * u * v - v) * dx

    def fine(u, v, k, a, u_t=0):
        return (u_t * v + k * (1 + a * u**2) * inner(grad(u), grad(v)) - v) * dx

    qoi = {"u": SENSORS, "ratio": fg.Derived(ln, lambda u, c: (c + u**2) * dx)}
    return fg.ModelPair(
        fg.Model(coarse, V, bcs=lambda c: DirichletBC(V, c, 1), initial=lambda c: c * (1 + x)),
        fg.Model(
            fine,
            V,
            bcs=lambda g, t=0.3: DirichletBC(V, g * sin(g + t), 1),
            initial=lambda a: sin(a + x),
        ),
        {key: fg.AtTime([0.15, 0.3], q) for key, q in qoi.items()} if in_time else qoi,
        time=fg.TimeGrid(0.3, step=0.1, theta=0.6) if in_time else None,
    )


VALUES = {"k": 0.8, "c": 0.4, "a": 0.5, "g": 0.7}


@pytest.mark.parametrize("in_time", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_fine_and_the_coarse_map_in_every_kind_of_parameter(in_time):
    found, x = maps(tangled(in_time), VALUES, None, estimator="fine")
    assert_derivative(found.full, x)
    assert_derivative(found.coarse, x)


@pytest.mark.slow
@pytest.mark.parametrize("in_time", [False, True])
@pytest.mark.parametrize("about", [None, {"k": 1.0, "c": 0.4, "a": 0.4, "g": 0.6}])
def test_an_estimator(in_time, about):
    found, x = maps(tangled(in_time), VALUES, None, about=about)
    assert_derivative(found.full, x)


def rod(u, v, k, f=1.0, u_t=0):
    return (u_t * v + k * inner(grad(u), grad(v)) - f * v) * dx


def test_experiments_of_which_one_is_in_time_and_one_has_its_own_solver():
    V = line(6)
    bc, krylov = DirichletBC(V, 0, 1), {"ksp_type": "cg", "pc_type": "jacobi"}
    experiments = {
        "steady": fg.ForwardModel(fg.Model(rod, V, bcs=bc, solver_parameters=krylov), SENSORS),
        "in time": fg.ForwardModel(
            fg.Model(rod, V, bcs=bc, initial=0), SENSORS, time=fg.TimeGrid(0.3, step=0.1)
        ).given({"f": 2.0}),
    }
    found, x = maps(experiments, {"k": 0.7}, dict.fromkeys(experiments, [0.1, 0.2, 0.3]))
    assert_derivative(found.full, x)


@cache
def rod_map():
    V = line(4, 2)
    forward = fg.ForwardModel(fg.Model(rod, V, bcs=DirichletBC(V, 0, 1)), SENSORS)
    return maps(forward, {"k": 1.0, "f": 1.0})[0].full


@given(st.floats(-20, 20), st.floats(-20, 20))
def test_a_closed_form_in_any_units(log_k, log_f):
    k, f, x = 10**log_k, 10**log_f, np.array([0.2, 0.5, 0.9])
    u = f / k * x * (1 - x / 2)
    derivative = rod_map().differentiate(np.array([k, f, 1]))
    assert np.allclose(derivative.predictions, u, rtol=1e-12, atol=0)
    jacobian = np.array([-u / k, u / f, 0 * u])
    assert np.allclose(derivative.tangent(np.eye(3)), jacobian, rtol=1e-12, atol=0)
    assert np.allclose(derivative.adjoint(np.eye(3)[:1])[0], jacobian[:, 0], rtol=1e-12, atol=0)


def test_a_singular_matrix_is_a_failed_solve():
    with pytest.raises(SolveError, match="diverged"):
        rod_map().differentiate(np.array([0.0, 1, 1]))


def test_a_matrix_that_is_not_positive_definite_is_solved_all_the_same():
    derivative = rod_map().differentiate(np.array([-1.0, 1, 1]))
    assert derivative.predictions[1] == pytest.approx(-0.375)
    assert derivative.adjoint(np.eye(3)[1:2])[0] == pytest.approx([-0.375, -0.375, 0])


def test_an_infinite_slope_matters_only_if_its_parameter_is_sampled():
    V = line(4, 2)
    model = fg.Model(
        lambda u, v, k, a: rod(u, v, k) + sqrt(a) * u**3 * v * dx, V, bcs=DirichletBC(V, 0, 1)
    )
    forward = fg.ForwardModel(model, SENSORS)
    found, x = maps(forward.given({"a": 0.0}), {"k": 2.0})
    assert_derivative(found.full, x)
    derivative = maps(forward, {"k": 2.0, "a": 1.0})[0].full.differentiate(np.array([2.0, 0, 1]))
    with pytest.raises(SolveError, match="not finite"):
        derivative.adjoint(np.ones((1, 3)))


@pytest.mark.slow
@pytest.mark.parametrize("n", [0.6, 2.3])
def test_powers_and_roots_of_a_base_that_is_zero_in_some_cells(n):
    V = FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
    w = Function(V).interpolate(conditional(SpatialCoordinate(V.mesh())[0] > 0.5, 2, 0))

    def residual(u, v, k, n):
        return rod(u, v, k, 1 + w**n + sqrt(k * w) - abs(u) ** (1 + n))

    # The solution is zero in two corner cells.
    qoi = {"power": lambda u, n: abs(u) ** n * dx, "norm": lambda u: sqrt(grad(u) ** 2) * dx}
    model = fg.Model(residual, V, bcs=DirichletBC(V, 0, "on_boundary"))
    found, x = maps(fg.ForwardModel(model, qoi), {"k": 0.8, "n": n})
    assert_derivative(found.full, x)


def test_the_papers_likelihood_with_a_coarse_model_that_is_fixed():
    found, x = maps(pair_on(line(5)), {"k": 0.7, "a": 2.0}, None, estimator="fine")
    assert_derivative(found.full, x)


def linear_models():
    """Yield residuals with their spaces."""
    mesh = UnitSquareMesh(4, 4)
    V, cells = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    x, y = SpatialCoordinate(mesh)
    left = Function(cells).interpolate(conditional(x < 0.5, 1, 0))

    def regions(u, v, p):
        k = exp(conditional(left > 0.5, p[0], p[1] ** 2))
        return (k * inner(grad(u), grad(v)) - p[2] * y * v) * dx + 1e-9 * p[2] * u * v * ds(2)

    sides = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(as_vector([left, 1 - left]))

    def advection(u, v, p):
        return (p[0] * inner(grad(u), grad(v)) + p[1] / p[2] * u.dx(1) * v - v) * dx

    def facets(u, v, p):
        k = exp(inner(as_vector([p[0], p[1]]), sides))
        return avg(k) * jump(u) * jump(v) * dS + (p[2] * u - x) * v * dx

    def elastic(u, v, p):
        stress = p[0] * inner(sym(grad(u)), grad(v)) + (p[1] + left) * div(u) * div(v)
        return (stress - inner(as_vector([1, p[2]]), v)) * dx

    def smooth(u, v, p):
        return (exp(p[0] * x + p[1] * y) * inner(grad(u), grad(v)) - p[2] * v) * dx

    def across_cells(u, v, p):
        k = exp(conditional(x < 0.4, p[0], 0) + conditional(y >= 0.25, p[1], p[2]))
        return (k * inner(grad(u), grad(v)) - v) * dx(degree=2)

    def step(u, v, p):
        return (p[0] * inner(grad(u), grad(v)) - conditional(u > 1e-9, p[1], p[2]) * v) * dx

    yield from [(regions, V), (advection, V), (facets, cells), (smooth, V), (step, V)]
    yield from [(elastic, VectorFunctionSpace(mesh, "CG", 1)), (across_cells, V)]


@pytest.mark.parametrize(
    "case", [0, *(pytest.param(i, marks=pytest.mark.slow) for i in range(1, 7))]
)
def test_linear_models_give_the_solution_of_plain_firedrake(case):
    residual, V = list(linear_models())[case]
    x = SpatialCoordinate(V.mesh())
    bcs = [] if residual.__name__ == "facets" else [DirichletBC(V, x if V.shape else x[1], 1)]
    points, p = [[0.3, 0.4], [0.9, 0.7]], np.array([0.5, 1.5, 2.0])
    forward = fg.ForwardModel(fg.Model(residual, V, bcs=bcs), fg.PointValue(points))
    found, x = maps(forward, {"p": p})
    u = plain_solve(lambda u, v: residual(u, v, p), V, bcs)
    expected = fg.ForwardModel(
        fg.Model(lambda w, v: inner(w - u, v) * dx, V), fg.PointValue(points)
    )
    assert found.full.differentiate(x).predictions == pytest.approx(expected().ravel(), rel=1e-7)
    assert_derivative(found.full, x)


@pytest.mark.parametrize(
    "written_with", ["logarithms", pytest.param("conditionals", marks=pytest.mark.slow)]
)
def test_the_least_cost_of_the_aristoff_bangerth_benchmark(written_with):
    calibration = field_cases.aristoff_bangerth_calibration(written_with, reduce=False)
    forward, reference = calibration._current().maps().full, field_cases.ARISTOFF_BANGERTH
    theta, slope = (np.exp, np.exp) if written_with == "conditionals" else (np.array, np.ones_like)

    def residuals(z):
        return np.r_[(forward(theta(z)) - reference["data"]) / 0.05, (z - 4) / 2]

    def jacobian(z):
        rows = forward.differentiate(theta(z)).adjoint(np.eye(169))
        return np.vstack([rows * slope(z) / 0.05, np.eye(64) / 2])

    cost = least_squares(residuals, np.zeros(64), jacobian).cost
    assert cost == pytest.approx(reference["least_cost"], abs=1e-3)


def test_many_coefficients_are_not_reduced():
    calibration = field_cases.aristoff_bangerth_calibration("logarithms")
    description = calibration._current().attrs()
    assert "64 coefficients" in description["evaluation_reason"]
    assert calibration._counts["fine"] == 0


def test_a_layer_that_conducts_far_better_than_the_rest():
    V = line(30)
    x = SpatialCoordinate(V.mesh())[0]

    def layered(u, v, k):
        return conditional(x < 0.4, k, 1) * u.dx(0) * v.dx(0) * dx

    bcs = [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)]
    found, x = maps(fg.ForwardModel(fg.Model(layered, V, bcs=bcs), SENSORS), {"k": 1e11})
    expected = np.array([0.2e-11, 0.1 + 0.4e-11, 0.5 + 0.4e-11]) / (0.6 + 0.4e-11)
    assert np.allclose(found.full.differentiate(x).predictions, expected, rtol=1e-9, atol=0)


def field_jacobian(comm, in_time):
    """Check a field beside a scalar, and return the whole Jacobian."""
    V = FunctionSpace(UnitSquareMesh(4, 4, comm=comm), "CG", 2)
    space = FunctionSpace(V.mesh(), "CG", 1)

    def darcy(u, v, m, f, u_t=0):
        return (u_t * v + exp(m) * inner(grad(u), grad(v)) - f * v) * dx(degree=4)

    model = fg.Model(darcy, V, bcs=lambda m: DirichletBC(V, 2 * m, 1), initial=lambda m: m**2)
    sensors = fg.PointValue(np.random.default_rng(0).uniform(size=(12, 2)))
    forward = fg.ForwardModel(model, sensors, time=fg.TimeGrid(0.2, step=0.1) if in_time else None)
    problem, mu, _ = forward._bind({"f": 1.0, "m": Function(space)})
    entries, counts = np.arange(26), SolveCounts(EnsemblePool(comm))
    bound = BoundProblem(problem, problem.inputs.read(), mu, entries, entries, counts)
    full, x = FineMap(bound, None, False), np.random.default_rng(1).uniform(size=26)
    assert_derivative(full, x)
    derivative = full.differentiate(x)
    jacobian = derivative.adjoint(np.eye(12))
    assert derivative.tangent(np.eye(26)[:10]) == pytest.approx(jacobian.T[:10], abs=1e-12)
    return jacobian


def test_a_field_that_is_fixed_at_two_values_in_turn():
    V = line(4, 2)
    model = fg.Model(lambda u, v, k, m: rod(u, v, exp(k * m)), V, bcs=DirichletBC(V, 0, 1))
    forward = fg.ForwardModel(model, SENSORS)
    experiments = {str(c): forward.given({"m": Function(V).assign(c)}) for c in (1, 2)}
    found, x = maps(experiments, {"k": 0.5}, dict.fromkeys(experiments, np.zeros(3)))
    middle = found.full.differentiate(x).tangent(np.eye(2))[0, [1, 4]]
    assert middle == pytest.approx([-0.375 * c * np.exp(-0.5 * c) for c in (1, 2)])


def test_a_field():
    assert field_jacobian(COMM_SELF, False).any(axis=0).all()


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_field_in_time_on_two_ranks():
    assert field_jacobian(COMM_WORLD, True) == pytest.approx(field_jacobian(COMM_SELF, True))


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_nullspace_on_two_ranks():
    jacobians = []
    for comm in (COMM_SELF, COMM_WORLD):
        found, x = maps(flow_pair(comm), {"k": 0.9, "g": 1.2}, None, estimator="fine")
        jacobians.append(found.full.differentiate(x).tangent(np.eye(3)))
    assert_derivative(found.full, x)
    assert jacobians[1] == pytest.approx(jacobians[0], rel=1e-7, abs=1e-12)
