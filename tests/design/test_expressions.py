"""An expression means what it does in pandas, and learns only at the fit."""

import json
import pickle

import formulaic.transforms
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsekit as sk
from sparsekit._design import as_design, as_fitted_design, layout_of
from sparsekit.estimators import GroupElasticNet

N = 90
GRADES = ["low", "mid", "high"]
rng = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "x": rng.normal(3, 1, N),
        "k": rng.integers(12, size=N),
        "short": rng.choice([0.1, 0.3, 0.7], N).astype(np.float32),
        "flag": rng.random(N) < 0.5,
        "g": rng.choice(["1", "2"], N),
        "h": rng.choice(["1", "2"], N),
        "edu": pd.Categorical(rng.choice(GRADES, N), GRADES, ordered=True),
        "goal": pd.Categorical(rng.choice(GRADES, N), GRADES, ordered=True),
    }
)
POLARS = pl.DataFrame(X.to_dict("list")).cast({"short": pl.Float32, "edu": pl.Enum(GRADES), "goal": pl.Enum(GRADES)})
y = X.x.to_numpy() + rng.normal(size=N)


def dense(matrix):
    columns = matrix.columns(np.arange(matrix.shape[1]))
    return columns.toarray() if hasattr(columns, "toarray") else columns


@pytest.mark.parametrize(
    "expression",
    [
        *("edu >= 'mid'", "'mid' > edu", "edu < goal", "edu == 'low'", "g < '2'", "edu.cat.codes"),
        *("k & 4", "(k + 1) | 2", "~k", "~flag", "flag & k", "(k & 4) > 0", "np.arange(20)[k]", "flag ^ (x > 3)"),
        *("short == 0.1", "short > 0.1", "short <= 3 / 10", "short * 10 == 7", "np.floor(short * 10)"),
        *("g + h", "g + '_' + h", "g + k.astype(str)", "edu.between('low', 'mid')", "short.eq(0.1)"),
        *("np.sinh(x) * (edu > 'low')", "np.sinh(x) * (k & 4)", "np.sinh(x) * ~flag"),
    ],
)
@pytest.mark.parametrize("frame", [X, POLARS], ids=["pandas", "polars"])
def test_an_expression_gives_what_pandas_does(expression, frame):
    expected = eval(expression, {"np": np}, dict(X.items()))
    if not pd.api.types.is_numeric_dtype(expected):
        expected = pd.get_dummies(expected)
    expected = np.asarray(expected, float).reshape(N, -1)
    matrix = as_design(frame, formula=f"I({expression})")
    assert_allclose(dense(matrix), expected)
    plain_rows = pd.DataFrame(X[:2].to_dict("list"))
    assert_allclose(dense(as_fitted_design(plain_rows, layout_of(matrix), None)), expected[:2])


def test_types_are_saved_and_arithmetic_does_not_overflow(tmp_path):
    small = X.astype({"k": np.int8})
    assert_array_equal(dense(as_design(small, formula="I(k * k * k + flag + flag)")).ravel(), X.k**3 + 2 * X.flag)
    path = sk.grpnet(X, y, formula="I(edu >= 'mid') + I(k & 4) + I(short == 0.1) + C(g + h)", lambdas=1e-4)
    path.save(tmp_path / "fit")
    assert_array_equal(sk.load(tmp_path / "fit").predict(X), path.predict(X))
    with pytest.raises(ValueError, match="'top' is not among the categories of the fit"):
        path.predict(X.assign(edu="top"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(edu > 'top')", "not among the categories"),
        ("I(goal > 'low')", "have no order"),
        ("I(x & 4)", "integers or truth values"),
        ("I(g * 2)", "cannot be multiplied"),
    ],
)
def test_what_has_no_meaning_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        as_design(X.assign(goal=X.goal.cat.as_unordered()), formula=formula)


def test_an_ordered_dictionary_of_arrow_compares_by_its_order():
    table = pytest.importorskip("pyarrow").table(X[["edu"]])
    for frame in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_array_equal(dense(as_design(frame, formula="I(edu >= 'mid')")).ravel(), X.edu >= "mid")


