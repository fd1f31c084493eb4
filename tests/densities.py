"""Run the inference layer on plain Python functions."""

import numpy as np

from firedrake_goal.inference.likelihood import Likelihood
from firedrake_goal.inference.modes import find_modes
from firedrake_goal.inference.posterior import Posterior
from firedrake_goal.inference.priors import Priors
from firedrake_goal.inference.run import Run, Settings
from firedrake_goal.inference.team import Team
from firedrake_goal.inference.tuning import Targets
from firedrake_goal.structure import Structure


def posterior(priors, function, data, noise):
    """Return the posterior for `data = function(x) + noise`."""
    priors, data = Priors(priors, {}), np.atleast_1d(np.array(data, float))
    likelihood = Likelihood(Structure({"qoi": data.shape}, bare=True), priors, noise, data)
    return Posterior(priors, likelihood, lambda x: (np.atleast_1d(function(x)), 0 * data))


def run(target, draws=2000, tune=1000, sampler="adaptive", seed=1, fine=None, batch=500):
    team = Team()
    settings = Settings(tune, 4, sampler, fine is not None, seed)
    result = Run(Targets(target, fine, substeps=3), settings, draws, team)
    result.start(find_modes(target, team, 32))
    while not result.finished:
        result.advance(batch)
    return result


def grid_moments(target, *axes):
    """Return the mean, the deviation and the log evidence by quadrature."""
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    values = target.model(x.T)[0].reshape(-1, len(x)).T
    log_density = target.priors.log_density(x) + target.likelihood.pointwise(x, values, 0).sum(-1)
    weights = np.exp(log_density - log_density.max())
    mean = weights @ x / weights.sum()
    cell = np.prod([axis[1] - axis[0] for axis in axes])
    evidence = log_density.max() + np.log(weights.sum() * cell)
    return mean, np.sqrt(weights @ (x - mean) ** 2 / weights.sum()), evidence
