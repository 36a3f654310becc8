"""Formulas against formulaic's own matrices; gaps and new levels; saved files; pictures."""

import json
import math
import pickle
import re
from pathlib import Path

import formulaic
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from referee import violations

import sparsekit as sk
from sparsekit._design import as_design, as_fitted_design, layout_of
from sparsekit._design.expressions.functions import FUNCTIONS
from sparsekit.estimators import GroupCox, GroupElasticNet, GroupElasticNetCV, GroupLogisticRegression

matplotlib.use("Agg")
FORMULA = "bs(age, df=5) + job + job:sex + np.log(income)"
SHORT = {"formula": FORMULA, "n_lambdas": 6}
TERMS = [
    *("age", "job", "C(kids)", "job:sex", "job:sex:C(kids)", "job:age", "age:income", "2.5:kids", "`net pay`"),
    *("bs(age, df=4)", "cr(age, df=3, constraints='center')", "cc(age, df=3)", "poly(age, 2):sex", "scale(income)"),
    *("center(np.log(`net pay`))", "I(age**2 / 100 - kids)", "I(job == 'b')", "{(age > 30) & ~(kids == 1)}"),
    *("bs(age, knots=[30, 40], degree=1):poly(income, 2)", "C(age > 40):income", "np.where(age < 30, 'y', 'o')"),
]


def people(n=200, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"age": rng.uniform(18, 70, n), "income": rng.lognormal(0, 0.7, n), "kids": rng.integers(3, size=n)}
    )
    X = X.assign(job=rng.choice(list("abcd"), n), sex=rng.choice(["f", "m"], n), **{"net pay": rng.uniform(1, 2, n)})
    y = np.sin(X.age / 10) + (X.job == "a") * (1 + (X.sex == "f")) + np.log(X.income) + rng.normal(size=n) / 3
    return X, y.to_numpy()


X, y = people()


def dense(matrix):
    columns = matrix.columns(np.arange(matrix.shape[1]))
    return columns.toarray() if hasattr(columns, "toarray") else columns


def nonzero_columns(array):
    array = np.round(np.asarray(array, float), 9)
    return sorted(map(tuple, array.T[array.any(axis=0)]))


# Without full rank formulaic drops a term's factor, and it cannot read an array of strings.
RESPELT = {"2.5:kids": "I(2.5 * kids)", "np.where(age < 30, 'y', 'o')": "C(age < 30)"}


@pytest.mark.parametrize(("term", "same"), RESPELT.items())
def test_a_term_equals_its_other_spelling(term, same):
    peer = formulaic.model_matrix(f"0 + {same}", X, ensure_full_rank=False)
    assert nonzero_columns(dense(as_design(X, formula=term))) == nonzero_columns(peer)


@given(st.lists(st.sampled_from([term for term in TERMS if term not in RESPELT]), min_size=1, max_size=4, unique=True))
def test_each_term_has_formulaics_columns_and_label(terms):
    matrix = as_design(X, formula=" + ".join(terms))
    peer = formulaic.model_matrix(" + ".join(["0", *terms]), X, ensure_full_rank=False)
    assert list(dict.fromkeys(matrix.groups)) == list(map(str, peer.model_spec.terms))
    assert len(set(matrix.feature_names)) == matrix.shape[1]
    for term, columns in peer.model_spec.term_slices.items():
        assert nonzero_columns(dense(matrix)[:, matrix.groups == str(term)]) == nonzero_columns(peer.iloc[:, columns])


def test_new_rows_and_a_saved_file_reuse_what_was_learnt(tmp_path):
    formula = " + ".join([*TERMS, "Q('net pay'):standardize(age)"])
    path = sk.grpnet(X, y, formula=formula, standardize=True, l1_ratio=0, lambdas=1)
    path.save(tmp_path / "fit")
    expected = dense(as_design(X, formula=formula))[5:8] @ path.coef[0] + path.intercept
    for fit in (path, sk.load(tmp_path / "fit"), pickle.loads(pickle.dumps(path))):
        for rows in (X[5:8].iloc[:, ::-1], pl.DataFrame(X[5:8].to_dict("list"))):
            assert_allclose(fit.predict(rows, 1), expected, rtol=1e-12)
        assert fit.predict(X[:0], 1).shape == (0,)


