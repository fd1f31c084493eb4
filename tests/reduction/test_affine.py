"""The affine decomposition, with and without a reduced basis, against `ModelPair.estimate`."""

from functools import cache

import numpy as np
import pytest
import ufl
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitSquareMesh,
    as_matrix,
    as_vector,
    assemble,
    conditional,
    dot,
    ds,
    dx,
    exp,
    grad,
    inner,
    sin,
    sqrt,
)
from helpers import flat, laplace, line, mean, pair_on, quick_sample, reaction
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import lognorm, norm, uniform

import firedrake_goal as fg
from firedrake_goal.affine.coefficients import Coefficients
from firedrake_goal.affine.separation import Separator, product_of
from firedrake_goal.data.structure import Structure
from firedrake_goal.estimation.expansion import Expansion
from firedrake_goal.fem.assembly.degree import is_affine
from firedrake_goal.model.expressions import coefficients, expand
from firedrake_goal.model.time.levels import TimeLevels
from firedrake_goal.model.tracing.symbols import Symbols

PAPER = {"estimator": "linearised"}


def path_of(calibration):
    return calibration._offline.attrs()["evaluation_path"]


@cache
def symbolic():
    V = FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)
    symbols = Symbols(V.mesh(), TimeLevels(None))
    a, b = symbols.parameter("k", (2,))
    symbols.bind(Structure({"k": (2,)}))
    x = SpatialCoordinate(V.mesh())
    u, v, c = Function(V).interpolate(1 + x[0] + x[1] ** 2), TestFunction(V), Constant([2.0, 3.0])
    zones, k = conditional(x[0] < 0.5, a, b), as_vector([a, b])
    splitting = (
        dot(as_matrix([[a, 1], [b, exp(a * b)]]) * grad(u), grad(v))
        + ((a + u) ** 3 / (b * u) + sqrt(a * u) + exp(u - c[1] * b) + abs(a * u) / sqrt(dot(k, k)))
        * v
        + (exp(zones) + u / zones + conditional(a > b, u, a * u**2) + ufl.max_value(a, 1)) * v
    )
    form = expand(splitting * dx(degree=2) + sin(a) ** b * u * v * ds(1, degree=2))
    stuck = [exp(a * u), 1 / (a + u), u**a, conditional(u > a, 1, 0), sin(a * x[0])]
    return symbols, form, [expand(term * v * dx) for term in stuck]


@cache
def assembled_terms():
    symbols, form, _ = symbolic()
    terms, rest = Separator(symbols.index)(form)
    assert rest.empty()
    assert not set(coefficients(terms.values())) & set(symbols.index)
    return Coefficients(list(terms), symbols), [assemble(f).dat.data.copy() for f in terms.values()]


@given(st.tuples(st.floats(0.1, 3), st.floats(0.1, 3)).map(np.array))
def test_the_terms_add_up_to_the_form(theta):
    (symbols, form, _), (factors, terms) = symbolic(), assembled_terms()
    symbols.set_parameters(theta)
    np.testing.assert_allclose(factors(theta) @ terms, assemble(form).dat.data, rtol=1e-9)


def test_terms_that_do_not_split_are_named():
    symbols, _, forms = symbolic()
    for form in forms:
        separate = Separator(symbols.index)
        terms, rest = separate(form)
        assert not terms and rest.equals(form) and "'k' meets a field" in separate.obstacle


def expressions(leaves):
    """Return a strategy for functions that build an expression from a dict of named `leaves`."""
    unary = [lambda p: p**2, lambda p: exp(p / (1 + p**2)), lambda p: 1 / (1 + abs(p)), sin]
    binary = [lambda p, q: p + q, lambda p, q: p - 2 * q, lambda p, q: p * q]

    def combined(parts):
        return (
            st.builds(lambda f, p: lambda s: f(p(s)), st.sampled_from(unary), parts)
            | st.builds(
                lambda f, p, q: lambda s: f(p(s), q(s)), st.sampled_from(binary), parts, parts
            )
            | st.builds(
                lambda n, p, q: lambda s: conditional(s[n] < 0.7, p(s), q(s)),
                *(st.sampled_from(leaves), parts, parts),
            )
        )

    names = st.sampled_from(leaves).map(lambda name: lambda symbols: symbols[name])
    return st.recursive(names, combined, max_leaves=8)


