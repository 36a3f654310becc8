"""Inputs that break other solvers, at each entry point of a path."""

import copy
import dataclasses
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from layouts import LAYOUTS
from numpy.testing import assert_allclose, assert_array_equal
from referee import FAMILIES, certified, response, violations

import sparsekit as sk

TIGHT = {"n_lambdas": 8, "tol": 1e-9}
every_family = pytest.mark.parametrize("family", FAMILIES)
dense_and_sparse = pytest.mark.parametrize("storage", [np.asfortranarray, np.ascontiguousarray, sp.csc_array])


@pytest.fixture
def X(rng):
    return rng.normal(size=(50, 10))


def from_gram(X, y, **options):
    X, y = X - X.mean(axis=0), y - y.mean()
    return sk.grpnet_gram(X.T @ X / len(y), X.T @ y / len(y), **options)


@pytest.fixture(params=[*FAMILIES, "gram"])
def entry(request, rng):
    """A function of X that draws a response, and returns a function of the other arguments."""

    def prepare(X):
        y = response(rng, X, "gaussian" if request.param == "gram" else request.param)

        def fit(X=X, **options):
            if request.param != "gram":
                return certified(X, y, request.param, **options)
            path = from_gram(X, y, **options)
            centred = X - X.mean(axis=0), y - y.mean()
            assert violations(path, *centred, **options).max() <= 1.01 * options.get("tol", 1e-4) + 1e-9
            return path

        return fit

    return prepare


def test_labels_in_any_order(entry, X):
    fit, order = entry(X), np.arange(10).reshape(2, 5).T.ravel()
    expected = fit(X[:, order], groups=2, penalty=[1, 2, 3, 4, 5], **TIGHT).coef
    for labels in ([1, 2, 3, 4, 5], [-7, 0, 10, 11, 10**12], list("abcde"), [0.1, 0.2, 0.5, 3.0, 4.0]):
        path = fit(groups=labels * 2, penalty=[1, 2, 3, 4, 5], **TIGHT)
        assert_allclose(path.coef[:, order], expected, atol=1e-7)
        assert path.groups.tolist() == labels * 2


@pytest.mark.parametrize("groups", [None, [0, 1, 1, 2, 2, 3, 4, 5, 5, 5]])
def test_degenerate_columns(entry, rng, X, groups):
    X[:, 4], X[:, 5], X[:, 2], X[:, 6], X[:, 7:] = 0.25, 0, X[:, 1], X[:, 0], np.eye(3)[rng.integers(3, size=50)]
    assert not entry(X)(groups=groups, n_lambdas=8).coef[:, 4:6].any()


@every_family
@dense_and_sparse
def test_constant_columns_when_standardized_or_unpenalised(rng, X, family, storage):
    X[:, 4], X[:, 5], X[:, 7:] = 0.1, 0, np.eye(3)[np.arange(50) % 3]
    y, options = response(rng, X, family), {"groups": [1, 2, 3, 4, 0, 5, 6, 0, 0, 0], "penalty": [0] + [1] * 6}
    assert not certified(storage(X), y, family, standardize=True, n_lambdas=5, **options).coef[:, 4:6].any()
    certified(storage(X), y, family, standardize=True, intercept=False, n_lambdas=5)


def test_a_group_wider_than_n(entry, rng):
    assert entry(rng.normal(size=(12, 70)))(groups=30, n_lambdas=8).coef[-1].any()


def test_penalty_weights_of_zero_and_infinity(entry, X):
    fit = entry(X[:, :8])
    path = fit(penalty=np.arange(8), n_lambdas=8)
    assert path.coef[:, 0].all() and not path.coef[0, 1:].any()
    half = fit(penalty=[1, np.inf] * 4, **TIGHT)
    assert not half.coef[:, 1::2].any() and half.n_screened.max() <= 4
    assert_allclose(half.coef[:, ::2], fit(X[:, :8:2], penalty=np.ones(4), **TIGHT).coef, atol=1e-7)
    assert not fit(penalty=np.full(8, np.inf), n_lambdas=3).coef.any()


