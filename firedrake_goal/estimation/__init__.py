"""Layer 2: solves, linearisations, adjoints and estimators, on whole trajectories.

A trajectory is an array with a row for each level and a column for each unknown that this rank
owns. A steady model has one level. Dirichlet rows and the initial condition are equations like
the others, so an adjoint holds their multipliers.
"""
