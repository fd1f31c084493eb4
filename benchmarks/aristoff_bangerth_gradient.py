"""The value and gradient of the Aristoff–Bangerth benchmark, against Firedrake with pyadjoint."""

import numpy as np
from common import LU, field_cases, in_turns, report
from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    LinearVariationalProblem,
    LinearVariationalSolver,
    TestFunction,
    TrialFunction,
    UnitSquareMesh,
    VertexOnlyMesh,
    assemble,
    dx,
    grad,
    inner,
    interpolate,
)
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation


def taped_misfit():
    """Return the gradient of the misfit in theta, from a tape with one DG0 control."""
    mesh = UnitSquareMesh(32, 32, quadrilateral=True)
    V, cells = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    numbers = sum(k * block for k, block in enumerate(field_cases.blocks(mesh)))
    block = np.rint(Function(cells).interpolate(numbers).dat.data_ro).astype(int)
    cloud = VertexOnlyMesh(mesh, field_cases.READINGS)
    sensors, given = FunctionSpace(cloud, "DG", 0), FunctionSpace(cloud.input_ordering, "DG", 0)
    readings = Function(given, val=np.array(field_cases.ARISTOFF_BANGERTH["data"]))
    data = assemble(interpolate(readings, sensors))
    a, u, v = Function(cells).assign(1), Function(V), TestFunction(V)
    problem = LinearVariationalProblem(
        a * inner(grad(TrialFunction(V)), grad(v)) * dx(degree=2),
        10 * v * dx,
        u,
        DirichletBC(V, 0, "on_boundary"),
    )
    continue_annotation()
    LinearVariationalSolver(problem, solver_parameters=LU).solve()
    misfit = assemble((assemble(interpolate(u, sensors)) - data) ** 2 / (2 * 0.05**2) * dx)
    functional, moved = ReducedFunctional(misfit, Control(a)), Function(cells)
    pause_annotation()

    def gradient(theta):
        moved.dat.data[:] = theta[block]
        functional(moved)
        return np.bincount(block, functional.derivative().dat.data_ro)

    return gradient


calibration, plain = field_cases.aristoff_bangerth_calibration(), taped_misfit()
forward, data = calibration._current().maps().forward, field_cases.ARISTOFF_BANGERTH["data"]


def ours(theta):
    derivative = forward.differentiate(theta)
    return derivative.adjoint((derivative.predictions - data)[None] / 0.05**2)[0]


def public(theta):
    return calibration.log_density(theta), calibration.log_density_gradient(theta)


batches = np.exp(np.random.default_rng(0).standard_normal((10, 20, 64)))
# In batches, since a sampler's calls follow each other and find the processor's cache warm.
functions = [lambda batch, f=f: [f(theta) for theta in batch] for f in (plain, ours, public)]
taped, *seconds = in_turns(functions, batches) / 20
report("value and gradient by Firedrake with pyadjoint", f"{1e3 * taped:.1f} ms")
for what, own in zip(("of the forward map", "of `log_density`"), seconds, strict=True):
    report(f"value and gradient {what}", f"{1e3 * own:.2f} ms")
    report("  against pyadjoint", f"{taped / own:.0f} times", "at least 15")
error = max(abs(ours(theta) - plain(theta)).max() / abs(plain(theta)).max() for theta in batches[0])
report("largest relative difference of the gradients", f"{error:.0e}", "at most 1e-9")


def report_pair(what, alone, of_pair, size=20):
    functions = [lambda batch, f=f: [f(theta) for theta in batch] for f in (alone, of_pair)]
    first, second = in_turns(functions, batches[:, :size]) / size
    report(f"as the fine model of a pair, {what}", f"{1e3 * second:.2f} ms")
    report("  against the model alone", f"{second / first:.2f}", "at most 2")


for estimator in ("auto", "linearised", "corrected"):
    paired = field_cases.aristoff_bangerth_calibration(as_pair=True, estimator=estimator)
    report_pair(
        f"with {estimator!r}", calibration.log_density_gradient, paired.log_density_gradient
    )
models = [field_cases.aristoff_bangerth(as_pair=own, qoi=lambda u: u * dx) for own in (False, True)]
report_pair("by `gradient`", *(lambda t, m=m: m.gradient({"theta": t}) for m in models), size=2)
