"""The baseline, the sparsity, the default grid and the exponential kernel of `deconvolve_spikes`."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.stats import expon, norm

import sparsekit as sk


def violation(A, y, w, spikes, free, usable=slice(None)):
    np.testing.assert_allclose(spikes.fitted, spikes.baseline + A @ spikes.coef, atol=1e-9)
    residual = y - spikes.fitted
    norms = np.sqrt((A * A).T @ w)
    assert spikes.rnorm == pytest.approx(np.sqrt(w @ residual**2), abs=1e-9)
    correlations = (A.T @ (w * residual) - spikes.sparsity) / np.where(norms > 0, norms, 1)
    worst = np.where(spikes.coef > 0, np.abs(correlations), correlations)[usable].max()
    return max(worst, free * abs(w @ residual) / np.sqrt(w.sum())) / np.sqrt(w @ (y - spikes.baseline) ** 2)


@pytest.mark.filterwarnings("ignore:grid points are")
@given(
    st.integers(0, 2**32),
    st.integers(3, 150),
    st.integers(2, 300),
    st.sampled_from([("gaussian", norm.pdf), ("exponential", expon.pdf)]),
    st.sampled_from([(-1, 0), (0.3, 0.1), (0, "auto"), ("auto", 0.01), ("auto", 50), ("auto", "auto")]),
)
def test_every_fit_is_optimal(seed, n, n_grid, kernel, arguments):
    rng, (baseline, sparsity) = np.random.default_rng(seed), arguments
    t, w = np.append(rng.uniform(0, 50, n - 1).round(rng.choice([0, 9])), 50.5) * np.pi / 3, rng.random(n)
    w[2:][rng.random(n - 2) < 0.1] = 0
    y = kernel[1](t[:, None], rng.uniform(0, 50, 4), 2) @ rng.uniform(1, 9, 4) + rng.normal(0, 0.1, n)
    spikes = sk.deconvolve_spikes(
        t, y, n_grid=n_grid, width=2, kernel=kernel[0], baseline=baseline, sparsity=sparsity, weights=w
    )
    A = kernel[1](t[:, None] + 1e-13, spikes.grid, 2)
    assert spikes.coef.min() >= 0
    assert violation(A, y, w, spikes, baseline == "auto", A[w > 0].max(axis=0) > 1e-3 * spikes._peak) <= 1e-9


@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
def test_readings_of_no_weight_let_no_spike_hide_among_them(kernel):
    t = np.arange(60.0)
    gap = (t > 15) & (t < 45)
    y = np.where(np.isin(t, [15, 45]), 1.0, 0.0)
    spikes = sk.deconvolve_spikes(t, y, width=2, n_grid=60, kernel=kernel, weights=~gap)
    missing = sk.deconvolve_spikes(t, np.where(gap, np.nan, y), width=2, n_grid=60, kernel=kernel)
    np.testing.assert_allclose(spikes.fitted, missing.fitted, rtol=1e-6, atol=1e-9)
    with pytest.warns(UserWarning, match="grid points are"):
        coarse = sk.deconvolve_spikes(t, np.ones(60), width=1, n_grid=3, kernel=kernel, weights=(t > 44) & (t < 50))
    assert not coarse.coef.any()


@pytest.mark.parametrize("level", [0, 0.5, -300])
def test_four_peaks_are_found_on_any_baseline(rng, level):
    t = np.sort(rng.uniform(0, 100, 400))
    peaks = [20, 47, 53, 80]
    y = np.exp(-0.5 * ((t[:, None] - peaks) / 2) ** 2) @ [3, 1, 2, 1.5] + rng.normal(level, 0.05, 400)
    y[::25] = np.nan
    spikes = sk.deconvolve_spikes(t, y, width=2, baseline="auto", sparsity="auto")
    np.testing.assert_allclose(spikes.locations, peaks, atol=0.25)
    assert spikes.baseline == pytest.approx(level, abs=0.03)


def test_a_long_signal_with_a_free_baseline_is_optimal(rng):
    n = 3000
    A = sp.diags(list(norm.pdf(np.arange(-20, 21), 0, 2)), offsets=range(-20, 21), shape=(n, n)).tocsc()
    y = A @ (5 * (rng.random(n) < 0.03)) + rng.normal(3, 0.05, n)
    spikes = sk.deconvolve_spikes(np.arange(n), y, baseline="auto", sparsity="auto")
    assert violation(A, y, np.ones(n), spikes, True) <= 1e-9


@pytest.mark.parametrize("n", [1000, 1001, 30_000])
def test_the_default_grid_lies_on_even_readings_and_agrees_with_traces(rng, n):
    y = lfilter([1], [1, -np.exp(-1 / 15)], rng.poisson(0.02, n)) + rng.normal(2, 0.3, n)
    y[5::50] = np.nan if n != 1001 else 0
    spikes = sk.deconvolve_spikes(np.arange(n) / 30, y, kernel="exponential", width=0.5, baseline="auto", sparsity=4)
    assert len(spikes.grid) == n
    fit = sk.deconvolve_traces(y, 30, decay=0.5, sparsity=2)
    np.testing.assert_allclose(spikes.coef / 0.5, fit.activity, atol=1e-8)
    np.testing.assert_allclose(spikes.fitted, fit.fitted, atol=1e-8)


@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
def test_a_constant_signal_is_all_baseline(kernel):
    spikes = sk.deconvolve_spikes(np.arange(50), np.full(50, 0.1), kernel=kernel, baseline="auto", sparsity="auto")
    assert (len(spikes.locations), spikes.baseline, spikes.converged) == (0, 0.1, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"baseline": "auto"}, "not identified"), ({"sparsity": -1}, "sparsity must"), ({"baseline": "x"}, "or 'auto'")],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sk.deconvolve_spikes([0, 1, 2], [1, 2, 1], **arguments)


def test_automatic_exponential_spikes_follow_the_true_ones(rng):
    truth = rng.poisson(0.02, 10_000).astype(float)
    y = lfilter([1], [1, -np.exp(-1 / 20)], truth) + rng.normal(2, 0.3, 10_000)
    spikes = sk.deconvolve_spikes(
        np.arange(10_000), y, kernel="exponential", width=20, baseline="auto", sparsity="auto"
    )
    assert np.corrcoef(gaussian_filter1d([spikes.coef, truth], 2))[0, 1] > 0.95
