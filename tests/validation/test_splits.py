"""Dealing rows into folds and halves."""

import numpy as np
from numpy.testing import assert_array_equal

from sparsekit._validation.splits import complementary_halves, count_repeats, deal


def test_every_fold_has_its_share_of_each_stratum_among_the_rows_that_count(rng):
    strata = rng.integers(3, size=200)
    weights = rng.integers(3, size=200).astype(float)
    codes = deal(7, rng, strata, weights)
    for stratum in range(3):
        assert np.ptp(np.bincount(codes[(strata == stratum) & (weights > 0)], minlength=7)) <= 1


def test_each_half_fits_the_rows_that_the_other_holds_out(rng):
    weights = np.ones(21)
    halves = complementary_halves(3, rng, None, weights)
    for first, second in zip(halves[::2], halves[1::2], strict=True):
        assert_array_equal(np.flatnonzero(first.training_weights(weights)), second.test)
    assert count_repeats(halves, weights) == 3
