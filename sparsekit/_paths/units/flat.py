"""Finds the coefficients on which the objective is flat, and settles those that belong to factors."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._core.types import Floats, Indices, Mask
from ..._solver import Problem
from ...matrix._internal import Operator
from ...penalties._internal import Penalty, column_slopes, group_slopes
from .centring import LevelCentring
from .interactions import MOST_COLUMNS, Dependences, places_of


class FlatDirections:
    """For a model with an intercept, or a loss that ignores one. X has the caller's columns, with these ``means``."""

    def __init__(self, problem: Problem, penalty: Penalty, X: Operator, means: Floats, weights: Floats) -> None:
        self._problem = problem
        self._penalty = penalty
        self._X = X
        self._weights = weights
        groups = problem.groups
        self._is_constrained: Mask = np.zeros(len(groups.sizes), bool)
        if problem.constraints is not None:
            self._is_constrained = problem.constraints.counts[:: groups.split] > 0
        # Of the constrained groups, only those that are ordered are ever centred.
        self._factors = LevelCentring(X, groups, means, weights, is_ordered=self._is_constrained)
        formula = None if X.layout is None else X.layout.formula
        self._has_interactions = formula is not None and any(len(term.variables) > 1 for term in formula.terms)

    def settle(self, coefs: Any, lambdas: Floats, refitted: bool) -> tuple[Any, Floats | float]:
        """Return the coefficients of equally good fits, and what each one's intercepts gain, with shape (L, K)."""
        problem = self._problem
        groups = self._problem.groups
        is_flat_anywhere = not problem.penalty_terms.is_convex or not lambdas.all()
        loose = (problem.block_of > 0) & (problem.penalty_terms.unpenalized | is_flat_anywhere)
        if not loose.any():
            return coefs, 0.0
        loose = loose.reshape(len(groups.sizes), -1).any(axis=1)  # from terms to groups
        gains = np.zeros((len(lambdas), groups.K))
        if self._has_interactions:
            unconstrained = np.flatnonzero(loose & ~self._is_constrained)
            coefs, gains = self._settle_interactions(coefs, lambdas, refitted, unconstrained)
        if problem.constraints is not None:
            loose &= problem.constraints.allow_shifts()
        is_flat = partial(self._is_flat, lambdas, refitted)
        coefs, more_gains = self._factors.centre(coefs, is_flat, np.flatnonzero(loose & (groups.sizes > 1)))
        return coefs, gains + more_gains

    def _settle_interactions(self, coefs: Any, lambdas: Floats, refitted: bool, loose: Indices) -> tuple[Any, Floats]:
        groups = self._problem.groups
        columns = groups.columns(loose)
        if not len(loose) < len(columns) <= MOST_COLUMNS:
            return coefs, np.zeros((len(lambdas), groups.K))
        places = places_of(columns, groups.K)
        before = coefs[:, places].toarray().reshape(len(lambdas), -1, groups.K)

        def flat_in(values: Floats) -> Mask:
            parts = zip(loose.tolist(), np.split(values, groups.sizes[loose].cumsum()[:-1], axis=1), strict=True)
            return np.concatenate([self._is_flat(lambdas, refitted, *part) for part in parts], axis=1)

        free = flat_in(before)
        terms = np.asarray(self._X.matrix.groups)[columns]
        changes, gains = Dependences(self._X, columns, terms, self._weights).settle(before, free)
        stays_free = (flat_in(before + changes) | ~free).all(axis=(1, 2))
        changes[~stays_free] = 0
        gains[~stays_free] = 0
        change = sp.coo_array(changes.reshape(len(lambdas), -1))
        return coefs + sp.csr_array((change.data, (change.row, places[change.col])), coefs.shape), gains

    def _is_flat(self, lambdas: Floats, refitted: bool, group: int, coefs: Floats) -> Mask:
        """Mark those of a group's coefficients, of shape (L, columns, K), that can move a little at no cost."""
        problem = self._problem
        terms = problem.penalty_terms
        groups = problem.groups
        columns = groups.columns(np.array([group]))
        first_term = group * groups.split
        within_term = (1, 2) if groups.split == 1 else (1,)
        if refitted:  # a penalty on single columns may be holding some at zero
            is_held = column_slopes(self._penalty, self._X.shape[1])[columns, None] > 0
            return np.where(is_held, coefs != 0, coefs.any(axis=within_term, keepdims=True))
        flat = (lambdas == 0)[:, None, None] | terms.unpenalized[first_term]
        is_in_callers_basis = problem.matrix.matrix is self._X.matrix
        if not terms.is_convex and terms.l1_ratio == 1 and is_in_callers_basis:
            scaled = coefs / problem.scaling.units[columns, None]
            norms = np.sqrt((scaled**2).sum(axis=within_term, keepdims=True))
            thresholds = lambdas[:, None, None] * groups.weights[first_term]
            flat = flat | (group_slopes(self._penalty, norms, thresholds) == 0)
        return np.broadcast_to(flat, coefs.shape)
