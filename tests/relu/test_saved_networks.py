import warnings

import numpy as np
import pandas as pd
import pytest

import sparsekit as sk
from sparsekit._core import archives
from sparsekit._relu import file as fit_file
from sparsekit.estimators import ConvexReLURegressor


@pytest.fixture
def table(rng):
    frame = pd.DataFrame({"a": rng.normal(size=90), "b": rng.normal(size=90), "kind": rng.choice(list("uvw"), 90)})
    return frame, frame.a.abs().to_numpy() + (frame.kind == "u").to_numpy() + rng.normal(size=90) / 5


@pytest.mark.parametrize("options", [{}, {"gated": True}, {"bias": False}, {"family": "multinomial"}])
def test_a_saved_fit_predicts_as_before(table, tmp_path, options):
    frame, y = table
    y = np.array(["low", "mid", "high"])[np.digitize(y, [0.7, 1.4])] if "family" in options else y
    fit = sk.convex_relu(frame, y, gates=10, refine=0, n_lambdas=4, min_ratio=0.1, **options)
    fit.save(tmp_path / "fit.npz")
    loaded = sk.load(tmp_path / "fit.npz")
    assert repr(loaded) == repr(fit)
    np.testing.assert_array_equal(loaded.predict(frame.iloc[:, ::-1]), fit.predict(frame))
    np.testing.assert_array_equal(loaded.design(frame).toarray(), fit.design(frame).toarray())


def test_missing_values_and_unseen_levels_reach_the_saved_fit(table, tmp_path):
    frame, y = table
    frame.loc[::7, "b"] = np.nan
    new = frame.assign(kind=frame.kind.replace("w", "z"))
    with pytest.raises(ValueError, match='missing="impute"'):
        ConvexReLURegressor().fit(frame, y)
    model = ConvexReLURegressor(missing="impute", unseen="zero", n_alphas=5, min_ratio=0.02).fit(frame, y)
    assert model.score(frame, y) > 0.8
    model.fit_.save(tmp_path / "fit.npz")
    loaded = sk.load(tmp_path / "fit.npz")
    np.testing.assert_array_equal(loaded.predict(new, model.alpha_), model.predict(new))
    np.testing.assert_array_equal(loaded.validation.loss, model.validation_loss_)


def test_imputing_is_a_fit_to_the_filled_columns_and_an_indicator(table):
    X, y = table[0][["a", "b"]].to_numpy(copy=True), table[1]
    X[::5, 1] = np.nan
    filled = np.column_stack([np.where(np.isnan(X), np.nanmean(X[:, 1]), X), np.isnan(X[:, 1])])
    options = {"gates": 10, "refine": 0, "lambdas": 0.02, "tol": 1e-7}
    fit, expected = sk.convex_relu(X, y, missing="impute", **options), sk.convex_relu(filled, y, **options)
    np.testing.assert_allclose(fit.predict(X), expected.predict(filled), atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gates": np.ones((6, 1))}, "do not make"),
        ({"gates": np.ones((2, 3))}, "must have shape"),
        ({"inputs.scales": np.zeros(5)}, "not positive"),
        ({"inputs.centres": None}, "is missing"),
    ],
)
def test_fields_that_disagree_are_refused(table, tmp_path, changes, message):
    fit = sk.convex_relu(*table, gates=3, refine=0, lambdas=0.1)
    arrays, metadata = fit_file.fields(fit_file.SavedNetworks(fit.path, fit.gates, fit.gated, fit._inputs, None))
    archives.write(tmp_path / "fit.npz", "ConvexReLUFit", arrays | changes, metadata)
    with pytest.raises(ValueError, match=message):
        sk.load(tmp_path / "fit.npz")


def test_a_prediction_without_the_fits_offset_warns(rng, tmp_path):
    X = rng.normal(size=(40, 2))
    offset = rng.normal(size=40)
    fit = sk.convex_relu(X, np.abs(X[:, 0]) + offset, gates=5, refine=0, lambdas=0.01, offset=offset)
    fit.save(tmp_path / "fit.npz")
    for model in (fit, sk.load(tmp_path / "fit.npz")):
        with pytest.warns(UserWarning, match="the fit had an offset"):
            without = model.predict(X, 0.01)
        with warnings.catch_warnings(action="error"):
            np.testing.assert_allclose(model.predict(X, 0.01, offset=offset), without + offset)
