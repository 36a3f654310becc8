"""Board: a path of 100 lambdas down to 1% of the largest. Error is the worst relative KKT violation."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from .path_referee import block_size, judge, lambda_grid
from .path_workloads import WORKLOADS

TARGET = 1e-4
__all__ = ["PEERS", "TARGET", "WORKLOADS", "error", "ours"]


def error(problem, answer):
    coefs, intercepts = answer
    if len(coefs) < problem.n_lambdas:
        return np.inf
    return judge(problem, lambda_grid(problem), coefs, intercepts)[1].max()


def ours(problem):
    import sparsekit as sk

    lambdas = lambda_grid(problem)
    y = sk.Surv(problem.y[:, 0], problem.y[:, 1]) if problem.family == "cox" else problem.y
    start = time.perf_counter()
    path = sk.grpnet(problem.X, y, problem.family, groups=problem.group_size, lambdas=lambdas)
    return time.perf_counter() - start, (path.coef, path.intercept)


def adelie(problem, tol):
    import adelie as ad

    X, y, family = problem.X, problem.y, problem.family
    responses = y.shape[1] if family.startswith("multi") else 1  # adelie divides its loss by this
    lambdas = lambda_grid(problem) / responses
    if family == "cox":
        glm = ad.glm.cox(np.zeros(len(y)), y[:, 0].copy(), y[:, 1].copy())
    else:
        glm = getattr(ad.glm, family)(y)
    start = time.perf_counter()
    state = ad.grpnet(
        ad.matrix.sparse(X) if sp.issparse(X) else X,
        glm,
        groups=np.arange(0, X.shape[1], problem.group_size),
        lmda_path=lambdas,
        intercept=family != "cox",
        tol=tol,
        irls_tol=tol,
        max_iters=10**7,
        early_exit=False,
        progress_bar=False,
    )
    seconds = time.perf_counter() - start
    coefs = state.betas.toarray()
    return seconds, (coefs.reshape(len(coefs), -1, responses) if responses > 1 else coefs, state.intercepts)


GLMNET = """
suppressMessages(library(glmnet)); a <- commandArgs(TRUE); setwd(a[1]); n <- as.integer(a[2])
get <- function(f) readBin(f, "double", file.size(f) / 8)
X <- if (file.exists("rows")) Matrix::sparseMatrix(i = get("rows"), p = get("starts"), x = get("X"), index1 = FALSE,
  dims = c(n, length(get("starts")) - 1)) else matrix(get("X"), n)
y <- drop(matrix(get("y"), n)); if (a[3] == "cox") colnames(y) <- c("time", "status")
lambdas <- get("lambdas")
glmnet.control(fdev = 0, devmax = 1)
took <- system.time(fit <- glmnet(X, y, sub("multig", "mg", a[3]), lambda = lambdas, maxit = 1e7,
  thresh = as.numeric(a[4]), standardize = FALSE, type.multinomial = "grouped"))[["elapsed"]]
beta <- if (is.list(fit$beta)) fit$beta else list(fit$beta)
intercepts <- if (is.null(fit$a0)) 0 * fit$lambda else fit$a0
writeBin(c(took, length(fit$lambda), intercepts, unlist(lapply(beta, as.vector))), "out")
"""


def glmnet(problem, tol):
    if problem.group_size > 1:
        return None
    n, p = problem.X.shape
    lambdas = lambda_grid(problem) * np.sqrt(block_size(problem))  # glmnet weighs every group 1
    with tempfile.TemporaryDirectory() as folder:
        X = problem.X
        parts = {"X": X.data, "rows": X.indices, "starts": X.indptr} if sp.issparse(X) else {"X": X}
        for name, array in (parts | {"y": problem.y, "lambdas": lambdas}).items():
            array.astype(float).ravel("F").tofile(Path(folder, name))
        Path(folder, "fit.R").write_text(GLMNET)
        subprocess.run(["Rscript", f"{folder}/fit.R", folder, str(n), problem.family, str(tol)], check=True)
        out = np.fromfile(Path(folder, "out"))
    size, tail = int(out[1]), () if problem.family == "cox" else problem.y.shape[1:]
    split = 2 + size * int(np.prod(tail))
    coefs = out[split:].reshape(-1, size, p).transpose(1, 2, 0).reshape(size, p, *tail)
    return out[0], (coefs, out[2:split].reshape(size, *tail))


def celer(problem, tol):
    if problem.family != "gaussian":
        return None
    from celer import celer_path

    size, mean = problem.group_size, problem.y.mean()
    kind = {"pb": "grouplasso", "groups": size} if size > 1 else {"pb": "lasso"}
    alphas = lambda_grid(problem) * np.sqrt(size)
    start = time.perf_counter()
    coefs = celer_path(problem.X, problem.y - mean, alphas=alphas, tol=tol, max_iter=200, **kind)[1]
    return time.perf_counter() - start, (coefs.T, np.full(len(alphas), mean))


# Each peer's tolerances, its default first.
PEERS = {
    "adelie": (adelie, [1e-7, 1e-11, 1e-12, 1e-13, 1e-14, 1e-15, 1e-17]),
    "glmnet": (glmnet, [1e-7, 1e-11, 1e-12, 1e-13, 1e-14, 1e-15, 1e-17]),
    "celer": (celer, [1e-6, 1e-7, 1e-8]),
}
