"""Parameters that are fields, against plain Firedrake and against differences."""

import contextlib
from functools import cache

import firedrake.adjoint
import numpy as np
import pyadjoint
import pytest
from firedrake import (
    Cofunction,
    Constant,
    DirichletBC,
    ExtrudedMesh,
    FiniteElement,
    Function,
    FunctionSpace,
    MeshHierarchy,
    RectangleMesh,
    RestrictedFunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    VectorSpaceBasis,
    as_vector,
    assemble,
    dot,
    ds,
    dx,
    exp,
    grad,
    inner,
    interpolate,
    ln,
    sin,
    solve,
    split,
    triangle,
    variable,
)
from helpers import assert_derivatives, line, plain_solve
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import lognorm

import firedrake_goal as fg
from firedrake_goal.fem.assembly import context
from firedrake_goal.model.geometry.nodes import Nodes

MESH = RectangleMesh(3, 3, 2, 3)
V, CELLS = FunctionSpace(MESH, "CG", 1), FunctionSpace(MESH, "DG", 0)
VECTORS, REAL = VectorFunctionSpace(MESH, "CG", 1), FunctionSpace(MESH, "R", 0)
X, Y = SpatialCoordinate(MESH)


def field(space, expression):
    return Function(space).interpolate(expression)


def transport(u, v, m, b, s):
    return (exp(m) * (1 + u**2) * inner(grad(u), grad(v)) + dot(b, grad(u)) * v - s * v) * dx(
        degree=3
    )


def stored(u, m):
    return m * u**2 * dx(degree=3)


@cache
def forward():
    return fg.ForwardModel(fg.Model(transport, V, bcs=DirichletBC(V, 0, 1)), stored)


def values():
    return {
        "m": field(CELLS, sin(X + 2 * Y)),
        "b": field(VECTORS, as_vector([Y, -X]) / 9),
        "s": 0.4,
    }


@contextlib.contextmanager
def annotating():
    with pyadjoint.set_working_tape():
        firedrake.adjoint.continue_annotation()
        try:
            yield
        finally:
            pyadjoint.pause_annotation()


@pytest.mark.slow
def test_values_gradients_and_hessians_equal_those_of_firedrakes_tape():
    own = values()
    m, b, s = controls = [own["m"], own["b"], Function(REAL).assign(own["s"])]
    with annotating():
        u = Function(V)
        form = transport(u, TestFunction(V), m, b, s)
        solve(form == 0, u, DirichletBC(V, 0, 1), solver_parameters={"snes_rtol": 1e-13})
        total = assemble(stored(u, m))
        theirs = pyadjoint.ReducedFunctional(total, [pyadjoint.Control(c) for c in controls])
        blocks = list(theirs.tape.get_blocks())
        forward().gradient(own | {"m": Function(CELLS)})
        assert list(theirs.tape.get_blocks()) == blocks
    assert forward()(own) == pytest.approx(float(total), rel=1e-9)
    np.testing.assert_allclose(forward().solve(own).dat.data_ro, u.dat.data_ro, atol=1e-9)
    gradient, expected = forward().gradient(own), theirs.derivative()
    assert (
        isinstance(gradient["b"], Cofunction) and gradient["b"].function_space() == VECTORS.dual()
    )
    for name, dual in zip("mb", expected, strict=False):
        np.testing.assert_allclose(gradient[name].dat.data_ro, dual.dat.data_ro, atol=1e-9)
    assert gradient["s"] == pytest.approx(expected[2].dat.data_ro[0], rel=1e-8)
    shift = [field(CELLS, X), field(VECTORS, as_vector([X, 1])), Function(REAL).assign(2)]
    ours = forward().reduced_functional(own)
    for found, dual in zip(ours.hessian(shift), theirs.hessian(shift), strict=True):
        np.testing.assert_allclose(found.dat.data_ro, dual.dat.data_ro, rtol=1e-7, atol=1e-9)
    with pytest.raises(fg.ModelError, match="control 'm' was given a Function of another space"):
        ours([Function(V), *shift[1:]])
    for name in "mb":
        assert (own[name].dat.data_ro == values()[name].dat.data_ro).all()


