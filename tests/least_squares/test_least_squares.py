import _thread
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import example, given
from hypothesis import strategies as st

import sparsekit as sk
from sparsekit._least_squares.front import bvls_gram, nnls_gram

seeds = st.integers(0, 2**32)
kinds = st.sampled_from(["plain", "positive", "low rank", "repeated", "integer", "scaled", "exact fit"])


class Plain(sk.matrix.Matrix):
    def __init__(self, array):
        self.array = array
        self.shape = array.shape
        self.passes = 0
        self.fetched = 0

    def rmatmul(self, V):
        self.passes += 1
        return self.array.T @ V

    def columns(self, indices):
        self.fetched += len(indices)
        return self.array[:, indices]


class Hinges(sk.matrix.Matrix):
    """Column j is max(t - t[j], 0)."""

    def __init__(self, t):
        self.t = t
        self.shape = (len(t), len(t))

    def rmatmul(self, V):
        later = np.cumsum(V[:0:-1], axis=0)[::-1] * np.diff(self.t)[:, None]
        return np.vstack([np.cumsum(later[::-1], axis=0)[::-1], np.zeros(V.shape[1])])

    def columns(self, indices):
        return np.maximum(self.t - self.t[indices, None], 0).T


def sparse_plain(A):
    return Plain(sp.csc_array(A))


storages = st.sampled_from([np.asarray, np.asfortranarray, sp.csr_array, Plain, sparse_plain])


