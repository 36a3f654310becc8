"""Objects pickled by the first release. Never regenerate the fixture: a later release gets one of its own."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, clone

import sparsekit as sk

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
SAVED = pickle.loads((Path(__file__).parents[1] / "fixtures" / "pickles-v1.pkl").read_bytes())
DATA = {"array": SAVED["array"], "frame": pd.DataFrame(SAVED["frame"])}


@pytest.mark.parametrize("name", SAVED["models"])
def test_models_predict_as_they_did(name):
    pickled, kind, expected = SAVED["models"][name]
    model = pickle.loads(pickled)
    for copy in (model, pickle.loads(pickle.dumps(model))):
        if expected.dtype.kind == "f":
            assert_allclose(copy.predict(DATA[kind]), expected, rtol=1e-9, atol=1e-12)
        else:
            assert_array_equal(copy.predict(DATA[kind]), expected)
    assert type(model).__name__ in repr(model)
    if isinstance(model, BaseEstimator):
        assert clone(model).get_params().keys() == type(model)().get_params().keys()


@pytest.mark.parametrize("name", ["frame path", "cox path", "cross-validation", "convex fit"])
def test_results_can_still_be_saved(name, tmp_path):
    pickled, kind, expected = SAVED["models"][name]
    pickle.loads(pickled).save(tmp_path / "model.npz")
    assert_allclose(sk.load(tmp_path / "model.npz").predict(DATA[kind]), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", SAVED["matrices"])
def test_matrices_keep_their_entries_and_can_be_fitted(name):
    pickled, expected = SAVED["matrices"][name]
    matrix = pickle.loads(pickled)
    assert_allclose(matrix.toarray(), expected)
    assert sk.grpnet(matrix, np.arange(len(expected)) % 7, n_lambdas=3).converged.all()


def test_other_objects_load():
    loaded = {name: pickle.loads(pickled) for name, pickled in SAVED["others"].items()}
    assert_allclose(loaded["nnls"].x, sk.nnls(SAVED["array"], SAVED["y"]).x)
    assert isinstance(loaded["spikes"], sk.Spikes) and "Spikes" in repr(loaded["spikes"])
    assert loaded["one network"].width == len(loaded["one network"].output)
    assert loaded["loaded own family"].predict(SAVED["array"], kind="link").shape == (40, 5)
    assert repr(loaded["summary"]).endswith("all lambdas fitted.")
    assert isinstance(loaded["warning"], sk.ConvergenceWarning)
