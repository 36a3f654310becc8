"""Workloads of the path and everyday boards on one thread and on two. Leave the thread variables unset."""

import sys
from functools import partial

from boards import everyday, paths
from boards.path_referee import lambda_grid
from timing import least_seconds

import sparsekit as sk

WORKLOADS = paths.WORKLOADS | everyday.WORKLOADS
LONGEST = ("group-of-100", "group-binomial", "group-cox", "group-sparse", "lasso-gaussian", "tall-binomial", "claims")

if __name__ == "__main__":
    print(f"{'workload':18} {'one thread, s':>13} {'gain on two':>12}")
    for name in sys.argv[1:] or LONGEST:
        problem = WORKLOADS[name]()
        y = sk.Surv(*problem.y.T) if problem.family == "cox" else problem.y
        arguments = {"groups": problem.group_size, "lambdas": lambda_grid(problem)}
        fits = [partial(sk.grpnet, problem.X, y, problem.family, n_threads=n, **arguments) for n in (1, 2)]
        one, two = least_seconds(fits, rounds=3)
        print(f"{name:18} {one:13.3f} {one / two:12.2f}")
