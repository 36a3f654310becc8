"""Times the first reading of a group lasso path's ``df``, beside the path."""

import time

from boards.path_workloads import cubic_groups, plain

import sparsekit as sk

PROBLEMS = {
    "2,000 x 60, groups of 3": lambda: plain(2000, 60, 0.2, "gaussian", 3),
    "20,000 x 200, groups of 5": lambda: plain(20_000, 200, 0.2, "gaussian", 5),
    "500 x 1,500, Poisson, groups of 3": lambda: cubic_groups(500, 500, 0.2, "poisson"),
    "1,000 x 3,000, groups of 3": lambda: cubic_groups(1000, 1000, 0.5, "gaussian"),
    "1,000 x 6,000, binomial, groups of 3": lambda: cubic_groups(1000, 2000, 0.5, "binomial"),
    "500 x 10,000, groups of 100": lambda: plain(500, 10_000, 0.5, "gaussian", 100),
}


def seconds(problem):
    start = time.perf_counter()
    path = sk.grpnet(problem.X, problem.y, problem.family, groups=problem.group_size)
    fitted = time.perf_counter()
    _ = path.df
    return fitted - start, time.perf_counter() - fitted


if __name__ == "__main__":
    print(f"{'problem':38} {'path, s':>8} {'df, s':>8}")
    for name, make in PROBLEMS.items():
        path, df = min(map(seconds, [make()] * 2), key=sum)
        print(f"{name:38} {path:8.3f} {df:8.3f}")
