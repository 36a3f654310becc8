"""Random calls of `grpnet` in which every option is drawn together with every other."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
from designs import EVERY_MATRIX
from problems import random_constraint
from referee import FAMILIES, response

import sparsekit as sk
from sparsekit._design import as_design
from sparsekit.constraints import Box, Monotone, NonNegative

GRID_LENGTHS = [1, 1, 2, 8, 9, 9, 17, 30]
# Large shapes are drawn less often, but only they reach screening, float32 and the second thread.
SHAPES = {
    (12, 5): 0.15,
    (40, 6): 0.25,
    (40, 24): 0.25,
    (150, 12): 0.15,
    (30, 300): 0.1,
    (120, 240): 0.05,
    (1500, 18): 0.05,
}
FORMULAS = [
    ".",
    "a + b + f + g",
    "a * f + b",
    "f * g + a + I(a**2)",
    "bs(a, df=4) + f + b:g",
    "poly(b, 2) + cr(a, df=3) + g",
    "0 + f + a + center(b)",
]


@dataclass
class Case:
    """``X`` is what the caller passes, and ``dense`` the columns that it stands for, which have these ``labels``."""

    X: object
    dense: np.ndarray
    labels: np.ndarray
    y: object
    family: object
    arguments: dict

    @property
    def data(self):
        """The arguments that `Path.verify` takes."""
        return {name: self.arguments.get(name) for name in ("weights", "offset", "constraints")}


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def draw_case(seed):
    rng = np.random.default_rng([seed, 28])
    n, p = list(SHAPES)[rng.choice(len(SHAPES), p=list(SHAPES.values()))]
    arguments = {"intercept": rng.random() < 0.85, "n_threads": pick(rng, 1, 2)}
    if rng.random() < 0.4:
        arguments["weights"] = np.r_[1, 2, 1, rng.choice([0, 0.1, 1, 5], n - 3, p=[0.1, 0.2, 0.5, 0.2])]
    X, dense, labels = (draw_frame if rng.random() < 0.35 else draw_matrix)(rng, n, p, arguments)
    y, family = draw_response(rng, dense)
    if rng.random() < 0.3:
        arguments["offset"] = rng.normal(size=(n, 3) if "Multi" in type(family).__name__ else n) / 2
    draw_objective(rng, labels, n, arguments)
    draw_grid(rng, family, arguments)
    if dense.shape[1] > n and arguments["l1_ratio"] < 0.5:  # refits of more columns than rows can take every sweep
        arguments["relax"] = False
    return Case(X, dense, labels, y, family, arguments)


def draw_numbers(rng, n, p):
    correlation = pick(rng, 0, 0.5, 0.95)
    X = np.sqrt(correlation) * rng.normal(size=(n, 1)) + np.sqrt(1 - correlation) * rng.normal(size=(n, p))
    if rng.random() < 0.25:
        X = (X + rng.choice([0, 3, 100], p)) * 10 ** rng.uniform(-1.5, 1.5, p)
    return X.astype(np.float32).astype(float)


def draw_matrix(rng, n, p, arguments):
    numbers = draw_numbers(rng, n, p)
    if rng.random() < 0.25:
        numbers *= rng.random((n, p)) < 0.3
    if rng.random() < 0.25:
        numbers[:, rng.integers(p)] = numbers[:, 0]
        numbers[:, rng.integers(1, p)] = pick(rng, 0, 2.5)
    X = (EVERY_MATRIX[-1] if rng.random() < 0.5 else pick(rng, *EVERY_MATRIX))(rng, numbers)
    dense = X.toarray() if isinstance(X, sk.matrix.Matrix) else numbers
    p = dense.shape[1]
    own = getattr(X, "groups", None)
    if own is not None and rng.random() < 0.5:
        return X, dense, np.asarray(own)
    arguments["groups"] = pick(rng, np.arange(p), np.arange(p) // 3, rng.integers(max(p // 4, 1), size=p) * 7)
    return X, dense, arguments["groups"]


def draw_frame(rng, n, _, arguments):
    a, b = draw_numbers(rng, n, 2).T
    many = 200 if n > 1000 and rng.random() < 0.5 else pick(rng, 3, 6, min(30, n // 4))
    table = {"a": a, "f": rng.permutation(np.arange(n) % many).astype(str), "b": b, "g": rng.choice(["u", "v"], n)}
    if rng.random() < 0.5:
        arguments["formula"] = pick(rng, *FORMULAS)
        arguments["intercept"] &= not arguments["formula"].startswith("0")
    if rng.random() < 0.3:
        arguments["missing"] = "impute"
        table["b"] = np.where(np.arange(n) % 7 == 5, np.nan, b)
    X = pick(rng, pd.DataFrame, pl.DataFrame)(table)
    matrix = as_design(X, **{name: arguments[name] for name in ("formula", "missing", "weights") if name in arguments})
    return X, matrix.toarray(), np.asarray(matrix.groups)


def draw_response(rng, dense):
    name, n, kinds = pick(rng, "cox", *FAMILIES), len(dense), sk.families
    y = response(rng, dense, name)
    if name == "cox":
        start = y.time - rng.choice([0.5, 3, 100], n) if rng.random() < 0.3 else None
        strata = rng.integers(2, size=n) if rng.random() < 0.3 else None
        return sk.Surv(y.time, y.event, start, strata), kinds.Cox(pick(rng, "efron", "breslow"))
    families = {
        "gaussian": kinds.Gaussian(),
        "binomial": kinds.Binomial(),
        "probit": kinds.Probit(),
        "poisson": kinds.Poisson(),
        "gamma": kinds.Gamma(),
        "tweedie": kinds.Tweedie(pick(rng, 1.05, 1.5, 1.95)),
        "negative-binomial": kinds.NegativeBinomial(pick(rng, 0.01, 1, 10)),
        "huber": kinds.Huber(pick(rng, 0.1, 1.345, 5)),
        "multigaussian": kinds.MultiGaussian(grouped=rng.random() < 0.5),
        "multinomial": kinds.Multinomial(grouped=rng.random() < 0.5),
    }
    return y, families[name]


def draw_objective(rng, labels, n, arguments):
    """The penalty, the constraints and the scaling, in any combination that `grpnet` allows."""
    names, sizes = np.unique(labels, return_counts=True)
    kind = pick(rng, "group", "group", "group", "sparse-group", "mcp", "scad", "adaptive")
    arguments["l1_ratio"] = pick(rng, 1, 1, 1, 0.5, 0.02, 0)
    weights = None
    if rng.random() < 0.4:
        weights = dict(zip(names.tolist(), rng.choice([0.2, 1, 3, np.inf], len(names)).tolist(), strict=True))
        if sizes[0] < n / 8:
            weights[names.tolist()[0]] = 0
    kinds = sk.penalties
    column_weights = rng.choice([0, 0.3, 1, 4], len(labels)) if rng.random() < 0.4 else None
    arguments["penalty"] = {
        "group": kinds.GroupLasso(weights),
        "sparse-group": kinds.SparseGroup(pick(rng, 0.05, 0.5, 0.95), column_weights, weights=weights),
        "mcp": kinds.MCP(pick(rng, 2.1, 3, 30), weights=weights),
        "scad": kinds.SCAD(pick(rng, 2.1, 3.7, 30), weights=weights),
        "adaptive": kinds.Adaptive(pick(rng, 0.5, 1, 2), weights=weights),
    }[kind]
    if kind not in ("mcp", "scad") and rng.random() < 0.35:
        boxes = NonNegative(), Box(-0.1, 0.3)
        each = {name: random_constraint(rng, d) for name, d in zip(names.tolist(), sizes, strict=True) if d < 50}
        arguments["constraints"] = pick(rng, *boxes) if kind == "sparse-group" else pick(rng, *boxes, Monotone(), each)
    has_basis = kind == "sparse-group" or "constraints" in arguments
    arguments["standardize"] = pick(rng, False, True) if has_basis else pick(rng, False, True, "groups")


def draw_grid(rng, family, arguments):
    count = pick(rng, *GRID_LENGTHS)
    arguments["relax"] = rng.random() < 0.4
    if rng.random() < 0.3:
        arguments["lambdas"] = pick(rng, 0.02, 0.1) * np.geomspace(1, 30, count)
    else:
        arguments |= {"n_lambdas": count, "min_ratio": pick(rng, None, None, 0.1, 0.01, "auto")}
        if arguments["l1_ratio"] == 1 and rng.random() < 0.15:
            arguments["max_active"] = pick(rng, 2, 6)
    is_plain = isinstance(family, sk.families.Gaussian) and type(arguments["penalty"]) is sk.penalties.GroupLasso
    arguments["screen"] = pick(rng, "pivot", "pivot", "strong", "edpp" if is_plain else None)
