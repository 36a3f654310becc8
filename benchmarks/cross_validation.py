"""Times five-fold cross-validation against a single path on the same data.

Set OMP_NUM_THREADS=1 and OPENBLAS_NUM_THREADS=1 for one thread.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
from boards.path_workloads import cubic_groups, plain

import sparsekit as sk

WORKLOADS = {
    "small": lambda: plain(200, 50, 0.2, "gaussian"),
    "tall": lambda: plain(20_000, 200, 0.2, "gaussian"),
    "wide": lambda: plain(200, 20_000, 0.2, "gaussian"),
    "groups": lambda: cubic_groups(1000, 1000, 0.5, "gaussian"),
    "logistic": lambda: plain(1000, 2000, 0.2, "binomial"),
    "logistic-tall": lambda: plain(10_000, 100, 0.2, "binomial"),
    "poisson": lambda: cubic_groups(500, 500, 0.2, "poisson"),
    "cox": lambda: plain(2000, 200, 0.2, "cox"),
}


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=f"of {', '.join(WORKLOADS)}; by default all")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--jobs", type=int, help="folds fitted at once; by default as cv_grpnet chooses")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "the best lambda is the smallest")
    print(f"{'workload':14} {'size':>14} {'path':>9} {'five folds':>11} {'ratio':>6}")
    for name in args.workloads or WORKLOADS:
        problem = WORKLOADS[name]()
        y = sk.Surv(*problem.y.T) if problem.family == "cox" else problem.y
        data, options = (problem.X, y, problem.family), {"groups": problem.group_size, "progress": False}
        options["min_ratio"] = 0.01  # so that the grids are equal
        calls = partial(sk.grpnet, *data, **options), partial(sk.cv_grpnet, *data, n_jobs=args.jobs, **options)
        path, folds = np.min([list(map(seconds, calls)) for _ in range(args.repeats)], axis=0)
        size = " x ".join(map(str, problem.X.shape))
        print(f"{name:14} {size:>14} {path:8.3f}s {folds:10.3f}s {folds / path:6.2f}", flush=True)


if __name__ == "__main__":
    main()
