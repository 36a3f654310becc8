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
from ._rows import RowShare

_TIDIED_ENTRIES = 2**19  # the most that are tidied at one time, since that makes several copies of them


class FactorSet(NamedTuple):
    """The box or the chain of inequalities that confines a factor, for each of ``copies`` responses in each term."""

    terms: range
    copies: int
    is_chain: bool
    # Four rows over the levels: the units, which are negative in a chain that decreases; the lower and the upper
    # bounds in the solver's units; and 1 for the levels that have rows.
    table: Floats


class _Placement(NamedTuple):
    """One constraint that the caller gave, with the groups that it applies to."""

    constraint: Constraint
    members: Indices  # the numbers of the groups
    targets: Targets
    share: RowShare
    copies: Indices  # for each group, the number of times that its rows apply within one term


class Constraints:
    """The constraints of one fit.

    Multipliers are numbered term by term; within a term, response by response and then row by row.

    Attributes
    ----------
    counts, starts
        For each term, its number of multipliers and the place of its first. ``starts`` ends with their total.
    coupled
        For each group, whether a row may involve several columns, so that a constant column need not get 0.
    general
        For each group, whether it has a constraint that is neither a box nor a chain.
    factors
        For each group, whether it is solved as a factor in a box or a chain, without a polyhedron. The solver sets
        this, for wide groups whose columns it finds to be disjoint.
    """

    def __init__(self, constraints: Any, groups: Groups) -> None:
        self.groups = groups
        self.counts = np.zeros(len(groups.weights), np.intp)
        self.coupled = np.zeros(len(groups.sizes), bool)
        self.general = np.zeros(len(groups.sizes), bool)
        self.factors = np.zeros(len(groups.sizes), bool)
        self._placements: list[_Placement] = []
        for name, constraint, members in _listed(constraints, groups):
            if not isinstance(constraint, Constraint):
                raise TypeError(f"{name} must come from sparsekit.constraints, not be a {type(constraint).__name__}")
            self._place(constraint, members)
        self.starts = np.append(0, self.counts.cumsum())

    def _place(self, constraint: Constraint, members: Indices) -> None:
        groups = self.groups
        responses = groups.K // groups.split
        targets = Targets(groups.labels[members], groups.sizes[members], groups.columns(members), responses)
        share = constraint._share(targets)
        copies = targets.sizes * responses // share.widths
        counts_by_group = self.counts.reshape(-1, groups.split)
        counts_by_group[members] = (share.counts * copies)[:, None]
        self.coupled[members] = constraint._couples_columns
        self.general[members] = not isinstance(constraint, Box | Monotone)
        self._placements.append(_Placement(constraint, members, targets, share, copies))

    def mark_factors(self, is_factor: Mask) -> None:
        """Note the constrained groups that are wide factors, which need no general region. Call it before `regions`."""
        self.factors = is_factor

    def regions(self, units: Floats) -> Regions:
        """Return the polyhedra of coefficients that are the caller's divided by ``units``. The `factors` get none."""
        regions = Regions(len(self.counts))
        split = self.groups.split
        for _, members, targets, share, copies in self._placements:
            responses_spanned = (share.widths // targets.sizes).repeat(targets.sizes)
            own_units = units[targets.columns].repeat(responses_spanned)
            first_units = share.widths.cumsum() - share.widths
            # `Regions.assign` describes the table. It is made for each group's first term, and repeated for the others.
            by_group = np.column_stack(
                [
                    members * split,
                    share.widths,
                    copies,
                    share.first,
                    share.counts,
                    first_units,
                    index_range(len(members)),
                ]
            )
            needs_region = (share.counts > 0) & ~self.factors[members]
            by_term = by_group[needs_region].repeat(split, axis=0)
            by_term[:, 0] += index_range(len(by_term)) % split
            regions.assign(share.rows, by_term, own_units)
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
            constraint = self._placement_of(group)[0].constraint
            own = table.take(self.groups.columns(np.array([group])), axis=1)
            if isinstance(constraint, Monotone) and not constraint.increasing:
                own[0] *= -1
            terms = range(group * split, (group + 1) * split)
            sets.append(FactorSet(terms, self.groups.K // split, isinstance(constraint, Monotone), own))
        return sets

    def by_kind(self) -> list[tuple[Constraint, Targets, RowShare]]:
        """Return each constraint that was given, with the groups that it applies to and their rows."""
        return [(placed.constraint, placed.targets, placed.share) for placed in self._placements]

    def allow_shifts(self) -> Mask:
        """Mark the groups whose constraint, if they have one, survives adding one number to all their coefficients."""
        allowed = np.ones(len(self.groups.sizes), bool)
        for placed in self._placements:
            allowed[placed.members] = isinstance(placed.constraint, Monotone)
        return allowed

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the lower and the upper bound that the boxes give each column, in the caller's units."""
        p = self.groups.starts[-1]
        lower = np.full(p, -np.inf)
        upper = np.full(p, np.inf)
        for placed in self._placements:
            if isinstance(placed.constraint, Box):
                columns = placed.targets.columns
                lower[columns], upper[columns] = placed.constraint._column_bounds(placed.targets)
        return lower, upper

    def rows_of(self, term: int, size: int) -> tuple[Any, Floats, Floats]:
        """Return a term's constraints as a sparse matrix over its ``size`` coefficients, and each row's two bounds.

        The coefficients are in the caller's units.
        """
        if not self.counts[term]:
            return sp.coo_array((0, size)), np.empty(0), np.empty(0)
        placed, member = self._placement_of(term // self.groups.split)
        A, lower, upper = placed.share.rows_of(member)
        if not sp.issparse(A):
            A = sp.coo_array(A)
        copies = placed.copies[member]
        if copies > 1:
            A = sp.kron(A, sp.identity(copies), format="coo")
        return A, lower.repeat(copies), upper.repeat(copies)

    def _placement_of(self, group: int) -> tuple[_Placement, int]:
        """Return the placement of a constrained group, and the group's place among its members."""
        placement, member = self._placement_table[group]
        return self._placements[placement], member

    @cached_property
    def _placement_table(self) -> Indices:
        table = np.zeros((len(self.groups.sizes), 2), np.intp)
        for number, placed in enumerate(self._placements):
            table[placed.members, 0] = number
            table[placed.members, 1] = index_range(len(placed.members))
        return table

    def tidy(self, values: Floats, coefficients: Indices) -> None:
        """Put values, whose columns are the given sorted coefficients, exactly on the bounds that they touch."""
        placements = [placed for placed in self._placements if placed.constraint._tidies]
        if not placements:
            return
        K = self.groups.K
        columns, column_places = np.unique(coefficients // K, return_inverse=True)
        responses = coefficients % K
        step = _TIDIED_ENTRIES // (len(columns) * K + 1) + 1
        for first in range(0, len(values), step):
            solutions = values[first : first + step]
            coefs = np.zeros((len(solutions), len(columns), K))
            coefs[:, column_places, responses] = solutions
            for placed in placements:
                places = np.flatnonzero(np.isin(placed.targets.columns, columns))
                own = np.searchsorted(columns, placed.targets.columns[places])
                coefs[:, own] = placed.constraint._tidy(placed.targets, places, coefs[:, own])
            solutions[:] = coefs[:, column_places, responses]

    def multipliers(self, found: list[tuple[Indices, Floats]]) -> Any:
        """Return a sparse matrix with a row of multipliers for each solution, for the caller's rows.

        ``found`` has the sorted places and the values of each solution's multipliers, which are for rows of norm 1.
        """
        n_multipliers = self.starts[-1]
        ends = np.cumsum([0, *(len(places) for places, _ in found)])
        n_stored = ends[-1]
        index_type = np.int32 if max(n_stored, n_multipliers) < 2**31 else np.int64
        indices = np.empty(n_stored, index_type)
        values = np.empty(n_stored)
        # Finding every row's norm once pays only if there are fewer rows than entries.
        all_norms = self._row_norms(index_range(n_multipliers)) if n_multipliers < n_stored else None
        for (places, mu), (start, stop) in zip(found, pairwise(ends), strict=True):
            norms = self._row_norms(places) if all_norms is None else all_norms[places]
            indices[start:stop] = places
            values[start:stop] = mu / norms
        return sp.csr_array((values, indices, ends.astype(index_type)), shape=(len(found), n_multipliers))

    def _row_norms(self, places: Indices) -> Floats:
        """Return the norms of the caller's rows, for the multipliers at these sorted places."""
        norms, first, counts = self._stacked_norms
        terms = index_range(len(self.counts)).repeat(np.diff(np.searchsorted(places, self.starts)))
        owners = self.groups.group_of(terms)
        return norms[first[owners] + (places - self.starts[terms]) % counts[owners]]

    @cached_property
    def _stacked_norms(self) -> tuple[Floats, Indices, Indices]:
        """The norms of all the constraints' rows in one array, with each group's first place in it and its count."""
        norms = np.concatenate([np.empty(0), *(placed.share.rows.norms for placed in self._placements)])
        first = np.zeros_like(self.groups.sizes)
        counts = np.ones_like(self.groups.sizes)
        offset = 0
        for placed in self._placements:
            first[placed.members] = offset + placed.share.first
            counts[placed.members] = placed.share.counts
            offset += len(placed.share.rows.norms)
        return norms, first, counts


def _listed(constraints: Any, groups: Groups) -> list[tuple[str, Any, Indices]]:
    """Return each entry of the argument ``constraints``: its name in errors, its value, and its groups."""
    if not isinstance(constraints, Mapping):
        return [("constraints", constraints, index_range(len(groups.sizes)))]
    return [
        (f"constraints[{label!r}]", constraint, np.array([groups.index("constraints", label)]))
        for label, constraint in constraints.items()
        if constraint is not None
    ]
