import _thread
import pickle
import threading
import time

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import sparsekit as sk

RATE = 30


def blur(values, decay, rise=0.0):
    d, r = (np.exp(-1 / (RATE * seconds)) if seconds else 0 for seconds in (decay, rise))
    return lfilter([1], [1, -d], lfilter([1], [1, -r], values))


def simulate(rng, shape, decay=0.6, rise=0.0, firing=0.6, noise=0.3):
    spikes = rng.poisson(firing / RATE, shape).astype(float)
    return blur(spikes, decay, rise) + noise * rng.standard_normal(shape), spikes


def correlation(activity, spikes):
    return np.corrcoef(gaussian_filter1d(activity, 2), gaussian_filter1d(spikes, 2))[0, 1]


def violation(y, fit, free):
    present = ~np.isnan(y)
    calcium = blur(fit.activity, fit.decay, fit.rise)
    size = np.linalg.norm(y[present] - (y[present].mean() if free else fit.baseline))
    assert fit.activity.min() >= 0
    np.testing.assert_allclose(fit.fitted, fit.baseline + calcium, atol=1e-10 * size)
    residual = np.where(present, y - fit.baseline - calcium, 0)
    correlations = blur(residual[::-1], fit.decay, fit.rise)[::-1] - fit.sparsity
    norm = np.linalg.norm(blur(np.eye(1, len(y))[0], fit.decay, fit.rise))
    worst = np.where(fit.activity > 0, np.abs(correlations), correlations).max() / norm
    return max(worst, free * abs(residual.sum()) / np.sqrt(present.sum())) / size


@given(
    st.integers(0, 2**32),
    st.integers(2, 1500),
    st.sampled_from([0.01, 0.2, 1.0, 20.0]),
    st.sampled_from([0, 0, 0.01, 0.2, 1.0]),
    st.sampled_from([0, 0.02, 1]),
    st.sampled_from([0, 0.1, 0.8]),
    st.sampled_from([(0, 0), (-3, 0), (0.5, 2), ("auto", 1e-3), ("auto", 5), ("auto", "auto"), (0, "auto")]),
    st.booleans(),
)
def test_every_fit_is_optimal(seed, n, decay, rise, noise, missing, arguments, estimated):
    rng, (baseline, sparsity) = np.random.default_rng(seed), arguments
    y = simulate(rng, n, decay, rise, rng.choice([0.3, 10]), noise)[0]
    y[rng.random(n) < missing] = np.nan
    y[rng.integers(n) :][: int(missing * n / 2)] = np.nan
    y[rng.choice(n, 2, replace=False)] = 0.25, 1
    fit = sk.deconvolve_traces(
        y, RATE, decay="auto" if estimated else decay, rise=rise, baseline=baseline, sparsity=sparsity
    )
    assert fit.converged
    assert violation(y, fit, baseline == "auto") <= fit.kkt + 1e-11 + 1e-12 * abs(fit.baseline)  # which may be huge


@pytest.mark.parametrize("rise", [0, 0.1])
def test_the_plain_problem_matches_scipy(rng, rise):
    y = simulate(rng, 300, rise=rise, firing=2)[0] + blur(3 * np.eye(1, 300)[0], 0.6, rise)
    fit = sk.deconvolve_traces(y, RATE, decay=0.6, rise=rise, baseline=0, sparsity=0)
    np.testing.assert_allclose(fit.activity, scipy.optimize.nnls(blur(np.eye(300), 0.6, rise).T, y)[0], atol=1e-9)


@pytest.mark.parametrize("rise", [0, 0.1])
def test_a_free_baseline_with_missing_frames_matches_cvxpy(rng, rise):
    y = simulate(rng, 200, rise=rise, firing=2)[0] - 4
    present = rng.random(200) < 0.8
    s, b = cp.Variable(200, nonneg=True), cp.Variable()
    fitted = b + blur(np.eye(200), 0.6, rise).T @ s
    cp.Problem(cp.Minimize(cp.sum_squares((y - fitted)[present]) / 2 + 1.5 * cp.sum(s))).solve(cp.CLARABEL)
    fit = sk.deconvolve_traces(np.ma.array(y, mask=~present), RATE, decay=0.6, rise=rise, sparsity=1.5)
    np.testing.assert_allclose(fit.fitted, fitted.value, atol=1e-4)


@pytest.mark.parametrize(
    ("decay", "rise", "missing"), [(0.2, 0, 0), (0.6, 0, 0), (1.5, 0, 0), (0.6, 0.1, 0), (0.6, 0, 0.2)]
)
def test_defaults_recover_the_truth(rng, decay, rise, missing):
    y, spikes = simulate(rng, 20_000, decay, rise)
    fit = sk.deconvolve_traces(np.where(rng.random(len(y)) < missing, np.nan, y + 2), RATE, rise=rise)
    assert correlation(fit.activity, spikes) > 0.92
    assert (fit.decay, fit.noise, fit.baseline) == pytest.approx((decay, 0.3, 2), rel=0.15)


def test_a_stimulus_does_not_pass_for_a_slow_decay(rng):
    spikes = rng.poisson(0.3 * (np.arange(6000) % 120 < 30)).astype(float)
    assert sk.deconvolve_traces(blur(spikes, 0.25) + rng.normal(0, 0.2, 6000), RATE).decay == pytest.approx(0.25, 0.25)


