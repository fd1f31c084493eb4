"""The gradients that each effective sample costs, with a field and with 64 coefficients.

Name the cases to run only some: 32, 64 or blocks.
"""

import sys

import arviz
import numpy as np
from common import field_cases, report, timed


def describe(name, idata, seconds):
    """Report a run, and return its gradients and its least bulk effective sample size."""
    gradients = idata.attrs["gradient_evaluations"]
    least = float(arviz.ess(idata).to_dataset().to_dataarray().min())
    report(f"{name}, by {idata.attrs['sampler']}", f"{seconds:.0f} s")
    report("  gradients, with the tuning", f"{gradients:,}")
    report("  divergences", int(idata.sample_stats.diverging.sum()))
    report("  warnings", idata.attrs.get("warnings", "none"))
    return gradients, least


def compile_kernels(calibration):
    calibration.sample(4, tune=4, seed=0, progress=False)


def subsurface(cells, target):
    compile_kernels(field_cases.subsurface_calibration(4, sensors=300))
    calibration = field_cases.subsurface_calibration(cells, sensors=300)
    idata, seconds = timed(lambda: calibration.sample(600, tune=200, seed=1, progress=False))
    gradients, least = describe(f"Subsurface flow, n = {cells}", idata, seconds)
    report("  bulk effective samples at the worst node", f"{least:.0f}")
    report("  gradients for each", f"{gradients / least:.1f}", target)


def blocks():
    compile_kernels(field_cases.aristoff_bangerth_calibration())
    calibration = field_cases.aristoff_bangerth_calibration()
    idata, seconds = timed(lambda: calibration.sample(seed=1, progress=False))
    _, least = describe("Aristoff–Bangerth", idata, seconds)
    report("  least bulk effective sample size", f"{least:.0f}", "at least 400, from 400,000")
    theta, published = idata.posterior.theta, field_cases.ARISTOFF_BANGERTH["means"]
    errors = [
        (theta[..., int(k)].mean() - m) / theta[..., int(k)].std() for k, m in published.items()
    ]
    report(
        "  largest error of a published mean", f"{np.max(np.abs(errors)):.3f} sd", "at most 0.15"
    )


CASES = {
    "32": lambda: subsurface(32, "at most 40"),
    "64": lambda: subsurface(64, "at most twice that at n = 32"),
    "blocks": blocks,
}
for case in sys.argv[1:] or CASES:
    CASES[case]()
