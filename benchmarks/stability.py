"""Stability selection: what 100 halves cost in full paths, and what they select when the truth is known.

For the cost, set OMP_NUM_THREADS=1 and OPENBLAS_NUM_THREADS=1.
"""

import argparse
from functools import partial

import numpy as np
from cross_validation import WORKLOADS
from timing import least_seconds

import sparsekit as sk

ROWS, GROUPS, SIZE, REAL = 300, 200, 3, 5
CORRELATIONS = {
    "independent": np.eye(GROUPS),
    "neighbours 0.9": 0.9 ** np.abs(np.subtract.outer(range(GROUPS), range(GROUPS))),
    "pairs 0.95": np.kron(np.eye(GROUPS // 2), [[1, 0.95], [0.95, 1]]),
}


def cost(names, repeats):
    print(f"{'workload':14} {'size':>14} {'path':>9} {'100 halves':>11} {'ratio':>6}")
    for name in names or WORKLOADS:
        problem = WORKLOADS[name]()
        y = sk.Surv(*problem.y.T) if problem.family == "cox" else problem.y
        options = {"groups": problem.group_size, "progress": False}
        calls = [partial(fit, problem.X, y, problem.family, **options) for fit in (sk.grpnet, sk.stability_selection)]
        path, halves = least_seconds(calls, repeats)
        size = " x ".join(map(str, problem.X.shape))
        print(f"{name:14} {size:>14} {path:8.3f}s {halves:10.3f}s {halves / path:6.1f}", flush=True)


def selections(X, y):
    cv = sk.cv_grpnet(X, y, groups=SIZE, progress=False)
    return {
        "stability": sk.stability_selection(X, y, groups=SIZE, progress=False).selected,
        "cv best": cv.active_groups(),
        "cv 1se": cv.active_groups("1se"),
        "bic": cv.path.active_groups(cv.lambdas[cv.path.bic.argmin()]),
    }


def truth(repeats):
    """Five groups of equal strength, far from each other, explain half of the variance."""
    real = np.arange(REAL) * (GROUPS // REAL) + 10
    print(f"{'groups':15} {'method':10} {'false':>6} {'(se)':>6} {'power':>6} {'(se)':>6}")
    for name, correlation in CORRELATIONS.items():
        rng, root, scores = np.random.default_rng(0), np.linalg.cholesky(correlation), {}
        for _ in range(repeats):
            X = root @ rng.normal(size=(ROWS, GROUPS, SIZE))
            directions = rng.normal(size=(REAL, SIZE))
            directions /= np.linalg.norm(directions, axis=1, keepdims=True) * np.sqrt(REAL)
            y = np.einsum("igk,gk", X[:, real], directions) + rng.normal(size=ROWS)
            for method, chosen in selections(np.asfortranarray(X.reshape(ROWS, -1)), y).items():
                found = np.isin(chosen, real).sum()
                scores.setdefault(method, []).append((len(chosen) - found, found / REAL))
        for method, values in scores.items():
            mean, se = np.mean(values, axis=0), np.std(values, axis=0, ddof=1) / np.sqrt(repeats)
            print(f"{name:15} {method:10} {mean[0]:6.2f} {se[0]:6.2f} {mean[1]:6.2f} {se[1]:6.2f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["cost", "truth"])
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=f"of {', '.join(WORKLOADS)}; by default all")
    parser.add_argument("--repeats", type=int, help="by default, 2 timings or 20 data sets")
    args = parser.parse_args()
    if args.part == "cost":
        cost(args.workloads, args.repeats or 2)
    else:
        truth(args.repeats or 20)


if __name__ == "__main__":
    main()
