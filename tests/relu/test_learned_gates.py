import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from referee import FAMILIES, response, violations
from sklearn.datasets import load_diabetes, load_digits
from sklearn.linear_model import RidgeCV
from sklearn.utils import estimator_checks

import sparsekit as sk
from sparsekit._core.display.progress import Progress
from sparsekit._relu.curve import DecayCurve, DecayGrid, HeldOutLoss
from sparsekit.estimators import ConvexReLUClassifier, ConvexReLURegressor


@pytest.fixture
def data(rng):
    X = rng.normal(size=(120, 3))
    return X, np.abs(X[:, 0]) + X[:, 1] * X[:, 2] + rng.normal(size=120) / 3


def recomputed_kkt(fit, inputs, y):
    cones = [sk.constraints.Linear(inputs * np.where(inputs @ u >= 0, 1, -1)[:, None], 0) for u in fit.gates.T] * 2
    half = np.hstack([inputs * (inputs @ u >= 0)[:, None] for u in fit.gates.T])
    arguments = {"groups": len(fit.gates), "penalty": np.ones(len(cones)), "constraints": dict(enumerate(cones))}
    return violations(fit.path, np.hstack([half, -half]), y, fit.path.family, **arguments).max()


@settings(max_examples=12)
@given(st.integers(0, 2**32 - 1), st.sampled_from(FAMILIES), st.booleans(), st.booleans())
def test_learned_gates_give_certified_fits(seed, family, bias, one):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rng.choice([9, 40]), rng.integers(1, 5))).round(rng.choice([0, 8]))
    y, grid = response(rng, np.abs(X), family), {"lambdas": 0.02} if one else {"n_lambdas": 3, "min_ratio": 0.1}
    fit = sk.convex_relu(X, y, family, gates="learned", bias=bias, standardize=False, seed=seed, **grid)
    assert recomputed_kkt(fit, np.column_stack([X, np.ones(len(X))]) if bias else X, y) < 1.01e-4


@pytest.mark.parametrize("kind", ["smooth", "factor", "repeated", "scaled", "zero rows"])
@pytest.mark.parametrize("gates", [12, "learned"])
def test_narrow_cones_skip_no_row_that_matters(rng, kind, gates):
    X = rng.normal(size=(600, 5))
    y = np.abs(X[:, 0]) + X[:, 1] * X[:, 2] + rng.normal(size=600) / 3
    X = {
        "factor": np.column_stack([X[:, :2], np.eye(3)[rng.integers(3, size=600)]]),
        "repeated": X.round(),
        "scaled": X * [1, 30, 0.01, 1, 1] + [0, 0, 0, 20, 0],
        "zero rows": X * (np.arange(600) % 3 > 0)[:, None],
    }.get(kind, X)
    fit = sk.convex_relu(X, y, gates=gates, refine=0, bias=False, standardize=False, n_lambdas=5, min_ratio=0.03)
    assert fit.widths[-1] > 1
    assert recomputed_kkt(fit, X, y) < 1.01e-4


def test_learned_gates_beat_sampled_ones(rng):
    X = rng.normal(size=(200, 8))
    y = np.maximum(X @ rng.normal(size=(8, 3)), 0) @ [1, -1, 1]

    def objective(gates):
        fit = sk.convex_relu(X, y, gates=gates, refine=0, lambdas=0.02)
        return ((y - fit.predict(X, 0.02)) ** 2).mean() / 2 + 0.02 * (fit.network(0.02).output ** 2).sum()

    assert objective("learned") < 0.8 * objective(200)


def test_default_regressor_is_certified_and_stops_after_the_turn():
    X, y = load_diabetes(return_X_y=True)
    model = ConvexReLURegressor().fit(X[:330], y[:330])
    inputs = np.column_stack([(X[:330] - X[:330].mean(axis=0)) / X[:330].std(axis=0), np.ones(330)])
    assert recomputed_kkt(model.fit_, inputs, y[:330]) < 1.01e-4
    assert model.alphas_[0] > model.alpha_ > model.alphas_[-1] > 2e-3 * model.alphas_[0]
    assert model.score(X[330:], y[330:]) > RidgeCV().fit(X[:330], y[:330]).score(X[330:], y[330:]) - 0.03


def test_default_classifier_tells_digits_apart():
    X, y = load_digits(n_class=4, return_X_y=True)
    model = ConvexReLUClassifier().fit(X[::4, 16:48], y[::4])
    assert model.kkt_ <= 1e-4
    assert model.score(X[1::4, 16:48], y[1::4]) > 0.95


