"""From the caller's columns to the inputs of the hidden layer."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.types import Floats
from .._design import Layout, as_fitted_design, layout_of
from ..matrix import Matrix
from ..matrix._internal import Operator


class Inputs(NamedTuple):
    """The inputs are ``(X - centres) / scales``, and then a column of ones if there is a bias."""

    centres: Floats
    scales: Floats
    bias: bool
    layout: Layout | None
    names: NDArray[Any] | None

    @classmethod
    def measure(cls, matrix: Matrix, weights: Floats, bias: bool, standardize: bool) -> "Inputs":
        """Return the inputs for a training matrix, whose rows have weights that sum to 1."""
        means, variances = Operator(matrix).moments(weights)
        scales = np.sqrt(np.where(variances > 0, variances, 1)) if standardize else np.ones_like(variances)
        # Centring would put a bias in a network that is to have none.
        centres = means if standardize and bias else 0 * means
        return cls(centres, scales, bias, layout_of(matrix), matrix.feature_names)

    def transform(self, X: Any) -> Floats:
        """Check X against the training columns, and return its dense inputs."""
        matrix = as_fitted_design(X, self.layout, self.names)
        if matrix.shape[1] != len(self.scales):
            raise ValueError(f"X must have {len(self.scales)} columns, as in the fit, but has {matrix.shape[1]}")
        Operator(matrix).check_finite()
        inputs = (matrix.toarray() - self.centres) / self.scales
        return np.column_stack([inputs, np.ones(len(inputs))]) if self.bias else inputs

    def restore(self, directions: Floats) -> tuple[Floats, Floats]:
        """Turn columns of weights on the inputs into weights on the caller's columns, and biases."""
        weights = directions[: len(self.scales)] / self.scales[:, None]
        biases = directions[-1] - self.centres @ weights if self.bias else np.zeros(weights.shape[1])
        return weights, biases

    def absorb(self, weights: Floats, biases: Floats) -> Floats:
        """Turn weights on the caller's columns, and biases, into weights on the inputs. This undoes `restore`."""
        directions = weights * self.scales[:, None]
        return np.vstack([directions, biases + self.centres @ weights]) if self.bias else directions
