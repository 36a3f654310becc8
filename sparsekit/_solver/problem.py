"""A problem as the path loop sees it: terms that can be fetched into a working set, and a pass that scores them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core import threads
from .._core.groups import ranges
from .._core.types import Floats, Indices, index_range, read_only
from ..families._loss import Loss
from ..matrix._categorical.disjoint import WIDE_FACTOR, are_disjoint
from ..matrix._columns import Columns
from ..matrix._operator import Operator
from ..matrix._scaling import Scaling
from ..penalties._base import Terms
from . import switches
from .compiled import ProximalNewton, WorkingSet
from .last_pass import LastPass

_ROUNDING = 20 * np.finfo(float).eps
_MIXING_COST = 30  # of estimating a column's products from those of the last pass; a row costs five times as much

# Coefficients in a group whose eigenvectors are cheap enough, if they are found once and if they are found often.
_WIDEST_DECOMPOSED = {True: WIDE_FACTOR, False: 24}
_WIDEST_UNCHECKED = 1000  # a group with more coefficients is looked at before the fit, since it may have to be refused


# A solution's multipliers that are not zero: their places, and their values.
Multipliers = tuple[Indices, Floats]
NO_MULTIPLIERS: Multipliers = (np.empty(0, np.intp), np.empty(0))


class Point(NamedTuple):
    """A solution over the working set as it was then, and the loss there."""

    lam: float
    x: Floats
    value: float
    multipliers: Multipliers = NO_MULTIPLIERS


def widen(x: Floats, size: int) -> Floats:
    wide = np.zeros(size)
    wide[: len(x)] = x
    return wide


class Problem(ABC):
    """Solutions are rows over the working set's coefficients, of which the first K are the intercepts.

    ``spread`` is the root mean square of the first residual, and ``noise`` its rounding error. Times the spread of a
    column they give the natural size of its gradient, and the error in that.
    """

    newton: ProximalNewton
    interpolates = False  # a pass may take only some of its residuals, since it is cheap to go back for a few columns
    knows_deviance = is_quadratic = True

    def __init__(
        self, matrix: Operator, scaling: Scaling, penalty: Terms, intercept: bool, spread: float, noise: float
    ) -> None:
        self.penalty, self.constraints = penalty, penalty.constraints
        self.groups = groups = penalty.groups
        self.matrix, self.scaling, self.intercept = matrix, scaling, intercept
        self.spread, self.noise = spread, noise
        K, weights = groups.K, groups.weights[:: groups.split]
        self.term_spreads = np.sqrt(groups.totals(scaling.spreads**2)).repeat(groups.split)
        self._disjoint = np.zeros(len(weights), np.uint8)  # the groups whose columns share no row, and are not centred
        self._level_shares: dict[int, Floats] = {}
        self._is_centred = intercept or bool(scaling.centres.any())
        if groups.sizes.max() * K > WIDE_FACTOR:
            self._find_wide_factors()
        self.store = Columns(matrix.shape[0], threads.count())
        self.ws = WorkingSet(self.store, K, intercept, penalty.regularizer(scaling), spread, noise)
        self.block_of = np.zeros(len(groups.weights), np.intp)  # 0 until the term is fetched
        self._first_coefficient = np.zeros_like(self.block_of)  # likewise
        self._first_column = np.zeros(len(weights), np.intp)  # of each group in the store; 0 until it is fetched
        self.coefficients = np.empty(0, np.intp)  # column * K + response, for the working set's after the intercepts
        self.terms = np.empty(0, np.intp)  # of those
        self._included = np.flatnonzero(weights < np.inf)
        everything = groups.order is None and len(self._included) == len(weights)
        self._scanned = None if everything else groups.columns(self._included)
        self._scanned_scaling = scaling if self._scanned is None else scaling.take(self._scanned)
        self.passes = 0

    def keep_centred(self, factors: Indices, means: Floats) -> None:
        """Keep the mean of these groups' fits at zero, by moving it to the intercept. Call this before any solve.

        Each group's columns must be disjoint and orthonormal and span the constant. ``means`` has those of all X.
        """
        for group in factors.tolist():
            self._level_shares[group] = means[self.groups.columns(np.array([group]))]
        self._mark_disjoint(factors)

    def restrict_to(self, terms: Indices) -> None:
        """Restrict the next solve to these terms and the intercept."""
        missing = terms[self.block_of[terms] == 0]
        if len(missing):
            self._fetch(missing)
        blocks = self.block_of[terms]
        blocks.sort()
        self.ws.restrict_to(blocks)

    def _fetch(self, terms: Indices) -> None:
        groups, K, split = self.groups, self.groups.K, self.groups.split
        owners = terms // split
        new = owners if split == 1 else np.unique(owners[self._first_column[owners] == 0])
        if len(new):
            columns, sizes, first = groups.columns(new), groups.sizes[new], self.store.count
            self._lend(columns)
            self._first_column[new] = first + sizes.cumsum() - sizes
            if len(columns) > len(new):
                order = sizes * (1 if self.is_quadratic else K // split)
                is_wide = (sizes > 1) & (order > _WIDEST_DECOMPOSED[self.is_quadratic])
                self._find_disjoint(new[is_wide | (self._disjoint[new] > 0)])
        sizes, together = groups.sizes[owners], K // split
        columns = groups.columns(owners)
        spreads = self.scaling.spreads[columns]
        smallest = np.minimum.reduceat(np.where(spreads > 0, spreads, np.inf), sizes.cumsum() - sizes)
        columns = columns.repeat(together)
        responses = index_range(len(columns)) % K if split == 1 else (terms % K).repeat(sizes)
        self.block_of[terms] = self.ws.n_blocks + index_range(len(terms))
        self._first_coefficient[terms] = self.ws.n_coefs + (sizes.cumsum() - sizes) * together
        self.ws.add(
            terms,
            self._disjoint[owners],
            sizes * together,
            groups.weights[terms],
            self.spread * np.minimum(smallest, 1e150),
            self.noise * self.term_spreads[terms],
            ranges(self._first_column[owners], sizes).repeat(together),
            responses,
            self.scaling.centres[columns] * self.scaling.units[columns],
        )
        self.coefficients = np.concatenate([self.coefficients, columns * K + responses])
        self.terms = np.concatenate([self.terms, terms.repeat(sizes * together)])
        if self._level_shares:
            for term, owner in zip(terms.tolist(), owners.tolist(), strict=True):
                if owner in self._level_shares:
                    self.ws.keep_centred(self.block_of[term], self._level_shares[owner])

    def _find_wide_factors(self) -> None:
        """Find the factors that must be known before they are fetched, and refuse any other group that is too wide.

        A constrained factor is one of those, since even at zero it is not scored through a polyhedron.
        """
        groups, constraints = self.groups, self.constraints
        counts = groups.sizes * (groups.K // groups.split)
        wanted = counts > _WIDEST_UNCHECKED
        if constraints is not None:
            constrained = constraints.counts[:: groups.split] > 0
            wanted = (wanted | (constrained & (counts > WIDE_FACTOR))) & ~constraints.general
        wanted &= (groups.sizes > 1) & (groups.weights[:: groups.split] < np.inf)
        for group in np.flatnonzero(wanted):
            wanted[group] = are_disjoint(self.matrix, groups.columns(np.array([group])), self._is_centred)
        factors = np.flatnonzero(wanted)
        groups.check_widths(self.is_quadratic, factors)
        self._mark_disjoint(factors)
        if constraints is not None:
            constraints.factors = wanted & constrained

    def _mark_disjoint(self, factors: Indices) -> None:
        """Note that these groups, which are yet to be fetched, are factors."""
        if len(factors):
            self._disjoint[factors] = True
            columns = self.groups.columns(factors)
            centres = self.scaling.centres.copy()
            centres[columns[self.scaling.factors[columns] != 0]] = 0
            self.scaling = self.scaling._replace(centres=centres)

    def _find_disjoint(self, wide: Indices) -> None:
        """Centring a factor's levels would fill their Hessian, which is diagonal and then needs no eigenvectors."""
        groups, constraints = self.groups, self.constraints
        centres = None
        for group in wide.tolist():
            first, size = self._first_column[group], groups.sizes[group]
            is_free = constraints is None or not constraints.counts[group * groups.split]
            if not (self._disjoint[group] or (is_free and self.store.are_disjoint(first, size, self._is_centred))):
                continue
            self._disjoint[group] = True
            if centres is None:
                centres = self.scaling.centres.copy()
                self.scaling = self.scaling._replace(centres=centres)
            # A constant column keeps its centre, and any shift that a view of a matrix added becomes one.
            columns = groups.columns(np.array([group]))
            varies = self.scaling.factors[columns] != 0
            lifts = self.store.uncentre(first, size)[varies]
            factors = self.scaling.factors[columns[varies]]
            centres[columns[varies]] = (centres[columns[varies]] * factors - lifts) / factors

    def gradient_norms(
        self, points: list[Point], residuals: Floats | None = None, share: float = 0.0
    ) -> tuple[Floats, list[Point]]:
        """Each term's gradient norm at each point, from one pass over X. Excluded terms score 0.

        A constrained term that is zero scores what its best multipliers leave, or any bound on that below ``share`` of
        its threshold. The points come back with their multipliers.
        """
        solutions = self.stack(points)
        product, rounding = self._correlate(solutions, residuals)
        self.passes += 1
        norms = self._all_norms(product, rounding)
        regularizer = self.ws.regularizer
        if self.constraints is None:
            return norms, points
        K, split, sizes = self.groups.K, self.groups.split, self.groups.sizes
        scaling = self._scanned_scaling
        terms = np.flatnonzero((self.constraints.counts > 0) & (self.groups.weights < np.inf))
        scanned_sizes = np.where(self.groups.weights[::split] < np.inf, sizes, 0)
        places = (scanned_sizes.cumsum() - scanned_sizes)[terms // split] * K + terms % split
        table = np.column_stack([terms, places, np.full_like(terms, split), self._first_coefficient[terms]])
        pulls = np.ascontiguousarray(scaling.factors[:, None] * (product - scaling.centres[:, None] * rounding))
        lambdas = np.array([point.lam if point.lam < np.inf else 0.0 for point in points])
        found = regularizer.correct(
            self.constraints.starts, table, pulls, solutions, self.groups.weights, lambdas, share, norms
        )
        return norms, [point._replace(multipliers=own) for point, own in zip(points, found, strict=True)]

    def stack(self, points: list[Point]) -> Floats:
        """The solutions as rows over the working set as it is now."""
        width = self.ws.n_coefs
        rows = [point.x if len(point.x) == width else widen(point.x, width) for point in points]
        return np.array(rows).reshape(len(rows), width)

    def _all_norms(self, product: Floats, rounding: Floats, mixing: Floats | None = None) -> Floats:
        split, sizes, scaling = self.groups.split, self.groups.sizes, self._scanned_scaling
        if len(self._included) == len(sizes):
            return self.penalty.norms(product, rounding, scaling, None, mixing)
        norms = self.penalty.norms(product, rounding, scaling, self._included, mixing)
        padded = np.zeros((len(norms), len(sizes), split))
        padded[:, self._included] = norms.reshape(len(norms), -1, split)
        return padded.reshape(len(norms), -1)

    @abstractmethod
    def plain_newton(self) -> ProximalNewton:
        """Return a new solver on the same working set, which takes no shortcut and remembers no earlier step."""

    @abstractmethod
    def _lend(self, columns: Indices) -> None:
        """Append these columns to the store."""

    @abstractmethod
    def _correlate(self, solutions: Floats, residuals: Floats | None) -> tuple[Floats, Floats]:
        """Minus the unscaled gradient of the scanned columns, and the rounding error in each residual's sum."""


class DataProblem(Problem):
    """A loss of ``X b + intercept + offset``, where ``offset`` has shape (K, n)."""

    def __init__(
        self,
        matrix: Operator,
        scaling: Scaling,
        penalty: Terms,
        intercept: bool,
        loss: Loss,
        weights: Floats,
        offset: Floats,
    ) -> None:
        value, residual = loss(offset)
        inverse = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
        with np.errstate(over="ignore", invalid="ignore"):
            spread = np.sqrt(((residual * inverse) ** 2 * weights).sum())
            if not (np.isfinite(value) and np.isfinite(spread)):
                raise ValueError("the loss is not finite at the start of the fit: y or offset is too large for it")
            sensitivity = loss.hessian().at(offset) * inverse * (np.abs(offset) + (not loss.quadratic))
            noise = _ROUNDING * (spread + np.sqrt((sensitivity**2 * weights).sum()))
        self.is_quadratic = loss.quadratic
        super().__init__(matrix, scaling, penalty, intercept, spread, noise)
        self.loss = loss
        self.weights = read_only(weights)
        self.offset = read_only(offset)
        self.newton = ProximalNewton(self.ws, loss, self.offset)
        self.interpolates = matrix.indexable and self.constraints is None and "interpolation" not in switches.off
        # The norm of a residual times this, times a column's spread, bounds their product.
        self.whitener = read_only(np.sqrt(inverse))
        self._last_pass: LastPass | None = None
        # A mixture of products would magnify the digits that a large mean has cost them.
        self._reuses_passes = (
            self.interpolates
            and "pass reuse" not in switches.off
            and matrix.pass_cost > _MIXING_COST * (matrix.shape[1] + 5 * matrix.shape[0]) * max(self.groups.K / 8, 1)
            and not scaling.cancels()
        )

    @cached_property
    def reach(self) -> Floats:
        """The most that each term's score can grow when the whitened residual moves a distance of 1."""
        return self.term_spreads * self.penalty.score_slopes()

    @cached_property
    def typical_reach(self) -> float:
        sample = np.sort(self.reach[:: len(self.reach) // 64 + 1])
        return float(sample[len(sample) // 2]) + 1e-150

    def plain_newton(self) -> ProximalNewton:
        return ProximalNewton(self.ws, self.loss, self.offset, plain=True)

    def _lend(self, columns: Indices) -> None:
        self.matrix.lend(columns, self.scaling.take(columns), self.store)

    def _correlate(self, solutions: Floats, residuals: Floats | None) -> tuple[Floats, Floats]:
        return self._multiply(self.newton.residuals(solutions) if residuals is None else residuals, self._scanned)

    def _multiply(self, residuals: Floats, columns: Indices | None) -> tuple[Floats, Floats]:
        rows = residuals.reshape(-1, self.matrix.shape[0])
        if columns is self._scanned:
            self._last_pass = None  # frees its product first
        product = self.matrix.correlate(rows.T, columns)
        if columns is self._scanned and self._reuses_passes:
            self._last_pass = LastPass(rows, product)
        return product, self._rounding(rows)

    def _rounding(self, rows: Floats) -> Floats:
        sums = rows.sum(axis=1)
        return np.minimum(np.maximum(sums, -self.noise), self.noise) if self.intercept else sums

    def estimate_norms(self, residuals: Floats, tolerable: Floats) -> tuple[Floats, Floats] | None:
        """`norms` from the last pass and not from X, with a distance for each residual; None if one is not `tolerable`.

        A term's gradient is within its spread times that distance of the estimate.
        """
        if self._last_pass is None:
            return None
        # The last residual is the furthest from that pass, so it alone gives most refusals, and for less.
        for first in (-1, 0):
            rows = residuals[first:].reshape(-1, self.matrix.shape[0])
            with np.errstate(over="ignore", invalid="ignore"):
                mixture = self._last_pass.mix(rows, self.whitener)
                distances = np.linalg.norm(mixture.errors.reshape(-1, self.groups.K), axis=1)
            if not (distances < tolerable[first:]).all():
                return None
        rounding = self._rounding(rows) - mixture.remainder_sums
        return self._all_norms(self._last_pass.product, rounding, mixture.weights), distances

    def residuals(self, points: list[Point]) -> Floats:
        """Minus the loss's gradient in eta at each point, with shape (points, K, n)."""
        return self.newton.residuals(self.stack(points))

    def predictors(self, points: list[Point]) -> Iterator[Floats]:
        """For one response: the linear predictor at each point, of the columns as the solver centres them."""
        self.restrict_to(np.flatnonzero(self.block_of))
        for first in range(0, len(points), 8):
            yield from self.newton.predictors(self.stack(points[first : first + 8]))

    def norms(self, residuals: Floats, terms: Indices | None = None) -> Floats:
        """The gradient norms of some terms, or of all, for each residual. Constraints are ignored."""
        if terms is None:
            self.passes += 1
            return self._all_norms(*self._multiply(residuals, self._scanned))
        if not len(terms):
            return np.empty((len(residuals), 0))
        groups, split = self.groups, self.groups.split
        owners, places = (terms, None) if split == 1 else np.unique(terms // split, return_inverse=True)
        columns = groups.columns(owners)
        (product, rounding), scaling = self._multiply(residuals, columns), self.scaling.take(columns)
        norms = self.penalty.norms(product, rounding, scaling, owners)
        return norms if places is None else norms[:, places * split + terms % split]


class GramProblem(Problem):
    """The loss ``b'Gb / 2 - linear'b + constant``, where the matrix is G."""

    def __init__(
        self, matrix: Operator, scaling: Scaling, penalty: Terms, linear: Floats, constant: float | None
    ) -> None:
        used = scaling.spreads > 0
        spread = np.abs(linear * scaling.factors)[used] / scaling.spreads[used]
        largest = spread.max(initial=0.0)
        super().__init__(matrix, scaling, penalty, False, largest, _ROUNDING * largest)
        self._linear, self._constant, self.knows_deviance = read_only(linear), constant or 0.0, constant is not None
        self.newton = ProximalNewton(self.ws, None, None)
        self._lend(np.empty(0, np.intp))

    def _find_wide_factors(self) -> None:
        self.groups.check_widths(True)

    def _find_disjoint(self, wide: Indices) -> None:
        """The store holds columns of G, which say nothing of the rows."""

    def _lend(self, columns: Indices) -> None:
        self.matrix.lend(columns, self.scaling.take(columns), self.store)
        self._give(self.newton, np.append(self.coefficients, columns))

    def plain_newton(self) -> ProximalNewton:
        newton = ProximalNewton(self.ws, None, None, plain=True)
        self._give(newton, self.coefficients)
        return newton

    def _give(self, newton: ProximalNewton, columns: Indices) -> None:
        """Tell a solver which columns of G the working set holds, after the place of the intercept."""
        held = np.append(0, columns).astype(np.intp, copy=False)
        newton.give(held, self._linear[held], self._constant)

    def _correlate(self, solutions: Floats, residuals: Floats | None) -> tuple[Floats, Floats]:
        coefs = np.ascontiguousarray(solutions[:, 1:].T)
        product = np.ascontiguousarray(self._linear[:, None] - self.matrix.combine(self.coefficients, coefs))
        return product if self._scanned is None else product[self._scanned], np.zeros(len(solutions))
