"""The certificate of a path, recomputed from its coefficients and the data. Nothing here knows the solver."""
