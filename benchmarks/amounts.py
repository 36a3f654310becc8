"""Paths of 100 lambdas for amounts and counts, beside glum's default and our own Poisson path on the same X."""

import argparse
import pickle
import subprocess
import sys
import time
from functools import partial

import numpy as np
from boards.everyday import claims, tall
from run import python_for
from timing import least_seconds

DESIGNS = {"factors": lambda: claims(100_000).X, "dense": lambda: tall(50_000, 50, "gaussian").X}
POWERS = {"tweedie": 1.5, "gamma": 2}


def responses(X):
    """About 5% of the rows have a claim, and claims cost thousands."""
    rng, p = np.random.default_rng(1), X.shape[1]
    signal = X @ (rng.laplace(size=p) * (rng.random(p) < 0.5))
    risk = np.exp(0.6 * (signal - signal.mean()) / signal.std())
    counts = rng.poisson(0.05 * risk).astype(float)
    return {
        "poisson": counts,
        "tweedie": rng.gamma(counts, 2000 * np.sqrt(risk)),
        "gamma": rng.gamma(1, 2000 * risk),
        "negative-binomial": rng.poisson(rng.gamma(1, risk)).astype(float),
        "huber": np.log(risk) + rng.standard_t(3, len(risk)),
    }


def violation(X, y, power, lambdas, coefs, intercepts):
    """The worst over the path, relative to lambda."""
    worst = 0
    for lam, coef, intercept in zip(lambdas, coefs, intercepts, strict=True):
        mean = np.exp(X @ coef + intercept)
        residual = (y - mean) * mean ** (1 - power) / (len(y) * lam)
        worst = max(worst, abs(residual.sum()), (np.abs(X.T @ residual - np.sign(coef)) - (coef == 0)).max())
    return worst


def glum_here():
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    X, y, power, lambdas = pickle.load(sys.stdin.buffer)
    family = "gamma" if power == 2 else TweedieDistribution(power)
    model = GeneralizedLinearRegressor(family=family, link="log", l1_ratio=1, alpha=list(lambdas), alpha_search=True)
    start = time.perf_counter()
    model.fit(X, y)
    pickle.dump((time.perf_counter() - start, model.coef_path_, model.intercept_path_), sys.stdout.buffer)


def compare(design, peers):
    import sparsekit as sk

    X = DESIGNS[design]()
    ys = responses(X)
    fits = {name: partial(sk.grpnet, X, y, name, min_ratio=1e-3, n_threads=1) for name, y in ys.items()}
    seconds = dict(zip(fits, least_seconds(list(fits.values()), 3), strict=True))
    for name, ours in seconds.items():
        line = f"{design:8}{name:18}{ours:6.3f} s, {ours / seconds['poisson']:.2f} of Poisson"
        if name in peers:
            path, y = fits[name](), ys[name]
            judged = partial(violation, X, y, POWERS[name], path.lambdas)
            problem = pickle.dumps((X, y, POWERS[name], path.lambdas))
            command = [python_for("glum"), __file__, "--glum"]
            theirs, *answer = pickle.loads(
                subprocess.run(command, input=problem, stdout=subprocess.PIPE, check=True).stdout
            )
            line += f", kkt {judged(path.coef, path.intercept):.0e}"
            line += f"; glum {theirs:6.2f} s, {theirs / ours:.1f}x, kkt {judged(*answer):.0e}"
        print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--beside", nargs="*", default=list(POWERS), help="the families that glum fits too")
    parser.add_argument("--glum", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    for design in [] if arguments.glum else arguments.designs:
        compare(design, arguments.beside)
    if arguments.glum:
        glum_here()