def test_the_path_is_optimal_and_ends_at_least_squares():
    path, matrix = sk.grpnet(X, y, **SHORT), as_design(X, formula=FORMULA)
    assert violations(path, dense(matrix), y, groups=matrix.groups).max() < 1.01e-4
    for formula in (FORMULA, "age + income - 1", ". - job"):
        design, fit = (
            formulaic.model_matrix(formula, X),
            sk.grpnet(X, y, formula=formula, lambdas=0, tol=1e-10, standardize=True),
        )
        assert_allclose(fit.predict(X, 0), design @ np.linalg.lstsq(design, y, rcond=None)[0], atol=1e-6)


def test_terms_are_named_in_other_arguments():
    options = {"penalty": {"job": 0, "job:sex": np.inf}, "constraints": {"bs(age, df=5)": sk.constraints.Monotone()}}
    with pytest.warns(UserWarning, match="orders a group's coefficients"):
        path = sk.grpnet(X, y, **SHORT, **options)
    assert list(path.active_groups(path.lambdas[0])) == ["job"]
    assert list(path.active_groups(path.lambdas[-1])) == ["bs(age, df=5)", "job", "np.log(income)"]
    assert np.diff(path.coef[-1, :5]).min() >= -1e-12


@pytest.mark.parametrize("family", ["gamma", "tweedie", "negative-binomial", "huber"])
@pytest.mark.parametrize(
    "options",
    [{"penalty": name} for name in ("sparse-group", "mcp", "scad", "adaptive")]
    + [{"standardize": "groups", "relax": True}],
    ids=str,
)
def test_every_penalty_from_the_frame_to_a_saved_file(family, options, tmp_path):
    amounts, matrix = np.exp(y / 2), as_design(X, formula=FORMULA)
    cv = sk.cv_grpnet(X, amounts, family, formula=FORMULA, folds=2, n_lambdas=8, **options)
    stated = {"penalty": cv.path.group_weights} if options.get("penalty") == "adaptive" else options
    assert violations(cv.path, dense(matrix), amounts, family, groups=matrix.groups, **stated).max() < 1.01e-4
    cv.save(tmp_path / "fit")
    assert np.corrcoef(sk.load(tmp_path / "fit").predict(X), amounts)[0, 1] > 0.85


def test_wide_interactions_stay_sparse(rng):
    frame = pd.DataFrame({"a": rng.integers(5000, size=20_000), "b": rng.integers(5000, size=20_000), "x": 1.5})
    matrix = as_design(frame, formula="C(a):C(b) + C(a):x")
    assert matrix.shape[1] == len(frame.drop_duplicates()) + frame.a.nunique()
    assert matrix.columns(np.arange(matrix.shape[1])).nnz == 40_000


def test_missing_values_are_refused_or_filled_but_never_dropped():
    holed = X.assign(age=X.age.mask(X.index % 9 == 2), job=X.job.mask(X.index % 7 == 3), kids=np.nan)
    with pytest.raises(ValueError, match="'age' of X has a missing value in row 2"):
        sk.grpnet(holed, y, **SHORT)
    matrix = as_design(holed, formula="np.log(age) + job + C(age > 40)", missing="impute")
    table = pd.DataFrame(dense(matrix), columns=matrix.feature_names)
    assert_allclose(table["np.log(age)"], np.log(holed.age.fillna(holed.age.mean())))
    assert_array_equal(table["age=<missing> in np.log(age)"], holed.age.isna())
    assert_array_equal(table["C(age > 40)=<missing>"], holed.age.isna())
    assert_array_equal(table["job=<missing>"], holed.job.isna())
    assert list(matrix.groups[:2]) == ["np.log(age)"] * 2
    assert_array_equal(dense(as_fitted_design(holed[2:4], layout_of(matrix), None)), table[2:4])