@given(expressions("abtucx"), st.integers(0, 1000))
def test_any_expression_is_the_sum_of_its_terms_and_its_rest(build, seed):
    symbols = symbolic()[0]
    V = FunctionSpace(symbols.real.mesh(), "CG", 1)
    named = dict(zip("abt", [*symbols.index, symbols.time], strict=True))
    named |= {name: Function(V) for name in "ucx"}
    a, b, t, u, c, _ = named.values()
    item = expand(build(named))
    terms, rest = Separator([a, b], unknowns=[u], known=[c], times=[t])(item)
    for monomial, term in terms.items():
        assert set(coefficients([product_of(monomial)])) <= {a, b, t}
        assert not {a, b} & set(coefficients([term])) and is_affine(term, [u])
        if u in coefficients([term]):
            assert t not in coefficients([expand(ufl.derivative(term, u, c))])
    numbers = np.random.default_rng(seed).uniform(0.2, 1.2, len(named))
    values = dict(zip(named.values(), map(ufl.as_ufl, numbers.tolist()), strict=True))
    whole = sum((product_of(monomial) * term for monomial, term in terms.items()), rest)
    found, expected = (float(ufl.replace(e, values)) for e in (whole, item))
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-9)


@cache
def rich_pair(in_time):
    """Parameters in the form, in moving boundary data, in the initial condition and in the QoI."""
    V = line(40)
    x = SpatialCoordinate(V.mesh())[0]

    def coarse(u, v, u_t=0):
        return (u_t * v + inner(grad(u), grad(v)) - v) * dx

    def fine(u, v, k, a, u_t=0, u_old=0, t=0.5):
        flux = k * (1 + u**2 / 2) * inner(grad(u), grad(v))
        return (
            (1 + a * u) * u_t * v + flux + a * u.dx(0) * v + exp(-a * t) * u_old * u * v - v
        ) * dx

    def unlagged(u, v, k, a, u_t, t):
        """Only a residual without `u_old` gets a scheme with stages."""
        return fine(u, v, k, a, u_t, u, t)

    def bcs(g, t=0.5):
        return DirichletBC(V, sin(g * t) + 0.1, 1)

    qoi = {"flux": lambda u, k: k * u.dx(0) * ds(1), "u": fg.PointValue([0.3, 0.8], lambda u: u**2)}
    if in_time:
        qoi["u"] = fg.AtTime([0.1, 0.33], qoi["u"])
    residual, theta = (unlagged, None) if in_time == "stages" else (fine, 0.7)
    return fg.ModelPair(
        fg.Model(coarse, V, bcs=DirichletBC(V, 0.3, 1), initial=0.3),
        fg.Model(residual, V, bcs=bcs, initial=lambda g: 0.1 + g * x / 3),
        qoi,
        time=fg.TimeGrid.from_times(np.linspace(0, 0.7, 13) ** 2, theta=theta) if in_time else None,
    )


RICH_PRIORS = {"k": lognorm(0.3), "a": uniform(0.2, 1), "g": norm(1, 0.2)}


def assert_close(found, expected, tolerance):
    for key in expected:
        np.testing.assert_allclose(found[key], expected[key], atol=tolerance, rtol=0)


