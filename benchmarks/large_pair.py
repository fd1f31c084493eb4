"""A 3-D pair with 250,047 unknowns and an iterative solver. It runs on any number of ranks."""

from common import bulk_ess, paper, peak_gigabytes, report, timed
from firedrake import COMM_WORLD, DirichletBC, FunctionSpace, UnitCubeMesh, dx, grad, inner

import firedrake_goal as fg


def linear(u, v):
    return (0.25 * inner(grad(u), grad(v)) - 2.5 * v) * dx


def nonlinear(u, v, kappa, alpha):
    return (kappa * (1 + u**2) * inner(grad(u), grad(v)) + alpha * u * v - 2.5 * v) * dx


def calibrate(cells):
    V = FunctionSpace(UnitCubeMesh(cells, cells, cells), "CG", 1)
    options = {
        "bcs": DirichletBC(V, 0, "on_boundary"),
        "solver_parameters": {"ksp_type": "gmres", "pc_type": "gamg"},
    }
    pair = fg.ModelPair(
        fg.Model(linear, V, **options), fg.Model(nonlinear, V, **options), lambda u: u * dx
    )
    calibration = fg.Calibration(
        pair, paper.priors(paper.QUASILINEAR), noise=paper.NOISE, estimator="linearised"
    )
    return V.dim(), calibration, calibration.sample(4000, seed=0, progress=False)


calibrate(4)  # Compiles the kernels.
(unknowns, calibration, idata), seconds = timed(lambda: calibrate(62))
memory, verdict = COMM_WORLD.allreduce(peak_gigabytes()), calibration.verify(idata, 2)
if COMM_WORLD.rank == 0:
    report(
        f"{unknowns:,} unknowns on {COMM_WORLD.size} rank(s), 4 × 5,000 steps", f"{seconds:.0f} s"
    )
    report("  path", idata.attrs["evaluation_path"])
    report("  bulk effective samples", f"{bulk_ess(idata):.0f}")
    report("  RMS error against two fine solves, in noise", f"{verdict.rms:.3f}")
    report("  peak memory of all ranks", f"{memory:.2f} GB")
