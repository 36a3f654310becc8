"""Board: Gaussian paths with A_g b_g >= 0 in every group. Error is the worst relative KKT violation."""

import time
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from .data import load
from .path_workloads import cubic_groups, plain, standardized

TARGET = 1e-4


@dataclass
class Problem:
    X: np.ndarray
    y: np.ndarray
    cones: list  # one matrix A_g for each group
    lambdas: np.ndarray
    relu: tuple = ()  # (inputs, gates), where X is the convex ReLU design


def with_grid(X, y, cones, relu=()):
    d = cones[0].shape[1]
    pulls = (X.T @ (y - y.mean()) / len(y)).reshape(-1, d)
    top = max(nnls(-A.T, pull, maxiter=100 * len(A))[1] for A, pull in zip(cones, pulls, strict=True))
    return Problem(X, y, cones, top / np.sqrt(d) * np.geomspace(1, 0.01, 100), relu)


def same_cone(problem, A):
    return with_grid(problem.X, problem.y, [A] * (problem.X.shape[1] // A.shape[1]))


def boston_relu(n_gates, seed=0):
    data, rng = load("boston"), np.random.default_rng(seed)
    rows = rng.permutation(506)[:404]
    Z, y = standardized(data["X"][rows]), data["y"][rows] / data["y"].std()
    gates = rng.normal(size=(13, n_gates))
    masks = (Z @ gates >= 0).T[:, :, None]
    half = np.hstack(list(masks * Z))
    return with_grid(np.asfortranarray(np.hstack([half, -half])), y, list((2 * masks - 1) * Z) * 2, (Z, gates))


WORKLOADS = {
    "nonnegative-groups": lambda: same_cone(cubic_groups(500, 1000, 0.5, "gaussian"), np.eye(3)),
    "monotone-groups": lambda: same_cone(plain(500, 2000, 0.5, "gaussian", 10), np.diff(np.eye(10), axis=0)),
    "relu-boston": lambda: boston_relu(200),
}


def error(problem, answer):
    """Stationarity, sign and complementary slackness of the best multipliers, and feasibility."""
    if len(answer[0]) < 100:
        return np.inf
    d, worst = problem.cones[0].shape[1], 0.0
    for lam, coef, intercept in list(zip(problem.lambdas, *answer, strict=True))[::-11]:
        residual = (problem.y - problem.X @ coef - intercept) / len(problem.y)
        pulls = (problem.X.T @ residual).reshape(-1, d) / (lam * np.sqrt(d))
        worst = max(worst, abs(residual.sum()) / lam)
        for A, pull, block in zip(problem.cones, pulls, coef.reshape(-1, d), strict=True):
            A = A / np.linalg.norm(A, axis=1, keepdims=True)
            size = np.linalg.norm(block)
            if size > 1e-9:
                slack = A @ block / size
                miss = nnls(np.vstack([-A.T, slack.clip(0)]), np.r_[pull - block / size, 0], maxiter=10**5)[1]
                worst = max(worst, miss, -slack.min())
            elif np.linalg.norm(pull) > 1:
                worst = max(worst, nnls(-A.T, pull, maxiter=10**5)[1] - 1)
    return worst


def ours(problem):
    import sparsekit as sk

    d = problem.cones[0].shape[1]
    start = time.perf_counter()
    if problem.relu:
        inputs, gates = problem.relu
        lambdas = problem.lambdas * np.sqrt(d)  # convex_relu weighs every group 1
        path = sk.convex_relu(inputs, problem.y, gates=gates, bias=False, standardize=False, lambdas=lambdas).path
    else:
        cone = sk.constraints.Linear(problem.cones[0], 0, np.inf)
        path = sk.grpnet(problem.X, problem.y, groups=d, constraints=cone, lambdas=problem.lambdas)
    return time.perf_counter() - start, (path.coef, path.intercept)


def adelie(problem, tol):
    import adelie as ad

    X, d = problem.X, problem.cones[0].shape[1]
    start = time.perf_counter()
    if problem.relu:
        inputs, gates = problem.relu
        X = ad.matrix.convex_relu(inputs, np.asfortranarray(inputs @ gates >= 0))
    inner = {"tol": min(tol, 1e-9), "pinball_tol": tol, "nnls_tol": tol}
    cones = [
        ad.constraint.lower(np.zeros(d), configs={"tol": inner["tol"], "pinball_tol": tol})
        if np.array_equal(A, np.eye(d))
        else ad.constraint.linear(np.ascontiguousarray(A), np.zeros(len(A)), np.full(len(A), np.inf), configs=inner)
        for A in problem.cones
    ]
    state = ad.grpnet(
        X,
        ad.glm.gaussian(problem.y),
        groups=np.arange(0, X.shape[1], d),
        constraints=cones,
        lmda_path=problem.lambdas,
        tol=tol,
        early_exit=False,
        progress_bar=False,
    )
    return time.perf_counter() - start, (state.betas.toarray(), state.intercepts)


PEERS = {"adelie": (adelie, [1e-7, 1e-11, 1e-13, 1e-15])}
