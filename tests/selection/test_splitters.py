"""Splitters that hold rows out more than once, or that read X."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold, RepeatedKFold, ShuffleSplit

import sparsekit as sk
from sparsekit.estimators import GroupElasticNetCV

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 5))
Y = X[:, 0] + RNG.normal(size=200)


def test_the_same_folds_again_change_nothing(tmp_path):
    splits = list(KFold(5).split(X))
    once = sk.cv_grpnet(X, Y, folds=splits, n_lambdas=20)
    thrice = sk.cv_grpnet(X, Y, folds=3 * splits, n_lambdas=20)
    assert_allclose(thrice.se, once.se)
    assert thrice.lambda_1se == once.lambda_1se
    thrice.save(tmp_path / "cv.npz")
    assert_array_equal(sk.load(tmp_path / "cv.npz").se, thrice.se)


@pytest.mark.parametrize(
    "splitter",
    [
        RepeatedKFold(n_splits=5, n_repeats=20, random_state=0),
        ShuffleSplit(100, test_size=0.2, random_state=0),
        ShuffleSplit(100, test_size=0.5, random_state=0),
    ],
)
def test_overlapping_folds_have_the_standard_error_of_the_rows(splitter):
    cv = sk.cv_grpnet(X, Y, folds=splitter, lambdas=0.05)
    squares = (Y - cv.out_of_fold()) ** 2
    assert cv.se[0] == pytest.approx(squares.std() / np.sqrt(200), rel=0.25)


class BySign:
    def split(self, X, y=None, groups=None):
        column = X.iloc[:, 1] if isinstance(X, pd.DataFrame) else X[:, [1]]
        positive = np.ravel(column.toarray() if sp.issparse(column) else column) > 0
        yield np.flatnonzero(positive), np.flatnonzero(~positive)
        yield np.flatnonzero(~positive), np.flatnonzero(positive)


class ByLength:
    def split(self, X, y=None, groups=None):
        return KFold(2).split(np.arange(len(X)))


@pytest.mark.parametrize("convert", [np.asarray, np.ndarray.tolist, sp.csr_array, sp.csc_matrix, pd.DataFrame])
@pytest.mark.parametrize(("splitter", "expected"), [(BySign(), X[:, 1] > 0), (ByLength(), np.arange(200) >= 100)])
def test_a_splitter_may_read_x(convert, splitter, expected):
    assert_array_equal(sk.cv_grpnet(convert(X), Y, folds=splitter, lambdas=0.1).fold_ids, expected)
    assert_array_equal(GroupElasticNetCV(alphas=[0.1], cv=splitter).fit(convert(X), Y).cv_.fold_ids, expected)


def test_a_splitter_can_only_count_the_rows_of_a_matrix():
    genotypes = sk.matrix.Genotypes((X > 0).astype(np.int8))
    assert sk.cv_grpnet(genotypes, Y, folds=ByLength(), lambdas=0.1).scores.shape == (2, 1)
    with pytest.raises(TypeError, match="BySign reads X"):
        sk.cv_grpnet(genotypes, Y, folds=BySign(), lambdas=0.1)
