"""Whole runs on sharp fronts, which do not reduce, against as many plain solves as steps."""

import numpy as np
from common import draws_of, per_call, plain_newton, report, timed
from firedrake import (
    DirichletBC,
    FunctionSpace,
    SpatialCoordinate,
    UnitIntervalMesh,
    conditional,
    dx,
    exp,
    grad,
    inner,
    tanh,
)
from scipy.stats import norm, uniform

import firedrake_goal as fg

V = FunctionSpace(UnitIntervalMesh(600), "CG", 1)
x = SpatialCoordinate(V.mesh())[0]


def travelling(u, v, u_t, p):
    reaction = exp(p * u / 9 + 5.2) * u * (1 - u)
    return (u_t * v + 1e-3 * inner(grad(u), grad(v)) - reaction * v) * dx(degree=2)


def standing(u, v, p):
    return (1e-6 * inner(grad(u), grad(v)) + (u + u**3 - tanh(500 * (x - p))) * v) * dx(degree=4)


sensors = fg.PointValue(np.linspace(0.3, 0.9, 25))
start, wall, grid = (
    conditional(x < 0.05, 1, 0),
    DirichletBC(V, -0.68, 1),
    fg.TimeGrid(1, step=0.004),
)
# Each of our steps has two stages, so the plain solver takes two steps of backward Euler for it.
CASES = {
    "a travelling front": (
        fg.ForwardModel(
            fg.Model(travelling, V, initial=start), fg.AtTime([0.5, 1], sensors), time=grid
        ),
        plain_newton(travelling, V, [], lambda u: u * dx, "p", np.linspace(0, 1, 501), start),
        (norm(1, 0.1), 0.01, 25),
    ),
    "a standing front anywhere": (
        fg.ForwardModel(fg.Model(standing, V, bcs=wall), sensors),
        plain_newton(standing, V, wall, lambda u: u * dx, "p"),
        (uniform(0.1, 0.8), 3.0, 500),
    ),
}
for name, (forward, plain, (prior, noise, steps)) in CASES.items():
    options = {"noise": noise, "data": forward({"p": prior.median()})}

    def run(steps, forward=forward, prior=prior, options=options, **more):
        calibration = fg.Calibration(forward, {"p": prior}, **options, **more)
        return calibration.sample(steps, tune=steps, seed=0, progress=False)

    run(1)  # Compiles the kernels.
    idata, seconds = timed(lambda steps=steps: run(steps))
    unreduced = timed(lambda steps=steps: run(steps, reduce=False))[1]
    each = per_call(plain, draws_of(idata, 7))
    report(f"{name}: plain", f"{1e3 * each:.3g} ms")
    report(
        f"  {8 * steps:,} steps on the path {idata.attrs['evaluation_path']!r}", f"{seconds:.2f} s"
    )
    report("  against plain", f"{8 * steps * each / seconds:.0f} times", "at least 25")
    report("  time against reduce=False", f"{seconds / unreduced:.2f}", "at most 1.3")
