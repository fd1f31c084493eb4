"""What a whole calibration of a large 3-D model costs, in plain solves and in their memory.

The arguments are a case and its cells along an edge. Without them, each case runs in a process of
its own, since the peak of memory never falls.
"""

import subprocess
import sys
from dataclasses import replace

import numpy as np
from common import cases, draws_of, peak_gigabytes, per_call, report, timed
from firedrake import (
    DirichletBC,
    FunctionSpace,
    Identity,
    SpatialCoordinate,
    UnitCubeMesh,
    VectorFunctionSpace,
    as_vector,
    derivative,
    det,
    dot,
    ds,
    dx,
    exp,
    grad,
    inner,
    ln,
    tr,
)
from scipy.stats import lognorm, norm

import firedrake_goal as fg

MULTIGRID = {"ksp_type": "gmres", "pc_type": "gamg"}


def heat(cells):
    V = FunctionSpace(UnitCubeMesh(cells, cells, cells), "CG", 1)
    x, y, z = SpatialCoordinate(V.mesh())
    source = 30 * exp(-10 * ((x - 0.6) ** 2 + (y - 0.4) ** 2 + (z - 0.5) ** 2))

    def conduction(u, v, k, b, h):
        inside = k * exp(b * u) * inner(grad(u), grad(v)) - source * v
        return inside * dx(degree=2) + h * u * v * ds(2)

    model = fg.Model(conduction, V, bcs=DirichletBC(V, 0, 1), solver_parameters=MULTIGRID)
    priors = {"k": lognorm(0.4), "b": norm(0.5, 0.3), "h": lognorm(0.5, scale=2)}
    truth = {"k": 1.2, "b": 0.7, "h": 1.5}
    return cases.Case(
        model, lambda u: [u * dx, u * ds(2), u * ds(3)], priors, truth, 0.01, lu=MULTIGRID
    )


def elasticity(cells):
    V = VectorFunctionSpace(UnitCubeMesh(cells, cells, cells), "CG", 1)

    def neo_hookean(u, v, mu, lam, load):
        F = Identity(3) + grad(u)
        energy = mu / 2 * tr(F.T * F) - mu * ln(det(F)) + lam / 2 * ln(det(F)) ** 2
        return derivative(energy * dx, u, v) - load * dot(as_vector([1, 0, 0.2]), v) * ds(2)

    model = fg.Model(neo_hookean, V, bcs=DirichletBC(V, 0, 1), solver_parameters=MULTIGRID)
    priors = {"mu": lognorm(0.3), "lam": lognorm(0.5, scale=2), "load": norm(0.3, 0.03)}
    truth = {"mu": 1.1, "lam": 1.6, "load": 0.32}
    return cases.Case(
        model,
        lambda u: [u[0] * ds(2), u[2] * ds(2), u[1] * ds(4)],
        priors,
        truth,
        0.002,
        lu=MULTIGRID,
    )


def heating(cells, steps=10):
    steady = heat(cells)
    V, bcs, residual = steady.model.space, steady.model.bcs, steady.model.residual

    def in_time(u, v, u_t, k, b, h):
        return u_t * v * dx + residual(u, v, k, b, h)

    model = fg.Model(in_time, V, bcs=bcs, initial=0, solver_parameters=MULTIGRID)
    time = fg.TimeGrid(0.3, step=0.3 / steps, theta=1)
    return replace(steady, model=model, time=time, weights={steps: 1.0})


CASES = {"heat": (heat, 40), "elasticity": (elasticity, 24), "heating": (heating, 24)}


def run(case, data, draws):
    calibration = fg.Calibration(case.forward(), case.priors, noise=case.noise, data=data)
    return calibration, calibration.sample(draws, seed=0, progress=False)


def readings(case):
    return case.plain()(case.truth) + case.noise * np.random.default_rng(0).standard_normal(3)


def measure(make, cells):
    case = make(cells)
    data, plain_memory = readings(case), peak_gigabytes()
    run(tiny := make(4), readings(tiny), 10)  # Compiles the kernels.
    (calibration, idata), seconds = timed(lambda: run(case, data, 1000))
    memory, points, plain = peak_gigabytes(), draws_of(idata, 5), case.plain()
    plain_seconds = per_call(plain, [case.truth, *points])
    error = max(abs(calibration.qoi(point) - plain(point)).max() for point in points[:2])
    report(f"{make.__name__}, {case.model.space.dim():,} unknowns: plain", f"{plain_seconds:.3g} s")
    report(f"  {idata.attrs['evaluation_reason']}"[:61], "")
    report("  a default run", f"{seconds:.0f} s")
    report("    in plain solves", f"{seconds / plain_seconds:.0f}", "at most 60")
    report("  full solves", f"{calibration._counts['fine']}")
    report("  peak memory", f"{memory:.2f} GB")
    report("    against a plain solve's", f"{memory / plain_memory:.2f} times", "at most 2")
    error = max(error / case.noise, idata.attrs["reduction_error"])
    report("  largest error, in noise", f"{error:.1g}", "at most 0.01")


if __name__ == "__main__":
    for name in CASES if len(sys.argv) == 1 else ():
        subprocess.run([sys.executable, __file__, name], check=True)
    if len(sys.argv) > 1:
        make, cells = CASES[sys.argv[1]]
        measure(make, int(sys.argv[2]) if len(sys.argv) > 2 else cells)
