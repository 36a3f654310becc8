import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from problems import random_constraint, random_problem
from referee import certified, loss_and_residual, rows_of

import sparsekit as sk
from sparsekit.constraints import Box, Linear, Monotone, NonNegative

seeds = st.integers(0, 2**32 - 1)


@pytest.fixture
def data(rng):
    X = (rng.normal(size=(60, 12)) + rng.normal(size=(60, 1))) * rng.uniform(0.3, 7, 12)
    return X, X @ (np.cos(np.arange(12)) / X.std(axis=0)) + rng.normal(size=60)


def polyhedral_problem(seed):
    rng = np.random.default_rng(seed)
    n, d, count = rng.choice([6, 40]), rng.integers(1, 6), rng.integers(1, 5)
    X = (rng.normal(size=(n, d * count)) + rng.normal(size=(n, 1))) * rng.uniform(0.3, 3, d * count)
    y = X @ rng.normal(size=d * count) / 2 + rng.normal(size=n)
    return X, y, int(d), {g: random_constraint(rng, d) for g in range(count)}


@given(seeds, st.sampled_from([1.0, 0.5, 0.0]), st.booleans())
def test_objective_matches_cvxpy(seed, ratio, binomial):
    X, y, d, constraints = polyhedral_problem(seed)
    (n, p), lam = X.shape, 0.05
    y, family = ((y > np.median(y)) * 1.0, "binomial") if binomial else (y, "gaussian")
    b, intercept = cp.Variable(p), cp.Variable()
    eta, penalty, rows = X @ b + intercept, 0, []
    for g, constraint in constraints.items():
        block = b[g * d : (g + 1) * d]
        penalty += np.sqrt(d) * (ratio * cp.norm(block) + (1 - ratio) / 2 * cp.sum_squares(block))
        A, lower, upper = rows_of(constraint, np.arange(d), d)
        for sign, bound in ((-1, -lower), (1, upper)):
            if (finite := np.isfinite(bound)).any():
                rows.append(sign * A[finite] @ block <= bound[finite])
    loss = cp.sum(cp.logistic(eta)) - y @ eta if binomial else cp.sum_squares(y - eta) / 2
    problem = cp.Problem(cp.Minimize(loss / n + lam * penalty), rows)
    best = problem.solve(cp.CLARABEL)

    path = sk.grpnet(X, y, family, groups=d, constraints=constraints, l1_ratio=ratio, lambdas=lam, tol=1e-8)
    b.value, intercept.value = path.coef[0], path.intercept[0]
    assert problem.objective.value == pytest.approx(best, rel=1e-5)
    assert all(row.violation().max() < 1e-10 for row in rows)


@given(seeds)
def test_every_family_is_certified(seed):
    X, y, family, arguments = random_problem(seed, constrained=True)
    certified(X, y, family, **arguments)


@pytest.mark.parametrize(
    "constraint",
    [
        Monotone(),
        Box(-0.02, 0.05),
        Linear(np.diff(np.eye(8), 2, axis=0), 0, 0.03),
        Linear(np.vstack([np.diff(np.eye(8), axis=0)] * 2), 0),
    ],
    ids=["monotone", "box", "two-sided", "repeated rows"],
)
@pytest.mark.parametrize("responses", [1, 2])
def test_a_fine_path_that_mostly_keeps_its_faces(rng, constraint, responses):
    X = (rng.normal(size=(50, 96)) + rng.normal(size=(50, 1))) * rng.uniform(0.5, 2, 96)
    y = np.squeeze(X[:, :16] @ rng.normal(size=(16, responses)) / 4 + rng.normal(size=(50, responses)))
    family = "gaussian" if responses == 1 else "multigaussian"
    path = certified(X, y, family, groups=8, constraints=constraint, n_lambdas=40, min_ratio=0.02, tol=1e-7)
    assert np.count_nonzero(path.coef[-1]) > 30 and path.multipliers.has_sorted_indices


