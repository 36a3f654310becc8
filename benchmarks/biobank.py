"""Times a path of 100 lambdas on a simulated .bed file with 12 covariates, and checks it in NumPy.

Each run has a process of its own, whose peak memory is measured. A run is "threads:N", "dask:N" for a local cluster
of N one-thread workers, or "adelie:N", which needs --adelie.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from boards import cohort
from boards.cohort import COVARIATES

CHECKED = slice(9, None, 10)  # of the lambdas
CHUNK = 4000  # variants in a Dask chunk


def simulate(bed, n, p):
    rng = np.random.default_rng(0)
    with open(bed, "wb") as file:
        file.write(b"\x6c\x1b\x01")
        for start in range(0, p, 100):
            file.write(cohort.bed_lines(rng, n, min(100, p - start)).tobytes())
    bed.with_suffix(".bim").write_text("".join(f"1 v{j} 0 {j + 1} A G\n" for j in range(p)))
    bed.with_suffix(".fam").write_text("".join(f"s{i} s{i} 0 0 0 -9\n" for i in range(n)))


def lines_of(bed, args):
    return np.memmap(bed, np.uint8, "r", 3).reshape(args.variants, -1)


def timed_passes():
    """From now on, adds the time of every reading of all of X to the list that it returns."""
    from sparsekit.matrix._operator import Operator

    seconds = []

    def timed(method):
        def call(*arguments):
            start, result = time.perf_counter(), method(*arguments)
            seconds.append(time.perf_counter() - start)
            return result

        return call

    Operator.correlate, Operator.moments = timed(Operator.correlate), timed(Operator.moments)
    return seconds


def run_sparsekit(bed, data, args, threads, workers=0):
    import sparsekit as sk

    with ExitStack() as stack:
        if workers:
            from distributed import Client

            local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            client = stack.enter_context(Client(n_workers=workers, threads_per_worker=1, **local))
            client.run(lambda: sk.__version__)  # so that importing is not timed
        passes, start = timed_passes(), time.perf_counter()
        G = sk.matrix.Genotypes.from_bed(bed, chunks=(-1, CHUNK) if workers else None)
        options = {"penalty": data["penalty"], "min_ratio": args.min_ratio, "n_threads": threads, "progress": False}
        X = sk.matrix.hstack([data["covariates"], G])
        fit = sk._paths.start_path(X, data["y"], args.family, sk._inputs.Options.from_keywords(options))
        path = fit.run()
        seconds = time.perf_counter() - start
    held = fit.posed.problem.store.copied_bytes / 1e9
    note = (
        f"{path.n_passes} passes take {sum(passes):.1f} s and all else {seconds - sum(passes):.1f} s, "
        f"working set {held:.2f} GB, kkt {path.kkt.max():.1e}"
    )
    return seconds, bed.stat().st_size, note, (path.lambdas, path.coef_sparse, path.intercept)


def run_adelie(bed, data, args, threads):
    import adelie as ad

    file = ad.io.snp_unphased(str(bed.with_suffix(".snpdat")))
    start = time.perf_counter()
    X = [ad.matrix.dense(data["covariates"], n_threads=threads), ad.matrix.snp_unphased(file, n_threads=threads)]
    state = ad.grpnet(
        ad.matrix.concatenate(X, axis=1, n_threads=threads),
        getattr(ad.glm, args.family)(data["y"]),
        penalty=data["penalty"],
        min_ratio=args.min_ratio,
        early_exit=False,
        n_threads=threads,
        progress_bar=False,
    )
    seconds, size = time.perf_counter() - start, bed.with_suffix(".snpdat").stat().st_size
    return seconds, size, f"its own file is {size / 1e9:.2f} GB", (state.lmdas, state.betas, state.intercepts)


def convert_for_adelie(bed, args):
    """It takes all the calls at once, in a byte each."""
    import adelie as ad

    calls = cohort.calls_of(lines_of(bed, args), args.samples).T
    ad.io.snp_unphased(str(bed.with_suffix(".snpdat"))).write(np.asfortranarray(calls))


def child(bed, args):
    kind, _, count = args.child.partition(":")
    if kind == "convert":
        return convert_for_adelie(bed, args)
    data = dict(np.load(bed.with_suffix(".npz")))
    if kind == "adelie":
        seconds, size, note, solution = run_adelie(bed, data, args, int(count))
    else:
        seconds, size, note, solution = run_sparsekit(bed, data, args, int(count), int(count) * (kind == "dask"))
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    lambdas, coefs, intercepts = (part[CHECKED] for part in solution)
    np.savez(bed.with_suffix(".fit.npz"), lambdas=lambdas, coefs=coefs.toarray(), intercepts=intercepts)
    memory = f"peak {peak / 1e9:.2f} GB" + f", of which {(peak - size) / 1e9:.2f} GB is not the file" * (kind != "dask")
    active = np.count_nonzero(coefs.toarray()[-1, COVARIATES:])
    print(f"{args.child}: {seconds:.1f} s, {active} variants, {memory}; {note}", flush=True)


def compare(bed, args):
    if not bed.with_suffix(".fam").exists():
        simulate(bed, args.samples, args.variants)
    problem = cohort.unphased(lines_of(bed, args), args.samples, args.variants // 20)
    if args.family == "binomial":
        problem.y = 1.0 * (problem.y > np.quantile(problem.y, 0.7))
        problem.mean = lambda eta: 1 / (1 + np.exp(-eta))
    np.savez(bed.with_suffix(".npz"), y=problem.y, covariates=problem.covariates, penalty=problem.penalty_terms)
    print(f"{args.samples} samples by {args.variants} variants, {bed.stat().st_size / 1e9:.2f} GB", flush=True)
    for run in args.runs:
        command = [args.adelie if run.startswith("adelie") else sys.executable, *sys.argv, "--folder", bed.parent]
        if run.startswith("adelie") and not bed.with_suffix(".snpdat").exists():
            subprocess.run([*command, "--child", "convert"], check=True)
        subprocess.run([*command, "--child", run], check=True)
        if args.check_every:
            violation = problem.violation(**np.load(bed.with_suffix(".fit.npz")), every=args.check_every)
            print(f"  KKT violation in NumPy at every tenth lambda: {violation:.1e}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", default=["threads:1", "threads:2", "dask:2"])
    parser.add_argument("--samples", type=int, default=100_000)
    parser.add_argument("--variants", type=int, default=100_000)
    parser.add_argument("--min-ratio", type=float, default=0.1)
    parser.add_argument("--family", choices=["gaussian", "binomial"], default="gaussian")
    parser.add_argument("--check-every", type=int, default=20, help="of the variants that never enter; 0 checks none")
    parser.add_argument("--adelie", default=sys.executable, help="the Python that has adelie")
    parser.add_argument("--folder", help="keep the files here, and use them again")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        bed = Path(args.folder or scratch, f"cohort-{args.samples}x{args.variants}.bed")
        (child if args.child else compare)(bed, args)


if __name__ == "__main__":
    main()
