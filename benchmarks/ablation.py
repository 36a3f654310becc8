"""What each device earns: the time of a path with it turned off, over the time with everything on."""

import argparse
import timeit

from boards.path_referee import lambda_grid
from boards.path_workloads import WORKLOADS, cubic_groups, plain

import sparsekit as sk
from sparsekit._solver import switches


def seconds(problem, lambdas, **arguments):
    def fit():
        sk.grpnet(problem.X, problem.y, problem.family, groups=problem.group_size, lambdas=lambdas, **arguments)

    first = timeit.timeit(fit, number=1)
    return min([first, *timeit.repeat(fit, number=1, repeat=min(int(0.4 / first), 4))])


def screening():
    rules = ("strong", "edpp", None)
    print(f"{'correlation':18} {'pivot, s':>9}", *(f"{rule!s:>13}" for rule in rules))
    for rho in (0, 0.25, 0.5, 0.75):
        problem = plain(100, 30_000, rho, "gaussian", group_size=5)
        lambdas = lambda_grid(problem)
        base = seconds(problem, lambdas)
        print(f"{rho:<18} {base:9.3f}", *(f"{seconds(problem, lambdas, screen=rule) / base:13.1f}" for rule in rules))


def devices():
    print(f"{'workload':18} {'all on, s':>9}", *(f"{device:>13}" for device in switches.DEVICES))
    for name in ("group-wide", "group-correlated", "group-poisson", "lasso-binomial"):
        problem, ratios = WORKLOADS[name](), []
        lambdas = lambda_grid(problem)
        base = seconds(problem, lambdas)
        for device in switches.DEVICES:
            switches.off = {device}
            ratios.append(seconds(problem, lambdas) / base)
        switches.off = set()
        print(f"{name:18} {base:9.3f}", *(f"{ratio:13.1f}" for ratio in ratios), flush=True)


def growth():
    print(f"{'rows x columns':18} {'seconds':>9}")
    for n, groups in ((300, 1000), (3000, 1000), (300, 10_000)):
        problem = cubic_groups(n, groups, 0.5, "binomial")
        print(f"{f'{n} x {3 * groups}':18} {seconds(problem, lambda_grid(problem)):9.3f}")


if __name__ == "__main__":
    parts = {"screening": screening, "devices": devices, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for part in parser.parse_args().parts or parts:
        parts[part]()
