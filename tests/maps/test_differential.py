"""Random small models, against plain Firedrake.

Each seed draws elements, conditions, a time scheme, a solver and ways of passing data. Plain
Firedrake solves the model in units of order 1. We solve it in those, and in random units from
10⁻¹² to 10¹². ``DIFFERENTIAL_CASES=200`` runs more seeds, from ``DIFFERENTIAL_START`` on.
"""

import os
from functools import cached_property

import firedrake as fd
import numpy as np
import pytest

import firedrake_goal as fg

START = int(os.environ.get("DIFFERENTIAL_START", 0))
SEEDS = range(START, START + int(os.environ.get("DIFFERENTIAL_CASES", 4)))
LU = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu"}
CHOICES = {
    "cell": ["interval"] * 5 + ["triangle", "quadrilateral"],
    "element": ["P1", "P2", "vector", "mixed", "mixed", "Real", "restricted", "DG", "MINI"],
    "nodes": ["side", "all", "pinned", "overlapping", "none"],
    "value": ["Constant", "Function", "expression", "parameter", "time", "table", "set_value"],
    "times": [None, None, [0, 0.1, 0.2, 0.3, 0.4], [0.2, 0.25, 0.45, 0.5]],
    "theta": [1, 0.5, 0.7],
    "source": ["Constant", "Function", "expression", "array", "default"],
    "initial": ["expression", "Function", "parameter"],
    "qoi": ["integral", "boundary", "point"],
    "solver": [
        None,
        None,
        LU,
        LU | {"pc_factor_mat_solver_type": "mumps"},
        {"snes_rtol": 1e-10},
        {"ksp_type": "gmres", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    ],
}
VALUES = {"k": 0.8, "g": 0.6, "f": np.array([0.7, 1.2])}


class Pinned(fd.DirichletBC):
    @cached_property
    def nodes(self):
        return super().nodes[:1]


class Case:
    """One model. Its units are Constants, so that new ones need no new kernels."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.drawn = {key: options[rng.integers(len(options))] for key, options in CHOICES.items()}
        vars(self).update(self.drawn)
        if self.element == "MINI":
            self.cell = "triangle"
        if self.element == "DG":
            self.nodes = "none"
        if self.element == "restricted":
            self.nodes = "side"
        if self.element == "MINI" and self.nodes == "pinned":
            self.nodes = "side"
        self.length, self.duration = 10.0 ** rng.choice([-6, 0, 6], 2)
        if self.cell == "interval":
            self.mesh = fd.IntervalMesh(4, self.length)
        else:
            quadrilateral = self.cell == "quadrilateral"
            self.mesh = fd.SquareMesh(2, 2, self.length, quadrilateral=quadrilateral)
        self.L, self.tau = fd.Constant(self.length), fd.Constant(self.duration)
        self.x = fd.SpatialCoordinate(self.mesh)[0] / self.L
        self.space = self.make_space()
        self.count = self.space.value_size
        #: The units of each field, of each equation and of the parameters.
        self.units, self.weights = ([fd.Constant(1) for _ in range(self.count)] for _ in range(2))
        self.unit = fd.Constant(1)
        self.dx = fd.dx(domain=self.mesh, degree=4)

    def make_space(self):
        mesh, P1 = self.mesh, fd.FunctionSpace(self.mesh, "CG", 1)
        return {
            "P1": lambda: P1,
            "P2": lambda: fd.FunctionSpace(mesh, "CG", 2),
            "vector": lambda: fd.VectorFunctionSpace(mesh, "CG", 1, dim=2),
            "mixed": lambda: fd.FunctionSpace(mesh, "CG", 2) * P1,
            "Real": lambda: P1 * fd.FunctionSpace(mesh, "R", 0),
            "restricted": lambda: fd.RestrictedFunctionSpace(P1, [1]),
            "DG": lambda: fd.FunctionSpace(mesh, "DG", 1),
            "MINI": lambda: fd.FunctionSpace(
                mesh, P1.ufl_element() + fd.FiniteElement("B", "triangle", 3)
            ),
        }[self.element]()

    def entries(self, w):
        return [w[i] for i in range(self.count)] if self.count > 1 else [w]

    def scaled(self, w):
        return [entry / unit for entry, unit in zip(self.entries(w), self.units, strict=True)]

    @cached_property
    def data(self):
        if self.source == "Function":
            return fd.Function(fd.FunctionSpace(self.mesh, "DG", 0)).interpolate(1 + self.x)
        return 1 + self.x**2 if self.source == "expression" else fd.Constant(1.5)

    def form(self, w, z, rate, t, k, f):
        """Each field diffuses and reacts, and the first one drives the second."""
        u, total = self.scaled(w), 0
        source = f[0] + f[1] * self.x if self.source == "array" else self.data
        for i, v in enumerate(self.entries(z)):
            terms = (u[i] + u[i] ** 3 - (u[0] ** 2 if i else source * (1 + t / self.tau))) * v
            terms += self.L**2 * k * (1 + u[0] ** 2) * fd.inner(fd.grad(u[i]), fd.grad(v))
            if self.times:
                terms += self.tau * self.scaled(rate)[i] * v
            total += self.weights[i] * terms * self.dx
        return total

    def conditions(self, value):
        space = self.space.sub(0) if self.count > 1 else self.space
        if self.nodes == "overlapping":
            return [fd.DirichletBC(space, 0, "on_boundary"), fd.DirichletBC(space, value, 2)]
        kind = Pinned if self.nodes == "pinned" else fd.DirichletBC
        where = "on_boundary" if self.nodes == "all" else 1
        return [] if self.nodes == "none" else [kind(space, value, where)]

    def boundary(self, g, t):
        """Return the boundary value in units of order 1."""
        if self.value in ("time", "table") and self.times:
            return g * (1 + t / self.tau)
        return {"expression": 0.5 + self.x, "parameter": g**2}.get(self.value, fd.Constant(0.5))

    def start(self, g):
        size = g if self.initial == "parameter" else 0.4
        shapes = [1 + self.x, fd.Constant(1) if self.element == "Real" else 1 - self.x]
        values = [size * shape * unit for shape, unit in zip(shapes, self.units, strict=False)]
        return fd.as_vector(values) if self.count > 1 else values[0]

    def measured(self, w):
        return sum(entry**2 for entry in self.scaled(w))

    @property
    def point(self):
        return [0.3 * self.length] * self.mesh.geometric_dimension

    def functional(self, w):
        measure = fd.ds(2, degree=4) if self.qoi == "boundary" else self.dx
        return self.measured(w) * measure

    def fill(self, function, expression):
        if self.element == "MINI":
            function.zero().project(expression, solver_parameters={"ksp_rtol": 1e-13})
        else:
            function.interpolate(expression)

    def plain(self, values):
        """Return the last state and the QoI, from Firedrake alone."""
        k, g, f = (fd.Constant(values[name]) for name in "kgf")
        t, stage, dt = fd.Constant(0), fd.Constant(0), fd.Constant(1)
        w, old, z = fd.Function(self.space), fd.Function(self.space), fd.TestFunction(self.space)
        if self.element == "Real":
            w.sub(0).interpolate(self.start(g)[0])
            w.sub(1).assign(0.4 if self.initial != "parameter" else values["g"])
        else:
            self.fill(w, self.start(g))
        theta = self.theta if self.times else 1
        form = self.form(theta * w + (1 - theta) * old, z, (w - old) / dt, stage, k, f)
        problem = fd.NonlinearVariationalProblem(form, w, self.conditions(self.boundary(g, t)))
        options = {"snes_rtol": 1e-13, "snes_stol": 1e-12}
        if self.element == "Real":
            options |= {"mat_type": "nest", "pc_type": "none", "ksp_rtol": 1e-12}
        solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options)
        times = self.duration * np.array(self.times or [0, 0])
        for before, now in zip(times, times[1:], strict=False):
            old.assign(w)
            t.assign(now), dt.assign(now - before), stage.assign(before + theta * (now - before))
            solver.solve()
        if self.qoi != "point":
            return w, fd.assemble(self.functional(w))
        cloud = fd.FunctionSpace(fd.VertexOnlyMesh(self.mesh, [self.point]), "DG", 0)
        return w, fd.assemble(fd.interpolate(self.measured(w), cloud)).dat.data_ro[0]

    def forward(self):
        """Return the same model as a user would write it, and a function that refills its data."""
        unit, first, refills = self.unit, self.units[0], []
        default = self.data if self.source == "default" else fd.Constant(1.5)

        def form(w, z, k, f, rate=None, t=0, scale=1.5):
            f = [f[0] / unit, f[1] / unit]
            return self.form(w, z, rate, t, k / unit * scale / 1.5, f)

        def steady(w, z, k, g, f, scale=default):
            return form(w, z, k, f, scale=scale)

        def in_time(w, z, u_t, t, k, g, f, scale=default):
            return form(w, z, k, f, u_t, t, scale)

        if self.value == "parameter" or (self.value in ("time", "table") and self.times):

            def bcs(g, t=0):
                t = fd.Constant(float(t)) if self.value == "table" else t
                return self.conditions(first * self.boundary(g / unit, t))

        elif self.value in ("Function", "set_value", "Constant") and self.nodes != "none":
            space = self.conditions(0)[-1].function_space()
            value = fd.Function(space) if self.value == "Function" else fd.Constant(0)
            bcs = self.conditions(value)
            if self.value == "set_value":
                refills.append(lambda: bcs[-1].set_value(0.5 * float(first)))
            elif self.value == "Function":
                refills.append(lambda: self.fill(value, 0.5 * first))
            else:
                refills.append(lambda: value.assign(0.5 * float(first)))
        else:
            bcs = self.conditions(first * self.boundary(0, 0))

        initial = (lambda g: self.start(g / unit)) if self.initial == "parameter" else self.start(0)
        if self.initial == "Function" and self.element != "Real":
            initial = fd.Function(self.space)
            refills.append(lambda: self.fill(initial, self.start(0)))
        model = fg.Model(
            in_time if self.times else steady,
            self.space,
            bcs=bcs,
            initial=initial,
            solver_parameters=self.solver,
        )
        qoi = fg.PointValue(self.point, self.measured) if self.qoi == "point" else self.functional
        time = self.times and fg.TimeGrid.from_times(
            self.duration * np.array(self.times), theta=self.theta
        )
        return fg.ForwardModel(model, qoi, time=time), refills

    def fields(self, function):
        """Return each field's values, in units of order 1."""
        if self.element == "vector":
            arrays = function.dat.data_ro.T
        else:
            arrays = [part.dat.data_ro for part in function.subfunctions]
        return np.concatenate([a / float(unit) for a, unit in zip(arrays, self.units, strict=True)])


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed != START)) for seed in SEEDS]
)
def test_a_random_model_agrees_with_plain_firedrake(seed, both_solvers):
    case = Case(seed)
    print(case.drawn, case.length, case.duration)
    solution, qoi = case.plain(VALUES)
    expected = case.fields(solution)
    direction = {name: case.rng.uniform(0.5, 1, np.shape(value)) for name, value in VALUES.items()}
    up, down = (
        case.plain({name: VALUES[name] + step * direction[name] for name in VALUES})[1]
        for step in (1e-3, -1e-3)
    )
    slope = (up - down) / 2e-3

    forward, refills = case.forward()
    # A Krylov method that sees all equations in one norm is refused beyond about these units.
    widest = 6 if (case.solver or {}).get("ksp_type") == "gmres" else 12
    for trial in range(6):
        for constant in (*case.units, *case.weights, case.unit) if trial else ():
            constant.assign(10.0 ** case.rng.integers(-widest, widest + 1))
        print([float(constant) for constant in (*case.units, *case.weights, case.unit)])
        for refill in refills:
            refill()
        unit = float(case.unit)
        values = {name: unit * value for name, value in VALUES.items()}
        found = forward.solve(values)
        # Firedrake projects into MINI elements to a tolerance of 1e-8.
        tolerance = 1e-6 if case.element == "MINI" else 1e-9
        found = case.fields(found[-1] if case.times else found)
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
        assert forward(values) == pytest.approx(qoi, rel=10 * tolerance, abs=0)
        gradient = forward.gradient(values)
        along = unit * sum(np.sum(gradient[name] * direction[name]) for name in VALUES)
        assert along == pytest.approx(slope, rel=0, abs=2e-5 * abs(qoi))
