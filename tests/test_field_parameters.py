"""Parameters that are fields, against plain Firedrake and against differences."""

import contextlib
from functools import cache

import firedrake.adjoint
import numpy as np
import pyadjoint
import pytest
from firedrake import (
    Cofunction,
    DirichletBC,
    Function,
    FunctionSpace,
    RectangleMesh,
    SpatialCoordinate,
    TestFunction,
    VectorFunctionSpace,
    as_vector,
    assemble,
    dot,
    dx,
    exp,
    grad,
    inner,
    sin,
    solve,
)
from helpers import plain_solve

import firedrake_goal as fg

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


def test_values_and_gradients_equal_those_of_firedrakes_tape():
    given = values()
    m, b, s = controls = [given["m"], given["b"], Function(REAL).assign(given["s"])]
    with annotating():
        u = Function(V)
        form = transport(u, TestFunction(V), m, b, s)
        solve(form == 0, u, DirichletBC(V, 0, 1), solver_parameters={"snes_rtol": 1e-13})
        total = assemble(stored(u, m))
        theirs = pyadjoint.ReducedFunctional(total, [pyadjoint.Control(c) for c in controls])
    forward()(values() | {"m": Function(CELLS)})
    assert forward()(given) == pytest.approx(float(total), rel=1e-9)
    np.testing.assert_allclose(forward().solve(given).dat.data_ro, u.dat.data_ro, atol=1e-9)
    gradient, expected = forward().gradient(given), theirs.derivative()
    assert (
        isinstance(gradient["b"], Cofunction) and gradient["b"].function_space() == VECTORS.dual()
    )
    for name, dual in zip("mb", expected, strict=False):
        np.testing.assert_allclose(gradient[name].dat.data_ro, dual.dat.data_ro, atol=1e-9)
    assert gradient["s"] == pytest.approx(expected[2].dat.data_ro[0], rel=1e-8)
    for name in "mb":
        assert (given[name].dat.data_ro == values()[name].dat.data_ro).all()
