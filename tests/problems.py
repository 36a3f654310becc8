"""Random path problems that cross every feature."""

import numpy as np
import scipy.sparse as sp
from referee import FAMILIES, response

import sparsekit as sk
from sparsekit.constraints import Box, Linear, Monotone, NonNegative


class PlainMatrix(sk.matrix.Matrix):
    """The least that a user's subclass gives."""

    def __init__(self, array):
        self.array, self.shape = array, array.shape

    def rmatmul(self, V):
        return self.array.T @ V

    def columns(self, indices):
        return self.array[:, indices]


STORAGE = {
    "fortran": np.asfortranarray,
    "c": np.ascontiguousarray,
    "float32": lambda X: np.asfortranarray(X, dtype=np.float32),
    "sparse": sp.csc_array,
    "plain": PlainMatrix,
}


def random_constraint(rng, d):
    kind = rng.integers(7)
    if kind == 0:
        return NonNegative()
    if kind == 1:
        return Box(-rng.choice([0, 0.05, 0.3, np.inf], d), rng.choice([0, 0.05, 0.3, np.inf], d))
    if kind == 2:
        return Monotone(bool(rng.integers(2)))
    A = rng.normal(size=(rng.choice([1, d, 3 * d, 40]), d))
    if kind == 3:  # a cone with an interior
        return Linear(A * np.sign(A @ rng.normal(size=d))[:, None], 0, np.inf)
    if kind == 4:  # redundant rows, and often a cone that holds only zero
        return Linear(np.vstack([A, 2 * A[:1], A[:1] + A[-1:], np.zeros((1, d))]), 0, np.inf)
    if kind == 5:
        return Linear(np.round(A[:2]), 0, 0)
    bounds = rng.choice([0, 0.1, 1, np.inf], (2, len(A)), p=[0.1, 0.3, 0.3, 0.3])
    return Linear(sp.csr_array(A * (rng.random(A.shape) < 0.6)), -bounds[0], bounds[1])


def random_problem(seed, constrained=None, families=FAMILIES):
    """X as a float64 array that float32 holds exactly, y, the family, and arguments for grpnet."""
    rng = np.random.default_rng(seed)
    n, p = rng.choice([8, 30, 90]), rng.choice([1, 5, 24, 300], p=[0.1, 0.35, 0.4, 0.15])
    correlation = rng.choice([0, 0.5, 0.98])
    X = np.sqrt(correlation) * rng.normal(size=(n, 1)) + np.sqrt(1 - correlation) * rng.normal(size=(n, p))
    if rng.random() < 0.3:
        X *= rng.random((n, p)) < 0.3
    if rng.random() < 0.3:
        X = (X + rng.choice([0, 3, 100], p)) * 10 ** rng.uniform(-1.5, 1.5, p)
    if rng.random() < 0.3 and p > 1:
        X[:, rng.integers(p)] = X[:, 0]
        X[:, rng.integers(1, p)] = rng.choice([0, 2.5])
    X = X.astype(np.float32).astype(float)

    family = families[rng.integers(len(families))]
    y = response(rng, X, family)
    shape = (n, 3) if family.startswith("multi") else (n,)
    if family == "cox":
        start = y.time - rng.choice([0.5, 3, 100], n) if rng.random() < 0.5 else None
        y = sk.Surv(y.time, y.event, start, rng.integers(2, size=n) if rng.random() < 0.5 else None)
        family = sk.families.Cox(rng.choice(["efron", "breslow"]).item())
    elif family.startswith("multi") and rng.random() < 0.5:
        family = (sk.families.Multinomial if family == "multinomial" else sk.families.MultiGaussian)(grouped=False)

    groups = [np.arange(p), np.arange(p) // 3, rng.integers(max(p // 4, 1), size=p) * 7][rng.integers(3)]
    labels, sizes = np.unique(groups, return_counts=True)
    arguments = {
        "groups": groups,
        "l1_ratio": rng.choice([1, 1, 0.5, 0.02, 0]),
        "intercept": bool(rng.random() < 0.8),
        "standardize": bool(rng.random() < 0.4),
        "n_lambdas": int(rng.choice([2, 12, 30])),
        "min_ratio": rng.choice([0.1, 0.01, 0.001]),
        "screen": ["pivot", "pivot", "strong", "edpp" if family == "gaussian" else None][rng.integers(4)],
    }
    if rng.random() < 0.4:
        arguments["weights"] = np.r_[1, 2, 1, rng.choice([0, 0.1, 1, 5], n - 3)]
    if rng.random() < 0.3:
        arguments["offset"] = rng.normal(size=shape) / 2
    if rng.random() < 0.4:
        arguments["penalty"] = rng.choice([0.2, 1, 3, np.inf], len(labels))
        if sizes[0] < n / 8:
            arguments["penalty"][0] = 0
    if rng.random() < 0.3 if constrained is None else constrained:
        chosen = rng.random(len(labels)) < 0.8
        each = {label: random_constraint(rng, d) for label, d in zip(labels[chosen], sizes[chosen], strict=True)}
        arguments["constraints"] = [each, each, NonNegative(), Monotone(), Box(-0.1, rng.random(p))][rng.integers(5)]
    return X, y, family, arguments


def with_penalty(seed, kind):
    """A `random_problem` under a random sparse group, MCP or SCAD penalty."""
    X, y, family, arguments = random_problem(seed, constrained=False)
    rng, p, weights = np.random.default_rng([seed, 1]), X.shape[1], arguments.get("penalty")
    if arguments["screen"] == "edpp":
        arguments["screen"] = None
    if kind != "sparse-group":
        make = sk.penalties.MCP if kind == "mcp" else sk.penalties.SCAD
        return X, y, family, arguments | {"penalty": make(rng.choice([2.1, 3.7, 30]), weights=weights)}
    mix, column_weights = rng.choice([0.05, 0.5, 0.95, 1]), rng.choice([0.3, 1, 4], p) if rng.random() < 0.5 else None
    if column_weights is not None:
        column_weights[rng.integers(p, size=1 if mix == 1 else p // 3)] = 0
    if rng.random() < 0.4:
        lower, upper = rng.choice([0, 0.05, 0.3, np.inf], (2, p))
        arguments["constraints"] = Box(-lower, upper) if rng.random() < 0.6 else NonNegative()
    return X, y, family, arguments | {"penalty": sk.penalties.SparseGroup(mix, column_weights, weights=weights)}


def correlated(rng, n, p, share=0.3):
    return np.asfortranarray(np.sqrt(share) * rng.normal(size=(n, 1)) + np.sqrt(1 - share) * rng.normal(size=(n, p)))
