"""Simulation-based calibration of a nonlinear model on the reduced path.

If the true values come from the prior, and the data from the model, then the rank of a true value
among exact posterior draws is uniform. An argument sets the number of data sets.

See S. Talts, M. Betancourt, D. Simpson, A. Vehtari and A. Gelman, arXiv:1804.06788.
"""

import sys

import numpy as np
from common import bulk_ess, cases, report
from firedrake import SpatialCoordinate, dx, grad, inner
from scipy import stats

import firedrake_goal as fg

count = int(sys.argv[1]) if sys.argv[1:] else 200
# The ranks 0 to 99 fill ten bins. Every tenth draw is kept, as the ranks assume independence.
CHAINS, THINNING, KEPT = 2, 10, 99

case = cases.diffusion(10)
x, _ = SpatialCoordinate(case.model.space.mesh())
case.forms = lambda u: [u * dx, 12 * (x - 0.5) ** 2 * u * dx, inner(grad(u), grad(u)) / 5 * dx]
forward, plain = case.forward(), case.plain(1e-10)

ranks, inside, reduced, warned, effective = [], [], 0, 0, []
for seed in range(count):
    rng = np.random.default_rng([1, seed])
    truth = {name: prior.rvs(random_state=rng) for name, prior in case.priors.items()}
    errors = rng.standard_normal(3)
    data = plain(truth) + case.noise * errors
    calibration = fg.Calibration(forward, case.priors, noise=case.noise, data=data)
    idata = calibration.sample(500, tune=500, chains=CHAINS, seed=seed, progress=False)
    # The prior itself has uniform ranks in the parameters, but not in the misfit.
    misfit = (((idata.sample_stats.qoi.values - data) / case.noise) ** 2).sum(axis=-1)
    draws = np.reshape([*(idata.posterior[name] for name in truth), misfit], (4, -1))
    true = np.array([*truth.values(), errors @ errors])
    ranks.append((draws[:, ::THINNING][:, :KEPT] < true[:, None]).sum(axis=1))
    low, high = np.quantile(draws, [0.05, 0.95], axis=1)
    inside.append((low < true) & (true < high))
    reduced += idata.attrs["evaluation_path"] == "reduced"
    if "warnings" in idata.attrs:
        warned += 1
        print(f"Data set {seed}: {idata.attrs['warnings']}", flush=True)
    effective.append(bulk_ess(idata))

report("data sets on the reduced path", f"{reduced} of {count}", "all")
report("  with a warning, which are counted too", f"{warned}")
report("  bulk effective samples, median", f"{np.median(effective):.0f}", f"at least {KEPT}")
least, most = np.divide(stats.binom.interval(0.99, count, 0.9), count)
for name, own, hits in zip(
    [*case.priors, "misfit"], np.transpose(ranks), np.transpose(inside), strict=True
):
    bins = np.bincount(own // 10, minlength=10)
    print(f"{name}: ranks in ten bins {bins.tolist()}")
    report("  uniform, by the χ² test", f"p = {stats.chisquare(bins).pvalue:.2f}", "above 0.01")
    report("  90% intervals cover", f"{hits.mean():.1%}", f"{least:.1%} to {most:.1%}")
