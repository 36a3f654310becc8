"""A path of fitted networks, and one network of it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core import archives, checks
from .._core.types import Floats, Indices, slices
from .._design import Layout
from .._inputs import count_responses
from .._paths import Path, check_kind, finish, interpolation, warn_of_offset
from ..matrix._internal import ConvexReLU
from . import file as fit_file
from .curve import Validation
from .inputs import Inputs
from .plot import curve_and_widths

_BLOCK_ENTRIES = 2**20  # rows times hidden units that are evaluated at once
_BYTES_PER_PREDICTION = 16.0  # the linear predictor, and what is made of it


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


class HiddenUnits(NamedTuple):
    """The terms that are not zero in one solution. Each has weights, a gate, a sign and a response."""

    weights: Floats  # (inputs, width)
    gates: Indices
    signs: Floats
    responses: Indices

    @property
    def width(self) -> int:
        """The number of units."""
        return len(self.signs)


def hidden_units(path: Path, lam: float, gates: Floats) -> HiddenUnits:
    """Return the units at ``lam`` of a path that was fitted with these gates."""
    d, m = gates.shape
    K = count_responses(path)
    coef = (interpolation(path, lam) @ path.coef_sparse).tocoo()
    nonzero = coef.data != 0
    columns, responses = np.divmod(coef.col[nonzero].astype(np.intp), K)
    groups, inputs = np.divmod(columns, d)
    terms, units = np.unique(groups * K + responses, return_inverse=True)
    weights = np.zeros((d, len(terms)))
    weights[inputs, units] = coef.data[nonzero]
    unit_groups, unit_responses = np.divmod(terms, K)
    signs = np.where(unit_groups < m, 1.0, -1.0)  # the m groups that are added come before those that are subtracted
    return HiddenUnits(weights, unit_groups % m, signs, unit_responses)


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
        return np.array([self._units(lam).width for lam in self.lambdas], np.intp)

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
        hidden, hidden_bias = self._inputs.restore(units.weights / roots)
        output = (self._outputs(units).T * roots).T
        return Network(hidden, hidden_bias, output, intercept)

    def predict(
        self, X: Any, lam: ArrayLike | None = None, *, kind: str = "response", offset: ArrayLike | None = None
    ) -> NDArray[Any]:
        """Predict for the rows of X with the network, or with the gated units.

        The arguments and the result are those of `Path.predict`. On the training rows this equals
        ``path.predict(design(X))``; on others a neuron need not switch where its gate does.
        """
        path = self.path
        lambdas = self.lambdas if lam is None else lam
        check_kind(path, kind)
        inputs = self._inputs.transform(X)
        intercepts = interpolation(path, lambdas) @ path.intercept
        n = len(inputs)
        count, *responses = intercepts.shape
        shift = 0.0 if offset is None else checks.offset(offset, (n, *responses))[:, None]
        size = _BYTES_PER_PREDICTION * n * intercepts.size
        checks.fits_in_memory(f"predicting {n} rows at {count} lambdas", size, "pass one lam")
        warn_of_offset(path, X, offset)
        eta = np.zeros((n, count, *responses)) + intercepts + shift
        for place, value in enumerate(np.ravel(lambdas)):
            self._add_units(eta[:, place], inputs, self._units(value))
        return finish(path, eta, lam, kind)

    def plot(self, ax: Any = None) -> Any:
        """Draw the validation loss and the width against the decay, and return the Matplotlib axes.

        A fit that has no ``validation`` shows the share of the training deviance that it explains instead.
        """
        if self.validation is None:
            explained = self.path.deviance_explained
            return curve_and_widths(ax, self.lambdas, explained, self.widths, label="share of deviance explained")
        lambdas, loss, widths = self.validation
        return curve_and_widths(ax, lambdas, loss, widths, label="validation loss", chosen=lambdas[np.argmin(loss)])

    def save(self, file: archives.File) -> None:
        """Write this fit to a file, which `sparsekit.load` reads. Of a user's own family only the name is kept."""
        saved = fit_file.SavedNetworks(self.path, self.gates, self.gated, self._inputs, self.validation)
        arrays, metadata = fit_file.fields(saved)
        archives.write(file, "ConvexReLUFit", arrays, metadata)

    def __repr__(self) -> str:
        gated = ", gated" if self.gated else ""
        return f"<ConvexReLUFit: {self.gates.shape[1]} gates{gated}, {self.path!r}>"

    def _units(self, lam: float) -> HiddenUnits:
        return hidden_units(self.path, lam, self.gates)

    def _outputs(self, units: HiddenUnits) -> Floats:
        """Return the sign, or 0, with which each unit adds to each response, with shape (width,) or (width, K)."""
        if self.path.intercept.ndim == 1:
            return units.signs
        return np.eye(count_responses(self.path))[units.responses] * units.signs[:, None]

    def _add_units(self, eta: Floats, inputs: Floats, units: HiddenUnits) -> None:
        """Add what the units make of the inputs to a linear predictor, a block of rows at a time."""
        outputs = self._outputs(units)
        for rows in slices(len(inputs), _BLOCK_ENTRIES // (units.width + 1)):
            block = inputs[rows]
            hidden = block @ units.weights
            switches = block @ self.gates[:, units.gates] if self.gated else hidden
            hidden *= switches >= 0
            eta[rows] += hidden @ outputs


def with_columns(fit: ConvexReLUFit, layout: Layout | None, names: NDArray[Any] | None) -> ConvexReLUFit:
    """Turn a fit to encoded rows into one that encodes a table with these columns itself."""
    return replace(fit, _inputs=fit._inputs._replace(layout=layout, names=names))


def read_convex_relu_fit(archive: archives.Archive) -> ConvexReLUFit:
    """Return the fit that `ConvexReLUFit.save` wrote."""
    return ConvexReLUFit(*fit_file.read(archive))
