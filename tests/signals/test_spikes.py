import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.stats import cauchy, expon, norm

import sparsekit as sk

LOCATIONS, AMPLITUDES = np.array([20.03, 47.51, 80.77]), np.array([3.0, 1.0, 2.0])


@pytest.fixture
def t(rng):
    return np.concatenate([[0], np.sort(rng.uniform(0, 100, 298)), [100]])


def signal(t):
    return norm.pdf(t[:, None], LOCATIONS, 2) @ AMPLITUDES


def test_spikes_between_grid_points_are_reported_once(t):
    spikes = sk.deconvolve_spikes(t, signal(t), width=2, n_grid=500)
    large = spikes.amplitudes > 1e-2
    np.testing.assert_allclose(spikes.locations[large], LOCATIONS, atol=2e-3)
    np.testing.assert_allclose(spikes.amplitudes[large], AMPLITUDES, rtol=2e-3)
    assert np.count_nonzero(spikes.coef > 1e-2) == 6


@pytest.mark.parametrize(("kernel", "density"), [("gaussian", norm.pdf), ("exponential", expon.pdf), (cauchy.pdf,) * 2])
def test_matches_scipy_on_the_whole_design(t, rng, kernel, density):
    y, w = signal(t) + 0.05 * rng.standard_normal(300), rng.random(300)
    spikes = sk.deconvolve_spikes(t, y, n_grid=400, kernel=kernel, weights=w)
    assert spikes.width == 2 * np.median(np.diff(t))
    A = density((t[:, None] - np.linspace(0, 100, 400)) / spikes.width) / spikes.width
    x, rnorm = scipy.optimize.nnls(A * np.sqrt(w)[:, None], y * np.sqrt(w), maxiter=10**5)
    assert spikes.rnorm == pytest.approx(rnorm, rel=1e-9)
    np.testing.assert_allclose(spikes.fitted, A @ x, atol=1e-8)


def test_order_does_not_matter_and_missing_readings_are_counted(t, rng):
    y, missing, order = signal(t), np.arange(300) % 10 == 5, rng.permutation(300)
    expected = sk.deconvolve_spikes(t[~missing], y[~missing], width=2)
    for holed in (np.where(missing, np.nan, y), np.ma.array(y, mask=missing)):
        spikes = sk.deconvolve_spikes(t[order], holed[order], width=2)
        assert spikes.n_dropped == 30
        np.testing.assert_allclose(spikes.coef, expected.coef, atol=1e-9)
        np.testing.assert_allclose(spikes.fitted, y[order], atol=1e-3)


def test_a_gap_in_the_readings_grows_no_giant_spike():
    t = np.concatenate([np.arange(100.0), np.arange(160.0, 260)])
    spikes = sk.deconvolve_spikes(t, 1 + np.isin(t, [99, 160]))
    assert spikes.amplitudes.max() < 1e4
    assert not ((spikes.locations > 107) & (spikes.locations < 152)).any()


def test_an_exponential_spike_sits_at_the_reading_that_first_sees_it():
    t = np.arange(101.0)
    spikes = sk.deconvolve_spikes(t, 5 * expon.pdf(t, 30, 3), n_grid=1001, width=3, kernel="exponential")
    np.testing.assert_allclose([spikes.locations, spikes.amplitudes], [[30], [5]])


@pytest.mark.parametrize(("baseline", "width"), [(0, 2), (1, 2), (0, 8)])
def test_a_long_signal_is_optimal(rng, baseline, width):
    n = 3000
    t, grid = np.arange(float(n)), np.linspace(0, n - 1, 3 * n)
    y = np.convolve(rng.exponential(size=n) * (rng.random(n) < 0.05), norm.pdf(np.arange(-20, 21), 0, 2), "same")
    y += baseline + 0.02 * rng.standard_normal(n)
    spikes = sk.deconvolve_spikes(t, y, n_grid=3 * n, width=width)
    rows, columns = np.broadcast_arrays(grid.astype(int)[:, None] + np.arange(-80, 81), np.arange(3 * n)[:, None])
    rows, columns = (part[(rows >= 0) & (rows < n)] for part in (rows, columns))
    A = sp.csc_array((norm.pdf(t[rows], grid[columns], width), (rows, columns)))
    correlations = A.T @ (y - A @ spikes.coef) / np.sqrt((A * A).sum(axis=0)) / np.linalg.norm(y)
    assert np.where(spikes.coef > 0, np.abs(correlations), correlations).max() <= 1e-9


def test_a_negative_signal_has_no_spikes(t):
    spikes = sk.deconvolve_spikes(t, -np.ones(300))
    assert spikes.locations.shape == spikes.amplitudes.shape == (0,)


def test_a_coarse_grid_warns(t):
    with pytest.warns(UserWarning, match="raise n_grid"):
        sk.deconvolve_spikes(t, signal(t), n_grid=20)


def test_plot_has_a_stem_of_the_right_height_for_each_spike(t):
    spikes = sk.deconvolve_spikes(t, signal(t), width=2)
    stems = spikes.plot(Figure().subplots()).collections[0].get_segments()
    assert len(stems) == len(spikes.locations)
    assert max(stem[1, 1] for stem in stems) == pytest.approx(3 * norm.pdf(0, 0, 2), rel=1e-2)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"t": [0, np.nan, 2]}, ValueError, r"t\[1\] is nan"),
        ({"t": [1, 1, 1]}, ValueError, "two or more distinct times"),
        ({"t": np.arange(3).astype("datetime64[h]")}, TypeError, "not dates"),
        ({"y": [1, np.inf, 2]}, ValueError, r"y\[1\] is inf"),
        ({"y": [1, 2]}, ValueError, "y must have shape"),
        ({"width": 0}, ValueError, "width must be"),
        ({"n_grid": 1}, ValueError, "n_grid must be"),
        ({"n_grid": 10**12}, MemoryError, "lower n_grid"),
        ({"kernel": "box"}, ValueError, "kernel must be one of"),
        ({"kernel": lambda z: 1.0}, ValueError, r"kernel\(z\) must have shape"),
        ({"kernel": np.zeros_like}, ValueError, "zero everywhere"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        sk.deconvolve_spikes(**{"t": [0, 1, 2], "y": [1, 2, 1], **arguments})
