"""Times the block update beside plain Newton and FISTA. Needs Cython and a C compiler, to build all three alike."""

import os
import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pyximport

import sparsekit

SIZES = [2, 5, 10, 30, 100, 300, 1000]
EIGENVALUE_FLOOR = 1e-15  # as in the solver


def problems(rng, d, singular):
    """Return eigenvalues, with zeros at the solver's floor; a v in their range; and a threshold below its norm."""
    count = 20_000 // d
    if singular:
        s = 10 ** rng.uniform(-4, 0, (count, d))
        s[:, : d // 5] = EIGENVALUE_FLOOR
    else:
        s = rng.uniform(0, 1, (count, d))
    v = np.sqrt(s) * rng.normal(size=s.shape)
    return s, v, np.linalg.norm(v, axis=1) * 10 ** rng.uniform(-2, -0.01, count)


def violation(x, s, v, t):
    """Return the largest violation among the problems, as a share of its threshold."""
    miss = s * x - v + t[:, None] * x / np.linalg.norm(x, axis=1, keepdims=True)
    return (np.linalg.norm(miss, axis=1) / t).max()


def main():
    os.environ["CFLAGS"] = os.environ.get("CFLAGS", "") + " -O3 -fno-math-errno -fno-trapping-math"  # as in setup.py
    with tempfile.TemporaryDirectory() as folder:
        options = {"include_dirs": [str(Path(sparsekit.__file__).parents[1])]}
        pyximport.install(build_dir=folder, setup_args=options)
        import block_methods

    rng = np.random.default_rng(0)
    for title, singular in [("Uniform eigenvalues", False), ("Four decades, and a fifth zero", True)]:
        print(f"{title}: microseconds for an update (largest violation over the threshold)")
        print(f"{'size':>6}" + "".join(f"{name:>22}" for name in block_methods.NAMES))
        for d in SIZES:
            data = problems(rng, d, singular)
            line = f"{d:6d}"
            for name in block_methods.NAMES:
                solve = partial(block_methods.solve, name, *data)
                seconds = min(timeit.repeat(solve, number=1, repeat=7)) / len(data[0])
                line += f"{1e6 * seconds:14.3f} ({violation(solve(), *data):.0e})"
            print(line)


if __name__ == "__main__":
    main()
