"""Index arrays reach compiled code as intp, whatever NumPy's default integer is."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from narrow_integers import narrow_integers  # noqa: F401
from referee import certified, response, violations
from scipy.optimize import nnls

import sparsekit as sk
from sparsekit._core import groups


def test_the_simulation_narrows_only_default_integers():
    assert groups.np.arange(3).dtype == groups.np.array([1, 2]).dtype == np.int32
    assert groups.np.arange(3, dtype=np.intp).dtype == groups.np.append(0, np.arange(3)).dtype == np.intp


@pytest.mark.parametrize("family", ["gaussian", "multinomial", "cox"])
@pytest.mark.parametrize("options", [{}, {"penalty": "sparse-group"}, {"constraints": sk.constraints.Monotone()}])
@pytest.mark.parametrize("store", [np.asarray, sp.csc_array, sk.matrix.Genotypes])
def test_paths(rng, family, options, store):
    X = rng.integers(3, size=(50, 450))
    y, options = response(rng, X, family), options | {"groups": 3}
    path = sk.grpnet(store(X), y, family, n_lambdas=3, min_ratio=0.3, **options)
    assert violations(path, X, y, family, **options).max() <= 1.01e-4


def test_other_solvers(rng):
    X, y = rng.normal(size=(40, 2)), rng.normal(size=40)
    assert sk.nnls(X, y).x == pytest.approx(nnls(X, y)[0])
    assert certified(X, y, standardize="groups", groups=2).df[-1] == pytest.approx(3, abs=0.1)
    assert sk.cv_grpnet(pd.DataFrame({"x": X[:, 0], "f": list("abcd") * 10}), y).path.converged.all()
    assert sk.convex_regression(X, y).converged and sk.convex_regression(X[:, :1], y).converged
    assert sk.convex_relu(X, y, gates=5, n_lambdas=3).path.converged.all()
