"""The rule that ends the search for rho, and the problems that its folds solve."""

import numpy as np
import pytest
from convex_referee import bowl

from sparsekit._convex.specification import specify
from sparsekit._validation.rules.convex_regression import goes_on


@pytest.mark.parametrize(
    ("losses", "next_power", "is_falling", "expected"),
    [
        ([1.0], 2.5, False, True),
        ([1.0, 1.02], 1.0, False, True),  # a ripple
        ([1.0, 1.05], 1.0, False, False),  # a turn
        ([1.005, 1.001, 1.0], 0.5, False, False),  # settled
        ([1.1, 1.001, 1.0], 0.5, False, True),  # level only since the last step
        ([1.0, 1.02], -1.5, False, False),  # beyond the usual powers
        ([1.2, 1.0], -1.5, True, True),
        ([1.2, 1.0], -12.5, True, False),
    ],
)
def test_the_walk_goes_on_only_where_the_curve_may_dip(losses, next_power, is_falling, expected):
    assert goes_on(np.array(losses), next_power, is_falling) == expected


@pytest.mark.parametrize("lipschitz", ["knn", 2.0])
def test_a_fold_learns_nothing_from_held_out_rows(lipschitz):
    X, y = bowl(30, 2)
    rows = np.arange(0, 30, 2)
    options = {"shape": "convex", "rho": 0.1, "lipschitz": lipschitz, "lipschitz_norm": 2}
    options |= {"monotone": None, "slope_bounds": (1, 3), "weights": None}
    taken = specify(X, y, **options).take(rows)
    for name, expected in vars(specify(X[rows], y[rows], **options)).items():
        np.testing.assert_array_equal(getattr(taken, name), expected)
