"""Times each path of the penalties board against the group lasso path on the same data.

Set OMP_NUM_THREADS=1 and OPENBLAS_NUM_THREADS=1 for one thread.
"""

from functools import partial

from boards.data import MissingData
from boards.penalties import WORKLOADS
from timing import least_seconds

import sparsekit as sk


def main():
    print(f"{'workload':22} {'path':>8} {'group lasso':>12} {'ratio':>6}")
    for name, make in WORKLOADS.items():
        try:
            kind, problem = make()
        except MissingData as missing:
            print(f"{name:22} skipped: {missing}")
            continue
        options = {"groups": problem.group_size, "min_ratio": problem.ratio, "progress": False}
        fit = partial(sk.grpnet, problem.X, problem.y, problem.family, **options)
        own, plain = least_seconds([partial(fit, penalty=kind), fit], 3)
        print(f"{name:22} {own:7.3f}s {plain:11.3f}s {own / plain:6.2f}", flush=True)


if __name__ == "__main__":
    main()
