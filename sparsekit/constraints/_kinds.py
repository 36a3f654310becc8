"""The constraints that a group can have."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._core import checks
from .._core.types import Floats, Indices, index_range
from ..matrix._arrays import canonical_csc
from ._rows import Share, unit_rows


class Targets(NamedTuple):
    """The groups that one constraint applies to."""

    labels: NDArray[Any]
    sizes: Indices
    columns: Indices  # of all of them, group by group
    responses: int  # that are penalised together

    def fail(self, which: int, problem: str) -> ValueError:
        return ValueError(f"constraints: the constraint on group {self.labels.tolist()[which]!r} {problem}")


def _bounds(lower: ArrayLike, upper: ArrayLike) -> tuple[Floats, Floats]:
    low, high = checks.floats("lower", lower, infinite=True), checks.floats("upper", upper, infinite=True)
    if max(low.ndim, high.ndim) > 1 or (low.ndim and high.ndim and low.shape != high.shape):
        raise ValueError(f"lower and upper must be numbers or equally long, but have shapes {low.shape}, {high.shape}")
    low, high = (np.array(bound) for bound in np.broadcast_arrays(low, high))
    checks.reject("lower", low, low > high, "not be above upper")
    return low, high


def _require_zero(targets: Targets, lower: Floats, upper: Floats, owners: Indices) -> None:
    excluded = (lower > 0) | (upper < 0)
    if excluded.any():
        row = np.argmax(excluded)
        raise targets.fail(owners[row], f"must allow zero, but has the bounds [{lower[row]:g}, {upper[row]:g}]")


class Constraint(ABC):
    _couples_columns = True

    @property
    def _tidies(self) -> bool:
        return type(self)._tidy is not Constraint._tidy

    @abstractmethod
    def _share(self, targets: Targets) -> Share:
        """The rows of each group, or an error that names the first group that does not fit."""

    def _tidy(self, targets: Targets, places: Indices, coefs: Floats) -> Floats:
        """Remove rounding from coefficients of shape (L, places, K), for whole groups of ``targets.columns``."""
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

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        self.lower, self.upper = _bounds(lower, upper)

    def __repr__(self) -> str:
        return f"Box({self.lower}, {self.upper})"

    def _spread(self, targets: Targets) -> tuple[Floats, Floats]:
        count = len(targets.columns)
        if self.lower.ndim == 0:
            return np.full(count, self.lower), np.full(count, self.upper)
        if len(targets.sizes) > 1 and len(self.lower) == count:
            return self.lower[targets.columns], self.upper[targets.columns]
        if (wrong := targets.sizes != len(self.lower)).any():
            which = int(np.argmax(wrong))
            raise targets.fail(which, f"has {len(self.lower)} bounds, but the group has {targets.sizes[which]} columns")
        return np.tile(self.lower, len(targets.sizes)), np.tile(self.upper, len(targets.sizes))

    def _share(self, targets: Targets) -> Share:
        sizes, (lower, upper) = targets.sizes, self._spread(targets)
        _require_zero(targets, lower, upper, index_range(len(sizes)).repeat(sizes))
        first, count = sizes.cumsum() - sizes, len(lower)
        A = sp.csr_array((np.ones(count), index_range(count) - first.repeat(sizes), index_range(count + 1)))
        return Share(unit_rows(A, lower, upper), first, sizes, sizes)

    def _tidy(self, targets: Targets, places: Indices, coefs: Floats) -> Floats:
        lower, upper = (bound[places, None] for bound in self._spread(targets))
        slop = 1e-13 * np.abs(coefs)
        return np.where(coefs - slop <= lower, lower, np.where(coefs + slop >= upper, upper, coefs))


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

    def __init__(self, increasing: bool = True) -> None:
        self.increasing = checks.flag("increasing", increasing)

    def __repr__(self) -> str:
        return f"Monotone(increasing={self.increasing})"

    def _share(self, targets: Targets) -> Share:
        m, sign = max(targets.sizes.max() - 1, 1), 1.0 if self.increasing else -1.0
        differences = sp.diags([-sign, sign], [0, 1], shape=(m, m + 1), format="csr")
        rows = unit_rows(differences, np.zeros(m), np.full(m, np.inf))
        return Share(rows, np.zeros_like(targets.sizes), targets.sizes - 1, targets.sizes)

    def _tidy(self, targets: Targets, places: Indices, coefs: Floats) -> Floats:
        running = np.maximum if self.increasing else np.minimum
        heads = np.flatnonzero(np.isin(places, targets.sizes.cumsum()))
        return np.concatenate([running.accumulate(group, axis=1) for group in np.split(coefs, heads, axis=1)], axis=1)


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
        low, high = _bounds(lower, upper)
        m = self.A.shape[0]
        if low.shape not in ((), (m,)):
            raise ValueError(f"lower and upper must have a value for each of the {m} rows of A, but have {len(low)}")
        self.lower, self.upper = np.full(m, low), np.full(m, high)

    def __repr__(self) -> str:
        return f"<Linear constraint, {self.A.shape[0]} x {self.A.shape[1]}>"

    def _share(self, targets: Targets) -> Share:
        (m, width), sizes = self.A.shape, targets.sizes
        if (wrong := (sizes != width) & (sizes * targets.responses != width)).any():
            which = int(np.argmax(wrong))
            raise targets.fail(which, f"has an A with {width} columns, but the group has {sizes[which]}")
        _require_zero(targets, self.lower, self.upper, np.zeros(m, np.intp))
        zeros = np.zeros_like(sizes)
        return Share(unit_rows(self.A, self.lower, self.upper), zeros, zeros + m, zeros + width)
