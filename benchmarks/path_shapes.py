"""Shapes that are not on the path board, where a change of strategy could hide a cliff.

Each line gives the time of one fit with default arguments, and the work behind it.
"""

import argparse
import time

import numpy as np
import scipy.sparse as sp
from boards.path_workloads import equicorrelated, plain, respond, standardized

import sparsekit as sk


def dense(n, p, rho=0.5, family="gaussian", **arguments):
    problem = plain(n, p, rho, family)
    return problem.X, problem.y, family, arguments


def spectra():
    rng = np.random.default_rng(0)
    wavelengths = np.linspace(0, 1, 700)
    peaks = np.exp(-(((wavelengths - rng.random((30, 1))) / 0.05) ** 2))
    X = standardized(rng.random((200, 30)) @ peaks + 1e-3 * rng.normal(size=(200, 700)))
    return X, respond(rng, X[:, 100] - X[:, 400], "gaussian"), "gaussian", {"min_ratio": 1e-4}


def tall_counts():
    rng = np.random.default_rng(0)
    cells = rng.integers(200_000, size=10**6), rng.integers(500, size=10**6)
    X = sp.csc_array((1.0 + rng.poisson(1, 10**6), cells))
    return X, respond(rng, X[:, :50] @ rng.normal(size=50), "poisson"), "poisson", {}


def many_classes():
    rng = np.random.default_rng(0)
    X = standardized(equicorrelated(rng, 1000, 200, 0.3))
    return X, (X[:, :20] @ rng.normal(size=(20, 20)) + rng.gumbel(size=(1000, 20))).argmax(axis=1), "multinomial", {}


SHAPES = {
    "tiny": lambda: dense(100, 20),
    "tiny-binomial": lambda: dense(100, 20, family="binomial"),
    "square": lambda: dense(1000, 1000),
    "square-to-1e-4": lambda: dense(500, 500, min_ratio=1e-4),
    "wide-to-1e-4": lambda: dense(200, 5000, family="binomial", min_ratio=1e-4),
    "uneven-groups": lambda: dense(500, 5000, groups=np.random.default_rng(0).zipf(1.3, 5000) % 1500),
    "huge-groups": lambda: dense(1000, 3000, groups=600),
    "spectra": spectra,
    "elastic-net": lambda: dense(500, 10_000, l1_ratio=0.2),
    "ridge": lambda: dense(200, 2000, l1_ratio=0.0, min_ratio=1e-4),
    "one-small-lambda": lambda: dense(500, 10_000, lambdas=0.003),
    "tall": lambda: dense(50_000, 200),
    "tall-binomial": lambda: dense(50_000, 200, family="binomial"),
    "tall-sparse-counts": tall_counts,
    "many-classes": many_classes,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", nargs="*", help=", ".join(SHAPES))
    print(f"{'shape':20} {'seconds':>8} {'kkt':>8} {'lambdas':>7} {'nonzero':>7} {'sweeps':>7} {'passes':>6}")
    for name in parser.parse_args().shapes or SHAPES:
        X, y, family, arguments = SHAPES[name]()
        times = []
        while sum(times) < 0.2:
            start = time.perf_counter()
            path = sk.grpnet(X, y, family, **arguments)
            times.append(time.perf_counter() - start)
        work = f"{len(path.lambdas):7} {path.coef_sparse[[-1]].nnz:7} {path.n_iter.sum():7} {path.n_passes:6}"
        print(f"{name:20} {min(times):8.4f} {path.kkt.max():8.1e} {work}", flush=True)
