"""The directions in which a solution can move without meeting a kink or a bound, and the penalty's Hessian in them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core.types import Floats, Indices, index_range
from ..matrix._scaling import Scaling
from ._base import Terms
from ._compiled import term_curvatures


class Face(NamedTuple):
    """An orthonormal basis for the moves of the ``active`` coefficients, in which the penalty's Hessian is diagonal.

    The basis is ``span @ (I - mirrors @ mirrors.T)``. Both are sparse, and None where they would change nothing.
    """

    active: Indices
    span: Any
    mirrors: Any
    curvatures: Floats

    def turn(self, rows: Floats) -> Floats:
        """From a row for each active coefficient to a row for each vector of the basis."""
        rows = rows if self.span is None else self.span.T @ rows
        return rows if self.mirrors is None else rows - self.mirrors @ (self.mirrors.T @ rows)


def faces(penalty: Terms, scaling: Scaling, coefficients: Indices, lambdas: Floats, values: Floats) -> Iterator[Face]:
    """One for each row of ``values``, which holds these coefficients, whole term by whole term, as the solver does."""
    owners = penalty.groups.terms_of(coefficients)
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    terms, sizes = owners[starts], np.diff(starts, append=len(owners))
    places, units = index_range(len(terms)).repeat(sizes), scaling.units[coefficients // penalty.groups.K]
    norms = np.sqrt([np.bincount(places, x * x, len(terms)) for x in values])
    weights, constraints = penalty.groups.weights[terms], penalty.constraints
    table = term_curvatures(penalty.regularizer(scaling), terms, sizes, weights, lambdas, norms)
    for x, norm, curvatures in zip(values, norms, table, strict=True):
        bounded = np.zeros(len(terms), bool) if constraints is None else (constraints.counts[terms] > 0) & (norm > 0)
        active = np.flatnonzero((norm[places] > 0) & (x != 0))
        span, owner, direction = None, places[active], x[active] / norm[places[active]]
        if constraints is not None and bounded.any():
            normals = {}
            for place in np.flatnonzero(bounded).tolist():
                own = slice(starts[place], starts[place] + sizes[place])
                if len(rows := constraints.binding(terms[place], x[own] * units[own])):
                    normals[place] = (rows * units[own])[:, active[owner == place] - own.start]
            if normals:
                span, owner = _span(owner, normals)
                direction = span.T @ direction
        yield Face(active, span, *_diagonalise(owner, direction, *curvatures.T))


def _span(owner: Indices, normals: dict[int, Floats]) -> tuple[Any, Indices]:
    """Orthonormal columns at right angles to some terms' normals, and the term of each."""
    from scipy.linalg import null_space

    terms, sizes = np.unique(owner, return_counts=True)
    blocks = []
    for term, size in zip(terms.tolist(), sizes.tolist(), strict=True):
        if term not in normals:
            blocks.append(np.eye(size))
            continue
        lengths = np.linalg.norm(normals[term], axis=1, keepdims=True)
        unit = normals[term] / np.where(lengths > 0, lengths, 1)
        blocks.append(null_space(np.linalg.qr(unit, mode="r"), 1e-10))
    span = sp.csr_array(sp.block_diag(blocks))
    span.eliminate_zeros()
    return span, terms.repeat([block.shape[1] for block in blocks])


def _diagonalise(owner: Indices, direction: Floats, along: Floats, across: Floats) -> tuple[Any, Floats]:
    """The Householder reflections that take each term's direction to its first axis, and the curvatures after them."""
    first = np.flatnonzero(np.diff(owner, prepend=-1))
    terms, sizes = owner[first], np.diff(first, append=len(owner))
    places = index_range(len(terms)).repeat(sizes)
    squares = np.bincount(places, direction**2, len(terms))
    lost = np.where(squares < 1 - 1e-12, 1 - squares, 0)  # the share of the direction that a bound forbids
    curvatures = across[owner]
    curvatures[first] = along[terms] + lost * (across - along)[terms]
    turned = (sizes > 1) & (squares > 0) & (along != across)[terms]
    if not turned.any():
        return None, curvatures
    normal = direction.copy()
    normal[first] += np.copysign(np.sqrt(squares), normal[first])
    normal *= np.sqrt(2 * turned / np.where(turned, np.bincount(places, normal**2), 1))[places]
    return sp.csr_array((normal, places, index_range(len(owner) + 1))), curvatures
