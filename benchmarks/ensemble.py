"""Two ensemble members against one, on a run bound by full solves. Run it with mpiexec -n 2."""

import time

import numpy as np
from common import paper, report, timed
from firedrake import COMM_SELF, COMM_WORLD, Ensemble
from helpers import flat

import firedrake_goal as fg


def run(ensemble, cells=70):
    pair, priors = paper.quasilinear(cells, comm=ensemble.comm), paper.priors(paper.QUASILINEAR)
    calibration = fg.Calibration(pair, priors, noise=paper.NOISE, reduce=False, ensemble=ensemble)
    return flat(calibration.sample(1000, tune=500, seed=0, progress=False))


run(Ensemble(COMM_WORLD, 1), cells=4)  # Compiles the kernels.
shared, two = timed(lambda: run(Ensemble(COMM_WORLD, 1)))
if COMM_WORLD.rank == 0:
    alone, one = timed(lambda: run(Ensemble(COMM_SELF, 1)))
    report("one member, two members", f"{one:.1f} s, {two:.1f} s")
    report("  speed-up", f"{one / two:.2f} times", "at least 1.7")
    report("  the same draws", str(np.array_equal(alone, shared)))
# A rank that spins in a barrier would slow down the one that works.
request = COMM_WORLD.Ibarrier()
while not request.Test():
    time.sleep(0.1)
