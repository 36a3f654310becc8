"""Stability selection: the groups that most halves of the rows choose.

Each half walks down its own path until more than q groups would be active, and chooses those of its last model. Only
that model matters, so the first few halves scout for its lambda, and the others begin just above it.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core import checks, threads
from .._core.display.progress import Progress
from .._core.errors import ConvergenceWarning, warn
from .._core.threads.pool import count_workers, run_all
from .._core.types import Floats, Indices, Mask
from .._inputs import FitInputs, parse
from .._paths import passed_options, start_fit, why_nothing_is_selected, with_chosen_family
from .._validation import Fold
from ..families import Family
from ..families._internal import Response
from ..penalties import GroupLasso
from ..penalties._internal import Terms, traits_of
from .folds import make_halves
from .stable_groups import StabilitySelection
from .training import FOLD_ERRORS, AllRows, start_fold

# These were chosen by hand.
_FEWEST_ROWS = 10
_SCOUTS = 4  # halves that walk their whole grid, and show the others near which lambda to look
_MARGIN = 1.12  # the lambda at which the others begin, over the largest at which a scout ended
_ROUNDING = 1e-9  # keeps a product that should be a whole number on the right side of it


class _Choice(NamedTuple):
    """The last model of one half: its active groups, its certificate and its lambda."""

    groups: Indices
    kkt: float
    lam: float
    advice: str  # empty if the fit converged


def stability_selection(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    false_positives: float = 1.0,
    threshold: float = 0.75,
    n_pairs: int = 50,
    seed: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    **grpnet_arguments: Any,
) -> StabilitySelection:
    """Select the groups that most halves of the rows choose, with a bound on the false positives.

    The rows are split in two, ``n_pairs`` times. Each half follows its own `grpnet` path, and chooses the last model
    before more than q of the G penalised groups are active. q is the largest integer with::

        q^2 <= false_positives * (2 * threshold - 1) * G

    If the groups without an effect are all equally likely to be chosen, and no likelier than by guessing, the expected
    number of them that are selected is at most ``false_positives`` (Meinshausen and Bühlmann; Shah and Samworth).

    If more than about q groups have an effect they split the votes, and may all be missed. With few groups q is small,
    2 for 13 of them by default, and the printed result then says so.

    Parameters
    ----------
    X, y, family
        As in `grpnet`. The halves share X, as the folds of `cv_grpnet` do, and each has its share of every class or of
        the events.
    false_positives : float
        The bound on their expected number.
    threshold : float
        The share of the halves that must choose a group: above 0.5, and at most 1.
    n_pairs : int
    seed : int, Generator or None
        Decides the halves.
    n_jobs : int, optional
        Halves fitted at once, in threads that share ``n_threads``; -1 for one on every core. By default, one.
    **grpnet_arguments
        Passed to every fit. ``max_active`` lowers q; ``relax`` and ``warm_start`` have no effect.

    Returns
    -------
    StabilitySelection

    Warns
    -----
    UserWarning
        If some halves cannot be fitted. They count as choosing nothing.
    ConvergenceWarning
        If the certificate of a half's choice is above ``tol``.
    """
    options = passed_options(stability_selection, grpnet_arguments)
    false_positives = checks.number("false_positives", false_positives, strict=True)
    threshold = _checked_threshold(threshold)
    n_pairs = checks.integer("n_pairs", n_pairs, 1)
    n_workers = count_workers(n_jobs)
    max_active = options.settings.max_active
    options = replace(options, settings=replace(options.settings, relax=False, warm_start=None, max_active=None))
    inputs = parse(X, y, family, options)
    weights = inputs.data.relative_weights()
    _check_rows(inputs.data.response, weights)
    halves = make_halves(n_pairs, seed, inputs.data.response, weights)

    inputs = with_chosen_family(inputs)  # that takes many fits, so it comes after the checks
    with threads.limit(inputs.settings.n_threads):
        rows = AllRows.of(X, options, inputs)
        terms = _terms_on_all_rows(rows.inputs)
        candidates = _candidates(terms)
        q = _quota(false_positives, threshold, int(candidates.sum()), max_active)
        outcomes = _choose_in_all(rows, halves, q, n_workers, can_scout=terms.is_convex)
    choices = _successes(outcomes)
    _warn_of_convergence(choices, len(halves), inputs.settings.tol)

    labels = terms.groups.labels
    votes = np.bincount(np.concatenate([choice.groups for choice in choices]), minlength=len(labels))
    frequencies = votes[candidates] / len(halves)
    return StabilitySelection(
        frequencies=dict(zip(labels[candidates].tolist(), frequencies.tolist(), strict=True)),
        selected=labels[candidates & (votes >= threshold * len(halves) - _ROUNDING)],
        threshold=threshold,
        q=q,
        n_pairs=n_pairs,
        kkt=max(choice.kkt for choice in choices),
    )


def _checked_threshold(given: Any) -> float:
    threshold = checks.number("threshold", given, -np.inf)
    if 0.5 < threshold <= 1:
        return threshold
    cause = "at a half or less, nothing bounds the false positives" if threshold < 1 else "it is a share of the halves"
    raise ValueError(f"threshold must be above 0.5 and at most 1, but is {threshold:g}: {cause}")


def _check_rows(response: Response, weights: Floats) -> None:
    """Refuse rows that cannot be dealt into two halves that can both be fitted."""
    counted = np.flatnonzero(weights)
    if len(counted) < _FEWEST_ROWS:
        raise ValueError(
            f"X must have at least {_FEWEST_ROWS} rows of positive weight to be halved, but has {len(counted)}"
        )
    response.check_support(weights)
    if response.events is not None and np.count_nonzero(response.events[counted]) < 2:
        raise ValueError("y must have an event for each half of the rows, but has only one")
    if response.classes is not None:
        y = response.values[counted]
        by_class = y if y.ndim == 2 else np.column_stack([1 - y, y])
        counts = np.count_nonzero(by_class, axis=0)
        if counts.min() < 2:
            rare = response.classes.tolist()[np.argmin(counts)]
            raise ValueError(f"y must have a row of every class for each half, but has only one in class {rare!r}")


def _terms_on_all_rows(inputs: FitInputs) -> Terms:
    """Return the penalty's terms. Posing the problem on all the rows also checks X, and warns of its units."""
    if traits_of(inputs.objective.penalty).has_first_stage:  # which would exclude groups that a half may choose
        inputs = replace(inputs, objective=replace(inputs.objective, penalty=GroupLasso()))
    return start_fit(inputs).posed.problem.penalty_terms