def test_exp10_is_a_power_of_ten():
    assert_allclose(dense(as_design(X, formula="exp10(x)")).ravel(), 10**X.x)


def test_missing_labels_in_expressions():
    holed = X.assign(g=X.g.mask(X.index < 3), edu=X.edu.mask(X.index < 3))
    matrix = as_design(holed, formula="C(g + h) + I(edu > 'low') + I(g > '1')", missing="impute")
    table = pd.DataFrame(dense(matrix), columns=matrix.feature_names)
    assert_array_equal(table["C(g + h)=<missing>"], holed.g.isna())
    assert_array_equal(table["I(edu > 'low')"], holed.edu > "low")
    assert_array_equal(dense(as_fitted_design(holed[:1], layout_of(matrix), None)), table[:1])


HOLED = X.assign(x=X.x.mask(X.index % 9 == 2), k=X.k.mask(X.index % 6 == 2), g=X.g.mask(X.index % 7 == 3))


def zero_if_missing(column):
    return column.fillna(0)


def is_large(column):
    return column > 2


@pytest.mark.parametrize(
    "expression",
    [
        *("x.isna()", "x.notnull()", "np.isnan(x)", "pd.isna(x)", "np.isfinite(x)", "(x + k).isna()", "g.isna()"),
        *("x.fillna(0)", "x.fillna(value=-1)", "np.log(x).fillna(0)", "np.nan_to_num(x)", "np.fmax(x, 0)"),
        *("x.fillna(k).fillna(0)", "x.combine_first(short)", "np.where(x.isna(), -1, x)", "x.where(x.notna(), 0)"),
        *("g.fillna('1')", "g.fillna('none')", "np.where(x.isna(), 'unknown', h)"),
    ],
)
def test_an_expression_that_deals_with_gaps_gives_what_pandas_does(expression):
    expected = pd.Series(eval(expression, {"np": np, "pd": pd}, dict(HOLED.items())))
    if not pd.api.types.is_numeric_dtype(expected):
        expected = pd.get_dummies(expected)
    expected = np.asarray(expected, float).reshape(N, -1)
    matrix = as_design(HOLED, formula=f"I({expression})", missing="impute")
    width = expected.shape[1]  # the indicators of gaps follow
    assert_allclose(dense(matrix)[:, :width], expected)
    for row in (1, 2, 3):
        alone = as_fitted_design(HOLED[row : row + 1], layout_of(matrix), None)
        assert_allclose(dense(alone)[0, :width], expected[row])


def test_other_gaps_of_such_an_expression_take_the_mean():
    matrix = as_design(HOLED, formula="I(x.fillna(0) + k)", missing="impute")
    assert_allclose(dense(matrix)[:, 0], HOLED.x.fillna(0) + HOLED.k.fillna(HOLED.k.mean()))


def test_a_fit_that_was_saved_without_types_still_gives_the_mean_to_fillna():
    layout = layout_of(as_design(HOLED, formula="x.fillna(0)", missing="impute"))
    layout.formula.sources["x"] = layout.formula.sources["x"]._replace(dtype=None)
    assert_allclose(dense(as_fitted_design(HOLED, layout, None))[:, 0], HOLED.x.fillna(HOLED.x.mean()))


def test_a_transform_learns_from_gaps_only_once_they_are_filled():
    matrix = as_design(HOLED, formula="center(x.fillna(0)) + np.nan_to_num(scale(x))", missing="impute")
    assert_allclose(dense(matrix)[:, 0], HOLED.x.fillna(0) - HOLED.x.fillna(0).mean())
    assert_allclose(dense(matrix)[:, 2], ((HOLED.x - HOLED.x.mean()) / HOLED.x.std()).fillna(0))