@pytest.mark.parametrize("options", [{}, {"gates": 40, "refine": 1}])
def test_grid_goes_deeper_while_the_loss_falls(rng, options):
    Z = rng.normal(size=(300, 2))
    X, y = Z * [10, 0.01], Z[:, 0] + Z[:, 1] + rng.normal(size=300) / 5  # the second enters below 0.001 of the top
    model = ConvexReLURegressor(standardize=False, n_alphas=12, **options).fit(X, y)
    assert len(model.alphas_) == len(model.validation_loss_) == len(model.widths_) == 12
    assert model.alpha_ < 1e-3 * model.alphas_[0]
    assert model.score(X, y) > 0.9


@pytest.mark.parametrize("options", [{}, {"gates": 20}])
def test_a_given_grid_is_obeyed(data, rng, options):
    model = ConvexReLURegressor(n_alphas=7, min_ratio=0.02, **options).fit(data[0], rng.normal(size=120))
    np.testing.assert_allclose(model.alphas_ / model.alphas_[0], np.geomspace(1, 0.02, 7))


@pytest.mark.parametrize(
    ("loss", "end"),
    [
        (lambda lam: 1 + np.log10(lam / 0.1) ** 2, 0.1 / 4),  # it turns
        (lambda lam: 1 + 100 * lam, 7e-5),  # it levels off
        (lambda lam: 1.0, 1 / 300),  # nothing helps
        (lambda lam: min(1, 0.5 + 20 * lam), 2e-4),  # nothing helps at first
        (lambda lam: lam, 1e-6),
    ],
)
def test_where_an_open_grid_ends(loss, end):
    curve = DecayCurve(DecayGrid(25, None), Progress(False))
    for decay in curve.decays(1.0):
        curve.add(decay, HeldOutLoss(loss(decay), loss(decay)), int(1 / decay), 0.5)
    assert 0.6 * end < curve.lambdas[-1] < 1.1 * end
    assert len(curve.result().lambdas) == min(len(curve.lambdas), 25)
    assert curve.result().loss.min() == min(curve.losses)


def test_a_turn_that_only_the_worst_rows_make_does_not_end_the_grid():
    curve = DecayCurve(DecayGrid(25, None), Progress(False))
    for decay in curve.decays(1.0):
        typical = 1e-3 + decay
        curve.add(decay, HeldOutLoss(typical + 0.5 * (0.003 < decay < 0.1), typical), int(1 / decay), 0.5)
    assert curve.lambdas[curve.best] < 1e-3


def test_given_validation_rows_score_the_certified_networks(data):
    X, y = data
    model = ConvexReLURegressor().fit(X[:80], y[:80], X_val=X[80:], y_val=y[80:])
    losses = ((model.fit_.predict(X[80:], model.alphas_) - y[80:, None]) ** 2).mean(axis=0) / 2
    np.testing.assert_allclose(model.validation_loss_, losses)
    assert model.fit_.path.converged.all()
    assert model.score(X[80:], y[80:]) > 0.6


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_of_y_do_not_matter(data, scale):
    X, y = data
    plain, scaled = (ConvexReLURegressor(alpha=0.02 * s).fit(X, y * s).predict(X) / s for s in (1, scale))
    assert np.abs(scaled - plain).mean() < 0.05


@pytest.mark.parametrize("X", [np.zeros((10, 2)), np.arange(10.0)[:, None]])
@pytest.mark.parametrize("bias", [False, True])
def test_nothing_to_learn_from_gates(X, bias):
    fit = sk.convex_relu(X, np.full(10, 0.3), gates="learned", bias=bias, n_lambdas=3)
    np.testing.assert_allclose(fit.predict(X), 0.3)


@pytest.mark.parametrize("progress", [True, False])
def test_progress(data, capsys, progress):
    ConvexReLURegressor(n_alphas=3, min_ratio=0.2, progress=progress).fit(*data)
    shown = capsys.readouterr().err
    assert ("validation loss" in shown and "#" * 30 in shown) if progress else shown == ""


def test_plots(data):
    model = ConvexReLURegressor(n_alphas=4, min_ratio=0.1).fit(*data)
    fit = sk.convex_relu(*data, gates=10, lambdas=[0.3, 0.1])
    for ax, values, widths in [
        (model.plot(), model.validation_loss_, model.widths_),
        (fit.plot(), fit.path.deviance_explained, fit.widths),
    ]:
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), values)
        np.testing.assert_array_equal(ax.figure.axes[1].lines[0].get_ydata(), widths)
        plt.close(ax.figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"gates": "random"}, "gates must be"), ({"min_ratio": 2}, "min_ratio must"), ({"progress": 2}, "progress must")],
)
def test_bad_parameters(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ConvexReLURegressor(**options).fit(*data)


@pytest.mark.parametrize("kind", [ConvexReLURegressor, ConvexReLUClassifier])
@pytest.mark.parametrize("check", ["fit_idempotent", "fit2d_1sample", "sample_weight_equivalence_on_dense_data"])
def test_conventions_with_learned_gates(kind, check):
    getattr(estimator_checks, f"check_{check}")(kind.__name__, kind(n_alphas=3, min_ratio=0.1))
