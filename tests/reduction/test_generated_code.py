"""The parts of a reduced model: kernels against UFL, and the sparse fit against SciPy."""

from functools import cache

import numpy as np
import pytest
import ufl
from firedrake import (
    COMM_SELF,
    Function,
    FunctionSpace,
    TestFunction,
    UnitIntervalMesh,
    assemble,
    dx,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from firedrake_goal.affine.separation import Separator, product_of
from firedrake_goal.codegen.pointwise import Pointwise
from firedrake_goal.model.expressions import expand
from firedrake_goal.reduction import records
from firedrake_goal.reduction.quadrature.empirical import sparse_nnls

NAMES = {"ln": "log", "asin": "arcsin", "acos": "arccos", "atan": "arctan"}
UNARY = "sqrt exp ln sin cos tan sinh cosh tanh asin acos atan".split()
FORMULAS = [
    *(
        (
            lambda a, b, n=n: getattr(ufl, n)(a * b),
            lambda a, b, n=n: getattr(np, NAMES.get(n, n))(a * b),
        )
        for n in UNARY
    ),
    (lambda a, b: ufl.erf(a / b), lambda a, b: special.erf(a / b)),
    (ufl.atan2, np.arctan2),
    (ufl.max_value, np.maximum),
    (ufl.min_value, np.minimum),
    *((f, f) for f in (lambda a, b: a**b + b**-3 + a**2.5, lambda a, b: abs(a - b) / (a + b))),
    (
        lambda a, b: ufl.conditional(ufl.And(a > b, ufl.Not(b < 0.3)), a**2, b),
        lambda a, b: np.where((a > b) & (b >= 0.3), a**2, b),
    ),
    (
        lambda a, b: ufl.det(ufl.as_matrix([[a, b], [1, a]]) + ufl.Identity(2)),
        lambda a, b: (a + 1) ** 2 - b,
    ),
]


@cache
def kernels():
    V = FunctionSpace(UnitIntervalMesh(1), "CG", 1)
    states = Function(V), Function(V)
    function = Pointwise(COMM_SELF, [expand(f(*states)) for f, _ in FORMULAS], states, [])
    return function, [states.index(placeholder) for placeholder, _ in function.states]


@given(st.integers(0, 1000))
def test_each_function_and_its_derivative(seed):
    (function, order), rng = kernels(), np.random.default_rng(seed)
    w, dw, nothing = rng.uniform(0.1, 0.9, (2, 19)), rng.normal(size=(2, 19)), np.zeros(0)

    def expected(w):
        return np.array([f(*w) for _, f in FORMULAS])

    np.testing.assert_allclose(
        function(w[order], nothing, nothing), expected(w), rtol=1e-11, atol=1e-14
    )
    slopes = (expected(w + 1e-7 * dw) - expected(w - 1e-7 * dw)) / 2e-7
    found = function(w[order], nothing, nothing, dw[order])
    np.testing.assert_allclose(found, slopes, rtol=1e-5, atol=1e-6)


@given(st.integers(0, 1000))
def test_the_greedy_fit_ends_at_the_least_squares_solution_with_positive_weights(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(25, 40)) + 0.5, rng.normal(size=40) + 1
    steps = list(sparse_nnls(A, b, 25))
    assert steps[-1][0] == pytest.approx(optimize.nnls(A.T, b)[1], rel=1e-8)
    for residual, chosen, weights in steps:
        assert (weights > 0).all()
        assert np.linalg.norm(b - weights @ A[chosen]) == pytest.approx(residual)


def test_linear_terms_are_separated_and_all_parts_add_up_to_the_form():
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    x, v = ufl.SpatialCoordinate(V.mesh())[0], TestFunction(V)
    u = Function(V).interpolate(1 + x**2)
    k, t = (Function(FunctionSpace(V.mesh(), "R", 0)).assign(value) for value in (0.7, 0.3))
    hard = k * ufl.exp(k * u) + ufl.sin(x - t) * u
    form = expand(
        (ufl.exp(k * t) * u.dx(0) * v.dx(0) + (u / k + hard - ufl.sin(x - t)) * v) * dx(degree=3)
    )
    terms, rest = Separator([k], unknowns=[u], times=[t])(form)
    assert len(terms) == 3
    assert assemble(rest).dat.data == pytest.approx(assemble(hard * v * dx(degree=3)).dat.data)
    whole = sum((product_of(monomial) * term for monomial, term in terms.items()), rest)
    assert assemble(whole).dat.data == pytest.approx(assemble(form).dat.data)


def test_a_record_survives_flattening():
    shared = np.arange(6.0).reshape(2, 3)
    record = {"a": [shared, {"b": shared, "n": np.int64(3)}], "x": np.array(0.1), "s": "text"}
    arrays = records.to_arrays(record)
    np.testing.assert_equal(records.from_arrays(arrays), record)
    assert len(arrays["values"]) == 7
