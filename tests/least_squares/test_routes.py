"""Each kind of problem takes the routes that the architecture page lists."""

import numpy as np
import pytest
import scipy.sparse as sp

from sparsekit._least_squares.choose import Route, first_route, scaled_routes
from sparsekit._least_squares.design import ScaledDesign, column_norms
from sparsekit._least_squares.problem import LeastSquaresProblem
from sparsekit.matrix._convert import as_matrix
from sparsekit.matrix._operator import Operator

DENSE = np.ones((30, 10))
SCATTERED = sp.csc_array(np.eye(30, 10))
BANDED = sp.csc_array(sp.diags([1.0, 2.0, 1.0], [-1, 0, 1], shape=(3000, 3000)))


@pytest.mark.parametrize(
    ("A", "k", "weights", "lower", "expected"),
    [
        (DENSE, 1, None, 0, Route.DIRECT),
        (DENSE, 1, np.arange(30.0), 0, Route.SCALED),
        (SCATTERED, 1, None, 0, Route.SCALED),
        (np.ones((500, 500)), 1, None, 0, Route.SCALED),
        (np.ones((100, 2000), order="F"), 1, None, 0, Route.DIRECT),
        (np.ones((100, 2000), order="F"), 1, None, -1, Route.SCALED),
        (DENSE, 2, None, 0, Route.BATCH),
        (np.ones((2000, 50)), 2, None, 0, Route.SCALED),
        (np.ones((2000, 50)), 50, None, 0, Route.BATCH),
    ],
)
def test_the_first_route(A, k, weights, lower, expected):
    n, p = A.shape
    problem = LeastSquaresProblem(Operator(as_matrix(A, "A")), np.ones((n, k)), weights, None, 1e-9, 100)
    assert first_route(problem, (np.full((p, 1), lower), np.full((p, 1), np.inf))) is expected


@pytest.mark.parametrize(
    ("A", "k", "expected"),
    [
        (DENSE, 1, [Route.WORKING_SET]),
        (DENSE, 2, [Route.SHARED_GRAM, Route.WORKING_SET]),
        (SCATTERED, 1, [Route.SMALL_WORKING_SET, Route.SWEEPS, Route.WORKING_SET]),
        (BANDED, 100, [Route.SWEEPS, Route.WORKING_SET]),
    ],
)
def test_the_scaled_routes(A, k, expected):
    matrix = Operator(as_matrix(A, "A"))
    weights = np.ones(A.shape[0])
    assert scaled_routes(ScaledDesign(matrix, weights, *column_norms(matrix, weights)), k) == expected
