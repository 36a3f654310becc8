"""An orthonormal basis for each group's centred columns, for ``standardize="groups"``."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._core.groups import Groups
from ..._core.threads import interruptibly
from ..._core.types import Floats, Indices, Mask, slices
from ...matrix._internal import WIDE_FACTOR, Operator, Recombined, are_disjoint

_BATCH_ENTRIES = 2**22
_SLOW_ORDER = 1000  # from here eigenvectors take seconds, during which Ctrl-C must answer
_MODEST_MEAN = 30  # over its spread: a larger mean costs too many digits if it is subtracted after a product
_ORTHOGONAL = 1e-10  # the correlations of a column with the rest of its group that are only rounding
_NEGLIGIBLE = 1e-12  # an eigenvalue of a group's correlations, over the largest, that is only rounding


class Basis(NamedTuple):
    """The solver sees the columns ``X @ forward``. A group of rank r spans only r dimensions with them.

    ``forward`` turns their coefficients into X's, and ``backward`` does the reverse.
    """

    original: Operator
    deviations: Floats  # of its columns
    forward: Any
    backward: Any
    ranks: Indices
    means: Floats  # of the new columns
    variances: Floats
    factors: Indices  # the groups that are wide factors, and
    levels: Indices  # their columns, which are only scaled

    def view(self) -> Operator:
        only_scaled = np.zeros(len(self.means), bool)
        only_scaled[self.levels] = True
        return Operator(Recombined(self.original.matrix, self.forward, only_scaled))


def convert(coefs: Any, matrix: Any) -> Any:
    """Apply a `Basis` matrix to each response in each row of a path's coefficients."""
    result = sp.csr_array(coefs @ sp.kron(matrix.T, sp.identity(coefs.shape[1] // matrix.shape[0]), format="csr"))
    result.eliminate_zeros()
    result.sort_indices()
    return result


def needs_basis(groups: Groups, means: Floats, variances: Floats, centred: bool) -> bool:
    """Return whether orthonormal groups differ from standardised columns, which leave a constant column as it is."""
    if groups.sizes.max() > 1:
        return True
    return not centred and bool(means[variances == 0].any())


def find_basis(
    X: Operator, groups: Groups, weights: Floats, means: Floats, variances: Floats, centred: bool, convex: bool
) -> Basis:
    """Return a basis for each group that is not excluded. ``weights`` sum to 1, and give the columns' moments.

    Without an intercept, when the columns are not ``centred``, a group that spans the constant keeps it. If the penalty
    is not ``convex``, the solver must keep the fits of the wide factors centred.
    """
    deviations = np.sqrt(variances)
    ranks = groups.sizes.copy()
    new_variances = np.zeros(len(means))
    included = groups.group_weights < np.inf

    # A wide factor is only scaled, and no matrix over its levels is ever formed.
    norms = np.hypot(means, deviations)
    factors = _wide_factors(X, groups, included, means, norms)
    groups.check_widths(True, factors)
    levels = groups.columns(factors)
    scales = _inverse(norms[levels])
    entries = [(levels, levels, scales, norms[levels])]  # old column, new column, forward and backward value
    ranks[factors] = groups.totals(np.sign(norms))[factors] - int(centred)
    new_variances[levels] = (scales * deviations[levels]) ** 2
    included[factors] = False

    for members, columns in _batches(groups, np.flatnonzero(included), X.shape[0]):
        covariances = _covariances(X, columns, weights, means[columns], deviations[columns])
        bases, only_scaled = _narrow_bases(covariances, means[columns], centred, convex)
        ranks[members] = bases.ranks
        scaled_variances = (bases.forward.diagonal(0, 1, 2) * deviations[columns]) ** 2
        new_variances[columns] = np.where(only_scaled[:, None], scaled_variances, (bases.forward != 0).any(axis=1))
        stored = np.nonzero((bases.forward != 0) | (bases.backward != 0))
        group, old, new = stored
        entries.append((columns[group, old], columns[group, new], bases.forward[stored], bases.backward[stored]))
    old, new, *values = map(np.concatenate, zip(*entries, strict=True))
    forward, backward = (sp.csc_array((part, (old, new)), (len(means),) * 2) for part in values)
    return Basis(X, deviations, forward, backward.T, ranks, forward.T @ means, new_variances, factors, levels)


class _Bases(NamedTuple):
    """For some groups of size d: their transforms, of shape (groups, d, d), and their ranks.

    ``backward`` holds the transposes of the left inverses of ``forward``.
    """

    forward: Floats
    backward: Floats
    ranks: Indices

    def take(self, places: Mask) -> "_Bases":
        """Return those of the groups at these places."""
        return _Bases(self.forward[places], self.backward[places], self.ranks[places])

    def put(self, places: Mask | Indices, other: "_Bases") -> None:
        """Overwrite the groups at these places."""
        for own, given in zip(self, other, strict=True):
            own[places] = given


def _narrow_bases(covariances: Floats, centres: Floats, centred: bool, convex: bool) -> tuple[_Bases, Mask]:
    """Return the bases of some groups of one size, and which of the groups were only scaled."""
    moments = covariances + centres[:, :, None] * centres[:, None]
    # A factor's indicators need only scaling, so they stay sparse. That leaves one direction that the loss cannot see,
    # and only a convex penalty is sure to keep it out of the norm.
    only_scaled = _is_factor(moments, centres) & (convex or not centred)
    bases = _Bases(np.empty_like(moments), np.empty_like(moments), np.empty(len(moments), np.intp))
    bases.put(only_scaled, _scale(moments[only_scaled]))
    bases.put(~only_scaled, _whiten(covariances[~only_scaled]))
    if centred:
        bases.ranks[only_scaled] -= 1
        return bases, only_scaled
    deficient = np.flatnonzero(~only_scaled & (bases.ranks < centres.shape[1]))
    uncentred = _whiten(moments[deficient])
    spans_constant = uncentred.ranks > bases.ranks[deficient]
    bases.put(deficient[spans_constant], uncentred.take(spans_constant))
    return bases, only_scaled


def _wide_factors(X: Operator, groups: Groups, included: Mask, means: Floats, norms: Floats) -> Indices:
    """Return the wide groups that `_is_factor` would accept, without forming a matrix over their columns."""
    wide = included & (groups.sizes > WIDE_FACTOR)
    for group in np.flatnonzero(wide):
        columns = groups.columns(np.array([group]))
        shares = (means[columns] * _inverse(norms[columns])) ** 2
        spans = abs(shares.sum() - 1) < _NEGLIGIBLE and np.count_nonzero(shares) > 1
        wide[group] = spans and are_disjoint(X, columns, may_shift=False)
    return np.flatnonzero(wide)


def _batches(groups: Groups, chosen: Indices, n: int) -> Iterator[tuple[Indices, Indices]]:
    """Yield some groups of one size at a time, with a row of columns for each."""
    for size in np.unique(groups.sizes[chosen]):
        alike = chosen[groups.sizes[chosen] == size]
        for part in slices(len(alike), _BATCH_ENTRIES // (size * max(n, size)) if size > 1 else len(alike)):
            yield alike[part], groups.columns(alike[part]).reshape(-1, size)


def _covariances(X: Operator, columns: Indices, weights: Floats, centres: Floats, spreads: Floats) -> Floats:
    """Return the covariance matrix of each row of ``columns``. Those of a constant column are exactly zero."""
    count, size = columns.shape
    if size == 1:
        return spreads[:, :, None] ** 2
    blocks = [block for _, block in X.blocks(columns.ravel())]
    varies = (spreads > 0)[:, :, None] & (spreads > 0)[:, None]
    if all(map(sp.issparse, blocks)) and (np.abs(centres) <= _MODEST_MEAN * spreads)[spreads > 0].all():
        entries = sp.hstack(blocks).tocoo()
        # Each group gets rows of its own, so that the product has nothing between groups.
        rows = np.unique(entries.col.astype(np.intp) // size * len(weights) + entries.row, return_inverse=True)[1]
        values = entries.data * np.sqrt(weights)[entries.row]
        apart = sp.csr_array((values, (rows, entries.col)), (max(len(rows), 1), columns.size))
        product = (apart.T @ apart).tocoo()
        moments = np.zeros((columns.size, size))
        moments[product.row, product.col % size] = product.data
        return (moments.reshape(count, size, size) - centres[:, :, None] * centres[:, None]) * varies
    table = np.vstack([(block.toarray() if sp.issparse(block) else block).T for block in blocks], dtype=np.float64)
    table = np.ascontiguousarray(table).reshape(count, size, -1)
    table -= centres[:, :, None]
    table *= np.sqrt(weights)
    return table @ table.transpose(0, 2, 1) * varies


def _is_factor(moments: Floats, centres: Floats) -> Mask:
    """Return whether each group's columns are orthogonal before they are centred, and span the constant."""
    inverse = _inverse(np.sqrt(moments.diagonal(0, 1, 2)))
    overlaps = np.abs(moments * inverse[:, :, None] * inverse[:, None]).sum(axis=2).max(axis=1)
    spans = np.abs(((centres * inverse) ** 2).sum(axis=1) - 1) < _NEGLIGIBLE
    return (overlaps < 1 + _ORTHOGONAL) & spans & ((inverse > 0).sum(axis=1) > 1)


def _scale(moments: Floats) -> _Bases:
    """Return the diagonal transforms that give each column a root mean square of 1."""
    norms = np.sqrt(moments.diagonal(0, 1, 2))
    identity = np.eye(moments.shape[1])
    return _Bases(identity * _inverse(norms)[:, None], identity * norms[:, None], (norms > 0).sum(axis=1))


def _whiten(covariances: Floats) -> _Bases:
    """Return, for each matrix C, a transform T for which T'CT is an identity padded with zeros."""
    spreads = np.sqrt(covariances.diagonal(0, 1, 2))[:, :, None]
    inverse = _inverse(spreads)
    values, vectors = _decompose(covariances * inverse * inverse.transpose(0, 2, 1))
    roots = np.sqrt(np.where(values > _NEGLIGIBLE * values[:, -1:], values, 0))[:, None]
    return _Bases(inverse * vectors * _inverse(roots), spreads * vectors * roots, (roots[:, 0] > 0).sum(axis=1))


def _decompose(matrices: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues and eigenvectors of symmetric matrices, in a way that Ctrl-C can stop."""
    if matrices.shape[1] < _SLOW_ORDER:
        return np.linalg.eigh(matrices)
    outcomes: list[Any] = []

    def attempt() -> None:
        try:
            outcomes.append(np.linalg.eigh(matrices))
        except Exception as error:  # it is raised again in the caller's thread
            outcomes.append(error)

    interruptibly(attempt)
    if isinstance(outcomes[0], Exception):
        raise outcomes[0]
    values, vectors = outcomes[0]
    return values, vectors


def _inverse(values: Floats) -> Floats:
    return 1 / np.where(values > 0, values, np.inf)
