"""Times the deconvolution of a long signal, and checks the answer on a design built here."""

import argparse
import resource
import time

import numpy as np

import sparsekit as sk

WIDTH = 2.0
REACH = np.arange(-30, 31)


def blur(t, locations):
    """The samples near each location, and the kernel there."""
    rows = np.searchsorted(t, locations)[:, None] + REACH
    inside, rows = (rows >= 0) & (rows < len(t)), rows.clip(0, len(t) - 1)
    return rows, inside * np.exp(-0.5 * ((t[rows] - locations[:, None]) / WIDTH) ** 2) / (WIDTH * np.sqrt(2 * np.pi))


def signal(t, locations, amplitudes):
    rows, kernel = blur(t, locations)
    return np.bincount(rows.ravel(), (kernel * amplitudes[:, None]).ravel(), len(t))


def violation(t, y, spikes):
    """The KKT violation with unit columns and unit y."""
    positive = spikes.coef > 0
    residual, worst = y - signal(t, spikes.grid[positive], spikes.coef[positive]), 0.0
    for part in np.array_split(np.arange(len(positive)), 100):
        rows, kernel = blur(t, spikes.grid[part])
        pull = (kernel * residual[rows]).sum(axis=1) / np.linalg.norm(kernel, axis=1) / np.linalg.norm(y)
        worst = max(worst, np.where(positive[part], np.abs(pull), pull).max())
    return worst


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100_000, help="the grid has three times as many points")
    parser.add_argument("--rate", type=float, default=0.05, help="spikes for each sample")
    parser.add_argument("--noise", type=float, default=0.02)
    parser.add_argument("--baseline", type=float, default=0.0, help="a constant level, which makes the fit dense")
    args = parser.parse_args()
    rng, n = np.random.default_rng(0), args.samples
    t, count = np.arange(n) + rng.uniform(-0.3, 0.3, n), int(args.rate * n)
    y = signal(t, rng.uniform(0, n, count), rng.exponential(size=count)) + rng.normal(args.baseline, args.noise, n)
    start = time.perf_counter()
    spikes = sk.deconvolve_spikes(t, y, n_grid=3 * n, width=WIDTH)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024  # Linux counts in kibibytes
    print(f"{seconds:.2f} s, {peak / 1e9:.2f} GB, {np.count_nonzero(spikes.coef)} positive coefficients, ", end="")
    print(f"KKT violation {violation(t, y, spikes):.0e}")


if __name__ == "__main__":
    main()
