"""The choice of rho by cross-validation: the held-out curve, the walk along it, and the rule that ends the walk."""
