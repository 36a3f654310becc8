"""Board: the shapes most people bring. Tall tables, text, images, many classes, tiny problems and single lambdas."""

import gzip
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from . import paths
from .path_referee import lambda_grid
from .path_workloads import Problem, equicorrelated, plain, respond, standardized
from .paths import TARGET, error, ours

__all__ = ["PEERS", "TARGET", "WORKLOADS", "error", "ours"]
FASHION = Path("/usr/share/datasets/fashion-mnist")  # apt-get install dataset-fashion-mnist


def tall(n, p, family, seed=0):
    """Half of the columns matter, with effects of all sizes."""
    rng = np.random.default_rng(seed)
    X = standardized(equicorrelated(rng, n, p, 0.3))
    effects = rng.laplace(size=p) * (rng.random(p) < 0.5) * 2 / np.sqrt(p)
    return Problem(X, respond(rng, X @ effects, family), family, 1, ratio=1e-3)


def claims(n, seed=0):
    """Rare counts on one-hot factors whose levels are very uneven."""
    rng, blocks = np.random.default_rng(seed), []
    for levels in (2, 4, 6, 11, 14, 22, 40, 60, 300):
        shares = 1 / np.arange(1, levels + 1)
        codes = rng.choice(levels, n, p=shares / shares.sum())
        blocks.append(sp.csc_matrix((np.ones(n), (np.arange(n), codes)), shape=(n, levels)))
    X = sp.hstack(blocks, "csc")
    y = rng.poisson(0.1 * np.exp(X @ rng.normal(0, 0.2, X.shape[1]))).astype(float)
    return Problem(X, y, "poisson", 1, ratio=1e-3)


def text(n, p, classes, seed=0):
    """Tf-idf rows of about a hundred words, drawn by Zipf's law from a mix of topics."""
    rng, topics = np.random.default_rng(seed), 20
    topic, length = rng.integers(topics, size=n), rng.lognormal(4.4, 0.7, n).astype(int) + 5
    rows = np.repeat(np.arange(n), length)
    words = np.empty(len(rows), int)
    for t in range(topics):
        shares, mine = rng.lognormal(0, 0.8, p) / (np.arange(p) + 10), topic[rows] == t
        words[mine] = rng.choice(p, mine.sum(), p=shares / shares.sum())
    X = sp.csc_matrix((np.ones(len(rows)), (rows, words)), shape=(n, p))
    X = X @ sp.diags(np.log(n / (1 + np.diff(X.indptr))) + 1)
    X = sp.csc_matrix(sp.diags(1 / np.sqrt(X.multiply(X).sum(1).A1)) @ X)
    X.sort_indices()
    if classes == 2:
        return Problem(X, (topic % 2).astype(float), "binomial", 1)
    return Problem(X, np.eye(classes)[topic % classes], "multinomial", 1)


def fashion(n, classes):
    pixels = np.frombuffer(gzip.decompress((FASHION / "train-images-idx3-ubyte.gz").read_bytes()), np.uint8, offset=16)
    labels = np.frombuffer(gzip.decompress((FASHION / "train-labels-idx1-ubyte.gz").read_bytes()), np.uint8, offset=8)
    X = standardized(pixels.reshape(-1, 784)[:n].astype(float))
    if classes == 2:
        return Problem(X, (labels[:n] == 6).astype(float), "binomial", 1)
    return Problem(X, np.eye(10)[labels[:n]], "multinomial", 1)


def single(problem, ratio):
    return replace(problem, ratio=ratio, n_lambdas=1)


WORKLOADS = {
    "tiny": lambda: plain(100, 20, 0.3, "gaussian"),
    "small-binomial": lambda: plain(500, 50, 0.3, "binomial"),
    "tall-gaussian": lambda: tall(200_000, 100, "gaussian"),
    "tall-binomial": lambda: tall(100_000, 100, "binomial"),
    "tall-cox": lambda: tall(30_000, 50, "cox"),
    "claims": lambda: claims(300_000),
    "text": lambda: text(15_000, 40_000, 2),
    "text-classes": lambda: replace(text(4000, 15_000, 10), ratio=0.05),
    "shirts": lambda: fashion(15_000, 2),
    "fashion": lambda: fashion(3000, 10),
    "one-lasso": lambda: single(plain(1000, 10_000, 0.5, "gaussian"), 0.05),
    "one-tall": lambda: single(tall(200_000, 100, "binomial"), 0.01),
    "one-text": lambda: single(text(15_000, 40_000, 2), 0.02),
    "one-claims": lambda: single(claims(300_000), 0.003),
}


def glum(problem, tol):
    if problem.family not in ("gaussian", "binomial", "poisson") or problem.X.shape[1] > 2000:
        return None
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(
        family=problem.family, l1_ratio=1, alpha=list(lambda_grid(problem)), alpha_search=True, gradient_tol=tol
    )
    start = time.perf_counter()
    model.fit(problem.X, problem.y)
    return time.perf_counter() - start, (model.coef_path_, model.intercept_path_)


def skglm(problem, tol):
    """Single lambdas only, and timed after its functions have been compiled."""
    if problem.n_lambdas > 1 or problem.family not in ("gaussian", "binomial"):
        return None
    from skglm import Lasso, SparseLogisticRegression

    kind = Lasso if problem.family == "gaussian" else SparseLogisticRegression
    kind(alpha=lambda_grid(problem)[0], tol=1e-2, max_iter=2).fit(problem.X, problem.y)
    start = time.perf_counter()
    model = kind(alpha=lambda_grid(problem)[0], tol=tol).fit(problem.X, problem.y)
    return time.perf_counter() - start, (model.coef_.reshape(1, -1), np.reshape(model.intercept_, 1))


PEERS = {
    "adelie": paths.PEERS["adelie"],
    "glmnet": paths.PEERS["glmnet"],
    "glum": (glum, [1e-4, 1e-6, 1e-7, 1e-8, 1e-9]),
    "skglm": (skglm, [1e-4, 1e-6, 1e-7, 1e-8, 1e-9]),
}