def test_a_given_field_is_a_copy_and_a_component_will_do():
    own = values()
    fixed, expected = forward().given({"m": own["m"]}), forward()(own)
    both = field(VectorFunctionSpace(MESH, "DG", 0), as_vector([X, own["m"]]))
    own.pop("m").assign(0)
    assert fixed(own) == pytest.approx(expected, rel=1e-12)
    assert forward()(own | {"m": both.sub(1)}) == pytest.approx(expected, rel=1e-12)
    assert len(forward()._problems) == 1
    with pytest.raises(fg.ModelError, match="'m' was fixed at a field from"):
        fixed(own | {"m": both.sub(0)})


def test_a_field_may_replace_a_default_and_a_number_a_field():
    W = line(4)
    x = SpatialCoordinate(W.mesh())[0]
    known = field(W, x)
    coarse = fg.Model(lambda u, v: u * v * dx, W)
    fine = fg.Model(lambda u, v, k=1.0, f=known: (k * u - f) * v * dx, W)
    pair, two = fg.ModelPair(coarse, fine, lambda u: u * dx), field(W, Constant(2))
    assert [pair.true_error(c) for c in ({}, {"k": two}, {"f": two})] == pytest.approx(
        [0.5, 0.25, 2]
    )
    for own, about in [({"k": two}, {"k": 4}), ({}, {"k": two})]:
        estimate = pair.estimate(own, about=about)
        assert assemble(estimate.u0 * dx) == pytest.approx(0.125 if own else 0.25)
        assert estimate.linearised == pytest.approx(0.25 if own else 0.5)
    # A number is for the functions that take one, and leaves the default field as it is.
    uniform = fg.Model(lambda u, v, f: (u - f) * v * dx, W)
    assert fg.ModelPair(uniform, fine, lambda u: u * dx).true_error({"f": 3}) == pytest.approx(-2.5)
    with pytest.raises(fg.ModelError, match="'f' has a Function as its default"):
        pair.true_error({"f": 3})
    with pytest.raises(fg.ModelError, match="`about` replaces the field 'f'"):
        pair.estimate(about={"f": two})
    with pytest.raises(fg.ModelError, match="'k' has two values that are not Functions of one"):
        pair.estimate({"k": two}, about={"k": Function(FunctionSpace(W.mesh(), "DG", 0))})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Function(line()), "field 'm' is on another mesh"),
        (lambda: Function(V * V), "field 'm' is in a mixed or restricted space"),
        (lambda: Function(RestrictedFunctionSpace(V, [1])), "'m' is in a mixed or restricted"),
        (lambda: Cofunction(V.dual()), "'m' was given a Cofunction"),
        (lambda: Function(V, val=np.full(V.dim(), np.nan)), "field 'm' must be finite"),
        (lambda: Function(VECTORS), r"'m' was given shape \(2,\), but .* uses it as one number"),
    ],
)
def test_a_field_that_cannot_serve_is_refused_by_name(make, message):
    with pytest.raises(fg.ModelError, match=message):
        forward()(values() | {"m": make()})


@pytest.mark.parametrize(
    "freeze",
    [
        lambda m: m.dat.data_ro.max(),
        lambda m: Function(V).assign(m),
        lambda m: m.copy(deepcopy=True),
        lambda m: Function(V).interpolate(m),
        lambda m: interpolate(m, CELLS),
        lambda m: assemble(m * dx),
    ],
)
def test_a_field_whose_values_are_taken_is_refused(freeze):
    model = fg.Model(lambda u, v, m: (u - freeze(m)) * v * dx, V)
    with pytest.raises(fg.ModelError, match="out of the field 'm'|copy of 'm'"):
        fg.ForwardModel(model, lambda u: u * dx)({"m": field(V, X)})


@pytest.mark.parametrize(
    ("part", "works"),
    [(lambda m: m[1], True), (lambda m: split(m)[1], True), (lambda m: m.sub(1), False)],
)
def test_a_component_of_a_vector_field_works_or_is_refused_by_name(part, works):
    m = Function(VectorFunctionSpace(V.mesh(), "CG", 1, dim=2)).assign(Constant([2, 3]))
    model = fg.ForwardModel(fg.Model(lambda u, v, m: (u - part(m)) * v * dx, V), lambda u: u * dx)
    if works:
        area = assemble(1 * dx(V.mesh()))
        assert model({"m": m}) == pytest.approx(3 * area)
        assert model.gradient({"m": m})["m"].dat.data_ro.sum(axis=0) == pytest.approx([0, area])
    else:
        with pytest.raises(fg.ModelError, match=r"field 'm'.*`m\[0\]` and not `m.sub"):
            model({"m": m})