def test_pure_noise_gives_almost_no_activity(rng):
    activity = sk.deconvolve_traces(rng.standard_normal((30, 3000)), RATE).activity
    assert np.mean(activity > 0) < 0.003
    assert activity.mean() < 1e-3


@pytest.mark.parametrize(("unit", "level"), [(1e-200, 0), (1e200, 0), (7, 1e6)])
def test_units_do_not_matter(rng, unit, level):
    y = simulate(rng, 3000)[0]
    fit, scaled = sk.deconvolve_traces(y, RATE), sk.deconvolve_traces(unit * y + level, RATE)
    np.testing.assert_allclose(scaled.activity / unit, fit.activity, atol=1e-7)
    assert scaled.sparsity / unit == pytest.approx(fit.sparsity)


@pytest.mark.parametrize("rise", [0, 0.1])
def test_cells_are_fitted_alone_on_any_threads(rng, rise, capsys):
    Y = simulate(rng, (60, 5000), rise=rise)[0].astype(np.float32)
    fit = sk.deconvolve_traces(np.asfortranarray(Y), RATE, rise=rise, n_threads=2, progress=True)
    assert "60 of 60 cells" in capsys.readouterr().err
    np.testing.assert_array_equal(fit.activity, sk.deconvolve_traces(Y, RATE, rise=rise, n_threads=1).activity)
    np.testing.assert_array_equal(fit.activity[41], sk.deconvolve_traces(Y[41], RATE, rise=rise).activity)
    given = sk.deconvolve_traces(Y, RATE, rise=rise, decay=fit.decay, baseline=fit.baseline, sparsity=fit.sparsity)
    np.testing.assert_allclose(given.activity, fit.activity, atol=1e-8)


def test_dead_cells_are_reported_and_do_not_stop_the_others(rng):
    Y = simulate(rng, (4, 500))[0]
    Y[1], Y[2] = 0.1, np.nan
    with pytest.warns(UserWarning, match="no readings in cell 2"), pytest.warns(match="constant readings in cell 1"):
        fit = sk.deconvolve_traces(Y, RATE)
    assert fit.converged.tolist() == [True, True, False, True]
    assert fit.activity.any(axis=1).tolist() == [True, False, False, True]
    np.testing.assert_array_equal(fit.fitted[1:3], Y[1:3])


def test_a_drifting_baseline_is_followed(rng):
    y, spikes = simulate(rng, 18_000, firing=0.3, noise=0.2)
    bleaching = 5 * np.exp(-np.arange(18_000) / 6000)
    y[5000:7000] = np.nan
    spikes[5000:7000] = 0
    fit = sk.deconvolve_traces(y + bleaching, RATE, drift=30)
    assert correlation(fit.activity, spikes) > 0.95
    assert np.abs(fit.baseline + fit.drift - bleaching).mean() < 0.06
    np.testing.assert_allclose(fit.fitted, fit.baseline + fit.drift + blur(fit.activity, fit.decay), atol=1e-10)


def test_an_unreachable_tolerance_warns(rng):
    with pytest.warns(sk.ConvergenceWarning, match="cell 0") as caught:
        assert not sk.deconvolve_traces(simulate(rng, 500)[0], RATE, rise=0.1, tol=1e-30).converged
    assert caught[0].filename == __file__


def test_plot_shows_the_chosen_cell(rng):
    fit = pickle.loads(pickle.dumps(sk.deconvolve_traces(simulate(rng, (2, 600))[0], RATE)))
    ax = fit.plot(1, Figure().subplots())
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), fit.fitted[1])
    assert [stem[0, 0] for stem in ax.collections[0].get_segments()] == (
        np.flatnonzero(fit.activity[1]) / RATE
    ).tolist()
    with pytest.raises(ValueError, match="cell must be under 2"):
        fit.plot(2)


def test_ctrl_c_stops_a_long_fit(rng):
    Y = np.tile(simulate(rng, 20_000, 2, 0.5, 10, 0.01)[0], (100, 1))
    timer, started = threading.Timer(0.1, _thread.interrupt_main), time.monotonic()
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        sk.deconvolve_traces(Y, RATE, rise=0.5, n_threads=1)
    assert time.monotonic() - started < 3


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"y": [1, np.inf]}, ValueError, r"y\[1\] is inf"),
        ({"y": []}, ValueError, "y must have shape"),
        ({"y": np.ones((2, 2, 2))}, ValueError, "y must have shape"),
        ({"y": ["a"]}, TypeError, "y must hold real numbers"),
        ({"rate": 0}, ValueError, "rate must be"),
        ({"decay": 0}, ValueError, "decay must be"),
        ({"decay": "fast"}, ValueError, "decay must be a number or 'auto'"),
        ({"decay": [1, 2]}, ValueError, r"decay must have shape \(1,\)"),
        ({"rise": -1}, ValueError, "rise must be"),
        ({"baseline": np.nan}, ValueError, "baseline must be"),
        ({"sparsity": [-1]}, ValueError, r"sparsity\[0\] is -1"),
        ({"sparsity": 0}, ValueError, "not identified"),
        ({"drift": 0.01}, ValueError, "drift must be"),
        ({"n_threads": 0}, ValueError, "n_threads must be"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        sk.deconvolve_traces(**{"y": [1, 2, 1], "rate": RATE, **arguments})