def problem(seed, n, p, kind):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((n, p)), rng.standard_normal(n)
    if kind == "positive":
        A = rng.random((n, p)) * (rng.random((n, p)) < 0.3)
        b = b + 1
    elif kind == "low rank":
        rank = min(n, p) // 2 + 1
        A = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, p))
    elif kind == "repeated":
        A = A[:, rng.integers(p // 2 + 1, size=p) % p] * rng.choice([-1, 0, 1, 1, 2], p)
    elif kind == "integer":
        A, b = rng.integers(-1, 2, (n, p)).astype(float), rng.integers(-2, 3, n).astype(float)
    elif kind == "scaled":
        A, b = A * 10.0 ** rng.integers(-9, 10, p), b * 10.0 ** rng.integers(-9, 10)
    elif kind == "exact fit":
        b = A @ (rng.random(p) * (rng.random(p) < 0.3))
    return A, b


def column_norms(A):
    norms = np.linalg.norm(A, axis=0)
    return np.where(norms > 0, norms, 1)


def random_bounds(seed, A, b):
    rng = np.random.default_rng(seed + 1)
    p = A.shape[1]
    pairs = np.array([(0, np.inf), (-np.inf, 0.1), (-0.2, 0.3), (0.1, 0.5), (0.2, 0.2), (-np.inf, np.inf), (-1, 0)])
    return pairs[rng.integers(len(pairs), size=p)].T * (np.linalg.norm(b) or 1) / column_norms(A)


def violation(A, b, x, lower=0, upper=np.inf):
    assert ((lower <= x) & (x <= upper)).all()
    norms = np.sqrt((A * A).sum(axis=0))
    size = max(np.linalg.norm(b), np.linalg.norm(np.clip(0, lower, upper) * norms)) or 1
    correlations = A.T @ (b - A @ x) / np.where(norms > 0, norms, 1) / size
    return np.maximum(correlations * (x < upper), -correlations * (x > lower)).max()


def rank(A):
    return np.linalg.matrix_rank(A / column_norms(A))


def brute_force(A, b, lower, upper):
    """Return the least residual norm over every choice of lower, upper or free."""
    norms = column_norms(A)
    best = np.inf
    for states in itertools.product(range(3), repeat=A.shape[1]):
        x, free = np.choose(states, [lower, upper, np.zeros_like(lower)]), np.equal(states, 2)
        if np.isfinite(x).all():
            x[free] = np.linalg.lstsq((A / norms)[:, free], b - A @ x, rcond=1e-12)[0] / norms[free]
            best = min(best, np.linalg.norm(A @ np.clip(x, lower, upper) - b))
    return best


@given(seeds, st.integers(1, 120), st.integers(1, 200), kinds, storages)
def test_nnls_is_optimal_and_no_worse_than_scipy(seed, n, p, kind, storage):
    A, b = problem(seed, n, p, kind)
    fit = sk.nnls(storage(A), b)
    assert fit.converged
    assert violation(A, b, fit.x) <= fit.kkt + 1e-11
    assert np.count_nonzero(fit.x) <= rank(A)
    assert fit.rnorm == pytest.approx(np.linalg.norm(A @ fit.x - b), abs=1e-11 * np.linalg.norm(b))
    theirs = scipy.optimize.nnls(A / column_norms(A), b, maxiter=100 * p)[0]
    if theirs.max() < 1e6 * np.linalg.norm(b):  # SciPy can cancel dependent columns to fit their rounding errors
        assert fit.rnorm <= np.linalg.norm(A / column_norms(A) @ theirs - b) + 1e-10 * np.linalg.norm(b)


@given(seeds, st.integers(1, 6), st.integers(1, 4), kinds)
def test_bvls_matches_brute_force(seed, n, p, kind):
    A, b = problem(seed, n, p, kind)
    lower, upper = random_bounds(seed, A, b)
    fit = sk.bvls(A, b, lower, upper)
    assert fit.rnorm == pytest.approx(brute_force(A, b, lower, upper), abs=1e-10 * (np.linalg.norm(b) or 1))


@given(seeds, st.integers(1, 120), st.integers(1, 200), kinds, storages, st.booleans())
def test_bvls_is_optimal_and_basic_from_any_start(seed, n, p, kind, storage, warm):
    A, b = problem(seed, n, p, kind)
    lower, upper = random_bounds(seed, A, b)
    start = np.random.default_rng(seed).standard_normal(p) * np.linalg.norm(b) / column_norms(A) if warm else None
    x = sk.bvls(storage(A), b, lower, upper, warm_start=start).x
    assert violation(A, b, x, lower, upper) <= 1e-9
    unbounded_at_zero = np.isinf(lower) & np.isinf(upper) & (x == 0)
    assert np.count_nonzero((lower < x) & (x < upper) & ~unbounded_at_zero) <= rank(A)


@given(seeds, st.integers(1, 80), st.integers(1, 100), kinds)
def test_gram_form_fits_as_well(seed, n, p, kind):
    A, b = problem(seed, n, p, kind)
    lower, upper = random_bounds(seed, A, b)
    fit = bvls_gram(A.T @ A, A.T @ b, lower, upper, btb=b @ b)
    assert violation(A, b, fit.x, lower, upper) <= 1e-9
    assert fit.rnorm == pytest.approx(np.linalg.norm(A @ fit.x - b), abs=1e-4 * (np.linalg.norm(b) or 1))


@given(seeds, st.integers(1, 60), st.integers(1, 150), kinds, storages)
def test_many_right_hand_sides_match_single_ones(seed, n, p, kind, storage):
    A, b = problem(seed, n, p, kind)
    B = np.column_stack([b, -1e6 * b, 0 * b, np.roll(b, 1)])
    fit = sk.nnls(storage(A), B)
    assert fit.x.shape == (p, 4)
    for x, rnorm, column in zip(fit.x.T, fit.rnorm, B.T, strict=True):
        assert violation(A, column, x) <= 1e-9
        assert rnorm == pytest.approx(sk.nnls(A, column).rnorm, abs=1e-10 * np.linalg.norm(column))


@given(seeds, st.integers(1, 80), st.integers(1, 150), kinds, storages, st.booleans(), st.sampled_from([0.1, 1, 30]))
def test_simplex_closes_its_duality_gap(seed, n, p, kind, storage, exact, total):
    A, b = problem(seed, n, p, kind)
    x = sk.simplex_lstsq(storage(A), b, total=total, exact=exact).x
    assert x.min() >= 0
    assert x.sum() == pytest.approx(total, rel=1e-14) or (not exact and x.sum() < total)
    assert np.count_nonzero(x) <= rank(A) + 1
    correlations = A.T @ (b - A @ x)
    norms = np.linalg.norm(A, axis=0)
    size = max(np.linalg.norm(b), norms @ x)
    assert (total * correlations - correlations @ x <= 1e-9 * size * (total * norms + norms @ x) + 1e-300).all()
    assert exact or correlations @ x >= -1e-9 * size**2


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("density", [0.03, 1])
def test_weighted_simplex_agrees_with_cvxpy(rng, exact, density):
    A, b, w = sp.random(300, 40, density, random_state=0).tocsc(), rng.random(300) - 0.3, rng.random(300)
    z = cp.Variable(40, nonneg=True)
    cp.Problem(cp.Minimize(w @ cp.square(A @ z - b)), [cp.sum(z) == 2 if exact else cp.sum(z) <= 2]).solve(cp.CLARABEL)
    np.testing.assert_allclose(sk.simplex_lstsq(A, b, total=2, exact=exact, weights=w).x, z.value, atol=1e-4)


def test_simplex_ignores_a_common_level(rng):
    A, b = rng.standard_normal((50, 200)), rng.standard_normal(50)
    np.testing.assert_allclose(sk.simplex_lstsq(A + 1e6, b + 1e6).x, sk.simplex_lstsq(A, b).x, atol=1e-8)


def test_simplex_edges():
    assert not sk.simplex_lstsq(np.eye(2), [1, 2], total=0).x.any()
    assert sk.simplex_lstsq(np.zeros((0, 3)), []).x.sum() == 1
    assert sk.simplex_lstsq(np.zeros((2, 3)), [0, 0]).x.sum() == 1
    np.testing.assert_allclose(sk.simplex_lstsq(np.eye(2), [[1, 0.5], [0, 0.7]]).x, [[1, 0.4], [0, 0.6]])


@pytest.mark.parametrize("storage", [np.asarray, sp.csc_array, Plain])
@pytest.mark.parametrize("extreme", [8, 200])
def test_units_do_not_matter(rng, storage, extreme):
    A, b = rng.standard_normal((150, 70)), rng.standard_normal(150)
    x = sk.nnls(A, b).x
    for sign in (-1, 1):
        units, b_unit = 10.0 ** (sign * rng.integers(extreme, size=70)), 10.0 ** (sign * extreme)
        np.testing.assert_allclose(sk.nnls(storage(A * units), b * b_unit).x * units / b_unit, x, rtol=1e-9)


@pytest.mark.parametrize("storage", [np.asarray, sp.csc_array, Plain])
def test_integer_weights_repeat_rows(rng, storage):
    A, b, w = rng.standard_normal((150, 70)), rng.standard_normal(150), rng.integers(4, size=150)
    x, rnorm = sk.nnls(storage(A), b, weights=w)
    expected = scipy.optimize.nnls(A.repeat(w, axis=0), b.repeat(w))
    np.testing.assert_allclose(x, expected[0], atol=1e-12)
    assert rnorm == pytest.approx(expected[1])


@pytest.mark.parametrize("shape", [(30, 10), (300, 100)])
def test_exact_fit_has_exact_zeros(rng, shape):
    A, truth = rng.standard_normal(shape), rng.random(shape[1]) * (rng.random(shape[1]) < 0.4)
    np.testing.assert_allclose(sk.nnls(A, A @ truth).x, truth, rtol=1e-10)


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-3])
@pytest.mark.parametrize("kernel", ["decay", "powers", "bumps"])
def test_ill_conditioned_fits_are_as_good_as_scipys(rng, kernel, noise):
    t, s = np.linspace(0, 1, 200)[:, None], np.linspace(0, 1, 150)
    A = {"decay": np.exp(-t * 100**s), "powers": t ** (40 * s), "bumps": np.exp(-200 * (t - s) ** 2)}[kernel]
    b = A @ rng.random(150) + noise * rng.standard_normal(200)
    theirs = scipy.optimize.nnls(A, b, maxiter=10**5)[0]
    assert sk.nnls(A, b).rnorm <= np.linalg.norm(A @ theirs - b) * (1 + 1e-6) + 1e-13 * np.linalg.norm(b)


