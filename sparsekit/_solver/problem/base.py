"""What every problem has: a working set into which terms are fetched, and a pass that scores all the terms."""

from abc import ABC, abstractmethod

import numpy as np

from ..._core import threads
from ..._core.groups import ranges
from ..._core.types import Floats, Indices, index_range
from ...matrix._internal import WIDE_FACTOR, Columns, Operator, Scaling
from ...penalties._internal import Terms
from ..compiled import BatchSolver, WorkingSet
from ..costs.passes import widest_decomposed
from .factors import constrained_groups, find_wide_factors, uncentre_stored, without_centres
from .point import Point, widen

ROUNDING = 20 * np.finfo(float).eps  # the relative error that is allowed for in a residual; chosen by hand
_LARGEST_SPREAD = 1e150  # stands in for that of a group of constant columns, and can be squared


class Problem(ABC):
    """A loss and a penalty. Solutions are rows over the working set's coefficients, of which K intercepts are first.

    Attributes
    ----------
    penalty_terms
        The penalty, laid out over the terms.
    spread, noise
        The root mean square of the first residual, and its rounding error. Times the spread of a column they give the
        natural size of its gradient, and the error in that.
    term_spreads
        For each term, the norm of its columns' spreads.
    store, ws, solver
        The columns that have been fetched, the working set on them, and the compiled solver on that.
    block_of
        Each term's block in the working set, or 0 until it is fetched.
    coefficients, terms
        For each of the working set's coefficients after the intercepts: ``column * K + response``, and its term.
    passes
        How many passes over X have been made.
    interpolates
        Whether a pass may take only some of its residuals, since it is cheap to go back for a few columns.
    """

    solver: BatchSolver
    interpolates = False
    knows_deviance = True
    is_quadratic = True

    def __init__(
        self, matrix: Operator, scaling: Scaling, penalty: Terms, intercept: bool, spread: float, noise: float
    ) -> None:
        groups = penalty.groups
        self.matrix = matrix
        self.scaling = scaling
        self.penalty_terms = penalty
        self.constraints = penalty.constraints
        self.groups = groups
        self.intercept = intercept
        self.spread = spread
        self.noise = noise
        self.term_spreads = groups.for_terms(np.sqrt(groups.totals(scaling.spreads**2)))
        self.passes = 0

        n_groups = len(groups.sizes)
        self._disjoint = np.zeros(n_groups, np.uint8)  # the groups that are treated as factors
        self._level_shares: dict[int, Floats] = {}  # see `keep_centred`
        self._is_centred = intercept or bool(scaling.centres.any())
        if groups.sizes.max() * groups.K > WIDE_FACTOR:
            self._check_wide_groups()

        self.store = Columns(matrix.shape[0], threads.count())
        self.ws = WorkingSet(self.store, groups.K, intercept, penalty.regularizer(scaling), spread, noise)
        self.block_of = np.zeros(len(groups.weights), np.intp)
        self.coefficients = np.empty(0, np.intp)
        self.terms = np.empty(0, np.intp)
        self._first_coefficient = np.zeros(len(groups.weights), np.intp)  # of each term in the working set, or 0
        self._first_column = np.zeros(n_groups, np.intp)  # of each group in the store, or 0

        # A pass *scans* the columns of the groups that are not excluded, group by group. None stands for all of X.
        self._included = np.flatnonzero(groups.group_weights < np.inf)
        self._scanned: Indices | None = None
        self._scanned_scaling = scaling
        if groups.order is not None or len(self._included) < n_groups:
            self._scanned = groups.columns(self._included)
            self._scanned_scaling = scaling.take(self._scanned)

    def keep_centred(self, factors: Indices, means: Floats) -> None:
        """Keep the mean of these groups' fits at zero, by moving it to the intercept. Call this before any solve.

        Each group's columns must be disjoint and orthonormal and span the constant. ``means`` has those of all X.
        """
        for group in factors.tolist():
            self._level_shares[group] = means[self.groups.columns(np.array([group]))]
        self._mark_disjoint(factors)

    def restrict_to(self, terms: Indices) -> None:
        """Restrict the next solve to these terms and the intercept, and fetch any that are not in the working set."""
        missing = terms[self.block_of[terms] == 0]
        if len(missing):
            self._fetch(missing)
        blocks = self.block_of[terms]
        blocks.sort()
        self.ws.restrict_to(blocks)

    def active_terms(self, point: Point) -> Indices:
        """Return the terms that are not zero at a point, once each and in the working set's order."""
        terms = self.terms[point.x[self.groups.K :].nonzero()[0]]
        if len(self.terms) == self.ws.n_blocks - 1:  # every term has one coefficient
            return terms
        is_first = np.ones(len(terms), bool)  # a term's coefficients are adjacent
        is_first[1:] = terms[1:] != terms[:-1]
        return terms[is_first]

    def stack(self, points: list[Point]) -> Floats:
        """Return the solutions as rows over the working set as it is now."""
        width = self.ws.n_coefs
        rows = [point.x for point in points]
        if min(map(len, rows), default=width) < width:
            rows = [row if len(row) == width else widen(row, width) for row in rows]
        return np.array(rows).reshape(len(rows), width)

    def gradient_norms(
        self, points: list[Point], residuals: Floats | None = None, share: float = 0.0
    ) -> tuple[Floats, list[Point]]:
        """Return each term's gradient norm at each point, from one pass over X, and the points with their multipliers.

        Excluded terms score 0. A constrained term that is zero scores what its best multipliers leave, or any bound on
        that below ``share`` of its threshold. ``residuals`` are those at the points, if they are known.
        """
        solutions = self.stack(points)
        product, rounding = self._correlate(solutions, residuals)
        self.passes += 1
        norms = self._all_norms(product, rounding)
        if self.constraints is None:
            return norms, points
        scaling = self._scanned_scaling
        downhill = np.ascontiguousarray(scaling.factors[:, None] * (product - scaling.centres[:, None] * rounding))
        lambdas = np.array([point.lam if point.lam < np.inf else 0.0 for point in points])
        table = self._locate(np.flatnonzero((self.constraints.counts > 0) & (self.groups.weights < np.inf)))
        multipliers = self.ws.regularizer.find_multipliers(
            self.constraints.starts, table, downhill, solutions, self.groups.weights, lambdas, share, norms
        )
        return norms, [point._replace(multipliers=own) for point, own in zip(points, multipliers, strict=True)]

    def _locate(self, terms: Indices) -> Indices:
        """Return a row for each term: its index, its start and stride in a pass, and its start in a solution."""
        groups = self.groups
        sizes = np.where(groups.group_weights < np.inf, groups.sizes, 0)
        starts = (sizes.cumsum() - sizes)[groups.group_of(terms)] * groups.K + terms % groups.split
        return np.column_stack([terms, starts, np.full_like(terms, groups.split), self._first_coefficient[terms]])

    def _all_norms(self, product: Floats, rounding: Floats, mixing: Floats | None = None) -> Floats:
        """Return the gradient norms of all the terms, given a product with the scanned columns as `Terms.norms` is."""
        n_groups = len(self.groups.sizes)
        if len(self._included) == n_groups:
            return self.penalty_terms.norms(product, rounding, self._scanned_scaling, None, mixing)
        norms = self.penalty_terms.norms(product, rounding, self._scanned_scaling, self._included, mixing)
        padded = np.zeros((len(norms), n_groups, self.groups.split))
        padded[:, self._included] = norms.reshape(len(norms), -1, self.groups.split)
        return padded.reshape(len(norms), -1)

    def _fetch(self, terms: Indices) -> None:
        """Append these terms to the working set, and their columns to the store unless another term has done so."""
        groups = self.groups
        K = groups.K
        owners = groups.group_of(terms)
        new_groups = owners if groups.split == 1 else np.unique(owners[self._first_column[owners] == 0])
        if len(new_groups):
            self._store_groups(new_groups)

        n_responses = K // groups.split  # of each term
        sizes = groups.sizes[owners]
        starts = sizes.cumsum() - sizes
        columns = groups.columns(owners)
        spreads = self.scaling.spreads[columns]
        least_spreads = np.minimum.reduceat(np.where(spreads > 0, spreads, np.inf), starts)
        columns = columns.repeat(n_responses)
        responses = index_range(len(columns)) % K if groups.split == 1 else (terms % K).repeat(sizes)

        self.block_of[terms] = self.ws.n_blocks + index_range(len(terms))
        self._first_coefficient[terms] = self.ws.n_coefs + starts * n_responses
        self.ws.add(
            terms=terms,
            disjoint=self._disjoint[owners],
            sizes=sizes * n_responses,
            weights=groups.weights[terms],
            units=self.spread * np.minimum(least_spreads, _LARGEST_SPREAD),
            noises=self.noise * self.term_spreads[terms],
            columns=ranges(self._first_column[owners], sizes).repeat(n_responses),
            responses=responses,
            means=self.scaling.centres[columns] * self.scaling.units[columns],
        )
        self.coefficients = np.concatenate([self.coefficients, columns * K + responses])
        self.terms = np.concatenate([self.terms, terms.repeat(sizes * n_responses)])
        if self._level_shares:
            for term, owner in zip(terms.tolist(), owners.tolist(), strict=True):
                if owner in self._level_shares:
                    self.ws.keep_centred(self.block_of[term], self._level_shares[owner])

    def _store_groups(self, new: Indices) -> None:
        """Append the columns of these groups to the store, and look for factors among the wide ones."""
        columns = self.groups.columns(new)
        sizes = self.groups.sizes[new]
        self._first_column[new] = self.store.count + sizes.cumsum() - sizes
        self._store_columns(columns)
        if len(columns) == len(new):
            return
        orders = sizes if self.is_quadratic else sizes * (self.groups.K // self.groups.split)
        is_wide = (sizes > 1) & (orders > widest_decomposed(self.is_quadratic))
        candidates = new[is_wide | (self._disjoint[new] > 0)]
        if len(candidates):
            self._uncentre_factors(candidates)

    def _check_wide_groups(self) -> None:
        """Find the factors that must be known before they are fetched, and refuse any other group that is too wide."""
        is_factor = find_wide_factors(self.matrix, self.penalty_terms, self._is_centred)
        factors = np.flatnonzero(is_factor)
        self.groups.check_widths(self.is_quadratic, factors)
        self._mark_disjoint(factors)
        if self.constraints is not None:
            self.constraints.mark_factors(is_factor & constrained_groups(self.penalty_terms))

    def _mark_disjoint(self, factors: Indices) -> None:
        """Note that these groups, which are yet to be fetched, are factors."""
        if len(factors):
            self._disjoint[factors] = True
            self.scaling = without_centres(self.scaling, self.groups.columns(factors))

    def _uncentre_factors(self, candidates: Indices) -> None:
        """Stop centring those of some newly stored groups that are known to be factors, or now prove to be."""
        for group in candidates[~constrained_groups(self.penalty_terms)[candidates]].tolist():
            if not self._disjoint[group]:
                first = self._first_column[group]
                self._disjoint[group] = self.store.are_disjoint(first, self.groups.sizes[group], self._is_centred)
        factors = candidates[self._disjoint[candidates] > 0]
        if not len(factors):
            return
        centres = self.scaling.centres.copy()
        for group in factors.tolist():
            columns = self.groups.columns(np.array([group]))
            uncentre_stored(self.store, self._first_column[group], columns, self.scaling.factors, centres)
        self.scaling = self.scaling._replace(centres=centres)

    @abstractmethod
    def plain_solver(self) -> BatchSolver:
        """Return a new solver on the same working set, which takes no shortcut and remembers no earlier step."""

    @abstractmethod
    def _store_columns(self, columns: Indices) -> None:
        """Append these columns of X to the store."""

    @abstractmethod
    def _correlate(self, solutions: Floats, residuals: Floats | None) -> tuple[Floats, Floats]:
        """Return minus the unscaled gradient of the scanned columns, and the rounding error in each residual's sum."""
