"""Newton's method with the user's Krylov method, which keeps its preconditioner."""

from functools import cache

import numpy as np
import pytest
from firedrake import (
    AssembledPC,
    DirichletBC,
    FunctionSpace,
    MeshHierarchy,
    UnitSquareMesh,
    conditional,
    dx,
    exp,
    grad,
    inner,
)
from scipy.stats import lognorm, norm

import firedrake_goal as fg

PRIORS = {"k": lognorm(1), "b": norm(0, 1)}
POINTS = np.array([[1.3, 0.4], [0.4, 0.8], [30.0, -1.0]])


class Counted(AssembledPC):
    """Counts how often it is made."""

    made = 0

    def setUp(self, pc):
        Counted.made += 1
        super().setUp(pc)


COUNTED = {
    "mat_type": "matfree",
    "ksp_type": "gmres",
    "pc_type": "python",
    "pc_python_type": f"{__name__}.Counted",
    "assembled_pc_type": "lu",
}


@cache
def space():
    return FunctionSpace(MeshHierarchy(UnitSquareMesh(6, 6), 2)[-1], "CG", 1)


def conduction(u, v, k, b):
    return (k * exp(b * u) * inner(grad(u), grad(v)) - 10 * v) * dx(degree=2)


def forward(options, residual=conduction):
    bcs = DirichletBC(space(), 0, "on_boundary")
    model = fg.Model(residual, space(), bcs=bcs, solver_parameters=options)
    return fg.ForwardModel(model, lambda u: u * dx)


def full_map(options, residual=conduction):
    model = forward(options, residual)
    return fg.Calibration(model, PRIORS, noise=1, data=0, reduce=False).qoi


def at(function, points):
    return [float(function({"k": k, "b": b})) for k, b in points]


@pytest.mark.slow
@pytest.mark.parametrize("preconditioner", ["gamg", "mg", "ilu"])
def test_a_solve_is_accurate_and_does_not_depend_on_those_before(preconditioner):
    options = {"ksp_type": "gmres", "pc_type": preconditioner}
    found = at(full_map(options), POINTS)
    assert found == pytest.approx(at(forward(None), POINTS), rel=1e-9)
    assert found == at(full_map(options), POINTS[::-1])[::-1]


@pytest.mark.slow
def test_one_preconditioner_serves_until_it_is_far_off():
    def contrast(u, v, k, b):
        x = u.ufl_function_space().mesh().coordinates
        return conduction(u, v, conditional(x[0] < 0.3, 1, k ** (x[0] + x[1])), b)

    qoi, exact = full_map(COUNTED, contrast), forward(None, contrast)
    near, far, Counted.made = [[1.2, 0.3], [0.8, 0.5]], [[1e4, 0.3]], 0
    assert (found := at(qoi, near)) == pytest.approx(at(exact, near), rel=1e-9)
    assert Counted.made == 1
    assert at(qoi, far) == pytest.approx(at(exact, far), rel=1e-9)
    assert Counted.made > 1
    assert at(qoi, near) == found


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"ksp_atol": 1e-8}, {"ksp_type": "richardson"}, {"ksp_error_if_not_converged": True}],
)
def test_no_krylov_option_changes_the_answer_in_large_units(options):
    def stiff(u, v, k, b):
        x = u.ufl_function_space().mesh().coordinates
        return 1e10 * conduction(u, v, conditional(x[0] < 0.3, 1, k ** (x[0] + x[1])), b)

    points = [[5, 0.4], [0.05, 0.1], [1e4, 0.3]]
    qoi = full_map({"ksp_type": "gmres", "pc_type": "gamg"} | options, stiff)
    assert at(qoi, points) == pytest.approx(at(forward(None, stiff), points), rel=1e-7)