@pytest.mark.parametrize(
    ("expression", "complaint"),
    [
        ("zero_if_missing(x)", "is given the column's mean"),
        ("zero_if_missing(k)", "is given the column's mean"),
        ("x != x", "is given the column's mean"),
        ("x.replace(np.nan, 0)", "is given the column's mean"),
        ("x.add(short, fill_value=0)", "is given the column's mean"),
        ("x.ffill()", "is given the column's mean"),
        ("x.fillna(x.median())", "is given the column's mean"),
        ("bs(zero_if_missing(x - 3), df=5)", "is given the column's mean"),
        ("x.fillna(short.mean())", "depends on the other rows"),
    ],
)
def test_gaps_that_cannot_be_treated_as_in_pandas_warn(expression, complaint):
    with pytest.warns(UserWarning, match=complaint) as caught:
        as_design(HOLED, formula=f"I({expression})", missing="impute")
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "term",
    [
        *("is_large(x)", "x.between(2, 4)", "x.clip(2, 4)", "x.fillna(x.mean())", "x.astype(int)"),
        *("bs(np.sinh(x), df=4)", "cr(np.sinh(x), df=4)", "cc(np.sinh(x), df=4)", "poly(np.sinh(x), 2)"),
    ],
)
def test_an_expression_that_ignores_gaps_takes_the_mean_in_silence(term):
    matrix = as_design(HOLED, formula=term, missing="impute")
    filled = HOLED.fillna({"x": HOLED.x.mean()})
    assert_allclose(dense(matrix)[:, 0], dense(as_fitted_design(filled, layout_of(matrix), None))[:, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("center(x) * np.heaviside(center(x), 0)", np.maximum(X.x - X.x.mean(), 0)),
        ("sum(center(each) for each in (x, k))", X.x + X.k - X.x.mean() - X.k.mean()),
        ("np.sinh(scale(center(x))) - np.sinh(scale(center(x))) + x", X.x),
    ],
)
def test_repeated_calls_keep_what_the_fit_learnt(expression, expected):
    layout = pickle.loads(pickle.dumps(layout_of(as_design(X, formula=f"I({expression})"))))
    assert_allclose(dense(as_fitted_design(X[:5], layout, None)).ravel(), expected[:5], atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        *("I(x - x.mean())", "C(pd.cut(x, 4))", "C(pd.qcut(x, 4, labels=False))", "I(x.rank())", "I(x.cumsum())"),
        *("I(x / np.max(x))", "I(x > x.median())", "I(x.clip(upper=x.quantile(0.999)))", "I(np.isin(k, k * 2))"),
        *("I(x.groupby(g).transform('mean'))", "I(g.map(g.value_counts()))", "I(x.shift().fillna(0))"),
        *("bs(x - x.min(), df=4)", "I(g.duplicated())"),
    ],
)
def test_a_term_that_depends_on_other_rows_warns(term):
    with pytest.warns(UserWarning, match="depends on the other rows") as caught:
        as_design(X, formula=term)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "term",
    [
        *("C(pd.cut(x, [-9, 3, 9]))", "I(x.clip(2, 4))", "np.sinh(short)", "I(g.map({'1': 5, '2': 7}))"),
        *("bs(np.sinh(x), df=4)", "I(np.isin(k, [1, 2]))", "np.squeeze(x)", "I(x.apply(lambda v: v**2))"),
    ],
)
def test_a_term_that_treats_each_row_alone_does_not_warn(term):
    matrix = as_design(X, formula=term)
    assert_allclose(dense(as_fitted_design(X[:7], layout_of(matrix), None)), dense(matrix)[:7], rtol=1e-6)


def test_outside_values_are_copied():
    chosen = [1, 2]
    edges = np.array([2.0, 4.0])
    scores = {"1": 0.0, "2": 1.0}
    path = sk.grpnet(X, y, formula="I(k.isin(chosen)) + np.digitize(x, edges) + I(g.map(scores))", lambdas=0)
    before = path.predict(X)
    chosen.append(3)
    edges += 1
    scores["1"] = 9.0
    assert_array_equal(path.predict(X), before)


@pytest.mark.parametrize("term", ["poly(v, 3)", "scale(v * (v > 0.35) + 0.1)"])
def test_rows_with_too_few_values_give_a_finite_curve(term):
    frame = pd.DataFrame({"v": np.r_[np.resize([0.1, 0.2, 0.3], N - 1), 0.4]})
    with pytest.warns(UserWarning, match="left at zero"):
        matrix = as_design(frame, formula=term, weights=np.r_[np.ones(N - 1), 0])
    assert not dense(matrix)[:, -1].any()
    assert np.abs(dense(matrix)).max() < 10
    assert_array_equal(dense(as_fitted_design(frame, layout_of(matrix), None)), dense(matrix))