def test_new_levels_and_values_beyond_the_knots():
    train = ~((X.job == "d") & (X.sex == "m"))
    strict, lenient = (sk.grpnet(X[train], y[train], **SHORT, unseen=unseen) for unseen in ("error", "zero"))
    with pytest.raises(ValueError, match="'job' of X has the level 'z' in row 0"):
        strict.predict(X.assign(job="z"))
    names, row, lam = list(strict.feature_names), X[:1].assign(sex="m"), strict.lambdas[-1]
    gap = strict.predict(row.assign(job="d"), lam) - lenient.predict(row.assign(job="z"), lam)
    assert "job=d:sex=m" not in names
    assert_allclose(gap, strict.coef[-1, names.index("job=d")], atol=1e-12)
    assert_allclose(strict.predict(row.assign(age=500)), strict.predict(row.assign(age=X.age[train].max())))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + incme", "'incme', which is not a column of X: did you mean 'income'"),
        ("bs(agee, df=4)", "'agee', which is not a column"),
        ("np.log(scale)", "'scale', which is not a column"),
        ("I(age * y)", "'y', which has a value for each row"),
        ("spline(age)", "calls 'spline'"),
        ("income ~ age", "no left-hand side, but has 'income'"),
        ("age | job", "one part"),
        ("age + (job", "cannot be read"),
        ("I(age +)", "cannot be read"),
        ("1", "a term besides the intercept"),
        ("np.log(kids)", r"np.log\(kids\) is not a finite number in row \d+, where kids is 0"),
        ("bs(job, df=4)", r"bs\(job, df=4\) cannot be evaluated"),
        ("bs(age, degree=10**9)", "at most 1000"),
        ("np.mean(age)", "a value for each of the 200 rows"),
        ("C(job, contr.sum)", "no contrasts"),
    ],
)
def test_a_bad_formula(formula, message):
    with pytest.raises(ValueError, match=message):
        sk.grpnet(X, y, formula=formula)


def test_a_formula_needs_a_frame_with_its_columns():
    path = sk.grpnet(X, y, **SHORT)
    for call in (lambda: sk.grpnet(np.eye(200), y, **SHORT), lambda: path.predict(np.ones((2, len(path.groups))))):
        with pytest.raises(TypeError, match="data frame"):
            call()
    with pytest.raises(ValueError, match="missing columns that the fit had: 'sex'"):
        path.predict(X.drop(columns="sex"))


def test_each_fold_learns_its_own_knots():
    folds, options = (
        np.arange(200) % 2,
        {"formula": "bs(age, df=5) + scale(income) + job", "lambdas": [1, 0.05], "tol": 1e-9},
    )
    with pytest.warns(UserWarning, match="smallest of the grid"):
        cv = sk.cv_grpnet(X, y, folds=folds, n_jobs=2, **options)
    alone = sk.grpnet(X[folds == 0], y[folds == 0], **options)
    assert_allclose(cv.out_of_fold(None)[folds == 1], alone.predict(X[folds == 1]), atol=1e-7)


