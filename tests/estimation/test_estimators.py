"""The estimators against reference values, their orders and their identities."""

from functools import cache

import firedrake.adjoint
import numpy as np
import paper
import pyadjoint
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitCubeMesh,
    UnitSquareMesh,
    assemble,
    ds,
    dx,
    exp,
    grad,
    inner,
    sin,
    solve,
)
from helpers import ESTIMATORS, line, mean, pair_on, plain_solve
from hypothesis import given
from hypothesis import strategies as st

import firedrake_goal as fg
from firedrake_goal.fem.solvers.linearisation import Linearisation

CASES = {"quasilinear": paper.QUASILINEAR, "tumour": paper.TUMOUR}


@cache
def paper_pair(name):
    return getattr(paper, name)()


@pytest.mark.parametrize("name", CASES)
def test_reference_values(name):
    pair, case = paper_pair(name), CASES[name]
    assert pair.true_error(case["values"]) == pytest.approx(case["error"], abs=1e-7)
    for errors in case.keys() & {"first-order", "second-order", "exact"}:
        estimate = pair.estimate(case["values"], errors=errors)
        assert estimate.coarse == pytest.approx(case["coarse"], abs=1e-7)
        found = {estimator: getattr(estimate, estimator) for estimator in case[errors]}
        assert found == pytest.approx(case[errors], abs=1e-7)


@cache
def nearing_pair(in_time):
    """B = B₀ + δ·ΔB, with a nonlinear coarse model and a nonlinear QoI."""
    V = line(10)

    def coarse(u, v, u_t=0):
        return ((1 + u**2) * (u_t * v + inner(grad(u), grad(v))) - 4 * v) * dx

    def fine(u, v, delta, u_t=0, u_old=0):
        return coarse(u, v, u_t) + delta * (exp(u) + u_old**2) * v * dx

    def qoi(u):
        return u**3 * dx + u**2 * ds(2)

    options = {"bcs": DirichletBC(V, 0.5, 1), "initial": 0.5}
    models = fg.Model(coarse, V, **options), fg.Model(fine, V, **options)
    if not in_time:
        return fg.ModelPair(*models, qoi)
    time = fg.TimeGrid.from_times([0, 0.1, 0.25, 0.3, 0.5], theta=0.7)
    return fg.ModelPair(*models, fg.AtTime(0.4, qoi) + fg.TimeAverage(0.05, 0.3, qoi), time=time)


@pytest.mark.parametrize("in_time", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("errors", ["first-order", "second-order", "exact"])
def test_orders(errors, in_time):
    pair, misses = nearing_pair(in_time), []
    # With less, a miss of third order comes near the tolerance of Newton's method.
    for delta in (0.008, 0.004):
        estimate, truth = (
            pair.estimate({"delta": delta}, errors=errors),
            pair.true_error({"delta": delta}),
        )
        misses.append([getattr(estimate, name) - truth for name in ESTIMATORS])
    orders = dict(zip(ESTIMATORS, np.log2(np.divide(*misses)), strict=True))
    third = {"corrected"} | (
        set() if errors == "first-order" else {"quadratic", "symmetric", "xi2"}
    )
    assert orders == pytest.approx(
        {name: 3 if name in third else 2 for name in ESTIMATORS}, abs=0.1
    )


@pytest.mark.parametrize("in_time", [False, pytest.param(True, marks=pytest.mark.slow)])
@given(delta=st.floats(-0.2, 1))
def test_first_order_identities_hold_to_round_off(in_time, delta):
    estimate = nearing_pair(in_time).estimate({"delta": delta})
    assert estimate.xi1 == pytest.approx(estimate.linearised, abs=1e-11)
    assert estimate.symmetric == pytest.approx(estimate.linearised, abs=1e-11)
    assert estimate.xi2_published - estimate.xi2 == pytest.approx(
        estimate.xi2 - estimate.xi1, abs=1e-11
    )


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["first-order", "second-order", "exact"])
@pytest.mark.parametrize(
    "mesh", [lambda: UnitSquareMesh(3, 3, quadrilateral=True), lambda: UnitCubeMesh(2, 2, 2)]
)
def test_a_linear_fine_model_is_estimated_exactly(mesh, errors):
    V = FunctionSpace(mesh(), "CG", 1)
    x = SpatialCoordinate(V.mesh())

    def coarse(u, v):
        return (inner(grad(u), grad(v)) + u**3 * v - v) * dx

    def fine(u, v, k=3.0):
        return (k * inner(grad(u), grad(v)) + u.dx(0) * v - v) * dx + u * v * ds(2)

    def qoi(u):
        return u * dx + u.dx(0) * ds(1)

    bcs = DirichletBC(V, 1 + x[1], 1), DirichletBC(V, 2 * x[1], 1)
    pair = fg.ModelPair(fg.Model(coarse, V, bcs=bcs[0]), fg.Model(fine, V, bcs=bcs[1]), qoi)
    truth = assemble(qoi(plain_solve(fine, V, bcs[1])) - qoi(plain_solve(coarse, V, bcs[0])))
    estimate = pair.estimate(errors=errors)
    assert pair.true_error() == pytest.approx(truth, rel=1e-9)
    assert [getattr(estimate, name) for name in ESTIMATORS[1:]] == pytest.approx(
        [truth] * 7, rel=1e-9
    )
    assert abs(estimate.residual - truth) > 1e-3


