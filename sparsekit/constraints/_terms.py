"""The constraints of one fit, laid out over its terms."""

from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core.groups import Groups
from .._core.types import Floats, Indices, Mask, index_range
from ._kinds import Box, Constraint, Monotone, Targets
from ._regions import Regions
from ._rows import Share

_TIDIED_ENTRIES = 2**19  # at one time, since tidying makes several copies of them


class FactorSet(NamedTuple):
    """The box or the chain of inequalities that confines a factor, for each of ``copies`` responses in each term."""

    terms: range
    copies: int
    is_chain: bool
    # Four rows over the levels: the units, which are negative in a chain that decreases; the lower and the upper
    # bounds in the solver's units; and 1 for the levels that have rows.
    table: Floats


class Constraints:
    """Multipliers are numbered term by term; within a term, response by response and then row by row."""

    def __init__(self, constraints: Any, groups: Groups) -> None:
        if isinstance(constraints, Mapping):
            given = [
                (f"constraints[{label!r}]", constraint, np.array([groups.index("constraints", label)]))
                for label, constraint in constraints.items()
                if constraint is not None
            ]
        else:
            given = [("constraints", constraints, index_range(len(groups.sizes)))]
        self.groups, self._parts = groups, []
        self.counts = np.zeros(len(groups.weights), np.intp)  # of each term's rows
        self.coupled = np.zeros(len(groups.sizes), bool)  # groups in which a constant column need not get 0
        self.general = np.zeros(len(groups.sizes), bool)  # groups whose constraint is neither a box nor a chain
        self.factors = np.zeros(len(groups.sizes), bool)  # other constrained ones, if the solver finds them disjoint
        together = groups.K // groups.split
        for name, constraint, members in given:
            if not isinstance(constraint, Constraint):
                raise TypeError(f"{name} must come from sparsekit.constraints, not be a {type(constraint).__name__}")
            targets = Targets(groups.labels[members], groups.sizes[members], groups.columns(members), together)
            share = constraint._share(targets)
            copies = targets.sizes * together // share.widths
            self.counts.reshape(-1, groups.split)[members] = (share.counts * copies)[:, None]
            self.coupled[members] = constraint._couples_columns
            self.general[members] = not isinstance(constraint, Box | Monotone)
            self._parts.append((constraint, members, targets, share, copies))
        self.starts = np.append(0, self.counts.cumsum())

    def regions(self, units: Floats) -> Regions:
        """The polyhedra of coefficients that are the caller's divided by ``units``. The `factors` get none."""
        regions, split = Regions(len(self.counts)), self.groups.split
        for _, members, targets, share, copies in self._parts:
            spans = (share.widths // targets.sizes).repeat(targets.sizes)
            places = share.widths.cumsum() - share.widths
            lines = index_range(len(members))
            table = np.column_stack([members * split, share.widths, copies, share.first, share.counts, places, lines])
            table = table[(share.counts > 0) & ~self.factors[members]].repeat(split, axis=0)
            table[:, 0] += index_range(len(table)) % split
            regions.assign(share.rows, table, units[targets.columns].repeat(spans))
        return regions

    def factor_sets(self, units: Floats, has_rows: Mask) -> list[FactorSet]:
        """Return what confines each of the `factors`, for coefficients that are the caller's divided by ``units``."""
        if not self.factors.any():
            return []
        split = self.groups.split
        lower, upper = self.bounds()
        table = np.stack([units, lower / units, upper / units, has_rows])
        sets = []
        for group in np.flatnonzero(self.factors).tolist():
            constraint = self._parts[self._homes[0, group]][0]
            own = table.take(self.groups.columns(np.array([group])), axis=1)
            if isinstance(constraint, Monotone) and not constraint.increasing:
                own[0] *= -1
            terms = range(group * split, (group + 1) * split)
            sets.append(FactorSet(terms, self.groups.K // split, isinstance(constraint, Monotone), own))
        return sets

    def by_kind(self) -> list[tuple[Constraint, Targets, Share]]:
        """Return each constraint that was given, with the groups that it applies to and their rows."""
        return [(constraint, targets, share) for constraint, _, targets, share, _ in self._parts]

    def allow_shifts(self) -> Mask:
        """Mark the groups whose constraint, if they have one, survives adding one number to all their coefficients."""
        allowed = np.ones(len(self.groups.sizes), bool)
        for constraint, members, *_ in self._parts:
            allowed[members] = isinstance(constraint, Monotone)
        return allowed

    def bounds(self) -> tuple[Floats, Floats]:
        """What the boxes among the constraints allow each column, in the caller's units."""
        lower, upper = np.full(self.groups.starts[-1], -np.inf), np.full(self.groups.starts[-1], np.inf)
        for constraint, _, targets, _, _ in self._parts:
            if isinstance(constraint, Box):
                lower[targets.columns], upper[targets.columns] = constraint._spread(targets)
        return lower, upper

    def rows_of(self, term: int, size: int) -> tuple[Any, Floats, Floats]:
        """Return a term's constraints as a sparse matrix over its ``size`` coefficients, and each row's two limits.

        The coefficients are in the caller's units.
        """
        if not self.counts[term]:
            return sp.coo_array((0, size)), np.empty(0), np.empty(0)
        part, member = self._homes[:, term // self.groups.split]
        share = self._parts[part][3]
        rows = share.rows
        width = share.widths[member]
        own = slice(share.first[member], share.first[member] + share.counts[member])
        if rows.starts is None or rows.column is None:
            A = sp.coo_array(rows.values.reshape(width, -1).T[own])
        else:
            starts = rows.starts[own.start : own.stop + 1]
            stored = slice(starts[0], starts[-1])
            lines = index_range(len(starts) - 1).repeat(np.diff(starts))
            A = sp.coo_array((rows.values[stored], (lines, rows.column[stored])), shape=(len(starts) - 1, width))
        copies = size // width
        if copies > 1:
            A = sp.kron(A, sp.identity(copies), format="coo")
        return A, rows.lower[own].repeat(copies), rows.upper[own].repeat(copies)

    @cached_property
    def _homes(self) -> Indices:
        """For each group, its constraint's place in `_parts` and its own among that one's members."""
        homes = np.zeros((2, len(self.groups.sizes)), np.intp)
        for place, (_, members, *_) in enumerate(self._parts):
            homes[0, members], homes[1, members] = place, index_range(len(members))
        return homes

    def tidy(self, values: Floats, coefficients: Indices) -> None:
        """Put values, whose columns are the given sorted coefficients, exactly on the bounds that they touch."""
        K, parts = self.groups.K, [part for part in self._parts if part[0]._tidies]
        if not parts:
            return
        columns, rows = np.unique(coefficients // K, return_inverse=True)
        step = _TIDIED_ENTRIES // (len(columns) * K + 1) + 1
        for first in range(0, len(values), step):
            some = values[first : first + step]
            table = np.zeros((len(some), len(columns), K))
            table[:, rows, coefficients % K] = some
            for constraint, _, targets, _, _ in parts:
                places = np.flatnonzero(np.isin(targets.columns, columns))
                here = np.searchsorted(columns, targets.columns[places])
                table[:, here] = constraint._tidy(targets, places, table[:, here])
            some[:] = table[:, rows, coefficients % K]

    def multipliers(self, found: list[tuple[Indices, Floats]]) -> Any:
        """A sparse row for each solution, rescaled from rows of norm 1 to the caller's."""
        norms = np.concatenate([np.empty(0), *(part[3].rows.norms for part in self._parts)])
        first, counts, offset = np.zeros_like(self.groups.sizes), np.ones_like(self.groups.sizes), 0
        for _, members, _, share, _ in self._parts:
            first[members], counts[members] = offset + share.first, share.counts
            offset += len(share.rows.norms)
        ends = np.cumsum([0, *(len(rows) for rows, _ in found)])
        kind = np.int32 if max(ends[-1], self.starts[-1]) < 2**31 else np.int64
        index, values = np.empty(ends[-1], kind), np.empty(ends[-1])

        def norms_of(rows: Indices) -> Floats:
            terms = index_range(len(self.counts)).repeat(np.diff(np.searchsorted(rows, self.starts)))
            owners = terms // self.groups.split
            return norms[first[owners] + (rows - self.starts[terms]) % counts[owners]]

        table = norms_of(index_range(self.starts[-1])) if self.starts[-1] < ends[-1] else None
        for (rows, mu), (start, stop) in zip(found, pairwise(ends), strict=True):
            index[start:stop], values[start:stop] = rows, mu / (norms_of(rows) if table is None else table[rows])
        return sp.csr_array((values, index, ends.astype(kind)), shape=(len(found), self.starts[-1]))
