import fcntl
import gc
import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings
from precompiled import use_precompiled_header

matplotlib.use("agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
# The ranks of a parallel test share their cores with the other worker, so they must not spin.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
# Compiling kernels is most of the suite's time. These cut it, and PyOP2 still caches the results.
use_precompiled_header()
os.environ.setdefault("LOOPY_NO_CACHE", "1")
gc.set_threshold(100_000, 20, 20)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_cmdline_main(config):
    """Share the whole suite between two workers, and leave out its slow tests unless asked."""
    whole = config.args_source == config.ArgsSource.TESTPATHS
    # Each worker reads the command line anew, so it needs this default too.
    if whole and not (config.option.markexpr or config.option.keyword):
        config.option.markexpr = "not slow"
    is_child = hasattr(config, "workerinput") or "OMPI_COMM_WORLD_SIZE" in os.environ
    if whole and not is_child and getattr(config.option, "numprocesses", 0) is None:
        config.option.numprocesses, config.option.dist = 2, "worksteal"
    return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Let a test marked `alone` wait for the other worker, and keep that one waiting."""
    if not hasattr(item.config, "workerinput"):
        return (yield)
    with open(Path(item.config.option.basetemp).parent / "cores.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX if item.get_closest_marker("alone") else fcntl.LOCK_SH)
        return (yield)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(autouse=True, scope="session")
def ignore_discretisation():
    """Most reference values are those of the discrete model. Yield the defaults that it hides."""
    import firedrake_goal as fg

    own = {f: f.__kwdefaults__ for f in (fg.Calibration.__init__, fg.predict, fg.expectation)}
    with pytest.MonkeyPatch.context() as patch:
        for function, defaults in own.items():
            patch.setattr(function, "__kwdefaults__", defaults | {"discretisation": "ignore"})
        yield own


@pytest.fixture(autouse=True, scope="session")
def train_for_few_solves():
    """Tiny models would seldom repay a training, which tests need. Yield the costs it hides."""
    from firedrake_goal.reduction.training import cost

    own = {
        name: getattr(cost, name)
        for name in ("_FITTING", "_LINEAR_LEVEL", "_NEW_MATRIX", "_NONLINEAR_LEVEL")
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in own:
            patch.setattr(cost, name, 0)
        yield own


@pytest.fixture
def true_costs(monkeypatch, train_for_few_solves):
    """Train only where a user's call would."""
    for name, seconds in train_for_few_solves.items():
        monkeypatch.setattr(f"firedrake_goal.reduction.training.cost.{name}", seconds)


@pytest.fixture(autouse=True)
def check_discretisation_if_marked(request, monkeypatch, ignore_discretisation):
    if request.node.get_closest_marker("checks_discretisation"):
        for function, defaults in ignore_discretisation.items():
            monkeypatch.setattr(function, "__kwdefaults__", defaults)


@pytest.fixture
def by_firedrake(monkeypatch):
    """Solve tiny models as large ones are solved."""
    from firedrake_goal.fem.compiled import equation

    monkeypatch.setattr(equation, "_MOST_UNKNOWNS", (0, 0, 0))


def pytest_generate_tests(metafunc):
    """On several ranks, there is only Firedrake's solver."""
    is_parallel = metafunc.definition.get_closest_marker("parallel")
    if "both_solvers" in metafunc.fixturenames and not is_parallel:
        metafunc.parametrize("both_solvers", ["compiled", "firedrake"], indirect=True)


@pytest.fixture
def both_solvers(request):
    if getattr(request, "param", None) == "firedrake":
        request.getfixturevalue("by_firedrake")


@pytest.fixture
def keeps_estimators(monkeypatch):
    """Test an estimator on a linear fine model, whose closed forms are simple, as on any other."""
    for module in ("estimation.estimator", "workflows.calibration.specification"):
        monkeypatch.setattr(f"firedrake_goal.{module}.is_linear", lambda problem: False)
