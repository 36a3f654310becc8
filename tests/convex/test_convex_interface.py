"""Arguments, early endings, and what a ConvexFit can do."""

import os
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from convex_referee import assert_feasible, bowl, dual_objective, objective

import sparsekit as sk

X, Y = bowl(40, 2)
METHODS = ["newton", "interior", "active-set", "admm", "smoothing"]


def spoiled(array, at):
    array = array.copy()
    array[at] = np.nan
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": spoiled(X, (3, 1))}, r"X\[3, 1\] is nan"),
        ({"X": X[:0], "y": Y[:0]}, "at least one row"),
        ({"X": X[None]}, "X must have shape"),
        ({"y": spoiled(Y, 5)}, r"y\[5\] is nan"),
        ({"y": Y[1:]}, r"y must have shape \(40,\)"),
        ({"y": 1e300 * Y}, "rescale"),
        ({"X": 1e-200 * X, "rho": 1.0}, "rescale"),
        ({"weights": -np.ones(40)}, r"weights\[0\]"),
        ({"shape": "flat"}, "shape must be one of"),
        ({"rho": -1}, "rho must be"),
        ({"rho": "cv"}, "rho"),
        ({"rho": [1, 0]}, r"rho\[1\]"),
        ({"monotone": [1, 2]}, r"monotone\[1\]"),
        ({"monotone": [1, 1, 1]}, "monotone must be a number or have shape"),
        ({"monotone": -1, "slope_bounds": (1, 2)}, "agree with slope_bounds"),
        ({"slope_bounds": 1}, "must be a pair"),
        ({"slope_bounds": ([0, 2], 1)}, r"slope_bounds\[0\]\[1\]"),
        ({"lipschitz": -1}, "lipschitz must not be negative"),
        ({"lipschitz": 1, "slope_bounds": (1, 2)}, "at least 1.41"),
        ({"lipschitz": "guess"}, "knn"),
        ({"lipschitz_norm": 3}, "lipschitz_norm"),
        ({"method": "simplex"}, "method must be one of"),
        ({"method": "active-set", "weights": np.arange(40)}, "use method='newton'"),
        ({"method": "smoothing", "weights": np.arange(40)}, "use method='newton'"),
        ({"method": "interior", "X": np.arange(3001), "y": np.ones(3001)}, "at most 3000"),
        ({"rules": ("random", "greedy")}, "use method='active-set'"),
        ({"method": "active-set", "rules": ("random", "best")}, r"rules\[1\]"),
        ({"tol": 0}, "tol"),
        ({"time_limit": -1}, "time_limit"),
        ({"n_threads": 0}, "n_threads"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        sk.convex_regression(**{"X": X, "y": Y} | arguments)


def test_bad_warm_start_and_sizes():
    with pytest.raises(ValueError, match="warm_start must be a fit to data of shape"):
        sk.convex_regression(X, Y, warm_start=sk.convex_regression(X[1:], Y[1:]))
    with pytest.raises(MemoryError, match="fewer"):
        sk.convex_regression(np.eye(2, 10**6), [0, 1])


def test_any_storage_gives_the_same_fit():
    grid = (4 * X).round()
    frozen = np.asfortranarray(grid)
    frozen.flags.writeable = False
    expected = sk.convex_regression(grid, Y).values
    for form in (
        grid.astype(np.int8),
        grid.astype(">f4"),
        frozen,
        grid.tolist(),
        sp.coo_array(grid),
        pd.DataFrame(grid),
    ):
        np.testing.assert_array_equal(sk.convex_regression(form, Y).values, expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"time_limit": 0}, {"time_limit": 0.02}])
def test_an_early_end_is_feasible_and_certified(method, limit):
    with pytest.warns(sk.ConvergenceWarning, match=f"gap is .*{next(iter(limit))}"):
        fit = sk.convex_regression(*bowl(700, 3), method=method, tol=1e-12, **limit)
    assert not fit.converged
    assert_feasible(fit, {})
    assert fit.gap == pytest.approx(1 - dual_objective(fit) / objective(fit))


@pytest.mark.parametrize("lipschitz", [1.0, np.linspace(0.1, 2, 700)])
def test_a_hurried_repair_obeys_the_bounds(lipschitz, monkeypatch):
    monkeypatch.setattr("sparsekit._convex.choice._SCAN_RATE", 1e5)
    with pytest.warns(sk.ConvergenceWarning):
        fit = sk.convex_regression(*bowl(700, 3), lipschitz=lipschitz, max_iter=3, time_limit=2)
    assert_feasible(fit, {})
    assert fit.objective < 0.47 * 700 * fit.y.var()


