"""Small models as C code: their residuals, conditions, QoIs, solves and sweeps."""
