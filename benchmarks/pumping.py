"""A whole default run of a pumping test, on 81 unknowns and 200 steps, in plain solves."""

import numpy as np
from common import LU, draws_of, per_call, plain_newton, report, timed
from firedrake import Constant, FunctionSpace, SpatialCoordinate, UnitIntervalMesh, ds, dx, pi
from scipy.stats import lognorm

import firedrake_goal as fg

mesh = UnitIntervalMesh(80)
mesh.coordinates.dat.data[:] = 0.1 * 1e5**mesh.coordinates.dat.data
V, (r,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
times = np.r_[0, np.geomspace(1e-5, 0.5, 200)]


def aquifer(s, v, u_t, k, storage):
    return 14 * pi * r * (storage * u_t * v + k * s.dx(0) * v.dx(0)) * dx - 800 * v * ds(1)


def declared():
    piezometers = fg.AtTime(times[60::4], fg.PointValue([30.0, 90.0]))
    model = fg.Model(aquifer, V, initial=0)
    return fg.ForwardModel(model, piezometers, time=fg.TimeGrid.from_times(times))


exact = declared()({"k": 66.0, "storage": 2.5e-5})
readings = exact + np.random.default_rng(0).normal(0, 0.02, exact.shape)
priors = {"k": lognorm(1, scale=30), "storage": lognorm(1, scale=5e-5)}


def run(discretisation):
    options = {"noise": 0.02, "data": readings, "discretisation": discretisation}
    return fg.Calibration(declared(), priors, **options).sample(seed=0, progress=False)


linear = LU | {"snes_type": "ksponly"}
# Each of our steps has two stages, so the plain solver takes two steps of backward Euler for it.
stages = np.union1d(times, (times[1:] + times[:-1]) / 2)
plain = plain_newton(aquifer, V, [], lambda s: s * dx, priors, stages, Constant(0), linear)
each = per_call(plain, draws_of(run("check"), 7))  # The run compiles the kernels.
report("plain", f"{1e3 * each:.0f} ms")
for discretisation in ("check", "ignore"):
    idata, seconds = timed(lambda own=discretisation: run(own))
    report(
        f"a run with {discretisation!r}, on the path {idata.attrs['evaluation_path']!r}",
        f"{seconds:.1f} s",
    )
    report("  in plain solves", f"{seconds / each:.0f}", "at most 30")
