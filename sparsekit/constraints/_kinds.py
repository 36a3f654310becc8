"""The constraints that a group can have."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._core import checks
from .._core.types import Floats, Indices, index_range
from ..matrix._internal import canonical_csc
from ._rows import RowShare, unit_rows

_BOUND_ROUNDING = 1e-13  # a coefficient this near a bound, relative to its size, is put on it; chosen by hand


class Targets(NamedTuple):
    """The groups that one constraint applies to."""

    labels: NDArray[Any]
    sizes: Indices
    columns: Indices  # the columns of all of them, group by group
    responses: int  # the number of responses in each term

    def error(self, member: int, problem: str) -> ValueError:
        """Return the error to raise when the constraint does not fit one of the groups."""
        return ValueError(f"constraints: the constraint on group {self.labels.tolist()[member]!r} {problem}")


def _checked_bounds(lower: ArrayLike, upper: ArrayLike) -> tuple[Floats, Floats]:
    """Return the caller's bounds as new arrays of one shape, which has at most one dimension."""
    low = checks.floats("lower", lower, infinite=True)
    high = checks.floats("upper", upper, infinite=True)
    lengths_differ = low.ndim == high.ndim == 1 and low.shape != high.shape
    if low.ndim > 1 or high.ndim > 1 or lengths_differ:
        raise ValueError(f"lower and upper must be numbers or equally long, but have shapes {low.shape}, {high.shape}")
    low, high = (np.array(bound) for bound in np.broadcast_arrays(low, high))
    checks.reject("lower", low, low > high, "not be above upper")
    return low, high


def _require_zero(targets: Targets, lower: Floats, upper: Floats, owners: Indices) -> None:
    """Raise an error if the bounds of some row exclude zero. ``owners`` has the group to name for each row."""
    excluded = (lower > 0) | (upper < 0)
    if excluded.any():
        row = np.argmax(excluded)
        raise targets.error(owners[row], f"must allow zero, but has the bounds [{lower[row]:g}, {upper[row]:g}]")


class Constraint(ABC):
    """A polyhedron that holds zero, as the caller chooses it."""

    _couples_columns = True  # a row may involve several columns
    _tidies = False  # the class implements `_tidy`

    @abstractmethod
    def _share(self, targets: Targets) -> RowShare:
        """Return the rows of each group, or raise an error that names the first group that does not fit."""

    def _tidy(self, targets: Targets, places: Indices, coefs: Floats) -> Floats:
        """Return coefficients of shape (L, places, K) without the rounding that keeps them off their bounds.

        ``places`` are positions in ``targets.columns``, and cover whole groups.
        """
        return coefs


class Box(Constraint):
    """``lower <= b_j <= upper`` for each coefficient. The bounds are met exactly.

    Parameters
    ----------
    lower, upper : float or array_like
        Either may be infinite. An array has a value for each column of the group, or, where the box is given for
        every group, for each column of X.
    """

    _couples_columns = False
    _tidies = True

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        self.lower, self.upper = _checked_bounds(lower, upper)

    def __repr__(self) -> str:
        return f"Box({self.lower}, {self.upper})"

    def _column_bounds(self, targets: Targets) -> tuple[Floats, Floats]:
        """Return the lower and the upper bound of each of ``targets.columns``."""
        n_groups = len(targets.sizes)
        n_columns = len(targets.columns)
        if self.lower.ndim == 0:
            return np.full(n_columns, self.lower), np.full(n_columns, self.upper)
        if n_groups > 1 and len(self.lower) == n_columns:
            return self.lower[targets.columns], self.upper[targets.columns]
        misfits = targets.sizes != len(self.lower)
        if misfits.any():
            member = int(np.argmax(misfits))
            size = targets.sizes[member]
            raise targets.error(member, f"has {len(self.lower)} bounds, but the group has {size} columns")
        return np.tile(self.lower, n_groups), np.tile(self.upper, n_groups)

    def _share(self, targets: Targets) -> RowShare:
        sizes = targets.sizes
        lower, upper = self._column_bounds(targets)
        _require_zero(targets, lower, upper, owners=index_range(len(sizes)).repeat(sizes))
        # Each group takes an identity matrix of its own size.
        m = len(lower)
        first = sizes.cumsum() - sizes
        place_in_group = index_range(m) - first.repeat(sizes)
        identities = sp.csr_array((np.ones(m), place_in_group, index_range(m + 1)))
        return RowShare(unit_rows(identities, lower, upper), first, counts=sizes, widths=sizes)

    def _tidy(self, targets: Targets, places: Indices, coefs: Floats) -> Floats:
        lower, upper = (bound[places, None] for bound in self._column_bounds(targets))
        rounding = _BOUND_ROUNDING * np.abs(coefs)
        capped = np.where(coefs + rounding >= upper, upper, coefs)
        return np.where(coefs - rounding <= lower, lower, capped)


