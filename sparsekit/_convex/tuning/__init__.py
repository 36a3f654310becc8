"""The choice of rho by cross-validation: the held-out curve, and the walk along it."""
