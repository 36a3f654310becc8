"""Converts solutions between the solver's units and the caller's.

The solver sees each column centred and scaled, or each group in an orthonormal basis. Its intercept is measured from a
first guess, which is part of its offset.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._core.types import Floats, Indices, Mask
from ..._inputs import Coefficients
from ..._solver import Point, Problem
from ..criteria.observations import Observations
from . import rounding
from .flat import FlatDirections
from .orthonormal import Basis, convert


class Converted(NamedTuple):
    """Fits at L lambdas, in the caller's units.

    Attributes
    ----------
    lambdas : ndarray of shape (L,)
    coef_sparse : csr_array of shape (L, p * K)
    intercepts : ndarray of shape (L, K)
    shifts : ndarray of shape (L, K)
        The caller's columns times the coefficients, less the solver's columns times its own.
    kkt : ndarray of shape (L,)
        The certificates, with what the rounding of the intercepts adds to them.
    """

    lambdas: Floats
    coef_sparse: sp.csr_array
    intercepts: Floats
    shifts: Floats
    kkt: Floats


class Units:
    """The relation between one problem's coefficients and the caller's.

    Attributes
    ----------
    first_intercept : ndarray of shape (K,)
        The guess that is folded into the problem's offset.
    basis
        If it is not None, the problem's columns are combinations of the caller's.
    """

    def __init__(
        self,
        problem: Problem,
        first_intercept: Floats,
        observations: Observations | None = None,
        basis: Basis | None = None,
        flat_directions: FlatDirections | None = None,
    ) -> None:
        self.first_intercept = first_intercept
        self.basis = basis
        self._problem = problem
        self._observations = observations
        self._flat_directions = flat_directions
        self._sums_to_zero = observations is not None and observations.response.traits.sums_to_zero

    def penalized_scales(self) -> Floats | None:
        """Return what each column's coefficient is multiplied by before it is penalised, or None for all ones."""
        if self.basis is not None:
            return self.basis.deviations
        units = self._problem.scaling.units
        return None if (units == 1).all() else 1 / units

    def to_solver(self, fits: Coefficients, lambdas: Floats) -> tuple[Indices, Floats, Floats]:
        """Return the fits nearest to these lambdas: the coefficients that they use, their values and the intercepts."""
        K = self._problem.groups.K
        nearest = np.abs(fits.lambdas - lambdas[:, None]).argmin(axis=1)
        rows = fits.coef_sparse[nearest]
        if self.basis is not None:
            rows = convert(rows, self.basis.backward)
        coefficients = np.unique(rows.indices).astype(np.intp)
        values = rows[:, coefficients].toarray()
        intercepts = fits.intercept[nearest].reshape(len(nearest), K) - self.first_intercept
        intercepts += self._shifts(values, coefficients)
        scaling = self._problem.scaling.take(coefficients // K)
        varies = scaling.factors != 0
        return coefficients, values * varies / scaling.units, intercepts * self._problem.intercept

    def to_caller(self, points: list[Point], kkt: Floats, tol: float, refitted: bool) -> Converted:
        """Convert some solutions, whose certificates are ``kkt``. Those that are ``refitted`` have no penalty."""
        problem = self._problem
        lambdas = np.array([point.lam for point in points])
        coefficients, values, intercepts = self._unscaled(points, lambdas, refitted)
        shifts = self._shifts(values, coefficients)
        intercepts = (self.first_intercept + intercepts - shifts) * problem.intercept
        if self._sums_to_zero:
            intercepts -= intercepts.mean(axis=1, keepdims=True)
        coef_sparse = _compressed(values, coefficients, problem.matrix.shape[1] * problem.groups.K)
        if self.basis is not None:
            coef_sparse = convert(coef_sparse, self.basis.forward)
        if self._observations is not None and rounding.may_drift(problem, lambdas, tol):
            fits = rounding.RoundedFits(points, coefficients, values, intercepts)
            kkt = rounding.with_drift(problem, self._observations, fits, kkt, tol)
        if self._flat_directions is not None and points:
            coef_sparse, gains = self._flat_directions.settle(coef_sparse, lambdas, refitted)
            intercepts += gains * problem.intercept
            shifts -= gains
        return Converted(lambdas, coef_sparse, intercepts, shifts, kkt)

    def _unscaled(self, points: list[Point], lambdas: Floats, refitted: bool) -> tuple[Indices, Floats, Floats]:
        """Return the working set's coefficients in order, a row of their values for each point, and its intercepts."""
        problem = self._problem
        groups = problem.groups
        constraints = problem.constraints
        K = groups.K
        solutions = problem.stack(points)
        order = np.argsort(problem.coefficients)
        coefficients = problem.coefficients[order]
        terms = problem.terms[order]
        scaling = problem.scaling.take(coefficients // K)
        if constraints is None:
            values = solutions.take(K + order, axis=1) * scaling.factors
        else:
            # A constant column gets 0, unless a constraint ties its coefficient to those of others.
            is_tied = constraints.coupled[groups.group_of(terms)]
            values = solutions.take(K + order, axis=1) * np.where(is_tied, scaling.units, scaling.factors)
            constraints.tidy(values, coefficients)
        if self._sums_to_zero:
            free = values != 0 if refitted else (lambdas == 0)[:, None] | problem.penalty_terms.unpenalized[terms]
            if constraints is not None:
                free &= constraints.counts[terms] == 0
            _centre_responses(values, free, coefficients, K)
        # The copy lets go of the solutions, which with a wide factor are much of a fit's memory.
        return coefficients, values, solutions[:, :K].copy()

    def _shifts(self, values: Floats, coefficients: Indices) -> Floats:
        """Return what centring the columns takes out of each linear predictor, for values in the caller's units."""
        K = self._problem.groups.K
        centres = self._problem.scaling.centres[coefficients // K]
        if K == 1:
            return np.einsum("ij,j->i", values, centres)[:, None]
        products = values * centres
        return np.stack([products[:, coefficients % K == k].sum(axis=1) for k in range(K)], axis=1)


def _compressed(values: Floats, coefficients: Indices, width: int) -> sp.csr_array:
    """Return sparse rows of that width, from a table with a column for each of these sorted coefficients."""
    kept = values != 0
    starts = np.zeros(len(values) + 1, np.intp)
    kept.sum(axis=1).cumsum(out=starts[1:])
    indices = np.broadcast_to(coefficients, values.shape)[kept]
    return sp.csr_array((values[kept], indices, starts), shape=(len(values), width))


def _centre_responses(values: Floats, free: Mask, coefficients: Indices, K: int) -> None:
    """Take out each column's mean over the responses, in the rows where all K of its sorted coefficients are free."""
    if not free.any():
        return
    columns = coefficients // K
    is_whole = np.bincount(columns)[columns] == K
    if is_whole.any():
        block = values[:, is_whole].reshape(len(values), -1, K)
        movable = free[:, is_whole].reshape(block.shape).all(axis=2, keepdims=True)
        block -= block.mean(axis=2, keepdims=True) * movable
        values[:, is_whole] = block.reshape(len(values), -1)
