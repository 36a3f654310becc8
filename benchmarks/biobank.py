"""Times a path on a simulated .bed file with 12 covariates, measures its memory, and checks it in NumPy."""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from boards import cohort

import sparsekit as sk

CHECKED = slice(9, None, 10)  # of the 100 lambdas


def simulate(bed, n, p):
    rng = np.random.default_rng(0)
    with open(bed, "wb") as file:
        file.write(b"\x6c\x1b\x01")
        for start in range(0, p, 100):
            file.write(cohort.bed_lines(rng, n, min(100, p - start)).tobytes())
    bed.with_suffix(".bim").write_text("".join(f"1 v{j} 0 {j + 1} A G\n" for j in range(p)))
    bed.with_suffix(".fam").write_text("".join(f"s{i} s{i} 0 0 0 -9\n" for i in range(n)))


def fit(bed, covariates, y, **arguments):
    """Runs in a new process, whose peak resident memory includes the mapped file."""
    start = time.perf_counter()
    X = sk.matrix.hstack([covariates, sk.matrix.Genotypes.from_bed(bed)])
    opened = time.perf_counter()
    path = sk.grpnet(X, y, progress=False, **arguments)
    seconds = time.perf_counter() - opened
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return path, opened - start, seconds, peak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=20_000)
    parser.add_argument("--variants", type=int, default=200_000)
    parser.add_argument("--rank", type=int, default=7000, help="end at this variant's first score, counting down")
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    n, p = args.samples, args.variants
    with tempfile.TemporaryDirectory() as folder:
        bed = Path(folder, "cohort.bed")
        simulate(bed, n, p)
        problem = cohort.unphased(np.memmap(bed, np.uint8, "r", 3).reshape(p, -1), n)
        arguments = {"penalty": problem.penalty, "lambdas": problem.lambdas(args.rank)}
        print(f"{n} samples by {p} variants, {bed.stat().st_size / 1e9:.2f} GB", flush=True)
        for threads in (1, args.threads):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                job = pool.submit(fit, bed, problem.covariates, problem.y, n_threads=threads, **arguments)
                path, opening, seconds, peak = job.result()
            print(
                f"{threads} threads: {opening:.2f} s to open, {seconds:.2f} s to fit, "
                f"{peak / 1e9:.2f} GB, "
                f"{path.n_passes} passes, {path.n_active[-1] - cohort.COVARIATES} variants, kkt {path.kkt.max():.1e}",
                flush=True,
            )
        solutions = path.lambdas[CHECKED], path.coef_sparse[CHECKED].toarray(), path.intercept[CHECKED]
        print(f"KKT violation in NumPy at every tenth lambda: {problem.violation(*solutions):.1e}")


if __name__ == "__main__":
    main()
