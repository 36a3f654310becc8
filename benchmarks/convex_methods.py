"""Times the methods of convex regression side by side, on the shapes board. '!' gives a gap that missed."""

import argparse
import os
import warnings

from boards import data, shapes

import sparsekit as sk

METHODS = ["newton", "interior", "active-set", "admm", "smoothing"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(shapes.WORKLOADS)}; all by default")
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each fit")
    parser.add_argument("--data", help="folder of the public data sets; without it they are skipped")
    args = parser.parse_args()
    if unknown := set(args.workloads) - set(shapes.WORKLOADS):
        parser.error(f"no workload {', '.join(unknown)}")
    if args.data:
        os.environ[data.VARIABLE] = args.data
    warnings.simplefilter("ignore", sk.ConvergenceWarning)
    print(f"{'':14s}" + "".join(f"{method:>18s}" for method in METHODS))
    for name in args.workloads or shapes.WORKLOADS:
        try:
            problem = shapes.WORKLOADS[name]()
        except data.MissingData as missing:
            print(f"{name:14s} skipped: {missing}")
            continue
        cells = []
        for method in METHODS:
            if method == "interior" and len(problem[1]) > 1000:  # it factorises an n x n matrix
                cells.append("")
                continue
            seconds, answer = shapes.ours(problem, method=method, time_limit=args.time_limit, n_threads=1)
            gap = shapes.error(problem, answer)
            cells.append(f"{seconds:.3f} s" + (f" !{gap:.0e}" if gap > shapes.TARGET else ""))
        print(f"{name:14s}" + "".join(f"{cell:>18s}" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
