"""A polygenic score in one call."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import checks
from .._core.display.progress import Progress
from .._core.groups import Groups
from .._core.types import Indices, Mask, index_range
from .._inputs.parse import Options
from .._paths.fit import Fit
from .._paths.front import start_path
from ..families import Family, Gaussian, Surv
from ..families._names import as_family
from ..families._response import Response
from ..matrix import Dense, Matrix, hstack
from ..matrix._genotypes import score_file
from ..matrix._genotypes.labelled import Labelled
from ..matrix._genotypes.plink import VARIANT_FIELDS, Table
from ..matrix._operator import Operator
from ..penalties._names import as_penalty
from . import stopping
from .result import PolygenicScore, check_cohort
from .study import Study, assemble, describe

# grpnet's usual spacing, but deeper: one large effect can put the best lambda below a hundredth of the first.
_N_LAMBDAS, _MIN_RATIO = 150, 1e-3
_RIDGE_MIN_RATIO = 1e-6  # its grid starts a thousand times higher


def polygenic_score(
    G: Labelled,
    table: Any,
    trait: str | Sequence[str],
    *,
    covariates: str | Sequence[str] = (),
    family: str | Family = "gaussian",
    validation: float | str = 0.2,
    seed: int = 0,
    refit: bool = True,
    **grpnet_arguments: Any,
) -> PolygenicScore:
    """Fit a lasso on a cohort's variants, and choose its lambda on held-out samples.

    With ``eta = intercept + Z a + G b`` for the covariates Z, which are not penalised, it minimises::

        mean_i loss(y_i, eta_i) + lam * sum_j |b_j|

    for decreasing ``lam``, until the loss on the held-out samples has turned.

    Parameters
    ----------
    G : Genotypes or Dosages
    table : data frame, or path of a PLINK phenotype file
        With a column IID, and FID if that is needed to tell samples apart. NA and -9 are missing, and samples with
        a missing value in a column that is used are dropped.
    trait : str, or a tuple of them for a Cox model
        The column of the trait, or those of (time, event) or (time, event, start). Cases and controls, and likewise
        events, are coded 2 and 1 as in PLINK, or 1 and 0.
    covariates : sequence of str
        Columns of numbers or of categories.
    family : str or Family
        "gaussian", "binomial", "cox", or another family with one response.
    validation : float or str
        The share of the samples to hold out, drawn from cases and controls in proportion. Or a column in which 1
        marks the held-out samples and 0 the others, for instance to keep relatives together.
    seed : int
        For that draw.
    refit : bool
        Fit the same lambdas again to all the samples. This gives a better score, in about twice the time.
    **grpnet_arguments
        As in `grpnet`, but for ``relax`` and ``formula``. ``weights`` and ``offset`` name columns of the table.
        ``groups``, ``penalty`` and ``constraints`` are for the variants alone, and without ``groups`` a mapping is
        keyed by their IDs.

    Returns
    -------
    PolygenicScore

    Warns
    -----
    UserWarning
        If samples were dropped or variants excluded, if no variant helps, or if the grid ended too soon.
    """
    check_cohort("G", G)
    family, refit, seed = as_family(family), checks.flag("refit", refit), checks.integer("seed", seed)
    options = {name: value for name, value in grpnet_arguments.items() if value is not None or name == "screen"}
    for name in ("relax", "formula"):
        if options.pop(name, False):
            raise TypeError(f"polygenic_score takes no argument {name!r}")
    by_row: dict[str, Any] = {name: options.pop(name) for name in ("weights", "offset") if name in options}
    if isinstance(validation, str):
        by_row["validation"] = validation
    elif checks.number("validation", validation, 0, 1, strict=True) == 1:
        raise ValueError("validation must be below 1, to leave samples for the fit")
    study = assemble(G.samples, table, trait, covariates, family, by_row)
    held_out, excluded = _hold_out(study, validation, seed), _unusable(G.variants)
    options |= _penalize_variants(G, len(study.covariate_names), excluded, options)
    if options.get("min_ratio", "auto") == "auto":
        options["min_ratio"] = _RIDGE_MIN_RATIO if options.get("l1_ratio") == 0 else _MIN_RATIO
        options.setdefault("n_lambdas", _N_LAMBDAS)

    def start(rows: Indices, **changed: Any) -> Fit:
        columns = {name: values[rows] for name, values in study.by_row.items() if name != "validation"}
        return start_path(
            _design(G, study, rows), study.y[rows], family, Options.from_keywords(options | columns | changed)
        )

    names = {reason: G.variants["id"][chosen] for reason, chosen in excluded.items()}
    _report(study, names, family)
    judge = _validation(G, study, family, np.flatnonzero(held_out))
    fit = start(np.flatnonzero(~held_out))
    with Progress(fit.settings.progress) as progress:
        path = stopping.walk(fit, judge, Operator(G).batch, progress)
        if refit:
            reason, passes = path.stop_reason, path.n_passes
            del fit  # frees its working set
            fit = start(index_range(len(study.rows)), lambdas=path.lambdas)
            fit.extend(path.lambdas, progress)
            path = fit.path()
            path = replace(path, stop_reason=reason, n_passes=path.n_passes + passes)
    fit.diagnosis.warn_of_convergence(path)
    score = PolygenicScore(
        path=path,
        validation_deviance=2 * np.array(judge.losses)[: len(path.lambdas)],
        samples=G.samples["id"][study.rows],
        held_out=held_out,
        dropped=study.dropped,
        variants={field: G.variants[field] for field in VARIANT_FIELDS if field in G.variants},
        excluded=names,
        covariates=np.array(study.covariate_names, str),
    )
    if not score.weights.any():
        warnings.warn("no variant improves the prediction of the held-out samples, so every weight is 0", stacklevel=2)
    elif score.best_index == len(path.lambdas) - 1 > 0 and path.deviance_explained[-1] < 0.999:
        warnings.warn(
            "the validation loss is still falling at the last lambda, so a smaller one may be better: lower "
            "min_ratio, extend lambdas or allow a larger model",
            stacklevel=2,
        )
    return score


def _report(study: Study, excluded: Mapping[str, NDArray[Any]], family: Family) -> None:
    notes = []
    if study.dropped:
        count = sum(map(len, study.dropped.values()))
        notes.append(f"{len(study.rows)} samples are used and {count} dropped: {describe(study.dropped)}")
    if excluded:
        notes.append(f"variants that PLINK could not score get no weight: {describe(excluded)}")
    if isinstance(family, Gaussian) and np.array_equal(np.unique(study.y), [0, 1, 2]):
        notes.append('the trait is 2, 1 or 0: if those mean case, control and missing, pass family="binomial"')
    if notes:
        warnings.warn("; ".join(notes), stacklevel=3)


def _hold_out(study: Study, validation: float | str, seed: int) -> Mask:
    n = len(study.rows)
    if isinstance(validation, str):
        marks = study.by_row["validation"]
        checks.reject(validation, marks, (marks != 0) & (marks != 1), "be 1 for a held-out sample and 0 for another")
        held_out = marks == 1
    else:
        held_out, rng = np.zeros(n, bool), np.random.default_rng(seed)
        for stratum in (np.flatnonzero(study.cases), np.flatnonzero(~study.cases)):
            held_out[rng.permutation(stratum)[: round(validation * len(stratum))]] = True
        # A category that is fitted with no cases gets an infinite effect, and one held-out case would swamp the loss.
        outcomes = [study.cases] if isinstance(study.y, Surv) else [study.cases, ~study.cases]
        for codes in study.categories if study.cases.any() else ():
            for outcome in outcomes:
                held_out &= np.bincount(codes, outcome & ~held_out)[codes] > 0
    for side, rows in (("held out", held_out), ("left for the fit", ~held_out)):
        if rows.sum() < 2 or (study.cases.any() and not study.cases[rows].any()):
            among = f", with {study.cases[rows].sum()} of {study.cases.sum()} cases" * bool(study.cases.any())
            raise ValueError(f"with validation={validation!r}, only {rows.sum()} of {n} samples are {side}{among}")
    return held_out


def _unusable(variants: Table) -> dict[str, Mask]:
    """For each reason, the variants to which a score file could not give a weight."""
    if "id" not in variants:
        return {}
    reasons = {
        "with a negative position": score_file.marked_for_exclusion(variants),
        "with a missing or repeated ID": score_file.unnamed(variants),
    }
    if np.any(list(reasons.values()), axis=0).all():
        raise ValueError(
            "no variant of G has a unique ID and a position of 0 or more: plink2 --set-all-var-ids gives IDs"
        )
    return {reason: chosen for reason, chosen in reasons.items() if chosen.any()}


def _penalize_variants(
    G: Labelled, n_covariates: int, excluded: Mapping[str, Mask], options: Mapping[str, Any]
) -> dict[str, Any]:
    """``groups``, ``penalty`` and ``constraints``, restated for the covariates followed by the variants."""
    p, labels, penalty = G.shape[1], options.get("groups", G.groups), as_penalty(options.get("penalty"))
    constraints = options.get("constraints")
    columns = {name: j for j, name in enumerate(G.variants["id"].tolist())} if "id" in G.variants else {}

    def by_label(argument: Any) -> Any:
        if labels is not None or not isinstance(argument, Mapping):
            return argument
        return {columns.get(key, key): value for key, value in argument.items()}

    groups = Groups(labels, by_label(penalty.weights), p, 1, True)
    banned = np.any([np.zeros(p, bool), *excluded.values()], axis=0)
    # Each excluded variant leaves its group for one of its own, which keeps the others in the order of their labels.
    alone = np.flatnonzero(banned & (groups.sizes[groups.codes] > 1))
    codes, omega = groups.codes.copy(), np.append(groups.weights, np.zeros(len(alone)))
    codes[alone] = len(groups.sizes) + index_range(len(alone))
    omega[codes[banned]] = np.inf
    present, codes = np.unique(codes, return_inverse=True)
    penalty = copy.copy(penalty)
    penalty.weights = np.append(np.zeros(n_covariates), omega[present])
    if "column_weights" in vars(penalty):  # a term for single columns must leave the covariates alone too
        own = Groups(None, by_label(vars(penalty)["column_weights"]), p, 1, True).weights
        vars(penalty)["column_weights"] = np.append(np.zeros(n_covariates), own)
    if constraints is not None:
        given = by_label(constraints) if isinstance(constraints, Mapping) else dict.fromkeys(groups.labels, constraints)
        places = {group: n_covariates + place for place, group in enumerate(present.tolist())}
        wanted = {groups.index("constraints", label): constraint for label, constraint in given.items()}
        constraints = {places[group]: constraint for group, constraint in wanted.items() if group in places}
    everything = np.append(index_range(n_covariates), n_covariates + codes)
    return {"groups": everything, "penalty": penalty, "constraints": constraints}


def _design(G: Labelled, study: Study, rows: Indices) -> Matrix:
    genotypes = G if len(rows) == G.shape[0] else G.subset(samples=study.rows[rows])
    if not study.covariate_names:
        return genotypes
    covariates = Dense(np.asfortranarray(study.covariates[rows]))
    covariates.feature_names = np.array(study.covariate_names)
    return hstack([covariates, genotypes])


def _validation(G: Labelled, study: Study, family: Family, rows: Indices) -> stopping.Validation:
    everyone = Response(family, study.y, len(study.rows))
    if everyone.K != 1:
        raise ValueError(f"a score has one weight for each variant, so family cannot be {family!r}")
    weights = checks.weights(study.by_row.get("weights"), len(study.rows))
    everyone.check_support(weights)
    if not weights[rows].any():
        raise ValueError("weights must not be zero for all the held-out samples")
    shares = weights[rows] / weights[rows].sum()
    offset = study.by_row.get("offset", np.zeros(len(weights)))[rows]
    return stopping.Validation(Operator(_design(G, study, rows)), everyone.loss(shares, rows), shares, offset)
