"""Coefficients at some lambdas, which is all that a warm start needs of a path."""

from dataclasses import dataclass
from math import prod

import scipy.sparse as sp

from .._core.types import Floats


@dataclass(eq=False, repr=False, kw_only=True)
class Coefficients:
    """The solutions at L decreasing lambdas, in the caller's units. The fields are as in `Path`."""

    lambdas: Floats
    coef_sparse: sp.csr_array
    intercept: Floats


def count_responses(fits: Coefficients) -> int:
    """Return K, the number of linear predictors."""
    return prod(fits.intercept.shape[1:])


def shape_of(fits: Coefficients) -> tuple[int, ...]:
    """Return the shape of one fit's coefficients, which is (p,) or (p, K)."""
    return (fits.coef_sparse.shape[1] // count_responses(fits), *fits.intercept.shape[1:])