@dense_and_sparse
def test_weighted_poisson_starts_exactly_at_zero(rng, X, storage):
    exposure = rng.uniform(1, 1000, 50)
    y = rng.poisson(exposure * np.exp(X[:, 0] / 2))
    X, options = storage((X + 3) * np.logspace(-2, 4, 10)), {"weights": rng.random(50), "offset": np.log(exposure)}
    path = certified(X, y, "poisson", n_lambdas=10, **options)
    below = certified(X, y, "poisson", lambdas=path.lambdas[0] * 0.999, **options)
    assert not path.coef[0].any() and below.coef.any()


@pytest.mark.parametrize(
    ("family", "value"),
    [("gaussian", 0), ("gaussian", 0.1), ("multigaussian", -3e9), ("poisson", 7), ("binomial", 0.3)],
)
@pytest.mark.parametrize("options", [{}, {"lambdas": 0}, {"l1_ratio": 0}, {"penalty": np.arange(10)}])
def test_constant_y(rng, X, family, value, options):
    path = sk.grpnet(X, np.full(50, value), family, weights=rng.random(50), **options)
    assert_allclose(path.coef, 0, atol=1e-14)
    assert_allclose(path.predict(X), value)
    assert np.isfinite([path.lambdas, path.kkt]).all() and not path.deviance_explained.any()


def test_nothing_to_explain(X):
    for path in (sk.grpnet_gram(X.T @ X, np.zeros(10), yty=0), sk.grpnet_gram(np.zeros((2, 2)), [0, 0], yty=1)):
        assert not path.coef.any() and np.isfinite([path.lambdas, path.kkt, path.deviance_explained]).all()
    assert_allclose(sk.grpnet(X[:1], [4.0]).predict(X), 4)
    assert_allclose(sk.grpnet(np.ones((50, 2)), X[:, 0]).intercept, X[:, 0].mean())
    last_alone = sk.grpnet(X, sk.Surv(np.arange(50), np.arange(50) == 49), "cox")
    assert not last_alone.coef.any() and np.isfinite(last_alone.deviance_explained).all()


def test_one_column(entry, X):
    assert entry(X[:, :1])(n_lambdas=5).coef[-1].all()


@pytest.mark.parametrize(
    ("family", "y"),
    [
        *((family, np.array([0.0, 1])) for family in ("gaussian", "binomial", "probit", "poisson", "multinomial")),
        ("multigaussian", np.eye(2)),
        ("cox", sk.Surv([1, 2], [1, 1])),
    ],
)
def test_two_rows(X, family, y):
    assert certified(X[:2], y, family, n_lambdas=10).deviance_explained[-1] > 0.95


@pytest.mark.parametrize("options", [{"lambdas": 0}, {"penalty": np.zeros(10)}, {"lambdas": [1, 0], "groups": 3}])
def test_least_squares(rng, X, options):
    y = response(rng, X, "gaussian")
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(50)]), y, rcond=None)[0]
    for path in (sk.grpnet(X, y, **options), from_gram(X, y, **options)):
        assert_allclose(path.coef[-1], expected[:10], atol=1e-4 if "penalty" in options else 1e-7)
    assert_allclose(sk.grpnet(X[:6], y[:6], **options).predict(X[:6])[:, -1], y[:6], atol=1e-6)


def test_a_tiny_lambda_and_a_shuffled_grid(entry, rng):
    fit, grid = entry(rng.normal(size=(120, 10))), np.geomspace(1, 1e-6, 12)
    path = fit(groups=2, lambdas=grid, tol=1e-6)
    assert_allclose(fit(groups=2, lambdas=1e-6, tol=1e-6).coef[0], path.coef[-1], atol=1e-5)
    shuffled = fit(groups=2, lambdas=rng.permutation(np.append(grid, grid[4])), tol=1e-6)
    assert_array_equal(shuffled.lambdas, np.insert(grid, 4, grid[4]))
    assert_allclose(np.delete(shuffled.coef, 4, axis=0), path.coef, atol=1e-5)


def test_a_tiny_lambda_on_wide_data(entry, rng):
    entry(rng.normal(size=(30, 900)))(groups=3, lambdas=1e-5)


