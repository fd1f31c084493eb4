"""Timing, reporting and the plain Firedrake solves that the benchmarks compare with."""

import resource
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import arviz
import numpy as np
from firedrake import (
    Constant,
    Function,
    LinearVariationalProblem,
    LinearVariationalSolver,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    TestFunction,
    assemble,
    derivative,
    homogenize,
    solve,
)

import firedrake_goal as fg

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import cases  # noqa: E402
import field_cases  # noqa: E402
import paper  # noqa: E402

__all__ = ["cases", "field_cases", "paper"]
warnings.simplefilter("ignore", fg.ReliabilityWarning)
# The plain solves and the peers stay on the given mesh, so the check of that is timed apart.
fg.Calibration = partial(fg.Calibration, discretisation="ignore")
fg.expectation = partial(fg.expectation, discretisation="ignore")

LU = cases.LU


def timed(function, clock=time.process_time):
    start = clock()
    result = function()
    return result, clock() - start


def per_call(function, points):
    """Return the median seconds of `function` over `points`, after one call to warm up."""
    return in_turns([function], points)[0]


def in_turns(functions, points):
    """Return the median seconds of each function. Taking turns evens out a machine's drift."""
    for function in functions:
        function(points[0])
    seconds = [[timed(partial(f, point))[1] for f in functions] for point in points]
    return np.median(seconds, axis=0)


def report(what, value, target=""):
    print(f"{what:<62}{value:>14}   {target}", flush=True)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def draws_of(idata, count):
    """Return some posterior draws, as dicts."""
    columns = {name: v.values.ravel() for name, v in idata.posterior.data_vars.items()}
    rows = np.linspace(0, idata.posterior.sizes["chain"] * idata.posterior.sizes["draw"] - 1, count)
    return [{name: float(column[int(row)]) for name, column in columns.items()} for row in rows]


def bulk_ess(idata):
    return float(arviz.ess(idata).to_dataset().to_dataarray().min())


def plain_steady(V, bcs, coarse, fine, qoi, constants, parameters=LU):
    """Return the linearised estimate as a Firedrake user would write it, with a reused solver."""
    u0, e, v = Function(V), Function(V), TestFunction(V)
    solve(coarse(u0, v) == 0, u0, bcs=bcs)
    form = fine(u0, v, **constants)
    problem = LinearVariationalProblem(derivative(form, u0), -form, e, bcs=homogenize(bcs))
    solver, output = LinearVariationalSolver(problem, solver_parameters=parameters), qoi(e)

    def estimate(values):
        for name, value in values.items():
            constants[name].assign(value)
        solver.solve()
        return assemble(output)

    return estimate


def plain_newton(residual, V, bcs, qoi, names, times=None, initial=0, parameters=LU):
    """Return a QoI as a Firedrake user would compute it, with a reused solver.

    In time it takes steps of backward Euler, and reads `qoi` at the end. A steady solve starts
    from the last solution.
    """
    u, old, v, dt = Function(V), Function(V), TestFunction(V), Constant(1)
    constants = {name: Constant(1) for name in names}
    form = residual(u, v, *([] if times is None else [(u - old) / dt]), **constants)
    problem = NonlinearVariationalProblem(form, u, bcs)
    solver, output = NonlinearVariationalSolver(problem, solver_parameters=parameters), qoi(u)

    def solved(values):
        for name, value in values.items():
            constants[name].assign(value)
        if times is None:
            solver.solve()
        else:
            u.interpolate(initial)
            for step in np.diff(times):
                old.assign(u)
                dt.assign(step)
                solver.solve()
        return assemble(output)

    return solved


def report_run(idata, case, seconds, plain, target):
    """Report the speed and the quality of a run of 4 × 5,000 steps."""
    means, deviations = paper.misfit(idata, case, "linearised")
    kept = idata.posterior.sizes["chain"] * idata.posterior.sizes["draw"]
    report("4 × 5,000 steps with set-up", f"{seconds:.1f} s")
    report(
        "  against 20,000 plain solves",
        f"{20_000 * plain / seconds:.0f} times",
        f"at least {target}",
    )
    report("  bulk effective samples", f"{bulk_ess(idata) / kept:.0%}", "at least 10%")
    report("  largest error of a mean", f"{means:.3f} sd", "at most 0.1")
    report("  largest error of a standard deviation", f"{deviations:.1%}", "at most 10%")


def report_evaluation(what, calibration, points, plain, reference, target, tolerance):
    """Report the speed of `qoi_error` against `plain` seconds, and its largest error."""
    seconds = per_call(calibration.qoi_error, points)
    error = max(
        abs(calibration.qoi_error(point) - reference(point))
        for point in points[:: len(points) // 20 or 1]
    )
    report(what, f"{1e3 * seconds:.3g} ms")
    report("  against plain", f"{plain / seconds:.3g} times", f"at least {target}")
    report("  largest error", f"{error:.1e}", f"at most {tolerance:g}")
