"""What each penalty does to selection and error, on simulated data whose truth is known.

There are 200 rows and 100 groups of 5 columns, with correlation 0.5^|i - j|. Five-fold cross-validation chooses lambda.
The error is that of the predicted mean on new rows, over the variance of the noise.
"""

import argparse

import numpy as np

import sparsekit as sk

N, P, SIZE = 200, 500, 5
# The groups that matter, the columns that matter in each, and the signal's variance over the noise's.
TRUTHS = {"strong groups": (4, 5, 6.0), "one column a group": (8, 1, 3.0), "many weak groups": (20, 5, 1.0)}
METHODS = {
    "group lasso": {},
    "relaxed": {"relax": True},
    "adaptive": {"penalty": "adaptive"},
    "MCP": {"penalty": "mcp"},
    "SCAD": {"penalty": "scad"},
    "sparse group": {"penalty": "sparse-group"},
    "sparse group, relaxed": {"penalty": "sparse-group", "relax": True},
}
COVARIANCE = 0.5 ** np.abs(np.subtract.outer(np.arange(P), np.arange(P)))


def simulate(rng, n_groups, n_columns, signal):
    truth = np.zeros((P // SIZE, SIZE))
    truth[rng.choice(len(truth), n_groups, replace=False), :n_columns] = rng.choice([-1, 1], (n_groups, n_columns))
    truth = truth.ravel() * np.sqrt(signal / (truth.ravel() @ COVARIANCE @ truth.ravel()))
    X = rng.normal(size=(N, P)) @ np.linalg.cholesky(COVARIANCE).T
    return X, rng.normal(X @ truth), truth


def judge(X, y, truth, arguments):
    coef, intercept = sk.cv_grpnet(X, y, groups=SIZE, standardize=True, progress=False, **arguments).coef_at()
    chosen, real = (values.reshape(-1, SIZE).any(axis=1) for values in (coef, truth))
    error = (coef - truth) @ COVARIANCE @ (coef - truth) + intercept**2
    return (chosen & real).sum(), (chosen & ~real).sum(), np.count_nonzero(coef[truth == 0]), error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=10)
    repeats = parser.parse_args().repeats
    for name, shape in TRUTHS.items():
        problems = [simulate(np.random.default_rng(seed), *shape) for seed in range(repeats)]
        print(f"\n{name:22} true groups (of {shape[0]:2})  false groups  false columns  error (standard error)")
        for method, arguments in METHODS.items():
            results = np.array([judge(*problem, arguments) for problem in problems])
            found, false, columns, error = results.mean(axis=0)
            spread = results[:, 3].std() / np.sqrt(max(repeats - 1, 1))
            print(f"{method:22} {found:19.1f} {false:13.1f} {columns:14.1f} {error:6.2f} ({spread:.2f})", flush=True)


if __name__ == "__main__":
    main()