@pytest.mark.parametrize("family", ["binomial", "probit", "multinomial", "cox"])
@pytest.mark.parametrize("options", [{"min_ratio": 1e-8}, {"lambdas": 1e-8}, {"lambdas": 0}, {"penalty": range(10)}])
def test_separable_classes(X, family, options):
    y = sk.Surv(-X[:, 0], np.ones(50)) if family == "cox" else 1.0 * (X[:, 0] > 0)
    with warnings.catch_warnings():
        if "penalty" in options:  # the unpenalised column separates, so there is no minimum and a warning is fair
            warnings.simplefilter("ignore", sk.ConvergenceWarning)
        path = sk.grpnet(X, y, family, **options)
    assert np.isfinite(path.coef).all() and path.n_iter.sum() < 5000 and path.deviance_explained[-1] > 0.99
    if path.lambdas[-1] > 0 and path.converged[-1]:
        assert violations(path, X, y, family, **options)[-1] <= 1.01e-4


@pytest.mark.parametrize("family", ["binomial", "probit", "multinomial"])
def test_one_class(X, family):
    for y, weights in [(np.ones(50), None), (np.zeros(50), None), (["a"] * 50, None), (X[:, 0] > 0, X[:, 0] > 0)]:
        with pytest.raises(ValueError, match="y has only one class"):
            sk.grpnet(X, y, family, weights=weights)


@pytest.mark.parametrize("options", [{}, {"groups": 5, "intercept": False}, {"lambdas": 100.0}])
def test_poisson_counts_up_to_a_billion(rng, X, options):
    y = rng.poisson(10 ** np.interp(X[:, 0], [X[:, 0].min(), X[:, 0].max()], [-3, 9]))
    assert y.min() == 0 and y.max() > 9e8
    certified(X, y, "poisson", n_lambdas=20, **options)


@pytest.mark.parametrize("groups", [None, 5])
def test_one_column_a_million_times_the_rest(entry, X, groups):
    X[:, 1] *= 1e6
    fit = entry(X)
    fit(groups=groups, n_lambdas=8)
    assert fit(groups=groups, lambdas=0.01).n_active[0] > 1


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_storage_gives_the_same_fit(rng, layout):
    X, store = rng.integers(0, 3, (24, 6)).astype(float), LAYOUTS[layout]
    y = response(rng, X, "cox")
    clean, path = (sk.grpnet(design, y, "cox", groups=2, **TIGHT) for design in (X, store(X)))
    assert_allclose(path.coef, clean.coef, atol=1e-7)
    assert_allclose(clean.predict(store(X)), clean.predict(X))
    assert_allclose(clean.survival(store(X), [1, 5], 1e9), clean.survival(X, [1, 5], 1e9))
    assert_allclose(clean.survival(store(X), 5, clean.lambdas[-1]), clean.survival(X, 5, clean.lambdas[-1]))
    clean, path = (sk.grpnet_gram(gram, X.T @ y.time, **TIGHT) for gram in (X.T @ X, store(X.T @ X)))
    assert_allclose(path.coef, clean.coef, atol=1e-7)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "multinomial", "multigaussian"])
@pytest.mark.parametrize("dtype", [bool, np.uint8, ">i4", ">f8", np.float32, object])
def test_any_type_of_vector(X, family, dtype):
    data = {"X": X > 0, "y": X[:, 0] + X[:, 1] > 0, "weights": X[:, 2] < 1, "offset": X[:, 3] > 0}
    expected = sk.grpnet(**{name: 1.0 * values for name, values in data.items()}, family=family, **TIGHT)
    cast = {name: values.astype(dtype).repeat(2, axis=0)[::2] for name, values in data.items()}
    assert_allclose(sk.grpnet(**cast, family=family, **TIGHT).coef, expected.coef, atol=1e-7)


@every_family
@dense_and_sparse
@pytest.mark.parametrize("shape", [(50, 10), (40, 600)])
def test_columns_with_a_mean_of_a_million(rng, family, storage, shape):
    X = rng.normal(size=shape) + 1e6
    y, options = response(rng, X, family), {"groups": 2, "n_lambdas": 8, "min_ratio": 0.05}
    path, centred = sk.grpnet(storage(X), y, family, **options), sk.grpnet(X - 1e6, y, family, tol=1e-8, **options)
    assert_allclose(path.lambdas, centred.lambdas, rtol=1e-7)
    slopes = dataclasses.replace(path, intercept=path.intercept + 1e6 * path.coef.sum(axis=1))
    assert violations(slopes, X - 1e6, y, family, groups=2)[-1] <= 1.01e-4
    assert_allclose(path.coef, centred.coef, atol=3e-3)
    if family != "cox":
        assert_allclose(path.predict(storage(X)), centred.predict(X - 1e6), rtol=2e-3, atol=2e-3)


