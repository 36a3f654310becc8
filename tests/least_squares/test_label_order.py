"""pandas arguments are paired by position, so the same labels in another order get a warning."""

import numpy as np
import pandas as pd
import pytest

import sparsekit as sk

RNG = np.random.default_rng(0)
A = pd.DataFrame(RNG.random((20, 3)), columns=list("uvw"))
B = pd.Series(RNG.random(20))
TIMES = pd.Series(np.arange(20.0))
BOUNDS = pd.Series([1.0, 2.0, 3.0], A.columns)
CELLS = pd.DataFrame(RNG.random((3, 50)), index=A.columns)

# The name in the warning, a call, and the argument whose order changes.
CALLS = [
    ("b", lambda b: sk.nnls(A, b), B),
    ("b", lambda b: sk.nnls(A, b), A),
    ("b", lambda b: sk.bvls(A, b, 0, 1), B),
    ("b", lambda b: sk.simplex_lstsq(A, b), B),
    ("weights", lambda weights: sk.nnls(A.to_numpy(), B, weights=weights), B),
    ("weights", lambda weights: sk.simplex_lstsq(A, B.to_numpy(), weights=weights), B),
    ("upper", lambda upper: sk.bvls(A, B, 0, upper), BOUNDS),
    ("atb", lambda atb: sk.nnls_gram(A.T @ A, atb), A.T @ B),
    ("upper", lambda upper: sk.bvls_gram(A.T @ A, A.T @ B, 0, upper), BOUNDS),
    ("y", lambda y: sk.convex_regression(A, y), B),
    ("weights", lambda weights: sk.convex_regression(TIMES, B, weights=weights), B),
    ("rho", lambda rho: sk.convex_regression(A, B, rho=rho), BOUNDS),
    (r"slope_bounds\[1\]", lambda upper: sk.convex_regression(A, B, slope_bounds=(None, upper)), BOUNDS),
    ("y", lambda y: sk.deconvolve_spikes(TIMES, y, n_grid=20), B),
    ("decay", lambda decay: sk.deconvolve_traces(CELLS, 10.0, decay=decay), BOUNDS),
]


@pytest.mark.parametrize(("name", "fit", "argument"), CALLS)
def test_another_order_warns_once_at_the_callers_line(name, fit, argument):
    with pytest.warns(UserWarning, match=f"the index of {name} has the labels of .* in another order") as caught:
        fit(argument.iloc[::-1])
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "fit", "argument"), CALLS)
def test_the_same_order_and_plain_arrays_are_quiet(name, fit, argument):
    assert np.all(fit(argument).converged)
    assert np.all(fit(argument.iloc[::-1].to_numpy()).converged)