def test_knots_in_any_order_and_beyond_the_rows():
    basis = dense(as_design(X, formula="bs(x, knots=[4, 2, -9], include_intercept=True)"))
    assert basis.min() >= 0
    assert_allclose(basis.sum(axis=1), 1)


@pytest.mark.parametrize(("values", "upper"), [(np.arange(24), 24), (np.arange(1, 13), 13), (np.arange(48) / 2, 24)])
def test_a_cycle_of_discrete_values_needs_its_ends(values, upper):
    frame = pd.DataFrame({"t": values})
    with pytest.warns(UserWarning, match=f"lower_bound={values[0]:g}, upper_bound={upper}"):
        as_design(frame, formula="cc(t, df=5)")
    basis = dense(as_design(frame, formula=f"cc(t, df=5, lower_bound={values[0]}, upper_bound={upper})"))
    assert np.abs(basis[0] - basis[-1]).max() > 0.01


@pytest.mark.parametrize("term", ["bs(x, df=5)", "cr(x, df=4)", "poly(x, 2)", "center(x)", "scale(x)"])
@pytest.mark.parametrize("damage", ["renamed", "emptied", "removed"])
def test_a_state_that_formulaic_cannot_read_is_an_error(term, damage, tmp_path):
    sk.grpnet(X, y, formula=term, lambdas=0.1).save(tmp_path / "fit.npz")
    with np.load(tmp_path / "fit.npz") as file:
        arrays = dict(file)
    header = json.loads(arrays["sparsekit"].tobytes())
    calls = header["metadata"]["formula"]["variables"][0]["state"]["items"]
    entries = calls[0][1]["items"]
    if damage == "renamed":
        entries[-1][0] += "_"
    else:
        (entries if damage == "emptied" else calls).clear()
    np.savez(tmp_path / "fit.npz", **arrays | {"sparsekit": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(ValueError, match="cannot be evaluated"):
        sk.load(tmp_path / "fit.npz").predict(X[:20])


def test_a_transform_that_ignores_its_state_is_an_error(monkeypatch):
    path = sk.grpnet(X, y, formula="center(x)", lambdas=0.1)
    monkeypatch.setitem(formulaic.transforms.TRANSFORMS, "center", lambda x, **_: x - x.mean())
    with pytest.raises(ValueError, match="Fit again"):
        path.predict(X)


@pytest.mark.parametrize("formula", [None, "k + I(k & 4)"])
@pytest.mark.parametrize("dtype", [pl.Int128, pl.UInt64, pl.Int8])
def test_polars_integers_of_any_length(dtype, formula):
    frame = POLARS.select("k")
    assert_array_equal(dense(as_design(frame.cast(dtype), formula=formula)), dense(as_design(frame, formula=formula)))


def test_polars_128_bit_integers_as_response_weights_and_offset():
    counts = X.k.to_numpy() + 1
    long = pl.Series(counts).cast(pl.Int128)
    expected = sk.grpnet(X[["x"]], counts, "poisson", weights=counts, offset=counts, n_lambdas=3)
    assert_array_equal(sk.grpnet(X[["x"]], long, "poisson", weights=long, offset=long, n_lambdas=3).coef, expected.coef)
    expected = sk.grpnet(X[["x"]], np.column_stack([counts, y]), "multigaussian", n_lambdas=3)
    both = pl.DataFrame({"counts": long, "y": y})
    assert_array_equal(sk.grpnet(X[["x"]], both, "multigaussian", n_lambdas=3).coef, expected.coef)
    with pytest.raises(ValueError, match=r"weights\[2\] is nan"):
        sk.grpnet(X[["x"]], y, weights=long.clone().scatter(2, None))


def test_a_dask_frame_is_told_to_compute():
    dd = pytest.importorskip("dask.dataframe")
    for fit in (sk.grpnet, sk.cv_grpnet, GroupElasticNet().fit):
        with pytest.raises(TypeError, match=r"X.compute\(\)"):
            fit(dd.from_pandas(X[["x", "k"]], 2), y)