def test_an_unreachable_tolerance_ends():
    with pytest.warns(sk.ConvergenceWarning, match="stopped falling"):
        assert sk.convex_regression(X, Y, rho=0, tol=1e-30).gap < 1e-9


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_interrupt():
    data, timer = bowl(30_000, 8), threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    start = time.monotonic()
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        sk.convex_regression(*data, time_limit=20)
    assert time.monotonic() - start < 10 and sk.convex_regression(X, Y).converged


def test_threads_change_nothing():
    data = bowl(1200, 4)
    with ThreadPoolExecutor(2) as pool:
        one, two = pool.map(lambda count: sk.convex_regression(*data, tol=1e-2, n_threads=count), [1, 2])
    np.testing.assert_array_equal(one.slopes, two.slopes)


def test_progress(capsys):
    sk.convex_regression(X, Y, progress=True)
    assert "gap" in capsys.readouterr().err


@pytest.mark.parametrize(("shape", "sign"), [("convex", 1), ("concave", -1)])
def test_predict(shape, sign, rng):
    fit, queries = sk.convex_regression(X, sign * Y, shape=shape, rho=0), 2 * rng.normal(size=(301, 2))
    planes = fit.values + np.einsum("ik,qik->qi", fit.slopes, queries[:, None] - X)
    np.testing.assert_allclose(fit.predict(queries), sign * (sign * planes).max(axis=1), atol=1e-9)
    assert fit.predict(queries[:0]).shape == fit.predict(queries[:0], smooth=1).shape == (0,)
    for smooth in (1e-9, 0.01, 1.0, 100.0):
        moves, tops = cp.Variable((12, 2)), cp.Variable((12, 1))
        above = tops >= sign * (planes[:12] + smooth**0.5 * moves @ fit.slopes.T)
        problem = cp.Problem(cp.Minimize(cp.sum(tops) + cp.sum_squares(moves) / 2), [above])
        problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
        expected = tops.value[:, 0] + (moves.value**2).sum(axis=1) / 2
        np.testing.assert_allclose(sign * fit.predict(queries, smooth=smooth)[:12], expected, atol=2e-6)


def test_predict_checks_its_columns():
    fit = sk.convex_regression(pd.DataFrame(X, columns=["a", "b"]), Y)
    with pytest.raises(ValueError, match="must have the columns"):
        fit.predict(pd.DataFrame(X, columns=["b", "a"]))
    with pytest.raises(ValueError, match=r"must have shape \(any, 2\)"):
        fit.predict(X[:, 0])


def test_plot():
    def axes(**options):
        return matplotlib.figure.Figure().add_subplot(**options)

    line, surface = sk.convex_regression(X[:, 0], Y), sk.convex_regression(pd.DataFrame(X, columns=["a", "b"]), Y)
    grid, curve = line.plot(axes(), smooth=0.1).lines[0].get_data()
    np.testing.assert_allclose(curve, line.predict(grid, smooth=0.1))
    assert surface.plot(axes()).get_ylabel() == "b" and len(surface.plot(axes(projection="3d")).collections) == 2
    with pytest.raises(ValueError, match="one or two columns"):
        sk.convex_regression(*bowl(9, 3)).plot()


def test_save_and_load(tmp_path):
    fit = sk.convex_regression(pd.DataFrame(X, columns=["a", "b"]), -Y, shape="concave", lipschitz="knn")
    fit.save(tmp_path / "fit")
    for copy in (sk.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert (copy.multipliers != fit.multipliers).nnz == 0
        for name in set(vars(fit)) - {"multipliers", "_planes"}:
            np.testing.assert_array_equal(getattr(copy, name), getattr(fit, name))
        np.testing.assert_array_equal(copy.predict(X + 1), fit.predict(X + 1))


def test_a_version_1_file_opens():
    """The file holds the concave fit of (0, 2, 1, 3) at (0, 1, 2, 3), with rho 0."""
    fit = sk.load(Path(__file__).parents[1] / "fixtures" / "convex-fit-v1.npz")
    assert fit.shape == "concave" and fit.converged and fit.feature_names.tolist() == ["dose"]
    np.testing.assert_allclose(fit.predict([0, 1, 2.5]), [0, 1.5, 2.25], atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"monotone": 1}, {"lipschitz": 1.0}])
def test_one_column_starts_from_the_knots_of_an_earlier_fit(options):
    X, y = bowl(300, 1)
    cold = sk.convex_regression(X, y, rho=0.01, tol=1e-7, **options)
    for earlier in (cold, sk.convex_regression(X, -y, rho=10.0)):
        warm = sk.convex_regression(X, y, rho=0.01, tol=1e-7, warm_start=earlier, **options)
        assert warm.converged and warm.objective == pytest.approx(cold.objective, rel=1e-6)
        assert earlier is not cold or warm.n_iter == 1 < cold.n_iter
