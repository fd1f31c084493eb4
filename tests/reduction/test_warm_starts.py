"""A full solve from another start counts only if the model's first guess leads there too."""

import numpy as np
from firedrake import DirichletBC, SpatialCoordinate, dx, grad, inner, pi, sin
from helpers import line
from scipy.stats import uniform

import firedrake_goal as fg
from firedrake_goal.reduction.training import branches
from firedrake_goal.reduction.training.full_solves import FullSolver
from firedrake_goal.reduction.training.learner import Learner


def rod(u, v, a):
    return inner(grad(u), grad(v)) * dx - a * sin(u) * v * dx


def test_a_solution_on_another_branch_is_not_vouched_for():
    V = line(20)
    shape = sin(pi * SpatialCoordinate(V.mesh())[0] / 2)
    model = fg.Model(rod, V, bcs=DirichletBC(V, 0, 1), initial=1.5 * shape)
    forward = fg.ForwardModel(model, fg.PointValue(1.0))
    calibration = fg.Calibration(forward, {"a": uniform(3, 1)}, noise=0.3, data=1.3)
    (full,) = calibration._offline.declared.fine.parts
    solver, points, ones = FullSolver(full), np.linspace(3, 4, 5)[:, None], np.ones(1)
    cold = [solver.solve(x, ones) for x in points[::2]]
    buckled = cold[1].states["fine"]
    same, mirrored = solver.solve(points[1], ones, buckled), solver.solve(points[3], ones, -buckled)
    assert mirrored.predictions < 0 < same.predictions
    learner = Learner(solver)
    learner.add([*cold, same, mirrored])
    assert branches.suspects(learner, points)[1].tolist() == [points[3].tolist()]
