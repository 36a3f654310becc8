"""Times `nnls` on many right-hand sides beside a Python loop over SciPy, and `simplex_lstsq` beside `nnls`.

SciPy solves a sample of the columns, and its time is scaled up. The error is the largest KKT violation, with unit
columns and unit b, recomputed here.
"""

import argparse

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits
from timing import least_seconds

import sparsekit as sk


def pixels(rng, n, p, k):
    """Mixtures of p spectra, in which some are absent."""
    A = rng.random((n, p))
    return A, A @ rng.dirichlet(np.full(p, 0.5), k).T + 0.05 * rng.standard_normal((n, k))


def relaxometry(rng, k):
    """32 echoes of two decaying pools, on a grid of 60 time constants."""
    echoes = 10.0 * np.arange(1, 33)[:, None]
    share, fast, slow = rng.uniform(0, 0.3, k), rng.uniform(15, 40, k), rng.uniform(60, 200, k)
    B = share * np.exp(-echoes / fast) + (1 - share) * np.exp(-echoes / slow) + 0.005 * rng.standard_normal((32, k))
    return np.exp(-echoes / np.geomspace(10, 2000, 60)), B


def mel_spectrogram(rng, k):
    """128 triangular filters on 1025 frequencies, applied to independent power spectra."""
    edges = 700 * (np.geomspace(1, 1 + 11025 / 700, 130) - 1)
    hertz = np.linspace(0, 11025, 1025)
    A = np.array([np.interp(hertz, edges[i : i + 3], [0, 2 / (edges[i + 2] - edges[i]), 0]) for i in range(128)])
    return A, A @ (rng.exponential(size=(1025, k)) / (1 + hertz[:, None] / 500))


WORKLOADS = {
    "200 x 8": lambda rng: (*pixels(rng, 200, 8, 100_000), 2000),
    "32 x 60": lambda rng: (*relaxometry(rng, 20_000), 1000),
    "4 x 3": lambda rng: (*pixels(rng, 4, 3, 200_000), 4000),
    "128 x 1025": lambda rng: (*mel_spectrogram(rng, 500), 10),
}


def violation(A, B, X):
    norms = np.linalg.norm(A, axis=0)
    pull = A.T @ (B - A @ X) / np.where(norms > 0, norms, 1)[:, None] / np.linalg.norm(B, axis=0)
    return np.where(X > 0, np.abs(pull), pull).max() if X.min() >= 0 else np.inf


def compare(name, A, B, sample, n_threads):
    k, columns = B.shape[1], np.ascontiguousarray(B[:, :sample].T)
    total = float(np.median(sk.nnls(A, columns.T).x.sum(axis=0)))
    calls = [
        lambda: sk.nnls(A, B, n_threads=n_threads),
        lambda: sk.simplex_lstsq(A, B, total=total, n_threads=n_threads),
        lambda: [scipy.optimize.nnls(A, b) for b in columns],
    ]
    ours, simplex, theirs = 1e6 * least_seconds(calls, 3) / [k, k, sample]
    print(
        f"{name:10s} {k:7d} columns: {ours:7.2f} us each, SciPy {theirs:8.2f} us, {theirs / ours:5.1f}x; "
        f"error {violation(A, B, calls[0]().x):.0e}; a simplex takes {simplex / ours:.1f} times as long"
    )
    return theirs / ours


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    n_threads = parser.parse_args().threads
    with threadpool_limits(1, "blas"):
        leads = [compare(name, *make(np.random.default_rng(0)), n_threads) for name, make in WORKLOADS.items()]
    print(f"geometric mean {np.exp(np.mean(np.log(leads))):.1f}x")


if __name__ == "__main__":
    main()
