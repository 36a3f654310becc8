"""A path of fitted networks, and one network of it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core import archives, checks
from .._core.types import Floats, Indices, slices
from .._design import Layout
from .._paths.path import Path
from .._paths.prediction import check_kind, from_link, interpolation, warn_of_offset
from ..matrix._relu import ConvexReLU
from . import file as fit_file
from .curve import Validation
from .inputs import Inputs
from .plot import curve_and_widths

_BLOCK_ENTRIES = 2**20


class Network(NamedTuple):
    """The linear predictor is ``relu(X @ hidden + hidden_bias) @ output + output_bias``, in the caller's units.

    Attributes
    ----------
    hidden : ndarray of shape (d, width)
    hidden_bias : ndarray of shape (width,)
    output : ndarray of shape (width,) or (width, K)
    output_bias : float or ndarray of shape (K,)
    """

    hidden: Floats
    hidden_bias: Floats
    output: Floats
    output_bias: Any

    @property
    def width(self) -> int:
        """The number of hidden neurons."""
        return len(self.hidden_bias)


class Units(NamedTuple):
    """The groups that are not zero in one solution."""

    weights: Floats  # (inputs, units)
    gates: Indices
    signs: Floats
    responses: Indices


def units_of(path: Path, lam: float, d: int, m: int) -> Units:
    """The units at ``lam``, of a path with m gates on d inputs."""
    row, K = (interpolation(path, lam) @ path.coef_sparse).tocoo(), path.intercept[0].size
    columns, responses = np.divmod(row.col[row.data != 0].astype(np.intp), K)
    terms, places = np.unique(columns // d * K + responses, return_inverse=True)
    weights = np.zeros((d, len(terms)))
    weights[columns % d, places] = row.data[row.data != 0]
    return Units(weights, terms // K % m, np.where(terms // K < m, 1.0, -1.0), terms % K)


@dataclass(eq=False, repr=False)
class ConvexReLUFit:
    """Networks at L strengths of weight decay, as `convex_relu` returns them.

    Attributes
    ----------
    path : Path
        The certified fit of `design`. Its groups are the m vectors v, and then, unless gated, the m vectors w.
        Its ``multipliers`` are those of the groups that are not zero.
    gates : ndarray of shape (d, m), or (d + 1, m) with a bias
        They act on the inputs after any standardisation, as ``path.coef`` does.
    gated : bool
    validation : Validation or None
        If an estimator chose the decay, the curve on which it did: ``lambdas``, ``loss`` and ``widths``.
    """

    path: Path
    gates: Floats
    gated: bool
    _inputs: Inputs
    validation: Validation | None = None

    @property
    def lambdas(self) -> Floats:
        """The strengths of weight decay, in decreasing order."""
        return self.path.lambdas

    @property
    def widths(self) -> Indices:
        """The number of hidden units at each lambda."""
        return np.array([len(self._units(lam).signs) for lam in self.lambdas], np.intp)

    def design(self, X: Any) -> ConvexReLU:
        """Return the matrix that ``path`` multiplies, for the rows of X."""
        return ConvexReLU(self._inputs.transform(X), self.gates, gated=self.gated)

    def network(self, lam: float) -> Network:
        """Return the ordinary ReLU network at ``lam``, whose output is ``predict(X, lam, kind="link")``.

        On the standardised inputs each neuron's incoming and outgoing weights have equal norms, so that half their
        sum of squares is the penalty of the convex fit.
        """
        if self.gated:
            raise ValueError(
                "a gated fit is not a ReLU network, because its units switch on their gates and not on their own "
                "weights: use predict, or fit with gated=False"
            )
        units = self._units(checks.number("lam", lam))
        roots = np.sqrt(np.linalg.norm(units.weights, axis=0))
        intercept = (interpolation(self.path, lam) @ self.path.intercept)[0]
        return Network(*self._inputs.restore(units.weights / roots), (self._outputs(units).T * roots).T, intercept)

    def predict(
        self, X: Any, lam: ArrayLike | None = None, *, kind: str = "response", offset: ArrayLike | None = None
    ) -> NDArray[Any]:
        """Predict for the rows of X with the network, or with the gated units.

        The arguments and the result are those of `Path.predict`. On the training rows this equals
        ``path.predict(design(X))``; on others a neuron need not switch where its gate does.
        """
        path, lambdas = self.path, self.lambdas if lam is None else lam
        check_kind(path, kind)
        inputs, intercepts = self._inputs.transform(X), interpolation(path, lambdas) @ path.intercept
        n, (count, *tail) = len(inputs), intercepts.shape
        shift = 0.0 if offset is None else checks.offset(offset, (n, *tail))[:, None]
        checks.fits_in_memory(f"predicting {n} rows at {count} lambdas", 16.0 * n * intercepts.size, "pass one lam")
        warn_of_offset(path, X, offset)
        eta = np.zeros((n, count, *tail)) + intercepts + shift
        for place, value in enumerate(np.ravel(lambdas)):
            units = self._units(value)
            outputs = self._outputs(units)
            for rows in slices(n, _BLOCK_ENTRIES // (len(outputs) + 1)):
                block = inputs[rows]
                hidden = block @ units.weights
                hidden *= (block @ self.gates[:, units.gates] if self.gated else hidden) >= 0
                eta[rows, place] += hidden @ outputs
        return from_link(path, eta[:, 0] if np.ndim(lambdas) == 0 else eta, kind)

    def plot(self, ax: Any = None) -> Any:
        """Draw the validation loss and the width against the decay, and return the Matplotlib axes.

        A fit that has no ``validation`` shows the share of the training deviance that it explains instead.
        """
        if self.validation is None:
            explained = self.path.deviance_explained
            return curve_and_widths(ax, self.lambdas, explained, "share of deviance explained", self.widths, None)
        lambdas, loss, widths = self.validation
        return curve_and_widths(ax, lambdas, loss, "validation loss", widths, lambdas[np.argmin(loss)])

    def save(self, file: archives.File) -> None:
        """Write this fit to a file, which `sparsekit.load` reads. Of a user's own family only the name is kept."""
        archives.write(file, "ConvexReLUFit", *fit_file.fields(self, self._inputs))

    def __repr__(self) -> str:
        return f"<ConvexReLUFit: {self.gates.shape[1]} gates{', gated' * self.gated}, {self.path!r}>"

    def _units(self, lam: float) -> Units:
        return units_of(self.path, lam, *self.gates.shape)

    def _outputs(self, units: Units) -> Floats:
        """The sign with which each unit adds to each response."""
        tail = self.path.intercept.shape[1:]
        return np.eye(tail[0])[units.responses] * units.signs[:, None] if tail else units.signs


def reading(fit: ConvexReLUFit, layout: Layout | None, names: NDArray[Any] | None) -> ConvexReLUFit:
    """A fit to encoded rows, as one that encodes them itself."""
    return replace(fit, _inputs=fit._inputs._replace(layout=layout, names=names))


def read_convex_relu_fit(archive: archives.Archive) -> ConvexReLUFit:
    return ConvexReLUFit(**fit_file.read(archive))
