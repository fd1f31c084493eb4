"""Full solves and gradients of small models, against plain Firedrake with a reused solver."""

import sys

import numpy as np
from common import LU, in_turns, report
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_vector,
    assemble,
    div,
    dx,
    exp,
    grad,
    inner,
    sin,
    split,
)
from scipy.stats import lognorm

import firedrake_goal as fg

STEPS = 50


def column(u, v, u_t, k):
    return (u_t * v + 0.01 * k * u.dx(0) * v.dx(0) + u.dx(0) * v) * dx


def front(u, v, u_t, k):
    return (u_t * v + 1e-3 * u.dx(0) * v.dx(0) - 10 * exp(k * u / 9) * u * (1 - u) * v) * dx(
        degree=2
    )


def conduction(u, v, k):
    return (k * (1 + u**2) * inner(grad(u), grad(v)) - 10 * v) * dx


def heating(u, v, u_t, k):
    return u_t * v * dx + conduction(u, v, 0.1 * k)


def poisson(u, v, k):
    return (k * inner(grad(u), grad(v)) - v) * dx


def channel(w, z, k):
    (u, p), (v, q) = split(w), split(z)
    force = as_vector([sin(6 * SpatialCoordinate(w.ufl_domain())[1]), 0])
    viscous = 0.02 * k * inner(grad(u), grad(v))
    return (viscous + inner(grad(u) * u - force, v) - p * div(v) - q * div(u)) * dx


def line(size):
    return FunctionSpace(UnitIntervalMesh(size - 1), "CG", 1)


def square(cells, degree=1):
    return FunctionSpace(UnitSquareMesh(cells, cells), "CG", degree)


def taylor_hood(cells):
    mesh = UnitSquareMesh(cells, cells)
    return VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)


CASES = [
    ("a tracer in a column", column, line(2000), 1, 30),
    ("a tracer in a column", column, line(200), 1, 30),
    ("a travelling front", front, line(2000), 1, 30),
    ("a travelling front", front, line(200), 1, 30),
    ("steady conduction, 1-D", conduction, line(2000), 0, 30),
    ("steady conduction, 1-D", conduction, line(200), 0, 30),
    ("Poisson, 1-D", poisson, line(2000), 0, 30),
    ("steady conduction, 2-D", conduction, square(43), 0, 5),
    ("steady conduction, 2-D, P2", conduction, square(21, 2), 0, 5),
    ("conduction in time, 2-D", heating, square(43), 0, 5),
    ("Poisson, 2-D", poisson, square(43), 0, 5),
    ("Navier–Stokes, 2-D", channel, taylor_hood(14), 0, 5),
]


def measured(u):
    return inner(u, u) * dx


def plain(residual, V, bcs, in_time, from_zero):
    """Return the QoI by backward Euler, or by Newton's method from zero or the last solution."""
    u, old, v, k = Function(V), Function(V), TestFunction(V), Constant(1)
    form = residual(u, v, (u - old) * STEPS, k) if in_time else residual(u, v, k)
    options = {"snes_type": "ksponly"} if residual in (column, poisson) else {}
    options |= LU | ({"pc_factor_mat_solver_type": "mumps"} if len(V) > 1 else {})
    problem = NonlinearVariationalProblem(form, u, bcs)
    solver, output = NonlinearVariationalSolver(problem, solver_parameters=options), measured(u)

    def qoi(x):
        k.assign(x[0])
        if from_zero:
            u.zero()
        for _ in range(STEPS if in_time else 1):
            if in_time:
                old.assign(u)
            solver.solve()
        return assemble(output)

    return qoi


points = np.exp(0.1 * np.random.default_rng(0).standard_normal((7, 20, 1)))
for name, residual, V, inflow, target in CASES:
    if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
        continue
    in_time = "u_t" in residual.__code__.co_varnames
    bcs = [DirichletBC(V.sub(0), 0, (1, 3, 4)) if len(V) > 1 else DirichletBC(V, inflow, 1)]
    model = fg.Model(residual, V, bcs=bcs, initial=0 if in_time else None)
    grid = fg.TimeGrid(1, step=1 / STEPS, theta=1) if in_time else None
    forward = fg.ForwardModel(model, measured, time=grid)
    calibration = fg.Calibration(forward, {"k": lognorm(1)}, noise=1, data=1, reduce=False)
    ours = calibration._current().maps().forward
    cold, warm = (plain(residual, V, bcs, in_time, from_zero) for from_zero in (True, in_time))
    calls = [cold, warm, ours, lambda x, ours=ours: ours.differentiate(x).adjoint(np.ones((1, 1)))]
    calls.append(lambda x, forward=forward: forward({"k": x[0]}))
    # In batches, since a sampler's calls follow each other and find the processor's cache warm.
    batches = points[:, : 2 if in_time else None]
    slow, again, *fast = in_turns([lambda xs, f=f: list(map(f, xs)) for f in calls], batches)
    report(f"{name}, {V.dim():,} unknowns: plain", f"{1e3 * slow / batches.shape[1]:.3g} ms")
    report("  a solve, as a sampler calls it", f"{slow / fast[0]:.1f} times", f"at least {target}")
    report("  against plain from its last solution", f"{again / fast[0]:.1f} times")
    report("  with its gradient", f"{slow / fast[1]:.1f} times", "at least 10" * (target > 10))
    report("  `forward(values)`", f"{slow / fast[2]:.1f} times")
    error = abs(ours(points[0, 0])[0] / cold(points[0, 0]) - 1)
    report("  relative difference", f"{error:.0e}", "at most 1e-9")
