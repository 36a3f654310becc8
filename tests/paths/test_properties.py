"""Random problems that cross every feature: each fit is certified, and so is that of an equivalent problem.

Solutions need not be unique, so the second fit is mapped back and judged as a solution of the first problem.
"""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from designs import EVERY_MATRIX, STRUCTURED, stored
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import STORAGE, random_problem, with_penalty
from referee import rows_of, violations

import sparsekit as sk
from sparsekit import matrix


def with_rows(X, y, arguments, rows):
    return (
        X[rows],
        y[rows],
        arguments | {name: arguments[name][rows] for name in ("weights", "offset") if name in arguments},
    )


def with_columns(X, y, arguments, order, units):
    """The problem in the columns ``(X * units)[:, order]``, with each constraint rewritten as rows."""
    groups, given, rewritten = arguments["groups"], arguments.get("constraints"), {}
    for label in np.unique(groups) if given is not None else ():
        constraint, columns = given.get(label) if isinstance(given, dict) else given, np.flatnonzero(groups == label)
        if constraint is not None:
            A, lower, upper = rows_of(constraint, columns, len(groups))
            places = np.searchsorted(columns, order[groups[order] == label])
            if len(A):
                rewritten[label] = sk.constraints.Linear((A * units[columns])[:, places], lower, upper)
    changed = arguments | {"groups": groups[order], "constraints": rewritten or None}
    return (X * units)[:, order], y, changed, lambda coef: (coef[np.argsort(order)].T * units).T


# Each returns an equivalent X, y and arguments, and a map from its coefficients to those of the original.


def row_order(rng, X, y, arguments):
    return *with_rows(X, y, arguments, rng.permutation(len(X))), np.asarray


def column_order(rng, X, y, arguments):
    return with_columns(X, y, arguments, rng.permutation(X.shape[1]), np.ones(X.shape[1]))


def units(rng, X, y, arguments):
    scales = np.where(np.ptp(X[arguments["weights"] > 0], axis=0) > 0, 2.0 ** rng.integers(-20, 20, X.shape[1]), 1)
    return with_columns(X, y, arguments, np.arange(X.shape[1]), scales)


def repeated_rows(rng, X, y, arguments):
    X, y, changed = with_rows(X, y, arguments, np.arange(len(X)).repeat(arguments["weights"]))
    return X, y, changed | {"weights": None}, np.asarray


def assert_solves(path, row, coef, X, y, family, arguments):
    fit = SimpleNamespace(lambdas=path.lambdas[[row]], coef=coef[None], intercept=path.intercept[[row]])
    violation = violations(fit, X, y, family, **arguments)[0]
    # If an unpenalised group separates the classes, every gradient is near 0 and so is the grid: allow for rounding.
    lean = (np.abs(X.mean(axis=0)) / np.where(X.std(axis=0) > 0, X.std(axis=0), np.inf)).max() / 10
    assert violation <= 1.01e-4 + 1e-12 * (1 + lean) / path.lambdas[row], violation


def check_problem(seed, change):
    X, y, family, arguments = random_problem(seed)
    rng = np.random.default_rng([seed, 1])
    design = STRUCTURED[rng.integers(len(STRUCTURED))](rng, X) if rng.random() < 0.5 else stored(rng, X)
    if isinstance(design, matrix.Matrix):
        X = design.toarray()
    if change is units:
        arguments = {"weights": np.ones(len(X))} | arguments | {"standardize": True}
    if change is repeated_rows:
        arguments["weights"] = np.r_[1, 2, 1, rng.integers(4, size=len(X) - 3)]
        if isinstance(family, sk.families.Cox):  # to Efron, repeated rows are more ties
            family = sk.families.Cox("breslow")

    path = sk.grpnet(design, y, family, **arguments)
    assert path.converged.all()
    assert_solves(path, -1, path.coef[-1], X, y, family, arguments)

    other_X, other_y, other_arguments, back = change(rng, X, y, arguments)
    other = sk.grpnet(
        STORAGE[rng.choice(["fortran", "c", "sparse", "plain"])](other_X), other_y, family, **other_arguments
    )
    assert other.converged.all()
    tops = other.lambdas[0], path.lambdas[0]
    if min(tops) > 1e-7:  # else separated, and the largest lambda is rounding
        assert_allclose(*tops, rtol=1e-5, atol=1e-8)
    row = rng.integers(len(other.lambdas))
    assert_solves(other, row, back(other.coef[row]), X, y, family, arguments)


@pytest.mark.parametrize("change", [row_order, column_order, units, repeated_rows])
@example(seed=32182)  # unpenalised columns that are nearly dependent, on rows that are nearly separated
@example(seed=10630)  # bounds on a group whose columns have very different units
@example(seed=250228)  # large columns that cancel in the fit
@example(seed=253269)  # a Newton step that ends just outside a polyhedron
@example(seed=254881)  # ridge over cones, where only rounding is left of some groups
@given(seed=st.integers(0, 2**32))
def test_equivalent_problems_have_the_same_certified_path(change, seed):
    check_problem(seed, change)


def check_penalty(seed):
    rng = np.random.default_rng([seed, 2])
    kind = rng.choice(["group", "sparse-group", "mcp", "scad", "adaptive"])
    X, y, family, arguments = random_problem(seed) if kind in ("group", "adaptive") else with_penalty(seed, kind)
    if kind == "adaptive":
        arguments["penalty"] = sk.penalties.Adaptive(rng.choice([0.5, 1, 2]), weights=arguments.get("penalty"))
    design = EVERY_MATRIX[rng.integers(len(EVERY_MATRIX))](rng, X)
    X = design.toarray() if isinstance(design, matrix.Matrix) else X
    with warnings.catch_warnings():
        if concave := kind in ("mcp", "scad"):  # they stop growing, so nothing holds a separated fit back
            warnings.filterwarnings("ignore", ".*no finite optimum")
        path = sk.grpnet(design, y, family, **arguments)
    if kind == "adaptive":
        arguments["penalty"] = path.group_weights
    rows = np.flatnonzero(~(concave & (path.deviance_explained >= 0.999)))
    assert path.converged[rows].all()
    for row in rows[-1:]:
        assert_solves(path, row, path.coef[row], X, y, family, arguments)


@example(seed=14362)  # separated rows, where a predicted step can be of any length; and so are the next two
@example(seed=48925)
@example(seed=66368359)
@given(seed=st.integers(0, 2**32))
def test_every_penalty_is_certified_with_every_family_and_matrix(seed):
    check_penalty(seed)
