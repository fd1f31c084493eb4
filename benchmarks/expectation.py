"""The variance of `expectation` against that of plain Monte Carlo in the same time."""

import sys

import numpy as np
from common import cases, per_call, report, timed
from scipy.stats import truncnorm

import firedrake_goal as fg

seeds = range(int(sys.argv[1]) if sys.argv[1:] else 16)
tiny, case = cases.diffusion(6), cases.diffusion()
# Far below b = 0 the conductivity collapses, and Newton's method fails at some draws.
case.priors["b"] = truncnorm(-1.5, np.inf, loc=1)
fg.expectation(tiny.forward(), case.priors, count=6400, seed=0)  # It compiles the kernels.

# Each run builds its model and trains anew, and that counts towards its time.
runs = [timed(lambda s=s: fg.expectation(case.forward(), case.priors, seed=s)) for s in seeds]
means, errors = np.reshape([result for result, _ in runs], (-1, 2)).T
seconds = np.mean([seconds for _, seconds in runs])

rng, plain = np.random.default_rng(0), case.plain()
points = [{k: prior.rvs(random_state=rng) for k, prior in case.priors.items()} for _ in range(300)]
values = np.ravel([*map(plain, points)])
solves = seconds / per_call(plain, points[:40])
plain_variance = values.var(ddof=1) / solves

report("the mean of Q(u) over the priors", f"{means.mean():.5f}")
report("  from 300 plain solves", f"{values.mean():.3f} ± {values.std() / 300**0.5:.3f}")
report("one call, with its training", f"{seconds:.1f} s")
report("  plain solves in that time", f"{solves:.0f}")
report(f"scatter of {len(seeds)} seeds", f"{means.std(ddof=1):.1e}")
report("  standard error that it gives", f"{np.sqrt(np.mean(errors**2)):.1e}", "about the same")
report("  variance below plain", f"{plain_variance / means.var(ddof=1):.0f} times", "at least 100")