@given(seeds, st.booleans(), st.sampled_from(["gaussian", "multigaussian", sk.families.MultiGaussian(grouped=False)]))
def test_multipliers_are_stationary_and_complementary(seed, standardize, family):
    X, y, d, constraints = polyhedral_problem(seed)
    y = y if family == "gaussian" else np.column_stack([y, y[::-1]])
    (n, p), K, scales = X.shape, y[0].size, X.std(axis=0) if standardize else np.ones(X.shape[1])
    path = sk.grpnet(X, y, family, groups=d, constraints=constraints, standardize=standardize, n_lambdas=8, tol=1e-7)
    terms = [list(range(K))] if isinstance(family, str) else [[0], [1]]
    for lam, coef, intercept, mu in zip(
        path.lambdas, path.coef, path.intercept, path.multipliers.toarray(), strict=True
    ):
        residual = loss_and_residual(family, y, X @ coef + intercept, np.full(n, 1 / n))[1]
        pulls, coef = (X.T @ residual).reshape(p, K), coef.reshape(p, K)
        for g, constraint in constraints.items():
            own = slice(g * d, (g + 1) * d)
            A, lower, upper = rows_of(constraint, np.arange(d), d)
            block, mu = mu[: K * len(A)].reshape(K, len(A)).T, mu[K * len(A) :]
            heights = A @ coef[own]
            assert (np.abs(heights - upper[:, None])[block > 0] < 1e-8).all()
            assert (np.abs(heights - lower[:, None])[block < 0] < 1e-8).all()
            for ks in terms:
                left = ((pulls[own] - A.T @ block) / scales[own, None])[:, ks] / (lam * np.sqrt(d * len(ks)))
                b = (coef[own] * scales[own, None])[:, ks]
                miss = np.linalg.norm(left - b / np.linalg.norm(b)) if b.any() else np.linalg.norm(left) - 1
                assert miss < 1e-6
        assert len(mu) == 0


@given(seeds)
def test_the_largest_lambda_is_exact(seed):
    X, y, d, constraints = polyhedral_problem(seed)
    top = sk.grpnet(X, y, groups=d, constraints=constraints, n_lambdas=1).lambdas[0]
    path = certified(X, y, groups=d, constraints=constraints, lambdas=top * np.array([1, 1 - 1e-5, 1e-3]), tol=1e-7)
    assert not path.coef[0].any()
    assert path.coef[1].any() == path.coef[2].any()


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("groups", [None, 4])
def test_bounds_are_met_exactly(data, rng, groups, standardize):
    lower, upper = -rng.uniform(0, 0.1, 12), rng.uniform(0, 0.1, 12)
    coef = certified(*data, groups=groups, constraints=Box(lower, upper), standardize=standardize).coef
    assert ((lower <= coef) & (coef <= upper)).all()
    touching = np.isclose(coef, lower, rtol=1e-9, atol=0) | np.isclose(coef, upper, rtol=1e-9, atol=0)
    assert touching.any()
    assert ((coef == lower) | (coef == upper))[touching].all()


@pytest.mark.parametrize("sign", [1, -1])
def test_order_is_met_exactly(data, sign):
    labels = np.arange(12) % 2
    coef = certified(*data, groups=labels, constraints=Monotone(sign > 0), standardize=True).coef
    steps = sign * np.diff(coef.reshape(-1, 6, 2), axis=1)
    assert steps.min() == 0 < steps.max()


def test_nonnegative_lasso_matches_scikit_learn(data):
    from sklearn.linear_model import Lasso

    expected = Lasso(0.05, positive=True, tol=1e-13, max_iter=10**5).fit(*data).coef_
    path = sk.grpnet(*data, constraints=NonNegative(), lambdas=0.05, tol=1e-9)
    np.testing.assert_allclose(path.coef[0], expected, atol=1e-8)


def test_a_cone_that_holds_only_zero(data):
    closed = Linear(np.vstack([np.eye(4), -np.ones(4)]), 0, np.inf)
    coef = certified(*data, groups=4, constraints={1: closed}).coef
    assert not coef[:, 4:8].any()
    assert coef[-1, :4].any()


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
def test_far_more_rows_than_columns(data, rng, store):
    A = rng.normal(size=(3000, 4)) + np.array([4, 0, 0, 0])
    path = certified(*data, groups=4, constraints=Linear(store(A), 0, 2), n_lambdas=20)
    assert 0 < path.multipliers[[-1]].nnz <= 12


