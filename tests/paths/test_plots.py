import io

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import sparsekit as sk


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="raw", dpi=30)


@pytest.fixture
def data(rng):
    X = rng.normal(size=(60, 24))
    return X, 3 * X[:, 2] + X[:, 0] + rng.normal(size=60)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_groups_share_a_colour_and_are_named_as_they_enter(ax, data):
    path = sk.grpnet(*data, groups=np.repeat(["_a", "$b_$", *"cdefghijkl"], 2))
    assert path.plot(ax) is ax and ax.xaxis_inverted()
    assert legend(ax)[:2] == [r"\$b_\$", "_a"] and legend(ax)[-1] == f"{path.coef.any(axis=0)[::2].sum() - 10} more"
    first = [line.get_ydata() for line in ax.lines if line.get_color() == "C0"]
    np.testing.assert_array_equal(first, path.coef[:, 2:4].T)


def test_one_response_of_several(ax, data):
    X, y = data
    path = sk.grpnet(X[:, 2:3], np.column_stack([y, -y]), "multigaussian")
    np.testing.assert_array_equal(path.plot(ax, response=1).lines[-1].get_ydata(), path.coef[:, 0, 1])
    with pytest.raises(ValueError, match="response must be below 2"):
        path.plot(ax, response=2)


@pytest.mark.parametrize("lambdas", [None, [1, 0.1, 0], 100, 0])
def test_every_kind_draws_its_quantity(ax, data, lambdas):
    path = sk.grpnet(*data, lambdas=lambdas)
    for kind, values in {"deviance": path.deviance_explained, "sizes": path.n_active, "kkt": path.kkt}.items():
        np.testing.assert_allclose(path.plot(ax, kind=kind).lines[-1].get_ydata(), values, atol=1e-15)
    assert path.plot(ax).get_ylabel() == "coefficient"


def test_cross_validation_curve(data):
    matplotlib.use("Agg")
    cv = sk.cv_grpnet(*data, n_lambdas=10)
    ax = cv.plot()
    bars = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(bars.T, [cv.mean - cv.se, cv.mean + cv.se])
    assert [line.get_xdata()[0] for line in ax.lines[-2:]] == [cv.best_lambda, cv.lambda_1se]
    matplotlib.pyplot.close(ax.figure)
