"""The matrix, which stores X once and a bit for each row and gate."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._core import checks
from ..._core.types import Floats, Indices, index_range, slices
from .._arrays import block_moments, whole_array
from .._columns import Columns
from .._scaling import Scaling
from .._structured import Structured, runs
from .sums import gated_sums

_BLOCK_ENTRIES = 2**20


def gate_patterns(X: Floats, gates: Floats) -> NDArray[np.uint8]:
    """A line for each gate u, with a bit (lowest first) for each row x where ``x . u >= 0``."""
    n, m = len(X), gates.shape[1]
    checks.fits_in_memory(f"a bit for each of {n} rows and {m} gates", 3 * m * n / 8, "use fewer gates")
    patterns = np.empty((m, (n + 7) // 8), np.uint8)
    for part in slices(m, _BLOCK_ENTRIES // max(n, 1)):
        patterns[part] = np.packbits(gates.T[part] @ X.T >= 0, 1, "little")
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
        self._inputs = np.asfortranarray(checks.floats("X", whole_array("X", X), (None, None)))
        n, d = self._inputs.shape
        self._patterns = gate_patterns(self._inputs, checks.floats("gates", whole_array("gates", gates), (d, None)))
        self._halves = 1 if checks.flag("gated", gated) else 2
        self.groups = index_range(self._halves * len(self._patterns)).repeat(d)
        self.shape = (n, len(self.groups))

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        half = gated_sums(self._patterns, self._inputs, np.asarray(V, np.float64))
        product = np.vstack([half, -half]) if self._halves == 2 else half
        return product if indices is None else product[indices]

    def _take(self, indices: Indices) -> Floats:
        groups, features = np.divmod(indices, max(self._inputs.shape[1], 1))
        negated, gates = np.divmod(groups, max(len(self._patterns), 1))
        masks = np.unpackbits(self._patterns[gates], 1, self.shape[0], "little")
        signs = masks.view(np.int8) * (1 - 2 * negated[:, None]).astype(np.int8)
        block = self._inputs.T[features]
        block *= signs
        return block.T

    def _lend(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        if scaling.cancels():
            for copied, run in runs(scaling.cancelling().astype(np.intp)):
                (super()._lend if copied else self._lend)(indices[run], scaling.take(run), store)
            return
        groups, features = np.divmod(indices, self._inputs.shape[1])
        negated, gates = np.divmod(groups, len(self._patterns))
        signs = 1.0 - 2 * negated
        store.add_gated(self._inputs, features, self._patterns, gates, signs * scaling.centres, signs * scaling.factors)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        powers = self._inputs, self._inputs**2
        means, squares = (gated_sums(self._patterns, power, weights[:, None])[:, 0] for power in powers)
        variances = squares - means**2
        cancelled = np.flatnonzero((variances <= 1e-4 * squares) & (squares > 0))
        for part, block in self._blocks(cancelled):
            means[cancelled[part]], variances[cancelled[part]] = block_moments(block, weights)
        return np.concatenate([means, -means][: self._halves]), np.tile(variances, self._halves)


def inputs_and_patterns(design: ConvexReLU) -> tuple[Floats, NDArray[np.uint8]]:
    """The design's own arrays, not copies: its inputs, and a line of packed bits for each gate."""
    return design._inputs, design._patterns
