"""Checks the migration page's mappings against grpreg and gglasso, both sides solved tightly.

Give the Rscript of an environment that has each package, such as conda-forge's r-grpreg.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import sparsekit as sk
from sparsekit.penalties import MCP, SCAD

SIZES = [1, 3, 2, 4, 1, 5, 3, 2, 4, 5]
GROUPS = np.arange(1, 11).repeat(SIZES)
GRPREG = "grpreg(X, y, g, lambda=lambda, eps=1e-12, max.iter=1e7, {})"
GGLASSO = "gglasso(X, {}, g, lambda=lambda, eps=1e-16, maxit=1e9, {})"
WHITE = {"standardize": "groups"}
CASES = {
    "grpreg": [
        (GRPREG.format('penalty="grLasso"'), "gaussian", WHITE),
        (GRPREG.format('penalty="grLasso", alpha=0.6'), "gaussian", WHITE | {"l1_ratio": 0.6}),
        (GRPREG.format("group.multiplier=1:10"), "gaussian", WHITE | {"penalty": np.arange(1, 11)}),
        (GRPREG.format('penalty="grMCP"'), "gaussian", WHITE | {"penalty": MCP(3)}),
        (GRPREG.format('penalty="grSCAD"'), "gaussian", WHITE | {"penalty": SCAD(4)}),
        (GRPREG.format('family="binomial"'), "binomial", WHITE),
        (GRPREG.format('family="poisson"'), "poisson", WHITE),
    ],
    "gglasso": [
        (GGLASSO.format("y", 'loss="ls"'), "gaussian", {}),
        (GGLASSO.format("2 * y - 1", 'loss="logit"'), "binomial", {}),
    ],
}


def simulate(family):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(300, len(GROUPS))) + 0.5 * rng.normal(size=(300, 1))) * rng.uniform(0.5, 2, len(GROUPS)) + 1
    eta = (X[:, :8] - 1) @ rng.normal(size=8) / 4
    draws = {"gaussian": rng.normal(eta), "binomial": rng.logistic(eta) > 0, "poisson": rng.poisson(np.exp(eta))}
    return X, draws[family].astype(float)


def in_r(rscript, package, call, X, y, lambdas):
    """The intercept and coefficients that the call gives, with a row for each lambda."""
    with tempfile.TemporaryDirectory() as folder:
        vectors = {"X": X.T, "y": y, "g": GROUPS, "lambda": lambdas}
        for name, values in vectors.items():
            values.astype(float).tofile(Path(folder, name))
        lines = [f'{name} <- readBin("{name}", "double", {values.size})' for name, values in vectors.items()]
        lines += [f"X <- matrix(X, {len(X)})", f"fit <- {package}::{call}"]
        lines += ['writeBin(as.vector(as.matrix(coef(fit))), "out")']
        subprocess.run([rscript, "-e", "; ".join(lines)], cwd=folder, check=True)
        return np.fromfile(Path(folder, "out")).reshape(len(lambdas), -1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for package in CASES:
        parser.add_argument(f"--{package}", metavar="RSCRIPT")
    for package, rscript in vars(parser.parse_args()).items():
        for call, family, arguments in CASES[package] if rscript else ():
            X, y = simulate(family)
            path = sk.grpnet(X, y, family, groups=GROUPS, tol=1e-10, **arguments)
            theirs = in_r(rscript, package, call, X, y, path.lambdas)
            print(f"{np.abs(theirs - np.c_[path.intercept, path.coef]).max():8.1e}  {call}", flush=True)


if __name__ == "__main__":
    main()