def _candidates(terms: Terms) -> Mask:
    """Return the mask of the groups that are penalised and not excluded."""
    if not terms.selects:
        cause = why_nothing_is_selected(terms)
        raise ValueError(f"stability selection needs a penalty that sets groups to zero, but {cause}")
    groups = terms.groups
    candidates = groups.group_weights < np.inf
    candidates[groups.group_of(np.flatnonzero(terms.in_null))] = False
    return candidates


def _quota(false_positives: float, threshold: float, n_groups: int, max_active: int | None) -> int:
    """Return q, the most of the ``n_groups`` candidates that a half may choose."""
    if n_groups < 2:
        raise ValueError(
            f"stability selection needs at least 2 penalised groups to choose among, but there are {n_groups}"
        )
    majority = 2 * threshold - 1
    q = math.isqrt(int(min(false_positives * majority, n_groups) * n_groups + _ROUNDING))
    if q < 1:
        raise ValueError(
            f"{n_groups} penalised groups are too few for false_positives={false_positives:g} and this threshold, "
            f"since a half could not choose even one: raise false_positives above {1 / (majority * n_groups):.3g}"
        )
    if max_active is not None:
        q = min(q, checks.integer("max_active", max_active, 1))
    if q >= n_groups:
        raise ValueError(
            f"{n_groups} penalised groups are too few for false_positives={false_positives:g}, since every half could "
            "choose them all: lower it"
        )
    return q


def _choose_in_all(
    rows: AllRows, halves: list[Fold], q: int, n_workers: int, can_scout: bool
) -> list[_Choice | Exception]:
    """Return each half's choice, or the error that kept it from one.

    ``can_scout`` says that the penalty is convex. Under any other, the way down decides the solution.
    """
    outcomes: list[_Choice | Exception] = []

    def done(position: int, outcome: _Choice | Exception) -> None:
        outcomes.append(outcome)
        progress.update(len(outcomes) / len(halves), f"{len(outcomes)} of {len(halves)} halves")

    with Progress(rows.inputs.settings.progress) as progress:
        run_all(partial(_choose, rows, q, np.inf), halves[:_SCOUTS], n_workers, done)
        ends = [outcome.lam for outcome in outcomes if isinstance(outcome, _Choice)]
        highest = _MARGIN * max(ends) if can_scout and ends else np.inf
        run_all(partial(_choose, rows, q, highest), halves[_SCOUTS:], n_workers, done)
    return outcomes


def _choose(rows: AllRows, q: int, highest: float, half: Fold) -> _Choice | Exception:
    """Return a half's last model with at most q groups, or an error. Lambdas above ``highest`` are skipped at first."""
    inputs = rows.inputs
    n_used = int(2 * q * inputs.objective.groups.sizes.mean())  # a rough guess, with room for screening
    try:
        fit = start_fold(rows, half, replace(inputs.settings, max_active=q), n_used).fit
        fit.walk(highest)
    except FOLD_ERRORS as error:
        return error
    if not fit.solutions and highest < np.inf:  # it began too low
        return _choose(rows, q, np.inf, half)
    if not fit.solutions:
        return ValueError(f"the largest of the lambdas already lets in more than q = {q} groups")
    last = fit.solutions[-1]
    advice = "" if last.kkt <= fit.settings.tol else fit.diagnosis.advice(last.sweeps, last.point.lam)
    return _Choice(fit.last_active_groups(), last.kkt, last.point.lam, advice)


def _successes(outcomes: list[_Choice | Exception]) -> list[_Choice]:
    """Return the choices among the outcomes. Warn if some halves failed, and raise an error if all did."""
    choices = [outcome for outcome in outcomes if isinstance(outcome, _Choice)]
    errors = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
    if not choices:
        raise ValueError(f"no half of the rows could be fitted: {errors[0]}")
    if errors:
        failed = f"{len(errors)} of {len(outcomes)} halves could not be fitted"
        warn("halves left out", f"{failed}, and count as choosing nothing: {errors[0]}")
    return choices


def _warn_of_convergence(choices: list[_Choice], n_halves: int, tol: float) -> None:
    uncertified = [choice for choice in choices if not choice.kkt <= tol]
    if not uncertified:
        return
    worst = max(uncertified, key=lambda choice: choice.kkt)
    failed = f"{len(uncertified)} of {n_halves} halves did not converge"
    message = f"{failed}: the KKT violation is {worst.kkt:.2e}, and tol is {tol:g}. {worst.advice}"
    warn("convergence", message, ConvergenceWarning)
