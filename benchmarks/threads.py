"""The longest workloads of the boards, and larger ones, on one thread and on two. Leave the thread variables unset."""

import sys
from functools import partial

from boards import everyday, paths
from boards.path_referee import lambda_grid
from boards.path_workloads import cubic_groups, sparse_counts
from timing import least_seconds

import sparsekit as sk

LARGER = {
    "large-gaussian": lambda: cubic_groups(3000, 5000, 0.3, "gaussian"),
    "large-cox": lambda: cubic_groups(5000, 600, 0.5, "cox"),
    "large-sparse": lambda: sparse_counts(20_000, 20_000, 0.003, "binomial"),
}
WORKLOADS = paths.WORKLOADS | everyday.WORKLOADS | LARGER
LONGEST = ("group-of-100", "group-cox", "group-sparse", "tall-binomial", "claims", "shirts", "text-classes", *LARGER)

if __name__ == "__main__":
    print(f"{'workload':18} {'one thread, s':>13} {'gain on two':>12}")
    for name in sys.argv[1:] or LONGEST:
        problem = WORKLOADS[name]()
        y = sk.Surv(*problem.y.T) if problem.family == "cox" else problem.y
        arguments = {"groups": problem.group_size, "lambdas": lambda_grid(problem)}
        fits = [partial(sk.grpnet, problem.X, y, problem.family, n_threads=n, **arguments) for n in (1, 2)]
        one, two = least_seconds(fits, rounds=3)
        print(f"{name:18} {one:13.3f} {one / two:12.2f}")
