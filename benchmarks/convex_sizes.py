"""Convex regression at the sizes of the papers: the gap against time, and the peak memory."""

import argparse
import resource
import sys
import time

import numpy as np
from boards import shapes

import sparsekit as sk


def exponential(n, d):
    """Lin, Sun and Toh's first test function."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (n, d))
    f = np.exp(X @ rng.normal(size=d))
    return shapes.unit(X), shapes.unit(f + rng.normal(size=n) * f.std() / np.sqrt(3)), 0.0


# The data, and the gap to reach.
SIZES = {
    "100000x4": (lambda: shapes.bowl(100_000, 4, 1e-3), 1e-2),
    "100000x10": (lambda: shapes.bowl(100_000, 10, 1e-3), 1e-2),
    "1000x100": (lambda: exponential(1000, 100), 1e-6),
    "100000x1": (lambda: shapes.bowl(100_000, 1, 1e-8), 1e-6),
}


def largest_violation(X, fit, count=1000):
    """Over all planes, at a random sample of the points."""
    levels = fit.values - (fit.slopes * X).sum(1)
    sample = np.random.default_rng(0).permutation(len(X))[:count]
    return max((fit.slopes @ X[j] + levels).max() - fit.values[j] for j in sample)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", choices=SIZES)
    parser.add_argument("--time-limit", type=float, default=300)
    parser.add_argument("--tol", type=float, help="1e-2 for 100,000 points in several columns, else 1e-6")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    make, tol = SIZES[args.size]
    X, y, rho = make()
    start = time.perf_counter()
    fit = sk.convex_regression(
        X, y, rho=rho, tol=args.tol or tol, method=args.method, time_limit=args.time_limit, n_threads=args.threads
    )
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    times, gaps, duals = fit.history.T
    times = times + seconds - times[-1]  # counts the time spent outside the solver as if it came first
    for at, gap in zip(times[1:], gaps[1:], strict=True):
        print(f"{at:8.2f} s  gap {gap:.2e}")
    print(f"{fit.method}: gap {fit.gap:.2e} in {seconds:.2f} s, peak memory {peak / 1e9:.2f} GB")
    print(f"largest violation at 1000 of the points: {largest_violation(X, fit):.1e}")
    # The objective stands in for the optimum, which can only make this later.
    if (loose := fit.objective - duals <= 0.05 * (1 + fit.objective)).any() and rho:
        print(f"Chen and Mazumder's dual error of 0.05 (1 + |optimum|): by {times[loose.argmax()]:.2f} s")


if __name__ == "__main__":
    main()