def test_hinges_match_scipy(rng):
    t = np.sort(rng.random(1500))
    b = t**2 + 1e-3 * rng.standard_normal(1500)
    expected = scipy.optimize.nnls(Hinges(t).toarray(), b, maxiter=10**5)[1]
    assert sk.nnls(Hinges(t), b).rnorm == pytest.approx(expected, rel=1e-9)


def test_a_python_matrix_is_asked_for_little(rng):
    A = Plain(rng.random((100, 20000)))
    sk.nnls(A, rng.standard_normal(100) + 0.5)
    assert A.passes <= 15
    assert A.fetched <= 600


@pytest.mark.parametrize("banded", [False, True])
def test_sparse_problems_with_large_supports(rng, banded):
    n, p = 6000, 3000
    rows = (2 * np.arange(p)[:, None] + rng.integers(12 if banded else n, size=(p, 6))) % (n + 12 * banded)
    A = sp.csc_array((rng.random(6 * p), (rows.ravel(), np.arange(p).repeat(6))), shape=(n + 12, p))
    b = A @ rng.standard_normal(p) + rng.standard_normal(n + 12)
    x = sk.bvls(A, b, -0.5, 2).x
    assert violation(A, b, x, -0.5, 2) <= 1e-9
    assert np.count_nonzero((x > -0.5) & (x < 2)) > 1000


