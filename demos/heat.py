r"""
Heat conduction from thermocouple readings
==========================================

One face of a wall is heated, and the other is kept cold. The conductivity rises with temperature:

.. math::

    \partial_t T = \partial_x \big(k (1 + \beta T)\, \partial_x T\big), \qquad
    T(0, t) = 1 - e^{-t / 0.05}, \quad T(1, t) = 0.

The coarse model has a constant conductivity. From noisy thermocouples, one of which fails halfway,
we infer :math:`k`, :math:`\beta` and the noise level, and predict a heat flux that nobody measured.

Run it with ``python demos/heat.py``. It saves its figures in ``figures/``, and ``--quick`` makes it
shorter.
"""

import sys
from pathlib import Path

import arviz
import matplotlib.pyplot as plt
import numpy as np
from firedrake import DirichletBC, FunctionSpace, UnitIntervalMesh, ds, dx, exp, grad, inner
from scipy.stats import halfnorm, lognorm, uniform

import firedrake_goal as fg

quick = "--quick" in sys.argv
figures = Path("figures")
figures.mkdir(exist_ok=True)

# %%
# The pair
# --------
# A dict of QoIs gives a dict of results. The flux takes the parameters by name, like a residual.

V = FunctionSpace(UnitIntervalMesh(40), "CG", 2)


def constant(T, v, u_t):
    return (u_t * v + inner(grad(T), grad(v))) * dx


def conduction(T, v, u_t, k, beta):
    return (u_t * v + k * (1 + beta * T) * inner(grad(T), grad(v))) * dx


def bcs(t):
    return [DirichletBC(V, 1 - exp(-t / 0.05), 1), DirichletBC(V, 0, 2)]


times, places = np.linspace(0.04, 0.4, 10), [0.15, 0.35, 0.55, 0.8]
qoi = {
    "thermocouples": fg.AtTime(times, fg.PointValue(places)),
    "flux": lambda T, k, beta: -k * (1 + beta * T) * T.dx(0) * ds(1),
}
coarse, fine = (fg.Model(form, V, bcs=bcs, initial=0) for form in (constant, conduction))
pair = fg.ModelPair(coarse, fine, qoi, time=fg.TimeGrid(0.4, step=0.02 if quick else 0.01))

# %%
# Synthetic readings
# ------------------
# They have a row for each time and a column for each thermocouple. NaN marks a missing one.

truth, true_noise = {"k": 0.6, "beta": 1.5}, 0.01
coarse_values, errors = pair.estimate(truth).coarse, pair.true_error(truth)
true_flux = coarse_values["flux"] + errors["flux"]
readings = coarse_values["thermocouples"] + errors["thermocouples"]
readings += np.random.default_rng(1).normal(0, true_noise, readings.shape)
readings[5:, 2] = np.nan

figure, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for index, place in enumerate(places):
    ax.plot(times, coarse_values["thermocouples"][:, index], color=f"C{index}", linewidth=1)
    ax.plot(times, readings[:, index], "o", color=f"C{index}", label=f"x = {place}")
ax.set(xlabel="time", ylabel="temperature", title="Readings, and the coarse model as lines")
figure.legend(loc="outside right center")
figure.savefig(figures / "heat_readings.png", dpi=130)

# %%
# Calibration
# -----------
# ``noise`` names a prior, so the noise level is inferred too. The flux has no data, so it is a
# prediction.

priors = {"k": lognorm(0.5), "beta": uniform(0, 4), "sigma": halfnorm(scale=0.05)}
data = {"thermocouples": readings}
calibration = fg.Calibration(pair, priors, noise="sigma", data=data, about="auto")
idata = calibration.sample(500 if quick else 1000, seed=1)
print(arviz.summary(idata))
print(calibration.verify(idata, solves=10))
figure = fg.plot_posterior(idata, truth=truth | {"sigma": true_noise})
figure.savefig(figures / "heat_posterior.png", dpi=130)

# %%
# The prediction, and a check of the fit
# --------------------------------------

flux = idata.predictions["flux"].values
print(
    f"The final heat flux is {flux.mean():.3f} ± {flux.std():.3f}. The true one is {true_flux:.3f}."
)
print(arviz.loo(idata))
