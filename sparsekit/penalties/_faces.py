"""The directions in which a solution can move without meeting a kink or a bound, and the penalty's Hessian in them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core.types import Floats, Indices, index_range
from ..constraints._internal import Binding
from ..matrix._internal import Scaling
from ._base import Terms
from ._compiled import term_curvatures

_ROUNDING = 1e-12  # two curvatures or shares that differ by less, relatively, are the same; chosen by hand


class Face(NamedTuple):
    """The moves that are open to one solution, in coordinates that are listed term by term.

    In a term with the unit direction d, the penalty's Hessian is ``along * d d' + across * (I - d d')``.

    Attributes
    ----------
    active
        The coefficients that may move.
    span
        A sparse matrix of orthonormal moves, with a row for each active coefficient and a column for each coordinate.
        It is None if no constraint binds, and the coordinates are then the active coefficients themselves.
    sizes, along, across
        For each term, its number of coordinates and its two curvatures. These are equal if it has one coordinate.
    direction
        For each coordinate, its entry of its term's d. It is not used where the two curvatures are equal.
    """

    active: Indices
    span: Any
    sizes: Indices
    along: Floats
    across: Floats
    direction: Floats

    def radial(self) -> Any:
        """Return the directions of the terms whose two curvatures differ, as the columns of a sparse matrix."""
        count = len(self.direction)
        starts = np.append(0, self.sizes.cumsum())
        directions = sp.csc_array((self.direction, index_range(count), starts), shape=(count, len(self.sizes)))
        return directions[:, self.along != self.across]

    def radial_curvatures(self) -> Floats:
        """Return the curvature of an extra coefficient for each `radial` direction.

        The inverse of a term's Hessian is ``I / across + d d' / e``, where e is this curvature. So the term acts like a
        ridge penalty of ``across`` on each of its coordinates, together with one more coefficient that moves along d.
        """
        differ = self.along != self.across
        along = self.along[differ]
        across = self.across[differ]
        return along * across / (across - along)


class Faces:
    """The faces of some solutions. Each begins with ``n_intercepts`` coefficients that nothing penalises.

    ``values`` has a row for each lambda. After the intercepts it holds the ``coefficients``, whole term by whole term,
    as the solver does.
    """

    def __init__(
        self,
        penalty: Terms,
        scaling: Scaling,
        coefficients: Indices,
        lambdas: Floats,
        values: Floats,
        n_intercepts: int,
    ) -> None:
        owners = penalty.groups.terms_of(coefficients)
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        terms = owners[starts]
        sizes = np.diff(starts, append=len(owners))
        norms = np.sqrt(np.add.reduceat(values[:, n_intercepts:] ** 2, starts, axis=1))
        weights = penalty.groups.weights[terms]
        curvatures = term_curvatures(penalty.regularizer(scaling), terms, sizes, weights, lambdas, norms)

        # Each intercept is treated as a term of its own, which is always active and has no curvature.
        ones = np.ones((len(lambdas), n_intercepts))
        self._values = values
        self._norms = np.hstack([ones, norms])
        self._starts = np.append(index_range(n_intercepts), n_intercepts + starts)
        self._sizes = np.append(np.ones(n_intercepts, np.intp), sizes)
        self.is_active = (self._values != 0) & (self._norms > 0).repeat(self._sizes, axis=1)
        self.is_active[:, :n_intercepts] = True
        self._counts = np.add.reduceat(self.is_active, self._starts, axis=1, dtype=np.intp)
        self._along = np.hstack([np.zeros_like(ones), curvatures[:, :, 0]])
        self._across = np.hstack([np.zeros_like(ones), curvatures[:, :, 1]])
        np.copyto(self._across, self._along, where=self._counts == 1)

        self._binding = None
        if penalty.constraints is not None and penalty.constraints.counts[terms].any():
            units = scaling.units[coefficients // penalty.groups.K]
            self._binding = Binding(penalty.constraints, terms, sizes, units, n_intercepts)

    def __getitem__(self, row: int) -> Face:
        """Return the face of the solution in this row of ``values``."""
        active = self.is_active[row].nonzero()[0]
        terms = self._counts[row].nonzero()[0]
        sizes = self._counts[row][terms]
        direction = self._values[row][active] / self._norms[row][terms].repeat(sizes)
        face = Face(active, None, sizes, self._along[row][terms], self._across[row][terms], direction)
        if self._binding is None:
            return face
        span = self._binding.moves(self._values[row], active)
        return face if span is None else _confined(face, span)

    def ridge_scales(self) -> Floats | None:
        """Return each solution's curvatures over the first's, if the faces are of a ridge and differ only in that."""
        is_ridge = self._binding is None and (self._along == self._across).all() and (self._along >= 0).all()
        if not is_ridge or not self._along[0].any():
            return None
        if not (self.is_active == self.is_active[0]).all():
            return None
        scales = self._along.sum(axis=1) / self._along[0].sum()
        are_proportional = np.allclose(self._along, np.outer(scales, self._along[0]), rtol=_ROUNDING, atol=0)
        return scales if are_proportional else None

    def ridge_curvatures(self, rows: Indices) -> Floats:
        """Return ``across`` for every coefficient of some solutions. It means nothing where they are not active."""
        return self._across[rows].repeat(self._sizes, axis=1)


def _confined(face: Face, span: Any) -> Face:
    """Return the part of a face that lies in a span, whose columns are in the order of their terms."""
    term_of_coefficient = index_range(len(face.sizes)).repeat(face.sizes)
    term_of_move = term_of_coefficient[span.indices[span.indptr[:-1]]]
    terms, places, sizes = np.unique(term_of_move, return_inverse=True, return_counts=True)
    direction = span.T @ face.direction
    kept = np.bincount(places, direction**2, len(terms))  # the share of each direction that the bounds allow
    along = face.along[terms]
    across = face.across[terms]
    lost = np.where(kept < 1 - _ROUNDING, 1 - kept, 0)
    along = np.where(kept > 0, along + lost * (across - along), across)
    direction /= np.sqrt(np.where(kept > 0, kept, 1))[places]
    return Face(face.active, span, sizes, along, np.where(sizes > 1, across, along), direction)