@pytest.mark.parametrize("storage", [np.asarray, sp.csc_array, Plain])
def test_very_wide_problems_need_no_gram_matrix_of_all_columns(rng, storage):
    A, b = rng.random((2, 300_000)), np.array([1.0, 2])
    fit = sk.nnls(storage(A), b, weights=[1, 2])
    assert fit.rnorm < 1e-14
    assert np.count_nonzero(fit.x) == 2


@pytest.mark.parametrize("storage", [np.asarray, sp.csc_array])
def test_a_tall_ill_conditioned_fit_is_exact(rng, storage):
    A = np.vander(np.linspace(0, 1, 20000), 13)
    truth = 1 + rng.random(13)
    np.testing.assert_allclose(sk.nnls(storage(A), A @ truth, weights=np.full(20000, 2)).x, truth, atol=1e-4)


def test_a_sparse_exact_fit_with_a_large_support_is_basic(rng):
    A = sp.random(760, 1900, 0.015, random_state=0, data_rvs=rng.standard_normal).tocsc()
    x, rnorm = sk.nnls(A, A @ rng.random(1900))
    assert rnorm < 1e-11
    assert np.count_nonzero(x) <= 760


def test_small_example():
    x, rnorm = sk.nnls([[1, 0], [1, 1]], [2, 1])
    assert x.tolist() == [pytest.approx(1.5), 0]
    assert rnorm == pytest.approx(np.sqrt(0.5))
    fit = nnls_gram([[2, 1], [1, 1]], [3, 1])
    assert fit.x.tolist() == [pytest.approx(1.5), 0]
    assert np.isnan(fit.rnorm)


def test_float32_with_large_columns(rng):
    A = (rng.random((200, 60)) * np.logspace(5, 9, 60)).astype(np.float32)
    b = (1e7 * rng.random(200)).astype(np.float32)
    assert violation(A.astype(float), b.astype(float), sk.nnls(A, b).x) <= 1e-12


@pytest.mark.parametrize(
    "convert", [lambda A: A.astype(">f8"), lambda A: A.repeat(2, 1)[:, ::2], sp.coo_matrix, np.int8]
)
def test_other_dtypes_and_layouts(rng, convert):
    A, b = rng.integers(2, size=(40, 20)).astype(float), rng.integers(9, size=40)
    np.testing.assert_allclose(sk.nnls(convert(A), b).x, scipy.optimize.nnls(A, b)[0], atol=1e-12)