@every_family
@pytest.mark.parametrize("layout", ["fortran", "c", "unsorted duplicates"])
def test_inputs_are_unchanged(rng, X, family, layout):
    arrays = {"weights": rng.random(50), "offset": rng.random(50), "penalty": np.arange(5.0)}
    arrays |= {"groups": np.arange(10) % 5, "lambdas": np.array([0.01, 0.1]), "y": response(rng, X, family)}
    arrays["X"] = LAYOUTS[layout](X + 5)
    before = copy.deepcopy(arrays)
    path = sk.grpnet(**arrays, family=family, standardize=True)
    path.predict(arrays["X"], arrays["lambdas"], offset=arrays["offset"])
    for name, value in arrays.items():
        parts = (
            ["indices", "data"] if sp.issparse(value) else ["time", "event"] if isinstance(value, sk.Surv) else ["T"]
        )
        for part in parts:
            assert_array_equal(getattr(value, part), getattr(before[name], part))


@pytest.mark.parametrize("p", [10, 600])
def test_a_warm_start_from_elsewhere(entry, rng, p):
    X, other = rng.normal(size=(50, p)), rng.normal(size=(30, p)) / 1000 + 5
    fit, warm = entry(X), entry(other)(groups=5, n_lambdas=4, tol=1e-2)
    options = TIGHT | {"groups": 2, "min_ratio": 0.1, "penalty": np.r_[np.inf, 0, np.ones(p // 2 - 2)]}
    assert_allclose(fit(warm_start=warm, **options).coef, fit(**options).coef, atol=1e-6)
    with pytest.raises(ValueError, match="warm_start has coefficients of shape"):
        fit(X[:, 1:], warm_start=warm)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_predictors_beyond_700(rng, X, ties):
    y, family, shift = response(rng, X, "cox"), sk.families.Cox(ties), np.arange(50) % 2 * 3000.0 - 1000
    y = sk.Surv(y.time, y.event, strata=shift)
    plain, far = (sk.grpnet(X, y, family, offset=offset, lambdas=0, tol=1e-6) for offset in (None, shift))
    assert_allclose(far.coef, plain.coef, atol=1e-7)
    curves = far.survival(X, [1, 5], 0, strata=shift, offset=shift)
    assert_allclose(curves, plain.survival(X, [1, 5], 0, strata=shift), atol=1e-7)
    assert set(plain.survival(1e6 * X, [0, 5], 0, strata=shift).ravel()) == {0, 1}
    late = sk.Surv(y.time, y.event, start=y.time - rng.choice([0.5, 3, 100], 50))
    certified(X, late, family, offset=rng.choice([-800, 0, 800], 50), n_lambdas=5)


def spoiled(values, at, bad):
    values = np.array(values, dtype=float)
    values[at] = values[(-1,) * values.ndim] = bad
    return values


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_values_that_are_not_finite(rng, X, bad):
    def refused(call, name, good, at, store=np.asarray):
        where = ", ".join(map(str, at))
        with pytest.raises(ValueError, match=rf"^{name} must .* {name}\[{where}\] is {bad}"):
            call(**{name: store(spoiled(good, at, bad))})

    def calling(function, **defaults):
        return lambda **changed: function(**defaults | changed)

    for family in FAMILIES:
        y = response(rng, X, family)
        fit = calling(sk.grpnet, X=X, y=y, family=family)
        if family != "cox":
            refused(fit, "y", y, (7, 1)[: y.ndim])
    for name, size in [("weights", 50), ("offset", 50), ("groups", 10), ("lambdas", 9)]:
        refused(fit, name, np.ones(size), (3,))
    cox = sk.grpnet(X, response(rng, X, "cox"), "cox", lambdas=0.1)
    predict, survival = calling(cox.predict, X=X), calling(cox.survival, X=X, times=[1], lam=0.1)
    gram = calling(sk.grpnet_gram, gram=X.T @ X, xty=X[0])
    for store in (np.asfortranarray, np.ascontiguousarray, np.float32, sp.csr_array):
        for call in (fit, calling(fit, weights=np.arange(50) != 7), predict, survival):
            refused(call, "X", X, (7, 2), store)
        refused(gram, "gram", X.T @ X, (7, 2), store)
    refused(gram, "xty", X[0], (3,))
    refused(predict, "lam", [0.1] * 3, (1,))
    for call in (predict, survival):
        refused(call, "offset", np.zeros(50), (3,))
    if bad != np.inf:
        for call in (fit, gram):
            refused(call, "penalty", np.ones(10), (3,))
    if np.isnan(bad):
        refused(survival, "times", np.ones(5), (3,))


def test_wrong_lengths_and_negative_weights(rng, X):
    y, cox = X[:, 0], sk.grpnet(X, response(rng, X, "cox"), "cox", lambdas=0.1)
    for call, message in [
        (lambda: sk.grpnet(X, y[1:]), "y must have one row for each of the 50 rows"),
        (lambda: sk.grpnet(y, y), "X must have two dimensions"),
        (lambda: sk.grpnet(X[:0], y[:0]), "X must have at least one row"),
        (lambda: sk.grpnet(X[:, :0], y), "X must have at least one row and one column"),
        (lambda: sk.grpnet(X, y, weights=np.ones(49)), r"weights must have shape \(50,\)"),
        (lambda: sk.grpnet(X, y, weights=spoiled(np.ones(50), 4, -1)), r"weights\[4\] is -1"),
        (lambda: sk.grpnet(X, y, offset=[0]), r"offset must have shape \(50,\)"),
        (lambda: sk.grpnet(X, X[:, :2], "multigaussian", offset=X), r"offset must have shape \(50, 2\)"),
        (lambda: sk.grpnet(X, y, groups=[1, 2]), "groups must have one label for each of the 10"),
        (lambda: sk.grpnet(X, y, groups=5, penalty=np.ones(10)), "penalty must have one weight for each of the 2"),
        (lambda: sk.grpnet_gram(X.T @ X, y), r"xty must have shape \(10,\)"),
        (lambda: sk.grpnet_gram(X.T @ X, X[0], groups=[1]), "groups must have one label"),
        (lambda: cox.predict(X[:, 1:]), "X must have 10 columns"),
        (lambda: cox.predict(X, offset=[0]), r"offset must have shape \(50,\)"),
        (lambda: cox.survival(X[:, 1:], [1], 0.1), "X must have 10 columns"),
        (lambda: cox.survival(X, X, 0.1), "times must have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("family", [*FAMILIES, "gram"])
def test_the_iteration_cap(rng, X, family):
    X = X + 3 * X[:, :1]
    X, kind = X - X.mean(axis=0), "gaussian" if family == "gram" else family
    y, options = response(rng, X, kind), {"lambdas": [100, 0.01], "max_iter": 1, "tol": 1e-8}
    with pytest.warns(sk.ConvergenceWarning, match="1 of 2 fits did not converge.*Raise max_iter") as caught:
        path = from_gram(X, y, **options) if family == "gram" else sk.grpnet(X, y, family, **options)
    assert f"{path.kkt[1]:.2e}" in str(caught[0].message) and caught[0].filename == __file__
    assert path.converged.tolist() == [True, False] and path.coef[1].any()
    assert 1e-8 < violations(path, X, y - y.mean() if family == "gram" else y, kind)[1] <= path.kkt[1] * 1.001
    assert "1 not converged" in repr(path) and "not converged" in path.summary()


@pytest.mark.parametrize("x_unit", [1e-100, 1e-12, 1e12, 1e100])
@pytest.mark.parametrize("y_unit", [1e-30, 1, 1e30])
def test_extreme_units(rng, x_unit, y_unit):
    X = rng.normal(size=(40, 600))
    y, options = response(rng, X, "gaussian"), {"groups": 3, "n_lambdas": 10, "min_ratio": 0.05, "tol": 1e-7}
    for family, target, unit in [("gaussian", y, y_unit), ("binomial", y > 0, 1)]:
        path, plain = sk.grpnet(X * x_unit, target * unit, family, **options), sk.grpnet(X, target, family, **options)
        assert_allclose(path.coef * x_unit / unit, plain.coef, atol=1e-5)
