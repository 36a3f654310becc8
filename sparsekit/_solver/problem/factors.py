"""Groups whose columns share no row, as the levels of a factor do.

Such a group is not centred, because that would fill its Hessian, which is diagonal and so needs no eigenvectors.
"""

import numpy as np

from ..._core.types import Floats, Indices, Mask
from ...matrix._internal import WIDE_FACTOR, Columns, Operator, Scaling, are_disjoint
from ...penalties._internal import Terms
from ..costs.passes import WIDEST_UNCHECKED


def find_wide_factors(matrix: Operator, terms: Terms, is_centred: bool) -> Mask:
    """Return which groups are factors that must be known before they are fetched.

    They are those that would otherwise be refused as too wide, and wide ones with constraints, which even at zero are
    not scored through a polyhedron.
    """
    groups = terms.groups
    counts = groups.sizes * (groups.K // groups.split)
    found = counts > WIDEST_UNCHECKED
    if terms.constraints is not None:
        found |= constrained_groups(terms) & (counts > WIDE_FACTOR)
        found &= ~terms.constraints.general
    found &= (groups.sizes > 1) & (groups.group_weights < np.inf)
    for group in np.flatnonzero(found):
        found[group] = are_disjoint(matrix, groups.columns(np.array([group])), is_centred)
    return found


def constrained_groups(terms: Terms) -> Mask:
    """Return which groups have constraints."""
    if terms.constraints is None:
        return np.zeros(len(terms.groups.sizes), bool)
    return terms.constraints.counts[:: terms.groups.split] > 0


def without_centres(scaling: Scaling, columns: Indices) -> Scaling:
    """Return a scaling in which these columns are not centred, except for any that are constant."""
    centres = scaling.centres.copy()
    centres[columns[scaling.factors[columns] != 0]] = 0
    return scaling._replace(centres=centres)


def uncentre_stored(store: Columns, first: int, columns: Indices, factors: Floats, centres: Floats) -> None:
    """Stop centring some columns of X, which are in the store from ``first`` on, and update their ``centres``.

    A constant column keeps its centre, and any shift that a view of a matrix added becomes one.
    """
    varies = factors[columns] != 0
    shifts = store.uncentre(first, len(columns))[varies]
    changed = columns[varies]
    centres[changed] = (centres[changed] * factors[changed] - shifts) / factors[changed]
