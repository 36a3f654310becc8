"""The pass over X, beside the read bandwidth that BLAS reaches on the same array. Run it on one thread."""

from functools import partial

import numpy as np
from timing import least_seconds

import sparsekit as sk

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    source, V = rng.random((1000, 40_000)), rng.normal(size=(1000, 8))
    print(f"{'layout':12} {'BLAS GB/s':>10} {'one residual':>13} {'eight over one':>15}")
    for dtype in (np.float64, np.float32):
        for order in "FC":
            X = np.asarray(source, dtype=dtype, order=order)
            passes = (partial(sk.matrix.Dense(X).rmatmul, V[:, :k]) for k in (1, 8))
            read, one, eight = least_seconds([partial(np.dot, np.ones(len(X), dtype), X), *passes], rounds=60)
            print(
                f"{X.dtype.name + ' ' + order:12} {X.nbytes / read / 1e9:10.1f} {read / one:13.0%} {eight / one:15.1f}"
            )