def harmonic(u, v):
    return inner(grad(u), grad(v)) * dx


def test_a_field_as_the_boundary_value():
    def model(bcs):
        return fg.ForwardModel(fg.Model(harmonic, V, bcs=bcs), lambda u: u * dx)

    g = field(V, X + Y)
    direct = model(lambda g: DirichletBC(V, g, "on_boundary"))
    assert direct({"g": g}) == pytest.approx(15)
    # Q is linear in g, and blind to its inner values.
    gradient = direct.gradient({"g": g})["g"].dat.data_ro
    assert gradient @ g.dat.data_ro == pytest.approx(15)
    assert np.count_nonzero(gradient) == 12
    other = {"g": field(CELLS, Constant(2))}
    with pytest.raises(fg.ModelError, match=r"variable\(m\)"):
        direct(other)
    assert model(lambda g: DirichletBC(V, variable(g), 1))(other) == pytest.approx(12)


def test_boundary_data_may_be_singular_away_from_its_boundary():
    W = line(3)
    x = SpatialCoordinate(W.mesh())[0]
    model = fg.Model(harmonic, W, bcs=lambda a, m: DirichletBC(W, a * ln(m) / x, 2))
    gradient = fg.ForwardModel(model, lambda u: u * dx).gradient({"a": 3, "m": field(W, 2 * x)})
    assert gradient["a"] == pytest.approx(np.log(2))
    assert sorted(gradient["m"].dat.data_ro) == pytest.approx([0, 0, 0, 1.5])


MINI = FiniteElement("CG", triangle, 1) + FiniteElement("B", triangle, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: FunctionSpace(MESH, "RT", 1) * FunctionSpace(MESH, MINI) * REAL,
        lambda: RestrictedFunctionSpace(V, [1]),
        lambda: VectorFunctionSpace(ExtrudedMesh(UnitIntervalMesh(2), 2), "CG", 1),
    ],
)
def test_initial_values_in_any_space_are_differentiated(make):
    W = make()
    mesh = W.mesh().unique()
    m = field(FunctionSpace(mesh, "DG", 0), 1 + sum(SpatialCoordinate(mesh)))

    def initial(m, k):
        parts = [sin(k[i % 2] * m) for i in range(W.value_size)]
        return parts if W.value_shape else parts[0]

    def bcs(m, k):
        return [DirichletBC(W.sub(1), k[0] * m, "top")] if mesh.extruded else []

    model = fg.Model(lambda u, v, u_t: inner(u_t + u, v) * dx, W, initial=initial, bcs=bcs)
    forward = fg.ForwardModel(model, lambda u: inner(u, u) * dx, time=fg.TimeGrid(0.2, step=0.1))
    assert_derivatives(forward.reduced_functional({"m": m, "k": [0.3, 0.5]}))


@pytest.mark.slow
def test_a_nullspace_and_a_field_without_a_time_derivative():
    W = line(4)
    x = SpatialCoordinate(W.mesh())[0]
    m, Z = field(W, x**2), W * W
    neumann = fg.Model(
        lambda u, v, m: exp(m) * inner(grad(u), grad(v)) * dx + v * ds(1) - v * ds(2),
        W,
        nullspace=VectorSpaceBasis(constant=True, comm=W.comm),
    )
    drop = fg.ForwardModel(neumann, lambda u: u * ds(1) - u * ds(2))
    assert_derivatives(drop.reduced_functional({"m": m}))

    def residual(z, w, u_t, m):
        (u, p), (v, q) = split(z), split(w)
        return ((u_t[0] + p) * v + (p - m * u**2) * q) * dx

    qoi, time = (
        fg.PointValue(0.4, lambda z, m: m * z[0] * z[1]),
        fg.TimeGrid(0.3, step=0.1, theta=0.5),
    )
    forward = fg.ForwardModel(fg.Model(residual, Z, initial=lambda m: [1 + m, 0]), qoi, time=time)
    assert_derivatives(forward.reduced_functional({"m": m}))


