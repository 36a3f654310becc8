"""Board: paths in groups of five or ten strongly correlated columns, judged as on the path board."""

import numpy as np

from .path_workloads import Problem, plain, respond, standardized
from .paths import PEERS, TARGET, error, ours

__all__ = ["PEERS", "TARGET", "WORKLOADS", "error", "ours"]


def within_groups(n, n_groups, size, family, rho=0.9, seed=0):
    """The groups are independent of each other, and ten of them matter."""
    rng = np.random.default_rng(seed)
    X = np.sqrt(rho) * rng.normal(size=(n, n_groups, 1)) + np.sqrt(1 - rho) * rng.normal(size=(n, n_groups, size))
    X = standardized(X.reshape(n, -1))
    return Problem(X, respond(rng, X[:, : 10 * size] @ rng.normal(size=10 * size), family), family, size)


WORKLOADS = {
    "all-5": lambda: plain(500, 5000, 0.9, "gaussian", 5),
    "all-10": lambda: plain(1000, 5000, 0.9, "gaussian", 10),
    "within-5": lambda: within_groups(500, 1000, 5, "gaussian"),
    "within-10": lambda: within_groups(1000, 500, 10, "gaussian"),
    "within-10-binomial": lambda: within_groups(1000, 500, 10, "binomial"),
}
