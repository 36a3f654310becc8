"""No call writes to the caller's arrays or returns a view of them, even at shapes where a copy becomes a view."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import sparsekit as sk
from sparsekit import matrix
from sparsekit._convex.reduction import Reduction
from sparsekit._convex.specification import specify

pytestmark = pytest.mark.filterwarnings("ignore:y has constant readings")


def arrays_in(value):
    if sp.issparse(value):
        return [value.data, value.indices, value.indptr]
    if dataclasses.is_dataclass(value):
        value = list(vars(value).values())
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [array for item in value for array in arrays_in(item)]
    return [value] if isinstance(value, np.ndarray) else []


def assert_left_alone(function, *arguments, **keywords):
    """Call it on writable inputs and then on read-only ones. The result must be the caller's own to change."""
    inputs = arrays_in([arguments, keywords])
    before = [array.copy() for array in inputs]
    outputs = arrays_in(function(*arguments, **keywords))
    assert outputs
    for array, original in zip(inputs, before, strict=True):
        assert_array_equal(array, original)
        assert not any(np.shares_memory(array, output) for output in outputs)
        array.setflags(write=False)
    assert all(output.flags.writeable for output in outputs)
    assert_array_equal(arrays_in(function(*arguments, **keywords))[0], outputs[0])
    for array in inputs:
        array.setflags(write=True)


@pytest.mark.parametrize("storage", [np.ascontiguousarray, np.asfortranarray, sp.csc_array])
@pytest.mark.parametrize("sides", [(), (1,), (3,)])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (1, 4), (6, 1), (9, 4), (4, 9)])
def test_least_squares(rng, n, p, sides, storage):
    dense = rng.normal(size=(n, p))
    A = storage(dense)
    b = rng.normal(size=(n, *sides))
    bounds = np.full((p, *sides), -0.1), np.full(p, 0.2)
    start = rng.normal(size=(p, *sides))
    for options in ({}, {"weights": rng.random(n)}, {"warm_start": start}):
        assert_left_alone(sk.nnls, A, b, **options)
        assert_left_alone(sk.bvls, A, b, *bounds, **options)
        assert_left_alone(sk.bvls, A, b, bounds[1], bounds[1], **options)
        assert_left_alone(sk.simplex_lstsq, A, b, **options)
        assert_left_alone(sk.simplex_lstsq, A, b, exact=False, **options)
    assert_left_alone(sk.bvls_gram, dense.T @ dense, dense.T @ b, *bounds, warm_start=start)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("n", "k"), [(1, 20_000), (12, 2000), (9000, 2)])
def test_right_hand_sides_that_are_too_large_to_copy(rng, n, k, order):
    A = rng.normal(size=(n, 2))
    b = np.array(A @ rng.random((2, k)), order=order)
    assert_left_alone(sk.nnls, A, b)
    assert_left_alone(sk.simplex_lstsq, A, b)


@pytest.mark.filterwarnings("ignore::sparsekit.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "active-set", "newton", "interior", "admm", "smoothing"])
@pytest.mark.parametrize(("n", "d"), [(1, 1), (1, 3), (2, 1), (2, 2), (12, 1), (12, 2)])
def test_convex_regression(rng, n, d, method):
    X = rng.normal(size=(n, d))
    y = rng.normal(size=n)
    options = {"method": method, "max_iter": 5, "weights": 1 + rng.random(n), "rho": np.full(d, 0.1)}
    assert_left_alone(sk.convex_regression, X, y, **options)
    assert_left_alone(sk.convex_regression, X, y, lipschitz=np.ones(n), monotone=np.ones(d), **options)
    fit = sk.convex_regression(X, y, **options)
    assert_left_alone(sk.convex_regression, X, y, warm_start=fit, **options)
    assert_left_alone(lambda fit, X: [fit.predict(X), fit.predict(X, smooth=0.1)], fit, X)


def test_a_convex_problem_cannot_be_written_to(rng):
    options = {"shape": "convex", "rho": 0.1, "lipschitz_norm": 2}
    options |= dict.fromkeys(["monotone", "slope_bounds", "lipschitz", "weights"])
    spec = specify(rng.normal(size=(5, 2)), rng.normal(size=5), **options)
    arrays = arrays_in([spec, Reduction(spec).problem])
    assert arrays and not any(array.flags.writeable for array in arrays)


@pytest.mark.parametrize("options", [{}, {"rise": 0.1}, {"drift": 2.0}])
@pytest.mark.parametrize("shape", [(1,), (1, 1), (3, 1), (60,), (1, 60), (3, 60)])
def test_traces(rng, shape, options):
    each = {name: np.full(shape[:-1], 0.5) for name in ("decay", "baseline", "sparsity")}
    assert_left_alone(sk.deconvolve_traces, rng.random(shape), 10.0, **each, **options)


@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
@pytest.mark.parametrize("n", [2, 30])
def test_spikes(rng, n, kernel):
    options = {"kernel": kernel, "n_grid": n, "weights": 1 + rng.random(n), "baseline": "auto", "sparsity": 0.01}
    assert_left_alone(sk.deconvolve_spikes, np.arange(float(n)), rng.random(n), **options)


MATRICES = {
    "dense": matrix.Dense,
    "sparse": lambda X: matrix.Sparse(sp.csc_array(X)),
    "standardized": lambda X: matrix.Standardized(X, 0.0, 1.0),
    "subset": lambda X: matrix.ColumnSubset(X, np.arange(X.shape[1])),
    "stack": lambda X: matrix.hstack([X]),
    "kronecker": lambda X: matrix.KroneckerEye(X, 1),
    "one-hot": lambda X: matrix.OneHot(X, categorical=[]),
    "interactions": lambda X: matrix.Interactions(np.hstack([X, X]), categorical=[]),
    "relu": lambda X: matrix.ConvexReLU(X, np.ones((X.shape[1], 1)), gated=True),
    "genotypes": matrix.Genotypes,
}


@pytest.mark.parametrize("sides", [(), (1,), (2,)])
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (5, 1), (5, 3)])
@pytest.mark.parametrize("kind", MATRICES)
def test_products_and_columns_are_new_arrays(rng, kind, shape, sides):
    X = rng.integers(1, 3, shape).astype(float)
    A = MATRICES[kind](X)
    entries = A.toarray().copy()
    n, p = A.shape

    def use(X, B, V, indices):
        results = [A.matmul(B), A.rmatmul(V), A.columns(indices), A.toarray()]
        for array in results:
            (array.data if sp.issparse(array) else array)[...] = 7
        return results

    assert_left_alone(use, X, rng.normal(size=(p, *sides)), rng.normal(size=(n, *sides)), np.arange(p))
    assert_array_equal(A.toarray(), entries)


def test_a_matrix_keeps_its_own_indices_and_labels(rng):
    calls = rng.integers(3, size=(6, 4))
    chosen = np.array([2, 0])
    names = np.array(list("abcd"))
    genotypes = matrix.Genotypes(calls, variants={"id": names})
    columns = matrix.ColumnSubset(calls, chosen)
    rows = genotypes.subset(samples=chosen)
    chosen[:] = 1
    names[:] = "z"
    assert_array_equal(columns.toarray(), calls[:, [2, 0]])
    assert_array_equal(rows.toarray(), calls[[2, 0]])
    assert genotypes.variants["id"].tolist() == list("abcd")
