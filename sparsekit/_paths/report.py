"""Converts solutions between the solver's units and the caller's."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core.types import Floats, Indices, Mask
from .._solver.path import PathLoop, Solution
from .._solver.problem import DataProblem, Point, Problem
from ..families import Gaussian, MultiGaussian
from ..families._base import by_response
from ..families._cox import Baseline
from ..families._response import Response
from ..penalties._base import Penalty
from . import rounding
from .orthonormal import Basis, convert
from .path import Path
from .settings import Settings


class Observations(NamedTuple):
    """What is known of the rows, besides X. Summary statistics have none."""

    response: Response
    weights: Floats
    offset: Floats


@dataclass
class Reporter:
    """A problem and its path loop, with what it takes to put their solutions in the caller's terms.

    ``start`` is the intercept folded into its offset. With a ``basis``, the problem's columns are not the caller's.
    """

    problem: Problem
    shape: tuple[int, ...]
    start: Floats
    settings: Settings
    observations: Observations | None
    penalty: Penalty
    standardize: bool | str = False
    basis: Basis | None = None

    def __post_init__(self) -> None:
        response = None if self.observations is None else self.observations.response
        self.family, self.classes = (Gaussian(), None) if response is None else (response.family, response.classes)
        self.has_own_loss = response is not None and response.has_own_loss
        self.sums_to_zero = response is not None and response.sums_to_zero
        self.loop = PathLoop(self.problem, self.settings.tol, self.settings.max_iter, self.settings.screen)

    def _warm_start(self, lambdas: Floats) -> tuple[Indices, Floats, Floats]:
        """The warm start's nearest solutions, in the solver's units."""
        warm, K = self.settings.warm_start, len(self.start)
        assert warm is not None
        rows = np.abs(warm.lambdas - lambdas[:, None]).argmin(axis=1)
        block = warm.coef_sparse[rows] if self.basis is None else convert(warm.coef_sparse[rows], self.basis.backward)
        coefficients = np.unique(block.indices).astype(np.intp)
        values, columns = block[:, coefficients].toarray(), coefficients // K
        intercepts = warm.intercept[rows].reshape(len(rows), K) - self.start + self._shifts(values, coefficients)
        scaling = self.problem.scaling.take(columns)
        solver_values = values * (scaling.factors != 0) / scaling.units
        return coefficients, solver_values, intercepts * self.problem.intercept

    def _shifts(self, values: Floats, coefficients: Indices) -> Floats:
        """What centring the columns takes out of the linear predictor, for coefficients in the caller's units."""
        K = len(self.start)
        centres = self.problem.scaling.centres[coefficients // K]
        if K == 1:
            return np.einsum("ij,j->i", values, centres)[:, None]
        terms = values * centres
        return np.stack([terms[:, coefficients % K == k].sum(axis=1) for k in range(K)], axis=1)

    def _report(self, found: list[Solution], stop_reason: str, refitted: bool = False) -> Path:
        problem, groups, K = self.problem, self.problem.groups, len(self.start)
        constraints, null, points = problem.constraints, self.loop.null, [solution.point for solution in found]
        lambdas = np.array([point.lam for point in points])
        solutions = np.zeros((len(lambdas), K + len(problem.coefficients)))
        for row, point in zip(solutions, points, strict=True):
            row[: len(point.x)] = point.x
        used = np.argsort(problem.coefficients)
        coefficients, terms = problem.coefficients[used], problem.terms[used]
        scaling, loose = problem.scaling.take(coefficients // K), np.ones(len(terms), bool)
        if constraints is None:
            values = solutions.take(K + used, axis=1) * scaling.factors
        else:
            coupled, loose = constraints.coupled[terms // groups.split], constraints.counts[terms] == 0
            values = solutions.take(K + used, axis=1) * np.where(coupled, scaling.units, scaling.factors)
            constraints.tidy(values, coefficients)
        if self.sums_to_zero:  # coefficients that nothing else pins down are centred across responses
            free = values != 0 if refitted else (lambdas == 0)[:, None] | problem.penalty.unpenalized[terms]
            _centre(values, free & loose, coefficients, K)
        shifts = self._shifts(values, coefficients)
        intercept = (self.start + solutions[:, :K] - shifts) * problem.intercept
        if self.sums_to_zero:
            intercept -= intercept.mean(axis=1, keepdims=True)
        stored = values != 0
        starts = np.concatenate([[0], stored.sum(axis=1).cumsum()])
        sparse = (values[stored], np.broadcast_to(coefficients, values.shape)[stored], starts)
        coefs = sp.csr_array(sparse, shape=(len(lambdas), self.shape[0] * K))
        scales = None if (problem.scaling.units == 1).all() else 1 / problem.scaling.units
        if self.basis is not None:
            coefs, scales = convert(coefs, self.basis.forward), self.basis.deviations
        losses, kkt = np.array([point.value for point in points]), np.array([solution.kkt for solution in found])
        if self.observations is not None and problem.intercept and problem.penalty.selects:
            # The noise of a loss that is not quadratic is 20 roundings of at least its curvature.
            curvature = 1 if isinstance(self.family, Gaussian | MultiGaussian) else problem.noise / np.spacing(16.0)
            shifts = curvature * np.abs(values) @ np.abs(scaling.centres)
            sums = partial(self._residual_sums, self.observations, coefficients, values, intercept)
            kkt = rounding.with_drift(problem, lambdas, kkt, self.settings.tol, shifts, sums)
        explained = np.zeros_like(losses) if null.value <= problem.noise**2 else 1 - losses / null.value
        return Path(
            family=self.family,
            lambdas=lambdas,
            coef_sparse=coefs,
            intercept=intercept.reshape(len(lambdas), *self.shape[1:]) + 0.0,
            kkt=kkt,
            converged=kkt <= self.settings.tol,
            deviance_explained=explained,
            stop_reason=stop_reason,
            groups=groups.labels[groups.codes],
            n_iter=np.array([solution.sweeps for solution in found], np.intp),
            n_screened=np.array([solution.n_screened for solution in found], np.intp),
            n_passes=problem.passes,
            multipliers=constraints and constraints.multipliers([point.multipliers for point in points]),
            feature_names=problem.matrix.feature_names,
            classes=self.classes,
            penalty=self.penalty,
            l1_ratio=problem.penalty.l1_ratio,
            group_weights=groups.weights[:: groups.split].copy(),
            standardize=self.standardize,
            _null_above=null.point.lam,
            _baseline=self._baseline(points, shifts),
            _layout=problem.matrix.layout,
            _scales=scales,
            _had_offset=self.observations is not None and bool(self.observations.offset.any()),
        )

    def _residual_sums(
        self, observations: Observations, coefficients: Indices, values: Floats, intercept: Floats, row: int
    ) -> Floats:
        """Minus the gradient in the intercepts, from one fit's numbers in the caller's units."""
        (response, weights, offset), K = observations, len(self.start)
        columns, places = np.unique(coefficients // K, return_inverse=True)
        table = np.zeros((len(columns), K))
        table[places, coefficients % K] = values[row]
        eta = (self.problem.matrix.combine(columns, table) + intercept[row]).T + by_response(offset)
        return response.loss(weights)(np.ascontiguousarray(eta))[1].sum(axis=-1)

    def _baseline(self, points: list[Point], shifts: Floats) -> Baseline | None:
        if self.observations is None or not isinstance(self.problem, DataProblem):
            return None
        predictors = (eta + shift for eta, shift in zip(self.problem.predictors(points), shifts, strict=True))
        return self.observations.response.baseline(self.observations.weights, predictors)


def _centre(values: Floats, free: Mask, coefficients: Indices, K: int) -> None:
    """Take out each column's mean over the responses, in the rows where all K of its sorted coefficients are free."""
    whole = np.bincount(coefficients // K)[coefficients // K] == K if free.any() else np.zeros(0, bool)
    if whole.any():
        block, movable = (part[:, whole].reshape(len(values), -1, K) for part in (values, free))
        block -= block.mean(axis=2, keepdims=True) * movable.all(axis=2, keepdims=True)
        values[:, whole] = block.reshape(len(values), -1)