def test_estimators_take_a_formula():
    model = GroupElasticNetCV(formula=FORMULA, alphas=8, cv=2).fit(X, y)
    assert model.score(*people(seed=1)) > 0.8
    assert list(X.columns[model.feature_importances_ > 0]) == ["age", "income", "job", "sex"]
    assert_allclose(GroupElasticNet(model.alpha_, formula=FORMULA).fit(X, y).coef_, model.coef_, atol=1e-5)
    assert GroupLogisticRegression(0.003, formula=FORMULA).fit(X, y > 0).score(X, y > 0) > 0.85
    assert GroupCox(0.01, formula=FORMULA).fit(X, sk.Surv(np.exp(-y), y > -9)).coef_.shape == model.coef_.shape


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("np.sinh(income)", "np.sinh"),
        ("bs(halved(age), df=4)", "halved"),
        ("bs(age, knots=knots)", "knots"),
        ("I(age * math.pi)", "math.pi"),
        ("{job.str.upper()}", "job.str.upper"),
    ],
)
def test_an_unlisted_formula_fits_and_predicts_but_is_not_saved(term, name, tmp_path):
    halved, knots = np.sqrt, [30, 40 + math.pi]  # noqa: F841
    path = pickle.loads(pickle.dumps(sk.grpnet(X, y, formula=term, lambdas=0)))
    design = formulaic.model_matrix(term, X)
    assert_allclose(path.predict(X[:3], 0), (design @ np.linalg.lstsq(design, y, rcond=None)[0])[:3], atol=1e-3)
    with pytest.raises(ValueError, match=f"cannot be saved.* uses {name},"):
        path.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("text", "open('ran', 'w').close() or income"),
        ("text", "np.save('ran', income)"),
        ("text", "np.log(income.tofile('ran'))"),
        ("text", "np.log(income, **{})"),
        ("text", "scale(income, _state=income)"),
        ("text", "[income for _ in income]"),
        ("text", "np.log(age)"),
        ("text", "np.log("),
        ("scope", {}),
        ("names", ["one", "two"]),
        ("sources", ["other"]),
        ("state", {"items": [["0", "text"]]}),
    ],
)
def test_an_edited_file_is_refused_and_nothing_runs(field, value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sk.grpnet(X, y, formula="np.log(income)", lambdas=0.1).save("fit.npz")
    with np.load("fit.npz") as file:
        arrays = dict(file)
    header = json.loads(arrays["sparsekit"].tobytes())
    header["metadata"]["formula"]["variables"][0][field] = value
    np.savez("fit.npz", **arrays | {"sparsekit": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(ValueError, match="cannot load"):
        sk.load("fit.npz")
    assert [file.name for file in tmp_path.iterdir()] == ["fit.npz"]


def test_the_manual_lists_the_functions_that_a_file_may_name():
    page = (Path(__file__).parents[2] / "docs/formulas.md").read_text(encoding="utf-8")
    rows = [line for line in page.split("## Saving")[1].splitlines() if line.startswith("| ")]
    assert set(re.findall(r"`([\w.]+)`", "".join(rows))) == set(FUNCTIONS)


def test_the_pictures_show_what_the_model_predicts():
    path = sk.grpnet(
        X,
        y,
        formula=f"{FORMULA} + kids + sex:income + age:income",
        standardize=True,
        penalty={"kids": np.inf},
        lambdas=0,
    )
    axes = {ax.get_title(): ax for ax in path.plot(kind="effects", lam=0)}
    assert list(axes) == ["bs(age, df=5)", "job", "np.log(income)", "job:sex", "sex:income", "age:income"]
    ages, curve = axes["bs(age, df=5)"].lines[0].get_data()
    assert (ages[0], ages[-1]) == (X.age.min(), X.age.max())
    rows = X.iloc[[0] * len(ages)].assign(age=ages)
    assert np.ptp(path.predict(rows, 0) - path.coef[0, -1] * ages * X.income[0] - curve) < 1e-9
    assert [label.get_text() for label in axes["job"].get_xticklabels()] == list("abcd")
    assert_array_equal(axes["job"].lines[0].get_ydata(), path.coef[0, path.groups == "job"])
    incomes, for_men = axes["sex:income"].lines[1].get_data()
    assert_allclose(for_men, incomes * path.coef[0, list(path.feature_names).index("income:sex=m")])
    plt.close("all")


def test_pictures_of_classes_of_plain_frames_and_of_no_term():
    classes = sk.grpnet(X, np.digitize(y, [-0.5, 0.5]), "multinomial", formula="bs(age, df=4)", n_lambdas=3)
    assert [len(classes.plot(kind="effects", response=k)[0].lines) for k in (None, 1)] == [4, 2]
    plain = sk.grpnet(X[["job", "income"]], y, n_lambdas=3)
    assert [ax.get_title() for ax in plain.plot(kind="effects")] == ["job", "income"]
    assert "no term" in plain.plot(kind="effects", lam=plain.lambdas[0])[0].texts[0].get_text()
    with pytest.raises(ValueError, match="each of the 2 terms"):
        plain.plot(plt.gca(), kind="effects")
    plt.close("all")
