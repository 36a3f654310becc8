"""The partition of the columns into groups, and the groups' penalty weights."""

import numbers
from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import checks
from .labels import by_label, encode_labels
from .types import Floats, Indices, index_range

_WIDEST = 30_000  # beyond it the size of LAPACK's workspace overflows 32 bits
# These are generous guesses at the bytes that a fit holds.
_BYTES_A_COLUMN = 100.0
_BYTES_A_COEFFICIENT = 24.0
_BYTES_A_HESSIAN_ENTRY = 32.0  # the matrix, its eigenvectors and LAPACK's workspace
_NARROWER = (
    "use smaller groups. A factor has no limit if it is categorical or sparse, has no Linear constraint and, with "
    'standardize="groups", has a column for every level'
)


def ranges(starts: Indices, sizes: Indices) -> Indices:
    """Return the concatenation of ``range(start, start + size)`` over the starts and sizes."""
    ends = sizes.cumsum()
    total = ends[-1] if len(ends) else 0
    shifts = starts - ends + sizes  # from a place in the result to the number that belongs there
    return index_range(total) + shifts.repeat(sizes)


class Groups:
    """The groups of p columns, in the sorted order of their labels.

    The penalty acts on *terms*. With K responses that are not grouped, term ``g * K + k`` is group g for response
    k; otherwise a term is a group.

    Parameters
    ----------
    groups
        The caller's argument: a label for each column, a number of adjacent columns, or None for single columns.
    weights
        The weights in the caller's ``penalty``: one for each group, some by label, or None for the defaults.
    """

    labels: NDArray[Any]
    order: Indices | None  # the columns, group by group; None if that is their own order
    starts: Indices  # where each group begins in that order, and then p
    sizes: Indices
    K: int
    split: int  # the number of terms in a group, which is 1 or K
    weights: Floats  # one for each term

    def __init__(self, groups: Any, weights: Any, p: int, K: int, grouped: bool) -> None:
        n_bytes = p * (_BYTES_A_COLUMN + _BYTES_A_COEFFICIENT * K)
        checks.fits_in_memory(f"a model with {p} x {K} coefficients", n_bytes, "use fewer columns")
        if isinstance(groups, str):
            raise TypeError(
                f"groups must have a label for each column, or map names to labels, but is the text {groups!r}"
            )
        if groups is None or isinstance(groups, numbers.Number):
            size = 1 if groups is None else min(checks.integer("groups", groups, 1), p)
            self.starts = np.append(index_range(0, p, size), p)
            self.labels = index_range(len(self.starts) - 1)
            self.order = None
        else:
            self.labels, codes = encode_labels("groups", groups)
            if len(codes) != p:
                raise ValueError(f"groups must have one label for each of the {p} columns, but has {len(codes)}")
            self.starts = np.append(0, np.bincount(codes).cumsum())
            is_shuffled = (codes[1:] < codes[:-1]).any()
            self.order = np.argsort(codes, kind="stable") if is_shuffled else None
        self.sizes = self.starts[1:] - self.starts[:-1]
        self.K = K
        self.split = 1 if grouped else K
        self.weights = self._read_weights(weights, self.sizes)

    def reweighted(self, weights: Any, dimensions: Indices | None = None) -> "Groups":
        """Return the same groups with other weights. The defaults count a group's ``dimensions``, or its columns."""
        groups = copy(self)
        groups.weights = self._read_weights(weights, self.sizes if dimensions is None else dimensions)
        return groups

    def _read_weights(self, given: Any, dimensions: Indices) -> Floats:
        """Check the groups' weights, and return the terms'. The default is the root of a term's dimension."""
        responses_a_term = self.K // self.split
        weights = np.sqrt(dimensions * responses_a_term)
        given = by_label(given, self.labels)
        if isinstance(given, Mapping):
            for label, weight in given.items():
                name = f"penalty[{label!r}]"
                value = checks.floats(name, weight, (), infinite=True)
                checks.reject(name, value, value < 0, "not be negative")
                weights[self.index("penalty", label)] = value
        elif given is not None:
            weights = checks.floats("penalty", given, infinite=True)
            if weights.shape != self.sizes.shape:
                raise ValueError(
                    f"penalty must have one weight for each of the {len(self.sizes)} groups, "
                    f"but has shape {weights.shape}"
                )
            checks.reject("penalty", weights, weights < 0, "not be negative")
        return self.for_terms(weights)

    def check_widths(self, quadratic: bool, factors: Indices | None = None) -> None:
        """Refuse a group whose Hessian could not be decomposed. The responses of a quadratic loss share theirs.

        The groups that are ``factors`` have a diagonal one, so they may have any width.
        """
        is_decomposed = self.group_weights < np.inf
        if factors is not None:
            is_decomposed[factors] = False
        widest = int(self.sizes.max(initial=0, where=is_decomposed))
        responses_a_hessian = 1 if quadratic else self.K // self.split
        order = widest * responses_a_hessian
        n_bytes = _BYTES_A_HESSIAN_ENTRY * order**2
        checks.fits_in_memory(f"the Hessian of a group of {widest} columns", n_bytes, _NARROWER)
        if order > _WIDEST:
            raise MemoryError(f"a group has {order} coefficients, and the limit is {_WIDEST}: {_NARROWER}")

    @cached_property
    def _indices(self) -> dict[Any, int]:
        return {label: index for index, label in enumerate(self.labels.tolist())}

    def index(self, argument: str, label: Any) -> int:
        """Return the number of the group with this label. The error for a wrong one blames the named argument."""
        if label not in self._indices:
            raise ValueError(f"{argument} names {label!r}, which is not the label of a group{self._suggest(label)}")
        return self._indices[label]

    def _suggest(self, wrong: Any) -> str:
        """Return the end of an error message that names the labels spelt most like a wrong one, if any are."""
        from difflib import get_close_matches

        by_spelling = {str(label): label for label in self._indices}
        nearest = [repr(by_spelling[text]) for text in get_close_matches(str(wrong), by_spelling)]
        return f"; did you mean {' or '.join(nearest)}?" if nearest else ""

    def columns(self, groups: Indices) -> Indices:
        """Return the columns of these groups, group by group."""
        places = ranges(self.starts[groups], self.sizes[groups])
        return places if self.order is None else self.order[places]

    @cached_property
    def codes(self) -> Indices:
        """The number of each column's group."""
        codes = index_range(len(self.sizes)).repeat(self.sizes)
        if self.order is not None:
            codes[self.order] = codes.copy()
        return codes

    @property
    def group_weights(self) -> Floats:
        """The weight of each group, which all of its terms share."""
        return self.weights[:: self.split]

    def group_of(self, terms: Indices) -> Indices:
        """Return the group of each of these terms."""
        return terms // self.split

    def for_terms(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return a value for each term, given one for each group."""
        return values.repeat(self.split)

    def totals(self, values: Floats) -> Floats:
        """Return the sum over each group, given a value for each column."""
        return np.bincount(self.codes, values).astype(np.float64, copy=False)

    def terms_of(self, coefficients: Indices) -> Indices:
        """Return the term of each of these coefficients, which are numbered ``column * K + response``."""
        groups = self.codes[coefficients // self.K]
        return groups * self.split + coefficients % self.split