@pytest.mark.parametrize(("level", "family"), [(0, "CG"), (1, "CG"), (1, "DG")])
def test_a_field_reaches_the_other_mesh_of_a_pair(level, family):
    meshes = MeshHierarchy(UnitIntervalMesh(2), 1)
    models = [
        fg.Model(lambda u, v, m: (u - m) * v * dx, FunctionSpace(each, "DG", 0)) for each in meshes
    ]
    space = FunctionSpace(meshes[level], family, int(family == "CG"))
    m = field(space, SpatialCoordinate(meshes[level])[0] ** 2)
    estimate = fg.ModelPair(*models, lambda u: u * dx).estimate({"m": m})
    # A projection keeps the integral, and interpolation gives the coarse trapezoidal rule.
    assert estimate.coarse == pytest.approx(assemble(m * dx) if family == "DG" else 3 / 8)
    assert estimate.coarse + estimate.linearised == pytest.approx(assemble(m * dx))


@pytest.mark.slow
def test_an_image_of_a_field_and_a_fixed_field_that_reduces():
    def residual(u, v, m, s):
        return (exp(m) * (1 + u**2) * inner(grad(u), grad(v)) - s * v) * dx(degree=3)

    m, bc = field(CELLS, sin(X + Y)), DirichletBC(V, 0, 1)
    forward = fg.ForwardModel(fg.Model(residual, V, bcs=bc), fg.FieldValue(V, lambda u, m: m * u))
    data = forward({"m": m, "s": 0.3})
    calibration = fg.Calibration(
        forward.given({"m": m}), {"s": lognorm(0.3, scale=0.3)}, noise=0.05, data=data
    )
    calibration.qoi({"s": 0.3})
    assert calibration._offline.attrs()["evaluation_path"] == "reduced"
    forward({"m": Function(CELLS), "s": 1})
    u = plain_solve(lambda u, v: residual(u, v, m, 0.31), V, bc)
    expected = field(V, m * u).dat.data_ro[fg.FieldValue(V).node_numbers]
    np.testing.assert_allclose(calibration.qoi({"s": 0.31}), expected, atol=1e-3)

    problem, mu, _ = forward._bind({"m": m, "s": 0.3})
    weights, shift, u = np.cos(np.arange(V.dim())), np.sin(np.arange(len(mu))), u.dat.data_ro[None]
    change = problem.qoi.apply(mu + shift, u) - problem.qoi.apply(mu, u)
    assert problem.qoi.sensitivity(mu, u, weights) @ shift == pytest.approx(weights @ change)


def test_a_gradient_takes_as_many_assemblies_for_any_number_of_entries(monkeypatch, by_firedrake):
    W, counts, plain = line(2), [], context.get_assembler

    def counting(*args, **kwargs):
        assembler = plain(*args, **kwargs)
        assemble = assembler.assemble

        def counted(**options):
            counts[-1] += 1
            return assemble(**options)

        assembler.assemble = counted
        return assembler

    monkeypatch.setattr(context, "get_assembler", counting)
    for size in (2, 6):
        counts.append(0)
        model = fg.Model(lambda u, v, k: (u - dot(k, k)) * v * dx, W)
        k = np.arange(size) + 1.0
        gradient = fg.ForwardModel(model, lambda u: u * dx).gradient({"k": k})
        np.testing.assert_allclose(gradient["k"], 2 * k)
    assert counts[0] == counts[1] > 0


def test_a_sampled_field_gets_full_solves_without_a_warning(caplog):
    W = line(4)
    forward = fg.ForwardModel(fg.Model(lambda u, v, m: (u - m) * v * dx, W), lambda u: u * dx)
    calibration = fg.Calibration(
        forward, {"m": fg.Matern(W, sigma=1, length=0.5)}, noise=1, data=0.0
    )
    assert calibration.qoi({"m": field(W, Constant(2))}) == pytest.approx(2)
    attrs = calibration._offline.attrs()
    assert (attrs["evaluation_path"], attrs["basis_size"]) == ("fine", 0)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@settings(max_examples=6)
@given(st.integers(1, 4), st.integers(1, 4), st.sampled_from(["CG", "DG"]))
def test_the_order_of_a_fields_values_does_not_depend_on_the_numbering(nx, ny, family):
    found = []
    for reorder in (True, False):
        mesh = UnitSquareMesh(nx, ny, reorder=reorder)
        function = field(VectorFunctionSpace(mesh, family, 1), SpatialCoordinate(mesh))
        nodes = Nodes.of(function.function_space())
        found.append(nodes.values(function))
        np.testing.assert_allclose(found[-1], nodes.positions, atol=1e-14)
        assert (nodes.function(found[-1]).dat.data_ro == function.dat.data_ro).all()
    np.testing.assert_allclose(*found, atol=1e-14)
