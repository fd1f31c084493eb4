"""Layer 4: priors, samplers, storage and ArviZ results.

This layer imports no Firedrake. It sees a model as a function from a flat parameter vector to the
QoI error and the coarse QoI. Samplers move in `z`: the parameters mapped onto the real line and
scaled by the prior.
"""
