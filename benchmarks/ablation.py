"""What each shortcut earns: the time of a path with it turned off, over the time with everything on."""

import argparse
import multiprocessing
from functools import partial

from boards import everyday
from boards.path_referee import lambda_grid
from boards.path_workloads import WORKLOADS, cubic_groups, plain
from timing import least_seconds, resident, restart_peak

import sparsekit as sk
from sparsekit._solver import switches

# Between them, these workloads show each shortcut at its best.
EARNING = ("group-wide", "group-tall", "group-of-100", "group-binomial", "group-cox", "small-binomial", "tall-binomial")


def seconds(problem, variants, rounds=5):
    """Return the least time of each variant, which is a set of shortcuts to turn off and a screening rule."""
    lambdas = lambda_grid(problem)
    y = sk.Surv(*problem.y.T) if problem.family == "cox" else problem.y

    def fit(off, rule):
        switches.off = off
        sk.grpnet(problem.X, y, problem.family, groups=problem.group_size, screen=rule, lambdas=lambdas)

    return least_seconds([partial(fit, *variant) for variant in variants], rounds)


def screening():
    """Print the time of each screening rule, over that of the pivot rule."""
    rules = ("pivot", "strong", "edpp", None)
    print(f"{'correlation':18} {'pivot, s':>9}", *(f"{rule!s:>13}" for rule in rules[1:]))
    for rho in (0, 0.25, 0.5, 0.75):
        base, *others = seconds(plain(100, 30_000, rho, "gaussian", group_size=5), [(set(), rule) for rule in rules])
        print(f"{rho:<18} {base:9.3f}", *(f"{other / base:13.1f}" for other in others))


def shortcuts():
    """Print the time with each shortcut off, over that with all on."""
    variants = [(set(), "pivot"), *(({shortcut}, "pivot") for shortcut in switches.SHORTCUTS)]
    print(f"{'workload':18} {'all on, s':>9}", *(f"{shortcut:>13}" for shortcut in switches.SHORTCUTS))
    workloads = WORKLOADS | everyday.WORKLOADS
    for name in EARNING:
        base, *others = seconds(workloads[name](), variants, rounds=3)
        print(f"{name:18} {base:9.3f}", *(f"{other / base:13.1f}" for other in others), flush=True)


def growth_row(n, groups):
    """Return the time, the memory and the mean support of a path on a problem of that size, as text."""
    problem = cubic_groups(n, groups, 0.5, "binomial")
    lambdas = lambda_grid(problem)
    before = restart_peak()
    nonzero = sk.grpnet(problem.X, problem.y, "binomial", groups=3, lambdas=lambdas).coef_sparse.nnz / len(lambdas)
    extra = resident("VmHWM") - before
    (least,) = seconds(problem, [(set(), "pivot")], rounds=2)
    return f"{least:9.3f} {problem.X.nbytes / 1e6:8.0f} {extra:9.0f} {nonzero:13.0f}"


def growth():
    """Print how time and memory grow with the rows and the columns. Each size gets a process of its own."""
    print(f"{'rows x columns':18} {'seconds':>9} {'X, MB':>8} {'more, MB':>9} {'mean nonzero':>13}")
    for n, groups in ((300, 1000), (3000, 1000), (30_000, 1000), (300, 10_000), (300, 100_000)):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(f"{f'{n} x {3 * groups}':18}", pool.apply(growth_row, (n, groups)), flush=True)


if __name__ == "__main__":
    parts = {"screening": screening, "shortcuts": shortcuts, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for part in parser.parse_args().parts or parts:
        parts[part]()
