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
_NARROWER = (
    "use smaller groups. A factor has no limit if it is categorical or sparse, has no Linear constraint and, with "
    'standardize="groups", has a column for every level'
)


def ranges(starts: Indices, sizes: Indices) -> Indices:
    """The concatenation of range(start, start + size)."""
    ends = sizes.cumsum()
    return index_range(ends[-1] if len(ends) else 0) + (starts - ends + sizes).repeat(sizes)


class Groups:
    """Groups in sorted label order.

    The penalty acts on *terms*. With K responses that are not grouped, term ``g * K + k`` is group g for response
    k; otherwise a term is a group.
    """

    labels: NDArray[Any]
    order: Indices | None  # the columns, group by group; None if that is their own order

    def __init__(self, groups: Any, penalty: Any, p: int, K: int, grouped: bool) -> None:
        checks.fits_in_memory(f"a model with {p} x {K} coefficients", p * (100.0 + 24 * K), "use fewer columns")
        if isinstance(groups, str):
            raise TypeError(
                f"groups must have a label for each column, or map names to labels, but is the text {groups!r}"
            )
        if groups is None or isinstance(groups, numbers.Number):
            run = 1 if groups is None else min(checks.integer("groups", groups, 1), p)
            self.starts, self.order = np.append(index_range(0, p, run), p), None
            self.labels = index_range(len(self.starts) - 1)
        else:
            self.labels, codes = encode_labels("groups", groups)
            if len(codes) != p:
                raise ValueError(f"groups must have one label for each of the {p} columns, but has {len(codes)}")
            self.starts = np.append(0, np.bincount(codes).cumsum())
            self.order = np.argsort(codes, kind="stable") if (codes[1:] < codes[:-1]).any() else None
        self.sizes = self.starts[1:] - self.starts[:-1]
        self.K, self.split = K, 1 if grouped else K
        self.weights = self._weights(penalty, self.sizes).repeat(self.split)

    def reweighted(self, penalty: Any, dimensions: Indices | None = None) -> "Groups":
        """The same groups with other weights. The defaults count each group's ``dimensions``, or else its columns."""
        groups = copy(self)
        groups.weights = self._weights(penalty, self.sizes if dimensions is None else dimensions).repeat(self.split)
        return groups

    def _weights(self, penalty: Any, dimensions: Indices) -> Floats:
        weights = np.sqrt(dimensions * (self.K // self.split))
        penalty = by_label(penalty, self.labels)
        if isinstance(penalty, Mapping):
            for label, weight in penalty.items():
                name = f"penalty[{label!r}]"
                value = checks.floats(name, weight, (), infinite=True)
                checks.reject(name, value, value < 0, "not be negative")
                weights[self.index("penalty", label)] = value
        elif penalty is not None:
            weights = checks.floats("penalty", penalty, infinite=True)
            if weights.shape != self.sizes.shape:
                raise ValueError(
                    f"penalty must have one weight for each of the {len(self.sizes)} groups, "
                    f"but has shape {weights.shape}"
                )
            checks.reject("penalty", weights, weights < 0, "not be negative")
        return weights

    def check_widths(self, quadratic: bool, factors: Indices | None = None) -> None:
        """Refuse a group whose Hessian could not be decomposed. The responses of a quadratic loss share theirs.

        The groups that are ``factors`` have a diagonal one, so they may have any width.
        """
        decomposed = self.weights[:: self.split] < np.inf
        if factors is not None:
            decomposed[factors] = False
        widest = int(self.sizes.max(initial=0, where=decomposed))
        order = widest * (1 if quadratic else self.K // self.split)
        checks.fits_in_memory(f"the Hessian of a group of {widest} columns", 32.0 * order**2, _NARROWER)
        if order > _WIDEST:
            raise MemoryError(f"a group has {order} coefficients, and the limit is {_WIDEST}: {_NARROWER}")

    @cached_property
    def _indices(self) -> dict[Any, int]:
        return {label: index for index, label in enumerate(self.labels.tolist())}

    def index(self, argument: str, label: Any) -> int:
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
        """The columns of these groups, group by group."""
        places = ranges(self.starts[groups], self.sizes[groups])
        return places if self.order is None else self.order[places]

    @cached_property
    def codes(self) -> Indices:
        """Each column's group."""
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
        """The sum over each group of a value for each column."""
        return np.bincount(self.codes, values).astype(np.float64, copy=False)

    def terms_of(self, coefficients: Indices) -> Indices:
        """The term of each coefficient, numbered ``column * K + response``."""
        return self.codes[coefficients // self.K] * self.split + coefficients % self.split
