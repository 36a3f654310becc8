"""Cox paths with strata, start times or a sparse X, beside glmnet. Version 5 of glmnet has a new engine for them."""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from boards.path_workloads import equicorrelated, standardized

import sparsekit as sk

GLMNET = """
suppressMessages({library(glmnet); library(survival)}); setwd(commandArgs(TRUE)[1])
get <- function(f) readBin(f, "double", file.size(f) / 8)
n <- length(get("time"))
X <- if (file.exists("rows")) Matrix::sparseMatrix(i = get("rows"), p = get("starts"), x = get("X"), index1 = FALSE,
  dims = c(n, length(get("starts")) - 1)) else matrix(get("X"), n)
y <- if (file.exists("start")) Surv(get("start"), get("time"), get("event")) else Surv(get("time"), get("event"))
if (file.exists("strata")) y <- stratifySurv(y, get("strata"))
lambdas <- get("lambdas"); glmnet.control(fdev = 0, devmax = 1)
took <- system.time(fit <- glmnet(X, y, "cox", lambda = lambdas, standardize = FALSE))[["elapsed"]]
writeBin(c(took, as.vector(fit$beta[, ncol(fit$beta)])), "out"); cat(format(packageVersion("glmnet")))
"""


def problem(kind, seed=0):
    rng = np.random.default_rng(seed)
    if kind == "sparse":
        X = sp.random(10_000, 1000, 0.02, "csc", random_state=rng, data_rvs=rng.standard_normal)
        eta = X[:, :100] @ rng.normal(size=100) / 2
    else:
        X = standardized(equicorrelated(rng, 30_000, 50, 0.3))
        eta = X @ (rng.laplace(size=50) * (rng.random(50) < 0.5)) / 5
    n = len(eta)
    start = rng.random(n) if kind == "start" else None
    stop = rng.exponential(np.exp(-eta)) + (0 if start is None else start)
    return X, sk.Surv(stop, rng.random(n) < 0.7, start, rng.integers(20, size=n) if kind == "strata" else None)


def glmnet(rscript, X, y, lambdas):
    parts = {"X": X.data, "rows": X.indices, "starts": X.indptr} if sp.issparse(X) else {"X": X}
    parts |= {"time": y.time, "event": y.event, "start": y.start, "strata": y.strata, "lambdas": lambdas}
    with tempfile.TemporaryDirectory() as folder:
        for name, array in parts.items():
            if array is not None:
                array.astype(float).ravel("F").tofile(Path(folder, name))
        Path(folder, "fit.R").write_text(GLMNET)
        done = subprocess.run([rscript, f"{folder}/fit.R", folder], check=True, capture_output=True, text=True)
        out = np.fromfile(Path(folder, "out"))
    return out[0], out[1:], done.stdout


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rscript", help="an Rscript that has glmnet; without one, only sparsekit is timed")
    parser.add_argument("kinds", nargs="*", default=["plain", "strata", "start", "sparse"])
    arguments = parser.parse_args()
    for kind in arguments.kinds:
        X, y = problem(kind)
        began = time.perf_counter()
        path = sk.grpnet(X, y, "cox", n_threads=1)
        ours = time.perf_counter() - began
        line = f"{kind:7} sparsekit {ours:6.3f} s, kkt {path.kkt.max():.0e}"
        if arguments.rscript:
            seconds, last, version = glmnet(arguments.rscript, X, y, path.lambdas)
            line += f"; glmnet {version} {seconds:6.3f} s, {seconds / ours:.1f}x"
            line += f"; the last coefficients differ by {np.abs(last - path.coef[-1]).max():.0e}"
        print(line, flush=True)