def test_gram_fit_equals_the_fit_from_data(data):
    X, y = (values - values.mean(axis=0) for values in data)
    arguments = {"groups": 3, "constraints": Monotone(), "n_lambdas": 10, "tol": 1e-9}
    path = sk.grpnet_gram(X.T @ X / 60, X.T @ y / 60, **arguments)
    np.testing.assert_allclose(path.coef, sk.grpnet(X, y, **arguments).coef, atol=1e-7)


def test_an_infeasible_warm_start_changes_nothing(data):
    arguments = {"groups": 3, "constraints": Box(-0.05, 0.1), "n_lambdas": 10, "tol": 1e-9}
    warm = sk.grpnet(*data, warm_start=sk.grpnet(*data, groups=3), **arguments)
    np.testing.assert_allclose(warm.coef, sk.grpnet(*data, **arguments).coef, atol=1e-7)


def test_cross_validation_constrains_every_fold(data):
    (X, y), folds, upper = data, np.arange(60) % 3, np.linspace(0.01, 0.2, 12)
    arguments = {"groups": 3, "constraints": Box(0, upper), "lambdas": [0.5, 0.1, 0.01], "tol": 1e-9}
    cv = sk.cv_grpnet(X, y, folds=folds, measure="mse", **arguments)
    paths = [sk.grpnet(X[folds != k], y[folds != k], **arguments) for k in range(3)]
    errors = [(path.predict(X[folds == k]) - y[folds == k, None]) ** 2 for k, path in enumerate(paths)]
    np.testing.assert_allclose(cv.mean, np.mean(errors, axis=(0, 1)), rtol=1e-6)
    assert ((cv.path.coef >= 0) & (cv.path.coef <= upper)).all()


@pytest.mark.parametrize(
    "name",
    ["GroupElasticNet", "GroupElasticNetCV", "GroupLogisticRegression", "GroupLogisticRegressionCV", "GroupCox"],
)
def test_estimators_keep_the_constraints(data, name):
    from sklearn.base import clone

    from sparsekit import estimators

    X, y = data[0], data[1] + data[0][:, 0]
    y = y > 0 if "Logistic" in name else sk.Surv(np.exp(-y), np.ones(60)) if "Cox" in name else y
    model = getattr(estimators, name)(groups=3, **({"alphas": 10} if "CV" in name else {"alpha": 0.01}))
    assert clone(model).fit(X, y).coef_.min() < 0
    coef = clone(model.set_params(constraints=NonNegative())).fit(X, y).coef_
    assert coef.min() == 0 < coef.max()


@pytest.mark.parametrize(
    ("constraints", "error", "message"),
    [
        ({"b": Box(1, 2)}, ValueError, r"group 'b' must allow zero, but has the bounds \[1, 2\]"),
        (Box(-1, np.r_[np.ones(11), -0.5]), ValueError, "group 'c' must allow zero"),
        ({"c": Linear(np.eye(5), upper=-1)}, ValueError, "group 'c' must allow zero"),
        ({"a": Box(np.zeros(4))}, ValueError, "group 'a' has 4 bounds, but the group has 3 columns"),
        (Linear(np.eye(3), 0), ValueError, "group 'b' has an A with 3 columns, but the group has 4"),
        ({"z": NonNegative()}, ValueError, "names 'z', which is not the label of a group"),
        ({"a": (0, 1)}, TypeError, r"constraints\['a'\] must come from sparsekit.constraints"),
    ],
)
def test_errors_name_the_group(data, constraints, error, message):
    with pytest.raises(error, match=message):
        sk.grpnet(*data, groups=list("aaabbbbccccc"), constraints=constraints)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box([0, 1], [1, 0]), r"lower\[1\]"),
        (lambda: Box(np.nan), "lower must not be NaN"),
        (lambda: Box([0, 0], [1, 1, 1]), "equally long"),
        (lambda: Linear([[1, np.inf]]), r"A\[0, 1\]"),
        (lambda: Linear(np.eye(2), np.zeros(3)), "each of the 2 rows"),
    ],
)
def test_bad_constraints_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
