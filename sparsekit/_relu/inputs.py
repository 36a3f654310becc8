"""From the caller's columns to the inputs of the hidden layer."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.types import Floats
from .._design import Layout, as_fitted_design, layout_of
from ..matrix import Matrix
from ..matrix._operator import Operator


class Inputs(NamedTuple):
    """The inputs are ``(X - centres) / scales``, and then a column of ones if there is a bias."""

    centres: Floats
    scales: Floats
    bias: bool
    layout: Layout | None
    names: NDArray[Any] | None

    @classmethod
    def measure(cls, matrix: Matrix, weights: Floats, bias: bool, standardize: bool) -> "Inputs":
        means, variances = Operator(matrix).moments(weights)
        scales = np.sqrt(np.where((variances > 0) & standardize, variances, 1))
        # Centring would put a bias in the network.
        return cls(means * (bias and standardize), scales, bias, layout_of(matrix), matrix.feature_names)

    def transform(self, X: Any) -> Floats:
        matrix = as_fitted_design(X, self.layout, self.names)
        if matrix.shape[1] != len(self.scales):
            raise ValueError(f"X must have {len(self.scales)} columns, as in the fit, but has {matrix.shape[1]}")
        Operator(matrix).check_finite()
        inputs = (matrix.toarray() - self.centres) / self.scales
        return np.column_stack([inputs, np.ones(len(inputs))]) if self.bias else inputs

    def restore(self, directions: Floats) -> tuple[Floats, Floats]:
        """Weights on the caller's columns, and biases, that act as these columns of weights on the inputs do."""
        weights = directions[: len(self.scales)] / self.scales[:, None]
        return weights, directions[-1] - self.centres @ weights if self.bias else np.zeros(weights.shape[1])

    def absorb(self, weights: Floats, biases: Floats) -> Floats:
        """The inverse of `restore`."""
        directions = weights * self.scales[:, None]
        return np.vstack([directions, biases + self.centres @ weights]) if self.bias else directions