@pytest.mark.parametrize("in_time", [False, True])
@pytest.mark.parametrize(
    ("estimator", "about"),
    [
        ("linearised", None),
        pytest.param("xi1", {"k": 1, "a": 0.5, "g": 1}, marks=pytest.mark.slow),
        pytest.param("corrected", None, marks=pytest.mark.slow),
        pytest.param("quadratic", None, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(
    ("reduce", "path", "tolerance"), [(False, "split", 1e-9), (True, "reduced", 1e-3)]
)
def test_each_path_agrees_near_and_far(reduce, path, tolerance, estimator, about, in_time):
    pair = rich_pair(in_time)
    calibration = fg.Calibration(
        pair, RICH_PRIORS, noise=0.1, estimator=estimator, about=about, reduce=reduce
    )
    rng = np.random.default_rng(0)
    for spread in (0.05, 0.2, 0.5, 1.0, 1.5):
        values = dict(zip("kag", np.exp(spread * rng.normal(size=3)) * [1, 0.6, 1], strict=True))
        expected = getattr(pair.estimate(values, about=about), estimator)
        assert_close(calibration.qoi_error(values), expected, tolerance)
    assert path_of(calibration) == path


@pytest.mark.parametrize(
    ("estimator", "reduce", "path", "tolerance"),
    [
        ("linearised", False, "split", 1e-9),
        ("linearised", True, "reduced", 1e-3),
        pytest.param("corrected", True, "reduced", 1e-3, marks=pytest.mark.slow),
        pytest.param("fine", True, "reduced", 1e-3, marks=pytest.mark.slow),
    ],
)
def test_a_scheme_with_several_stages(estimator, reduce, path, tolerance, both_solvers):
    pair, x = rich_pair("stages"), np.array([1.05, 0.6, 0.95])
    calibration = fg.Calibration(pair, RICH_PRIORS, noise=0.1, estimator=estimator, reduce=reduce)
    assert path_of(calibration) == path
    values, maps = dict(zip("kag", x, strict=True)), calibration._maps()
    fine = estimator == "fine"
    expected = pair.true_error(values) if fine else getattr(pair.estimate(values), estimator)
    before = calibration._counts.copy()
    assert_close(calibration.qoi_error(values), expected, tolerance)
    if reduce:
        rises = [maps.forward(x + h) - maps.forward(x - h) for h in 0.01 * np.eye(3)]
        slopes = np.array(rises) / 0.02
        found = maps.forward.differentiate(x).tangent(np.eye(3))
        np.testing.assert_allclose(found, slopes, atol=5e-3 * abs(slopes).max())
        assert calibration._counts.copy() == before


@pytest.mark.slow
def test_a_form_that_splits_in_part_has_exact_terms_and_a_rule():
    V = line(30)

    def fine(u, v, u_t, k, b):
        flux = k * (1 + u**2) * inner(grad(u), grad(v))
        return (u_t * v + flux - exp(b * u) * v) * dx(degree=3)

    models = [
        fg.Model(residual, V, bcs=DirichletBC(V, value, 1), initial=0.2)
        for residual, value in ((lambda u, v, u_t: fine(u, v, u_t, 1, 0), 0.2), (fine, 0.3))
    ]
    pair = fg.ModelPair(*models, mean, time=fg.TimeGrid(0.5, step=0.05))
    priors, values = {"k": lognorm(0.2), "b": norm(0.5, 0.2)}, {"k": 1.1, "b": 0.6}
    calibration = fg.Calibration(pair, priors, noise=0.05, estimator="corrected")
    first = calibration._maps().forward.parts[0].record["large"]["points"][0][1]["residual"]
    levels = 2 * (10 + 1)  # Two stages a step, and the first step is halved.
    assert first["rules"] and any(len(term["values"]) == levels for term in first["matrices"])
    before = calibration._counts.copy()
    assert calibration.qoi_error(values) == pytest.approx(pair.estimate(values).corrected, abs=5e-4)
    assert calibration._counts.copy() == before


@pytest.mark.parametrize(("origin", "path"), [(0, "split"), (1e4, "reassembled")])
def test_terms_are_refused_if_they_cancel_but_not_for_a_residual_of_zero(origin, path):
    V = line(10)
    V.mesh().coordinates.dat.data[:] += origin
    x = SpatialCoordinate(V.mesh())[0]

    def fine(u, v, x0):
        return ((1 + (x - x0) ** 2) * inner(grad(u), grad(v)) + u**2 * v - v) * dx

    pair, about, values = pair_on(V, fine), {"x0": origin + 0.5}, {"x0": origin + 0.6}
    priors = {"x0": norm(about["x0"], 0.1)}
    calibration = fg.Calibration(pair, priors, noise=0.01, about=about, reduce=False, **PAPER)
    assert path_of(calibration) == path
    expected = pair.estimate(values, about=about).linearised
    assert calibration.qoi_error(values) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("in_time", [False, True, "stages"])
def test_split_adjoints_equal_those_of_the_forms(in_time, by_firedrake):
    full = (
        fg.Calibration(
            rich_pair.__wrapped__(in_time), RICH_PRIORS, noise=0.1, reduce=False, **PAPER
        )
        ._maps()
        .full.parts[0]
    )
    x = np.array([0.8, 0.5, 1.2])
    with full.bound.working():
        split, expected = (
            full.expansion(x),
            Expansion(full.bound.problem, full.bound.mu(x)).adjoint,
        )
        found = split.linearisation.solve_adjoint(
            split.qoi_jacobian.toarray().reshape(expected.shape)
        )
    np.testing.assert_allclose(found, expected, atol=1e-8 * abs(expected).max())


def test_the_memory_budget_bounds_the_stored_matrices_and_changes_no_bit(by_firedrake):
    values, results, sizes = {"k": 0.9, "a": 0.5, "g": 1.1}, [], []
    pair = rich_pair.__wrapped__(True)  # The shared one may have been compiled.
    for memory in (0, 10_000, 1e9):
        calibration = fg.Calibration(
            pair, RICH_PRIORS, noise=0.1, memory=memory, reduce=False, **PAPER
        )
        results.append(calibration.qoi_error(values))
        stored = calibration._maps().full.parts[0].centres[0]._kept
        sizes.append(sum(matrix.nbytes for matrix, cost in stored.values() if cost))
    np.testing.assert_equal(results[:2], results[1:])
    assert sizes[0] == 0 < sizes[1] <= 10_000 < sizes[2]


def exponential(u, v, k, beta):
    return (k * exp(beta * u) * inner(grad(u), grad(v)) - v) * dx


@pytest.mark.parametrize(
    ("options", "path", "reason"),
    [
        (
            {"priors": {"k": lognorm(0.3), "beta": norm()}, "reduce": False},
            "reassembled",
            "'beta' meets a field inside Exp",
        ),
        ({"values": {"beta": 0.5}}, "reduced", "projected exactly"),
        ({"values": {"beta": 0.5}, "estimator": "xi2"}, "reassembled", "coarse adjoint"),
        (
            {"values": {"beta": 0.5}, "estimator": "fine", "reduce": False},
            "fine",
            "solves the fine model",
        ),
        ({"values": {"beta": 0.5}, "reduce": False}, "split", "reduce=False"),
    ],
)
def test_the_result_says_which_path_ran_and_why(options, path, reason):
    pair, values = pair_on(line(), exponential), {"k": 1.2, "beta": 0.5}
    calibration = fg.Calibration(
        pair, **{"priors": {"k": lognorm(0.3)}, "noise": 0.01} | PAPER | options
    )
    attrs = quick_sample(calibration, 5, tune=5).attrs
    expected = (
        pair.true_error(values)
        if path == "fine"
        else getattr(pair.estimate(values), attrs["estimator"])
    )
    assert attrs["evaluation_path"] == path
    assert reason in attrs["evaluation_reason"]
    assert calibration.qoi_error(values) == pytest.approx(expected, abs=1e-4)
    assert (attrs["fine_solves"] > 0) == (path == "fine")


def test_earlier_calls_do_not_change_a_seeded_run():
    def calibration():
        return fg.Calibration(
            pair_on(line(30)), {"k": lognorm(0.3), "a": lognorm(0.5)}, noise=0.003
        )

    used = calibration()
    before = used.qoi_error({"k": 1.0, "a": 1.0})
    used.qoi_error({"k": 0.01, "a": 300})
    used.find_map()
    other = quick_sample(used, seed=4)
    expected = flat(quick_sample(calibration()))
    assert np.array_equal(flat(quick_sample(used)), expected)
    assert not np.array_equal(flat(other), expected)
    assert used.qoi_error({"k": 1.0, "a": 1.0}) == before


def test_the_basis_is_trained_far_out_in_the_priors_tail():
    pair, truth = pair_on(line(60), qoi=fg.PointValue([0.1, 0.5])), {"k": 0.02, "a": 30}
    estimate = pair.estimate(truth)
    priors = {"k": lognorm(0.4), "a": lognorm(0.4)}
    calibration = fg.Calibration(
        pair, priors, noise=1e-4, data=estimate.coarse + estimate.linearised, **PAPER
    )
    idata, solves = quick_sample(calibration, 100), calibration._counts["linearised"]
    for k, a in flat(idata)[::40]:
        values = {"k": k, "a": a}
        assert k == pytest.approx(0.02, rel=0.1)
        assert calibration.qoi_error(values) == pytest.approx(
            pair.estimate(values).linearised, abs=1e-6
        )
    assert calibration._counts["linearised"] == solves


@pytest.mark.slow
def test_advection_that_hardly_reduces_stays_within_tolerance():
    V = FunctionSpace(UnitSquareMesh(24, 24), "CG", 1)
    y = SpatialCoordinate(V.mesh())[1]

    def advection(u, v, slope):
        wind = as_vector([1, slope])
        return (
            1e-4 * inner(grad(u), grad(v)) + dot(wind, grad(u)) * (v + 0.01 * dot(wind, grad(v)))
        ) * dx

    bc = DirichletBC(V, exp(-200 * (y - 0.5) ** 2), (1, 3, 4))
    models = fg.Model(laplace, V, bcs=bc), fg.Model(advection, V, bcs=bc)
    pair = fg.ModelPair(*models, fg.PointValue([[0.9, 0.2], [0.9, 0.7]]))
    calibration = fg.Calibration(pair, {"slope": norm(0, 0.5)}, noise=0.5, **PAPER)
    for slope in np.linspace(-2, 2, 25):
        expected = pair.estimate({"slope": slope}).linearised
        assert calibration.qoi_error({"slope": slope}) == pytest.approx(expected, abs=0.005)


def test_a_changed_function_of_the_users_is_noticed():
    V = line()
    source = Function(V).assign(1.0)
    pair = pair_on(V, lambda u, v, k: reaction(u, v, k) - source * v * dx, mean)
    calibration = fg.Calibration(pair, {"k": lognorm(0.3)}, noise=0.01)
    before = calibration.qoi_error({"k": 1.5})
    source.assign(2.0)
    assert calibration.qoi_error({"k": 1.5}) == pytest.approx(
        pair.estimate({"k": 1.5}).linearised, abs=1e-4
    )
    assert calibration.qoi_error({"k": 1.5}) > before + 0.01
