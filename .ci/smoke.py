"""Runs each compiled solver of an installed sparsekit, with nothing but its required dependencies."""

import warnings
from importlib.resources import files

import numpy as np

import sparsekit as sk

warnings.simplefilter("error", sk.ConvergenceWarning)
rng = np.random.default_rng(0)
X = rng.normal(size=(100, 600))
y = X[:, :3].sum(axis=1) + rng.normal(size=100)
path = sk.grpnet(X, y > 0, "binomial", groups=3)
assert path.converged.all() and path.active_groups(path.lambdas[1]).tolist() == [0]
assert sk.grpnet(sk.matrix.Genotypes(rng.integers(3, size=(100, 600))), y, n_lambdas=20).converged.all()
assert sk.grpnet(X, y, groups=3, constraints=sk.constraints.NonNegative(), n_lambdas=20).coef.min() == 0
assert np.allclose(sk.nnls([[1, 0], [1, 1]], [2, 1]).x, [1.5, 0])
assert sk.convex_regression(X[:30, :2], y[:30]).converged
assert (files("sparsekit") / "py.typed").is_file()
print(f"The installed package works: {path}")