@pytest.mark.parametrize("storage", [np.asarray, sp.csc_array, Plain])
def test_empty_input(storage):
    assert sk.nnls(storage(np.zeros((0, 3))), []).x.tolist() == [0, 0, 0]
    assert sk.bvls(storage(np.zeros((0, 2))), [], 1, 2).x.tolist() == [1, 1]
    x, rnorm = sk.nnls(storage(np.zeros((2, 0))), [3, 4])
    assert (x.shape, rnorm) == ((0,), 5)
    assert sk.nnls(storage(np.eye(2)), np.zeros((2, 0))).x.shape == (2, 0)
    assert nnls_gram(np.zeros((0, 0)), []).x.shape == (0,)


@pytest.mark.parametrize("bound", [np.inf, 1e300, 1e12])
def test_distant_bounds_cost_no_accuracy(rng, bound):
    A, b = rng.standard_normal((80, 300)), rng.standard_normal(80)
    assert sk.bvls(A, b, -bound, bound).rnorm < 1e-11


def test_bounds_for_each_right_hand_side():
    np.testing.assert_array_equal(sk.bvls(np.eye(2), np.full((2, 2), 9), 0, [[1, 2], [3, 4]]).x, [[1, 2], [3, 4]])


def test_inputs_are_unchanged_and_a_warm_refit_is_short(rng):
    A, b, w = rng.random((200, 300)), rng.standard_normal(200) + 1, rng.random(200)
    lower, upper = np.zeros(300), np.ones(300)
    for array in (A, b, w, lower, upper):
        array.flags.writeable = False
    fit = sk.bvls(A, b, lower, upper, weights=w)
    np.testing.assert_allclose(sk.bvls(A, b, lower, upper, weights=w, warm_start=fit, max_iter=3).x, fit.x, atol=1e-12)
    np.testing.assert_allclose(sk.nnls(A, b, weights=w, warm_start=np.full(300, 1e99)).x, fit.x, atol=1e-12)


