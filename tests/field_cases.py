"""Two inverse problems for a coefficient field, for the tests and the benchmarks."""

import json
from pathlib import Path

import numpy as np
from firedrake import (
    And,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    VectorFunctionSpace,
    conditional,
    dx,
    exp,
    grad,
    inner,
)
from scipy.stats import lognorm, norm

import firedrake_goal as fg

#: The reference figures. Each names its source.
SUBSURFACE, ARISTOFF_BANGERTH = (
    json.loads((Path(__file__).parent / "data" / f"{name}.json").read_text())
    for name in ("subsurface", "aristoff_bangerth")
)


def darcy(u, v, m):
    return exp(m) * inner(grad(u), grad(v)) * dx(degree=4)


def subsurface(n=64, sensors=None, **mesh_options):
    """Return the forward model of −div(exp(m) ∇u) = 0, and the space of `m`.

    `sensors` is a number of random ones, or None for those of the reference.
    """
    mesh = UnitSquareMesh(n, n, diagonal="right", **mesh_options)
    V = FunctionSpace(mesh, "CG", 2)
    bc = DirichletBC(V, SpatialCoordinate(mesh)[1], (3, 4))
    points = SUBSURFACE["points"]
    if sensors is not None:
        points = np.random.default_rng(1).uniform(0.05, 0.95, (sensors, 2))
    forward = fg.ForwardModel(fg.Model(darcy, V, bcs=bc), fg.PointValue(points))
    return forward, FunctionSpace(mesh, "CG", 1)


def subsurface_calibration(n=64, sensors=None, boundary="robin", **options):
    """Return the calibration of `subsurface`. Random sensors read a smooth field, with noise.

    The reference figures are hIPPYlib's, and so is the default prior here.
    """
    forward, space = subsurface(n, sensors)
    sigma, length = SUBSURFACE["sigma"], SUBSURFACE["length"]
    prior = fg.Matern(space, sigma=sigma, length=length, boundary=boundary)
    noise, data = SUBSURFACE["noise"], SUBSURFACE["data"]
    if sensors is not None:
        x, y = SpatialCoordinate(space.mesh())
        truth = exp(-8 * (x - 0.3) ** 2 - 20 * (y - 0.2) ** 2) - 4 * x * (1 - y) * y - x * (1 - y)
        data = forward({"m": Function(space).interpolate(truth)})
        data = data + noise * np.random.default_rng(2).standard_normal(sensors)
    return fg.Calibration(forward, {"m": prior}, noise=noise, data=data, **options)


#: Where the benchmark of Aristoff and Bangerth reads u.
READINGS = [(i / 14, j / 14) for i in range(1, 14) for j in range(1, 14)]


def blocks(mesh):
    """Return the indicator of each of the 8 × 8 blocks, in the order of theta."""
    x, y = 8 * SpatialCoordinate(mesh)
    return [
        conditional(And(And(x >= i, x < i + 1), And(y >= j, y < j + 1)), 1.0, 0.0)
        for j in range(8)
        for i in range(8)
    ]


def aristoff_bangerth(written_with="indicators", as_pair=False, qoi=None):
    """Return the forward model of −div(a ∇u) = 10, where a is theta[k] in block k.

    It is written with "indicators" in DG0 or with "conditionals". With "logarithms", the parameter
    is ln theta. The coarse model of a pair has a = 1.
    """
    mesh = UnitSquareMesh(32, 32, quadrilateral=True)
    V = FunctionSpace(mesh, "CG", 1)
    indicators = blocks(mesh)
    if written_with in ("indicators", "logarithms"):
        cells = FunctionSpace(mesh, "DG", 0)
        x, y = (
            8
            * Function(VectorFunctionSpace(mesh, "DG", 0))
            .interpolate(SpatialCoordinate(mesh))
            .dat.data_ro.T
        )
        indicators = [Function(cells) for _ in range(64)]
        for k, indicator in enumerate(indicators):
            indicator.dat.data[:] = x // 1 + 8 * (y // 1) == k

    def poisson(u, v, theta):
        a = sum(theta[k] * indicator for k, indicator in enumerate(indicators))
        if written_with == "logarithms":
            a = exp(a)
        return (a * inner(grad(u), grad(v)) - 10 * v) * dx(degree=2)

    model = fg.Model(poisson, V, bcs=DirichletBC(V, 0, "on_boundary"))
    coarse = fg.Model(lambda u, v: (inner(grad(u), grad(v)) - 10 * v) * dx, V, bcs=model.bcs)
    qoi = qoi or fg.PointValue(READINGS)
    return fg.ModelPair(coarse, model, qoi) if as_pair else fg.ForwardModel(model, qoi)


def aristoff_bangerth_calibration(written_with="indicators", as_pair=False, **options):
    """Return the benchmark's calibration, in which ln theta ~ N(4, 2²)."""
    prior = norm(np.full(64, 4.0), 2)
    if written_with != "logarithms":
        prior = lognorm(np.full(64, 2.0), scale=np.exp(4))
    forward, data = aristoff_bangerth(written_with, as_pair), ARISTOFF_BANGERTH["data"]
    return fg.Calibration(forward, {"theta": prior}, noise=0.05, data=data, **options)
