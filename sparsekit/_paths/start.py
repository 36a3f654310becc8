"""From checked inputs to a fit that is ready to walk its path. This takes the first pass over X."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core import threads
from .._core.groups import Groups
from .._core.types import Floats
from .._design import suggesting_imputation, warn_of_units
from .._inputs import FitInputs, GramData, Objective, Settings
from .._solver import DataProblem, GramProblem
from ..families._internal import by_response
from ..matrix._internal import Operator, Scaling
from ..penalties._internal import Terms, traits_of
from . import adaptive
from .criteria.observations import Observations
from .fit import Fit
from .posed import Posed
from .units.converter import Units
from .units.flat import FlatDirections
from .units.orthonormal import Basis, find_basis, needs_basis

# Poses a problem under some terms and settings. The flag is `Posed.is_only_scored`.
Poser = Callable[[Terms, Settings, bool], Posed]


def start_fit(inputs: FitInputs, is_only_scored: bool = False) -> Fit:
    """Pose the problem on some rows, and fit its null model. The family's parameters must all be numbers."""
    objective = inputs.objective
    settings = inputs.settings
    weights, total_weight = inputs.data.shares()
    inputs.data.response.check_support(weights)
    terms = checked_terms(objective, settings)
    with threads.solving(settings.n_threads):
        rows = _ScaledRows(inputs, weights, total_weight, terms.is_convex)
        if objective.standardize is None and not is_only_scored:
            rows.warn_of_units()
        if rows.basis is not None:  # the default weights count each group's rank
            terms = objective.terms(objective.groups.reweighted(objective.given_weights, rows.basis.ranks.clip(1)))
        uneven_spreads = None if objective.standardize else rows.scaling.spreads
        terms = _after_first_stage(objective, settings, terms, uneven_spreads, rows.pose, warns=not is_only_scored)
        return Fit(rows.pose(terms, settings, is_only_scored))


def start_gram_fit(data: GramData, objective: Objective, settings: Settings) -> Fit:
    """Pose the problem on a Gram matrix, and fit its null model."""
    terms = checked_terms(objective, settings)
    p = len(data.xty)
    with threads.solving(settings.n_threads):
        scaling = Scaling(centres=np.zeros(p), factors=np.ones(p), spreads=data.checked_spreads(), units=np.ones(p))

        def pose(terms: Terms, settings: Settings, is_only_scored: bool) -> Posed:
            problem = GramProblem(Operator(data.gram), scaling, terms, data.xty, data.constant)
            return Posed(data, objective, settings, problem, Units(problem, np.zeros(1)), None, is_only_scored)

        return Fit(
            pose(_after_first_stage(objective, settings, terms, scaling.spreads, pose, warns=True), settings, False)
        )


def checked_terms(objective: Objective, settings: Settings) -> Terms:
    """Lay out the penalty and the constraints, and refuse the settings that they cannot serve."""
    terms = objective.terms()
    if settings.screen == "edpp" and not terms.supports_edpp:
        raise ValueError(f'screen="edpp" needs the group lasso, but penalty is {type(objective.penalty).__name__}')
    if settings.max_active is not None and not terms.selects:
        raise ValueError(f"max_active needs a penalty that sets groups to zero, but {why_nothing_is_selected(terms)}")
    return terms


def why_nothing_is_selected(terms: Terms) -> str:
    """Return the end of an error about a penalty under which some coefficients are never zero."""
    return "a column has only the ridge penalty" if terms.l1_ratio else "l1_ratio is 0"


class _ScaledRows:
    """The columns of X as the solver will see them. ``weights`` sum to 1, and the caller's to ``total_weight``."""

    def __init__(self, inputs: FitInputs, weights: Floats, total_weight: float, is_convex: bool) -> None:
        self._inputs = inputs
        objective = inputs.objective
        response = inputs.data.response
        offset = inputs.data.offset_or_zeros()
        self._observations = Observations(response, weights, offset, total_weight)
        self._loss = response.loss(weights)
        self._X = Operator(inputs.data.matrix)
        with suggesting_imputation():
            self._means, self._variances = self._X.moments(weights)
        self._centred = objective.intercept or response.traits.is_shift_invariant
        self.basis: Basis | None = None
        moments = self._means, self._variances
        if objective.standardize == "groups" and needs_basis(objective.groups, *moments, self._centred):
            self.basis = find_basis(self._X, objective.groups, weights, *moments, self._centred, is_convex)
            self.scaling = Scaling.from_moments(self.basis.means, self.basis.variances, self._centred, False)
        else:
            self.scaling = Scaling.from_moments(
                self._means, self._variances, self._centred, bool(objective.standardize)
            )
        self._solvers_X = self._X if self.basis is None else self.basis.view()
        self._first_intercept = np.zeros(response.K)
        if objective.intercept:
            self._first_intercept = response.first_intercept(weights, offset)

    def warn_of_units(self) -> None:
        """Warn if the penalised columns of a frame are in very uneven units."""
        layout = self._X.layout
        groups = self._inputs.objective.groups
        if layout is not None and layout.by_name:
            weights = groups.group_weights[groups.codes]
            warn_of_units(layout, np.sqrt(self._variances), (weights > 0) & (weights < np.inf))

    def pose(self, terms: Terms, settings: Settings, is_only_scored: bool) -> Posed:
        """Return a new problem on these rows."""
        objective = self._inputs.objective
        observations = self._observations
        offset = by_response(observations.offset) + self._first_intercept[:, None]
        problem = DataProblem(
            self._solvers_X, self.scaling, terms, objective.intercept, self._loss, observations.weights, offset
        )
        if self.basis is not None and self._centred and not terms.is_convex:
            problem.keep_centred(self.basis.factors, self.basis.means)
        flat_directions = None
        if self._centred and len(objective.groups.sizes) < self._X.shape[1]:  # some group may hold a factor
            flat_directions = FlatDirections(problem, objective.penalty, self._X, self._means, observations.weights)
        units = Units(problem, self._first_intercept, observations, self.basis, flat_directions)
        return Posed(self._inputs.data, objective, settings, problem, units, observations, is_only_scored)


def _after_first_stage(
    objective: Objective, settings: Settings, terms: Terms, uneven_spreads: Floats | None, pose: Poser, warns: bool
) -> Terms:
    """Return the terms with their final weights. ``uneven_spreads`` are those of columns that are not standardized."""
    if not traits_of(objective.penalty).has_first_stage:
        return terms
    groups: Groups = terms.groups
    if uneven_spreads is not None:
        groups = adaptive.with_unit_free_weights(groups, uneven_spreads)
    solver_alone = replace(settings, lambdas=None, min_ratio=None, warm_start=None, max_active=None, relax=False)
    first = Fit(pose(objective.terms(groups), solver_alone, True))
    groups = adaptive.adapted(terms.groups, first, objective.penalty)
    if warns:
        adaptive.warn_of_convergence(first)
    return objective.terms(groups)
