"""Path problems. NumPy and SciPy only, so peers can load them too."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .data import load


@dataclass
class Problem:
    """Equal-sized contiguous groups, uniform weights, an intercept except for Cox."""

    X: object
    y: np.ndarray  # multinomial: one-hot; cox: columns (time, event), no ties
    family: str
    group_size: int
    ratio: float = 0.01  # the last lambda over the largest
    n_lambdas: int = 100  # 1 asks for the last alone


def standardized(X):
    X = X - X.mean(0)
    scale = X.std(0)
    return np.asfortranarray(X / np.where(scale > 0, scale, 1))


def cubic(Z):
    return standardized(np.stack([Z, Z**2, Z**3], axis=2).reshape(len(Z), -1))


def equicorrelated(rng, n, p, rho):
    return np.sqrt(rho) * rng.normal(size=(n, 1)) + np.sqrt(1 - rho) * rng.normal(size=(n, p))


def respond(rng, signal, family):
    eta = signal + rng.normal(size=len(signal)) * signal.std() / np.sqrt(3)
    unit = (eta - eta.mean()) / eta.std()
    if family == "gaussian":
        return unit
    if family == "binomial":
        return (rng.random(len(eta)) < 1 / (1 + np.exp(-eta))).astype(float)
    if family == "poisson":
        return rng.poisson(np.exp(np.clip(unit, -3, 3))).astype(float)
    time = rng.exponential(np.exp(-np.clip(unit, -3, 3)))
    return np.column_stack([time, rng.random(len(eta)) < 0.7])


def cubic_groups(n, n_groups, rho, family, seed=0):
    rng = np.random.default_rng(seed)
    X = cubic(equicorrelated(rng, n, n_groups, rho))
    return Problem(X, respond(rng, X[:, :6] @ rng.normal(size=6), family), family, 3)


def plain(n, p, rho, family, group_size=1, seed=0):
    rng = np.random.default_rng(seed)
    X = standardized(equicorrelated(rng, n, p, rho))
    j = np.arange(p)
    return Problem(X, respond(rng, X @ ((-1.0) ** j * np.exp(-j / 10)), family), family, group_size)


def sparse_counts(n, p, density, family, seed=0):
    rng = np.random.default_rng(seed)
    k = int(n * p * density)
    cells = rng.integers(n, size=k), rng.integers(p, size=k)
    X = sp.csc_matrix((rng.exponential(size=k), cells), shape=(n, p))
    return Problem(X, respond(rng, X[:, :200] @ rng.normal(size=200) * 2, family), family, 5)


def real(name, family, expand):
    data = load(name)
    X, y = standardized(data["X"].astype(float)), data["y"].astype(float)
    if family == "multinomial":
        y = (y[:, None] == np.unique(y)).astype(float)
    return Problem(cubic(X) if expand else X, y, family, 3 if expand else 1)


WORKLOADS = {
    "group-wide": lambda: cubic_groups(100, 20000, 0.5, "gaussian"),
    "group-independent": lambda: cubic_groups(1000, 3000, 0.0, "gaussian"),
    "group-correlated": lambda: cubic_groups(1000, 2000, 0.95, "gaussian"),
    "group-tall": lambda: cubic_groups(20000, 465, 0.5, "gaussian"),
    "group-of-100": lambda: plain(500, 10000, 0.5, "gaussian", group_size=100),
    "group-binomial": lambda: cubic_groups(1000, 2000, 0.5, "binomial"),
    "group-poisson": lambda: cubic_groups(1000, 1000, 0.5, "poisson"),
    "group-cox": lambda: cubic_groups(1000, 300, 0.5, "cox"),
    "group-sparse": lambda: sparse_counts(5000, 10000, 0.005, "binomial"),
    "lasso-gaussian": lambda: plain(1000, 20000, 0.5, "gaussian"),
    "lasso-binomial": lambda: plain(1000, 10000, 0.5, "binomial"),
    "leukemia": lambda: real("leukemia", "binomial", True),
    "prostate": lambda: real("prostate", "binomial", True),
    "lymphoma": lambda: real("lymphoma", "multinomial", False),
    "yeast": lambda: real("yeast", "multigaussian", False),
}
