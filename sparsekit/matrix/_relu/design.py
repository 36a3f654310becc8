"""The matrix, which stores X once and a bit for each row and gate."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._core import checks
from ..._core.types import Floats, Indices, index_range, slices
from .._arrays import block_moments
from .._base import runs
from .._columns import Columns
from .._scaling import Scaling
from .._structured import Structured
from .sums import gated_sums

# These were chosen by hand.
_BLOCK_ENTRIES = 2**20  # products of a row with a gate that are held at one time
_CANCELLED_SHARE = 1e-4  # a variance below this share of the mean square has lost digits, and is found again


def gate_patterns(X: Floats, gates: Floats) -> NDArray[np.uint8]:
    """Return a row of bytes for each gate u, with a bit (lowest first) that is set for each row x where x . u >= 0."""
    n = len(X)
    m = gates.shape[1]
    checks.fits_in_memory(f"a bit for each of {n} rows and {m} gates", 3 * m * n / 8, "use fewer gates")
    patterns = np.empty((m, (n + 7) // 8), np.uint8)
    for part in slices(m, _BLOCK_ENTRIES // max(n, 1)):
        patterns[part] = np.packbits(gates.T[part] @ X.T >= 0, axis=1, bitorder="little")
    return patterns


class ConvexReLU(Structured):
    """``[D_1 X .. D_m X, -D_1 X .. -D_m X]``, where ``D_i = diag(X u_i >= 0)`` for the gates ``u_i``.

    It stores X once, and one bit for each row and gate. Each block ``D_i X`` is a group.

    Parameters
    ----------
    X : array_like of shape (n, d)
    gates : array_like of shape (d, m)
    gated : bool
        Leave out the negated half, which adds nothing to a fit without the cone constraints.
    """

    _batch = 4  # a pass costs in proportion to its residuals, and a shorter look ahead fetches fewer groups

    def __init__(self, X: ArrayLike, gates: ArrayLike, *, gated: bool = False) -> None:
        self._inputs = np.asfortranarray(checks.floats("X", checks.real_array("X", X), (None, None)))
        n, d = self._inputs.shape
        self._patterns = gate_patterns(
            self._inputs, checks.floats("gates", checks.real_array("gates", gates), (d, None))
        )
        self._halves = 1 if checks.flag("gated", gated) else 2
        self.groups = index_range(self._halves * len(self._patterns)).repeat(d)
        self.shape = (n, len(self.groups))

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        half = gated_sums(self._patterns, self._inputs, np.asarray(V, np.float64))
        product = np.vstack([half, -half]) if self._halves == 2 else half
        return product if indices is None else product[indices]

    def _locate(self, indices: Indices) -> tuple[Indices, Indices, Indices]:
        """Return the feature, the gate and the sign of each of these columns."""
        groups, features = np.divmod(indices, max(self._inputs.shape[1], 1))
        halves, gates = np.divmod(groups, max(len(self._patterns), 1))
        return features, gates, np.where(halves == 0, 1, -1)

    def _take(self, indices: Indices) -> Floats:
        features, gates, signs = self._locate(indices)
        masks = np.unpackbits(self._patterns[gates], axis=1, count=self.shape[0], bitorder="little")
        block = self._inputs.T[features]
        block *= masks.view(np.int8) * signs[:, None].astype(np.int8)
        return block.T

    def _add_columns(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        if not scaling.cancels():
            self._add_gated_columns(indices, scaling, store)
            return
        for cancels, run in runs(scaling.cancelling().astype(np.intp)):
            if cancels:
                super()._add_columns(indices[run], scaling.take(run), store)
            else:
                self._add_gated_columns(indices[run], scaling.take(run), store)

    def _add_gated_columns(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        """Let a working set point into the inputs and the patterns. A column's sign moves into its scaling."""
        features, gates, signs = self._locate(indices)
        store.add_gated(self._inputs, features, self._patterns, gates, signs * scaling.centres, signs * scaling.factors)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        means = gated_sums(self._patterns, self._inputs, weights[:, None])[:, 0]
        squares = gated_sums(self._patterns, self._inputs**2, weights[:, None])[:, 0]
        variances = squares - means**2
        cancelled = np.flatnonzero((variances <= _CANCELLED_SHARE * squares) & (squares > 0))
        for part, block in self._blocks(cancelled):
            means[cancelled[part]], variances[cancelled[part]] = block_moments(block, weights)
        if self._halves == 1:
            return means, variances
        return np.concatenate([means, -means]), np.tile(variances, 2)


def inputs_and_patterns(design: ConvexReLU) -> tuple[Floats, NDArray[np.uint8]]:
    """Return the design's own inputs and `gate_patterns`, and not copies of them."""
    return design._inputs, design._patterns
