import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sparsekit as sk
from sparsekit.matrix._operator import Operator

N = 60
RNG = np.random.default_rng(0)
COLUMNS = {
    "weight": RNG.normal(size=N).tolist(),
    "site": RNG.choice(["north", "east", "south"], N).tolist(),
    "age": RNG.integers(0, 5, N).tolist(),
    "smokes": (RNG.random(N) < 0.4).tolist(),
}
ONE_HOT = np.array(COLUMNS["site"])[:, None] == ["east", "north", "south"]
ENCODED = np.column_stack([COLUMNS["weight"], ONE_HOT, COLUMNS["age"], COLUMNS["smokes"]])
Y = ENCODED @ [1, 2, 0, -1, 0.3, 1] + RNG.normal(size=N)
EXACT = {"lambdas": [0.3, 0.02], "tol": 1e-10}


def arrow_dictionaries(data):
    """In two chunks that number their levels differently, as a Parquet file's row groups do."""
    table = pa.table(data)
    site = pa.chunked_array(
        [part.combine_chunks().dictionary_encode() for part in (table["site"][:4], table["site"][4:])]
    )
    return table.set_column(table.column_names.index("site"), "site", site)


MAKERS = {
    "pandas": pd.DataFrame,
    "nullable": lambda data: pd.DataFrame(data).convert_dtypes(),
    "object": lambda data: pd.DataFrame(data, dtype=object),
    "category": lambda data: pd.DataFrame(data).astype({"site": "category"}),
    "polars": pl.DataFrame,
    "polars-category": lambda data: pl.DataFrame(data, schema_overrides={"site": pl.Categorical}),
    "arrow": pa.table,
    "arrow-dictionary": arrow_dictionaries,
    "pandas-arrow": lambda data: pa.table(data).to_pandas(types_mapper=pd.ArrowDtype),
    "pandas-arrow-dictionary": lambda data: arrow_dictionaries(data).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


@pytest.fixture(scope="module")
def fitted():
    return sk.grpnet(pd.DataFrame(COLUMNS), Y, **EXACT)


def changed(name, row, value):
    return COLUMNS | {name: [*COLUMNS[name][:row], value, *COLUMNS[name][row + 1 :]]}


def test_a_factor_is_one_group(make):
    path = sk.grpnet(make(COLUMNS), Y, **EXACT)
    assert path.feature_names.tolist() == ["weight", "site=east", "site=north", "site=south", "age", "smokes"]
    assert path.groups.tolist() == ["weight", "site", "site", "site", "age", "smokes"]
    np.testing.assert_allclose(path.coef, sk.grpnet(ENCODED, Y, groups=[0, 1, 1, 1, 2, 3], **EXACT).coef, atol=1e-8)


def test_prediction_matches_names_and_values(make, fitted):
    rows = np.flatnonzero(~ONE_HOT[:, 0])
    data = {name: [values[row] for row in rows] for name, values in reversed(COLUMNS.items())}
    np.testing.assert_allclose(fitted.predict(make({"id": [None] * len(rows)} | data)), fitted.predict(ENCODED[rows]))


def test_errors_name_the_column_and_row(make, fitted):
    with pytest.raises(ValueError, match=r"missing columns .* 'age'"):
        fitted.predict(make({name: values for name, values in COLUMNS.items() if name != "age"}))
    with pytest.raises(ValueError, match="'site' of X has the level 'west' in row 7"):
        fitted.predict(make(changed("site", 7, "west")))
    with pytest.raises(TypeError, match=r"'age' .* the fit had numbers"):
        fitted.predict(make(COLUMNS | {"age": COLUMNS["site"]}))
    for name, value in [*((name, None) for name in COLUMNS), ("weight", np.nan)]:
        for call in (fitted.predict, lambda X: sk.grpnet(X, Y)):
            with pytest.raises(ValueError, match=f"column '{name}' of X has a missing value.* in row 9"):
                call(make(changed(name, 9, value)))


@pytest.mark.parametrize(
    ("named", "plain"),
    [
        ({"penalty": {"site": 0, "age": np.inf}}, {"groups": [0, 1, 1, 1, 2, 3], "penalty": [1, 0, np.inf, 1]}),
        ({"penalty": [1, 0, 5, 2]}, {"groups": [0, 1, 1, 1, 2, 3], "penalty": [1, 0, 5, 2]}),
        ({"penalty": pd.Series({"age": 5, "site": 0})}, {"groups": [0, 1, 1, 1, 2, 3], "penalty": [1, 0, 5, 1]}),
        ({"groups": {"body": ["age", "weight"]}}, {"groups": [0, 1, 1, 1, 0, 2]}),
        (
            {"groups": {"age": 7, "weight": 7}, "penalty": {7: 3, "smokes": 0}},
            {"groups": [0, 1, 1, 1, 0, 2], "penalty": {0: 3, 2: 0}},
        ),
        ({"groups": [5, 2, 5, 9], "penalty": {"site": 0}}, {"groups": [5, 2, 2, 2, 5, 9], "penalty": {2: 0}}),
        ({"groups": 2}, {"groups": [0, 0, 0, 0, 1, 1]}),
        ({"groups": range(6)}, {}),
    ],
)
def test_groups_and_penalty_by_name(named, plain):
    path = sk.grpnet(pl.DataFrame(COLUMNS), Y, **named, **EXACT)
    np.testing.assert_allclose(
        path.predict(ENCODED), sk.grpnet(ENCODED, Y, **plain, **EXACT).predict(ENCODED), atol=1e-7
    )


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (pd.DataFrame(COLUMNS), {"groups": {"a": ["height"]}}, "'height', which is not a column"),
        (pd.DataFrame(COLUMNS), {"groups": {"a": ["age"], "b": ["age"]}}, "'age' in both 'a' and 'b'"),
        (pd.DataFrame(COLUMNS), {"groups": [0, 1]}, "each of the 4 columns"),
        (pd.DataFrame(COLUMNS), {"penalty": {"height": 0}}, "penalty names 'height'"),
        (pd.DataFrame(ENCODED, columns=list("abcdea")), {}, "more than one column named 'a'"),
        (pd.DataFrame({"a": np.where(np.arange(N) == 3, np.inf, Y)}), {}, "'a' of X has an infinite value in row 3"),
        (pd.DataFrame({"day": pd.date_range("2020", periods=N)}), {}, "'day' of X has type Datetime"),
        (pd.DataFrame({"z": Y + 1j}), {}, "'z' of X has type"),
        (pd.DataFrame(index=range(N)), {}, "at least one row and one column"),
        (pl.LazyFrame(COLUMNS), {}, "collect it first"),
        (ENCODED, {"groups": {"a": [0]}}, "only if X is a data frame"),
    ],
)
def test_bad_input(X, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sk.grpnet(X, Y, **options)


def test_levels_keep_their_declared_order():
    order = ["south", "unused", "north", "east"]
    for frame in (
        pd.DataFrame({"site": pd.Categorical(COLUMNS["site"], order)}),
        pl.DataFrame({"site": COLUMNS["site"]}, {"site": pl.Enum(order)}),
    ):
        assert sk.grpnet(frame, Y, **EXACT).feature_names.tolist() == ["site=south", "site=north", "site=east"]


def test_levels_that_are_numbers_or_intervals():
    frame = pd.DataFrame({"age": pd.Categorical(COLUMNS["age"]), "band": pd.cut(COLUMNS["weight"], 3)})
    path = sk.grpnet(frame, Y, **EXACT)
    np.testing.assert_allclose(path.predict(frame.astype({"age": float})), path.predict(pd.get_dummies(frame).values))


def test_a_factor_with_many_levels_stays_sparse():
    frame = pd.DataFrame({"id": [f"{row % 40:02d}" for row in range(N)], "weight": COLUMNS["weight"]})
    dense = np.column_stack([np.eye(40)[np.arange(N) % 40], COLUMNS["weight"]])
    expected = sk.grpnet(dense, Y, groups=[0] * 40 + [1], **EXACT).predict(dense)
    np.testing.assert_allclose(sk.grpnet(frame, Y, **EXACT).predict(frame), expected, atol=1e-7)
    assert Operator(sk._design.as_design(frame)).pass_cost < dense.size / 5


@pytest.mark.parametrize("names", [list("fedcba"), range(6)])
def test_numeric_pandas_needs_no_extra(monkeypatch, names):
    monkeypatch.setitem(sys.modules, "narwhals.stable.v2", None)
    frame = pd.DataFrame(ENCODED, columns=names)
    path = sk.grpnet(frame, Y, **EXACT)
    np.testing.assert_allclose(path.predict(frame.iloc[:, ::-1]), sk.grpnet(ENCODED, Y, **EXACT).predict(frame))
    with pytest.raises(ImportError, match="'frames' extra"):
        sk.grpnet(pd.DataFrame(COLUMNS), Y)


def test_numeric_polars():
    frame = pl.DataFrame(COLUMNS).drop("site", "smokes")
    np.testing.assert_allclose(sk.grpnet(frame, Y, **EXACT).coef, sk.grpnet(ENCODED[:, [0, 4]], Y, **EXACT).coef)
    with pytest.raises(ValueError, match=r"'age' of X has a missing value.* in row 2"):
        sk.grpnet(pl.DataFrame(changed("age", 2, None)).drop("site", "smokes"), Y)


@pytest.mark.parametrize("kind", ["arrow", "pandas-arrow"])
def test_arrow_columns_as_numbers_responses_and_terms(kind):
    frame = MAKERS[kind](COLUMNS | {"y": Y})
    numeric = MAKERS[kind]({name: COLUMNS[name] for name in ("weight", "age")})
    expected = sk.grpnet(ENCODED[:, [0, 4]], Y, weights=ENCODED[:, 4], **EXACT).coef
    np.testing.assert_allclose(sk.grpnet(numeric, frame["y"], weights=frame["age"], **EXACT).coef, expected)
    labelled = sk.grpnet(numeric, frame["site"], "multinomial", **EXACT)
    assert labelled.classes.tolist() == ["east", "north", "south"]
    options = {"formula": "bs(weight, df=4) + site * age + smokes"} | EXACT
    expected = sk.grpnet(pd.DataFrame(COLUMNS), Y, **options).predict(pd.DataFrame(COLUMNS))
    np.testing.assert_allclose(sk.grpnet(frame, Y, **options).predict(frame), expected, atol=1e-7)


def test_a_matrix_with_names_is_matched_by_name():
    matrix = sk.matrix.Dense(ENCODED)
    matrix.feature_names = np.array(list("abcdef"))
    path = sk.grpnet(matrix, Y, **EXACT)
    np.testing.assert_allclose(path.predict(pl.DataFrame(ENCODED[:, ::-1], list("fedcba"))), path.predict(ENCODED))


def test_cross_validation_with_a_level_in_one_fold(make):
    frame = make(changed("site", 0, "west"))
    cv = sk.cv_grpnet(frame, pl.Series(Y), penalty={"age": 0}, n_lambdas=10)
    assert np.isfinite(cv.scores).all() and {"age", "site"} <= set(cv.active_groups())
    assert cv.predict(frame).shape == (N,)