@pytest.mark.parametrize("solve", [sk.nnls, sk.simplex_lstsq, lambda A, b, **more: nnls_gram(A.T @ A, A.T @ b, **more)])
def test_the_iteration_cap_warns(rng, solve):
    with pytest.warns(sk.ConvergenceWarning, match="KKT violation of") as caught:
        fit = solve(rng.random((200, 300)), rng.random(200), max_iter=1)
    assert caught[0].filename == __file__
    assert not fit.converged
    assert fit.kkt > 1e-9
    assert fit.x.min() >= 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sk.bvls(np.eye(3), [1, 2, 3], [0, 2, 3], 1), r"lower\[1\] is 2.0 and upper\[1\] is 1.0"),
        (lambda: sk.bvls(np.eye(2), [1, 2], [0, np.nan], 1), r"lower\[1\] is nan"),
        (lambda: sk.bvls(np.eye(2), [1, 2], np.inf, np.inf), "lower must not be inf"),
        (lambda: sk.bvls(np.eye(2), [1, 2], 0, [1, 2, 3]), "upper must be a number or have shape"),
        (lambda: sk.nnls([[1, 0], [np.nan, 1]], [1, 2]), r"A\[1, 0\] is nan"),
        (lambda: sk.nnls(sp.csr_array([[1, np.inf]]), [1]), r"A\[0, 1\] is inf"),
        (lambda: sk.nnls(Plain(np.array([[1, np.inf]])), [1]), r"A\[0, 1\] is inf"),
        (lambda: sk.nnls(np.eye(2), [1, np.inf]), r"b\[1\] is inf"),
        (lambda: sk.nnls(np.eye(2), [1, 2, 3]), r"b must have shape \(2,\)"),
        (lambda: sk.nnls(np.eye(2), [1, 2], weights=[1, -1]), r"weights\[1\] is -1"),
        (lambda: sk.nnls(np.eye(2), [1, 2], warm_start=[1]), "warm_start must have shape"),
        (lambda: sk.nnls(np.eye(2), [1, 2], tol=0), "tol must be"),
        (lambda: sk.simplex_lstsq(np.eye(2), [1, 2], total=-1), "total must be"),
        (lambda: sk.simplex_lstsq(np.zeros((2, 0)), [1, 2]), "A must have a column"),
        (lambda: nnls_gram([[1, 2], [2, 1]], [1, 2]), "positive semidefinite"),
        (lambda: nnls_gram(np.eye(300) - 1 / 290, np.ones(300)), "positive semidefinite"),
        (lambda: nnls_gram([[1, 0], [0.5, 1]], [1, 2]), "gram must be symmetric"),
        (lambda: nnls_gram([[1, 0], [0, 0]], [1, 2]), r"atb\[1\] is 2"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_threads_agree(rng):
    A, B = rng.random((200, 400)), rng.random((6, 200))
    with ThreadPoolExecutor(3) as pool:
        for b, fit in zip(B, pool.map(lambda b: sk.nnls(A, b), B), strict=True):
            np.testing.assert_allclose(fit.x, sk.nnls(A, b).x, atol=1e-12)


def test_ctrl_c_stops_a_long_solve(rng):
    A, B = rng.random((600, 600)) + np.eye(600), rng.random((600, 600))
    gram = A.T @ A
    correlations = np.tile(A.T @ A @ B, 4)
    timer = threading.Timer(0.4, _thread.interrupt_main)
    started = time.monotonic()
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        nnls_gram(gram, correlations)
    assert time.monotonic() - started < 3
    assert sk.nnls(A, B[0]).converged


def varied_columns(seed, A, b):
    """Runs of similar right-hand sides, broken by other units, a zero and exact fits."""
    rng = np.random.default_rng(seed + 2)
    B = b[:, None] + rng.standard_normal((len(b), 16)) * np.linalg.norm(b) / np.sqrt(len(b))
    B[:, 5:7] = A @ (rng.random((A.shape[1], 2)) / column_norms(A)[:, None])
    return B * np.array([1, 1, 1, 1, 30, 1, 1, 0, 1, 1e8, 1e-8, 1, 1e-90, 1, 1, 1])


@given(seeds, st.integers(1, 120), st.integers(1, 70), kinds, storages, st.booleans(), st.booleans())
def test_many_bounded_fits_are_optimal_and_basic(seed, n, p, kind, storage, warm, own_bounds):
    A, b = problem(seed, n, p, kind)
    B = varied_columns(seed, A, b)
    w = np.random.default_rng(seed).integers(1, 3, n) ** 2
    bounds = np.stack([random_bounds(seed + k * own_bounds, A, b) for k in range(16)], axis=2)
    start = np.ones((p, 16)) / column_norms(A)[:, None] if warm else None
    fit = sk.bvls(storage(A), B, *(bounds if own_bounds else bounds[..., 0]), weights=w, warm_start=start)
    A, B = A * np.sqrt(w)[:, None], B * np.sqrt(w)[:, None]
    for x, rnorm, b, lower, upper in zip(fit.x.T, fit.rnorm, B.T, bounds[0].T, bounds[1].T, strict=True):
        assert violation(A, b, x, lower, upper) <= 1e-9
        assert rnorm == pytest.approx(
            np.linalg.norm(A @ x - b), abs=1e-11 * np.linalg.norm(np.abs(A) @ np.abs(x) + abs(b))
        )
        assert np.count_nonzero((lower < x) & (x < upper) & (x != 0)) <= rank(A)


@given(seeds, st.integers(1, 120), st.integers(1, 70), kinds, st.booleans(), st.booleans())
@example(461, 29, 7, "scaled", False, True)  # a column of zeros, whose start would leave rounding errors behind
@example(1404, 36, 2, "scaled", True, False)  # the same, where one column of A is far shorter than the rest
def test_many_simplex_fits_match_single_ones(seed, n, p, kind, exact, warm):
    A, b = problem(seed, n, p, kind)
    B = varied_columns(seed, A, b)[:, 3:9]
    fit = sk.simplex_lstsq(A, B, total=2, exact=exact, warm_start=np.ones((p, 6)) if warm else None)
    assert fit.x.min() >= 0
    for x, rnorm, b in zip(fit.x.T, fit.rnorm, B.T, strict=True):
        assert x.sum() == pytest.approx(2, rel=1e-14) or (not exact and x.sum() < 2)
        assert np.count_nonzero(x) <= rank(A) + 1
        slack = 1e-9 * max(np.linalg.norm(b), column_norms(A) @ x)
        assert rnorm == pytest.approx(np.linalg.norm(A @ x - b), abs=slack)
        assert rnorm <= sk.simplex_lstsq(A, b, total=2, exact=exact).rnorm + slack


@pytest.mark.parametrize("noise", [0, 1e-8, 1e-2])
def test_many_decays_are_fitted_as_well_as_by_scipy(rng, noise):
    A = np.exp(-np.arange(1, 33)[:, None] / np.geomspace(1, 200, 60))
    B = A @ (rng.random((60, 100)) * (rng.random((60, 100)) < 0.05)) + noise * rng.standard_normal((32, 100))
    theirs = np.array([np.linalg.norm(A @ scipy.optimize.nnls(A, b, maxiter=10**4)[0] - b) for b in B.T])
    fit = sk.nnls(A, B)
    excess, sizes = fit.rnorm - theirs * (1 + 1e-6), np.linalg.norm(B, axis=0)
    # The columns are so alike that a certified fit may lack one. Whether any does depends on the processor.
    assert np.all(fit.converged) and np.count_nonzero(excess > 1e-13 * sizes) <= 2 and (excess <= 5e-9 * sizes).all()


@pytest.mark.parametrize("shape", [(6, 1), (30, 5)])
def test_a_distant_start_leaves_no_rounding_behind(rng, shape):
    for _ in range(10):
        A, x = rng.normal(size=shape), rng.random(shape[1])
        np.testing.assert_allclose(sk.nnls(A, A @ x, warm_start=5e7 * x).x, x, rtol=1e-11)


def test_a_filter_bank_is_inverted(rng):
    A = np.maximum(1 - np.abs(np.linspace(-1, 31, 200) - np.arange(30)[:, None]), 0)
    B = A @ rng.exponential(size=(200, 40))
    x = sk.nnls(A, B).x
    np.testing.assert_allclose(A @ x, B, atol=1e-12)
    assert x.min() >= 0


@pytest.mark.parametrize("solve", [sk.nnls, sk.simplex_lstsq])
def test_threads_do_not_change_many_fits(rng, solve):
    A, B = rng.random((200, 8)), rng.random((200, 3000))
    B.flags.writeable = False
    np.testing.assert_array_equal(solve(A, B, n_threads=1).x, solve(A, B, n_threads=2).x)
    with pytest.raises(ValueError, match=r"b\[7, 2999\] is nan"):
        solve(A, np.where(B[7, 2999] == B, np.nan, B))


@pytest.mark.parametrize("k", [1, 4])
@pytest.mark.parametrize("distance", [1e-6, 1e-4, 1e-3, 1e-2, 1])
def test_columns_that_agree_to_eleven_digits_converge(rng, distance, k):
    for _ in range(10):
        A = rng.standard_normal((3, 3))
        A[:, 2] = A[:, 1] + 1e-11 * rng.standard_normal(3)
        B = A @ rng.standard_normal((3, k)) + distance * rng.standard_normal((3, k))
        for x, b in zip(sk.bvls(A, B).x.T, B.T, strict=True):
            rounding = np.finfo(float).eps * (column_norms(A) @ np.abs(x)) / np.linalg.norm(b)  # in Ax, as x nears 1e8
            assert violation(A, b, x, -np.inf) <= 1e-9 + rounding


@given(seeds, st.integers(1, 60), kinds, st.booleans())
def test_short_wide_fits_match_the_working_set(seed, n, kind, bounded):
    A, b = problem(seed, n, 600, kind)
    lower, upper = random_bounds(seed, A, b) if bounded and n < 20 else (0, np.inf)
    fit = sk.bvls(np.asfortranarray(A), b, lower, upper)
    assert violation(A, b, fit.x, lower, upper) <= fit.kkt + 1e-11
    assert np.count_nonzero((lower < fit.x) & (fit.x < upper) & (fit.x != 0)) <= rank(A)
    assert fit.rnorm == pytest.approx(sk.bvls(Plain(A), b, lower, upper).rnorm, abs=1e-9 * (np.linalg.norm(b) or 1))
