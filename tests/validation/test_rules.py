"""The rules that read a curve of losses, on curves whose shape is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsekit._validation.curve import thinned
from sparsekit._validation.rules import cross_validation, pilot, training_loss

LAMBDAS = np.geomspace(1, 1e-6, 61)


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=40), st.integers(1, 50), st.integers(0, 39))
def test_thinning_keeps_the_best_and_the_ends(steps, count, best):
    lambdas, best = np.exp(-np.cumsum(steps)), best % len(steps)
    rows = thinned(lambdas, count, [best])
    assert len(rows) == min(count, len(steps)) and best in rows and (np.diff(rows) > 0).all()
    assert count < 3 or (rows[0], rows[-1]) == (0, len(steps) - 1)


@pytest.mark.parametrize(
    ("losses", "count"), [([3, 2, 1], 0), ([3, 1, 1, 2], 2), ([1, np.nan, 2, 3], 3), ([np.inf, np.nan, np.inf], 3)]
)
def test_the_pilot_ends_after_three_losses_that_are_no_better(losses, count):
    assert pilot.count_since_best(losses) == count
    assert pilot.has_turned(losses) == (count == 3)


def test_the_flat_top_of_a_ridge_path_is_told_from_its_foot():
    top = 2 - 1e-10 / LAMBDAS
    foot = 1 + LAMBDAS
    assert not training_loss.has_levelled_off(LAMBDAS, top, knows_deviance=True)
    assert training_loss.has_levelled_off(LAMBDAS, foot, knows_deviance=True)
    assert cross_validation.is_falling(LAMBDAS, top)
    assert not cross_validation.is_falling(LAMBDAS, foot)


@pytest.mark.parametrize(("n_rows", "last_loss", "goes_on"), [(100, 1.02, True), (100, 1.1, False), (1e5, 1.02, False)])
def test_only_a_small_table_looks_past_a_slight_rise(n_rows, last_loss, goes_on):
    losses = np.r_[np.linspace(2, 1, 31), np.linspace(1, last_loss, 30)]
    fit = {"n_columns": 10, "is_saturated": False, "has_levelled_off": False}
    assert cross_validation.is_promising(LAMBDAS, losses, n_rows=n_rows, **fit) == goes_on


@pytest.mark.parametrize(("failures", "count"), [([], 6), ([1], 6), ([3], 3), ([1, 4, 5], 4)])
def test_a_report_ends_at_the_first_failure_below_the_best(failures, count):
    certified = ~np.isin(np.arange(6), failures)
    assert cross_validation.count_worth_reporting(np.array([5.0, 4, 1, 2, 3, 4]), certified, n_first=2) == count