class NonNegative(Box):
    """``b_j >= 0`` for each coefficient."""

    def __init__(self) -> None:
        super().__init__(0.0, np.inf)

    def __repr__(self) -> str:
        return "NonNegative()"


class Monotone(Constraint):
    """A group's coefficients, in the order of X's columns, never fall (or never rise).

    Parameters
    ----------
    increasing : bool
    """

    _tidies = True

    def __init__(self, increasing: bool = True) -> None:
        self.increasing = checks.flag("increasing", increasing)

    def __repr__(self) -> str:
        return f"Monotone(increasing={self.increasing})"

    def _share(self, targets: Targets) -> RowShare:
        # Each group takes the first rows of one matrix of differences, which is large enough for the widest.
        m = max(targets.sizes.max() - 1, 1)
        sign = 1.0 if self.increasing else -1.0
        differences = sp.diags([-sign, sign], [0, 1], shape=(m, m + 1), format="csr")
        rows = unit_rows(differences, np.zeros(m), np.full(m, np.inf))
        return RowShare(rows, first=np.zeros_like(targets.sizes), counts=targets.sizes - 1, widths=targets.sizes)

    def _tidy(self, targets: Targets, places: Indices, coefs: Floats) -> Floats:
        running = np.maximum if self.increasing else np.minimum
        group_starts = np.flatnonzero(np.isin(places, targets.sizes.cumsum()))
        by_group = np.split(coefs, group_starts, axis=1)
        return np.concatenate([running.accumulate(group, axis=1) for group in by_group], axis=1)


class Linear(Constraint):
    """``lower <= A b <= upper`` for a group's coefficients b.

    Parameters
    ----------
    A : array_like or sparse matrix of shape (m, d)
        d is the number of the group's columns; m may be far larger. With K responses it applies to each, unless they
        are grouped and it has d * K columns, in the order ``j * K + k``.
    lower, upper : float or array_like of shape (m,)
        Infinite for a one-sided row, and both 0 for an equality.
    """

    def __init__(self, A: Any, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        if sp.issparse(A):
            self.A = canonical_csc("A", A).copy()
            checks.floats("A.data", self.A.data)
        else:
            self.A = checks.floats("A", A, (None, None))
        low, high = _checked_bounds(lower, upper)
        m = self.A.shape[0]
        if low.shape not in ((), (m,)):
            raise ValueError(f"lower and upper must have a value for each of the {m} rows of A, but have {len(low)}")
        self.lower = np.full(m, low)
        self.upper = np.full(m, high)

    def __repr__(self) -> str:
        return f"<Linear constraint, {self.A.shape[0]} x {self.A.shape[1]}>"

    def _share(self, targets: Targets) -> RowShare:
        m, width = self.A.shape
        sizes = targets.sizes
        misfits = (sizes != width) & (sizes * targets.responses != width)
        if misfits.any():
            member = int(np.argmax(misfits))
            raise targets.error(member, f"has an A with {width} columns, but the group has {sizes[member]}")
        _require_zero(targets, self.lower, self.upper, owners=np.zeros(m, np.intp))
        rows = unit_rows(self.A, self.lower, self.upper)
        zeros = np.zeros_like(sizes)
        return RowShare(rows, first=zeros, counts=zeros + m, widths=zeros + width)
