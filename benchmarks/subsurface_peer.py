"""hIPPYlib's answer to the subsurface problem. `subsurface.py` runs this in hIPPYlib's environment.

Its arguments are the number of cells along a side, and the file for the results.
"""

import json
import sys
import time
from pathlib import Path

import dolfin
import hippylib
import numpy as np

CASE = json.loads((Path(__file__).parents[1] / "tests/data/subsurface.json").read_text())
dolfin.set_log_active(False)


def darcy(u, m, v):
    flux = dolfin.exp(m) * dolfin.grad(u)
    # hIPPYlib needs a right-hand side, even if that is zero.
    return (dolfin.inner(flux, dolfin.grad(v)) - dolfin.Constant(0) * v) * dolfin.dx(degree=4)


def inverse_problem(cells):
    mesh = dolfin.UnitSquareMesh(cells, cells, "right")
    heads, fields = (dolfin.FunctionSpace(mesh, "CG", degree) for degree in (2, 1))
    bcs = [
        dolfin.DirichletBC(heads, dolfin.Expression(value, degree=1), "near(x[1] * (1 - x[1]), 0)")
        for value in ("x[1]", "0")
    ]
    equation = hippylib.PDEVariationalProblem([heads, fields, heads], darcy, *bcs, True)
    coefficients = hippylib.BiLaplacianComputeCoefficients(CASE["sigma"] ** 2, CASE["length"], 2)
    prior = hippylib.BiLaplacianPrior(fields, *coefficients, robin_bc=True)
    sensors = hippylib.assemblePointwiseObservation(heads, np.array(CASE["points"]))
    readings = hippylib.DiscreteStateObservation(sensors)
    readings.d.set_local(np.array(CASE["data"]))
    readings.d.apply("")
    readings.noise_variance = CASE["noise"] ** 2
    return hippylib.Model(equation, prior, readings), fields


def laplace(cells):
    """Return the results, by the methods and the settings that hIPPYlib has by default."""
    start = time.process_time()
    model, fields = inverse_problem(cells)
    prior, settings = model.prior, hippylib.ReducedSpaceNewtonCG_ParameterList()
    settings["print_level"] = -1
    newton = hippylib.ReducedSpaceNewtonCG(model, settings)
    point = newton.solve([None, prior.mean.copy(), None])
    model.setPointForHessianEvaluations(point, gauss_newton_approx=True)
    # The Hessian's rank is the number of readings, so these need no oversampling.
    rank, field = len(CASE["data"]), point[hippylib.PARAMETER]
    probes = hippylib.MultiVector(field, rank)
    hippylib.parRandom.normal(1.0, probes)
    hessian = hippylib.ReducedHessian(model, misfit_only=True)
    eigenvalues, vectors = hippylib.doublePassG(hessian, prior.R, prior.Rsolver, probes, rank)
    without_variance = time.process_time() - start
    posterior = hippylib.GaussianLRPosterior(prior, eigenvalues, vectors, field)
    variance, *_ = posterior.pointwise_variance(method="Randomized", r=200)
    return {
        "seconds": time.process_time() - start,
        "without_variance": without_variance,
        "iterations": newton.it,
        "cost": newton.final_cost,
        "nodes": fields.tabulate_dof_coordinates(),
        "map": field.get_local(),
        "std": np.sqrt(variance.get_local()),
        "eigenvalues": eigenvalues,
    }


if __name__ == "__main__":
    laplace(16)  # Compiles the kernels.
    np.savez(sys.argv[2], **laplace(int(sys.argv[1])))
