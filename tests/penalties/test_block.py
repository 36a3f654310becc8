"""The block update and the pivot search, against their definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsekit._solver.compiled import pivot
from sparsekit.penalties._compiled import block_update

seeds = st.integers(0, 2**32)
scales = st.floats(-12, 12).map(lambda power: 10.0**power)


@st.composite
def blocks(draw):
    """A factor B of S = B'B, and a v in its range, as a group's gradient always is."""
    rng, d = np.random.default_rng(draw(seeds)), draw(st.sampled_from([1, 2, 3, 8, 9, 40]))
    rank, decades = draw(st.integers(1, d)), draw(st.sampled_from([0, 1, 4]))
    basis = np.linalg.qr(rng.normal(size=(d, d)))[0] if draw(st.booleans()) else np.eye(d)
    factor = 10 ** rng.uniform(-decades, 0, (rank, 1)) * basis[:rank]
    return factor.T @ factor, factor.T @ rng.normal(size=rank), rng.normal(size=d)


@pytest.mark.parametrize("warmth", [None, 1e-3, 1.0, 1e3], ids=["cold", "near zero", "near", "far"])
@given(blocks(), scales, scales, st.sampled_from([1e-6, 1e-2, 0.5, 0.99, 1 - 1e-9]))
def test_update_is_stationary(warmth, block, curvature, size, share):
    S, v, start = block[0] * curvature, block[1] * size, block[2] * size / curvature
    t = share * np.linalg.norm(v)
    x = block_update(S, v, t, None if warmth is None else warmth * start)
    if warmth is not None:  # the step is exact relative to its start, so descent repeats it
        x = block_update(S, v, t, x)
    miss = S @ x - v + t * x / np.linalg.norm(x)
    assert np.linalg.norm(miss) <= 1e-7 * t + 1e-12 * (np.linalg.norm(v) + np.linalg.norm(S) * np.linalg.norm(x))


@given(blocks(), scales, scales)
def test_one_warm_step_equals_the_cold_one(block, curvature, size):
    S, v, start = block[0] * curvature, block[1] * size, block[2] * size / curvature
    cold, warm = (block_update(S, v, np.linalg.norm(v) / 2, x) for x in (None, start))
    assert np.linalg.norm(warm - cold) <= 1e-6 * np.linalg.norm(cold)


@given(blocks(), scales, scales, st.sampled_from([1 + 1e-6, 2, 1e12]), st.booleans())
def test_a_weak_pull_gives_exactly_zero(block, curvature, size, share, warm):
    S, v, start = block[0] * curvature, block[1] * size, block[2] * size / curvature
    assert not block_update(S, v, share * np.linalg.norm(v), start if warm else None).any()


def test_closed_forms():
    v = np.array([3.0, -4.0])
    np.testing.assert_allclose(block_update(2 * np.eye(2), v, 1.0), v * 0.8 / 2)
    np.testing.assert_allclose(block_update(np.array([[4.0]]), v[1:], 1.0), [-0.75])
    np.testing.assert_allclose(block_update(np.ones((2, 2)), np.ones(2), 0.0), [0.5, 0.5])  # least norm
    assert not block_update(np.zeros((2, 2)), np.zeros(2), 1.0, v).any()


def hinge_error(scores, j):
    design = np.column_stack([np.ones(len(scores)), np.maximum(j - np.arange(len(scores)), 0)])
    return ((scores - design @ np.linalg.lstsq(design, scores, rcond=None)[0]) ** 2).sum()


@given(st.lists(st.integers(0, 1000), min_size=1, max_size=40), st.integers(0, 1000), scales)
def test_pivot_is_the_best_hinge(values, ceiling, scale):
    scores = np.sort(np.minimum(values, ceiling)).astype(float)
    errors = [hinge_error(scores, j) for j in range(len(scores))]
    assert errors[pivot(scores * scale)] <= min(errors) + 1e-9 * (1 + errors[0])


@pytest.mark.parametrize("corner", [1, 17, 99_999])
def test_pivot_finds_an_exact_corner(corner):
    assert pivot(np.minimum(np.arange(100_000.0 if corner > 100 else 100.0), corner)) == corner