@pytest.mark.slow
def test_adjoints_equal_those_of_firedrakes_own_tape():
    V = line(6)
    bc, x = DirichletBC(V, 0, 1), SpatialCoordinate(V.mesh())[0]

    def residual(u, v, u_t, k=1.0):
        return (u_t * v + k * (1 + u**2) * inner(grad(u), grad(v)) - v) * dx(degree=4)

    with pyadjoint.set_working_tape() as tape:
        firedrake.adjoint.continue_annotation()
        u, old = Function(V).interpolate(sin(x)), Function(V)
        for _ in range(3):
            old.assign(u)
            form = residual(u, TestFunction(V), (u - old) / 0.1)
            solve(form == 0, u, bcs=bc, solver_parameters={"snes_rtol": 1e-13})
        total = assemble(u**2 * dx)
        pyadjoint.pause_annotation()
        total.block_variable.adj_value = 1.0
        tape.evaluate_adj()
    expected = [
        block.adj_sol.dat.data_ro for block in tape.get_blocks() if hasattr(block, "adj_sol")
    ]

    model = fg.Model(residual, V, bcs=bc, initial=sin(x))
    pair = fg.ModelPair(model, model, lambda u: u**2 * dx, time=fg.TimeGrid(0.3, step=0.1, theta=1))
    found = [p.dat.data_ro for p in pair.estimate().p0[1:]]
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_fields_add_up_to_the_fine_solution_and_adjoint():
    V = line()
    exact = pair_on(V).estimate({"k": 0.2}, errors="exact")
    there = pair_on(V).estimate({"k": 0.5}, about={"k": 0.2})
    for sum_of, expected in ((exact.u0 + exact.e, there.u0), (exact.p0 + exact.eps, there.p0)):
        np.testing.assert_allclose(
            Function(V).assign(sum_of).dat.data, expected.dat.data, atol=1e-10
        )


@pytest.mark.slow
def test_expanding_about_a_fine_solution_keeps_the_orders():
    pair, misses = nearing_pair(True), []
    for delta in (0.508, 0.504):
        estimate = pair.estimate({"delta": delta}, about={"delta": 0.5})
        misses.append(
            [getattr(estimate, name) - pair.true_error({"delta": delta}) for name in ESTIMATORS]
        )
    assert np.log2(np.divide(*misses)) == pytest.approx([2] * 7 + [3], abs=0.1)
    assert estimate.coarse == pair.estimate({"delta": 0}).coarse


def test_a_second_order_equation_without_a_root_raises():
    def fine(u, v, c):
        return (exp(u) - c) * v * dx

    V = line(2)
    pair = fg.ModelPair(fg.Model(lambda u, v: u * v * dx, V), fg.Model(fine, V), mean)
    assert pair.true_error({"c": 0.1}) == pytest.approx(np.log(0.1))
    with pytest.raises(fg.ModelError, match="second-order.*no root"):
        _ = pair.estimate({"c": 0.1}, errors="second-order").linearised


def test_the_table_lists_every_estimator_and_flags_a_large_next_term():
    sound = paper_pair("quasilinear").estimate(paper.QUASILINEAR["values"])
    for text in (str(sound), sound._repr_html_()):
        assert all(name in text for name in ESTIMATORS)
        assert "-0.21271666" in text
        assert "unreliable" not in text
    assert sound._repr_html_().startswith("<table>")
    assert "unreliable" in str(paper.tumour(10, 0.05).estimate(paper.TUMOUR["values"]))


def test_the_table_names_the_key_whose_next_term_is_large():
    pair = pair_on(line(), qoi={"mean": mean, "cube": lambda u: u**3 * dx})
    assert "large for 'cube' (100% of the first)" in str(pair.estimate({"k": 0.5, "a": 0}))


def test_an_estimate_is_not_changed_by_later_calls_or_later_data():
    V, source = line(), Constant(1.0)

    def fine(u, v, k):
        return (k * inner(grad(u), grad(v)) - source * v) * dx

    pair = pair_on(V, fine)
    early = pair.estimate({"k": 2})
    early.e.assign(7)
    source.assign(4.0)
    late = pair.estimate({"k": 2})
    assert late.linearised == pytest.approx(late.coarse)
    assert early.linearised == pytest.approx(-early.coarse / 2)
    assert float(source) == 4.0


@pytest.mark.parametrize("about", [None, {"k": 0.6}])
def test_the_table_solves_adjoints_only_for_the_entries_that_it_shows(
    about, monkeypatch, by_firedrake
):
    pair, counts, solve = (
        pair_on(line(), qoi=fg.PointValue(np.linspace(0.1, 0.9, 40))),
        [],
        Linearisation.solve_adjoint,
    )
    monkeypatch.setattr(
        Linearisation, "solve_adjoint", lambda *args: counts.append(len(args[1])) or solve(*args)
    )
    estimate = pair.estimate({"k": 0.5}, about=about)
    table = str(estimate)
    assert counts == [6, 6]
    for name in ESTIMATORS:
        assert f"{getattr(estimate, name)[5]:.8g}" in table
    assert str(estimate) == table
